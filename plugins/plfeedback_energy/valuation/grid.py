"""Dynamic programming on a grid of states and price factors. It gives a value, a policy, and the bound's penalty."""

import math
from collections.abc import Sequence

import numpy as np

from plfeedback_energy.allowance import Allowance
from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.basis import FactorBasis
from plfeedback_energy.valuation.lattice import Nodes
from plfeedback_energy.valuation.rationed import RationedNodes
from plfeedback_energy.valuation.sample import Sample
from plfeedback_energy.valuation.states import Pick, States

_MEMORY = 450e6
"""Bytes of values. A larger grid keeps some dates, and computes the others again when they are wanted."""
# A product of whole matrices is about this much faster for each entry than one of rows picked out.
_DENSE_SPEED = 25


class Grid:
    """The optimal values of every date, as far as the grid resolves them.

    Args:
        cells: Even cells of inventory. By default, fewer the more other states and factors there are.
        toll: A cost for each unit injected, which takes the place of `max_cycles`.

    Attributes:
        states: Those of each date.
        value: The value of the contract.
    """

    def __init__(self, deal: Deal, cells: int | None = None, toll: float | None = None) -> None:
        self._toll, rationed = toll or 0.0, deal.rationed and toll is None
        points, usual, layers = _resolution(deal)
        self.deal, self.basis, cells = deal, FactorBasis(deal, points), cells or usual
        last = Nodes(deal, deal.steps, cells)
        states: list[States] = [RationedNodes(last, layers, Allowance(deal)) if rationed else last]
        values: np.ndarray = states[0].final_values(len(self.basis.grid(deal.steps))).astype(np.float32)
        size = 1.4 * cells * (layers if rationed else 1) * values[0].nbytes * deal.steps
        self._stride = 1 if size < _MEMORY else math.isqrt(deal.steps)
        self._kept, self._recent = {deal.steps: values}, dict[int, Array]()
        for n in reversed(range(deal.steps)):
            states.append(states[-1].earlier(values @ self.basis.likelihoods(n + 1)))
            values = self._before(states[-1], states[-2], values)
            if n % self._stride == 0:
                self._kept[n] = values
        self.states = states[::-1]
        today = self.basis.expected(0, np.zeros((1, len(deal.model.factor_names))), deal.times[0])
        self.value = self.states[0].read(self.pick(0, today), np.array([deal.terms.opening]), np.zeros(1)).item()

    def _before(self, states: States, later: States, values: Array) -> Array:
        means = self.basis.stepped_back(later.date, values.astype(float))
        gas_values = self.deal.gas_values(states.date, self.basis.grid(states.date))
        # Rounded values are just another function: the bound holds for any.
        return states.stage(later).best(means, gas_values, self._toll).astype(np.float32)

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
        """The grid's policy: the move that is best for today's cash flow and the mean of tomorrow's value."""
        means = self.pick(step + 1, self.basis.expected(step + 1, factors, self.deal.dt))
        return self.states[step + 1].best_moves(
            means, self.deal.gas_values(step, factors), levels, injected, self._toll
        )

    def surprise(self, date: int, factors: Array) -> Array:
        """`(points, paths)` weights that give a value less its mean of the date before, for a sample's factors."""
        before, years = (factors[date - 1], self.deal.dt) if date else (0 * factors[0], self.deal.times[0])
        return self.basis.expected(date, factors[date], 0.0) - self.basis.expected(date, before, years)

    def steadied(self, samples: Sequence[Sample]) -> list[Array]:
        """Each path's profit less its surprises, which keeps the mean and takes most of the noise.

        The samples share their prices.
        """
        profits, injected = [each.profits(self.deal) for each in samples], [each.injected() for each in samples]
        for date, states in enumerate(self.states):
            pick = self.pick(date, self.surprise(date, samples[0].factors))
            for profit, sample, used in zip(profits, samples, injected, strict=True):
                profit -= states.read(pick, sample.levels[date], used[date])
        return profits


_latest: dict[Deal, Grid] = {}


def grid_of(deal: Deal, known: Grid | None = None) -> Grid:
    """Only the latest is kept. A `known` one of this deal, as from another process, spares the work."""
    if deal not in _latest:
        _latest.clear()
        _latest[deal] = known or Grid(deal)
    return _latest[deal]


def _resolution(deal: Deal) -> tuple[int, int, int]:
    """Points of the short factor, cells of inventory, and layers of spare injections."""
    slices = FactorBasis.slices(deal)
    if deal.rationed:
        return (31, 80, 24) if slices <= 3 else (21, 40, 12) if slices <= 21 else (15, 30, 10)
    return (61, 400, 1) if slices <= 3 else (41, 300, 1) if slices <= 7 else (31, 200 if slices <= 21 else 120, 1)
