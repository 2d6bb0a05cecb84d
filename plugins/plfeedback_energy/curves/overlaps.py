"""Builds daily prices whose averages reprice overlapping quotes."""

from collections.abc import Mapping
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from plfeedback import InputError
from plfeedback_energy.curves.frame import shortened
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.curves.limits import check_span
from plfeedback_energy.curves.table import Table

_MAX_QUOTED_DAYS = 5_000_000
_MAX_INTERLOCKING = 2_000
_ROUNDING = 2e-4  # Relative: half a cent in 25.
_FAR = 0.3  # Of a quote: an implied price that lies this far outside the prices around it is doubted.

Array = NDArray[np.float64]


def daily_prices(
    quotes: dict[Period, float], names: Mapping[Period, str], table: Table, weekdays: bool = False
) -> dict[date, float]:
    """Shorter periods keep their price, and the rest of a longer one takes the price that makes its average right.

    With `weekdays`, as for a peak load, a weekend counts for nothing in an average.
    """
    first, last = min(period.start for period in quotes), max(period.end for period in quotes)
    check_span(table.source, first, last)
    if sum(period.days for period in quotes) > _MAX_QUOTED_DAYS:
        raise InputError(
            f"{table.source}: its periods add up to more than {_MAX_QUOTED_DAYS:,} days, the limit. Keep fewer."
        )
    periods = sorted(quotes, key=lambda period: (period.days, period.start))
    days = {period: slice((period.start - first).days, (period.end - first).days + 1) for period in periods}
    owners = np.full((last - first).days + 1, -1)  # The shortest period that covers each day.
    for index in reversed(range(len(periods))):
        owners[days[periods[index]]] = index
    counts = (np.arange(len(owners)) + first.weekday()) % 7 < (5 if weekdays else 7)
    before = np.concatenate([[0], np.cumsum(counts)])
    counted = {p: slice(*before[[w.start, w.stop]].tolist()) for p, w in days.items() if counts[w].any()}

    prices = np.full(len(owners), np.nan)
    prices[counts] = found = repriced(quotes, counted, before[-1], table.source)
    for day in np.flatnonzero(~counts & (owners >= 0)).tolist():
        alike = np.flatnonzero(counts & (owners == owners[day]))
        prices[day] = prices[alike[np.abs(alike - day).argmin()]] if len(alike) else quotes[periods[owners[day]]]

    _note_conflicts({names[p]: (quotes[p], found[window].mean()) for p, window in counted.items()}, table)
    implied = []
    for index, period in enumerate(periods):
        window, own = prices[days[period]], owners[days[period]] == index
        if period.days > 1 and (window[own] != quotes[period]).any():
            day = int(np.where(own, np.abs(window - quotes[period]), -1).argmax())
            implied.append(f"{names[period]} implies {window[day]:.6g} on {period.start + timedelta(day)}")
            if _is_far(window[day], quotes[period], window[~own]):
                table.note(
                    "doubtful_overlaps",
                    f"with the shorter quotes inside it, {implied[-1]}, far from its own {quotes[period]:.6g} and from "
                    "theirs. One of them may be stale: correct it, or leave it blank.",
                )
    if implied:
        by = "over weekdays" if weekdays else "over all days"
        table.note(
            "overlaps_read",
            f"Where quotes overlap, the rest of the longer one makes its average {by} right: {shortened(implied)}.",
        )
    return {first + timedelta(int(i)): float(prices[i]) for i in np.flatnonzero(~np.isnan(prices))}


def repriced(quotes: dict[Period, float], days: dict[Period, slice], count: int, source: str) -> Array:
    """The prices of `count` days, NaN where no quote covers one. `days` has the shortest period first."""
    prices, binding, interlocking = np.full(count, np.nan), independent(days), False
    for period in binding:
        window = prices[days[period]]
        free = np.isnan(window)
        if free.all():
            window[:] = quotes[period]
        elif free.any():
            window[free] = _tidy((quotes[period] * len(window) - window[~free].sum()) / free.sum())
        else:
            interlocking = True
    if interlocking:
        _reprice(prices, [(days[period], quotes[period]) for period in binding], source)
    return prices


def _is_far(implied: float, quote: float, others: Array) -> bool:
    low, high = others.min(initial=quote), others.max(initial=quote)
    return bool(low > 0 >= implied or max(low - implied, implied - high) > max(_FAR * abs(quote), (high - low) / 2))


def independent(days: dict[Period, slice]) -> list[Period]:
    """The periods whose average does not follow from earlier ones.

    A quote fixes the difference of the cumulative price between its two ends, so it is redundant exactly when
    earlier quotes already link those ends.
    """
    parents: dict[int, int] = {}

    def root(node: int) -> int:
        while (parent := parents.get(node, node)) != node:
            parents[node] = parents.get(parent, parent)
            node = parent
        return node

    binding = []
    for period, window in days.items():
        if (start := root(window.start)) != (stop := root(window.stop)):
            parents[stop] = start
            binding.append(period)
    return binding


def _reprice(prices: Array, quotes: list[tuple[slice, float]], source: str) -> None:
    """Make the smallest change that meets every quote, as when a winter straddles the end of a quoted year."""
    movable = np.ones(len(prices), dtype=bool)
    movable[[window.start for window, _ in quotes if window.stop - window.start == 1]] = False
    quotes = [(window, price) for window, price in quotes if window.stop - window.start > 1]
    if len(quotes) > _MAX_INTERLOCKING:
        raise InputError(f"{source} has more than {_MAX_INTERLOCKING:,} interlocking periods, the limit. Keep fewer.")
    before = np.concatenate([[0], np.cumsum(movable)])
    starts, stops = before[[window.start for window, _ in quotes]], before[[window.stop for window, _ in quotes]]
    shared_days = np.maximum(np.minimum.outer(stops, stops) - np.maximum.outer(starts, starts), 0)
    shifts = np.linalg.solve(shared_days, [(price - prices[window]).sum() for window, price in quotes])
    change = np.zeros(len(prices))
    for (window, _), shift in zip(quotes, shifts, strict=True):
        change[window] += shift
    moved = movable & (np.abs(change) > 1e-11 * np.abs(prices))
    prices[moved] = [_tidy(price) for price in (prices + change)[moved]]


def _tidy(price: float) -> float:
    """Without the rounding noise that would keep equal days from merging."""
    return float(f"{price:.13g}")


def _note_conflicts(prices: dict[str, tuple[float, float]], table: Table) -> None:
    """`prices` has each product's quote, and its average on the curve."""
    gaps = {name: abs(quoted - mean) for name, (quoted, mean) in prices.items()}
    conflicts = [name for name, (quoted, _) in prices.items() if gaps[name] > _ROUNDING * abs(quoted) + 1e-9]
    if conflicts:
        conflicts.sort(key=lambda name: -gaps[name])
        lines = [f"{name} is quoted at {prices[name][0]:.6g} and averages {prices[name][1]:.6g}" for name in conflicts]
        table.note(
            "doubtful_overlaps",
            f"overlapping quotes disagree, and the shorter products win over {len(lines)} longer: {shortened(lines)}.",
        )
