"""All of a pool's schedules as one linear programme.

A rate that is not concave in the inventory is replaced by the least concave one above it. The programme then holds more
than the real schedules, so its optimum is a ceiling on theirs.
"""

from decimal import ROUND_UP, Context
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, csr_array

from plfeedback import PLFeedbackError
from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.rates import Band, Rate
from plfeedback_energy.portfolio.pool import Pool
from plfeedback_energy.valuation.program import silenced

# Volumes are scaled so that the largest capacity is this, and prices so that the largest is 1,000.
_CAPACITY, _PRICE = 1e4, 1e3
_NOT_TERMS = ("capacity", "an empty store", "initial_inventory", "taken_so_far")


class _Rows:
    """Sparse constraints, added a block at a time."""

    def __init__(self) -> None:
        self._entries, self.sides = list[Array](), list[float]()

    def add(self, sides: Any, *terms: tuple[Any, Any]) -> None:
        """A row for each side. A term is variables and their coefficients, whose last axis runs over the rows."""
        rows = len(self.sides) + np.arange(np.size(sides))
        self._entries += [np.reshape(np.broadcast_arrays(rows, *term), (3, -1)) for term in terms]
        self.sides += np.ravel(sides).tolist()

    def matrix(self, width: int) -> csr_array:
        rows, columns, values = np.hstack(self._entries)
        return coo_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (len(self.sides), width)).tocsr()


