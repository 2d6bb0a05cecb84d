"""Builds daily prices whose averages reprice overlapping quotes."""

import warnings
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.curves.limits import check_span

_MAX_QUOTED_DAYS = 5_000_000
_MAX_INTERLOCKING = 2_000
_ROUNDING = 2e-4  # Relative: half a cent in 25.


def daily_prices(quotes: dict[Period, float], source: str) -> dict[date, float]:
    """Shorter periods keep their price, and the rest of a longer one takes the price that makes its average right."""
    first, last = min(period.start for period in quotes), max(period.end for period in quotes)
    check_span(source, first, last)
    if sum(period.days for period in quotes) > _MAX_QUOTED_DAYS:
        raise InputError(f"{source}: its periods add up to more than {_MAX_QUOTED_DAYS:,} days, the limit. Keep fewer.")
    shortest_first = sorted(quotes, key=lambda period: (period.days, period.start))
    days = {period: slice((period.start - first).days, (period.end - first).days + 1) for period in shortest_first}
    prices = np.full((last - first).days + 1, np.nan)
    binding = _independent(days)
    interlocking = False
    for period in binding:
        window = prices[days[period]]
        free = np.isnan(window)
        if free.all():
            window[:] = quotes[period]
        elif free.any():
            window[free] = _tidy((quotes[period] * period.days - window[~free].sum()) / free.sum())
        else:
            interlocking = True
    if interlocking:
        _reprice(prices, [(days[period], quotes[period]) for period in binding], source)

    _warn_of_conflicts({period: (quotes[period], prices[days[period]].mean()) for period in shortest_first}, source)
    if min(quotes.values()) > 0 >= np.nanmin(prices):
        day = first + timedelta(int(np.nanargmin(prices)))
        message = f"{source}: overlapping quotes imply {np.nanmin(prices):.6g} on {day}. Check the quotes around it."
        warnings.warn(message, PLFeedbackWarning, stacklevel=2)
    return {first + timedelta(int(i)): float(prices[i]) for i in np.flatnonzero(~np.isnan(prices))}


def _independent(days: dict[Period, slice]) -> list[Period]:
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

    independent = []
    for period, window in days.items():
        if (start := root(window.start)) != (stop := root(window.stop)):
            parents[stop] = start
            independent.append(period)
    return independent


def _reprice(prices: NDArray[np.float64], quotes: list[tuple[slice, float]], source: str) -> None:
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


def _warn_of_conflicts(prices: dict[Period, tuple[float, float]], source: str) -> None:
    gaps = {period: abs(quoted - mean) for period, (quoted, mean) in prices.items()}
    conflicts = [period for period, (quoted, _) in prices.items() if gaps[period] > _ROUNDING * abs(quoted) + 1e-9]
    if conflicts:
        conflicts.sort(key=lambda period: -gaps[period])
        lines = [f"  {p} is quoted at {prices[p][0]:.6g} and averages {prices[p][1]:.6g}" for p in conflicts[:12]]
        heading = f"{source}: overlapping quotes disagree, and the shorter products win over {len(conflicts)} longer:"
        warnings.warn("\n".join([heading, *lines]), PLFeedbackWarning, stacklevel=3)
