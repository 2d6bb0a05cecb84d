"""A contract and its forward prices on a grid of decisions. The simulation and every baseline read these tables."""

import calendar
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
from torch import Tensor

from plfeedback import InputError
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.cycles import Cycles
from plfeedback_energy.feasibility import Reach
from plfeedback_energy.models.prices import CERTAIN_PRICES
from plfeedback_energy.rates import Array


class Deal:
    """What each of `steps` decisions needs, in float64. A contract that cannot be met is refused.

    Money is discounted to the valuation date.

    Attributes:
        at: The terms of each decision.
        days: The day of each decision.
        times: The `steps + 1` dates, in years from the valuation date.
        feasible: For each date, the inventories that lie on some schedule which meets every term but `max_cycles`.
        cycles: What `max_cycles` asks, if the contract has it.
        exposures: `(steps, factors)` weights of the factors in the log spot price.
        forward_values: The forward price of each decision, discounted from its payment.
        median_values: The same, for the spot price when every factor is zero.
        gas_in, money_in: The gas bought and the money paid for each unit injected.
        gas_out, money_out: The gas sold and the money received for each unit withdrawn.
        holding_costs: The money paid for each unit of a step's opening inventory.
        final_value: The money received for each unit that is left.
    """

    def __init__(self, contract: Contract, daily_forwards: Sequence[float], steps: int, source: str) -> None:
        self.contract, self.steps, self.model = contract, steps, contract.model or CERTAIN_PRICES
        reach = self.reach = Reach(contract, steps)
        self.terms, self.at, self.capacity = reach.terms, reach.at, reach.terms.capacity
        self.reachable, self.viable = reach.reachable(source), reach.viable()
        self.feasible = [reach.common(*pair) for pair in zip(self.reachable, self.viable, strict=True)]
        self.level_range = min(each[0][0] for each in self.feasible), max(each[-1][1] for each in self.feasible)
        self.cycles = None if self.terms.budget is None else Cycles(reach, source)
        self.days = [reach.day(n) for n in range(steps)]
        self.times = np.linspace(contract.years_to(contract.first_day), contract.years_to(contract.end), steps + 1)
        self.dt = float(self.times[-1] - self.times[0]) / steps
        self._fading = max(self.model.mean_reversion * self.dt, 1e-9) / (max(-self.move_range[0], 0.0) or 1.0)
        self._set_prices(daily_forwards, source)
        self._set_cash_flows()

    def _set_prices(self, daily_forwards: Sequence[float], source: str) -> None:
        contract, paid = self.contract, self.times[:-1]
        if self.model.noise_dim and min(daily_forwards) <= 0:
            n = next(n for n, price in enumerate(daily_forwards) if price <= 0)
            raise InputError(
                f"The forward for {contract.first_day + timedelta(n)} is {daily_forwards[n]:g}, but a lognormal "
                f"model needs positive prices. Correct the curve, or remove `model` from {source} to take prices as "
                "certain."
            )
        self.forwards = np.array([daily_forwards[(day - contract.first_day).days] for day in self.days])
        if contract.settlement_day is not None:
            paid = np.array([contract.years_to(_settlement(day, contract.settlement_day)) for day in self.days])
        self.settlement_discounts = contract.discounts(paid)
        self.forward_values = self.forwards * self.settlement_discounts
        self.exposures = self.model.exposures(self.days)
        self.variances = np.array([self.variance(n, t) for n, t in enumerate(self.times[:-1])])
        self.median_values = self.forward_values * np.exp(-self.variances / 2)

    def _set_cash_flows(self) -> None:
        self.kept, holding, cost_in, cost_out, fuel_in, fuel_out = np.array([step[3:] for step in self.at]).T
        discounts, strike = self.contract.discounts(self.times), self.terms.strike
        side, strikes = 1 if strike is None else -1, (strike or 0.0) * self.settlement_discounts
        self.gas_in, self.money_in = side * (1 + fuel_in), strikes + discounts[:-1] * cost_in
        self.gas_out, self.money_out = side * (1 - fuel_out), strikes - discounts[:-1] * cost_out
        self.holding_costs, self.final_value = discounts[:-1] * holding, float(discounts[-1] * self.terms.final_value)

    @property
    def has_fees(self) -> bool:
        """Whether any cash flow is not in proportion to the price of gas."""
        return bool(self.final_value or np.any([self.money_in, self.money_out, self.holding_costs]))

    @property
    def has_spread(self) -> bool:
        """Whether a unit in ever costs more than a unit out earns."""
        return bool((self.gas_in != self.gas_out).any() or (self.money_in != self.money_out).any())

    @property
    def has_concave_rates(self) -> bool:
        rates = {rate for step in self.at for rate in (step.injection, step.withdrawal)}
        return all(rate.is_concave(self.capacity) for rate in rates)

    @property
    def rationed(self) -> bool:
        """Whether `max_cycles` can bind, so that decisions depend on what has been injected."""
        return self.cycles is not None and self.cycles.can_bind

    @property
    def move_range(self) -> tuple[float, float]:
        """The least and the largest move of any step."""
        return (
            -max(max(step.withdrawal.volumes) for step in self.at),
            max(max(step.injection.volumes) for step in self.at),
        )

    @property
    def months(self) -> list[str]:
        """The month of each decision, as `YYYY-MM`."""
        return [f"{day:%Y-%m}" for day in self.days]

    def variance(self, step: int, years: float) -> float:
        """What the log price of a step gains in variance over the last `years` before it."""
        return float(self.exposures[step] @ self.model.covariance(years) @ self.exposures[step])

    def gas_values(self, step: int, factors: Array) -> Array:
        """The spot price at each row of factors, discounted from its payment."""
        return self.median_values[step] * np.exp(factors @ self.exposures[step])

    def unit_prices(self, step: int | slice, gas_values: Array) -> tuple[Array, Array]:
        """What a unit injected costs, and what a unit withdrawn earns, at these discounted prices of gas."""
        return gas_values * self.gas_in[step] + self.money_in[step], gas_values * self.gas_out[step] + self.money_out[
            step
        ]

    def traded(self, moves: Array) -> tuple[Array, Array]:
        """The volumes that `(steps, paths)` moves buy and sell, with fuel."""
        net = moves * np.where(moves > 0, self.gas_in[:, None], self.gas_out[:, None])
        return net.clip(min=0), (-net).clip(min=0)

    def gain(self, step: int | slice, gas_values: Array, moves: Array) -> Array:
        """The discounted cash flows of these moves."""
        cost, revenue = self.unit_prices(step, gas_values)
        return -moves * np.where(moves > 0, cost, revenue)

    def moves_of(self, levels: Array) -> Array:
        """The moves that lead through these inventories. Dates are on the last axis."""
        return levels[..., 1:] - self.kept * levels[..., :-1]

    def levels_of(self, moves: Sequence[float]) -> Array:
        """The `steps + 1` inventories that one schedule of moves leads through."""
        levels = [self.terms.opening]
        for kept, move in zip(self.kept, moves, strict=True):
            levels.append(kept * levels[-1] + move)
        return np.array(levels)

    def profit(self, gas_values: Array, levels: Array) -> Any:
        """All the cash flows of these inventories. Dates are on the last axis."""
        trading = self.gain(slice(None), gas_values, self.moves_of(levels)).sum(-1)
        return trading - levels[..., :-1] @ self.holding_costs + self.final_value * levels[..., -1]

    def exposed(self, held: Tensor) -> Tensor:
        """How much of an inventory feels a shock to the short factor. Gas takes time to sell, and the shock fades."""
        return -(-self._fading * held).expm1() / self._fading


def _settlement(day: date, settlement_day: int) -> date:
    year, month = (day.year + 1, 1) if day.month == 12 else (day.year, day.month + 1)
    return date(year, month, min(settlement_day, calendar.monthrange(year, month)[1]))
