"""The likelihood of forward returns.

Over one step, contract i returns `b_i dX + dY + noise_i`, where `b_i` is its loading and the noise is its own. Drift is
negligible over a step, and is left out. The covariance is a diagonal plus rank two, so a step costs a few sums and a
2 x 2 inverse.
"""

import numpy as np

from plfeedback_energy.calibration.history import CurveHistory
from plfeedback_energy.calibration.steps import Array
from plfeedback_energy.models.factors import Factors


def curve_terms(history: CurveHistory, factors: Factors, weekend_weight: float, noise: float) -> Array:
    """The log-likelihood of each step."""

    def total(values: Array) -> Array:
        return np.bincount(history.step, values).astype(float)

    short, both, long = history.steps.covariance(factors, weekend_weight)
    loading = factors.loading(history.years_ahead, history.years_long)

    # Regress the step's returns on a level and on the centred loading. The two directions are orthogonal, and the
    # residual is formed directly: subtracting large sums would lose it where quotes have no noise.
    count = total(np.ones_like(loading))
    mean_loading, level = total(loading) / count, total(history.returns) / count
    centred = loading - mean_loading[history.step]
    spread = total(centred**2)
    level_removed = history.returns - level[history.step]
    slope = total(centred * level_removed) / np.maximum(spread, 1e-300)
    residual = total((level_removed - slope[history.step] * centred) ** 2)

    along_level, along_slope = level * np.sqrt(count), slope * np.sqrt(spread)
    level_variance = noise**2 + count * (mean_loading**2 * short + 2 * mean_loading * both + long)
    slope_variance = noise**2 + spread * short
    covariance = np.sqrt(count * spread) * (mean_loading * short + both)
    slope_given_level = slope_variance - covariance**2 / level_variance
    squares = (
        along_level**2 / level_variance
        + (along_slope - covariance / level_variance * along_level) ** 2 / slope_given_level
        + residual / noise**2
    )
    log_determinant = np.log(level_variance * slope_given_level) + 2 * (count - 2) * np.log(noise)
    return -(squares + log_determinant + count * np.log(2 * np.pi)) / 2


def factor_variance(history: CurveHistory, factors: Factors, weekend_weight: float) -> Array:
    """The variance that the two factors give each return."""
    short, both, long = (part[history.step] for part in history.steps.covariance(factors, weekend_weight))
    loading = factors.loading(history.years_ahead, history.years_long)
    return loading**2 * short + 2 * loading * both + long
