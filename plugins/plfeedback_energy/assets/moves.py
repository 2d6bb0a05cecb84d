"""The volumes that may be injected in one step, as a control set, and the tables from which it is built."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from plfeedback import ControlSet
from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.assets.budget import InjectionBudget
from plfeedback_energy.assets.feasibility import Intervals
from plfeedback_energy.assets.rates import SLACK, Rate, float32_at_least, float32_at_most, jumps
from plfeedback_energy.assets.terms import Step


def _nearest_level(level: Tensor, intervals: Tensor) -> Tensor:
    """The point of a union of `(count, 2)` intervals that is nearest to each level."""
    best = level.clamp(intervals[0, 0], intervals[0, 1])
    for low, high in intervals[1:]:
        other = level.clamp(low, high)
        best = torch.where((other - level).abs() < (best - level).abs(), other, best)
    return best


class Moves(ControlSet):
    """Moves that the rates allow, and that end in one of some intervals of inventory.

    Args:
        inventory: `(batch, 1)` levels before the move, and after the day's loss.
        withdrawal: `(batch, 1)` largest volumes out.
        injection: `(batch, 1)` largest volumes in.
        targets: The two ends of each interval, as numbers or `(batch, 1)`.
        rounding: How far float32 may leave an interval out of reach.
        overspends: For each interval, the `(batch, 1)` injections that it would take beyond `max_cycles`.
    """

    dim = 1
    output_maps = ("sigmoid", "project")

    def __init__(
        self,
        inventory: Tensor,
        withdrawal: Tensor,
        injection: Tensor,
        targets: Sequence[tuple[Tensor, Tensor]],
        rounding: float,
        overspends: Sequence[Tensor] = (),
    ) -> None:
        self.inventory, self._least, self._most = inventory, -withdrawal, injection
        self._targets, self._rounding, self._overspends = targets, rounding, overspends

    def scaled(self, share: Tensor) -> "Moves":
        """With this share of both rates."""
        rates = -self._least * share, self._most * share
        return Moves(self.inventory, *rates, self._targets, self._rounding, self._overspends)

    def within_rates(self, wanted: Tensor) -> Tensor:
        return wanted.clamp(self._least, self._most)

    def nearest(self, wanted: Tensor) -> Tensor:
        """The allowed move that is nearest to each wanted one."""
        landings = [wanted.clamp(low - self.inventory, high - self.inventory) for low, high in self._targets]
        moves = [self.within_rates(landing) for landing in landings]
        if len(moves) == 1:
            return moves[0]
        # Intervals in reach come first, then the distance from the wanted move.
        misses = [
            ((move - landing).abs() - self._rounding).relu() for move, landing in zip(moves, landings, strict=True)
        ]
        if self._overspends:
            misses = [miss + extra for miss, extra in zip(misses, self._overspends, strict=True)]
        best, best_miss = moves[0], misses[0]
        for move, miss in zip(moves[1:], misses[1:], strict=True):
            better = (miss < best_miss) | ((miss == best_miss) & ((move - wanted).abs() < (best - wanted).abs()))
            best, best_miss = torch.where(better, move, best), torch.where(better, miss, best_miss)
        return best

    def towards(self, level: Tensor) -> Tensor:
        """The allowed move that ends nearest to each level."""
        return self.nearest(level - self.inventory)

    def distance(self, u: Tensor) -> Tensor:
        return ((self.nearest(u) - u).abs()[:, 0] - 2 * self._rounding).relu()

    def extremes(self) -> tuple[Tensor, Tensor]:
        """The smallest and the largest allowed moves."""
        return self.nearest(self._least), self.nearest(self._most)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        share = raw.sigmoid() if output_map == "sigmoid" else ((raw + 1) / 2).clamp(0.0, 1.0)
        move = torch.lerp(*self.extremes(), share)
        return move if len(self._targets) == 1 else self.nearest(move)

    def saturated(self, u: Tensor) -> Tensor:
        low, high = self.extremes()
        return torch.minimum(u - low, high - u) <= 1e-3 * (high - low)


class MoveLimits:
    """Each step's rates and limits, applied to tensors.

    Rounding to the nearest float32 could break a limit. So each table has a twin for float32, rounded to the safe side.
    """

    def __init__(
        self, capacity: float, at: list[Step], viable: list[Intervals], budget: InjectionBudget | None
    ) -> None:
        self._capacity, self._viable, self._budget, self._rounding = capacity, viable, budget, 2**-21 * capacity
        self._injection = _Rates("injection", [step.injection for step in at])
        self._withdrawal = _Rates("withdrawal", [step.withdrawal for step in at])
        self._jumps = jumps(capacity, *{rate for step in at for rate in step[:2]})
        self._kept = np.array([step.kept for step in at])
        self._loses = bool((self._kept < 1).any())

    def tables(self) -> Tables:
        needs = self._twins("needs", self._budget.needs[1:]) if self._budget else {}
        rates = self._injection.tables | self._withdrawal.tables
        return rates | needs | self._twins("targets", self._viable[1:]) | {"kept": self._kept}

    def _held(self, row: Row, level: Tensor) -> Tensor:
        """What is left of an inventory after the step's loss."""
        return level * row("kept") if self._loses else level

    def level_after(self, row: Row, level: Tensor, move: Tensor) -> Tensor:
        """A move to a limit lands on it, although the sum is rounded. A move that really breaks one still shows."""
        level = self._held(row, level) + move
        slip = (_nearest_level(level, _twin(row, "targets", level)) - level).detach()
        return level + torch.where(slip.abs() <= 2 * self._rounding, slip, 0.0)

    def moves(self, row: Row, level: Tensor, injected: Tensor) -> Moves:
        """From `(batch, 1)` inventories, and the injections so far, which only `max_cycles` reads."""
        held, rates = self._held(row, level), (self._withdrawal(row, level), self._injection(row, level))
        if self._budget is None:
            return Moves(held, *rates, [(low, high) for low, high in _twin(row, "targets", level)], self._rounding)
        left = self._budget.total - injected
        ranges = [self._affordable(need, held, left) for need in _twin(row, "needs", level)]
        return Moves(held, *rates, [each[:2] for each in ranges], self._rounding, [each[2] for each in ranges])

    def _affordable(self, need: Tensor, held: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The part of a need's range that leaves enough injections, and how many even its cheapest point lacks."""
        low, high, base, knee, slope = need
        cheapest, room = held.clamp(low, high), left - base
        spare = room - (cheapest - held).relu() - slope * (knee - cheapest).relu()
        # Gas that is injected before it is needed costs only the share of it that is lost in the meantime.
        early = torch.where(slope < 1, spare.detach().relu() / (1 - slope).clamp(min=1e-9), self._capacity)
        lower = (knee - room / slope.clamp(min=1e-9)).maximum(low).minimum(cheapest)
        upper = (held + room).minimum(cheapest + early).minimum(high).maximum(cheapest)
        return lower, upper, (-spare - 4 * self._rounding).relu()

    def in_float32(self, level: float) -> float:
        """A float32 next to this level, on the same side of every jump in the rates."""
        below, above = float32_at_most(level), float32_at_least(level)
        if any(below < edge <= level for edge in self._jumps):
            return above
        return below if any(level < edge <= above for edge in self._jumps) else level

    def _inwards(self, low: float, high: float, *others: float) -> tuple[float, ...]:
        """An interval rounded inwards to float32, if it has room."""
        inner = float32_at_least(low), float32_at_most(high)
        return *(inner if inner[0] <= inner[1] else (self.in_float32(low),) * 2), *others

    def _twins(self, name: str, unions: Sequence[Sequence[Any]]) -> Tables:
        """`(steps, count, any)` rows that start with an interval, rounded and exact. Short unions repeat their last."""
        count = max(map(len, unions))
        exact = [[union[min(k, len(union) - 1)] for k in range(count)] for union in unions]
        rounded = [[self._inwards(*each) for each in union] for union in exact]
        return {f"{name}32": np.array(rounded, float), name: np.array(exact, float)}


def _twin(row: Row, name: str, level: Tensor) -> Tensor:
    return row(name if level.dtype == torch.float64 else f"{name}32")


class _Rates:
    """One rate of every step, on the ratchet levels of them all."""

    def __init__(self, name: str, rates: list[Rate]) -> None:
        self._name = name
        self._stepped, self._edges = rates[0].stepped, sorted({edge for rate in rates for edge in rate.edges})
        exact = np.array([rate.at_each(np.array(self._edges)) for rate in rates])
        self._changes = [bool(rises.any()) for rises in np.diff(exact).T]
        # The float32 nearest to a rate may exceed it.
        rounded = np.vectorize(float32_at_most)(exact)
        self.tables = {f"{name}32": self._with_slopes(rounded), name: self._with_slopes(exact)}

    def _with_slopes(self, volumes: Array) -> Array:
        slopes = np.diff(volumes) / np.diff(self._edges)
        return volumes if self._stepped else np.column_stack([volumes[:, 0], slopes])

    def __call__(self, row: Row, level: Tensor) -> Tensor:
        is_exact = level.dtype == torch.float64
        first, *others = _twin(row, self._name, level)
        volume = first.expand(level.shape)
        for (low, high), entry, changes in zip(pairwise(self._edges), others, self._changes, strict=True):
            if changes and self._stepped:
                # Rounding an edge up keeps "from this inventory, inclusive" exact in float32.
                volume = torch.where(
                    level >= (high * (1 - SLACK) if is_exact else float32_at_least(high)), entry, volume
                )
            elif changes:
                volume = volume + (level.clamp(low, high) - low) * entry
        # The rounded slopes of other steps' tables must not leave a rate of zero negative.
        return volume.clamp(min=0) if any(self._changes) else volume
