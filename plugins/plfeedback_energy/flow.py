"""What storage and swing share: a volume that moves within a contract's limits, under the two-factor price model."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from plfeedback import Box, DiscreteProblem, InitialLaw, TimeGrid
from plfeedback_energy.contract import Contract
from plfeedback_energy.deal import Deal
from plfeedback_energy.feasibility import Intervals
from plfeedback_energy.moves import Moves, nearest_level
from plfeedback_energy.rates import float32_at_least, float32_at_most, jumps


class Flow(DiscreteProblem):
    """The state is (volume, short factor, long factor), and the control is the change of the volume in a step.

    Args:
        contract: The limits and rates of the volume, and the price model.
        daily_forwards: A price for each of its days.
        source: Names the contract in messages.
    """

    state_dim = 3
    maximize = True

    def __init__(self, contract: Contract, daily_forwards: Sequence[float], source: str) -> None:
        self.contract, self.daily_forwards, self._source = contract, daily_forwards, source
        self._rounding = 2**-21 * contract.capacity
        self._place(contract.days)
        self.model, self.value_unit = self.deal.model, contract.units.currency
        self.noise_dim, self.start_time, self.horizon = self.model.noise_dim, self.grid.start, self.grid.end
        level = contract.initial_inventory
        self.initial_level = self._in_float32(level) if self.noise_dim else level
        self.initial = _Start(self.initial_level, self.model.loadings(self.start_time) if self.start_time else None)

    def _place(self, steps: int) -> None:
        """Tabulate what each of `steps` decisions needs."""
        deal = self.deal = Deal(self.contract, self.daily_forwards, steps, self._source)
        self.time_steps, self.grid = steps, TimeGrid(float(deal.times[0]), float(deal.times[-1]), steps)
        self.reach, self.reachable, self.viable = deal.reach, deal.reachable, deal.viable
        self.controls = Box(-max(self.reach.withdrawal.volumes), max(self.reach.injection.volumes))
        self._exact_targets = _padded(self.viable[1:])
        self._rounded_targets = _padded([[self._inwards(*each) for each in union] for union in self.viable[1:]])
        self._decay, self._loadings = deal.model.decay(deal.dt), torch.tensor(deal.model.loadings(deal.dt))
        self.forwards, self._gas_values, self._discounts = map(
            torch.tensor, (deal.forwards, deal.median_values, deal.discounts)
        )

    def _in_float32(self, level: float) -> float:
        """A float32 next to this level, on the same side of every jump in the rates."""
        below, above = float32_at_most(level), float32_at_least(level)
        edges = jumps(self.contract.capacity, self.reach.injection, self.reach.withdrawal)
        if any(below < edge <= level for edge in edges):
            return above
        return below if any(level < edge <= above for edge in edges) else level

    def _inwards(self, low: float, high: float) -> tuple[float, float]:
        """An interval rounded inwards to float32, if it has room."""
        inner = float32_at_least(low), float32_at_most(high)
        return inner if inner[0] <= inner[1] else (self._in_float32(low),) * 2

    @property
    def scales_with_prices(self) -> bool:
        """Whether every cash flow is in proportion to the price of gas, so that the long factor changes no decision."""
        return not self.deal.has_fees

    def on_grid(self, time_steps: int) -> Self:
        if time_steps == self.grid.steps:
            return self
        copied = copy.copy(self)
        copied._place(time_steps)
        return copied

    def useful_levels(self) -> Tensor:
        """`(steps, 2)`: the range of volumes that are worth aiming at in each step."""
        unions = zip(self.reachable[1:], self.viable[1:], strict=True)
        ends = [(max(reached[0][0], viable[0][0]), min(reached[-1][1], viable[-1][1])) for reached, viable in unions]
        return torch.tensor([(low, max(low, high)) for low, high in ends], dtype=torch.float64)

    def admissible(self, t: Tensor, x: Tensor) -> Moves:
        level = x[:, :1]
        return Moves(
            level, self.reach.withdrawal(level), self.reach.injection(level), self._targets(t, x), self._rounding
        )

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        level = x[:, 0] + u[:, 0]
        # A move to a limit must land on it, although the sum is rounded. A move that really breaks one still shows.
        slip = (nearest_level(level, self._targets(t, x)) - level).detach()
        level = level + torch.where(slip.abs() <= 2 * self._rounding, slip, 0.0)
        shocks = self._shocks(z)
        return torch.stack([level, self._decay * x[:, 1] + shocks[:, 0], x[:, 2] + shocks[:, 1]], dim=1)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[:, :1] / self.contract.capacity, x[:, 1:]], dim=1)

    def _targets(self, t: Tensor, x: Tensor) -> Tensor:
        """`(count, 2)` intervals in which this step must end."""
        return self.grid.lookup(self._exact_targets if x.dtype == torch.float64 else self._rounded_targets, t).to(x)

    def _shocks(self, z: Tensor) -> Tensor:
        return z @ self._loadings.to(z).T

    def _gas_value(self, t: Tensor, x: Tensor) -> Tensor:
        """The spot price, discounted from its payment to the valuation date."""
        return self.grid.lookup(self._gas_values, t).to(x) * torch.exp(x[:, 1] + x[:, 2])


class _Start(InitialLaw):
    """A known volume, and the factors as they have moved since the valuation date."""

    dim = 3

    def __init__(self, level: float, loadings: np.ndarray | None) -> None:
        self._level = level
        self._loadings = torch.tensor(np.zeros((2, 0)) if loadings is None else loadings)
        self.noise_dim = self._loadings.shape[1]

    def transform(self, z: Tensor) -> Tensor:
        return torch.cat([z.new_full((len(z), 1), self._level), z @ self._loadings.to(z).T], dim=1)


def _padded(unions: list[Intervals]) -> Tensor:
    """`(steps, count, 2)` intervals. Short unions repeat their last."""
    count = max(map(len, unions))
    rows = [[union[min(k, len(union) - 1)] for k in range(count)] for union in unions]
    return torch.tensor(rows, dtype=torch.float64)
