"""The most that a battery can earn when every price is known.

One programme for years of short periods would take minutes and gigabytes. So the series is cut into pieces, and at each
cut the two sides may trade the store at one price. Their optima then sum to an upper bound, whatever those prices are.
Where the sides agree on every level, the joined schedule earns that bound, and so is the optimum. Sides that disagree
are solved again as one piece. `max_cycles` ties all the pieces together, and is priced in the same way.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.arrays import Array
from plfeedback_energy.battery.dispatch import Dispatch, day_edges
from plfeedback_energy.battery.limits import follow, most_moves, require_feasible
from plfeedback_energy.battery.program import End, Schedule, Stretch
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries

MAX_PERIODS = 1_100_000
"""Ten years of five minutes."""

_PIECE = 2500
_PRECISION = 1e-5
"""The share of the optimum that may stay unproven without a note."""
_MOST_SURCHARGES = 40
_NUDGE = 1e-8


def foresight(contract: BatteryContract, series: PriceSeries, *, piece: int = _PIECE) -> Dispatch:
    """The best dispatch on known prices. `piece` is about how many periods are solved at once, and sets only speed."""
    if not 0 < len(series) <= MAX_PERIODS:
        raise InputError(
            f"There are {len(series):,} periods, and a battery is valued on 1 to {MAX_PERIODS:,}. Give other dates."
        )
    require_feasible(contract, series)
    pieces = _Pieces(contract, series, piece)
    levels, bound = pieces.best_within_cycles()
    # Following the levels takes out the solver's rounding.
    best = follow(contract, series, levels, levels).checked()
    if bound - best.profit <= _PRECISION * abs(best.profit) + 1e-9 * float(np.abs(best.cash).sum() + contract.energy):
        return best
    note = Finding(
        "foresight_unproven",
        f"The search for the best dispatch on known prices was cut short. It found {best.profit:,.2f}, and proved that "
        f"none earns over {bound:,.2f}.",
        bound=bound,
    )
    return Dispatch(contract, series, best.bought, best.sold, (note,))


def plan(
    contract: BatteryContract,
    prices: Array,
    hours: Array,
    store: float,
    *,
    final_energy: float | None = None,
    final_value: float = 0.0,
    allowance: float = math.inf,
) -> Array:
    """The closing store of each period, under the best plan for these prices. One day takes a few milliseconds.

    The contract gives the power, the bounds, the losses and the costs. Its own ends and cycles are not read.

    Args:
        store: The MWh in store at first.
        final_energy: The MWh to end with. By default any, each worth `final_value`.
        allowance: The most MWh that may be stored.
    """
    closing = End(final_energy, final_value)
    return Stretch(contract, prices, hours, End(store), closing, allowance=allowance).best().levels[1:]


class _Cut(NamedTuple):
    price: float
    """Of a MWh in store."""
    nudge: float
    """A reward to both sides for each MWh, as small as the solver's tolerance, so that they break a tie alike."""


class _Trial(NamedTuple):
    """The best schedule when each MWh stored bears a surcharge."""

    levels: Array
    profit: float
    """Before the surcharge."""
    excess: float
    """The MWh stored beyond what `max_cycles` allows."""
    bound: float
    """On the profit of any schedule within `max_cycles`."""


