"""What a battery bought and sold in each period, and what follows from that."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plfeedback import PLFeedbackError
from plfeedback.toolkit import Finding
from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries

_TOLERANCE = 1e-7
"""How far rounding may pass a limit, as a share of the battery's energy."""


def day_edges(series: PriceSeries) -> Indices:
    """The first period of each of the market's days, and then the number of periods."""
    return np.concatenate([[0], np.flatnonzero(series.days[1:] != series.days[:-1]) + 1, [len(series)]])


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A battery's trades on a series of prices, starting from the contract's `initial_energy`.

    Attributes:
        bought, sold: The MWh at the meter in each period.
        notes: What whoever made it decided or doubts.
    """

    contract: BatteryContract
    series: PriceSeries
    bought: Array
    sold: Array
    notes: tuple[Finding, ...] = ()

    @classmethod
    def of_levels(
        cls, contract: BatteryContract, series: PriceSeries, levels: Array, notes: tuple[Finding, ...] = ()
    ) -> "Dispatch":
        """The trades that close each period with these MWh in store."""
        moves = np.diff(levels, prepend=contract.initial_energy)
        moves[np.abs(moves) < 1e-13 * contract.energy] = 0
        bought, sold = moves.clip(0) / contract.charge_efficiency, (-moves).clip(0) * contract.discharge_efficiency
        return cls(contract, series, bought + 0.0, sold + 0.0, notes)

    @cached_property
    def stored(self) -> Array:
        """The MWh that reach the store in each period."""
        return self.bought * self.contract.charge_efficiency

    @cached_property
    def energy(self) -> Array:
        """The MWh in store when each period closes."""
        return self.contract.initial_energy + np.cumsum(self.stored - self.sold / self.contract.discharge_efficiency)

    @cached_property
    def cash(self) -> Array:
        """What each period earns, after fees and wear."""
        terms, prices = self.contract, self.series.prices
        return self.sold * (prices - terms.sell_fee - terms.wear_cost) - self.bought * (prices + terms.buy_fee)

    @property
    def left_over(self) -> float:
        """What the last closing store is worth, at the contract's `final_value`."""
        return self.contract.final_value * float(self.energy[-1])

    @property
    def profit(self) -> float:
        """All the cash, and the worth of what is left over."""
        return float(self.cash.sum()) + self.left_over

    @property
    def daily_profit(self) -> Array:
        """The profit of each of the market's days. The last has the worth of what is left over."""
        by_day = np.add.reduceat(self.cash, day_edges(self.series)[:-1])
        by_day[-1] += self.left_over
        return by_day

    @property
    def cycles(self) -> float:
        """All the MWh that were stored, over the battery's energy."""
        return float(self.stored.sum()) / self.contract.energy

    def breaches(self) -> Iterator[str]:
        """Each term that the trades break, with the first period in which they do."""
        terms, hours, slack = self.contract, self.series.hours, _TOLERANCE * self.contract.energy
        edges, so_far = day_edges(self.series), np.cumsum(self.stored)
        before_today = np.repeat((so_far - self.stored)[edges[:-1]], np.diff(edges))
        off_the_end = np.zeros(len(hours))
        off_the_end[-1] = 0 if terms.final_energy is None else abs(self.energy[-1] - terms.final_energy)
        excesses = {
            "an amount is negative": -np.minimum(self.bought, self.sold),
            "it charges and discharges at once": np.minimum(self.bought, self.sold),
            "charge_power is passed": self.bought - terms.charge_power * hours,
            "discharge_power is passed": self.sold - terms.discharge_power * hours,
            "the store is above energy": self.energy - terms.energy,
            "the store is below min_energy": terms.min_energy - self.energy,
            "max_daily_cycles is passed": so_far - before_today - terms.daily_allowance,
            "max_cycles is passed": so_far - terms.allowance,
            "final_energy is missed": off_the_end,
        }
        for breach, excess in excesses.items():
            if len(broken := np.flatnonzero(~(excess <= slack))):
                at = int(broken[0])
                yield f"At {self.series[at : at + 1].labels()[0]}, {breach}, by {excess[at]:.3g} MWh."

    def checked(self) -> "Dispatch":
        """Itself, if it keeps every term. A profit that breaks one must never be reported."""
        if breaches := list(self.breaches()):
            raise PLFeedbackError(f"The dispatch breaks the battery's terms, which is a bug. {' '.join(breaches)}")
        return self

    def as_csv(self) -> str:
        """The text of `dispatch.csv`. Amounts have 15 digits, so that years of them replay to the same store."""
        terms = self.contract
        digits = 11 - int(np.ceil(np.log10(terms.energy)))
        energy = self.energy.clip(terms.min_energy, terms.energy).round(digits) + 0.0
        columns = (each.tolist() for each in (self.series.prices, self.bought, self.sold, energy))
        rows = map("{},{:.15g},{:.15g},{:.15g},{:.15g}\n".format, self.series.labels(), *columns)
        return "start,price,bought,sold,energy\n" + "".join(rows)
