"""The intervals between observations, and the variance that the factors gain over them."""

import numpy as np
from numpy.typing import NDArray

from plfeedback_energy.models.factors import DAYS_A_YEAR, Factors

Array = NDArray[np.float64]
Days = NDArray[np.datetime64]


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
        activity = self._activity(weekend_weight)
        short, both, long = factors.step_covariance(self.years)
        return activity * short, activity * both, activity * long

    def active_years(self, weekend_weight: float) -> Array:
        """The variance that a standard Brownian motion gains."""
        return self._activity(weekend_weight) * self.years

    def _activity(self, weekend_weight: float) -> Array:
        return (1 + (weekend_weight - 1) * self._weekend_share) * 7 / (5 + 2 * weekend_weight)
