"""Reads the model's factors from a day's quotes, and shapes them into a price for every later day."""

from datetime import date, timedelta
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from plfeedback_energy.arrays import Array
from plfeedback_energy.delivery import DAYS_A_YEAR, Decisions, DeliveryGrid
from plfeedback_energy.prices.building import price_model
from plfeedback_energy.prices.factors import Factors
from plfeedback_energy.replay.sessions import Session

_QUOTE_NOISE = 1e-3
_DEVIATIONS = 4.0  # Beyond these the grid knows little. What the factors then miss stays in the view.
_ROUNDS = 2
_NEAR_LAGS, _FAR_LAG = (0, 1, 2, 3, 4, 6, 9, 13, 19, 28, 40), 30
_LEAST_PRICE = 0.01  # Of the curve's median. A lognormal model cannot look ahead from less.


class Anchor(NamedTuple):
    """A day on which the factors are zero. `scales` turn the model's prices into that day's curve."""

    step: int
    scales: Array


class Reading(NamedTuple):
    """Curves run from the session's day on."""

    traded: date
    factors: Array
    modelled: Array
    """What the model expects at these factors."""
    view: Array
    """The same, scaled to match every quote. Between quotes, the scale is interpolated."""


class Outlook:
    """The contract's model on a curve of ones, over all the days of a first session's curve."""

    def __init__(self, terms: dict[str, Any], first: Session, source: str) -> None:
        self._first, self._days = first.step, len(first.curve)
        days = DeliveryGrid(first.day, first.day + timedelta(self._days))
        self._model = price_model(terms, Decisions(days), [1.0] * self._days, np.ones(self._days), source)
        self._count = len(self._model.factor_names)
        self._gaussian = Factors(*(terms.get(name, 0) for name in Factors._fields))
        self._spikes = [terms.get(f"spike_{name}", 0) for name in ("rate", "size")]
        self._affine = cache(self._affine_on)

    def first_view(self, session: Session) -> Array:
        return _matched(np.ones(self._days), _positive(session.curve))

    def anchored(self, step: int, view: Array) -> Anchor:
        """Prices are in proportion to the curve, so this is the very model that a valuation on that day would use."""
        return Anchor(step, view / np.exp(self._affine(step)[0]))

    def prices(self, anchor: Anchor, step: int, factors: Array) -> Array:
        """The spot price of a step at `(points, factors)` factors."""
        return anchor.scales[step - anchor.step] * self._model.price(step - self._first, factors)

    def read(self, anchor: Anchor, session: Session, before: Reading | None = None) -> Reading:
        """The likeliest factors, given the quotes, and the reading of the day before. The anchor's day has none."""
        curve, (logs, loadings) = _positive(session.curve), self._affine(session.step)
        logs, dim = logs + np.log(anchor.scales[session.step - anchor.step :]), self._gaussian.dim
        factors = np.zeros(self._count)
        if before and self._count > dim:
            factors[-1] = before.factors[-1] * loadings[1, -1] + self._jump(before, session.traded, curve)
        prior = self._gaussian.covariance((session.step - anchor.step) / DAYS_A_YEAR)
        reach = _DEVIATIONS * np.sqrt(prior.diagonal())
        factors[:dim] = _likeliest(logs + loadings @ factors, loadings[:, :dim], curve, prior).clip(-reach, reach)
        modelled = np.exp(logs + loadings @ factors)
        return Reading(session.traded, factors, modelled, _matched(modelled, curve))

    def _jump(self, before: Reading, traded: date, curve: Array) -> float:
        """The likeliest gain of the spike, which is mostly none. Only a sudden rise over the later quotes shows one.

        A price that has stood above them for days is no spike, since that would have faded.
        """
        (rate, size), years = self._spikes, max((traded - before.traded).days, 1) / DAYS_A_YEAR
        moves = np.log(_matched(before.view[1:], curve) / before.view[1:])
        rise, variance = moves[0] - moves[_FAR_LAG:].mean(), self._gaussian.covariance(years)[0, 0] + _QUOTE_NOISE**2
        jump = rise - variance / size
        log_odds = np.log(rate * years / size * np.sqrt(2 * np.pi * variance)) + jump**2 / (2 * variance)
        return float(jump) if jump > 0 and log_odds > 0 else 0.0

    def _affine_on(self, step: int) -> tuple[Array, Array]:
        """The log of each later day's mean price at zero factors, and its slope by each. Both are smooth in the lag."""
        day, left = step - self._first, self._days - (step - self._first)
        lags = [*_NEAR_LAGS, *np.linspace(_NEAR_LAGS[-1], left - 1, left // _FAR_LAG + 1).astype(int)[1:].tolist()]
        points = np.eye(self._count + 1, self._count, -1)
        logs = np.log([self._model.price(day + lag, points, steps_before=lag) for lag in lags])
        logs = CubicSpline(lags, logs)(np.arange(left))
        return logs[:, 0], logs[:, 1:] - logs[:, :1]


def _positive(curve: Array) -> Array:
    return np.maximum(curve, _LEAST_PRICE * max(np.nanmedian(np.abs(curve)), 1e-9))


def _runs(curve: Array) -> np.ndarray:
    """Where each run of days at one price starts. A day with no quote is a run of its own."""
    return np.flatnonzero(np.diff(curve, prepend=np.nan) != 0)


def _likeliest(logs: Array, loadings: Array, curve: Array, prior: Array) -> Array:
    """By Gauss-Newton steps, since a quote is the mean of its days' prices and not of their logs."""
    starts, factors = _runs(curve), np.zeros(len(prior))
    quoted, totals = ~np.isnan(curve[starts]), np.add.reduceat(curve, starts)
    for _ in range(_ROUNDS):
        prices = np.exp(logs + loadings @ factors)
        sums = np.add.reduceat(prices, starts)
        slopes = (np.add.reduceat(prices[:, None] * loadings, starts) / sums[:, None])[quoted]
        moves = np.log(totals / sums)[quoted] + slopes @ factors
        precision = prior @ slopes.T @ slopes + _QUOTE_NOISE**2 * np.eye(len(prior))
        factors = np.linalg.solve(precision, prior @ slopes.T @ moves)
    return factors


def _matched(shape: Array, curve: Array) -> Array:
    starts = _runs(curve)
    scales = np.repeat(np.add.reduceat(curve, starts) / np.add.reduceat(shape, starts), np.diff([*starts, len(curve)]))
    quoted = np.flatnonzero(~np.isnan(scales))
    return shape * np.exp(np.interp(np.arange(len(curve)), quoted, np.log(scales[quoted])))
