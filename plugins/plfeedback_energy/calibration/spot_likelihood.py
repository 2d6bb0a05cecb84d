"""The likelihood of spot prices, by a Kalman filter (Kalman, 1960; for this model, Schwartz and Smith, 2000).

The log price is `X + Y`, plus a trend and an annual shape. Given the price, one factor fixes the other, so the filter
tracks X alone. The trend and the shape are integrated out, which keeps them from eating into `long_vol`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from plfeedback_energy.arrays import Array
from plfeedback_energy.calibration.history import SpotHistory
from plfeedback_energy.calibration.spike_likelihood import Dynamics, filter_spikes
from plfeedback_energy.prices.factors import Factors
from plfeedback_energy.prices.spikes import Spikes


class Filtered(NamedTuple):
    """By step: the log-likelihood, the forecast error in standard deviations, and the move without trend and shape."""

    terms: Array
    innovations: Array
    moves: Array


def filter_spot(
    history: SpotHistory, factors: Factors, weekend_weight: float, spikes: Spikes | None = None
) -> Filtered:
    decay = np.exp(-factors.mean_reversion * history.steps.years)
    short, both, long = history.steps.covariance(factors, weekend_weight)
    variance, gain = _variances(factors, decay, short, both, long)
    moves = np.column_stack([history.returns, history.shape_moves])

    # The estimate of X obeys a linear recursion, the same for the prices and for each regressor.
    carry = decay - gain * (decay - 1)
    after = solve_banded((1, 0), np.array([np.ones_like(carry), -np.roll(carry, -1)]), gain[:, None] * moves)
    before = np.vstack([np.zeros(moves.shape[1]), after[:-1]])
    errors = (moves - (decay - 1)[:, None] * before) / np.sqrt(variance)[:, None]

    weights, _, rank, singular_values = np.linalg.lstsq(errors[:, 1:], errors[:, 0], rcond=1e-9)
    innovations = errors[:, 0] - errors[:, 1:] @ weights
    integrated_out = np.log(singular_values[:rank]).sum() / len(innovations)
    terms, own = -(innovations**2 + np.log(2 * np.pi * variance)) / 2, moves[:, 0] - moves[:, 1:] @ weights
    if spikes:
        dynamics = Dynamics(own, short + 2 * both + long, 1.0, decay - 1, decay, short + both, short)
        stationary = factors.short_vol**2 / (2 * factors.mean_reversion)
        terms = filter_spikes(dynamics, history.steps.years, spikes, stationary).terms
    return Filtered(terms - integrated_out, innovations, own)


def _variances(factors: Factors, decay: Array, short: Array, both: Array, long: Array) -> tuple[Array, Array]:
    """The variance of each forecast error, and the share of it that goes to X. X starts from its stationary law."""
    shared, total, pull = short + both, short + 2 * both + long, decay - 1
    uncertainty = _iterate_fractions(
        factors.short_vol**2 / (2 * factors.mean_reversion),
        (short + 2 * decay * both + decay**2 * long) / total,
        (short * long - both**2) / total,
        pull**2 / total,
    )
    variance = pull**2 * uncertainty + total
    return variance, (decay * pull * uncertainty + shared) / variance


def _iterate_fractions(first: float, a: Array, b: Array, c: Array) -> Array:
    """The value before each step of p -> (a p + b) / (c p + 1).

    Two such maps compose to a third, so a prefix scan by doubling (Hillis and Steele, 1986) gives every value in
    log(n) array passes instead of a Python loop.
    """
    maps = np.array([a, b, c])
    reach = 1
    while reach < len(a):
        (a1, b1, c1), (a2, b2, c2) = maps[:, :-reach], maps[:, reach:]
        maps[:, reach:] = np.array([a2 * a1 + b2 * c1, a2 * b1 + b2, c2 * a1 + c1]) / (c2 * b1 + 1)
        reach *= 2
    after = (maps[0] * first + maps[1]) / (maps[2] * first + 1)
    return np.concatenate([[first], after[:-1]])
