"""A swing contract as an asset, and as a control problem."""

import inspect
import math
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from plfeedback import Exhibit, InputError, Problem, Recipe
from plfeedback_energy.arrays import Array, Tables
from plfeedback_energy.assets.inventory import Action, Inventory
from plfeedback_energy.assets.terms import DayTerms, InventoryTerms, Window
from plfeedback_energy.contracts.base import MAX_DAYS, Contract
from plfeedback_energy.contracts.swing import SwingContract
from plfeedback_energy.contracts.terms import parse_terms
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import Indexation
from plfeedback_energy.problem import ContractProblem

if TYPE_CHECKING:
    from plfeedback import Solution

# Only the days between dates matter.
_TODAY = date(2025, 1, 1)
_SHORT_DAYS = 92


class SwingAsset(Inventory):
    """The volume taken is a store that only fills. Each unit costs the strike, and is sold at spot."""

    level_name, move_name = "Volume taken", "Take"
    actions = (Action("Take", rises=True, below=False),)
    contract: SwingContract

    def __init__(self, contract: Contract, decisions: Decisions, source: str) -> None:
        assert isinstance(contract, SwingContract)
        self._days = contract.by_day()
        factors, self.strikes = np.array(self._days, float)[decisions.periods, 2:].T
        if contract.index and factors.any():
            if decisions.steps != len(self._days):
                raise InputError(f"{source}: an indexed strike needs a decision a day. Leave time_steps out.")
            self.indexation = Indexation(factors, self.strikes, contract.index.fixings)
        self.strike_varies = bool(self.indexation or np.ptp(self.strikes))
        super().__init__(contract, decisions, source)

    def state_terms(self) -> InventoryTerms:
        contract, first, taken = self.contract, self.contract.first_day, self.contract.taken_so_far or 0.0
        windows = [Window("taken_so_far", first, first, taken, taken), *(Window(*each) for each in contract.totals())]
        days = [DayTerms(injection=((0, day.daily_max),), withdrawal=((0, 0 - day.daily_min),)) for day in self._days]
        reach = taken + math.fsum(day.daily_max for day in self._days) or contract.daily_max
        most = contract.total_max or max(reach, *(window.min or 0 for window in windows))
        return InventoryTerms(most, taken, windows, days)

    def unit_cost(self) -> tuple[float, Array]:
        return -1.0, self.strikes * self.payment_discounts

    def tables(self) -> Tables:
        # A hedge looks ahead to the later steps whose strike is known tomorrow: their years, and their least and most
        # volumes. The last column is the most that the steps after them allow.
        rates = np.array([(self.decisions.dt, -step.withdrawal.at(0), step.injection.at(0)) for step in self.at])
        to_come, months = np.vstack([rates[::-1].cumsum(0)[::-1], [0, 0, 0]]), np.array(self.decisions.months)
        stops = months.searchsorted([*months[1:], months[-1]], side="right") if self.indexation else [-1] * self.steps
        return super().tables() | {"ahead": np.column_stack([to_come[1:] - to_come[stops], to_come[stops, 2]])}


