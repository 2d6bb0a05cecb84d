"""Rolling intrinsic: follow the best schedule for the forward curve, and solve again as the curve moves."""

from itertools import pairwise

import numpy as np

from plfeedback_energy.allowance import Allowance
from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.lattice import intrinsic_stages
from plfeedback_energy.valuation.rationed import RationedNodes
from plfeedback_energy.valuation.states import States, by_column

_CELLS, _RATIONED_CELLS, _LAYERS = 100, 30, 16


class RollingIntrinsic:
    """Decides the steps in order. Every `period` steps it solves each path's own curve, on a grid of states."""

    def __init__(self, deal: Deal, period: int, cells: int | None = None) -> None:
        self._deal, self._period = deal, period
        stages = list(intrinsic_stages(deal, cells or (_RATIONED_CELLS if deal.rationed else _CELLS)))[::-1]
        nodes = [stages[0][0].nodes, *(stage.later for stage, _, _ in stages)]
        self._states: list[States] = list(nodes)
        if deal.rationed:
            allowance = Allowance(deal)
            self._states = [RationedNodes(each, _LAYERS, allowance) for each in nodes]
        self._stages = [states.stage(later) for states, later in pairwise(self._states)]
        self._plan: dict[int, tuple[Array, Array]] = {}

    def __call__(self, step: int, levels: Array, factors: Array, injected: Array) -> Array:
        if step % self._period == 0:
            self._solve(step, factors)
        values, forward_values = self._plan.pop(step)
        return self._states[step + 1].best_moves(by_column(values), forward_values, levels, injected)

    def _solve(self, step: int, factors: Array) -> None:
        deal, values = self._deal, self._states[-1].final_values(len(factors))
        for n in reversed(range(step, deal.steps)):
            ahead = (n - step) * deal.dt
            forward_values = deal.gas_values(n, factors * deal.model.decays(ahead)) * np.exp(
                deal.variance(n, ahead) / 2
            )
            if n < step + self._period:
                self._plan[n] = values, forward_values
            values = self._stages[n].best(values, forward_values)
