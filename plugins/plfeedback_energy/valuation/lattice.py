"""One day's choice of a move, for values that are straight lines between nodes of inventory.

Values are `(nodes, columns)` arrays, and each column has its own prices.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import MARGIN, SLACK, Array, bands

Indices = NDArray[np.intp]

# Stands for minus infinity where a product with zero must stay zero.
_NEVER = -1e200
_KINKS_PER_CELL = 1 / 8
_TIE = 1e-10


class Nodes:
    """Inventories that span the feasible set of one date."""

    def __init__(self, deal: Deal, date: int, wanted: Array) -> None:
        capacity, reach = deal.contract.capacity, deal.reach
        self._intervals, self._slack = np.array(deal.feasible[date]), 2 * SLACK * capacity
        # The ends of bands and of intervals come first, so that no near neighbour displaces one.
        self.levels = np.empty(0)
        for levels in (np.ravel(bands(capacity, reach.injection, reach.withdrawal)), self._intervals.ravel(), wanted):
            self._add(np.sort(levels[self.allows(levels)]))

    def _add(self, levels: Array) -> None:
        known = np.searchsorted(self.levels, levels + self._slack) > np.searchsorted(self.levels, levels - self._slack)
        levels = levels[~known]
        self.levels = np.union1d(self.levels, levels[np.diff(levels, prepend=-np.inf) > self._slack])

    def allows(self, levels: Array) -> NDArray[np.bool_]:
        low, high = self._intervals.T
        last = np.searchsorted(low - self._slack, levels, side="right") - 1
        return (last >= 0) & (levels <= high[last] + self._slack)

    def borders(self) -> Array:
        """The ends of the feasible intervals, and a level just inside each end of a gap, across which values jump."""
        (low, high), hair = self._intervals.T, 5 * self._slack
        return np.concatenate([low, high, low[1:] - hair, high[:-1] + hair])

    def within(self, low: Array, high: Array) -> tuple[Indices, Indices]:
        """The first node of each range, and the one after its last."""
        return np.searchsorted(self.levels, low - self._slack), np.searchsorted(self.levels, high + self._slack)

    def locate(self, levels: Array) -> tuple[Indices, Indices, Array]:
        """The nodes on either side of each level, and the weight of the upper one."""
        place = np.interp(levels, self.levels, np.arange(len(self.levels)))
        lower = place.astype(np.intp)
        return lower, np.minimum(lower + 1, len(self.levels) - 1), place - lower

    def read(self, values: Array, levels: Array) -> Array:
        """Each column at its own level."""
        (lower, upper, weight), columns = self.locate(levels), np.arange(len(levels))
        return values[lower, columns] * (1 - weight) + values[upper, columns] * weight


class _Corners(NamedTuple):
    """Moves from inside a cell that end on a node, and are flat out or nil. No cell appears twice."""

    cells: Indices
    shares: Array
    """`(cells, 1)`: how far across its cell each starts."""
    weights: csr_array
    """Gives the gain of a move and the value at its end, less the trend at its start."""


class Stage:
    """The moves of one step, from the nodes of its date to those of the next.

    Args:
        deal: The contract.
        step: Which of its decisions.
        later: The nodes of the next date.
        profile: A typical column of values on those. The nodes of this date follow its sharpest bends.
        cells: Even cells across the inventories that the contract can use.
    """

    def __init__(self, deal: Deal, step: int, later: Nodes, profile: Array, cells: int) -> None:
        self._deal, self._step, self.later = deal, step, later
        even = even_levels(deal, cells)
        bends = later.levels[_sharpest(later.levels, profile, (even[1] - even[0]) / 4, round(cells * _KINKS_PER_CELL))]
        bends = np.concatenate([bends, later.borders()])
        self.nodes = Nodes(deal, step, np.concatenate([even, bends, *self._flat_out_to(bends)]))
        self._ends = _ends_from(deal, self.nodes.levels)
        lowest, here, highest = self._ends
        self._up, self._down = _Windows(*later.within(here, highest)), _Windows(*later.within(lowest, here))
        self._landings = [self._landing(ends) for ends in self._ends]

    def _flat_out_to(self, targets: Array) -> list[Array]:
        reach, found = self._deal.reach, []
        for band in np.array(bands(self._deal.contract.capacity, reach.injection, reach.withdrawal)):
            for first, last in _ends_from(self._deal, band)[::2]:
                if first != last:
                    share = (targets - first) / (last - first)
                    found.append(band[0] + (band[1] - band[0]) * share[(share >= 0) & (share <= 1)])
        return found

    def _landing(self, ends: Array) -> csr_array:
        """Gives the value of moving from each node to its end, from the rows of `_extended`."""
        (lower, upper, weight), count = self.later.locate(ends), len(self.later.levels)
        moves = ends - self.nodes.levels
        barred = np.where(self.later.allows(ends), 0.0, _NEVER)
        return _rows([lower, upper, count + (moves < 0), count + 2], [1 - weight, weight, -moves, barred], count + 3)

    def _extended(self, values: Array, gas_values: Array) -> Array:
        """The values, then rows for the cost of a unit in, the revenue of a unit out, and one."""
        return np.vstack([values, *self._deal.unit_prices(self._step, gas_values), np.ones_like(gas_values)])

    def best(self, values: Array, gas_values: Array) -> Array:
        """For each node, the most that a move and the value at its end can give. It is exact at the nodes."""
        extended = self._extended(values, gas_values)
        best = self._landings[0] @ extended
        for landing in self._landings[1:]:
            np.maximum(best, landing @ extended, out=best)
        for windows, price in ((self._up, extended[-3]), (self._down, extended[-2])):
            reached = windows.largest(values - np.outer(self.later.levels, price))
            reached += np.outer(self.nodes.levels, price)
            np.maximum(best, reached, out=best)
        return best

    def at_most(self, values: Array, gas_values: Array, trend: Array) -> Array:
        """Like `best`, but raised until its straight lines are nowhere under the true maximum.

        Over pairs of a start and an end, the gain is linear on polygons, so it exceeds a line most at a corner. `best`
        has the corners that start on a node, and the others are checked here.

        Args:
            values: On the later nodes.
            gas_values: Each column's discounted price.
            trend: A guess at the result. Measured from it, no node is raised above the corner that calls for the
                rise. That keeps rises from feeding on one another over many steps.
        """
        best, extended = self.best(values, gas_values), self._extended(values, gas_values)
        above, stacked = best - trend, np.vstack([trend, extended])
        raised = above.copy()
        for cells, shares, weights in self._corners:
            corner, left, right = weights @ stacked, above[cells], above[cells + 1]
            # The line from each end through the corner gives the other end's level.
            raised[cells] = np.maximum(raised[cells], corner + np.minimum(corner - right, 0) * (shares / (1 - shares)))
            raised[cells + 1] = np.maximum(
                raised[cells + 1], corner + np.minimum(corner - left, 0) * ((1 - shares) / shares)
            )
        return raised + trend

    @cached_property
    def _corners(self) -> list[_Corners]:
        levels, targets, capacity = self.nodes.levels, self.later.levels, self._deal.contract.capacity
        is_cell = self.nodes.allows((levels[:-1] + levels[1:]) / 2) & (np.diff(levels) > 2 * MARGIN * capacity)
        offset, groups = len(levels) + len(targets), []
        for ends in self._ends:
            low, high = np.minimum(ends[:-1], ends[1:]), np.maximum(ends[:-1], ends[1:])
            first = np.searchsorted(targets, low + SLACK * capacity)
            counts = np.where(is_cell, np.searchsorted(targets, high - SLACK * capacity) - first, 0)
            for rank in range(counts.max(initial=0)):
                cells = np.flatnonzero(counts > rank)
                hit = first[cells] + rank
                share = (targets[hit] - ends[cells]) / (ends[cells + 1] - ends[cells])
                moves = targets[hit] - levels[cells] - share * (levels[cells + 1] - levels[cells])
                columns = [cells, cells + 1, len(levels) + hit, offset + (moves < 0)]
                weights = _rows(columns, [share - 1, -share, 1.0, -moves], offset + 3)
                groups.append(_Corners(cells, share[:, None], weights))
        return groups


def best_moves(deal: Deal, step: int, later: Nodes, values: Array, gas_values: Array, levels: Array) -> Array:
    """The best move from each column's own level, and the smallest of several that are as good."""
    ends, places = np.array(_ends_from(deal, levels)), np.arange(len(later.levels))[:, None]
    first, stop = later.within(ends[0], ends[2])
    moves = np.vstack([ends, np.broadcast_to(later.levels[:, None], values.shape)]) - levels
    worth = np.vstack([*(later.read(values, each) for each in ends), values])
    worth += deal.gain(step, gas_values, moves) - _TIE * np.abs(gas_values * moves)
    allowed = np.vstack([later.allows(ends), (places >= first) & (places < stop)])
    return moves[np.where(allowed, worth, -np.inf).argmax(0), np.arange(len(levels))]


