"""One step's choice of a move, for values that are straight lines between nodes of inventory."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import MARGIN, SLACK, Array
from plfeedback_energy.valuation.states import Indices, States, sparse_rows

# Stands for minus infinity where a product with zero must stay zero.
_NEVER = -1e200
_KINKS_PER_CELL = 1 / 8


class Nodes(States):
    """Inventories that span the feasible set of one date.

    Args:
        cells: Even cells across the inventories that the contract can use.
        wanted: Other inventories to include.
    """

    def __init__(self, deal: Deal, date: int, cells: int, wanted: Array | None = None) -> None:
        super().__init__(deal, date)
        self._cells, self._intervals, self._slack = cells, np.array(deal.feasible[date]), 2 * SLACK * deal.capacity
        bands = np.ravel(deal.at[date].bands if date < deal.steps else [])
        even = np.linspace(*deal.level_range, cells + 1)
        # The ends of bands and of intervals come first, so that no near neighbour displaces one.
        self.levels = np.empty(0)
        for levels in (bands, self._intervals.ravel(), even if wanted is None else np.concatenate([even, wanted])):
            self._add(np.sort(levels[self.allows(levels)]))

    def earlier(self, profile: Array) -> Self:
        spacing = np.ptp(self.deal.level_range) / self._cells / 4
        bends = self.levels[_sharpest(self.levels, profile, spacing, round(self._cells * _KINKS_PER_CELL))]
        bends = np.concatenate([bends, self.borders()])
        return type(self)(self.deal, self.date - 1, self._cells, np.concatenate(self._leading_to(bends)))

    def _leading_to(self, targets: Array) -> list[Array]:
        """The inventories from which waiting, or a flat-out move, ends on one of these."""
        step = self.deal.at[self.date - 1]
        found = [targets / step.kept]
        for band in np.array(step.bands):
            for first, last in step.ends(band)[::2]:
                if first != last:
                    share = (targets - first) / (last - first)
                    found.append(band[0] + (band[1] - band[0]) * share[(share >= 0) & (share <= 1)])
        return found

    def stage(self, later: Self) -> "Stage":
        return Stage(self, later)

    def stencil(self, levels: Array, injected: Array) -> list[tuple[Indices, Array]]:
        lower, upper, weight = self.locate(levels)
        return [(lower, 1 - weight), (upper, weight)]

    def candidates(self, levels: Array, injected: Array, most: int | None = None) -> tuple[Array, NDArray[np.bool_]]:
        """Both flat-out moves, waiting, and the nodes within reach, or `most` of them."""
        ends = np.array(self.deal.at[self.date - 1].ends(levels))
        first, stop = self.within(ends[0], ends[2])
        count = min((stop - first).max(), most or len(self.levels))
        places = first + np.arange(count)[:, None] * np.maximum(stop - first, count) // max(count, 1)
        nodes = self.levels[places.clip(max=len(self.levels) - 1)]
        return np.vstack([ends, nodes]), np.vstack([self.allows(ends), places < stop])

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


class _Corners(NamedTuple):
    """Moves from inside a cell that end on a node, and are flat out or nil. No cell appears twice."""

    cells: Indices
    shares: Array
    """`(cells, 1)`: how far across its cell each starts."""
    weights: csr_array
    """Gives the gain of a move and the value at its end, less the trend at its start."""


class Stage:
    """The moves of one step, from the nodes of its date to those of the next."""

    def __init__(self, nodes: Nodes, later: Nodes) -> None:
        self._deal, self._step, self.nodes, self.later = nodes.deal, nodes.date, nodes, later
        self._ends = self._deal.at[self._step].ends(nodes.levels)
        self._held = self._deal.kept[self._step] * nodes.levels
        self._holding = (self._deal.holding_costs[self._step] * nodes.levels)[:, None]
        lowest, here, highest = self._ends
        self._up, self._down = _Windows(*later.within(here, highest)), _Windows(*later.within(lowest, here))
        self._landings = [self._landing(ends) for ends in self._ends]

    def _landing(self, ends: Array) -> csr_array:
        """Gives the value of moving from each node to its end, from the rows of `_extended`."""
        (lower, upper, weight), count = self.later.locate(ends), len(self.later.levels)
        moves = ends - self._held
        barred = np.where(self.later.allows(ends), 0.0, _NEVER)
        return sparse_rows(
            [lower, upper, count + (moves < 0), count + 2], [1 - weight, weight, -moves, barred], count + 3
        )

    def _extended(self, values: Array, gas_values: Array, toll: Array | float) -> Array:
        """The values, then rows for the cost of a unit in, the revenue of a unit out, and one."""
        cost, revenue = self._deal.unit_prices(self._step, gas_values)
        return np.vstack([values, cost + toll, revenue, np.ones_like(gas_values)])

    def best(self, values: Array, gas_values: Array, toll: Array | float = 0.0) -> Array:
        """It is exact at the nodes."""
        extended = self._extended(values, gas_values, toll)
        best = self._landings[0] @ extended
        for landing in self._landings[1:]:
            np.maximum(best, landing @ extended, out=best)
        for windows, price in ((self._up, extended[-3]), (self._down, extended[-2])):
            reached = windows.largest(values - np.outer(self.later.levels, price))
            reached += np.outer(self._held, price)
            np.maximum(best, reached, out=best)
        best -= self._holding
        return best

    def at_most(self, values: Array, gas_values: Array, trend: Array, toll: Array | float = 0.0) -> Array:
        """Like `best`, but raised until its straight lines are nowhere under the true maximum.

        Over pairs of a start and an end, the gain is linear on polygons, so it exceeds a line most at a corner. `best`
        has the corners that start on a node, and the others are checked here.

        Args:
            values: On the later nodes.
            gas_values: Each column's discounted price.
            trend: A guess at the result. Measured from it, no node is raised above the corner that calls for the
                rise. That keeps rises from feeding on one another over many steps.
            toll: An extra cost for each unit injected.
        """
        best, extended = self.best(values, gas_values, toll), self._extended(values, gas_values, toll)
        above, stacked = best - trend, np.vstack([trend + self._holding, extended])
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
        levels, targets, capacity = self.nodes.levels, self.later.levels, self._deal.capacity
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
                moves = targets[hit] - self._held[cells] - share * (self._held[cells + 1] - self._held[cells])
                columns = [cells, cells + 1, len(levels) + hit, offset + (moves < 0)]
                weights = sparse_rows(columns, [share - 1, -share, 1.0, -moves], offset + 3)
                groups.append(_Corners(cells, share[:, None], weights))
        return groups


def intrinsic_stages(deal: Deal, cells: int, toll: float = 0.0) -> Iterator[tuple[Stage, Array, Array]]:
    """From the last step back: its stage, and `(nodes, 1)` values before and after it if prices follow the curve."""
    nodes = Nodes(deal, deal.steps, cells)
    later = nodes.final_values(1)
    for n in reversed(range(deal.steps)):
        stage = Stage(nodes.earlier(later[:, 0]), nodes)
        values = stage.best(later, deal.forward_values[n : n + 1], toll)
        yield stage, values, later
        nodes, later = stage.nodes, values


def _sharpest(levels: Array, profile: Array, spacing: float, count: int) -> Indices:
    """The nodes at which a profile bends or jumps most."""
    bend = np.abs(sum(np.interp(levels + side, levels, profile) - profile for side in (-spacing, spacing)))
    return np.argsort(-bend[1:-1], kind="stable")[:count] + 1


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