class _Pieces:
    def __init__(self, contract: BatteryContract, series: PriceSeries, piece: int) -> None:
        self._contract, self._series, self._hours = contract, series, series.hours
        by_day = np.diff(day_edges(series))
        self._days = np.repeat(np.arange(len(by_day)), by_day)
        # A decision hardly depends on prices that lie a day and a few fillings of the store away.
        filling = (contract.energy - contract.min_energy) / min(most_moves(contract, np.ones(1)))[0]
        if contract.max_daily_cycles:
            filling = max(filling, 24 / contract.max_daily_cycles)
        self._reach = math.ceil((18 + 3 * filling) / self._hours.mean())
        self._length = max(piece, 4 * self._reach)

    def best_within_cycles(self) -> tuple[Array, float]:
        """The closing levels, and an upper bound on the profit."""
        terms, series = self._contract, self._series
        over = self._trial(0.0)
        if over.excess <= 1e-9 * terms.energy:
            return over.levels, over.bound
        if len(series) <= 2 * self._length:
            whole = self._stretch(0, len(series), {}, allowance=terms.allowance).best()
            return whole.levels[1:], Dispatch.of_levels(terms, series, whole.levels[1:]).profit + whole.gap
        # Kelley's method: try the surcharge at which the two schedules on either side of the allowance earn the same.
        idle = follow(terms, series, np.zeros(len(series)), np.full(len(series), terms.energy))
        under, bound = (
            _Trial(idle.energy, idle.profit, idle.cycles * terms.energy - terms.allowance, math.inf),
            over.bound,
        )
        for _ in range(_MOST_SURCHARGES):
            surcharge = max(0.0, (over.profit - under.profit) / (over.excess - under.excess))
            mixed = under.profit - surcharge * under.excess
            if bound - mixed <= _PRECISION / 10 * abs(mixed):
                break
            trial = self._trial(surcharge)
            bound = min(bound, trial.bound)
            if trial.profit - surcharge * trial.excess <= mixed + 1e-9 * abs(mixed):
                break
            over, under = (trial, under) if trial.excess > 1e-9 * terms.energy else (over, trial)
        share = max(0.0, -under.excess) / (over.excess - under.excess)
        return under.levels + share * (over.levels - under.levels), bound

    def _trial(self, surcharge: float) -> _Trial:
        terms, count = self._contract, len(self._series)
        cuts, solved = self._first_pass(surcharge)
        while True:
            spans = list(pairwise([0, *cuts, count]))
            solved = {
                span: solved.get(span) or self._stretch(*span, cuts, surcharge=surcharge).best() for span in spans
            }
            is_dropped = np.zeros(count, bool)
            for left, right in pairwise(spans):
                if abs(solved[left].levels[-1] - solved[right].levels[0]) > 1e-9 * terms.energy:
                    # Pieces that grow by a share of their length settle a long dispute in a few rounds.
                    radius = min(left[1] - left[0], right[1] - right[0], self._reach) + (right[1] - left[0]) // 2
                    is_dropped[max(0, left[1] - radius) : left[1] + radius + 1] = True
            if not is_dropped.any():
                break
            cuts = {at: cut for at, cut in cuts.items() if not is_dropped[at]}
        levels = np.concatenate([each.levels[1:] for each in solved.values()])
        joined = Dispatch.of_levels(terms, self._series, levels)
        excess = joined.cycles * terms.energy - terms.allowance
        bound = joined.profit + sum(each.gap for each in solved.values()) - (surcharge * excess if surcharge else 0)
        return _Trial(levels, joined.profit, excess, bound)

    def _first_pass(self, surcharge: float) -> tuple[dict[int, _Cut], dict[tuple[int, int], Schedule]]:
        """The cuts, and the pieces that the linear programmes of overlapping windows have solved.

        Where the worth of a stored MWh jumps, the store is full or empty. Both sides want that at any price between,
        so the window's schedule is also the best for each piece alone. A daily limit allows cuts only at midnight.
        """
        terms, count = self._contract, len(self._series)
        cuts: dict[int, _Cut] = {}
        solved, first, length = {}, 0, self._length
        while first < count:
            last = min(count, first + length + self._reach)
            prices = self._series.prices[first:last]
            guess = {last: _Cut(float(np.median(prices)), 0.0)} if last < count else {}
            window = self._stretch(first, last, guess | ({first: cuts[first]} if first else {}), surcharge=surcharge)
            levels, worths, cheats = window.relaxed()
            is_full, is_empty = (
                np.abs(levels - each) <= 1e-9 * terms.energy for each in (terms.energy, terms.min_energy)
            )
            is_cut = np.diff(self._days[first:last]) > 0
            if terms.max_daily_cycles is None:
                is_cut |= ~np.isclose(worths[1:], worths[:-1])
            is_cut &= (is_full | is_empty)[1:-1] & ~window.is_wasteful[1:] & ~window.is_wasteful[:-1]
            places = (np.flatnonzero(is_cut[: length if guess else None]) + 1).tolist()
            if guess and max(places, default=0) < length // 4:
                length *= 4
                continue
            nudge = _NUDGE * float(np.abs(prices).mean())
            for at in places:
                cuts[first + at] = _Cut(float(worths[at - 1] + worths[at]) / 2, nudge if is_full[at] else -nudge)
            edges = [0, *places] if guess else [0, *places, last - first]
            for start, stop in pairwise(edges):
                if not cheats[start:stop].any():
                    solved[first + start, first + stop] = Schedule(levels[start : stop + 1], 0.0)
            first, length = first + edges[-1], self._length
        return cuts, solved

    def _stretch(self, first: int, last: int, cuts: dict[int, _Cut], **cycles: float) -> Stretch:
        terms, part = self._contract, slice(first, last)
        return Stretch(
            terms,
            self._series.prices[part],
            self._hours[part],
            opening=End(price=cuts[first].price - cuts[first].nudge) if first in cuts else End(terms.initial_energy),
            closing=End(price=cuts[last].price + cuts[last].nudge)
            if last in cuts
            else End(terms.final_energy, terms.final_value),
            days=self._days[part] - self._days[first],
            daily_allowance=terms.daily_allowance,
            **cycles,
        )
