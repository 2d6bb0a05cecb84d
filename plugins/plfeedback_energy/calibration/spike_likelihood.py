"""The likelihood of price moves with spikes among them.

Each move is a mixture: Gaussian if no spike began, and Gaussian plus exponential if one did. The filter tracks the
short factor X and the spike J, and after each move replaces their mixed law by the normal one of the same two moments.
So each move is shared out once between the volatility and the spikes, and no threshold is needed.
"""

from math import erfc, exp, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.prices.factors import mean_decay
from plfeedback_energy.prices.spikes import Spikes


class Dynamics(NamedTuple):
    """By step: a move is `pull X + J' - held J + w`, and X' is `decay X + v`. A prime marks the end of the step.

    Attributes:
        total, shared, short: Var w, Cov(v, w) and Var v.
    """

    moves: Array
    total: Array
    held: Array | float
    pull: Array | float = 0.0
    decay: Array | float = 0.0
    shared: Array | float = 0.0
    short: Array | float = 0.0


class Filtered(NamedTuple):
    """By step: the log-likelihood, and the estimate of J at its end."""

    terms: Array
    spikes: Array


def filter_spikes(dynamics: Dynamics, years: Array, spikes: Spikes, xx: float = 0.0) -> Filtered:
    """`xx` is the variance of X at first. A negative size stands for spikes that point down."""
    if spikes.size < 0:
        return filter_spikes(dynamics._replace(moves=-dynamics.moves), years, spikes._replace(size=-spikes.size), xx)
    # A jump has faded a little when it is seen. This chance and size give what is left its mean and its variance.
    once, twice = mean_decay(spikes.decay * years), mean_decay(2 * spikes.decay * years)
    chances = -np.expm1(-spikes.rate * years * once**2 / twice)
    sizes = spikes.rate * years * spikes.size * once / chances
    x, xj, j = 0.0, 0.0, spikes.rate * spikes.size / spikes.decay
    jj, found = spikes.variance, []
    rows = np.column_stack(np.broadcast_arrays(*dynamics, np.exp(-spikes.decay * years), chances, sizes))
    for move, total, held, pull, decay, shared, short, kept, chance, size in rows.tolist():
        fade = kept - held
        error, with_x, with_j = move - pull * x - fade * j, pull * xx + fade * xj, pull * xj + fade * jj
        variance = pull * with_x + fade * with_j + total
        term, jump, doubt = _jump_in(error, variance, chance, size)
        to_x, to_j = (decay * with_x + shared) / variance, kept * with_j / variance
        x, j = decay * x + to_x * (error - jump), kept * j + to_j * (error - jump) + jump
        xx = decay * decay * xx + short - to_x * to_x * (variance - doubt)
        xj = decay * kept * xj - to_x * (to_j * variance + (1 - to_j) * doubt)
        jj = kept * kept * jj - to_j * to_j * variance + (1 - to_j) ** 2 * doubt
        found.append((term, j))
    return Filtered(*np.array(found).T)


def _jump_in(error: float, variance: float, chance: float, size: float) -> tuple[float, float, float]:
    """The log density of a forecast error, and the mean and variance of the jump in it."""
    deviation, centre = sqrt(variance), error - variance / size
    calm, z = log(1 - chance) - (error * error / variance + log(2 * pi * variance)) / 2, centre / deviation
    # Given a jump, its law is a normal cut off at zero. Far below zero, that is an exponential.
    if z > -30:
        above = erfc(-z / sqrt(2)) / 2
        log_hazard = -(z * z + log(2 * pi)) / 2 - log(above)
        mean = centre + deviation * exp(log_hazard)
        square = variance + centre * mean
    else:
        log_hazard, mean = log(-z - 1 / z), -deviation / z
        square = 2 * mean * mean
    log_odds = log(chance / (1 - chance) * deviation / size) - log_hazard
    gain = max(log_odds, 0.0) + log(1 + exp(-abs(log_odds)))
    share = exp(log_odds - gain)
    return calm + gain, share * mean, share * square - (share * mean) ** 2
