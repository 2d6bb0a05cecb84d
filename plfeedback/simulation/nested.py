"""The same Brownian paths, seen on several grids."""

import math
from collections.abc import Collection
from fractions import Fraction
from functools import cached_property

import torch
from torch import Tensor

from plfeedback.core.initial import InitialLaw
from plfeedback.simulation.noise import Batch, PathSampler


class NestedSampler(PathSampler):
    """Draws paths on the dates of all the grids together, so the grids need not divide one another."""

    def __init__(self, initial: InitialLaw, grids: Collection[int], noise_dim: int, extra_normals: int) -> None:
        dates = sorted({Fraction(n, steps) for steps in grids for n in range(steps + 1)})
        super().__init__(initial, len(dates) - 1, noise_dim, extra_normals, sobol=True)
        self._dates = torch.tensor([float(date) for date in dates], dtype=torch.float64)
        self._holders = {steps: torch.tensor([math.floor(date * steps) for date in dates[:-1]]) for steps in grids}

    @cached_property
    def _basis(self) -> Tensor:
        lengths, frequencies = self._dates.diff(), math.pi * torch.arange(self._components, dtype=torch.float64)
        cosines = (self._dates[:-1] + lengths / 2).outer(frequencies).cos()
        return torch.linalg.qr(cosines * lengths.sqrt()[:, None]).Q.float()

    def on_grid(self, batch: Batch, steps: int, extra_normals: int) -> Batch:
        """A batch of this sampler, with its increments summed over each of `steps` steps."""
        noise = batch.noise.transpose(1, 2)
        normals, extra = noise[:, : self.noise_dim], noise[:steps, self.noise_dim : self.noise_dim + extra_normals]
        if steps < self.steps:
            weighted = normals * (self._dates.diff() * steps).sqrt().float()[:, None, None]
            normals = normals.new_zeros(steps, *normals.shape[1:]).index_add_(0, self._holders[steps], weighted)
        return Batch(batch.initial, (torch.cat([normals, extra], dim=1) if extra_normals else normals).transpose(1, 2))
