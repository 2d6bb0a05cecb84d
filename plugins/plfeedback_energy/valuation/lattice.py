"""The Bellman equation of one step (Bellman, 1957), for values that are straight lines between nodes of inventory."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.assets.rates import MARGIN, SLACK
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.states import Backward, States, sparse_rows

# Stands for minus infinity where a product with zero must stay zero.
_NEVER = -1e200
_KINKS_PER_CELL = 1 / 8


class Nodes(States):
    """Inventories that span the feasible set of one date.

    Args:
        cells: Even cells across the inventories that the contract can use.
        wanted: Other inventories to include.
    """

    def __init__(self, asset: Inventory, date: int, cells: int, wanted: Array | None = None) -> None:
        super().__init__(asset, date)
        self._cells, self._intervals, self._slack = cells, np.array(asset.feasible[date]), 2 * SLACK * asset.capacity
        bands = np.ravel(asset.at[date].bands if date < asset.steps else [])
        even = np.linspace(*asset.level_range, cells + 1)
        # The ends of bands and of intervals come first, so that no near neighbour displaces one.
        self.levels = np.empty(0)
        for levels in (bands, self._intervals.ravel(), even if wanted is None else np.concatenate([even, wanted])):
            self._add(np.sort(levels[self.allows(levels)]))

    def earlier(self, profile: Array) -> Self:
        spacing = np.ptp(self.asset.level_range) / self._cells / 4
        bends = self.levels[_sharpest(self.levels, profile, spacing, round(self._cells * _KINKS_PER_CELL))]
        bends = np.concatenate([bends, self.borders()])
        return type(self)(self.asset, self.date - 1, self._cells, np.concatenate(self._leading_to(bends)))

    def _leading_to(self, targets: Array) -> list[Array]:
        """The inventories from which waiting, or a flat-out move, ends on one of these."""
        step = self.asset.at[self.date - 1]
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
        ends = np.array(self.asset.at[self.date - 1].ends(levels))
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
    """Moves from inside a cell that end on a node, and are flat out or nil. They are in the order of their cells."""

    cells: Indices
    shares: Array
    """`(corners, 1)`: how far across its cell each starts."""
    weights: csr_array
    """Gives the gain of a move and the value at its end, less the trend at its start."""


class Stage(Backward):
    """All the moves of one step, from the nodes of its date to those of the next. So `best` is exact at the nodes."""

    def __init__(self, nodes: Nodes, later: Nodes) -> None:
        self.nodes, self.later, step = nodes, later, nodes.asset.at[nodes.date]
        self._ends, self._held = step.ends(nodes.levels), step.kept * nodes.levels
        super().__init__(nodes, [self._landing(np.concatenate(self._ends))])
        lowest, here, highest = self._ends
        self._up, self._down = (
            _RangeMaxima(*later.within(*ends), len(later.levels)) for ends in ((here, highest), (lowest, here))
        )

    def _landing(self, ends: Array) -> csr_array:
        """Gives the value of moving from each node to each of its ends, from the rows of `_extended`."""
        (lower, upper, weight), count = self.later.locate(ends), len(self.later.levels)
        moves = ends - np.tile(self._held, len(self._ends))
        barred = np.where(self.later.allows(ends), 0.0, _NEVER)
        return sparse_rows(
            [lower, upper, count + (moves < 0), count + 2], [1 - weight, weight, -moves, barred], count + 3
        )

    def _q_values(self, extended: Array) -> Iterator[Array]:
        """Those of waiting and of both flat-out moves, and then of the best node to inject to and to withdraw to."""
        yield from super()._q_values(extended)
        for ranges, price in ((self._up, extended[-3]), (self._down, extended[-2])):
            reached = ranges.largest(extended[:-3] - np.outer(self.later.levels, price))
            reached += np.outer(self._held, price)
            yield reached

    def upper_envelope(
        self, continuation: Array, prices: Array, trend: Array, multiplier: Array | float = 0.0
    ) -> Array:
        """Like `best`, but raised until its straight lines are nowhere under the true maximum.

        Over pairs of a start and an end, the gain is linear on polygons, so it exceeds a line most at a corner. `best`
        has the corners that start on a node, and the others are checked here.

        Args:
            continuation: The values on the later nodes.
            prices: Each column's discounted price.
            trend: A guess at the result. Measured from it, no node is raised above the corner that calls for the
                rise. That keeps rises from feeding on one another over many steps.
            multiplier: An extra cost for each unit injected.
        """
        best, extended = self.best(continuation, prices, multiplier), self._extended(continuation, prices, multiplier)
        above, stacked = best - trend, np.vstack([trend + self._holding, extended])
        cells, shares, weights = self._corners
        corner, left, right = weights @ stacked, above[cells], above[cells + 1]
        firsts = np.searchsorted(cells, np.arange(len(above)))
        by_cell = _RangeMaxima(firsts[:-1], firsts[1:], len(cells))
        # The line from each end through the corner gives the other end's level.
        for ends, other, lever in (
            (above[:-1], right, shares / (1 - shares)),
            (above[1:], left, (1 - shares) / shares),
        ):
            np.maximum(ends, by_cell.largest(corner + np.minimum(corner - other, 0) * lever), out=ends)
        return above + trend

    @cached_property
    def _corners(self) -> _Corners:
        levels, targets, capacity = self.nodes.levels, self.later.levels, self._asset.capacity
        is_cell = self.nodes.allows((levels[:-1] + levels[1:]) / 2) & (np.diff(levels) > 2 * MARGIN * capacity)
        # For each cell and each of the three moves, where the move ends from either side of the cell.
        ends = np.column_stack(self._ends)
        starts, stops = ends[:-1].ravel(), ends[1:].ravel()
        first = np.searchsorted(targets, np.minimum(starts, stops) + SLACK * capacity)
        counts = np.searchsorted(targets, np.maximum(starts, stops) - SLACK * capacity) - first
        counts = counts.clip(min=0) * is_cell.repeat(ends.shape[1])
        spans = np.arange(len(counts)).repeat(counts)
        cells, hit = spans // ends.shape[1], np.arange(len(spans)) + (first + counts - counts.cumsum())[spans]
        share = (targets[hit] - starts[spans]) / (stops[spans] - starts[spans])
        moves = targets[hit] - self._held[cells] - share * (self._held[cells + 1] - self._held[cells])
        offset = len(levels) + len(targets)
        columns = [cells, cells + 1, len(levels) + hit, offset + (moves < 0)]
        return _Corners(cells, share[:, None], sparse_rows(columns, [share - 1, -share, 1.0, -moves], offset + 3))


def intrinsic_stages(deal: Deal, cells: int, multiplier: float = 0.0) -> Iterator[tuple[Stage, Array, Array]]:
    """From the last step back: its stage, and `(nodes, 1)` values before and after it if prices follow the curve."""
    nodes = Nodes(deal.asset, deal.steps, cells)
    continuation = nodes.final_values(1)
    for n in reversed(range(deal.steps)):
        stage = Stage(nodes.earlier(continuation[:, 0]), nodes)
        values = stage.best(continuation, deal.model.forward_values[n : n + 1], multiplier)
        yield stage, values, continuation
        nodes, continuation = stage.nodes, values


def _sharpest(levels: Array, profile: Array, spacing: float, count: int) -> Indices:
    """The nodes at which a profile bends or jumps most."""
    bend = np.abs(sum(np.interp(levels + side, levels, profile) - profile for side in (-spacing, spacing)))
    return np.argsort(-bend[1:-1], kind="stable")[:count] + 1


class _RangeMaxima:
    """Maxima over ranges of rows, by a sparse table (Bender and Farach-Colton, 2000).

    Two overlapping runs, whose length is a power of two, cover any range.
    """

    def __init__(self, first: Indices, stop: Indices, rows: int) -> None:
        powers = np.frexp((stop - first).clip(min=0))[1] - 1
        self._top, second = powers.max(initial=0), stop - (1 << powers.clip(min=0))
        self._runs = [np.where(powers < 0, -1, powers * rows + start) for start in (first, second)]

    def largest(self, values: Array) -> Array:
        # The maxima of all runs: a block of rows for each length, and then one row for empty ranges.
        rows = len(values)
        table = np.empty((rows * (self._top + 1) + 1, values.shape[1]))
        table[:rows], table[-1] = values, _NEVER
        for power in range(self._top):
            shorter, half = table[power * rows :][: rows + 1 - (1 << power)], 1 << power
            np.maximum(shorter[:-half], shorter[half:], out=table[(power + 1) * rows :][: len(shorter) - half])
        first = table.take(self._runs[0], 0)
        return np.maximum(first, table.take(self._runs[1], 0), out=first) if self._top else first
