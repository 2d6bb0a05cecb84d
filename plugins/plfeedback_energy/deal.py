"""A contract and its forward prices on a grid of decisions. The simulation and every baseline read these tables."""

import calendar
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
from torch import Tensor

from plfeedback import InputError
from plfeedback_energy.contract import Contract
from plfeedback_energy.feasibility import Reach
from plfeedback_energy.models.factors import DAYS_A_YEAR
from plfeedback_energy.models.prices import CERTAIN_PRICES
from plfeedback_energy.rates import Array


class Deal:
    """What each of `steps` decisions needs, in float64. A contract that cannot be met is refused.

    Attributes:
        days: The day of each decision.
        times: The `steps + 1` dates, in years from the valuation date.
        feasible: For each date, the inventories that lie on some schedule which meets every term.
        forward_values: The forward price of each decision, discounted from its payment.
        median_values: The same, for the spot price when both factors are zero.
        discounts: The discount factor of money paid on the day.
    """

    def __init__(self, contract: Contract, daily_forwards: Sequence[float], steps: int, source: str) -> None:
        self.contract, self.steps, self.model = contract, steps, contract.model or CERTAIN_PRICES
        self.reach = Reach(contract, steps)
        self.reachable, self.viable = self.reach.reachable(source), self.reach.viable()
        self.feasible = [self.reach.common(*pair) for pair in zip(self.reachable, self.viable, strict=True)]
        self.days = [self.reach.day(n) for n in range(steps)]
        self.times = np.linspace(self._years(contract.start), self._years(contract.end), steps + 1)
        self.dt = float(self.times[-1] - self.times[0]) / steps

        self.forwards = np.array([daily_forwards[(day - contract.start).days] for day in self.days])
        paid = self.times[:-1]
        if contract.settlement_day is not None:
            paid = np.array([self._years(_settlement(day, contract.settlement_day)) for day in self.days])
        self.settlement_discounts = np.exp(-contract.interest_rate * paid)
        self.discounts = np.exp(-contract.interest_rate * self.times[:-1])
        self.forward_values = self.forwards * self.settlement_discounts
        self.variances = np.array([self.model.covariance(t).sum() for t in self.times[:-1]])
        self.median_values = self.forward_values * np.exp(-self.variances / 2)

        if self.model.noise_dim and min(daily_forwards) <= 0:
            n = next(n for n, price in enumerate(daily_forwards) if price <= 0)
            raise InputError(
                f"The forward for {contract.start + timedelta(n)} is {daily_forwards[n]:g}, but a lognormal "
                f"model needs positive prices. Correct the curve, or remove `model` from {source} to take prices as "
                "certain."
            )

    @property
    def has_fees(self) -> bool:
        """Whether any cash flow is not in proportion to the price of gas."""
        return self.contract.injection_cost + self.contract.withdrawal_cost > 0

    @property
    def has_concave_rates(self) -> bool:
        return all(rate.is_concave(self.contract.capacity) for rate in (self.reach.injection, self.reach.withdrawal))

    @property
    def months(self) -> list[str]:
        """The month of each decision, as `YYYY-MM`."""
        return [f"{day:%Y-%m}" for day in self.days]

    def unit_prices(self, step: int | slice, gas_values: Array) -> tuple[Array, Array]:
        """What a unit injected costs, and what a unit withdrawn earns, at these discounted prices of gas."""
        terms, discount = self.contract, self.discounts[step]
        return (
            gas_values * (1 + terms.injection_fuel) + discount * terms.injection_cost,
            gas_values * (1 - terms.withdrawal_fuel) - discount * terms.withdrawal_cost,
        )

    def traded(self, moves: Array) -> tuple[Array, Array]:
        """The volumes that these moves buy and sell, with fuel."""
        terms = self.contract
        return moves.clip(min=0) * (1 + terms.injection_fuel), (-moves).clip(min=0) * (1 - terms.withdrawal_fuel)

    def gain(self, step: int | slice, gas_values: Array, moves: Array) -> Array:
        """The discounted cash flows of these moves."""
        cost, revenue = self.unit_prices(step, gas_values)
        return -moves * np.where(moves > 0, cost, revenue)

    def exposed(self, held: Tensor) -> Tensor:
        """How much of an inventory feels a shock to the short factor. Gas takes time to sell, and the shock fades."""
        fading = max(self.model.mean_reversion * self.dt, 1e-9) / (max(self.reach.withdrawal.volumes) or 1.0)
        return -(-fading * held).expm1() / fading

    def _years(self, day: date) -> float:
        return (day - self.contract.valued_on).days / DAYS_A_YEAR


def _settlement(day: date, settlement_day: int) -> date:
    year, month = (day.year + 1, 1) if day.month == 12 else (day.year, day.month + 1)
    return date(year, month, min(settlement_day, calendar.monthrange(year, month)[1]))
