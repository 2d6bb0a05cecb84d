"""An upper bound by information relaxation.

A trader who knows a whole path of prices does at least as well as any policy. That stays true on average if each step
charges a penalty whose mean, given the past, is zero for every state. The penalty here is the surprise in the grid's
value function. An error in that function loosens the bound, and cannot break it.
"""

from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.grid import Grid
from plfeedback_energy.valuation.lattice import Nodes, Stage
from plfeedback_energy.valuation.rationed_bound import bounds_under_max_cycles
from plfeedback_energy.valuation.sample import Sample


def upper_bounds(grid: Grid, sample: Sample) -> Array:
    """`(paths,)`: at least the best profit with foresight, less the penalty, under the prices of a sample."""
    if grid.deal.rationed:
        return bounds_under_max_cycles(grid, sample)
    deal, gas_values = grid.deal, sample.gas_values(grid.deal)
    nodes = [each for each in grid.states if isinstance(each, Nodes)]
    foresight = nodes[-1].final_values(sample.levels.shape[1])
    foresight -= grid.values(deal.steps) @ grid.surprise(deal.steps, sample.factors)
    for n in reversed(range(deal.steps)):
        values = grid.values(n).astype(float)
        trend = values @ grid.basis.expected(n, sample.factors[n], 0.0)
        foresight = Stage(nodes[n], nodes[n + 1]).at_most(foresight, gas_values[n], trend)
        foresight -= values @ grid.surprise(n, sample.factors)
    return foresight[0]
