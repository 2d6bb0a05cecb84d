"""What a network is set against. None of it depends on the network, so it can be worked out during training."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

from plfeedback.toolkit import run_in_background
from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.bound import upper_bounds
from plfeedback_energy.valuation.grid import ValueGrid, grid_of
from plfeedback_energy.valuation.policies import fresh_normals
from plfeedback_energy.valuation.rolling import RollingIntrinsic
from plfeedback_energy.valuation.sample import Sample, follow

_WEEK = 7


class Benchmarks:
    """Rolling intrinsic, the grid's policy and the upper bound, under the prices of the first fresh paths."""

    def __init__(self, deal: Deal, seed: int, paths: int | None = None) -> None:
        self._deal, self._normals = deal, fresh_normals(deal, seed)[:, : paths or bound_paths(deal)].copy()

    @cached_property
    def rolled(self) -> Sample:
        rolling = RollingIntrinsic(self._deal, rolling_period(self._deal), factors=self.by_grid.factors)
        return follow(self._deal, self._normals, rolling)

    @cached_property
    def grid(self) -> ValueGrid:
        return grid_of(self._deal)

    @cached_property
    def by_grid(self) -> Sample:
        return follow(self._deal, self._normals, self.grid.decide)

    @cached_property
    def bounds(self) -> Array:
        return upper_bounds(self.grid, self.by_grid)

    def in_background(self) -> AbstractContextManager[Callable[[], "Benchmarks"]]:
        """Works everything out in another process. Failing that, each part waits until it is read."""
        parent = os.getpid()

        def worked_out() -> "Benchmarks":
            if os.getpid() != parent:
                _ = self.rolled, self.bounds
            return self

        return run_in_background(worked_out)


def bound_paths(deal: Deal, *, in_haste: bool = False) -> int:
    return min(128, max(32, (4_000_000 if in_haste else 20_000_000) // deal.steps**2))


def rolling_period(deal: Deal) -> int:
    """The work of solving again grows with the square of the days, and with the states that `max_cycles` adds."""
    return _WEEK * math.ceil((deal.steps / (200 if deal.asset.budget_binds else 1100)) ** 2)
