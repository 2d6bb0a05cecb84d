"""The upper bound under `max_cycles`.

The penalty is kept linear in the injections that are left, so it acts as a cost on each unit injected. A Lagrange
multiplier then takes the place of the limit. Any multiplier that is not negative gives a bound, so each path searches
for its least.

The slope is the increment of a shadow price, a martingale that follows the grid's worth of one more injection. Along
the inventory, the penalty should follow the value of a trader who pays that price. Two stand-ins are mixed. The grid's
own values are exact beside the sample's path. Those under a steady price hold far from it, and once the injections are
spent. Every weight is known a day ahead, so the penalty's mean stays zero.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.budget_lattice import BudgetNodes
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.lattice import Nodes, Stage
from plfeedback_energy.valuation.sample import Sample
from plfeedback_energy.valuation.states import by_column

_TRIALS, _ROUNDS = np.array([-1, -0.4, 0, 0.4, 1])[:, None], 3
_CELLS = 400
_STEADY_PRICES = np.array([0, 0.25, 0.5, 0.8, 1.2, 1.7, 2.4, 3.4, 5])
"""As multiples of the first shadow price."""
_STEADY_SHARE = 0.3
_SOFTNESS = 0.01
"""As a share of the price of gas: how far from the shadow price the worth of an injection still counts as equal."""


class _Date(NamedTuple):
    """The penalty is `(nodes, paths)` amounts plus `(paths,)` slopes times the injections left."""

    nodes: Nodes
    penalty: Array
    slopes: Array
    trend: Array
    shadow_prices: Array
    """Those of the day before. With the slopes, they add up to the day's own."""
    spent: Array
    """From 0 to 1, as the sample uses up its last layer of injections."""


def upper_bounds(grid: ValueGrid, sample: Sample) -> Array:
    deal, prices = grid.deal, sample.prices(grid.deal)
    dates = list(_mixed_with_steady(grid, sample, list(_by_the_grid(grid, sample))))
    multipliers, fine = _least_multipliers(deal, prices, dates[::-1]), list(_refined(dates))[::-1]
    return _relaxed(deal, prices, fine, _stages(fine), multipliers, proven=True)[0]


def _by_the_grid(grid: ValueGrid, sample: Sample) -> Iterator[_Date]:
    """From the first date on. Each inventory is read with the injections left that are worth their shadow price."""
    budget, injected, shadow = grid.deal.asset.terms.budget or 0.0, sample.injected(), None
    softness = _SOFTNESS * np.abs(grid.deal.model.forward_values).mean()
    for date, states in enumerate(grid.states):
        assert isinstance(states, BudgetNodes)
        levels, left = sample.levels[date], budget - injected[date]
        mean, increment = (grid.values(date) @ weights for weights in _weights(grid, sample, date))
        shadow = states.slopes(mean, levels, left) if shadow is None else shadow
        choices = states.left[states.table][..., None]
        scores = (mean[states.table] - shadow * choices) / (softness * states.spacing)
        shares = np.exp((scores - scores.max(1, keepdims=True)).clip(min=-50))
        shares *= np.gradient(choices, axis=1) + 1e-9 * states.spacing  # Layers that share a state count once.
        shares /= shares.sum(1, keepdims=True)
        chosen, moved, expected = (
            (shares * each).sum(1) for each in (choices, increment[states.table], mean[states.table])
        )
        slopes = states.slopes(increment, levels, _at(states.nodes, chosen, levels))
        penalty = moved - slopes * chosen
        # Making it exact on the sample's own path changes no choice, and takes most of the noise.
        exact = states.read(by_column(increment), levels, injected[date]) - slopes * left
        trend, spare = expected - shadow * chosen + penalty, left - states.needed(levels)
        penalty += exact - _at(states.nodes, penalty, levels)
        yield _Date(states.nodes, penalty, slopes, trend, shadow, (1 - spare / states.spacing).clip(0, 1))
        shadow = shadow + slopes


