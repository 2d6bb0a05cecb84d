"""The upper bound under `max_cycles`.

The penalty is kept linear in the injections that are left, so it acts as a toll on each unit injected. A price for the
injections left at the end then takes the place of the limit. Any price that is not negative gives a bound, so each
path searches for its least.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.grid import Grid
from plfeedback_energy.valuation.lattice import Nodes, Stage
from plfeedback_energy.valuation.rationed import RationedNodes
from plfeedback_energy.valuation.sample import Sample

_TRIALS, _ROUNDS = np.array([-1, -0.4, 0, 0.4, 1])[:, None], 2
_SEARCH_CELLS, _TOLL_CELLS = 20, 160


class _Tangent(NamedTuple):
    """`(nodes, paths)` values plus `(paths,)` slopes times the injections left."""

    values: Array
    slopes: Array


class _Date(NamedTuple):
    nodes: Nodes
    penalty: _Tangent
    trend: _Tangent


def bounds_under_max_cycles(grid: Grid, sample: Sample) -> Array:
    """Each half of the paths takes the penalty that did better on the other half, so the choice cannot flatter it."""
    deal, is_even = grid.deal, np.arange(sample.paths) % 2 == 0
    found = np.array([_least(deal, sample, dates) for dates in (_tangents(grid, sample), _tolled(deal, sample))])
    return np.where(is_even, found[found[:, ~is_even].mean(1).argmin()], found[found[:, is_even].mean(1).argmin()])


def _tangents(grid: Grid, sample: Sample) -> list[_Date]:
    """The grid's own penalty, around the sample's injections. It suits a value that bends gently with them."""
    injected, dates = sample.injected(), []
    for date, states in enumerate(grid.states):
        assert isinstance(states, RationedNodes)
        tangents = (
            _tangent(states, grid.values(date), weights, sample.levels[date], injected[date])
            for weights in _weights(grid, sample, date)
        )
        dates.append(_Date(states.nodes, *tangents))
    return dates


def _tolled(deal: Deal, sample: Sample) -> list[_Date]:
    """The penalty of a contract that pays a fixed toll in place of the limit. It suits a value with a sharp bend."""
    budget, most = deal.terms.budget or 0.0, np.abs(deal.forward_values).max()
    toll = minimize_scalar(
        lambda toll: Grid(deal, _SEARCH_CELLS, toll).value + toll * budget,
        bounds=(0, most),
        options={"xatol": most / 300, "maxiter": 10},
    ).x
    grid, dates, zeros = Grid(deal, _TOLL_CELLS, toll), [], np.zeros(sample.paths)
    for date, nodes in enumerate(grid.states):
        assert isinstance(nodes, Nodes)
        penalty, trend = (grid.values(date) @ weights for weights in _weights(grid, sample, date))
        dates.append(_Date(nodes, _Tangent(penalty, zeros), _Tangent(trend, zeros + toll)))
    return dates


def _weights(grid: Grid, sample: Sample, date: int) -> tuple[Array, Array]:
    return grid.surprise(date, sample.factors), grid.basis.expected(date, sample.factors[date], 0.0)


def _least(deal: Deal, sample: Sample, dates: list[_Date]) -> Array:
    gas_values, paths = sample.gas_values(deal), np.arange(sample.paths)
    later_slopes = np.cumsum([date.penalty.slopes for date in dates[::-1]], axis=0)[::-1]

    def bounds(prices: Array) -> Array:
        foresight = dates[-1].nodes.final_values(prices.size) - np.tile(dates[-1].penalty.values, len(prices))
        for n in reversed(range(deal.steps)):
            gas, trend = np.tile(gas_values[n], len(prices)), np.tile(dates[n].trend.values, len(prices))
            toll = (prices - later_slopes[n + 1]).ravel()
            foresight = Stage(dates[n].nodes, dates[n + 1].nodes).at_most(foresight, gas, trend, toll)
            foresight -= np.tile(dates[n].penalty.values, len(prices))
        return foresight[0].reshape(prices.shape) + (prices - later_slopes[0]) * (deal.terms.budget or 0.0)

    price = (dates[0].trend.slopes + later_slopes[1]).clip(min=0)
    width = price.mean() / 2 + 0.01 * np.abs(deal.forward_values).mean()
    for _ in range(_ROUNDS):
        prices = (price + width * _TRIALS).clip(min=0)
        found = bounds(prices)
        best = found.argmin(0)
        price, width = prices[best, paths], width * np.where(np.abs(_TRIALS[best, 0]) == 1, 1.0, 0.3)
    return found.min(0)


def _tangent(states: RationedNodes, values: Array, weights: Array, levels: Array, injected: Array) -> _Tangent:
    nodes, spare, paths = states.nodes, states.spare(levels, injected), np.arange(len(levels))
    table = (values @ weights).reshape(len(nodes.levels), -1, len(levels))

    def at(amounts: Array) -> Array:
        return np.sum([table[:, layer, paths] * weight for layer, weight in states.layers(amounts)], axis=0)

    less = (spare - states.spacing / 4).clip(min=0)
    rises = at(less + states.spacing / 2) - at(less)
    slopes = nodes.read(lambda indices: rises[indices, paths], levels, injected) / (states.spacing / 2)
    assert states.deal.cycles is not None
    needs = states.deal.cycles.need(states.date, nodes.levels)[:, None]
    return _Tangent(at(spare) - slopes * (needs + spare), slopes)
