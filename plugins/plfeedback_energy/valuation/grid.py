"""Backward induction on a grid of states and price factors. It gives a value, a policy, and the bound's penalty."""

import math
from collections.abc import Sequence

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.budget_lattice import BudgetNodes
from plfeedback_energy.valuation.lattice import Nodes
from plfeedback_energy.valuation.sample import Sample
from plfeedback_energy.valuation.states import Pick, States

# A product of whole matrices is about this much faster for each entry than one of rows picked out.
_DENSE_SPEED = 25
_CELLS_UP_TO, _FEWEST_CELLS = {200: 400, 300: 300, 700: 200, 4000: 120}, 60
"""Cells of inventory, by the most points of the factors."""


class ValueGrid:
    """The optimal values of every date, as far as the grid resolves them.

    Args:
        cells: Even cells of inventory. By default, fewer the more other states and factors there are.
        memory: Bytes of values. A larger grid keeps some dates, and computes the others again when they are wanted.
        coarse: Whether to take fewer points of the factors.

    Attributes:
        states: Those of each date.
        value: The value of the contract.
    """

    def __init__(self, deal: Deal, cells: int | None = None, *, memory: float = 450e6, coarse: bool = False) -> None:
        asset, self.deal = deal.asset, deal
        self.basis = deal.model.basis(asset.fixed_amount, coarse=coarse or asset.budget_binds)
        usual, layers = _resolution(len(self.basis.grid(0)), asset)
        last = Nodes(asset, deal.steps, cells := cells or usual)
        states: list[States] = [BudgetNodes(last, layers, asset.tables()) if asset.budget_binds else last]
        values: np.ndarray = states[0].final_values(len(self.basis.grid(deal.steps))).astype(np.float32)
        size = cells * max(layers, 1.4) * values[0].nbytes * deal.steps
        self._stride = 1 if size < memory else math.isqrt(deal.steps)
        self._kept, self._recent = {deal.steps: values}, dict[int, Array]()
        for n in reversed(range(deal.steps)):
            states.append(states[-1].earlier(values @ self.basis.likelihoods(n + 1)))
            values = self._before(states[-1], states[-2], values)
            if n % self._stride == 0:
                self._kept[n] = values
        self.states = states[::-1]
        today = self.basis.expected(0, np.zeros((1, len(deal.model.factor_names))), deal.decisions.times[0])
        self.value = self.states[0].read(self.pick(0, today), np.array([asset.opening]), np.zeros(1)).item()

    def _before(self, states: States, later: States, values: Array) -> Array:
        continuation = self.basis.stepped_back(later.date, values.astype(float))
        prices = self.deal.model.price(states.date, self.basis.grid(states.date))
        # Rounded values are just another function: the bound holds for any.
        return states.stage(later).best(continuation, prices).astype(np.float32)

    def values(self, date: int) -> Array:
        """`(states, points)`, in float32."""
        if date not in self._kept and date not in self._recent:
            first = date - date % self._stride
            last = min(first + self._stride, self.deal.steps)
            self._recent = {last: self._kept[last]}
            for n in reversed(range(first + 1, last)):
                self._recent[n] = self._before(self.states[n], self.states[n + 1], self._recent[n + 1])
        return self._kept[date] if date in self._kept else self._recent[date]

    def pick(self, date: int, weights: Array) -> Pick:
        """Reads a date's values under `(points, paths)` weights of the factors."""
        values, by_path = self.values(date), np.ascontiguousarray(weights.T)
        whole: list[Array] = []

        def picked(indices: np.ndarray) -> Array:
            if not whole and 2 * _DENSE_SPEED * indices.size > len(values) * len(by_path):
                whole.append(by_path @ values.T.astype(float))
            if whole:
                return whole[0][np.arange(len(by_path)), indices]
            return np.einsum("...pk,pk->...p", values[indices], by_path)

        return picked

    def decide(self, step: int, levels: Array, factors: Array, injected: Array) -> Array:
        """The grid's policy: the move that is best for today's cash flow and the continuation value."""
        continuation = self.pick(step + 1, self.basis.expected(step + 1, factors, self.deal.decisions.dt))
        prices = self.deal.model.price(step, factors)
        return self.states[step + 1].best_moves(continuation, prices, levels, injected)

    def increment_weights(self, date: int, factors: Array) -> Array:
        """`(points, paths)` weights that give a martingale increment: a value less its mean of the date before."""
        return self.basis.expected(date, factors[date], 0.0) - self.mean_weights(date, factors)

    def mean_weights(self, date: int, factors: Array) -> Array:
        """Those that give a value's mean of the date before."""
        decisions = self.deal.decisions
        before, years = (factors[date - 1], decisions.dt) if date else (0 * factors[0], decisions.times[0])
        return self.basis.expected(date, before, years)

    def variance_reduced(self, samples: Sequence[Sample]) -> list[Array]:
        """Each path's profit less its martingale increments, a control variate (Henderson and Glynn, 2002).

        That keeps the mean and takes most of the noise. The samples must share their prices.
        """
        profits, injected = [each.profits(self.deal) for each in samples], [each.injected() for each in samples]
        for date, states in enumerate(self.states):
            pick = self.pick(date, self.increment_weights(date, samples[0].factors))
            for profit, sample, used in zip(profits, samples, injected, strict=True):
                profit -= states.read(pick, sample.levels[date], used[date])
        return profits


_latest: dict[Deal, ValueGrid] = {}


def grid_of(deal: Deal, known: ValueGrid | None = None) -> ValueGrid:
    """Only the latest is kept. A `known` one of this deal, as from another process, spares the work."""
    if deal not in _latest:
        _latest.clear()
        _latest[deal] = known or ValueGrid(deal)
    return _latest[deal]


def _resolution(points: int, asset: Inventory) -> tuple[int, int]:
    """Cells of inventory, and layers of supply, beside so many points of the factors."""
    if asset.budget_binds:
        states = 2400 if points <= 100 else 1200 if points <= 500 else 600
        cycles = ((asset.terms.budget or 0.0) + asset.opening) / asset.capacity
        layers = round(math.sqrt(states * min(max(cycles, 0.8), 3) / 6))
        return states // layers, layers
    return next((cells for most, cells in _CELLS_UP_TO.items() if points <= most), _FEWEST_CELLS), 1
