"""A battery in the policy's units, and what its charge is worth if prices turn out as expected."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.contracts.battery import BatteryContract

BANDS = 16
"""The store is cut into this many equal bands, from the bottom up, each with its own worth."""
_MOST_DAYS_AHEAD, _HALVINGS = 6, 5


class Store(NamedTuple):
    """Amounts are shares of the usable energy, so the charge runs from 0 to 1. Rates are for an hour."""

    contract: BatteryContract
    usable: float
    rise: float
    fall: float
    daily: float

    @classmethod
    def of(cls, contract: BatteryContract) -> "Store":
        usable = contract.energy - contract.min_energy
        rise = contract.charge_power * contract.charge_efficiency / usable
        fall = contract.discharge_power / contract.discharge_efficiency / usable
        return cls(contract, usable, rise, fall, max(contract.daily_allowance / usable, 1e-9))

    @property
    def cycle_hours(self) -> float:
        """To fill and then empty."""
        return 1 / self.rise + 1 / self.fall

    @property
    def days_ahead(self) -> int:
        """How many later days bear on today's moves."""
        return min(math.ceil(self.cycle_hours / 24), _MOST_DAYS_AHEAD)

    def terms(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """What a stored MWh costs, and what a released one earns."""
        return self.contract.cost_of_storing(prices), self.contract.gain_of_releasing(prices)

    def prices_at(self, costs: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `terms`."""
        contract = self.contract
        buy = costs * contract.charge_efficiency - contract.buy_fee
        return buy, gains / contract.discharge_efficiency + contract.sell_fee + contract.wear_cost

    def closing_worth(self, later: Tensor, toll: Tensor | float = 0.0) -> Tensor:
        """`(days, bands)` worths at the end of days that are followed by days with these `(days, slots)` prices."""
        costs, gains = self.terms(later)
        worth = (gains + costs + toll).mean(1, keepdim=True).expand(-1, BANDS) / 2
        for _ in range(self.days_ahead):
            *_, worth = self.worths(costs + toll, gains, worth)
        return worth

    def worths(self, costs: Tensor, gains: Tensor, worth: Tensor) -> Iterator[Tensor]:
        """The `(days, bands)` worths of a MWh at the end of each slot from the last back, and then at the day's start.

        This is dynamic programming on the slope of the value, which known prices keep concave (Xu, Korpås and Botterud,
        2020). A rate that is no whole number of bands is a mixture of the two nearest.
        """
        hours = 24 / costs.shape[1]
        for cost, gain in zip(costs.T.flip(0)[..., None], gains.minimum(costs).T.flip(0)[..., None], strict=True):
            yield worth
            worth = _after_trading(worth, cost, self.rise * hours * BANDS)
            worth = -_after_trading(-worth.flip(1), -gain, self.fall * hours * BANDS).flip(1)
        yield worth

    def planned(self, costs: Tensor, gains: Tensor, closing: Tensor, charge: Tensor, blur: Tensor) -> Tensor:
        """The `(days, slots)` best moves at these prices. A band trades in part if it gains under about `blur`."""
        worths = torch.stack([*self.worths(costs, gains, closing)][-2::-1], dim=1)
        fill_to, empty_to = (
            ((worths - each[..., None]) / blur[..., None]).sigmoid().mean(2) for each in (costs, gains)
        )
        hours, moves = 24 / costs.shape[1], []
        for low, high in zip(fill_to.T, empty_to.maximum(fill_to).T, strict=True):
            moves.append((charge.clamp(low, high) - charge).clamp(-self.fall * hours, self.rise * hours))
            charge = charge + moves[-1]
        return torch.stack(moves, dim=1)

    def daily_toll(self, costs: Tensor, gains: Tensor, closing: Tensor) -> Tensor:
        """`(days, 1)` charges on storing, under which the plan for these prices keeps to `max_daily_cycles`.

        A range of them may give the same plan. The middle of it leaves most room for a surprise.
        """
        none = torch.zeros(len(costs), 1)
        if self.daily > 24 / self.cycle_hours + 1:
            return none
        most = (gains.amax(1, keepdim=True) - costs.amin(1, keepdim=True)).relu() + 1e-6
        # A day that opens as it would close stores its own share, and no other day's.
        opening = (0.5 + self.planned(costs, gains, closing, 0.5 + none[:, 0], 1e-3 * most).sum(1)).clamp(0, 1)

        def least_that_keeps(limit: float) -> Tensor:
            low, high = none, most
            for n in range(1 + _HALVINGS):
                toll = (low + high) / 2 * (n > 0)
                keeps = self.planned(costs + toll, gains, closing, opening, 1e-3 * most).relu().sum(1)[:, None] <= limit
                low, high = low.where(keeps, toll), toll.where(keeps, high)
            return high

        least = least_that_keeps(1.03 * self.daily)
        return (least + least_that_keeps(0.9 * self.daily)) / 2 * (least > 0)


def _after_trading(worth: Tensor, price: Tensor, reach: float) -> Tensor:
    """Each band is worth no more than the price, if the `reach` bands above it may be bought at that price."""
    whole, part = divmod(min(reach, BANDS), 1)
    capped = worth.minimum(price)
    above = torch.cat([worth, capped[:, -1:].expand(-1, int(whole) + 1)], dim=1)[:, int(whole) :]
    return torch.lerp(above[:, :BANDS].maximum(capped), above[:, 1:].maximum(capped), part)


def total_worth(worth: Tensor, charge: Tensor) -> Tensor:
    """Of `(batch,)` charges, from the `(batch, bands)` worths."""
    bands = worth.shape[1]
    return (worth * (bands * charge[:, None] - torch.arange(bands).to(worth)).clamp(0, 1)).sum(1) / bands
