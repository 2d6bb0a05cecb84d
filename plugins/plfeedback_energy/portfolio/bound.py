"""An upper bound on a portfolio: the sum of those on the contracts of its relaxation.

Each is by information relaxation, as in `valuation/bound.py`, but at the unit prices that the multipliers give.
"""

import copy

import numpy as np
import torch

from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.portfolio.multipliers import PriceOfLimits
from plfeedback_energy.portfolio.relaxation import Relaxation
from plfeedback_energy.prices.base import PriceModel
from plfeedback_energy.valuation.lattice import Nodes, Stage

_CELLS, _HUB_CELLS = 100, 300


def upper_bounds(relaxation: Relaxation, found: PriceOfLimits, model: PriceModel, factors: Array) -> Array:
    """`(paths,)` amounts whose mean bounds the optimum, under `(steps + 1, paths, factors)` paths of the factors."""
    decisions, fixed_amount = model.decisions, max(each.fixed_amount for each in relaxation.contracts)
    basis = model.basis(fixed_amount, coarse=False)
    if len(basis.grid(0)) > 700:
        basis = model.basis(fixed_amount, coarse=True)
    points, shrink = len(basis.grid(0)), min(1.0, (300 / len(basis.grid(0))) ** 0.5)
    cells = [round(shrink * each) for each in [*[_CELLS] * (len(relaxation.contracts) - 1), _HUB_CELLS]]
    nodes = [Nodes(_bare(each), decisions.steps, own) for each, own in zip(relaxation.contracts, cells, strict=True)]
    values, relaxed = ([each.final_values(columns) for each in nodes] for columns in (points, factors.shape[1]))
    for n in reversed(range(decisions.steps)):
        at = np.vstack([basis.grid(n), factors[n]])
        prices, features = (
            torch.from_numpy(each[None]) for each in (model.price(n, at), found.features(n, at, model.factor_names))
        )
        multipliers = found(slice(n, n + 1), prices, features)
        costs, revenues = (each[0].numpy() for each in relaxation.unit_prices(slice(n, n + 1), prices, multipliers))
        now, likely = basis.expected(n, factors[n], 0.0), basis.likelihoods(n + 1)
        before = (
            basis.expected(n, factors[n - 1], decisions.dt)
            if n
            else basis.expected(0, 0 * factors[0], decisions.times[0])
        )
        continuations = np.split(basis.stepped_back(n + 1, np.vstack(values)), np.cumsum(list(map(len, values)))[:-1])
        for k, (revenue, extra) in enumerate(zip(revenues, costs - revenues, strict=True)):
            stage = Stage(nodes[k].earlier(values[k] @ likely), nodes[k])
            nodes[k], values[k] = stage.nodes, stage.best(continuations[k], revenue[:points], extra[:points])
            trend = values[k] @ now
            relaxed[k] = stage.upper_envelope(relaxed[k], revenue[points:], trend, extra[points:])
            relaxed[k] -= trend - values[k] @ before
    return relaxation.copies @ [each[0] for each in relaxed] + relaxation.refund(multipliers).item()


def _bare(asset: Inventory) -> Inventory:
    """The same asset, but a unit in or out costs just the price that it is given."""
    bare = copy.copy(asset)
    bare.gas_in = bare.gas_out = np.ones(asset.steps)
    bare.money_in = bare.money_out = np.zeros(asset.steps)
    return bare
