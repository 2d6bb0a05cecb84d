"""Keeps every term within reach when the parts compete for the shared limits.

Working back from the end, each day's limits are dealt out among the parts. A part's corridor holds the inventories from
which its own rations would meet all its later terms. Inside the corridors, one joint move always keeps the limits and
ends inside them again. A policy need not keep to the rations: only to the corridors, and to the shared limits.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor

from plfeedback import InputError
from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.assets.feasibility import Bound, Feasibility, Intervals
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.assets.rates import Rate, bands
from plfeedback_energy.portfolio.pool import Pool, PoolMoves, constant, is_plain
from plfeedback_energy.portfolio.program import PoolProgram


def confined(pool: Pool, forwards: Array, source: str) -> Pool:
    """The pool whose allowed moves keep to corridors. Refuses terms that cannot all be met."""
    idle = np.array([[max(-max(step.withdrawal.volumes), 0.0) for step in part.at] for part in pool.parts])
    none = [False] * len(pool.parts)
    # Gas that is unsold at the end is lost, and a policy learns that edge only roughly. So try to sell out.
    for emptied in ([_should_empty(part, forwards) for part in pool.parts], none):
        if found := _Steady.of(pool, emptied) or _around(pool, idle, idle, emptied):
            return found
    program = PoolProgram(pool)
    if (levels := program.gentlest()) is None:
        raise InputError(f"{source}: {program.clash()}")
    if found := _around(pool, pool.moves_of(levels), idle, none):
        return found
    hard = [name for name, part in zip(pool.names, pool.parts, strict=True) if not is_plain(part)]
    raise InputError(
        f"{source}: the shared limits leave so little room that no way was found to meet every term on every path, "
        f"under the ratchets or max_cycles of {', '.join(hard)}. Raise injection or withdrawal, or ease the "
        "inventories that the parts must reach."
    )


def _should_empty(part: Inventory, forwards: Array) -> bool:
    """Under ratchets, gas that is never sold may still pay, for the rates that it brings."""
    selling_pays = (part.gas_out > 0).all() and (forwards * part.gas_out > -4 * part.money_out).all()
    has_flat_rates = all(step.injection.is_constant and step.withdrawal.is_constant for step in part.at)
    return bool(selling_pays and has_flat_rates and part.final_value <= 0 and part.feasible[-1][0][0] == 0)


class _Corridor(Feasibility):
    """A part's terms under its rations, which are filled in from the last step back."""

    def __init__(self, part: Inventory, *, is_emptied: bool) -> None:
        super().__init__(part.terms, list(part.at), part.decisions)
        self.part = part
        if is_emptied:
            self.ceilings[-1] = Bound(0.0, "selling out")
        self.ends = [(self.floors[-1].level, self.ceilings[-1].level)]

    def predecessors(self, n: int, targets: Intervals) -> Intervals:
        """Only the interval that is most use, so that the allowed moves have no gaps."""

        def use(interval: tuple[float, float]) -> float:
            return sum(high - low + self.slack for low, high in self.common([interval], self.part.feasible[n]))

        found = super().predecessors(n, targets)
        return found if len(found) < 2 else [max(found, key=use)]

    def lacks(self, n: int, way: int, ration: float) -> tuple[float, float]:
        """The move beyond its ration, up or down, that would widen the corridor fully, and the most that is of use."""
        step, side = self.part.at[n], 0 if way > 0 else -1
        rate, edge = step.injection if way > 0 else step.withdrawal, self.ends[0][side]
        wanted = way * (edge - step.kept * self.part.feasible[n][side][side] - ration)
        most = max(rate.at(edge), rate.at(edge - way * max(rate.volumes))) - way * ration
        return max(wanted, 0.0), max(min(wanted, most), 0.0)

    def step_back(self, n: int, least: float, most: float) -> bool:
        """Whether any inventory is left, with moves between these two."""
        step, slack = self.part.at[n], self.slack
        injection, withdrawal = _capped(step.injection, most), _capped(step.withdrawal, -least)
        is_forced = least > slack or most < -slack
        if is_forced and (self.part.budget or min(injection.volumes) + min(withdrawal.volumes) < -slack):
            return False
        self.at[n] = step._replace(
            injection=injection, withdrawal=withdrawal, bands=bands(self.terms.capacity, injection, withdrawal)
        )
        self.ends = self.predecessors(n, self.ends)
        return bool(self.ends)


def _around(pool: Pool, moves: Array, idle: Array, emptied: list[bool]) -> Pool | None:
    """The corridors whose rations include these `(parts, steps)` moves, if the opening inventories are inside them."""
    corridors = [_Corridor(part, is_emptied=flag) for part, flag in zip(pool.parts, emptied, strict=True)]
    for n in reversed(range(pool.steps)):
        rations = []
        for side, limit in zip((1, -1), pool.limits, strict=True):
            ways, spare = side * pool.signs, min(limit, 1e30) - side * pool.signs @ moves[:, n]
            if spare < -sum(each.slack for each in corridors):
                return None
            # First the freedom to stay idle, then what widens the corridors, and then equal shares of the rest.
            to_idle = (ways * (idle[:, n] - moves[:, n])).clip(min=0)
            given = _shared_out(spare, to_idle, to_idle)
            asked = zip(corridors, ways, moves[:, n] + ways * given, strict=True)
            given += _shared_out(spare - given.sum(), *np.array([each.lacks(n, *its) for each, *its in asked]).T)
            rations.append(moves[:, n] + ways * (given + max(spare - given.sum(), 0) / len(given)))
        if not all(each.step_back(n, *ends) for each, ends in zip(corridors, np.sort(rations, 0).T, strict=True)):
            return None
    with suppress(InputError):  # Under its rations, a part may need more injections than max_cycles allows.
        return Pool(_within(pool, corridors), pool.limits, pool.half_spreads)
    return None