class Swing(ContractProblem):
    """Take gas each day at a strike, within daily and total limits, and sell it at the spot price.

    The state is (volume taken, short factor, long factor), time is in years from today, and the control is the volume
    taken in a step. An indexed strike puts the log of its index, over today's figure for it, after the volume. That is
    zero if the index has fixed. Prices follow the model of `storage`, and its further factors come last.

    Give either `contract` and `curve`, or the other arguments.

    Args:
        days: Days on which gas may be taken.
        first_day: Days from today to the first of them.
        forward: The forward price, or one for each day.
        strike: The price paid for each unit.
        daily_max: The most that may be taken in a day.
        total_min: The least that must be taken in all.
        total_max: The most that may be taken in all.
        mean_reversion: Of the short factor, a year.
        short_vol: Of the short factor, a year.
        long_vol: Of the long factor, a year.
        correlation: Between the two factors.
        interest_rate: Continuous, a year.
        contract: A YAML file of terms with `kind: swing`, or the terms themselves.
        curve: A file of forward prices, or rows of [first day, last day, price].
    """

    contract_kind, asset_class = "swing", SwingAsset
    control_names = ("volume",)
    asset: SwingAsset
    contract: SwingContract

    def __init__(
        self,
        days: int = 31,
        first_day: int = 1,
        forward: float | list[float] = 20.0,
        strike: float = 20.0,
        daily_max: float = 6.0,
        total_min: float = 140.0,
        total_max: float = 200.0,
        mean_reversion: float = 4.0,
        short_vol: float = 0.7,
        long_vol: float = 0.0,
        correlation: float = 0.0,
        interest_rate: float = 0.0,
        contract: str | Path | dict[str, Any] | None = None,
        curve: str | Path | list[list[Any]] | None = None,
    ) -> None:
        self._is_dated = contract is not None or curve is not None
        if self._is_dated:
            self._refuse_other_terms()
            if contract is None or curve is None:
                raise InputError("swing: contract and curve go together. Give both, or neither.")
            super().__init__(*self._read(contract, curve))
            return
        forwards = _checked_forwards(days, first_day, forward)
        start = _TODAY + timedelta(first_day)
        model = {"mean_reversion": mean_reversion, "short_vol": short_vol, "long_vol": long_vol}
        terms: dict[str, Any] = {
            "kind": "swing",
            "valuation_date": _TODAY,
            "start": start,
            "end": start + timedelta(days),
        }
        terms |= {"strike": strike, "daily_max": daily_max, "total_min": total_min, "total_max": total_max}
        terms |= {"interest_rate": interest_rate, "model": model | {"correlation": correlation}}
        super().__init__(parse_terms(SwingContract, terms, "swing"), forwards, "swing")

    def _plain_arguments(self) -> dict[str, Any]:
        return {name: value for name, value in Problem.arguments(self).items() if name not in ("contract", "curve")}

    def _refuse_other_terms(self) -> None:
        defaults = inspect.signature(type(self)).parameters
        if given := [name for name, value in self._plain_arguments().items() if value != defaults[name].default]:
            raise InputError(f"swing: {given[0]} cannot be given with a contract file. State it in the contract.")

    def arguments(self) -> dict[str, Any]:
        return super().arguments() if self._is_dated else self._plain_arguments()

    @property
    def strike(self) -> Any:
        """As the contract states it: a number, rows of a date and a number, or the terms of an index."""
        return self.contract.strike

    def signals(self, t: Tensor, x: Tensor) -> list[Tensor]:
        return [self._moneyness(t, x)] if self.asset.strike_varies else []

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The profit of a rough hedge of the gas that is still to come at a known strike."""
        taken, shocks = x[:, 0] + u[:, 0], self._shocks(t, z)
        left, fewest, most, later = self._row(self._asset_tables, t, x)("ahead")
        most = torch.minimum(self.asset.capacity - taken, most)
        least = torch.maximum(self.contract.total_min - later - taken, fewest)
        coming = torch.lerp(least, most, (self._moneyness(t, x) / self._spread()).sigmoid())
        fading = (self.model.scales.mean_reversion * left).clamp(min=1e-6)
        hedged = self._gas_spot(t, x) * coming * (-torch.expm1(-fading) / fading * shocks[0] + shocks[1])
        return hedged + self._spike_hedge(t, x, z, most, self.asset.move_range[1])

    def _gas_spot(self, t: Tensor, x: Tensor) -> Tensor:
        factors = self._factors(x)[-len(self.model.gas.factor_names) :]
        return self.model.gas.spot(self._row(self._model_tables, t, x), factors)

    def _moneyness(self, t: Tensor, x: Tensor) -> Tensor:
        """What a unit taken earns, as a share of the strike or, if that varies, of the larger of it and the price."""
        if not self.asset.strike_varies:
            return self._spot(t, x) / max(float(self.asset.strikes[0]), 1e-6) - 1
        margin = self._spot(t, x) - self._row(self._asset_tables, t, x)("cash")[1]
        return margin / (self._gas_spot(t, x).abs() + (-margin).relu() + 1e-12)

    def _spread(self) -> float:
        """About how far the price must be from the strike to settle the choice."""
        return max(math.sqrt(self.model.scales.total_variance) / 3, 1e-3)

    def recipe(self) -> Recipe:
        if not self._is_dated:
            return Recipe(policy="target_levels", iterations=1500, batch_size=1024, learning_rate=2e-2)
        recipe = super().recipe()
        is_short = self.contract.delivery.days <= _SHORT_DAYS
        return replace(recipe, batch_size=1024) if self.noise_dim and is_short else recipe

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        return super().exhibits(solution) if self._is_dated else []


def _checked_forwards(days: int, first_day: int, forward: float | list[float]) -> list[float]:
    for name, count, least in (("days", days, 1), ("first_day", first_day, 0)):
        if not isinstance(count, int) or not least <= count <= MAX_DAYS:
            raise InputError(f"swing: {name} is {count!r}. Give a whole number from {least} to {MAX_DAYS:,}.")
    forwards = [float(price) for price in forward] if isinstance(forward, list | tuple) else [float(forward)] * days
    if len(forwards) != days:
        raise InputError(f"swing: forward has {len(forwards)} prices, but days is {days}. Give one, or one a day.")
    if bad := [price for price in forwards if not 0 < price < math.inf]:
        raise InputError(f"swing: forward holds {bad[0]:g}, but a lognormal model needs positive prices. Correct it.")
    return forwards
