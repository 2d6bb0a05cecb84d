"""Rolling intrinsic (Gray and Khandelwal, 2004): follow the curve's best schedule, and solve again as it moves."""

from itertools import pairwise

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.budget_lattice import BudgetNodes
from plfeedback_energy.valuation.lattice import intrinsic_stages
from plfeedback_energy.valuation.states import Backward, States, by_column

_CELLS, _BUDGET_CELLS, _LAYERS = 100, 30, 24


def light_lattice(deal: Deal, cells: int | None = None) -> tuple[list[States], list[Backward]]:
    """The states of each date and the steps between them, few enough to be solved for many curves."""
    stages = list(intrinsic_stages(deal, cells or (_BUDGET_CELLS if deal.asset.budget_binds else _CELLS)))[::-1]
    nodes = [stages[0][0].nodes, *(stage.later for stage, _, _ in stages)]
    states: list[States] = list(nodes)
    if deal.asset.budget_binds:
        tables = deal.asset.tables()
        states = [BudgetNodes(each, _LAYERS, tables) for each in nodes]
    return states, [now.stage(later) for now, later in pairwise(states)]


class RollingIntrinsic:
    """Decides the steps in order. Every `period` steps it solves each path's own curve, on a grid of states."""

    def __init__(self, deal: Deal, period: int, cells: int | None = None) -> None:
        self._deal, self._period = deal, period
        self._states, self._stages = light_lattice(deal, cells)
        self._plan: dict[int, tuple[Array, Array]] = {}

    def __call__(self, step: int, levels: Array, factors: Array, injected: Array) -> Array:
        if step % self._period == 0:
            self._solve(step, factors)
        continuation, forward_values = self._plan.pop(step)
        return self._states[step + 1].best_moves(by_column(continuation), forward_values, levels, injected)

    def _solve(self, step: int, factors: Array) -> None:
        deal, values = self._deal, self._states[-1].final_values(len(factors))
        for n in reversed(range(step, deal.steps)):
            forward_values = deal.model.price(n, factors, steps_before=n - step)
            if n < step + self._period:
                self._plan[n] = values, forward_values
            values = self._stages[n].best(values, forward_values)
