"""Functions of the price factors whose expectation over a step is known exactly.

They are sums of Gaussian radial basis functions ("bumps") in the short factor, each times an exponential or a bump of
the long factor, and a polynomial of the seasonal one. Fitting next date's value in a basis whose conditional means are
known is "regression later" (Glasserman and Yu, 2004).
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from plfeedback_energy.arrays import Array
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.factors import Factors

_DEVIATIONS = 5.0
# Bumps beyond the last point keep the fit from ringing there.
_OUTER_BUMPS = 14
_SEASONAL_POINTS = 7


class Bumps:
    """Interpolates values on even points around zero, and goes on straight beyond them. Its unit is their spacing."""

    def __init__(self, count: int) -> None:
        places = np.arange(-_OUTER_BUMPS, count + _OUTER_BUMPS)
        self.centres: Array = places.astype(float) - (count - 1) / 2
        self.points = self.centres[_OUTER_BUMPS:-_OUTER_BUMPS]
        cells = places.clip(0, count - 2)
        continued, share = np.eye(count), (places - cells)[:, None]
        continued = continued[cells] * (1 - share) + continued[cells + 1] * share
        self.from_points = np.linalg.solve(self.means(self.centres, 0.0), continued)

    def means(self, centres: Array, variance: float) -> Array:
        """The mean of each bump, on a last axis, under normal laws with these centres."""
        distances = np.minimum((centres[..., None] - self.centres) ** 2 / (2 + 2 * variance), 200)  # Underflow is slow.
        return np.exp(-distances) / math.sqrt(1 + variance)

    def weights(self, centres: Array, variance: float) -> Array:
        """The same, as weights of the points."""
        return self.means(centres, variance) @ self.from_points


class _Seasonal(ABC):
    """A `Basis` of the short and long factors, times polynomials of the seasonal one if the model has it."""

    def __init__(self, model: Factors, decisions: Decisions, short_points: int) -> None:
        self._model, self._times, self._dt = model, decisions.times, decisions.dt
        variance, shift = model.covariance(self._times[-1])[0, :2]
        self._short = Bumps(short_points)
        self._width = max(_DEVIATIONS * math.sqrt(variance) + abs(shift), 0.05) / self._short.points[-1]
        self._seasonal_nodes = hermegauss(_seasons(model))[0]

    @abstractmethod
    def _plane(self, date: int) -> Array:
        """The points of the short and long factors."""

    @abstractmethod
    def _on_plane(self, date: int, factors: Array, years: float) -> Array:
        """`expected`, for those points."""

    def _spread(self, vol: float, date: int) -> float:
        return max(vol * math.sqrt(self._times[date]), 0.05)

    def _seasonal(self, date: int) -> Array:
        return self._spread(self._model.seasonal_vol, date) * self._seasonal_nodes

    def grid(self, date: int) -> Array:
        plane = self._plane(date)
        if not self._model.seasonal_vol:
            return plane
        return np.column_stack([np.tile(plane, (_SEASONAL_POINTS, 1)), np.repeat(self._seasonal(date), len(plane))])

    def likelihoods(self, date: int) -> Array:
        variance = self._model.covariance(self._times[date])[0, 0] + self._width**2
        weights = np.exp(-(self.grid(date)[:, 0] ** 2) / (2 * variance))
        return weights / weights.sum()

    def expected(self, date: int, factors: Array, years: float) -> Array:
        weights = self._on_plane(date, factors, years)
        if not self._model.seasonal_vol:
            return weights
        return (self._by_season(date, factors[:, 2], years)[:, None] * weights).reshape(-1, len(factors))

    def stepped_back(self, date: int, values: Array) -> Array:
        years, plane = self._dt, self._plane(date - 1)
        means = values.reshape(-1, len(plane)) @ self._on_plane(date, plane, years)
        if self._model.seasonal_vol:
            by_season = self._by_season(date, self._seasonal(date - 1), years)
            means = by_season.T @ means.reshape(-1, _SEASONAL_POINTS, len(plane))
        return means.reshape(values.shape)

    def _by_season(self, date: int, before: Array, years: float) -> Array:
        """`(seasons, paths)` weights. Gauss-Hermite quadrature is exact for the polynomials."""
        vol, degree = self._model.seasonal_vol, _SEASONAL_POINTS - 1
        shocks, weights = hermegauss(degree // 2 + 1)
        after = (before[:, None] + vol * math.sqrt(years) * shocks) / self._spread(vol, date)
        means = weights / weights.sum() @ hermevander(after, degree)
        return np.linalg.solve(hermevander(self._seasonal_nodes, degree).T, means.T)


class FactorBasis(_Seasonal):
    """The `Basis` of the factor model, for a value that is smooth along the long factor Y.

    Args:
        powers: The exponentials of Y are exp(power * Y).
        coarse: Whether to take about half as many values of the short factor.
    """

    def __init__(self, model: Factors, decisions: Decisions, powers: Array, *, coarse: bool) -> None:
        slices = len(powers) * _seasons(model)  # The more of those there are, the fewer points the short factor gets.
        if coarse:
            points = 31 if slices <= 3 else 21 if slices <= 21 else 15
        else:
            points = 61 if slices <= 3 else 41 if slices <= 7 else 31
        super().__init__(model, decisions, points)
        self._powers, self._long_nodes = powers, hermegauss(len(powers))[0]

    def _plane(self, date: int) -> Array:
        long = self._spread(self._model.long_vol, date) * self._long_nodes
        return np.stack(np.meshgrid(self._width * self._short.points, long), axis=-1).reshape(-1, 2)

    def _on_plane(self, date: int, factors: Array, years: float) -> Array:
        model, powers = self._model, self._powers[:, None]
        (short_variance, covariance), (_, long_variance) = model.covariance(years)[:2, :2]
        # Weighting by exp(power * long factor) shifts the mean of the short one.
        means = factors[:, 0] * model.decays(years)[0] + (powers * covariance if covariance else np.zeros((1, 1)))
        scales = np.exp(powers * factors[:, 1] + powers**2 * long_variance / 2)
        by_power = self._short.weights(means / self._width, short_variance / self._width**2) * scales[..., None]
        long = self._spread(model.long_vol, date) * self._long_nodes
        to_powers = np.linalg.inv(np.exp(np.outer(long, self._powers)))
        return np.tensordot(to_powers, by_power, (0, 0)).transpose(0, 2, 1).reshape(-1, len(factors))


class BumpBasis(_Seasonal):
    """The same with bumps along Y too, for a value that bends sharply there, as it does near a strike.

    The second axis is Y less the multiple of X that leaves a step's shocks independent. A step's means are then
    products, and only a longer span needs the joint law.
    """

    def __init__(self, model: Factors, decisions: Decisions, *, coarse: bool) -> None:
        points = 15 if coarse else 21 if model.seasonal_vol else 31
        super().__init__(model, decisions, points)
        short, shared = model.covariance(self._dt)[0, :2]
        self._long, self._tilt = Bumps(points), shared / short if short else 0.0
        axes = np.array([[1, 0], [-self._tilt, 1]])
        variance = (axes @ model.covariance(self._times[-1])[:2, :2] @ axes.T)[1, 1]
        reach = max(_DEVIATIONS * math.sqrt(max(variance, 0.0)) + variance, 0.05)
        self._to_axes = axes / [[self._width], [reach / self._long.points[-1]]]
        on_axes = np.stack(np.meshgrid(self._short.points, self._long.points), axis=-1).reshape(-1, 2)
        self._points = np.linalg.solve(self._to_axes, on_axes.T).T

    def _plane(self, date: int) -> Array:
        return self._points

    def _on_plane(self, date: int, factors: Array, years: float) -> Array:
        model, to_axes = self._model, self._to_axes
        (short, shared), (_, long) = to_axes @ model.covariance(years)[:2, :2] @ to_axes.T
        centres = (factors[:, :2] * model.decays(years)[:2]) @ to_axes.T
        if abs(shared) < 1e-12:
            by_long = self._long.weights(centres[:, 1], long).T[:, None]
            return (by_long * self._short.weights(centres[:, 0], short).T).reshape(-1, len(factors))
        centres, same = np.unique(centres, axis=0, return_inverse=True)
        # Weighting by a bump of the short factor shifts and narrows the law of the long one.
        shifted = centres[:, 1:] + shared / (1 + short) * (self._short.centres - centres[:, :1])
        joint = self._long.weights(shifted, long - shared**2 / (1 + short))
        joint *= self._short.means(centres[:, 0], short)[..., None]
        return (joint.transpose(0, 2, 1) @ self._short.from_points).reshape(len(centres), -1)[same.ravel()].T


def _seasons(model: Factors) -> int:
    return _SEASONAL_POINTS if model.seasonal_vol else 1
