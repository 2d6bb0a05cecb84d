"""Importance sampling, for costs whose mean rests on rare paths.

An optimiser damps a gradient that is rare and large, and so follows the typical paths. Far from those, the control
then drifts to sizes that are ruinous. Drawn more often and weighted down, the rare paths become ordinary ones.
"""

import math

import torch
from torch import Tensor

from plfeedback.core.precision import precise
from plfeedback.simulation.noise import Batch

_HEAVY = 3.5
"""How much further from the median the 99th percentile lies than the 90th: 1.8 for a normal, and 2.7 for its square."""
_WIDEST = 2.0
_EFFECTIVE_SHARE = 0.4
"""The least share of a batch that its uneven weights leave effective."""


def are_heavy(costs: Tensor) -> bool:
    median, high, rare = costs.quantile(costs.new_tensor([0.5, 0.9, 0.99])).tolist()
    # The last term allows for rounding, where nothing varies.
    return rare - median > _HEAVY * (high - median) + 1e-4 * abs(median)


def widened(batch: Batch, noise_dim: int) -> tuple[Batch, Tensor]:
    """The paths with the end of each Brownian motion stretched, and the weights, which sum to one, that undo it."""
    # For each motion, a stretch s multiplies the weights' mean square by s² / √(2s² - 1).
    each = _EFFECTIVE_SHARE ** (-1 / noise_dim)
    stretch = min(math.sqrt(each**2 + each * math.sqrt(each**2 - 1)), _WIDEST)
    noise = batch.noise.clone()
    means = noise[..., :noise_dim].mean(0)
    noise[..., :noise_dim] += (stretch - 1) * means
    squared_ends = len(noise) * precise(means).square().sum(1)
    return Batch(batch.initial, noise), torch.softmax(-(stretch**2 - 1) / 2 * squared_ends, dim=0)
