"""The price model: spot = forward * exp(L - Var(L) / 2), where L = X + Y + shape(day) Z.

X reverts to zero, and Y and Z are Brownian motions. Z is independent of the others, and exists only with a
`seasonal_vol`. All are zero on the valuation date, and time is in years.
"""

import math
from collections.abc import Sequence
from datetime import date
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from plfeedback_energy.models.factors import Factors, seasonal_shape
from plfeedback_energy.terms import Share, Terms

# The bound catches percentages that lack their sign.
_Vol = Annotated[Share, Field(ge=0, le=10.0)]


class PriceModel(Terms):
    """Yearly parameters."""

    mean_reversion: float = Field(ge=0)
    short_vol: _Vol
    long_vol: _Vol = 0
    correlation: Annotated[Share, Field(ge=-1, le=1.0)] = 0
    seasonal_vol: _Vol = 0

    @property
    def factor_names(self) -> tuple[str, ...]:
        return ("short factor", "long factor", "seasonal factor")[: 3 if self.seasonal_vol else 2]

    @property
    def noise_dim(self) -> int:
        return len(self.normals_used)

    def decays(self, years: float) -> NDArray[np.float64]:
        """The share of each factor that is expected to remain after this time."""
        return np.array([math.exp(-self.mean_reversion * years), 1.0, 1.0])[: len(self.factor_names)]

    def exposures(self, days: Sequence[date]) -> NDArray[np.float64]:
        """`(days, factors)`: the weight of each factor in the log spot price of each day."""
        shape = seasonal_shape(np.array([day.toordinal() for day in days]))
        return np.column_stack(np.broadcast_arrays(1.0, 1.0, shape))[:, : len(self.factor_names)]

    def covariance(self, years: float) -> NDArray[np.float64]:
        """The covariance that the factors gain over this time."""
        factors, count = (
            Factors(self.mean_reversion, self.short_vol, self.long_vol, self.correlation),
            len(self.factor_names),
        )
        short, cross, long = factors.step_covariance(years)
        return np.array([[short, cross, 0], [cross, long, 0], [0, 0, self.seasonal_vol**2 * years]])[:count, :count]

    def loadings(self, years: float) -> NDArray[np.float64]:
        """`(factors, noise_dim)` loadings of that gain on standard normals. Unlike Cholesky's, they may be singular."""
        (short, cross), (_, long) = self.covariance(years)[:2, :2]
        shared = cross / math.sqrt(short) if short else 0.0
        own, seasonal = math.sqrt(max(long - shared**2, 0.0)), self.seasonal_vol * math.sqrt(years)
        loadings = np.array([[math.sqrt(short), 0, 0], [shared, own, 0], [0, 0, seasonal]])
        return loadings[: len(self.factor_names), self.normals_used]

    @property
    def normals_used(self) -> list[int]:
        """The factors that have a standard normal of their own."""
        return [k for k, vol in enumerate((self.short_vol or self.long_vol, self.long_vol, self.seasonal_vol)) if vol]


CERTAIN_PRICES = PriceModel(mean_reversion=0, short_vol=0)
