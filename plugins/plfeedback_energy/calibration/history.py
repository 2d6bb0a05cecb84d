"""A window of prices as the moves of forward contracts, of spot prices, or of both."""

from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import pairwise
from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.curves.limits import check_span
from plfeedback_energy.delivery import DAYS_A_YEAR, years_between
from plfeedback_energy.notes import about
from plfeedback_energy.prices.factors import Factors, seasonal_shape

_MIN_STEPS = 20
_SEASONAL_YEARS = 2  # With less, an annual shape cannot be told from the factors.
_FRONT_DAYS = 10  # To the middle of the front contract. A nearer one is hardly more than the day-ahead price again.
_EPOCH = date(1970, 1, 1).toordinal()
QUARTER = 365.25 / 4  # A delay that puts the seasonal shape's peaks where its zeros were.

Days = NDArray[np.datetime64]


class Steps:
    """The intervals between observations.

    Real prices move less over a weekend than calendar time says. Ignoring that overstates every volatility, by up
    to 12% on daily data, so a weekend day has a fitted weight. A whole week always keeps seven days' variance.
    """

    def __init__(self, start: Days, end: Days) -> None:
        self.start, self.end = start, end
        self.years = years_between(start, end)
        weekdays = np.busday_count(start + 1, end + 1)
        self._weekend_share = 1 - weekdays / (self.years * DAYS_A_YEAR)

    @property
    def shows_weekends(self) -> bool:
        return bool(np.median(self.years) * DAYS_A_YEAR < 5 and np.ptp(self._weekend_share) > 0)

    def covariance(self, factors: Factors, weekend_weight: float) -> tuple[Array, Array, Array]:
        activity = self._activity(weekend_weight)
        short, both, long = factors.step_covariance(self.years)
        return activity * short, activity * both, activity * long

    def active_years(self, weekend_weight: float) -> Array:
        """The variance that a standard Brownian motion gains."""
        return self._activity(weekend_weight) * self.years

    def _activity(self, weekend_weight: float) -> Array:
        return (1 + (weekend_weight - 1) * self._weekend_share) * 7 / (5 + 2 * weekend_weight)


@dataclass(frozen=True)
class SpotHistory:
    """Log returns, and by column the moves of a trend and of the waves that make up an annual shape."""

    source: str
    notes: list[Finding]
    steps: Steps
    returns: Array
    shape_moves: Array


class DayAhead(NamedTuple):
    """Day-ahead prices beside a history of curves: alone, and at each of its steps against the front contract.

    Attributes:
        front: The place of the front contract among the curves' returns.
        before, after: The log of the day-ahead price over that contract's, at each end of the step. NaN if unknown.
        turns: Whether the day of delivery may have passed into another month.
        shapes: The seasonal shape of the day, less the contract's.
    """

    alone: SpotHistory
    front: Indices
    before: Array
    after: Array
    turns: NDArray[np.bool_]
    shapes: Array


@dataclass(frozen=True)
class CurveHistory:
    """Log returns, each of one delivery period over one step between trade dates."""

    source: str
    notes: list[Finding]
    steps: Steps
    step: Indices
    returns: Array
    years_ahead: Array
    years_long: Array
    day_ahead: DayAhead | None = None
    _shapes: dict[float, Array] = field(default_factory=dict, repr=False, compare=False)

    def deliveries(self) -> tuple[Array, Array]:
        """Each return's first day of delivery, as an ordinal, and its number of days."""
        traded = self.steps.end.astype(int)[self.step] + _EPOCH
        return traded + np.rint(self.years_ahead * DAYS_A_YEAR + 0.5), np.rint(self.years_long * DAYS_A_YEAR)

    def shapes(self, delay: float = 0) -> Array:
        """Each return's seasonal shape, with the seasons `delay` days late."""
        if delay not in self._shapes:
            first, days = self.deliveries()
            self._shapes[delay] = seasonal_shape(first - delay, days)
        return self._shapes[delay]

    def totals(self, values: Array) -> Array:
        """The sum over each step's returns."""
        return np.bincount(self.step, values).astype(float)

    def least(self, values: Array) -> Indices:
        """The place of each step's return with the least value."""
        return np.lexsort((values, self.step))[np.unique(self.step, return_index=True)[1]]

    def fronts(self) -> Indices:
        """The place of each step's front contract."""
        middle = (self.years_ahead + self.years_long / 2) * DAYS_A_YEAR
        return self.least(np.where(middle < _FRONT_DAYS, 1e6 - middle, middle))


History = CurveHistory | SpotHistory


class Window(NamedTuple):
    """Part of a `Market`."""

    source: str
    notes: list[Finding]
    curves: dict[date, dict[Period, float]]
    day_ahead: dict[date, float]
    spot: dict[date, float]

    def note(self, code: str, message: str) -> None:
        self.notes.append(about(self.source, code, message))

    def check_length(self, steps: int) -> None:
        if steps < _MIN_STEPS:
            raise InputError(
                f"{self.source} has {max(steps, 0)} usable price moves from one date to the next, and a fit needs at "
                f"least {_MIN_STEPS}. Give a longer history, not a single curve, and check --since and --as_of."
            )


