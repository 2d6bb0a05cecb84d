"""Functions of the price factors whose expectation over a step is known exactly.

They are sums of Gaussian bumps in the short factor, each times an exponential of the long factor, and a polynomial of
the seasonal one.
"""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array

_DEVIATIONS = 5.0
# Bumps beyond the last point keep the fit from ringing there.
_OUTER_BUMPS = 14
_SEASONAL_POINTS = 7
# Fixed amounts under this share of the price bend the value little along the long factor.
_SMALL_FEES = 0.25


class FactorBasis:
    """Interpolates values that are given on a grid of the factors.

    Args:
        points: How many values of the short factor the grid has.
    """

    def __init__(self, deal: Deal, points: int) -> None:
        self._deal, model = deal, deal.model
        self._powers, self._seasons = _powers(deal), _SEASONAL_POINTS if model.seasonal_vol else 1
        variance, shift = model.covariance(deal.times[-1])[0, :2]
        reach = max(_DEVIATIONS * math.sqrt(variance) + abs(shift), 0.05)
        self._short, self._width = np.linspace(-reach, reach, points, retstep=True)
        places = np.arange(-_OUTER_BUMPS, points + _OUTER_BUMPS)
        self._centres = places * self._width - reach
        cells = places.clip(0, points - 2)
        continued, share = np.eye(points), (places - cells)[:, None]
        continued = continued[cells] * (1 - share) + continued[cells + 1] * share
        self._to_bumps = np.linalg.solve(self._bumps(self._centres, 0.0), continued)
        self._long_nodes, self._seasonal_nodes = hermegauss(len(self._powers))[0], hermegauss(self._seasons)[0]

    @staticmethod
    def slices(deal: Deal) -> int:
        """The points of the grid for each value of the short factor."""
        return len(_powers(deal)) * (_SEASONAL_POINTS if deal.model.seasonal_vol else 1)

    def _spread(self, vol: float, date: int) -> float:
        return max(vol * math.sqrt(self._deal.times[date]), 0.05)

    def _plane(self, date: int) -> Array:
        long = self._spread(self._deal.model.long_vol, date) * self._long_nodes
        return np.stack(np.meshgrid(self._short, long), axis=-1).reshape(-1, 2)

    def _seasonal(self, date: int) -> Array:
        return self._spread(self._deal.model.seasonal_vol, date) * self._seasonal_nodes

    def grid(self, date: int) -> Array:
        """`(points, factors)`."""
        plane = self._plane(date)
        if not self._deal.model.seasonal_vol:
            return plane
        return np.column_stack([np.tile(plane, (self._seasons, 1)), np.repeat(self._seasonal(date), len(plane))])

    def likelihoods(self, date: int) -> Array:
        """Weights of the grid's points, roughly as the short factor visits them."""
        variance = self._deal.model.covariance(self._deal.times[date])[0, 0] + self._width**2
        weights = np.exp(-(self.grid(date)[:, 0] ** 2) / (2 * variance))
        return weights / weights.sum()

    def expected(self, date: int, factors: Array, years: float) -> Array:
        """`(points, paths)` weights. They turn values on a date's grid into their mean, seen `years` earlier."""
        weights = self._on_plane(date, factors, years)
        if not self._deal.model.seasonal_vol:
            return weights
        return (self._by_season(date, factors[:, 2], years)[:, None] * weights).reshape(-1, len(factors))

    def stepped_back(self, date: int, values: Array) -> Array:
        """The mean of `(states, points)` values, seen from the grid of the date before."""
        years, plane = self._deal.dt, self._plane(date - 1)
        means = values.reshape(-1, len(plane)) @ self._on_plane(date, plane, years)
        if self._deal.model.seasonal_vol:
            means = self._by_season(date, self._seasonal(date - 1), years).T @ means.reshape(
                -1, self._seasons, len(plane)
            )
        return means.reshape(values.shape)

    def _on_plane(self, date: int, factors: Array, years: float) -> Array:
        model, powers = self._deal.model, self._powers[:, None]
        (short_variance, covariance), (_, long_variance) = model.covariance(years)[:2, :2]
        # Weighting by exp(power * long factor) shifts the mean of the short one.
        means = factors[:, 0] * model.decays(years)[0] + (powers * covariance if covariance else np.zeros((1, 1)))
        scales = np.exp(powers * factors[:, 1] + powers**2 * long_variance / 2)
        by_power = (self._bumps(means, short_variance) @ self._to_bumps) * scales[..., None]
        long = self._spread(model.long_vol, date) * self._long_nodes
        to_powers = np.linalg.inv(np.exp(np.outer(long, self._powers)))
        return np.tensordot(to_powers, by_power, (0, 0)).transpose(0, 2, 1).reshape(-1, len(factors))

    def _by_season(self, date: int, before: Array, years: float) -> Array:
        """`(seasons, paths)` weights. Gauss-Hermite quadrature is exact for the polynomials."""
        vol, degree = self._deal.model.seasonal_vol, self._seasons - 1
        shocks, weights = hermegauss(degree // 2 + 1)
        after = (before[:, None] + vol * math.sqrt(years) * shocks) / self._spread(vol, date)
        means = weights / weights.sum() @ hermevander(after, degree)
        return np.linalg.solve(hermevander(self._seasonal_nodes, degree).T, means.T)

    def _bumps(self, means: Array, variance: float) -> Array:
        """The mean of each bump, for normal short factors."""
        spread = self._width**2 + variance
        distances = np.minimum((means[..., None] - self._centres) ** 2 / (2 * spread), 200)  # Underflow is slow.
        return np.exp(-distances) * (self._width / math.sqrt(spread))


def _powers(deal: Deal) -> Array:
    """The value is in proportion to the price level, exp(long factor), but for fixed amounts such as fees."""
    if not (deal.has_fees and deal.model.long_vol):
        return np.array([1.0])
    fixed = max(np.abs([deal.money_in, deal.money_out]).max(), abs(deal.final_value), deal.holding_costs.sum())
    return np.linspace(0, 1, 3) if fixed < _SMALL_FEES * deal.forward_values.mean() else np.linspace(-1, 2, 7)
