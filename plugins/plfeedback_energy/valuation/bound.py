"""An upper bound by information relaxation (Brown, Smith and Sun, 2010; for storage, Lai, Margot and Secomandi, 2010).

A trader who knows a whole path of prices does at least as well as any policy. That stays true on average if each step
charges a penalty whose mean, given the past, is zero for every state. The penalty here is the martingale increment of
the grid's value function. An error in that function loosens the bound, and cannot break it.
"""

from plfeedback_energy.arrays import Array
from plfeedback_energy.valuation import budget_bound
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.lattice import Nodes, Stage
from plfeedback_energy.valuation.sample import Sample


def upper_bounds(grid: ValueGrid, sample: Sample) -> Array:
    """`(paths,)`: at least the best profit with perfect foresight, less the penalty, under the prices of a sample."""
    if grid.deal.asset.budget_binds:
        return budget_bound.upper_bounds(grid, sample)
    deal, prices = grid.deal, sample.prices(grid.deal)
    nodes = [each for each in grid.states if isinstance(each, Nodes)]
    relaxed = nodes[-1].final_values(sample.levels.shape[1])
    relaxed -= grid.values(deal.steps) @ grid.increment_weights(deal.steps, sample.factors)
    for n in reversed(range(deal.steps)):
        values = grid.values(n).astype(float)
        trend = values @ grid.basis.expected(n, sample.factors[n], 0.0)
        relaxed = Stage(nodes[n], nodes[n + 1]).upper_envelope(relaxed, prices[n], trend)
        relaxed -= values @ grid.increment_weights(n, sample.factors)
    return relaxed[0]