def history_of(window: Window) -> History:
    days = [*(window.curves or window.spot)]
    window.check_length(len(days) - 1)
    check_span(window.source, days[0], days[-1])
    return _curve_history(window) if window.curves else _spot_history(window)


def _spot_history(window: Window) -> SpotHistory:
    prices = window.spot
    filled = {day for day, price in prices.items() if day.weekday() > 4 and prices.get(day - timedelta(1)) == price}
    if filled:
        window.note("rows_read", f"Weekend prices that repeat the day before were left out: {len(filled):,}.")
    prices = {day: price for day, price in prices.items() if day not in filled}
    window.check_length(sum(earlier != later for earlier, later in pairwise(prices.values())))
    days = np.array(list(prices), dtype="datetime64[D]")
    years = years_between(days[0], days)
    shapes = [years]
    if years[-1] >= _SEASONAL_YEARS:
        angle = 2 * np.pi * years * DAYS_A_YEAR / 365.25
        shapes += [wave(harmonic * angle) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    elif not window.curves:
        window.note("prices_read", f"With under {_SEASONAL_YEARS} years of prices, no annual shape was taken out.")
    returns = np.diff(np.log(list(prices.values())))
    return SpotHistory(window.source, window.notes, Steps(days[:-1], days[1:]), returns, np.diff(shapes).T)


def _curve_history(window: Window) -> CurveHistory:
    left_out: Counter[str] = Counter()
    curves: dict[date, dict[Period, float]] = {}
    previous: list[float] = []
    whole = {day for day, curve in window.curves.items() if len(curve) > 3 and not any(p % 1 for p in curve.values())}
    for day, curve in window.curves.items():
        if list(curve.values()) == previous:
            left_out["Curves that repeat the one before"] += 1
        elif day in whole and len(whole) < 0.05 * len(window.curves):
            left_out["Curves of whole numbers, which look like placeholders,"] += 1
        else:
            previous = list(curve.values())
            curves[day] = _evidence(day, curve, left_out)
    for kind, count in left_out.items():
        window.note("rows_read", f"{kind} were left out: {count:,}.")

    # Matching by delivery period keeps a roll, and the seasonal shape, out of the returns.
    moves = [
        (earlier, later, period.start, period.days, log(price), log(price) - log(curves[earlier][period]))
        for earlier, later in pairwise(curves)
        for period, price in curves[later].items()
        if period in curves[earlier]
    ]
    window.check_length(len({later for _, later, *_, change in moves if change}))
    starts, ends, deliveries, lengths, levels, returns = zip(*moves, strict=True)
    start, end, delivery = (np.array(days, dtype="datetime64[D]") for days in (starts, ends, deliveries))
    _, first, step = np.unique(end, return_index=True, return_inverse=True)
    # A day's price is set at its start, so the days of a period run from half a day before it.
    ahead = years_between(end, delivery) - 0.5 / DAYS_A_YEAR
    steps, years = Steps(start[first], end[first]), np.array(lengths) / DAYS_A_YEAR
    history = CurveHistory(window.source, window.notes, steps, step, np.array(returns), ahead, years)
    if not window.spot or not (day_ahead := _day_ahead(window, history, np.array(levels))):
        return history
    # Gas moves at the day-ahead price, so that is the model's spot price, and time counts from its delivery.
    return replace(history, day_ahead=day_ahead, years_ahead=ahead - 1 / DAYS_A_YEAR, _shapes={})


def _day_ahead(window: Window, history: CurveHistory, levels: Array) -> DayAhead | None:
    """`levels` are the log prices with which the curves' returns end."""
    steps, front = history.steps, history.fronts()
    before, after = (
        np.log([window.day_ahead.get(day, np.nan) for day in days.tolist()]) for days in (steps.start, steps.end)
    )
    if (shared := np.count_nonzero(np.nan_to_num(after - before))) < _MIN_STEPS:
        lack = f"they share {shared} moves with the curves, and a joint fit needs {_MIN_STEPS}"
        window.note("doubtful_rows", f"its day-ahead prices were left out: {lack}.")
        return None
    before, after = before - (levels - history.returns)[front], after - levels[front]
    shapes = seasonal_shape(steps.end.astype(int) + _EPOCH) - history.shapes()[front]
    months = [day.astype("datetime64[M]") for day in (steps.start, np.busday_offset(steps.end + 1, 0, "forward"))]
    return DayAhead(_spot_history(window), front, before, after, months[0] != months[1], shapes)


def _evidence(day: date, curve: dict[Period, float], left_out: Counter[str]) -> dict[Period, float]:
    """The quotes that say something about volatility. Vendors fill months that did not trade from a nearer one."""
    kept, seen = {}, set()
    for period, price in curve.items():
        if period.start <= day:
            left_out["Quotes already in delivery"] += 1
        elif price in seen:
            left_out["Quotes that repeat a nearer contract's price"] += 1
        else:
            kept[period] = price
        seen.add(price)
    return kept
