"""The likelihood of the spread of the day-ahead price over the front contract, which ties spot prices to curves.

The long factor cancels in it. It is `(1 - b) X`, for the contract's loading `b`, plus any spike, and it must close as
delivery nears. So its moves show the short factor where curves hardly can: in its first weeks.
"""

from dataclasses import replace

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.calibration.history import CurveHistory
from plfeedback_energy.calibration.spike_likelihood import Dynamics, Filtered, filter_spikes
from plfeedback_energy.prices.factors import Factors, mean_decay
from plfeedback_energy.prices.spikes import Spikes

_MONTHLY_STEP = 0.05
_UNKNOWN = 100.0  # The variance of a move that says nothing.


def filter_spread(
    history: CurveHistory, factors: Factors, weekend_weight: float, noise: float, spikes: Spikes | None = None
) -> Filtered:
    assert history.day_ahead is not None
    steps, (_, front, before, after, turns, shapes) = history.steps, history.day_ahead

    def exposures(speed: float) -> tuple[Array, Array]:
        """How much of a factor that fades at this speed is in the spread, at each end of a step."""
        loading = _loading(speed, history.years_ahead[front], history.years_long[front])
        return 1 - loading * np.exp(-speed * steps.years), 1 - loading

    first, last = exposures(factors.mean_reversion)
    held = np.exp(-factors.mean_reversion * steps.years) * last / first
    seasonal = (factors.seasonal_vol * shapes) ** 2 * steps.active_years(weekend_weight)
    variance = last**2 * steps.covariance(factors, weekend_weight)[0] + seasonal + noise**2
    # How prices pass from one month's level to the next, no quote shows. They may do it in a day.
    variance, is_known = variance + turns * (before**2 + _MONTHLY_STEP**2), np.isfinite(after - before)
    moves, variance = np.where(is_known, after - held * before, 0), np.where(is_known, variance, _UNKNOWN)
    if not spikes:
        terms = -(moves**2 / variance + np.log(2 * np.pi * variance)) / 2
        return Filtered(terms * is_known, 0 * moves)
    first, last = exposures(spikes.decay)
    found = filter_spikes(Dynamics(moves / last, variance / last**2, held * first / last), steps.years, spikes)
    return found._replace(terms=(found.terms - np.log(last)) * is_known)


def without_spikes(history: CurveHistory, path: Array, decay: float) -> CurveHistory:
    """Takes from the curves' returns the part of the spikes that lasts into delivery."""
    surprises = path - np.exp(-decay * history.steps.years) * np.append(0, path[:-1])
    loading = _loading(decay, history.years_ahead, history.years_long)
    return replace(history, returns=history.returns - loading * surprises[history.step])


def _loading(speed: float, years_ahead: Array, years_long: Array) -> Array:
    return np.exp(-np.minimum(speed * years_ahead, 50)) * mean_decay(speed * years_long)  # Underflow is slow.
