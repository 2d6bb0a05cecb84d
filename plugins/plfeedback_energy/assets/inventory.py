"""An asset whose state is one volume. Storage and swing are such assets, and the lattice can value any other."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from plfeedback import Box
from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.assets.base import Asset
from plfeedback_energy.assets.budget import InjectionBudget
from plfeedback_energy.assets.feasibility import Feasibility
from plfeedback_energy.assets.moves import MoveLimits, Moves
from plfeedback_energy.assets.terms import InventoryTerms, on_steps
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import Indexation


class Action(NamedTuple):
    """A move that raises the volume or lowers it, and that a policy makes below some price or above it."""

    name: str
    rises: bool
    below: bool


class Inventory(Asset):
    """One volume that moves within rates and limits, for cash flows that are linear in each direction.

    A subclass states its `terms` and its `unit_cost`, and the words for a report. Its methods on arrays, in float64,
    are what dynamic programming and the linear programmes read. They agree with those on tensors.

    Args:
        source: Names the contract in messages.

    Attributes:
        level_name, move_name, actions: What the volume and its moves are called. The first action raises the volume.
        at: The terms of each decision.
        kept: The share of the opening inventory that outlasts each step.
        feasible: For each date, the inventories that lie on some schedule which meets every term but `max_cycles`.
        budget: What `max_cycles` asks, if the contract has it.
        move_range: The least and the largest move of any step.
        gas_in, money_in: The gas bought and the money paid for each unit injected.
        gas_out, money_out: The gas sold and the money received for each unit withdrawn.
        half_spreads: What each unit of gas that is bought or sold loses to `bid_offer`. The money above includes it.
        holding_costs: The money paid for each unit of a step's opening inventory.
        final_value: The money received for each unit that is left.
        indexation: Of a strike that follows an index. The model's prices must then be net of that index.
    """

    level_name: ClassVar[str]
    move_name: ClassVar[str]
    actions: ClassVar[tuple[Action, ...]]
    indexation: Indexation | None = None

    def __init__(self, contract: Contract, decisions: Decisions, source: str) -> None:
        self.contract, self.decisions, self.steps = contract, decisions, decisions.steps
        terms = self.terms = self.state_terms()
        self.at, self.capacity, self.opening = on_steps(terms, decisions), terms.capacity, terms.opening
        feasibility = self.feasibility = Feasibility(terms, self.at, decisions)
        self.reachable, self.viable = feasibility.reachable(source), feasibility.viable()
        self.feasible = [feasibility.common(*pair) for pair in zip(self.reachable, self.viable, strict=True)]
        self.level_range = min(each[0][0] for each in self.feasible), max(each[-1][1] for each in self.feasible)
        self.move_range = (
            -max(max(s.withdrawal.volumes) for s in self.at),
            max(max(s.injection.volumes) for s in self.at),
        )
        self.budget = None if terms.budget is None else InjectionBudget(feasibility, source)
        self._limits = MoveLimits(self.capacity, self.at, self.viable, self.budget)
        self.volume_names, self.counter_names = (self.level_name.lower(),), ("injected so far",) * bool(self.budget)

        self.kept, holding, cost_in, cost_out, fuel_in, fuel_out = np.array([step[3:] for step in self.at]).T
        self.payment_discounts = contract.payment_discounts(decisions)
        discounts, (gas, money) = contract.discounts(decisions.times), self.unit_cost()
        self.gas_in, self.money_in = gas * (1 + fuel_in), money + discounts[:-1] * cost_in
        self.gas_out, self.money_out = gas * (1 - fuel_out), money - discounts[:-1] * cost_out
        self.half_spreads = contract.bid_offer / 2 * self.payment_discounts
        self.money_in += self.half_spreads * np.abs(self.gas_in)
        # A swing's gas is negative and never goes back, so it keeps one price for both directions.
        self.money_out -= self.half_spreads * self.gas_out
        self.holding_costs, self.final_value = discounts[:-1] * holding, float(discounts[-1] * terms.final_value)
        self.has_spread = bool((self.gas_in != self.gas_out).any() or (self.money_in != self.money_out).any())
        """Whether a unit in ever costs more than a unit out earns."""

    @abstractmethod
    def state_terms(self) -> InventoryTerms:
        """What remains of the contract, as a volume that moves within limits."""

    @abstractmethod
    def unit_cost(self) -> tuple[float, Array | float]:
        """For a rise of one in the volume, before fees and fuel: the gas bought at spot, and each step's money paid."""

    def hedges(self, held: Tensor, mean_reversion: float) -> tuple[Tensor, Tensor]:
        """The volumes to sell against a shock that fades and one that lasts, for these closing volumes."""
        return 0 * held, 0 * held

    @property
    def fixed_amount(self) -> float:
        """The most money for one unit that is not in proportion to the price of gas."""
        return max(np.abs([self.money_in, self.money_out]).max(), abs(self.final_value), self.holding_costs.sum())

    @property
    def has_concave_rates(self) -> bool:
        rates = {rate for step in self.at for rate in (step.injection, step.withdrawal)}
        return all(rate.is_concave(self.capacity) for rate in rates)

    @property
    def budget_binds(self) -> bool:
        """Whether `max_cycles` can bind, so that decisions depend on what has been injected."""
        return self.budget is not None and self.budget.can_bind

    def level_ranges(self) -> list[tuple[float, float]]:
        """The least and the most that each step can end on."""
        unions = zip(self.reachable[1:], self.viable[1:], strict=True)
        ends = [(max(reached[0][0], viable[0][0]), min(reached[-1][1], viable[-1][1])) for reached, viable in unions]
        return [(low, max(low, high)) for low, high in ends]

    def confined(self, corridor: Feasibility, source: str) -> Self:
        """The same asset, but its moves keep it where the slower rates of `corridor` could still meet every term."""
        copied = copy.copy(self)
        copied.viable = corridor.viable()
        copied.budget = self.budget and InjectionBudget(corridor, source)
        copied._limits = MoveLimits(self.capacity, self.at, copied.viable, copied.budget)
        return copied

    def control_set(self) -> Box:
        return Box(*self.move_range)

    def tables(self) -> Tables:
        cash = np.column_stack([self.gas_in, self.money_in, self.gas_out, self.money_out, self.holding_costs])
        return self._limits.tables() | {"cash": cash}

    def opening_volumes(self, *, exact: bool) -> list[float]:
        return [self.opening if exact else self._limits.in_float32(self.opening)]

    def moves(self, row: Row, state: Sequence[Tensor]) -> Moves:
        return self._limits.moves(row, state[0][:, None], state[-1][:, None])

    def step(self, row: Row, state: Sequence[Tensor], u: Tensor) -> list[Tensor]:
        counted = [state[1] + u[:, 0].relu()] if self.budget else []
        return [self._limits.level_after(row, state[0], u[:, 0]), *counted]

    def cost(self, row: Row, state: Sequence[Tensor], u: Tensor, price: Tensor) -> Tensor:
        (gas_in, money_in, gas_out, money_out, holding), move = row("cash"), u[:, 0]
        cost, revenue = price * gas_in + money_in, price * gas_out + money_out
        # At no move, the slope is half way between the two.
        flows = (move * (cost + revenue) + move.abs() * (cost - revenue)) / 2 if self.has_spread else move * cost
        return flows + holding * state[0]

    def end_value(self, state: Sequence[Tensor]) -> Tensor:
        return self.final_value * state[0]

    def unit_prices(self, step: int | slice, prices: Array) -> tuple[Array, Array]:
        """What a unit injected costs, and what a unit withdrawn earns, at these discounted spot prices."""
        return prices * self.gas_in[step] + self.money_in[step], prices * self.gas_out[step] + self.money_out[step]

    def gain(self, step: int | slice, prices: Array, moves: Array) -> Array:
        """The discounted cash flows of these moves."""
        cost, revenue = self.unit_prices(step, prices)
        return -moves * np.where(moves > 0, cost, revenue)

    def profit(self, prices: Array, levels: Array) -> Array:
        """All the cash flows of these inventories. Dates are on the last axis."""
        trading = self.gain(slice(None), prices, self.moves_of(levels)).sum(-1)
        return trading - levels[..., :-1] @ self.holding_costs + self.final_value * levels[..., -1]

    def traded(self, moves: Array) -> tuple[Array, Array]:
        """The volumes that `(steps, paths)` moves buy and sell, with fuel."""
        net = moves * np.where(moves > 0, self.gas_in[:, None], self.gas_out[:, None])
        return net.clip(min=0), (-net).clip(min=0)

    def moves_of(self, levels: Array) -> Array:
        """The moves that lead through these inventories. Dates are on the last axis."""
        return levels[..., 1:] - self.kept * levels[..., :-1]

    def levels_of(self, moves: Sequence[float]) -> Array:
        """The `steps + 1` inventories that one schedule of moves leads through."""
        levels = [self.opening]
        for kept, move in zip(self.kept, moves, strict=True):
            levels.append(kept * levels[-1] + move)
        return np.array(levels)
