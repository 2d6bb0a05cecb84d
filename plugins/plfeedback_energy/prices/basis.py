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
        exponents = np.subtract.outer(centres, self.centres)
        exponents *= exponents
        exponents *= -1 / (2 + 2 * variance)
        exponents -= math.log(1 + variance) / 2
        return np.exp(np.maximum(exponents, -200, out=exponents), out=exponents)  # Underflow is slow.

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
        means = self._back_on_plane(date, values.reshape(len(values) * _seasons(self._model), -1))
        if self._model.seasonal_vol:
            by_season = self._by_season(date, self._seasonal(date - 1), self._dt)
            means = by_season.T @ means.reshape(len(values), _SEASONAL_POINTS, -1)
        return means.reshape(values.shape)

    def _back_on_plane(self, date: int, values: Array) -> Array:
        """`stepped_back`, for the points of the plane."""
        return values @ self._on_plane(date, self._plane(date - 1), self._dt)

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
        self._steps = self._by_power(self._width * self._short.points, self._dt).transpose(0, 2, 1).copy()

    def _long(self, date: int) -> Array:
        return self._spread(self._model.long_vol, date) * self._long_nodes

    def _plane(self, date: int) -> Array:
        short, long = self._width * self._short.points, self._long(date)
        return np.column_stack([np.tile(short, len(long)), long.repeat(len(short))])

    def _by_power(self, short: Array, years: float) -> Array:
        """`(powers, paths, points)` weights of the short factor, whose mean each exponential of the long one shifts."""
        (variance, covariance), _ = self._model.covariance(years)[:2, :2]
        shifts = self._powers[:, None] * covariance if covariance else np.zeros((1, 1))
        means = short * self._model.decays(years)[0] + shifts
        return self._short.weights(means / self._width, variance / self._width**2)

    def _scales(self, long: Array, years: float) -> Array:
        """`(powers, paths)` means of the exponentials."""
        powers = self._powers[:, None]
        return np.exp(powers * long + powers**2 * self._model.long_vol**2 * years / 2)

    def _to_powers(self, date: int) -> Array:
        return np.linalg.inv(np.exp(np.outer(self._long(date), self._powers)))

    def _on_plane(self, date: int, factors: Array, years: float) -> Array:
        by_power = self._by_power(factors[:, 0], years).transpose(1, 0, 2)
        mixes = self._scales(factors[:, 1], years).T[:, None] * self._to_powers(date).T
        if by_power.shape[1] == 1:
            return (mixes.sum(2, keepdims=True) * by_power).reshape(len(factors), -1).T
        return (mixes @ by_power).reshape(len(factors), -1).T

    def _back_on_plane(self, date: int, values: Array) -> Array:
        """One power at a time, which takes a fraction of the products."""
        by_power = self._to_powers(date) @ values.reshape(len(values), len(self._powers), -1)
        stepped = (by_power.transpose(1, 0, 2) @ self._steps).transpose(1, 0, 2)
        return self._scales(self._long(date - 1), self._dt).T @ stepped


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
