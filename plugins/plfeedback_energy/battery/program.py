"""A battery on a stretch of known prices, as a programme for HiGHS.

Its variables are the MWh stored and released in each period, and the store at each edge. A linear programme would
charge and discharge at once where a price is so far below zero that it pays to waste energy. Only those periods get an
integer variable, and only once the linear programme has done so in one. Elsewhere, netting the two loses nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linprog
from scipy.sparse import coo_array

from plfeedback import InputError, PLFeedbackError
from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.battery.limits import most_moves
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.valuation.program import silenced

# Unlike a limit on time, a limit on nodes gives the same result on any machine.
_SEARCH = {"mip_rel_gap": 1e-7, "mip_max_nodes": 500}
# The simplex method takes quadratic time on a store that rests for long. Interior points are slower, but linear.
_MOST_FOR_SIMPLEX = 25_000


class End(NamedTuple):
    """The store at one end of a stretch: a fixed `level`, or else any level, at a `price` for each MWh."""

    level: float | None = None
    price: float = 0.0


class Schedule(NamedTuple):
    levels: Array
    """The store at each edge, the opening one included."""
    gap: float
    """How much more the best schedule may earn. It is zero unless the search was cut short."""


class Relaxation(NamedTuple):
    levels: Array
    worths: Array
    """What one more MWh in store is worth during each period."""
    cheats: NDArray[np.bool_]
    """Whether each period gains by charging and discharging at once."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """Periods with known prices.

    Attributes:
        days: The day of each period, counted from 0, for `daily_allowance`.
        daily_allowance, allowance: The MWh that may be stored in a day, and in all.
        surcharge: A further cost for each MWh stored, which stands for an allowance that other stretches share.
    """

    contract: BatteryContract
    prices: Array
    hours: Array
    opening: End
    closing: End
    days: Indices | None = None
    daily_allowance: float = math.inf
    allowance: float = math.inf
    surcharge: float = 0.0

    def relaxed(self) -> Relaxation:
        """The optimum of the linear programme."""
        result, count = self._solved(np.ones(len(self.prices), np.intp), whole=False), len(self.prices)
        cheats = self.is_wasteful & (np.minimum(result.x[:count], result.x[count : 2 * count]) > 1e-9)
        levels = result.x[2 * count : 3 * count + 1] * self._unit
        return Relaxation(levels, -result.eqlin.marginals * self._money, cheats)

    def best(self) -> Schedule:
        """The best schedule that never charges and discharges in one period."""
        relaxed = self.relaxed()
        if not relaxed.cheats.any():
            return Schedule(relaxed.levels, 0.0)
        runs = self._runs()
        result, count = self._solved(runs, whole=True), len(runs)
        stored, released, edges = np.split(result.x[: 3 * count + 1] * self._unit, [count, 2 * count])
        places, charging = np.append(0, np.cumsum(runs)), np.round(result.x[3 * count + 1 :]).astype(int)
        levels = np.interp(np.arange(places[-1] + 1), places, edges)
        for run, charges in zip(np.flatnonzero(self.is_wasteful[places[:-1]]), charging, strict=True):
            if 0 < charges < runs[run]:
                rises, falls = [stored[run] / charges] * charges, released[run] / (runs[run] - charges)
                falls_left = runs[run] - charges
                for edge in range(places[run] + 1, places[run + 1]):
                    if rises and (not falls_left or levels[edge - 1] + rises[0] <= self.contract.energy):
                        levels[edge] = levels[edge - 1] + rises.pop()
                    else:
                        levels[edge], falls_left = levels[edge - 1] - falls, falls_left - 1
        least = result.get("mip_dual_bound", result.fun)  # SciPy leaves it out if the battery does nothing.
        return Schedule(levels, max(0.0, result.fun - least) * self._unit * self._money)

    @cached_property
    def is_wasteful(self) -> NDArray[np.bool_]:
        """For each period, whether it would pay to charge and discharge at once."""
        return (
            self.contract.gain_of_releasing(self.prices) > self.contract.cost_of_storing(self.prices) + self.surcharge
        )

    def _runs(self) -> Indices:
        """The lengths of the runs of periods that are alike, as where an hour's price is given for each quarter.

        The search then asks only how many of a run charge, and not which. Some order of those keeps the store within
        its bounds, if it has room for one rise and one fall.
        """
        rises, falls = most_moves(self.contract, self.hours)
        alike = (rises + falls <= self.contract.energy - self.contract.min_energy)[1:]
        for each in (self.prices, self.hours, *([] if self.days is None else [self.days])):
            alike &= each[1:] == each[:-1]
        return np.diff(np.flatnonzero(np.concatenate([[True], ~alike, [True]])))

    @property
    def _unit(self) -> float:
        """HiGHS has absolute tolerances, so amounts are counted in moves, and money in typical prices."""
        return min(self.contract.energy, self.contract.charge_power * float(self.hours.max()))

    @property
    def _money(self) -> float:
        return float(np.abs(self.prices).mean()) / 100 or 1.0

    def _solved(self, runs: Indices, *, whole: bool) -> Any:
        terms, count, unit, firsts = self.contract, len(runs), self._unit, np.cumsum(runs) - runs
        prices, wasteful = self.prices[firsts], np.flatnonzero(self.is_wasteful[firsts])
        stored, released, opens, charges = np.arange(count) + np.array([0, count, 2 * count, 3 * count + 1])[:, None]
        charges, closes, size = charges[: len(wasteful)], opens + 1, 3 * count + 1 + len(wasteful)
        least, most = terms.min_energy / unit, terms.energy / unit
        rises, falls = (np.minimum(each / unit, most - least) for each in most_moves(terms, self.hours[firsts]))

        costs, bounds = np.zeros(size), np.zeros((size, 2))
        costs[stored], costs[released] = (
            terms.cost_of_storing(prices) + self.surcharge,
            -terms.gain_of_releasing(prices),
        )
        bounds[stored, 1], bounds[released, 1] = runs * rises, runs * falls
        bounds[closes], bounds[charges, 1] = (least, most), runs[wasteful]
        for end, edge, sign in ((self.opening, opens[0], 1), (self.closing, closes[-1], -1)):
            costs[edge], bounds[edge] = sign * end.price, (least, most) if end.level is None else end.level / unit

        balance, limits = _Rows(), _Rows()
        balance.add(0, (closes, 1), (opens, -1), (stored, -1), (released, 1))
        limits.add(0, (stored[wasteful], 1), (charges, -rises[wasteful]))
        limits.add((runs * falls)[wasteful], (released[wasteful], 1), (charges, falls[wasteful]))
        if whole:  # These hold of any period that does one thing only, and spare much of the search.
            single = wasteful[runs[wasteful] == 1]
            limits.add(most, (opens[single], 1), (stored[single], 1))
            limits.add(-least, (opens[single], -1), (released[single], 1))
        for groups, allowed in ((self.days, self.daily_allowance), (None, self.allowance)):
            if allowed < math.inf:
                limits.add_sums(allowed / unit, stored, 0 * firsts if groups is None else groups[firsts])

        with silenced():
            result = linprog(
                costs / self._money,
                *limits.matrix_and_sides(size),
                *balance.matrix_and_sides(size),
                bounds=bounds,
                method="highs-ipm" if count > _MOST_FOR_SIMPLEX and not whole else "highs",
                integrality=(np.arange(size) > closes[-1]) if whole else None,
                options=_SEARCH if whole else {"presolve": False},
            )
        if result.status == 2:
            raise InputError("The battery cannot reach its closing level within its power and its cycles. Change one.")
        if result.x is None:
            raise PLFeedbackError(f"HiGHS found no schedule for the battery: {result.message}")
        return result


class _Rows:
    """The rows of a sparse matrix, and their right-hand sides."""

    def __init__(self) -> None:
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._sides = np.zeros(0)

    def add(self, sides: ArrayLike, *terms: tuple[Indices, float | Array]) -> None:
        """A row for each of the terms' variables. A term has those variables, and their coefficients."""
        count = len(terms[0][0])
        rows = len(self._sides) + np.arange(count)
        self._entries += [(rows, columns, np.full(count, values, float)) for columns, values in terms]
        self._sides = np.append(self._sides, np.full(count, sides))

    def add_sums(self, side: float, columns: Indices, groups: Indices) -> None:
        self._entries.append((len(self._sides) + groups, columns, np.ones(len(columns))))
        self._sides = np.append(self._sides, np.full(groups[-1] + 1, side))

    def matrix_and_sides(self, size: int) -> tuple[coo_array, Array]:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        return coo_array((values, places), (len(self._sides), size)), self._sides