def _within(pool: Pool, corridors: list[_Corridor]) -> dict[str, Inventory]:
    return {name: each.part.confined(each, name) for name, each in zip(pool.names, corridors, strict=True)}


class _Steady(Pool):
    """A pool whose rates never change and whose limits are all at the end. Its rations follow the inventories.

    Every term can be met just if each part alone can meet its own, and all that must still be withdrawn, or injected,
    fits under the shared limit on the days that are left. For the parts can then all move at a steady pace. Moves are
    counted beyond each `daily_min`, which takes its share of the limits first.
    """

    def __init__(self, pool: Pool, corridors: list[_Corridor]) -> None:
        super().__init__(_within(pool, corridors), pool.limits, pool.half_spreads)
        ends = np.array([part.viable[-1][0] for part in self.parts]).T
        # For each shared limit: the way that each part moves under it, and the level that it must reach that way.
        self._ways = np.outer((1, -1), self.signs)
        self._goals = np.where(self._ways > 0, *ends)
        self._forced = np.array([max(part.move_range[0], 0.0) for part in self.parts])
        self._free = np.array(self.limits) - self._ways @ self._forced

    @classmethod
    def of(cls, pool: Pool, emptied: list[bool]) -> Self | None:
        for part in pool.parts:
            rates = {(*step.injection.volumes, *step.withdrawal.volumes, step.kept) for step in part.at}
            bounds = zip(part.feasibility.floors[1:-1], part.feasibility.ceilings[1:-1], strict=True)
            has_limits = any(floor.level > 0 or ceiling.level < part.capacity for floor, ceiling in bounds)
            if has_limits or len(rates) > 1 or not is_plain(part) or part.kept[0] < 1:
                return None
        corridors = [_Corridor(part, is_emptied=flag) for part, flag in zip(pool.parts, emptied, strict=True)]
        if not all(each.viable()[0] for each in corridors):
            return None
        steady = cls(pool, corridors)
        drifted = pool.steps * steady._forced + pool.opening_volumes(exact=True)
        needs = (steady._ways * (steady._goals - drifted)).clip(min=0).sum(1)
        return steady if (needs <= steady._free * pool.steps).all() else None

    def tables(self) -> Tables:
        left = np.arange(self.steps, dtype=float)[::-1, None]
        later = left * np.minimum(self._free, self.capacities.sum())
        return super().tables() | {"later": later, "forced": (left + 1) * self._forced}

    def moves(self, row: Row, state: Sequence[Tensor]) -> PoolMoves:
        allowed = super().moves(row, state)
        held, low, high = allowed.inventory, allowed.low, allowed.high
        forced, drifted = constant(self._forced, held), held + row("forced")
        for ways, goals, later in zip(
            constant(self._ways, held), constant(self._goals, held), row("later"), strict=True
        ):
            short, slowest = ways * (goals - drifted), torch.minimum(ways * low, ways * high) - ways * forced
            needs = short.relu()
            growth = ((short - slowest).relu() - needs).relu()
            # Room that is spare tomorrow goes to those whose needs could grow. A lack of it falls on all needs alike.
            spare = later - (total := needs.sum(1, keepdim=True))
            grown = growth * (spare / growth.sum(1, keepdim=True).clamp(min=1e-9)).clamp(0, 1)
            least = ways * (short - grown - needs * (later / total.clamp(min=1e-9)).clamp(max=1))
            least = (least + forced).clamp(low, high)
            low, high = torch.where(ways > 0, least, low), torch.where(ways > 0, high, least)
        return PoolMoves(self, held, low, high)


def _shared_out(total: float, weights: Array, most: Array) -> Array:
    """Shares of a total in proportion to the weights, of which none exceeds its most."""
    scales = np.sort(np.append(most[weights > 0] / weights[weights > 0], 0.0))
    return np.minimum(most, weights * np.interp(total, np.minimum(most, np.outer(scales, weights)).sum(1), scales))


def _capped(rate: Rate, most: float) -> Rate:
    rows = list(zip(rate.edges, rate.volumes, strict=True))
    if not rate.stepped:
        crossing = [pair for pair in pairwise(rows) if (pair[0][1] - most) * (pair[1][1] - most) < 0]
        rows += [(a + (b - a) * (most - u) / (v - u), most) for (a, u), (b, v) in crossing]
    return Rate([(level, min(volume, most)) for level, volume in sorted(rows)], rate.stepped)