def _ends_from(deal: Deal, levels: Array) -> tuple[Array, Array, Array]:
    """Where withdrawing flat out, waiting, and injecting flat out would end."""
    return levels - deal.reach.withdrawal.at_each(levels), levels, levels + deal.reach.injection.at_each(levels)


def even_levels(deal: Deal, cells: int) -> Array:
    low, high = min(union[0][0] for union in deal.feasible), max(union[-1][1] for union in deal.feasible)
    return np.linspace(low, high, cells + 1)


def final_nodes(deal: Deal, cells: int) -> Nodes:
    return Nodes(deal, deal.steps, even_levels(deal, cells))


def intrinsic_stages(deal: Deal, cells: int) -> Iterator[tuple[Stage, Array, Array]]:
    """From the last step back: its stage, and `(nodes, 1)` values before and after it if prices follow the curve."""
    nodes = final_nodes(deal, cells)
    later = np.zeros((len(nodes.levels), 1))
    for n in reversed(range(deal.steps)):
        stage = Stage(deal, n, nodes, later[:, 0], cells)
        values = stage.best(later, deal.forward_values[n : n + 1])
        yield stage, values, later
        nodes, later = stage.nodes, values


def _sharpest(levels: Array, profile: Array, spacing: float, count: int) -> Indices:
    """The nodes at which a profile bends or jumps most."""
    bend = np.abs(sum(np.interp(levels + side, levels, profile) - profile for side in (-spacing, spacing)))
    return np.argsort(-bend[1:-1], kind="stable")[:count] + 1


def _rows(columns: list, entries: list, width: int) -> csr_array:
    """A sparse matrix with these entries in these columns of each row."""
    indices, data = (np.column_stack(np.broadcast_arrays(*parts)) for parts in (columns, entries))
    return csr_array((data.ravel(), indices.ravel(), np.arange(len(data) + 1) * len(columns)), (len(data), width))


class _Windows:
    """Maxima over ranges of rows. Two overlapping runs, whose length is a power of two, cover any range."""

    def __init__(self, first: Indices, stop: Indices) -> None:
        self._count, self._runs = len(first), []
        powers = np.frexp(stop - first)[1] - 1
        for power in range(powers.max() + 1):
            rows = np.flatnonzero(powers == power)
            self._runs.append((rows, first[rows], stop[rows] - (1 << power)))

    def largest(self, values: Array) -> Array:
        result = np.full((self._count, values.shape[1]), _NEVER)
        for power, (rows, left, right) in enumerate(self._runs):
            if power:
                half = 1 << (power - 1)
                values = np.maximum(values[:-half], values[half:])
            result[rows] = np.maximum(values[left], values[right]) if power else values[left]
        return result
