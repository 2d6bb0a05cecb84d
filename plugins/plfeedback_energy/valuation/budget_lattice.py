"""The states of dynamic programming under `max_cycles`: an inventory, and the injections that are left.

Their sum is the supply: all the gas that can still come out. An injection leaves it as it is, and the value bends
sharply where it just fills the store. So the layers are even amounts of supply, and one of them is a full store.
"""

import math
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from plfeedback_energy.arrays import Array, Indices, Tables
from plfeedback_energy.assets.rates import MARGIN
from plfeedback_energy.valuation.lattice import Nodes
from plfeedback_energy.valuation.states import Backward, States, by_column, sparse_rows

_FEWEST_TRIES, _TRIES = 8, 3000
"""Nodes tried as the end of a move: in one step, and in all steps together."""


class BudgetNodes(States):
    """Each node of inventory, with about `layers` amounts of supply. `tables` are the asset's.

    Attributes:
        left: The injections that are left in each state. They are never fewer than the later terms need.
        table: The state of each node and layer. The layers that would leave too few share the one that has just enough.
    """

    def __init__(self, nodes: Nodes, layers: int, tables: Tables) -> None:
        super().__init__(nodes.asset, nodes.date)
        assert self.asset.budget is not None
        self.nodes, self._layers, self._tables, self._budget = nodes, layers, tables, self.asset.budget
        full = self.asset.level_range[1]
        most = max(self._budget.total + self.asset.opening, MARGIN * self.asset.capacity)
        self.spacing = full / count if (count := round(layers * full / most)) else most / layers
        self._least = nodes.levels + self.needed(nodes.levels)
        layer = np.arange(math.floor(max(most, self._least.max()) / self.spacing) + 2)
        is_state = layer >= (self._least[:, None] // self.spacing)
        self.table = is_state.cumsum().reshape(is_state.shape) - is_state
        self._supply = np.maximum(self.spacing * layer, self._least[:, None])[is_state]
        self.levels = np.repeat(nodes.levels, is_state.sum(1))
        self.left = self._supply - self.levels

    def earlier(self, profile: Array) -> Self:
        return type(self)(self.nodes.earlier(profile[self.table[:, -1]]), self._layers, self._tables)

    def stage(self, later: Self) -> Backward:
        injected, landings, count = self._budget.total - self.left, [], len(later.levels)
        for ends in later.candidates(self.levels, injected)[0]:
            moves = ends - self.asset.kept[self.date] * self.levels
            columns, weights = zip(*later.stencil(ends, injected + moves.clip(min=0)), strict=True)
            landings.append(sparse_rows([*columns, count + (moves < 0)], [*weights, -moves], count + 3))
            landings[-1].eliminate_zeros()
        return Backward(self, landings)

    def stencil(self, levels: Array, injected: Array) -> list[tuple[Indices, Array]]:
        """Both nodes are read at the same supply, or as near to it as the one that needs more allows."""
        lower, upper, across = self.nodes.locate(levels)
        least = self._least[lower], self._least[upper]
        supply = np.maximum(levels + self._budget.total - injected, least[0] + across * (least[1] - least[0]))
        lacks = [(each - supply).clip(min=0) for each in least]
        shares = (1 - across, across)
        found = []
        for k, node in enumerate((lower, upper)):
            read = supply + lacks[k] - lacks[1 - k] * shares[1 - k] / shares[k].clip(min=1e-9)
            read = read.clip(min=least[k])
            layer = (read // self.spacing).astype(np.intp).clip(0, self.table.shape[1] - 2)
            below, above = self.table[node, layer], self.table[node, layer + 1]
            width = (self._supply[above] - self._supply[below]).clip(min=1e-9 * self.spacing)
            along = ((read - self._supply[below]) / width).clip(0, 1)
            found += [(below, shares[k] * (1 - along)), (above, shares[k] * along)]
        return found

    def needed(self, levels: Array) -> Array:
        return self._budget.need(self.date, levels)

    def slopes(self, values: Array, levels: Array, left: Array) -> Array:
        """What `(states, paths)` values gain for each unit of injections left, over the layer around these."""
        less = np.minimum(left - self.spacing / 2, self._supply.max() - levels - self.spacing)
        injected, pick = self._budget.total - np.maximum(less, self.needed(levels)), by_column(values)
        return (self.read(pick, levels, injected - self.spacing) - self.read(pick, levels, injected)) / self.spacing

    def candidates(self, levels: Array, injected: Array) -> tuple[Array, NDArray[np.bool_]]:
        wanted, _ = self.nodes.candidates(levels, injected, max(_FEWEST_TRIES, _TRIES // self.asset.steps))
        state = [torch.tensor(np.tile(each, len(wanted))) for each in (levels, injected)]
        allowed = self.asset.moves(lambda name: torch.as_tensor(self._tables[name][self.date - 1]), state)
        ends = (allowed.inventory + allowed.towards(torch.tensor(wanted).reshape(-1, 1))).numpy().reshape(wanted.shape)
        return ends, np.ones(ends.shape, bool)
