"""Orders of convergence, from errors that fall as the grid is refined."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from torch import Tensor

from plfeedback.core.numbers import mean_and_stderr

_STANDARD_ERRORS = 3
_ROUNDING = 1e-6
"""Of a float32 simulation, as a share of the value."""


def is_resolved(error: float, noise: float, size: float) -> bool:
    """Whether an error stands out from Monte Carlo noise, and from the rounding of values of this size."""
    return abs(error) > max(_STANDARD_ERRORS * noise, _ROUNDING * abs(size))


def relative_error(values: Tensor, reference: Tensor) -> tuple[float, float] | None:
    """(reference - value) / |reference| from paired replicates, with its standard error by the delta method.

    `None` where the reference cannot be told from zero.
    """
    level, noise = (number.item() for number in mean_and_stderr(reference))
    if not is_resolved(level, noise, 0.0):
        return None
    ratio = values.mean().item() / level
    return (1 - ratio) * math.copysign(1, level), mean_and_stderr(values - ratio * reference)[1].item() / abs(level)


def local_rates(errors: Mapping[int, float]) -> dict[int, float]:
    """For each grid but the first, the order of the fall in error from the grid before it."""
    pairs = pairwise(sorted(errors))
    return {fine: math.log(abs(errors[coarse] / errors[fine])) / math.log(fine / coarse) for coarse, fine in pairs}


def fitted_rate(errors: Mapping[int, float]) -> float | None:
    """The p of a least-squares fit of C N^-p, on logarithmic axes."""
    if len(errors) < 2:
        return None
    return -float(np.polyfit(np.log(list(errors)), np.log(np.abs(list(errors.values()))), 1)[0])
