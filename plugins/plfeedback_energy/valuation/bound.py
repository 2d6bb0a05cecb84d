"""An upper bound by information relaxation.

A trader who knows a whole path of prices does at least as well as any policy. That stays true on average if each step
charges a penalty whose mean, given the past, is zero for every inventory. The penalty here is the surprise in a value
function from dynamic programming on a grid. An error in that function loosens the bound, and cannot break it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.basis import FactorBasis
from plfeedback_energy.valuation.lattice import Stage, final_nodes
from plfeedback_energy.valuation.sample import Sample

CELLS = 400


class Relaxation(NamedTuple):
    grid_value: float
    """The value that the grid itself gives."""
    bounds: Array
    """`(paths,)`: at least the best profit with foresight, less the penalty."""
    profits: list[Array]
    """Each sample's profits, less the same penalty. They keep their mean and lose most of their noise."""


def relax(deal: Deal, samples: Sequence[Sample], cells: int = CELLS) -> Relaxation:
    """Solve the grid and the paths' own problems in one backward sweep. The samples share their prices."""
    basis, factors, gas_values = FactorBasis(deal), samples[0].factors, samples[0].gas_values(deal)
    nodes, profits = final_nodes(deal, cells), [sample.profits(deal) for sample in samples]
    values = np.zeros((len(nodes.levels), len(basis.grid(deal.steps))))
    foresight = np.zeros((len(nodes.levels), factors.shape[1]))
    realised = np.zeros_like(foresight)

    def penalties(date: int, before: Array, years: float) -> Array:
        surprise = realised - values @ basis.expected(date, before, years)
        for profit, sample in zip(profits, samples, strict=True):
            profit -= nodes.read(surprise, sample.levels[date])
        return surprise

    for n in reversed(range(deal.steps)):
        stage, grid = Stage(deal, n, nodes, values @ basis.likelihoods(n + 1), cells), basis.grid(n)
        foresight -= penalties(n + 1, factors[n], deal.dt)
        values = stage.best(values @ basis.expected(n + 1, grid, deal.dt), deal.median_values[n] * np.exp(grid.sum(1)))
        nodes, realised = stage.nodes, values @ basis.expected(n, factors[n], 0.0)
        foresight = stage.at_most(foresight, gas_values[n], trend=realised)
    today = np.zeros_like(factors[0])
    foresight -= penalties(0, today, deal.times[0])
    return Relaxation((values[0] @ basis.expected(0, today[:1], deal.times[0])).item(), foresight[0], profits)
