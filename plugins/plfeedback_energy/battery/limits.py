"""What a battery's terms allow on a series of periods, whatever the prices are."""

from itertools import pairwise

import numpy as np

from plfeedback import InputError
from plfeedback_energy.arrays import Array
from plfeedback_energy.battery.dispatch import Dispatch, day_edges
from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries


def most_moves(contract: BatteryContract, hours: Array) -> tuple[Array, Array]:
    """The MWh by which the store can rise, and by which it can fall, in periods of these lengths."""
    rises = contract.charge_power * contract.charge_efficiency * hours
    return rises, contract.discharge_power / contract.discharge_efficiency * hours


def require_feasible(contract: BatteryContract, series: PriceSeries) -> None:
    """Refuse a `final_energy` that these periods cannot reach, naming the term that is in the way."""
    if contract.final_energy is None:
        return
    needed, (rises, falls) = contract.final_energy - contract.initial_energy, most_moves(contract, series.hours)
    by_day = np.add.reduceat(rises, day_edges(series)[:-1])
    reaches = {"discharge_power": falls.sum()}
    if needed > 0:
        reaches = {
            "charge_power": rises.sum(),
            "max_daily_cycles": by_day.clip(max=contract.daily_allowance).sum(),
            "max_cycles": contract.allowance,
        }
    for term, reach in reaches.items():
        if abs(needed) > reach + 1e-12 * contract.energy:
            raise InputError(
                f"final_energy ({contract.final_energy:,.10g} MWh) cannot be reached from initial_energy "
                f"({contract.initial_energy:,.10g} MWh): in these {series.hours.sum():,.6g} hours, {term} lets the "
                f"store {'rise' if needed > 0 else 'fall'} by only {reach:,.6g} MWh. Change one of those terms, or "
                "give more prices."
            )


class Operator:
    """Runs a battery through a series a day at a time, as near to what is wanted as the terms allow.

    It keeps `final_energy` within reach, and reads no price. So a rule that it runs is as causal as its wishes are.

    Attributes:
        days: The periods of each day.
        level: The MWh in store.
        allowance: The MWh that `max_cycles` still allows to be stored.
    """

    def __init__(self, contract: BatteryContract, series: PriceSeries) -> None:
        require_feasible(contract, series)
        self._contract, self._series, edges = contract, series, day_edges(series)
        self.days = [slice(*pair) for pair in pairwise(edges.tolist())]
        self.level, self.allowance = contract.initial_energy, contract.allowance
        self._levels: list[float] = []
        self._today = 0
        self._rises, self._falls = most_moves(contract, series.hours)
        self._later_rises = _after(np.add.reduceat(self._rises, edges[:-1]).clip(max=contract.daily_allowance))
        final = contract.final_energy
        self._final = contract.min_energy if final is None else final
        self._ceilings = np.minimum(contract.energy, (np.inf if final is None else final) + _after(self._falls))

    def lowest_close(self) -> float:
        """The least that the store can hold at the end of the coming day."""
        drained = self.level - self._falls[self.days[self._today]].sum()
        refilled = min(self._later_rises[self._today], self.allowance)
        return float(max(self._contract.min_energy, drained, self._final - refilled))

    def fair_allowance(self, close: float | None) -> float:
        """The MWh that the coming day may store: those that it needs to end at `close`, and its share of the spare."""
        needed, kept_back = (0.0, 0.0) if close is None else (max(0, close - self.level), max(0, self._final - close))
        spare = max(0, self.allowance - needed - kept_back) / (len(self.days) - self._today)
        return min(self._contract.daily_allowance, needed + spare)

    def run_day(self, lows: Array, highs: Array) -> None:
        """In each period of the coming day, charge up to its low, or discharge down to its high."""
        day, later = self.days[self._today], float(self._later_rises[self._today])
        level, allowance, today = self.level, self.allowance, self._contract.daily_allowance
        least, final, rises = self._contract.min_energy, self._final, self._rises[day]
        columns = (lows, highs, rises, self._falls[day], _after(rises), self._ceilings[day])
        for low, high, rise, fall, rest, ceiling in zip(*(each.tolist() for each in columns), strict=True):
            floor = max(least, final - min(allowance, min(today, rest) + later))
            wanted = min(max(min(max(level, low), high), floor), ceiling)
            if wanted > level:
                stored = min(wanted - level, rise, today, allowance)
                level, today, allowance = level + stored, today - stored, allowance - stored
            else:
                level = max(wanted, level - fall)
            self._levels.append(level)
        self.level, self.allowance, self._today = level, allowance, self._today + 1

    def dispatch(self) -> Dispatch:
        """The trades, once every day has been run."""
        return Dispatch.of_levels(self._contract, self._series, np.array(self._levels))


def follow(contract: BatteryContract, series: PriceSeries, lows: Array, highs: Array) -> Dispatch:
    """Charge up to each period's low level and discharge down to its high one, as far as every term allows."""
    operator = Operator(contract, series)
    for day in operator.days:
        operator.run_day(lows[day], highs[day])
    return operator.dispatch()


def _after(amounts: Array) -> Array:
    """For each, the sum of those that follow it."""
    return np.append(np.cumsum(amounts[:0:-1])[::-1], 0.0)
