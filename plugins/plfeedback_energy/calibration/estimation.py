"""Maximises a likelihood that is a sum over time steps, and gives standard errors that survive fat tails.

The errors are the sandwich of White (1982), with the long-run covariance of Newey and West (1987).
"""

from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement
from math import atanh, exp, inf, isqrt, log, tanh
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, minimize

from plfeedback_energy.arrays import Array

Values = dict[str, float]
Terms = Callable[[Values], Array]

_STEP = 1e-3


class Range(NamedTuple):
    """Where a parameter is sought: on a log scale if it is positive, and through tanh if it is a correlation."""

    low: float
    high: float

    def to_search(self, value: float) -> float:
        return log(value) if self.low > 0 else atanh(value)

    def to_value(self, position: float) -> float:
        return min(exp(position), float(self.high)) if self.low > 0 else tanh(position)

    def slope(self, value: float) -> float:
        return value if self.low > 0 else 1 - value**2

    def at_edge(self, value: float) -> bool:
        return min(abs(self.to_search(value) - self.to_search(edge)) for edge in self) < 0.01


class Maximum(NamedTuple):
    values: Values
    log_likelihood: float


def maximise(terms: Terms, free: dict[str, Range], starts: Iterable[Values]) -> Maximum:
    """The best of the local maxima from these starts. Parameters that are not free keep their starting value."""
    return max((_climb(terms, free, start) for start in starts), key=lambda found: found.log_likelihood)


class Curvature(NamedTuple):
    """The information, and each step's scores, by the positions of the named parameters."""

    names: list[str]
    information: Array
    scores: Array

    def covariances(self) -> tuple[Array, Array]:
        """The classical one, and the sandwich."""
        root = _inverse_root(self.information)
        return (classical := root @ root.T), classical @ _long_run_covariance(self.scores) @ classical

    def cautious(self, names: list[str]) -> tuple[Array, float]:
        """A covariance with all others held, and the sandwich's mean ratio to the classical one.

        In each direction it is the largest of three. The classical one is too small where two likelihoods share their
        data. The sandwich without lags mends that, but misses wild spells. With lags, it is noisy in a short history.
        """
        places = [self.names.index(name) for name in names]
        root, scores = _inverse_root(self.information[np.ix_(places, places)]), self.scores[:, places]
        least, excess = np.eye(len(names)), 1.0
        for covariance in (root.T @ each @ root for each in (scores.T @ scores, _long_run_covariance(scores))):
            gaps, turn = np.linalg.eigh(covariance - least)
            least, excess = least + turn * gaps.clip(min=0) @ turn.T, max(excess, float(covariance.diagonal().mean()))
        return root @ least @ root.T, excess


def standard_errors(found: Curvature, free: dict[str, Range], best: Values) -> Values:
    """The larger of the classical and the Newey-West sandwich errors. Infinite at an edge or along a flat direction."""
    errors = dict.fromkeys(free, inf)
    for name, variance in zip(found.names, np.maximum(*map(np.diag, found.covariances())), strict=True):
        errors[name] = free[name].slope(best[name]) * float(np.sqrt(variance)) if variance < 100 else inf
    return errors


def curvature_at(terms: Terms, free: dict[str, Range], best: Values) -> Curvature:
    """Of the parameters that are not at an edge."""
    inner = {name: bounds for name, bounds in free.items() if not bounds.at_edge(best[name])}
    if not inner:
        return Curvature([], np.zeros((0, 0)), np.zeros((1, 0)))
    centre = np.array([bounds.to_search(best[name]) for name, bounds in inner.items()])
    shifts = _STEP * np.eye(len(inner))

    def at(shift: Array) -> Array:
        return terms(best | _values(inner, centre + shift))

    scores = np.column_stack([(at(shift) - at(-shift)) / (2 * _STEP) for shift in shifts])
    information = np.empty_like(shifts)
    for i, j in combinations_with_replacement(range(len(inner)), 2):
        together, apart = shifts[i] + shifts[j], shifts[i] - shifts[j]
        curvature = (at(together) + at(-together) - at(apart) - at(-apart)).sum() / (4 * _STEP**2)
        information[i, j] = information[j, i] = -curvature
    return Curvature(list(inner), information, scores)


def farthest(
    aim: Callable[[Values], float], terms: Terms, free: dict[str, Range], best: Values, errors: Values, drop: float
) -> Values:
    """The values with the largest `aim` whose log-likelihood is within `drop` of that of the best."""
    centre = np.array([bounds.to_search(best[name]) for name, bounds in free.items()])
    scales = np.array([min(errors.get(name, inf) / bounds.slope(best[name]), 0.5) for name, bounds in free.items()])
    edges = (np.transpose(_edges(free)) - centre) / scales
    floor, found = float(terms(best).sum()) - drop, [best]

    def at(position: Array) -> Values:
        return best | _values(free, centre + scales * position)

    def room(position: Array) -> float:
        # The search can end astray, so the answer is the best of all that it tried.
        if (left := float(terms(at(position)).sum()) - floor) > -0.05 * drop:
            found.append(at(position))
        return left / drop

    start, options = np.zeros(len(free)), {"ftol": 1e-2, "eps": 1e-4, "maxiter": 25}
    unit = max(float(np.linalg.norm(approx_fprime(start, lambda x: aim(at(x)), 1e-4))), 1e-6)
    limits = {"bounds": edges.T, "constraints": {"type": "ineq", "fun": room}}
    minimize(lambda x: -aim(at(x)) / unit, start, method="SLSQP", options=options, **limits)
    return max(found, key=aim)


def error_of_sum(values: Array) -> float:
    """The Newey-West standard error of a sum over time steps."""
    return float(np.sqrt(_long_run_covariance(values[:, None])[0, 0]))


def _climb(terms: Terms, free: dict[str, Range], start: Values) -> Maximum:
    def loss(position: Array) -> float:
        return -float(terms(start | _values(free, position)).mean())

    edges = _edges(free)
    position = np.clip([bounds.to_search(start[name]) for name, bounds in free.items()], *np.transpose(edges))
    found = minimize(loss, position, method="SLSQP", bounds=edges, options={"ftol": 1e-9, "eps": 1e-7, "maxiter": 200})
    values = start | _values(free, min(found.x, position, key=loss))
    return Maximum(values, float(terms(values).sum()))


def _inverse_root(information: Array) -> Array:
    curvatures, directions = np.linalg.eigh(information)
    return directions / np.sqrt(np.maximum(curvatures, 1e-4))


def _edges(free: dict[str, Range]) -> list[tuple[float, float]]:
    return [(bounds.to_search(bounds.low), bounds.to_search(bounds.high)) for bounds in free.values()]


def _values(free: dict[str, Range], position: Array) -> Values:
    return {name: bounds.to_value(x) for (name, bounds), x in zip(free.items(), position, strict=True)}


def _long_run_covariance(scores: Array) -> Array:
    """Calm and wild spells last for months, hence a wide window."""
    scores = scores - scores.mean(axis=0)
    window = isqrt(len(scores))
    covariance = scores.T @ scores
    for lag in range(1, window):
        lagged = scores[lag:].T @ scores[:-lag]
        covariance += (1 - lag / window) * (lagged + lagged.T)
    return covariance
