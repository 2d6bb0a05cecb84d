"""The states of one date on which dynamic programming holds its values, and the best move into them.

Values are `(states, columns)` arrays, and each column has its own prices.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.assets.inventory import Inventory

Pick = Callable[[Indices], Array]
"""Gives each path's value in the states that `(any, paths)` indices name."""

_TIE = 1e-10


class Backward:
    """One step of backward induction, as the best of some moves from each state.

    Args:
        landings: Matrices that give Q-values from the rows of `_extended`, with a block of the states for each move.
    """

    def __init__(self, states: "States", landings: list[csr_array]) -> None:
        self._asset, self._step, self._landings = states.asset, states.date, landings
        self._holding = (self._asset.holding_costs[self._step] * states.levels)[:, None]

    def best(self, continuation: Array, prices: Array, multiplier: Array | float = 0.0) -> Array:
        """For each state, the most that the step's cash flows and the continuation value can give.

        `multiplier` is the Lagrange multiplier of `max_cycles`: an extra cost for each unit injected.
        """
        extended = self._extended(continuation, prices, multiplier)
        q_values = self._q_values(extended)
        best = next(q_values)
        for each in q_values:
            np.maximum(best, each, out=best)
        return best - self._holding

    def _extended(self, continuation: Array, prices: Array, multiplier: Array | float) -> Array:
        """The continuation values, then rows for the cost of a unit in, the revenue of a unit out, and one."""
        cost, revenue = self._asset.unit_prices(self._step, prices)
        return np.vstack([continuation, cost + multiplier, revenue, np.ones_like(prices)])

    def _q_values(self, extended: Array) -> Iterator[Array]:
        for landing in self._landings:
            yield from (landing @ extended).reshape(-1, len(self._holding), extended.shape[1])


class States(ABC):
    """The states of one date.

    Attributes:
        levels: The inventory of each.
    """

    levels: Array

    def __init__(self, asset: Inventory, date: int) -> None:
        self.asset, self.date = asset, date

    @abstractmethod
    def earlier(self, profile: Array) -> Self:
        """The states of the date before. They may follow the sharpest bends of a typical column of values here."""

    @abstractmethod
    def stage(self, later: Any) -> Backward:
        """The step from these states to those of the next date."""

    @abstractmethod
    def stencil(self, levels: Array, injected: Array) -> list[tuple[Indices, Array]]:
        """The states, and their weights, that interpolate these inventories and injections so far."""

    @abstractmethod
    def candidates(self, levels: Array, injected: Array) -> tuple[Array, NDArray[np.bool_]]:
        """`(any, paths)` inventories on this date that are worth trying from these, and which of them are allowed."""

    def read(self, pick: Pick, levels: Array, injected: Array) -> Array:
        return np.sum([pick(indices) * weights for indices, weights in self.stencil(levels, injected)], axis=0)

    def final_values(self, columns: int) -> Array:
        return np.outer(self.asset.final_value * self.levels, np.ones(columns))

    def best_moves(self, pick: Pick, prices: Array, levels: Array, injected: Array, multiplier: float = 0.0) -> Array:
        """Each path's best move into this date, and the smallest of several that are as good."""
        step, (ends, allowed) = self.date - 1, self.candidates(levels, injected)
        moves = ends - self.asset.kept[step] * levels
        gains = self.asset.gain(step, prices, moves) - multiplier * moves.clip(min=0) - _TIE * np.abs(prices * moves)
        q_values = gains + self.read(pick, ends, injected + moves.clip(min=0))
        return moves[np.where(allowed, q_values, -np.inf).argmax(0), np.arange(len(levels))]


def by_column(values: Array) -> Pick:
    """For `(states, paths)` values."""
    return lambda indices: values[indices, np.arange(values.shape[1])]


def sparse_rows(columns: list, entries: list, width: int) -> csr_array:
    """A sparse matrix with these entries in these columns of each row."""
    indices, data = (np.column_stack(np.broadcast_arrays(*parts)) for parts in (columns, entries))
    return csr_array((data.ravel(), indices.ravel(), np.arange(len(data) + 1) * len(columns)), (len(data), width))
