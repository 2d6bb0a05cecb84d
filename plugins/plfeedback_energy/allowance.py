"""A deal's rates and limits as tensors, from which each step's allowed moves follow."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.deal import Deal
from plfeedback_energy.moves import Moves
from plfeedback_energy.rates import SLACK, Rate, float32_at_least, float32_at_most, jumps

Row = Callable[[Tensor], Tensor]
"""Picks one step's row from a table, in the precision of the state."""


class Allowance:
    """Every table has a twin for float32, which is rounded to the safe side."""

    def __init__(self, deal: Deal) -> None:
        self._deal, self.rounding, self._loses = deal, 2**-21 * deal.capacity, bool((deal.kept < 1).any())
        self._injection = _Rates([step.injection for step in deal.at])
        self._withdrawal = _Rates([step.withdrawal for step in deal.at])
        self._jumps = jumps(deal.capacity, *{rate for step in deal.at for rate in step[:2]})
        self._kept, self._targets = torch.tensor(deal.kept), self._twins(deal.viable[1:])
        self._needs = self._twins(deal.cycles.needs[1:]) if deal.cycles else None

    def held(self, row: Row, level: Tensor) -> Tensor:
        """What is left of an inventory after the step's loss."""
        return level * row(self._kept) if self._loses else level

    def targets(self, row: Row, level: Tensor) -> Tensor:
        """`(count, 2)` intervals in which the step must end."""
        return row(self._targets[level.dtype == torch.float64])

    def moves(self, row: Row, level: Tensor, injected: Tensor) -> Moves:
        """From `(batch, 1)` inventories, and the injections so far, which only `max_cycles` reads."""
        held, rates = self.held(row, level), (self._withdrawal(row, level), self._injection(row, level))
        if self._needs is None or self._deal.cycles is None:
            return Moves(held, *rates, [(low, high) for low, high in self.targets(row, level)], self.rounding)
        left = self._deal.cycles.budget - injected
        ranges = [self._affordable(need, held, left) for need in row(self._needs[level.dtype == torch.float64])]
        return Moves(held, *rates, [each[:2] for each in ranges], self.rounding, [each[2] for each in ranges])

    def _affordable(self, need: Tensor, held: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The part of a need's range that leaves enough injections, and how many even its cheapest point lacks."""
        low, high, base, knee, slope = need
        cheapest, room = held.clamp(low, high), left - base
        spare = room - (cheapest - held).relu() - slope * (knee - cheapest).relu()
        # Gas that is injected before it is needed costs only the share of it that is lost in the meantime.
        early = torch.where(slope < 1, spare.detach().relu() / (1 - slope).clamp(min=1e-9), self._deal.capacity)
        lower = (knee - room / slope.clamp(min=1e-9)).maximum(low).minimum(cheapest)
        upper = (held + room).minimum(cheapest + early).minimum(high).maximum(cheapest)
        return lower, upper, (-spare - 4 * self.rounding).relu()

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

    def _twins(self, unions: Sequence[Sequence[Any]]) -> tuple[Tensor, Tensor]:
        """`(steps, count, any)` rows that start with an interval, rounded and exact. Short unions repeat their last."""
        count = max(map(len, unions))
        exact = [[union[min(k, len(union) - 1)] for k in range(count)] for union in unions]
        rounded = [[self._inwards(*each) for each in union] for union in exact]
        return torch.tensor(rounded, dtype=torch.float64), torch.tensor(exact, dtype=torch.float64)


class _Rates:
    """One rate of every step, on the ratchet levels of them all."""

    def __init__(self, rates: list[Rate]) -> None:
        self._stepped, self._edges = rates[0].stepped, sorted({edge for rate in rates for edge in rate.edges})
        exact = np.array([rate.at_each(np.array(self._edges)) for rate in rates])
        self._changes = [bool(rises.any()) for rises in np.diff(exact).T]
        # The float32 nearest to a rate may exceed it.
        self._tables = [self._with_slopes(each) for each in (np.vectorize(float32_at_most)(exact), exact)]

    def _with_slopes(self, volumes: np.ndarray) -> Tensor:
        slopes = np.diff(volumes) / np.diff(self._edges)
        return torch.tensor(volumes if self._stepped else np.column_stack([volumes[:, 0], slopes]))

    def __call__(self, row: Row, level: Tensor) -> Tensor:
        is_exact = level.dtype == torch.float64
        first, *others = row(self._tables[is_exact])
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
