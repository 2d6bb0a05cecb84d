"""Functions of the two price factors whose expectation over a step is known exactly.

They are sums of Gaussian bumps in the short factor, each times an exponential of the long factor.
"""

import math

import numpy as np

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array

_POINTS = 61
_DEVIATIONS = 5.0
# Bumps beyond the last point keep the fit from ringing there.
_OUTER_BUMPS = 14


class FactorBasis:
    """Interpolates values that are given on a grid of the factors."""

    def __init__(self, deal: Deal) -> None:
        self._deal, model = deal, deal.model
        # The value is in proportion to the price level, exp(long factor), but for the fees.
        self._powers = np.array([0.0, 0.5, 1.0] if deal.has_fees and model.long_vol else [1.0])
        (variance, shift), _ = model.covariance(deal.times[-1])
        reach = max(_DEVIATIONS * math.sqrt(variance) + abs(shift), 0.05)
        self._short, self._width = np.linspace(-reach, reach, _POINTS, retstep=True)
        places = np.arange(-_OUTER_BUMPS, _POINTS + _OUTER_BUMPS)
        self._centres = places * self._width - reach
        cells = places.clip(0, _POINTS - 2)
        continued, share = np.eye(_POINTS), (places - cells)[:, None]
        continued = continued[cells] * (1 - share) + continued[cells + 1] * share
        self._to_bumps = np.linalg.solve(self._bumps(self._centres, 0.0), continued)

    def _long(self, date: int) -> Array:
        spread = max(self._deal.model.long_vol * math.sqrt(self._deal.times[date]), 0.05)
        return spread * np.polynomial.hermite_e.hermegauss(len(self._powers))[0]

    def grid(self, date: int) -> Array:
        """`(points, 2)` factors."""
        return np.stack(np.meshgrid(self._short, self._long(date)), axis=-1).reshape(-1, 2)

    def likelihoods(self, date: int) -> Array:
        """Weights of the grid's points, roughly as the short factor visits them."""
        variance = self._deal.model.covariance(self._deal.times[date])[0, 0] + self._width**2
        weights = np.exp(-(self.grid(date)[:, 0] ** 2) / (2 * variance))
        return weights / weights.sum()

    def expected(self, date: int, factors: Array, years: float) -> Array:
        """`(points, paths)` weights. They turn values on a date's grid into their mean, seen `years` earlier."""
        model, powers = self._deal.model, self._powers[:, None]
        (short_variance, covariance), (_, long_variance) = model.covariance(years)
        # Weighting by exp(power * long factor) shifts the mean of the short one.
        means = factors[:, 0] * model.decay(years) + powers * covariance
        scales = np.exp(powers * factors[:, 1] + powers**2 * long_variance / 2)
        by_power = (self._bumps(means, short_variance) @ self._to_bumps) * scales[..., None]
        to_powers = np.linalg.inv(np.exp(np.outer(self._long(date), self._powers)))
        return np.einsum("kl,kps->lsp", to_powers, by_power).reshape(-1, len(factors))

    def _bumps(self, means: Array, variance: float) -> Array:
        """The mean of each bump, for normal short factors."""
        spread = self._width**2 + variance
        distances = np.minimum((means[..., None] - self._centres) ** 2 / (2 * spread), 200)  # Underflow is slow.
        return np.exp(-distances) * (self._width / math.sqrt(spread))
