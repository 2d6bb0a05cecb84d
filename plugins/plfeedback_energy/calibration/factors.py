"""The two factors of the log price: dX = -a X dt + short_vol dW1 and dY = long_vol dW2."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Days = NDArray[np.datetime64]

DAYS_A_YEAR = 365


class Factors(NamedTuple):
    """Per year, under the names of a contract's `model`."""

    mean_reversion: float
    short_vol: float
    long_vol: float
    correlation: float

    def step_covariance(self, years: Array) -> tuple[Array, Array, Array]:
        """Var X, Cov(X, Y) and Var Y after exact steps of these lengths."""
        a, short, long, correlation = self
        return (
            short**2 * years * mean_decay(2 * a * years),
            correlation * short * long * years * mean_decay(a * years),
            long**2 * years,
        )

    def loading(self, years_ahead: Array, years_long: Array) -> Array:
        """How much of a move in X reaches a forward: exp(-a s), averaged over its delivery period."""
        return np.exp(-self.mean_reversion * years_ahead) * mean_decay(self.mean_reversion * years_long)


def mean_decay(x: Array) -> Array:
    """The mean of exp(-s) over [0, x]."""
    x = np.maximum(x, 1e-300)
    return -np.expm1(-x) / x


def years_between(start: Days, end: Days) -> Array:
    return (end - start) / np.timedelta64(1, "D") / DAYS_A_YEAR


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
        activity = (1 + (weekend_weight - 1) * self._weekend_share) * 7 / (5 + 2 * weekend_weight)
        short, both, long = factors.step_covariance(self.years)
        return activity * short, activity * both, activity * long
