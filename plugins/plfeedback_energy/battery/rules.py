"""Simple rules that a learned policy should beat. None uses a price before it was known."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plfeedback.toolkit import Finding
from plfeedback_energy.arrays import Array
from plfeedback_energy.battery.dispatch import Dispatch, day_edges
from plfeedback_energy.battery.foresight import plan
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries

TITLES = {
    "yesterday": "A plan on yesterday's prices",
    "last_7_days": "A plan on the mean of the last 7 days",
    "forecast": "A plan on the forecast",
    "threshold": "Buying and selling at thresholds",
}

_WEEK = 7
_MINUTES_A_DAY = 1440


def baselines(contract: BatteryContract, series: PriceSeries, first: int) -> dict[str, Dispatch]:
    """What each rule that applies trades from period `first` on, by its name in `TITLES`."""
    traded, past = series[first:], _Past(series, first)
    rules = {
        "yesterday": _daily_plans(contract, traded, lambda day: past.mean(day, 1)),
        "last_7_days": _daily_plans(contract, traded, lambda day: past.mean(day, _WEEK)),
    }
    if past.days_at_first < _WEEK:
        note = Finding(
            "short_history",
            f"Trading starts with {past.days_at_first} of the {_WEEK} earlier days that the simple rules look back on. "
            "They use the days that they have, and rest on a day that has none.",
        )
        rules["last_7_days"] = replace(rules["last_7_days"], notes=(note,))
    if (forecast := traded.forecast) is not None:
        rules["forecast"] = _daily_plans(contract, traded, lambda day: forecast[day])
    if contract.market == "real_time":
        rules["threshold"] = _thresholds(contract, traded, past)
    return {name: dispatch.checked() for name, dispatch in rules.items()}


class _Past:
    """The prices of the days before one that is traded. A day is a slice of the periods from `first` on."""

    def __init__(self, series: PriceSeries, first: int) -> None:
        self._series, self._first, self._edges = series, first, day_edges(series)
        self._clock = (series.local - series.days).astype("timedelta64[m]").astype(np.intp)
        self.days_at_first = self._number(slice(0, 0))

    def prices(self, day: slice, days: int) -> Array:
        return self._series.prices[self._before(day, days)]

    def mean(self, day: slice, days: int) -> Array | None:
        """For each of a day's periods, the mean price of so many earlier days at the same time on the clock.

        Going by the minute lets days differ in their length and in that of their periods.
        """
        earlier = self._before(day, days)
        if earlier.start == earlier.stop:
            return None
        periods, minutes = self._by_minute(earlier)
        counts = np.bincount(minutes, minlength=_MINUTES_A_DAY)
        sums = np.bincount(minutes, self._series.prices[earlier][periods], _MINUTES_A_DAY)
        seen = np.flatnonzero(counts)
        periods, minutes = self._by_minute(slice(self._first + day.start, self._first + day.stop))
        return np.bincount(periods, np.interp(minutes, seen, sums[seen] / counts[seen])) / np.bincount(periods)

    def _number(self, day: slice) -> int:
        return int(self._edges.searchsorted(self._first + day.start, side="right")) - 1

    def _before(self, day: slice, days: int) -> slice:
        today = self._number(day)
        return slice(self._edges[max(0, today - days)], self._edges[today])

    def _by_minute(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """For each minute of some periods, which of them it is in, and its time on the clock."""
        lengths = self._series.minutes[part].astype(np.intp)
        periods = np.repeat(np.arange(len(lengths)), lengths)
        into_period = np.arange(len(periods)) - (np.cumsum(lengths) - lengths)[periods]
        return periods, (self._clock[part][periods] + into_period) % _MINUTES_A_DAY


def _daily_plans(contract: BatteryContract, series: PriceSeries, expected: Callable[[slice], Array | None]) -> Dispatch:
    """Each day follows the best plan for its expected prices, and ends as empty as the contract's own end allows."""
    operator, hours = Operator(contract, series), series.hours
    for day in operator.days:
        if (prices := expected(day)) is None:
            operator.run_day(*_at_rest(contract, day))
            continue
        is_last = day.stop == len(series)
        close = contract.final_energy if is_last else operator.lowest_close()
        levels = plan(
            contract,
            prices,
            hours[day],
            operator.level,
            final_energy=close,
            final_value=contract.final_value,
            allowance=operator.fair_allowance(close),
        )
        operator.run_day(levels, levels)
    return operator.dispatch()


def _thresholds(contract: BatteryContract, series: PriceSeries, past: _Past) -> Dispatch:
    """Buy below the lower quartile of the last 7 days. Sell above the upper one, if that pays for such a purchase."""
    operator = Operator(contract, series)
    for day in operator.days:
        lows, highs = _at_rest(contract, day)
        if len(earlier := past.prices(day, _WEEK)):
            prices, (cheap, dear) = series.prices[day], np.quantile(earlier, [0.25, 0.75])
            pays = contract.gain_of_releasing(prices) > contract.cost_of_storing(cheap)
            lows[prices < cheap], highs[(prices > dear) & pays] = contract.energy, contract.min_energy
        operator.run_day(lows, highs)
    return operator.dispatch()


def _at_rest(contract: BatteryContract, day: slice) -> tuple[Array, Array]:
    count = day.stop - day.start
    return np.full(count, contract.min_energy, float), np.full(count, contract.energy, float)
