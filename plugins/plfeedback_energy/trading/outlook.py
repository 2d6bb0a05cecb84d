"""The prices to expect on each day, from what was known at its start: earlier days, and its own forecast."""

import numpy as np

from plfeedback_energy.power.series import PriceSeries

LOOKBACK = 80
"""No decision reads more earlier days than this."""
PRIOR_ENDS = np.datetime64("2024-12-31")
"""The prior weights come from day-ahead prices up to this day, which the manual lists."""
_MONTH, _TWO_MONTHS = 28, 56
_DOUBT = 1.0
"""As how many days of its own kind the mean of all days counts."""
_DAY, _FINEST_SLOT = 1440, 15
_SPIKE = 6.0
"""A price counts for no more than this many usual spreads from its day's median."""
_OF_THE_PAST, _OF_A_FORECAST = 0.1, 0.4
"""How far a weight is expected to lie from its prior. Markets are alike, but forecasts may be of any quality."""
_HOURS_ALIKE = 8.0
"""For about how long an error of the outlook lasts."""


class Outlook:
    """A weighted sum of components, on `(days, slots)` of the market's clock.

    A day's row reads no price of that day or a later one. The first day has no past, and is never traded.

    Attributes:
        day, slot: Of each period.
        first: The first period of each day, and then the number of periods.
        scale: `(days,)` usual spreads of the price within a day, over the week before: the policy's unit.
        level: `(days,)` mean prices of the week before.
        usual: `(days, slots)` mean prices of that week.
        components: `(days, slots, components)` departures from that level.
        prior: Weights for the components that suit most markets.
    """

    def __init__(self, series: PriceSeries) -> None:
        self.series, self.minutes = series, max(int(np.gcd.reduce([*np.unique(series.minutes), 60])), _FINEST_SLOT)
        self.dates, first, self.day = np.unique(series.days, return_index=True, return_inverse=True)
        self.first, self.slots = np.append(first, len(series)), _DAY // self.minutes
        self.clock = (series.local - series.days).astype("timedelta64[m]").astype(int)
        self.slot = self.clock // self.minutes
        self.weekday = (self.dates.astype(int) + 3) % 7
        self.prices = self.by_slot(series.prices)
        median = np.median(self.prices, axis=1, keepdims=True)
        # The floor keeps a flat day from having no unit.
        spread = abs(self.prices - median).mean(1) + 0.05 * abs(median[:, 0]) + 1e-3
        self.scale = np.exp(_mean_of_earlier(np.log(spread), np.ones(7), otherwise=np.log(spread[0])))
        reach = _SPIKE * np.sqrt(self.scale * spread)[:, None]
        self.calm = self.prices.clip(median - reach, median + reach)
        self.level = _mean_of_earlier(self.calm.mean(1), np.ones(7))
        self.usual = _mean_of_earlier(self.calm, np.ones(7))
        priors, leeways, components = zip(*self._components(spread[:, None]), strict=True)
        self.prior, self._leeways = np.array(priors), np.array(leeways)
        self.components = np.stack(np.broadcast_arrays(*components), axis=2)

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """The mean in each slot. One that a clock change skips, or that the series lacks, takes an earlier one's."""
        covered = np.maximum(self.series.minutes // self.minutes, 1)
        within = np.arange(covered.sum()) - np.repeat(covered.cumsum() - covered, covered)
        slots = np.minimum(np.repeat(self.slot, covered) + within, self.slots - 1)
        cells, size = np.repeat(self.day, covered) * self.slots + slots, len(self.dates) * self.slots
        counts = np.bincount(cells, minlength=size).reshape(-1, self.slots)
        means = np.bincount(cells, np.repeat(values, covered), size).reshape(counts.shape) / counts.clip(min=1)
        known = np.where(counts > 0, np.arange(self.slots), (counts > 0).argmax(1, keepdims=True))
        return np.take_along_axis(means, np.maximum.accumulate(known, axis=1), axis=1)

    def expected(self, weights: np.ndarray) -> np.ndarray:
        """`(days, slots)` prices."""
        return self.level[:, None] + (self.components * weights).sum(2)

    def later(self, expected: np.ndarray, days: int | slice = slice(None)) -> np.ndarray:
        """What to expect of the days after, whose forecast may not be out. The night carries on from the evening."""
        unusual, hours = expected - self.usual[days], (np.arange(self.slots) + 0.5) * self.minutes / 60
        return self.usual[days] + 0.2 * unusual + unusual[..., -1:] * (0.5 + 0.45 * np.exp(-hours / 8))

    def fitted(self, periods: np.ndarray) -> np.ndarray:
        """The weights that best predict these periods, drawn towards the prior where they say little."""
        days, slots = np.divmod(np.unique(self.day[periods] * self.slots + self.slot[periods]), self.slots)
        inputs = self.components[days, slots] / self.scale[days, None]
        errors = (self.calm[days, slots] - self.level[days]) / self.scale[days] - inputs @ self.prior
        change = np.zeros_like(self.prior)
        for _ in range(8):  # Huber's reweighting, so that a few wild days do not settle it.
            sizes = abs(errors - inputs @ change)
            typical = 1.5 * np.median(sizes) + 1e-4
            weighted = inputs.T * (typical / sizes.clip(min=typical))
            ridge = (typical / self._leeways) ** 2 * _HOURS_ALIKE * 60 / self.minutes
            change = np.linalg.solve(weighted @ inputs + np.diag(ridge), weighted @ errors)
        return self.prior + change

    def _components(self, spread: np.ndarray) -> list[tuple[float, float, np.ndarray]]:
        """Each after its prior weight and leeway. Older shapes are in their own day's unit, so none dominates."""
        levels, scale, level = self.calm.mean(1, keepdims=True), self.scale[:, None], self.level[:, None]
        hourly = self.calm.reshape(len(levels), 24, -1).mean(2).repeat(self.slots // 24, axis=1)
        shapes, lags, weekday = hourly - levels, np.arange(1, _TWO_MONTHS + 1), self.weekday[:, None]
        relative, in_month, earlier = shapes / spread, lags <= _MONTH, (weekday - lags) % 7
        padded = np.pad(relative, ((0, 0), (hour := self.slots // 24, hour)), mode="edge")
        peaks = relative - (padded[:, : -2 * hour] + relative + padded[:, 2 * hour :]) / 3

        def over(days: int, rows: np.ndarray) -> np.ndarray:
            return _mean_of_earlier(rows, np.ones(days))

        def among(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
            """Drawn towards the mean of all days, so that a short history does not rest on one day of a kind."""
            mass = (weights * (lags <= np.arange(len(rows))[:, None])).sum(1, keepdims=True)
            return (mass * _mean_of_earlier(rows, weights + 1e-9) + _DOUBT * over(_MONTH, rows)) / (mass + _DOUBT)

        def fading(hours: float) -> np.ndarray:
            return np.exp(-(np.arange(self.slots) + 0.5) * self.minutes / 60 / hours)

        # How a weekday, a Saturday or a Sunday differs from the mean day.
        of_kind = among(np.maximum(weekday, 4) == np.maximum(earlier, 4), relative) - over(_TWO_MONTHS, relative)
        last_hour = over(1, hourly[:, -1:])
        of_the_past = [
            (0.17, over(1, shapes)),
            (0.2, over(7, shapes)),
            (0.1, over(_MONTH, relative) * scale),
            (0.36, among(((weekday >= 5) == (earlier >= 5)) * 3 * 0.5 ** (lags / 4), relative) * scale),
            (0.13, among((weekday == earlier) & in_month, relative) * scale),
            (0.14, (among(weekday == earlier, relative) - over(_TWO_MONTHS, relative)) * scale),
            (0.2, of_kind * scale),
            (-0.1, over(1, of_kind) * scale),
            (-0.07, over(1, peaks) * scale),
            (0.7, over(14, self.calm - hourly)),
            (0.17, over(1, levels) - level),
            (0.5, among((weekday == earlier) & in_month, levels) - over(_MONTH, levels)),
            (0.45, (last_hour - self.usual[:, -1:]) * fading(4)),
            (0.25, (last_hour - self.usual[:, -1:]) * fading(12)),
            (0.45, last_hour - self.usual[:, -1:]),
        ]
        components = [(prior, _OF_THE_PAST, component) for prior, component in of_the_past]
        if self.series.forecast is not None:
            forecast = self.by_slot(self.series.forecast)
            news = forecast - level - sum(prior * component for prior, component in of_the_past)
            components += [
                (0.5, _OF_A_FORECAST, news - news.mean(1, keepdims=True)),
                (0.5, _OF_A_FORECAST, news.mean(1, keepdims=True)),
                (0.2, _OF_A_FORECAST, over(14, self.calm - forecast)),
            ]
        return components


def _mean_of_earlier(rows: np.ndarray, weights: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """For each day, the mean of the rows before it. `weights` is `(lags,)` or `(days, lags)`, from yesterday back."""
    days, spare = len(rows), (1,) * (rows.ndim - 1)
    weights = np.broadcast_to(weights, (days, weights.shape[-1])).reshape(days, -1, *spare)
    total, mass = np.zeros(rows.shape), np.zeros((days, *spare))
    for lag in range(1, min(weights.shape[1], days - 1) + 1):
        total[lag:] += weights[lag:, lag - 1] * rows[:-lag]
        mass[lag:] += weights[lag:, lag - 1]
    total[0], mass[0] = otherwise, 1.0
    return total / mass
