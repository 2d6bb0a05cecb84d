"""Rolling intrinsic (Gray and Khandelwal, 2004): follow the curve's best schedule, and solve again as it moves."""

from itertools import pairwise

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.budget_lattice import BudgetNodes
from plfeedback_energy.valuation.lattice import intrinsic_stages
from plfeedback_energy.valuation.states import Backward, States, by_column

_CELLS, _BUDGET_CELLS, _LAYERS = 100, 30, 24
_NUMBERS_IN_CACHE, _MOST_DATES = 30_000, 12


def light_lattice(deal: Deal, cells: int | None = None) -> tuple[list[States], list[Backward]]:
    """The states of each date and the steps between them, few enough to be solved for many curves."""
    stages = list(intrinsic_stages(deal, cells or (_BUDGET_CELLS if deal.asset.budget_binds else _CELLS)))[::-1]
    nodes = [stages[0][0].nodes, *(stage.later for stage, _, _ in stages)]
    if not deal.asset.budget_binds:
        return list(nodes), [stage for stage, _, _ in stages]
    tables = deal.asset.tables()
    states: list[States] = [BudgetNodes(each, _LAYERS, tables) for each in nodes]
    return states, [now.stage(later) for now, later in pairwise(states)]


class RollingIntrinsic:
    """Decides the steps in order. Every `period` steps it solves each path's own curve, on a grid of states.

    Args:
        factors: Those of the paths to come, `(dates, paths, factors)`. Several dates' curves are then solved in one
            sweep, which is quicker. Each still sees only its own date.
    """

    def __init__(self, deal: Deal, period: int, cells: int | None = None, factors: Array | None = None) -> None:
        self._deal, self._period, self._factors = deal, period, factors
        self._states, self._stages = light_lattice(deal, cells)
        self._plan: dict[int, tuple[Array, Array]] = {}

    def __call__(self, step: int, levels: Array, factors: Array, injected: Array) -> Array:
        if step not in self._plan:
            count = _NUMBERS_IN_CACHE // (len(factors) * len(self._states[step + 1].levels) + 1)
            later = range(step + self._period, self._deal.steps, self._period)[: min(count, _MOST_DATES)]
            self._solve({step: factors} | ({} if self._factors is None else {n: self._factors[n] for n in later}))
        continuation, forward_values = self._plan.pop(step)
        return self._states[step + 1].best_moves(by_column(continuation), forward_values, levels, injected)

    def _solve(self, curves: dict[int, Array]) -> None:
        """From the factors of these dates, whose paths stand side by side until the sweep reaches each."""
        deal, dates, paths = self._deal, list(curves), len(curves[min(curves)])
        values = self._states[-1].final_values(paths * len(dates))
        for n in reversed(range(dates[0], deal.steps)):
            prices = [deal.model.price(n, curves[date], steps_before=n - date) for date in dates if date <= n]
            values = values[:, : paths * len(prices)]
            if n < dates[len(prices) - 1] + self._period:
                self._plan[n] = values[:, -paths:].copy(), prices[-1]
            values = self._stages[n].best(values, np.concatenate(prices))
