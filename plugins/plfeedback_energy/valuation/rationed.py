"""The states of dynamic programming under `max_cycles`: an inventory, and the injections that are spare.

Spare injections are those left beyond what the later terms need, so every state can meet every term.
"""

from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from plfeedback_energy.allowance import Allowance
from plfeedback_energy.rates import MARGIN, Array
from plfeedback_energy.valuation.lattice import Nodes
from plfeedback_energy.valuation.states import Indices, States, sparse_rows

_FEWEST_TRIES, _TRIES = 8, 3000
"""Nodes tried as the end of a move: in one step, and in all steps together."""


class RationedNodes(States):
    """Each node of inventory, with `layers` even amounts of spare injections."""

    def __init__(self, nodes: Nodes, layers: int, allowance: Allowance) -> None:
        super().__init__(nodes.deal, nodes.date)
        assert self.deal.cycles is not None
        self.nodes, self._layers, self._allowance, self._cycles = nodes, layers, allowance, self.deal.cycles
        self.spacing = max(self._cycles.budget, MARGIN * self.deal.capacity) / (layers - 1)
        self.levels = np.repeat(nodes.levels, layers)

    def earlier(self, profile: Array) -> Self:
        return type(self)(self.nodes.earlier(profile[self._layers - 1 :: self._layers]), self._layers, self._allowance)

    def stage(self, later: Self) -> "_Stage":
        spare = np.tile(self.spacing * np.arange(self._layers), len(self.nodes.levels))
        return _Stage(self, later, self.spare(self.levels, spare))

    def spare(self, levels: Array, injected: Array) -> Array:
        """The spare injections after these so far, or the other way round."""
        return self._cycles.budget - injected - self._cycles.need(self.date, levels.ravel()).reshape(levels.shape)

    def layers(self, spare: Array) -> list[tuple[Indices, Array]]:
        """Four layers and their cubic weights. Straight lines would blur a small move over a whole layer each day."""
        place = (spare / self.spacing).clip(0, self._layers - 1)
        first = (place.astype(np.intp) - 1).clip(0, self._layers - 4)
        a, b, c, d = (place - first - k for k in range(4))
        weights = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
        return [(first + k, weight) for k, weight in enumerate(weights)]

    def stencil(self, levels: Array, injected: Array) -> list[tuple[Indices, Array]]:
        layers = self.layers(self.spare(levels, injected))
        nodes = self.nodes.stencil(levels, injected)
        return [(node * self._layers + layer, across * along) for node, across in nodes for layer, along in layers]

    def candidates(self, levels: Array, injected: Array) -> tuple[Array, NDArray[np.bool_]]:
        n, (wanted, _) = (
            self.date - 1,
            self.nodes.candidates(levels, injected, max(_FEWEST_TRIES, _TRIES // self.deal.steps)),
        )
        level, used = (torch.tensor(np.tile(each, len(wanted)))[:, None] for each in (levels, injected))
        allowed = self._allowance.moves(lambda table: table[n], level, used)
        ends = (allowed.inventory + allowed.towards(torch.tensor(wanted).reshape(-1, 1))).numpy().reshape(wanted.shape)
        return ends, np.ones(ends.shape, bool)


class _Stage:
    def __init__(self, states: RationedNodes, later: RationedNodes, injected: Array) -> None:
        self._deal, self._step, count = states.deal, states.date, len(later.levels)
        self._holding = (self._deal.holding_costs[self._step] * states.levels)[:, None]
        self._landings = []
        for ends in later.candidates(states.levels, injected)[0]:
            moves = ends - self._deal.kept[self._step] * states.levels
            columns, weights = zip(*later.stencil(ends, injected + moves.clip(min=0)), strict=True)
            self._landings.append(sparse_rows([*columns, count + (moves < 0)], [*weights, -moves], count + 2))
            self._landings[-1].eliminate_zeros()

    def best(self, values: Array, gas_values: Array, toll: Array | float = 0.0) -> Array:
        cost, revenue = self._deal.unit_prices(self._step, gas_values)
        extended = np.vstack([values, cost + toll, revenue])
        best = self._landings[0] @ extended
        for landing in self._landings[1:]:
            np.maximum(best, landing @ extended, out=best)
        return best - self._holding