def _mixed_with_steady(grid: ValueGrid, sample: Sample, dates: list[_Date]) -> Iterator[_Date]:
    """From the last date back. A steady price is a fixed multiple of the last day's forward."""
    deal, paths, last = grid.deal, np.arange(sample.paths), grid.deal.steps - 1
    ladder = _STEADY_PRICES * max(dates[0].shadow_prices[0], 0.03 * np.abs(deal.model.forward_values).mean())
    values = dates[-1].nodes.final_values(len(ladder) * len(grid.basis.grid(0)))
    for n, date in reversed(list(enumerate(dates))):
        points, (mean, increment) = grid.basis.grid(n), _weights(grid, sample, n)
        level = deal.model.price(last, points, steps_before=max(last - n, 0)) / deal.model.forward_values[last]
        if n <= last:
            later = grid.basis.stepped_back(n + 1, values.reshape(-1, len(points))).reshape(len(values), -1)
            prices, multipliers = np.tile(deal.model.price(n, points), len(ladder)), np.outer(ladder, level).ravel()
            values = Stage(date.nodes, dates[n + 1].nodes).best(later, prices, multipliers)
        before = (level @ mean).clip(min=1e-6)
        multiples = date.shadow_prices / before
        place = np.interp(multiples, ladder, np.arange(len(ladder)))
        rung = place.astype(np.intp).clip(max=len(ladder) - 2)
        means, moves = (values.reshape(len(values), len(ladder), -1) @ weights for weights in (mean, increment))
        expected, moved, by_multiple = (
            each[:, rung, paths] * (rung + 1 - place) + each[:, rung + 1, paths] * (place - rung)
            for each in (means, moves, np.gradient(means, ladder, axis=1))
        )
        penalty = moved + by_multiple * (date.slopes - multiples * (level @ increment)) / before
        share, trend = _STEADY_SHARE + (1 - _STEADY_SHARE) * date.spent, expected + penalty
        change = penalty - date.penalty
        change -= _at(date.nodes, change, sample.levels[n])
        yield date._replace(penalty=date.penalty + share * change, trend=date.trend + share * (trend - date.trend))


def _refined(dates: list[_Date]) -> Iterator[_Date]:
    """From the last date back, on finer nodes, since covering the corners between nodes loosens the bound."""
    nodes = Nodes(dates[0].nodes.asset, dates[0].nodes.date, _CELLS)
    for date in dates:
        lower, upper, weight = date.nodes.locate(nodes.levels)
        penalty, trend = (
            each[lower] + (each[upper] - each[lower]) * weight[:, None] for each in (date.penalty, date.trend)
        )
        yield date._replace(nodes=nodes, penalty=penalty, trend=trend)
        nodes = nodes.earlier(trend.mean(1)) if nodes.date else nodes


def _least_multipliers(deal: Deal, prices: Array, dates: list[_Date]) -> Array:
    """`(1, paths)`. The search needs no proof, so it leaves out the corners between nodes."""
    guess, stages = (dates[-1].shadow_prices + dates[-1].slopes).clip(min=0), _stages(dates)
    width = guess.mean() / 2 + 0.01 * np.abs(deal.model.forward_values).mean()
    for _ in range(_ROUNDS):
        trials = (guess + width * _TRIALS).clip(min=0)
        best = _relaxed(deal, prices, dates, stages, trials, proven=False).argmin(0)
        guess, width = trials[best, np.arange(len(best))], width * np.where(np.abs(_TRIALS[best, 0]) == 1, 1.0, 0.3)
    return guess[None]


def _relaxed(
    deal: Deal, prices: Array, dates: list[_Date], stages: list[Stage], trials: Array, *, proven: bool
) -> Array:
    """The most that foresight earns, less the penalty, under `(any, paths)` multipliers."""
    relaxed, multipliers = dates[-1].nodes.final_values(trials.size), trials
    for n in reversed(range(deal.steps)):
        relaxed -= np.tile(dates[n + 1].penalty, len(trials))
        multipliers, price = multipliers - dates[n + 1].slopes, np.tile(prices[n], len(trials))
        if proven:
            trend = np.tile(dates[n].trend, len(trials))
            relaxed = stages[n].upper_envelope(relaxed, price, trend, multipliers.ravel())
        else:
            relaxed = stages[n].best(relaxed, price, multipliers.ravel())
    budget = deal.asset.terms.budget or 0.0
    return relaxed[0].reshape(trials.shape) - dates[0].penalty[0] + (multipliers - dates[0].slopes) * budget


def _stages(dates: list[_Date]) -> list[Stage]:
    return [Stage(date.nodes, later.nodes) for date, later in pairwise(dates)]


def _weights(grid: ValueGrid, sample: Sample, date: int) -> tuple[Array, Array]:
    """Those that give a value's mean of the day before, and its martingale increment."""
    mean = grid.mean_weights(date, sample.factors)
    return mean, grid.basis.expected(date, sample.factors[date], 0.0) - mean


def _at(nodes: Nodes, values: Array, levels: Array) -> Array:
    return nodes.read(by_column(values), levels, 0 * levels)
