"""The factors of the log price: dX = -a X dt + short_vol dW1, dY = long_vol dW2, and a seasonal Z.

X and Y are the short and long factors of Schwartz and Smith (2000). Z is a Brownian motion with the vol `seasonal_vol`,
independent of both, and its weight in a price is `seasonal_shape`. Simulation, risk and calibration share these
formulas. The scalar ones take numbers, arrays, or tensors whose gradients are wanted.
"""

import math
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple, Self

import numpy as np

from plfeedback_energy.arrays import Array

_PEAK, _SEASON = date(2021, 2, 1), 365.25


class Factors(NamedTuple):
    """Per year, under the names of a contract's `model`."""

    mean_reversion: Any
    short_vol: Any
    long_vol: Any
    correlation: Any
    seasonal_vol: Any = 0.0

    @classmethod
    def of(cls, terms: Mapping[str, Any]) -> Self:
        return cls(*(terms.get(name, 0) for name in cls._fields))

    def step_covariance(self, years: Any) -> tuple[Any, Any, Any]:
        """Var X, Cov(X, Y) and Var Y after exact steps of these lengths."""
        a, short, long, correlation, _ = self
        return (
            short**2 * years * mean_decay(2 * a * years),
            correlation * short * long * years * mean_decay(a * years),
            long**2 * years,
        )

    def loading(self, years_ahead: Any, years_long: Any) -> Any:
        """How much of a move in X reaches a forward: exp(-a s), averaged over its delivery period."""
        return np.exp(-self.mean_reversion * years_ahead) * mean_decay(self.mean_reversion * years_long)

    @property
    def dim(self) -> int:
        return 3 if self.seasonal_vol else 2

    @property
    def normals_used(self) -> list[int]:
        """The factors that have a standard normal of their own."""
        return [k for k, vol in enumerate((self.short_vol or self.long_vol, self.long_vol, self.seasonal_vol)) if vol]

    def decays(self, years: float) -> Array:
        """The share of each factor that is expected to remain after this time."""
        return np.array([math.exp(-self.mean_reversion * years), 1.0, 1.0])[: self.dim]

    def covariance(self, years: float) -> Array:
        """The covariance that the factors gain over this time."""
        (short, cross, long), seasonal = self.step_covariance(years), self.seasonal_vol**2 * years
        return np.array([[short, cross, 0], [cross, long, 0], [0, 0, seasonal]])[: self.dim, : self.dim]

    def noise_loadings(self, years: float) -> Array:
        """`(factors, normals)` loadings of that gain on standard normals. Unlike Cholesky's, they may be singular."""
        short, cross, long = self.step_covariance(years)
        shared = cross / math.sqrt(short) if short else 0.0
        own, seasonal = math.sqrt(max(long - shared**2, 0.0)), self.seasonal_vol * math.sqrt(years)
        return np.array([[math.sqrt(short), 0, 0], [shared, own, 0], [0, 0, seasonal]])[: self.dim, self.normals_used]


def mean_decay(x: Any) -> Any:
    """The mean of exp(-s) over [0, x]."""
    if hasattr(x, "expm1"):  # A tensor. Calibration runs without torch.
        return -(-(x := x.clamp(min=1e-100))).expm1() / x
    return -np.expm1(-(x := np.maximum(x, 1e-300))) / x


def seasonal_shape(day: Any, days_long: Any = 1) -> Any:
    """How much of the seasonal factor reaches the log price of a delivery period, for a `seasonal_vol` of one.

    It is 1/2 on 1 February and -1/2 in early August, so the factor moves their ratio with a vol of `seasonal_vol`.

    Args:
        day: The first day of each period, as an ordinal: `date.toordinal()`.
        days_long: The days in it, over which the shape is averaged.
    """
    middle = day + (days_long - 1) / 2 - _PEAK.toordinal()
    return np.cos(2 * np.pi * middle / _SEASON) * np.sinc(days_long / _SEASON) / np.sinc(1 / _SEASON) / 2
