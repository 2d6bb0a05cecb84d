"""The two-factor price model: spot = forward * exp(X + Y - Var(X + Y) / 2).

X reverts to zero and Y is a Brownian motion. Both are zero on the valuation date, and time is in years.
"""

import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from plfeedback_energy.models.factors import Factors
from plfeedback_energy.terms import Terms


class PriceModel(Terms):
    """Yearly parameters. The bound on the vols catches percentages written as numbers."""

    mean_reversion: float = Field(ge=0)
    short_vol: float = Field(ge=0, le=10)
    long_vol: float = Field(default=0, ge=0, le=10)
    correlation: float = Field(default=0, ge=-1, le=1)

    @property
    def noise_dim(self) -> int:
        return 2 if self.long_vol else 1 if self.short_vol else 0

    def decay(self, years: float) -> float:
        """The share of X that is expected to remain after this time."""
        return math.exp(-self.mean_reversion * years)

    def covariance(self, years: float) -> NDArray[np.float64]:
        """The covariance that (X, Y) gain over this time."""
        factors = Factors(self.mean_reversion, self.short_vol, self.long_vol, self.correlation)
        short, cross, long = factors.step_covariance(years)
        return np.array([[short, cross], [cross, long]])

    def loadings(self, years: float) -> NDArray[np.float64]:
        """`(2, noise_dim)` loadings of that gain on standard normals. Unlike Cholesky's, they may be singular."""
        (short, cross), (_, long) = self.covariance(years)
        shared = cross / math.sqrt(short) if short else 0.0
        return np.array([[math.sqrt(short), 0.0], [shared, math.sqrt(max(long - shared**2, 0.0))]])[:, : self.noise_dim]


CERTAIN_PRICES = PriceModel(mean_reversion=0, short_vol=0)
