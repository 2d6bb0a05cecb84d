"""A portfolio split into single contracts, by putting a price on what ties them together.

The shared limits become one more store, the hub. It has the limits for its rates, and holds the sum of the parts'
moves. The portfolio is then the parts and the hub, under the rule that the hub's move is the net of theirs. Lagrange
multipliers take the place of that rule: a price that the parts pay the hub for each unit, and a spread that it pays
them for each unit moved, since their moves add up to at least its own. Each can then be solved alone, and for any
multipliers the sum of their optima is at least the portfolio's. This is Lagrangian decomposition (Guignard and Kim,
1987). A price on the limits alone would be the same with a hub of endless capacity, and is several times looser.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.assets.inventory import Action, Inventory
from plfeedback_energy.assets.terms import DayTerms, InventoryTerms, Window
from plfeedback_energy.portfolio.pool import Pool


class Hub(Inventory):
    """Its inventory is the net of all moves so far, from an opening that keeps it positive. It has no cash flows."""

    level_name, move_name, actions = (
        "Net inventory",
        "Net injection",
        (Action("Inject a net", True, True), Action("Withdraw a net", False, False)),
    )

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        super().__init__(pool.parts[0].contract, pool.decisions, "the shared limits")

    def state_terms(self) -> InventoryTerms:
        pool, moved, rates = self._pool, np.zeros((self.steps + 1, 2)), np.zeros((self.steps, 2))
        for sign, part in zip(pool.signs.astype(int), pool.parts, strict=True):
            ends = np.array([(union[0][0], union[-1][1]) for union in part.feasible])
            lost = np.cumsum([(0, 0), *((1 - part.kept[:, None]) * ends[:-1])], axis=0)
            moved += sign * (ends - part.opening + lost)[:, ::sign]
            rates += np.array([(max(at.injection.volumes), max(at.withdrawal.volumes)) for at in part.at])[:, ::sign]
        opening, rates = -moved.min(), rates.clip(0, pool.limits)
        days = [self.decisions.day(n) for n in range(self.steps + 1)]
        windows = [Window("the parts", day, day, *ends) for day, ends in zip(days, moved + opening, strict=True)]
        by_period = [DayTerms(((0, injection),), ((0, withdrawal),)) for injection, withdrawal in rates.tolist()]
        return InventoryTerms(max(np.ptp(moved), pool.spans.min()), opening, windows, by_period)

    def unit_cost(self) -> tuple[float, float]:
        return 0.0, 0.0


class Multipliers(NamedTuple):
    price: Tensor
    """`(steps, points)`: what the parts pay the hub for a unit of their net injection."""
    spread: Tensor
    """The same shape, and not negative."""
    cycles: Tensor
    """`(contracts,)`, not negative: a price on each unit injected, which takes the place of `max_cycles`."""


class Relaxation:
    """The contracts that a pool splits into.

    Attributes:
        contracts: The parts that differ, and then the hub.
        copies: How many of each there are.
    """

    def __init__(self, pool: Pool, hub: Inventory) -> None:
        terms = [part.contract.model_dump_json() for part in pool.parts]
        places = [terms.index(each) for each in Counter(terms)]
        self.contracts = [*(pool.parts[k] for k in places), hub]
        self.copies = np.array([*Counter(terms).values(), 1])
        self._budgets = torch.tensor([each.budget.total if each.budget else 0.0 for each in self.contracts]).double()
        self._is_limited = torch.tensor([each.budget is not None for each in self.contracts])
        self._signs = torch.tensor([*pool.signs[places], -1.0]).double()[:, None]
        self._credits = torch.tensor([*np.ones(len(places)), -1.0]).double()[:, None]
        cash = np.array([[each.gas_in, each.money_in, each.gas_out, each.money_out] for each in self.contracts])
        # The hub pays the bid-offer spread on its move. Fuel may offset that move, so the parts are credited for it.
        slack = pool.half_spreads * np.abs(cash[:, ::2] - self._signs.numpy()[..., None])
        slack[-1] *= -1
        cash[:, 1::2] -= slack * [[1], [-1]]
        self._cash = torch.from_numpy(cash).permute(1, 2, 0)[..., None]

    def unit_prices(self, steps: slice, prices: Tensor, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
        """`(steps, contracts, points)` unit costs and unit revenues, at `(steps, points)` spot prices."""
        gas_in, money_in, gas_out, money_out = self._cash[:, steps]
        shift, credit = self._signs * multipliers.price[:, None], self._credits * multipliers.spread[:, None]
        cycles = (multipliers.cycles * self._is_limited)[:, None]
        cost = prices[:, None] * gas_in + money_in + shift - credit + cycles
        return cost, prices[:, None] * gas_out + money_out + shift + credit

    def refund(self, multipliers: Multipliers) -> Tensor:
        """What the injections that `max_cycles` allows are worth at its multiplier."""
        return (multipliers.cycles * self._budgets) @ torch.from_numpy(self.copies).double()
