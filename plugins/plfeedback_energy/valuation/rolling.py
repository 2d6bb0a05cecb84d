"""Rolling intrinsic: follow the best schedule for the forward curve, and solve again as the curve moves."""

import numpy as np

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.lattice import best_moves, intrinsic_stages

CELLS = 100


class RollingIntrinsic:
    """Decides the steps in order. Every `period` steps it solves each path's own curve, on a grid of inventories."""

    def __init__(self, deal: Deal, period: int, cells: int = CELLS) -> None:
        self._deal, self._period = deal, period
        self._stages = [stage for stage, _, _ in intrinsic_stages(deal, cells)][::-1]
        self._plan: dict[int, tuple[Array, Array]] = {}

    def __call__(self, step: int, levels: Array, factors: Array) -> Array:
        if step % self._period == 0:
            self._solve(step, factors)
        return best_moves(self._deal, step, self._stages[step].later, *self._plan.pop(step), levels)

    def _solve(self, step: int, factors: Array) -> None:
        deal, model = self._deal, self._deal.model
        values = np.zeros((len(self._stages[-1].later.levels), len(factors)))
        for n in reversed(range(step, deal.steps)):
            ahead = (n - step) * deal.dt
            drift = model.covariance(ahead).sum() / 2
            forward_values = deal.median_values[n] * np.exp(factors @ (model.decay(ahead), 1.0) + drift)
            if n < step + self._period:
                self._plan[n] = values, forward_values
            values = self._stages[n].best(values, forward_values)