class PoolProgram:
    """Its variables are each part's flows and levels, each day's net trade, and what the two limits are raised by.

    Args:
        along: `(parts, steps + 1)` levels. A part with rates that are not concave keeps to their bands, and is exact.
    """

    def __init__(self, pool: Pool, along: Array | None = None) -> None:
        self._pool, self._volume = pool, max(part.capacity for part in pool.parts) / _CAPACITY
        count, steps = len(pool.parts), pool.steps
        shapes = [(count, steps), (count, steps), (count, steps + 1), (steps,), (2,)]
        ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)])
        self._in, self._out, self._levels, self._trade, self._extra = (
            start + np.arange(np.prod(shape)).reshape(shape) for start, shape in zip(ends, shapes, strict=False)
        )
        self._bounds, self._equal, self._under = np.tile([0.0, np.inf], (ends[-1], 1)), _Rows(), _Rows()
        for k in range(count):
            self._add_part(k, None if along is None else along[k])
        signs, zeros = pool.signs[:, None], np.zeros(steps)
        gas_in, gas_out = (np.array([getattr(part, name) for part in pool.parts]) for name in ("gas_in", "gas_out"))
        for side, limit, extra in zip((1, -1), pool.limits, self._extra, strict=True):
            if limit < np.inf:
                self._under.add(zeros + limit, (self._in, side * signs), (self._out, -side * signs), (extra, -1))
            self._under.add(zeros, (self._in, side * gas_in), (self._out, -side * gas_out), (self._trade, -1))
        self._matrices = self._under.matrix(ends[-1]), self._equal.matrix(ends[-1])

    def _add_part(self, k: int, along: Array | None) -> None:
        part, rises, falls, levels = self._pool.parts[k], self._in[k], self._out[k], self._levels[k]
        self._equal.add(np.zeros(part.steps), (levels[1:], 1), (levels[:-1], -part.kept), (rises, -1), (falls, 1))
        limits = zip(part.feasibility.floors, part.feasibility.ceilings, strict=True)
        self._bounds[levels] = [(floor.level, ceiling.level) for floor, ceiling in limits]
        if part.budget:
            self._under.add(part.budget.total, (rises[:, None], 1))
        is_concave = part.has_concave_rates
        for n, step in enumerate(part.at):
            bands = step.bands
            if not is_concave:
                low, high = part.feasible[n][0][0], part.feasible[n][-1][1]
                bands = [Band(*each) for each in part.feasibility.common([(low, high)], list(bands))]
                if along is not None:
                    bands = [min(bands, key=lambda band: max(band.low - along[n], along[n] - band.high))]
                self._bounds[levels[n]] = bands[0].low, bands[-1].high
            self._bounds[rises[n], 0] = max(-max(step.withdrawal.volumes), 0)
            for flow, rate in ((rises[n], step.injection), (falls[n], step.withdrawal)):
                self._bounds[flow, 1] = max(*rate.volumes, 0)
                for intercept, slope in [] if rate.is_constant else _hull(rate, bands):
                    self._under.add(intercept, (flow, 1), (levels[n], -slope))

    def best(self, prices: Array) -> tuple[float, Array] | None:
        """The most profit at these discounted prices, and its levels. `None` if no schedule meets the terms."""
        pool, costs = self._pool, np.zeros(len(self._bounds))
        for k, part in enumerate(pool.parts):
            cost, revenue = part.unit_prices(slice(None), prices)
            costs[self._in[k]], costs[self._out[k]] = cost, -revenue
            costs[self._levels[k]] = np.append(part.holding_costs, -part.final_value)
        costs[self._trade] = pool.half_spreads
        found = self._solved(costs, churn=1e-6)
        return None if found is None else (-float(costs @ found.x) * self._volume, self._levels_of(found))

    def gentlest(self) -> Array | None:
        """The levels of the schedule that moves least gas."""
        found = self._solved(np.zeros(len(self._bounds)), churn=1.0)
        return None if found is None else self._levels_of(found)

    def clash(self) -> str:
        """Why no schedule meets the terms: those that bind under the least shared limits that will do."""
        pool, costs = self._pool, np.zeros(len(self._bounds))
        costs[self._extra] = 1
        found, terms = self._solved(costs, is_elastic=True), list[str]()
        for name, part, levels, rises in zip(pool.names, pool.parts, self._levels, self._in, strict=True):
            for side, bounds in ((found.lower, part.feasibility.floors), (found.upper, part.feasibility.ceilings)):
                binding = (bounds[n].term for n in np.flatnonzero(np.abs(side.marginals[levels]) > 1e-9))
                terms += [f"{term} of {name}" for term in binding if term not in _NOT_TERMS]
            terms += [f"daily_min of {name}"] * bool(found.lower.marginals[rises] @ self._bounds[rises, 0] > 0)
        extras = zip(pool.limits._fields, pool.limits, found.x[self._extra] * self._volume, strict=True)
        short = [(name, limit, limit + extra) for name, limit, extra in extras if extra > 0]
        limits = " and ".join(f"{name} of {limit:,.10g}" for name, limit, _ in short)
        rounded_up = Context(7, ROUND_UP).create_decimal
        needs = " and ".join(f"{name} to {float(rounded_up(f'{need:.11g}')):,.10g}" for name, _, need in short)
        named = ", ".join(dict.fromkeys(terms)) or "the parts' terms"
        return f"no schedule meets {named} within the shared {limits}. Raise {needs}, or ease those terms."

    def _solved(self, costs: Array, churn: float = 0.0, *, is_elastic: bool = False) -> Any:
        """`churn` is a cost on all flows, which settles ties in favour of moving less gas."""
        costs, bounds = costs * (_PRICE / (np.abs(costs).max() or 1.0)), self._bounds / self._volume
        costs[[self._in, self._out]] += churn
        bounds[self._extra, 1] = np.inf if is_elastic else 0.0
        (under, equal), sides = self._matrices, np.array(self._under.sides) / self._volume
        with silenced():
            found = linprog(costs, under, sides, equal, self._equal.sides, bounds, method="highs-ds")
        if found.status not in (0, 2):
            raise PLFeedbackError(f"HiGHS could not solve the portfolio's programme: {found.message}")
        return found if found.status == 0 else None

    def _levels_of(self, found: Any) -> Array:
        return (found.x * self._volume).clip(*self._bounds.T)[self._levels]


def _hull(rate: Rate, bands: list[Band]) -> list[tuple[float, float]]:
    """Intercepts and slopes of the lines whose minimum is the least concave function above a rate on these bands."""
    points, lines = sorted({(level, rate.at(level)) for band in bands for level in band}), []
    while len(points) > 1:
        (level, volume), *later = points
        slope, last = max(((v - volume) / (q - level), place) for place, (q, v) in enumerate(later))
        lines.append((volume - slope * level, slope))
        points = later[last:]
    # The chord across a jump is all but upright. Leaving it out only allows more.
    return [line for line in lines if abs(line[1]) < 1e4] or [(max(map(rate.at, np.ravel(bands))), 0.0)]
