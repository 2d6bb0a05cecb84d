"""A battery on a stretch of known prices, as a programme for HiGHS.

Its variables are the MWh stored and released in each period, and the store at each edge. A linear programme would
charge and discharge at once where a price is so far below zero that it pays to waste energy. Only those periods get a
binary variable, and only once the linear programme has done so in one. Elsewhere, netting the two loses nothing.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from plfeedback import InputError, PLFeedbackError
from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.battery.limits import most_moves
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.valuation.program import silenced

# Unlike a limit on time, a limit on nodes gives the same result on any machine.
_SEARCH = {"mip_rel_gap": 1e-7, "mip_max_nodes": 500}


class End(NamedTuple):
    """The store at one end of a stretch: a fixed `level`, or else any level, at a `price` for each MWh."""

    level: float | None = None
    price: float = 0.0


class Schedule(NamedTuple):
    levels: Array
    """The store at each edge, the opening one included."""
    gap: float
    """How much more the best schedule may earn. It is zero unless the search was cut short."""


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

    def best(self) -> Schedule:
        """The best schedule that never charges and discharges in one period."""
        count, unit = len(self.prices), self._unit
        result = self._solved(whole=False)
        both = np.minimum(result.x[:count], result.x[count : 2 * count])[self._wasteful]
        gap = 0.0
        if both.max(initial=0) > 1e-9:
            result = self._solved(whole=True)
            gap = max(0.0, result.fun - result.mip_dual_bound) * unit * self._money
        levels = result.x[2 * count : 3 * count + 1] * unit
        return Schedule(levels.clip(self.contract.min_energy, self.contract.energy), gap)

    def shadow_prices(self) -> Array:
        """What one more MWh in store is worth during each period, by the linear programme."""
        return -self._solved(whole=False).eqlin.marginals * self._money

    @property
    def _unit(self) -> float:
        """HiGHS has absolute tolerances, so amounts are counted in moves, and money in typical prices."""
        return min(self.contract.energy, self.contract.charge_power * float(self.hours.max()))

    @property
    def _money(self) -> float:
        return float(np.abs(self.prices).mean()) / 100 or 1.0

    @property
    def _wasteful(self) -> Indices:
        costs = self.contract.cost_of_storing(self.prices) + self.surcharge
        return np.flatnonzero(self.contract.gain_of_releasing(self.prices) > costs)

    def _solved(self, *, whole: bool) -> Any:
        terms, count, unit, wasteful = self.contract, len(self.prices), self._unit, self._wasteful
        stored, released, opens, charges = np.arange(count) + np.array([0, count, 2 * count, 3 * count + 1])[:, None]
        charges, closes, size = charges[: len(wasteful)], opens + 1, 3 * count + 1 + len(wasteful)
        least, most = terms.min_energy / unit, terms.energy / unit
        rises, falls = (np.minimum(each / unit, most - least) for each in most_moves(terms, self.hours))

        costs, bounds = np.zeros(size), np.zeros((size, 2))
        costs[stored] = terms.cost_of_storing(self.prices) + self.surcharge
        costs[released] = -terms.gain_of_releasing(self.prices)
        bounds[stored, 1], bounds[released, 1], bounds[closes], bounds[charges, 1] = rises, falls, (least, most), 1
        for end, edge, sign in ((self.opening, opens[0], 1), (self.closing, closes[-1], -1)):
            costs[edge], bounds[edge] = sign * end.price, (least, most) if end.level is None else end.level / unit

        balance, limits = _Rows(), _Rows()
        balance.add(0, (closes, 1), (opens, -1), (stored, -1), (released, 1))
        limits.add(0, (stored[wasteful], 1), (charges, -rises[wasteful]))
        limits.add(falls[wasteful], (released[wasteful], 1), (charges, falls[wasteful]))
        # These hold of any period that does one thing only, and spare most of the search.
        limits.add(most, (opens[wasteful], 1), (stored[wasteful], 1))
        limits.add(-least, (opens[wasteful], -1), (released[wasteful], 1))
        for groups, allowed in ((self.days, self.daily_allowance), (None, self.allowance)):
            if allowed < math.inf:
                limits.add_sums(allowed / unit, stored, np.zeros(count, np.intp) if groups is None else groups)

        with silenced():
            result = linprog(
                costs / self._money,
                *limits.matrix_and_sides(size),
                *balance.matrix_and_sides(size),
                bounds=bounds,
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

    def add(self, sides: float | Array, *terms: tuple[Indices, float | Array]) -> None:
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
