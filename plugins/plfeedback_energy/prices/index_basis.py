"""A `Basis` for a strike that follows an index.

The value bends sharply only with the moneyness: the log of the spot price over the strike. That gets Gaussian bumps.
The other coordinates get a few exponentials each. The index is known a step ahead, so it needs no mean taken.
"""

import math
from functools import reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from plfeedback_energy.arrays import Array
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.basis import Bumps
from plfeedback_energy.prices.factors import Factors, seasonal_shape

_DEVIATIONS, _LEAST_SPREAD = 4.5, 0.02
# The square of the grid's points, times its dates.
_WORK = 1.7e8


class IndexBasis:
    """Of the log index, which it takes to stay as it is, and then of the Gaussian factors.

    Args:
        shares: The part of each step's strike that moves with the index.
        typical: `(steps + 1, paths, any)` paths of those columns, which the points are to cover.
        index_powers: The exponentials of the log index. One alone is exact if all money is in proportion to prices.
    """

    def __init__(
        self, model: Factors, decisions: Decisions, shares: Array, typical: Array, index_powers: Array
    ) -> None:
        self._model, self._dt, typical = model, decisions.dt, typical[..., : 1 + model.dim]
        shape = seasonal_shape(np.array([day.toordinal() for day in decisions.days]))
        weights = np.column_stack(np.broadcast_arrays(-shares, 1.0, 1.0, shape))[:, : 1 + model.dim]
        self._weights = np.vstack([weights, weights[-1]])  # They give each date's moneyness from the columns.

        # At a given moneyness, the level of later prices goes as exp(-short factor).
        powers = [index_powers, np.linspace(-2, 1, 5) if model.short_vol else np.zeros(1), np.zeros(1)]
        powers += [np.linspace(-1, 1, 3)] * bool(model.seasonal_vol)
        spreads = _root_mean_square(typical).max(0).clip(min=0.05)
        axes = [(each, spread * hermegauss(len(each))[0]) for each, spread in zip(powers, spreads, strict=True)]
        to_powers = [np.linalg.inv(np.exp(np.outer(nodes, each))) for each, nodes in axes]
        self._index_powers, self._to_index = index_powers, to_powers[0]
        self._powers, self._to_nodes = _mesh([each for each, _ in axes[1:]]), reduce(np.kron, to_powers[1:])
        self._slices = _mesh([nodes for _, nodes in axes])

        points = int(np.clip(math.sqrt(_WORK / decisions.steps) / len(self._slices), 31, 65)) | 1
        self._bumps = Bumps(points)
        self._cells = self._bumps.points
        reach = _root_mean_square(np.einsum("npf,nf->np", typical, self._weights)).clip(min=_LEAST_SPREAD)
        follows = self._weights[:, 0] != 0
        self._widths = np.where(follows, reach[follows].max(initial=0), reach.max()) * _DEVIATIONS / self._cells[-1]
        density = np.exp(-((self._slices / spreads) ** 2).sum(1) / 2)
        self._likelihoods = np.outer(density, np.exp(-((self._cells * _DEVIATIONS / self._cells[-1]) ** 2) / 2)).ravel()
        self._latest: dict[tuple[float, ...], Array] = {}

    def grid(self, date: int) -> Array:
        points = np.repeat(self._slices, len(self._cells), axis=0)
        # The long factor makes up the moneyness, even in a model that never moves it.
        points[:, 2] = np.tile(self._cells * self._widths[date], len(self._slices)) - points @ self._weights[date]
        return points

    def likelihoods(self, date: int) -> Array:
        return self._likelihoods / self._likelihoods.sum()

    def expected(self, date: int, factors: Array, years: float) -> Array:
        index, means = factors[:, 0], factors[:, 1:] * self._model.decays(years)
        covariance, weights, width = self._model.covariance(years), self._weights[date], self._widths[date]
        # Weighting by an exponential of the factors shifts the mean of the moneyness.
        shifts = self._powers @ covariance
        scales = np.exp(self._powers @ means.T + (shifts * self._powers).sum(1, keepdims=True) / 2)
        moneyness = weights[0] * index + means @ weights[1:] + (shifts @ weights[1:])[:, None]
        bumps = self._bumps.weights(moneyness / width, weights[1:] @ covariance @ weights[1:] / width**2)
        by_node = np.tensordot(self._to_nodes, bumps * scales[..., None], (0, 0))
        by_index = self._to_index.T @ np.exp(np.outer(self._index_powers, index))
        return (by_index[:, None, None] * by_node.transpose(0, 2, 1)).reshape(-1, len(factors))

    def stepped_back(self, date: int, values: Array) -> Array:
        key = (*self._weights[date - 1 : date + 1].ravel(), *self._widths[date - 1 : date + 1])
        if key not in self._latest:
            self._latest = {key: self.expected(date, self.grid(date - 1), self._dt)}
        return values @ self._latest[key]


def _root_mean_square(paths: Array) -> Array:
    return np.sqrt((paths**2).mean(1))


def _mesh(axes: list[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
