"""A storage policy that learns where the inventory should be, and leaves the rates to clip the move."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from plfeedback import InputError, Problem, TimeGrid, TimeStateNetwork
from plfeedback_energy.storage import Storage


class TargetLevels(TimeStateNetwork):
    """For storage: inject up to one learned level, and withdraw down to another.

    With concave rates the optimal policy has this form, and its levels depend on time and prices alone. Otherwise the
    network reads the inventory too.

    Args:
        width: Units in a hidden layer.
        depth: Hidden layers.
        cosines: Cosines of time among the inputs.
    """

    problem: Storage
    ranges: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid, width: int = 32, depth: int = 2, cosines: int = 16) -> None:
        if not isinstance(problem, Storage):
            raise InputError(f"The policy target_levels is for storage, not {type(problem).__name__}. Use time_state.")
        terms, reach = problem.contract, problem.reach
        fees = terms.injection_cost + terms.withdrawal_cost
        self._has_spread = fees + terms.injection_fuel + terms.withdrawal_fuel > 0
        concave = reach.injection.is_concave(terms.capacity) and reach.withdrawal.is_concave(terms.capacity)
        # Without fees, the long factor only scales every later gain.
        self._reads = [0] * (not concave) + [1] + [2] * (fees > 0 and problem.model.long_vol > 0)
        super().__init__(problem, grid, width=width, depth=depth, activation="silu", cosines=cosines)
        self.open_sides = torch.zeros(self.output_dim, dtype=torch.long)
        self.register_buffer("ranges", _useful_levels(problem).float(), persistent=False)

    @property
    def output_dim(self) -> int:
        return 2 if self._has_spread else 1

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        forward = self.problem.grid.lookup(self.problem.forwards, t).to(x)
        return torch.stack([*(x[:, i] for i in self._reads), forward.expand(x.shape[0])], dim=1)

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        level, (low, high) = x[:, :1], self.grid.lookup(self.ranges, t)
        target = low + (high - low) * raw[:, :1].sigmoid()
        if self._has_spread:
            upper = low + (high - low) * (raw[:, :1] + softplus(raw[:, 1:])).sigmoid()
            target = level.clamp(target, upper)
        return self.problem.admissible(t, x).nearest(target - level)


def _useful_levels(problem: Storage) -> Tensor:
    """`(steps, 2)`: the range of inventories that are worth aiming at in each step."""
    terms, withdrawal = problem.contract, problem.reach.withdrawal
    unions = list(zip(problem.reachable[1:], problem.viable[1:], strict=True))
    low = torch.tensor([max(reached[0][0], viable[0][0]) for reached, viable in unions], dtype=torch.float64)
    high = torch.tensor([min(reached[-1][1], viable[-1][1]) for reached, viable in unions], dtype=torch.float64)
    selling_pays = min(problem.daily_forwards) * (1 - terms.withdrawal_fuel) > 4 * terms.withdrawal_cost
    if selling_pays and withdrawal.is_constant and problem.reach.injection.is_constant:
        # Gas that cannot be sold by the end is wasted.
        high = high.minimum(low[-1] + withdrawal.volumes[0] * torch.arange(len(low) - 1, -1, -1))
    return torch.stack([low, high.maximum(low)], dim=1)
