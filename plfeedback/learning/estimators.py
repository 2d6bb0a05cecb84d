"""Ways to estimate the objective and its gradient from a batch."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from plfeedback.base.precision import widened
from plfeedback.learning.criterion import Criterion
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator

_WIDEST = 2.0
_EFFECTIVE_SHARE = 0.4
"""The least share of a batch that its uneven weights leave effective."""


class Estimator(ABC):
    """`gradient_choice` says which one a training uses."""

    is_pathwise = True
    """Whether it learns from whole simulated paths with no critic, and so suffers from jumps in their costs."""
    is_objective_gradient = False
    """Whether its mean is the objective's own gradient, which finite differences and line searches can then check."""

    @property
    def is_on_the_objective(self) -> bool:
        """False while it aims at an easier problem, so that the held-out cost may rise."""
        return True

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must keep."""
        return {}

    @abstractmethod
    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        """The objective, in the problem's units, with the gradient that training is to follow."""

    def simulated(self, simulator: Simulator, batch: Batch) -> Batch:
        """The paths that `loss` runs for this batch, on which to look for the cause of a failure."""
        return batch

    def visited(self, simulator: Simulator, pilot: Batch) -> Paths | None:
        """Paths through the states that it now learns from, if those are not the policy's own. They set the scales."""
        return None


class Pathwise(Estimator):
    """Differentiates through the simulation (Han and E, 2016)."""

    def __init__(self, criterion: Criterion) -> None:
        self._criterion, self.is_objective_gradient = criterion, criterion.is_the_objective

    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        return self._criterion.differentiable(simulator, batch)


class ImportanceSampled(Pathwise):
    """The pathwise gradient of a mean, on paths whose ends are stretched, and weighted to undo that.

    This is self-normalised importance sampling (Owen, 2013), with the stretch held to an effective size (Kong, 1992).
    """

    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        stretched, weights = stretched_ends(batch, simulator.problem.noise_dim)
        # Stretched paths may overflow where no real one would. A device makes that choice itself, so none waits for it.
        if not weights.is_cpu:
            is_finite = simulator.paths(stretched).costs.isfinite().all()
            noise = stretched.noise.where(is_finite, batch.noise)
            return simulator.weighted_cost(Batch(batch.initial, noise), weights.where(is_finite, 1 / len(weights)))
        cost = simulator.weighted_cost(stretched, weights)
        return cost if cost.isfinite() else super().loss(simulator, batch)

    def simulated(self, simulator: Simulator, batch: Batch) -> Batch:
        stretched, _ = stretched_ends(batch, simulator.problem.noise_dim)
        return stretched if simulator.paths(stretched).costs.isfinite().all() else batch


def stretched_ends(batch: Batch, noise_dim: int) -> tuple[Batch, Tensor]:
    """The paths with the end of each Brownian motion stretched, and the weights, which sum to one, that undo it."""
    # For each motion, a stretch s multiplies the weights' mean square by s² / √(2s² - 1).
    each = _EFFECTIVE_SHARE ** (-1 / noise_dim)
    stretch = min(math.sqrt(each**2 + each * math.sqrt(each**2 - 1)), _WIDEST)
    noise = batch.noise.clone()
    means = noise[..., :noise_dim].mean(0)
    noise[..., :noise_dim] += (stretch - 1) * means
    squared_ends = len(noise) * widened(means).square().sum(1)
    return Batch(batch.initial, noise), torch.softmax(-(stretch**2 - 1) / 2 * squared_ends, dim=0)
