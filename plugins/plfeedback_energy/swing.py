"""A swing contract as a control problem."""

import math
from datetime import date, timedelta

import torch
from torch import Tensor

from plfeedback import InputError, Recipe
from plfeedback_energy.contract import MAX_DAYS, Contract
from plfeedback_energy.flow import Flow
from plfeedback_energy.terms import parse_terms

# Only the days between dates matter.
_TODAY = date(2025, 1, 1)


class Swing(Flow):
    """Take gas each day at a fixed strike, within daily and total limits, and sell it at the spot price.

    The state is (volume taken, short factor, long factor), time is in years from today, and the control is the volume
    taken in a step. Prices follow the model of `storage`.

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
    """

    state_names = ("volume taken", "short factor", "long factor")
    control_names = ("volume",)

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
    ) -> None:
        forwards = _checked_forwards(days, first_day, forward)
        _check_terms(days, strike, daily_max, total_min, total_max)
        start = _TODAY + timedelta(first_day)
        end = start + timedelta(days)
        model = {"mean_reversion": mean_reversion, "short_vol": short_vol, "long_vol": long_vol}
        # The volume taken is a store that only fills.
        terms = {
            "valuation_date": _TODAY,
            "start": start,
            "end": end,
            "capacity": total_max,
            "injection": daily_max,
            "withdrawal": 0,
            "limits": [{"date": end, "min": total_min}],
            "interest_rate": interest_rate,
            "model": model | {"correlation": correlation},
        }
        super().__init__(parse_terms(Contract, terms, "swing"), forwards, "swing")
        self.strike, self._total_min = strike, total_min

    @property
    def scales_with_prices(self) -> bool:
        return self.strike == 0

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (self.strike * self.grid.lookup(self._discounts, t).to(x) - self._gas_value(t, x)) * u[:, 0]

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The profit of a rough hedge of the gas that is still to come."""
        taken, shocks = x[:, 0] + u[:, 0], self._shocks(z)
        left = (self.horizon - t - dt).relu()
        most = torch.minimum(self.contract.capacity - taken, self.reach.injection.volumes[0] / self.grid.dt * left)
        least, moneyness = (self._total_min - taken).relu(), self._gas_value(t, x) / max(self.strike, 1e-6) - 1
        coming = torch.lerp(least, most, (moneyness / self._spread()).sigmoid())
        fading = (self.model.mean_reversion * left).clamp(min=1e-6)
        return self._gas_value(t, x) * coming * (-torch.expm1(-fading) / fading * shocks[:, 0] + shocks[:, 1])

    def _spread(self) -> float:
        """About how far the price must be from the strike to settle the choice."""
        return max(math.sqrt(self.model.covariance(self.horizon).sum()) / 3, 1e-3)

    def recipe(self) -> Recipe:
        return Recipe(policy="target_levels", iterations=1500, batch_size=1024, learning_rate=2e-2)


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


def _check_terms(days: int, strike: float, daily_max: float, total_min: float, total_max: float) -> None:
    for name, number in {"strike": strike, "total_min": total_min}.items():
        if not 0 <= number < math.inf:
            raise InputError(f"swing: {name} is {number:g}. Give a finite number that is not negative.")
    for name, number in {"daily_max": daily_max, "total_max": total_max}.items():
        if not 0 < number < math.inf:
            raise InputError(f"swing: {name} is {number:g}. Give a finite, positive number.")
    if total_min > total_max:
        raise InputError(f"swing: total_min ({total_min:g}) is above total_max ({total_max:g}). Swap them.")
    if total_min > days * daily_max + 1e-10 * total_max:
        raise InputError(
            f"swing: total_min asks for {total_min:g}, but {days} days at a daily_max of {daily_max:g} give only "
            f"{days * daily_max:g}. Lower total_min, or raise daily_max."
        )
