"""A storage policy that learns where the inventory should be, and leaves the rates to clip the move."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from plfeedback import InputError, Problem, TimeGrid, TimeStateNetwork
from plfeedback_energy.flow import Flow
from plfeedback_energy.pauses import Pauses


class TargetLevels(TimeStateNetwork):
    """For storage and swing: inject up to one learned level, and withdraw down to another.

    With concave rates the optimal policy has this form, and its levels depend on time and prices alone. Otherwise the
    network reads the inventory too, and moves pause before a step to a slower rate.

    Args:
        width: Units in a hidden layer.
        depth: Hidden layers.
        cosines: Cosines of time among the inputs.
    """

    problem: Flow
    ranges: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid, width: int = 32, depth: int = 2, cosines: int = 16) -> None:
        if not isinstance(problem, Flow):
            raise InputError(
                f"The policy target_levels is for storage and swing, not {type(problem).__name__}. Use time_state."
            )
        terms, concave = problem.contract, problem.deal.has_concave_rates
        fees = terms.injection_cost + terms.withdrawal_cost
        self._has_spread = fees + terms.injection_fuel + terms.withdrawal_fuel > 0
        self._reads = [0] * (not concave) + [1] + [2] * (problem.model.long_vol > 0 and not problem.scales_with_prices)
        super().__init__(problem, grid, width=width, depth=depth, activation="silu", cosines=cosines)
        self.open_sides = torch.zeros(self.output_dim, dtype=torch.long)
        self.register_buffer("ranges", problem.useful_levels().float(), persistent=False)
        self.pauses = Pauses(problem.deal)

    @property
    def output_dim(self) -> int:
        return 2 if self._has_spread else 1

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        forward = self.problem.grid.lookup(self.problem.forwards, t).to(x)
        # A level that reacts strongly to the inventory would make gradients explode over many steps. Cutting them here
        # leaves the optimum in place, since there a change of level has no effect to first order.
        read = [x[:, i] if i else x[:, 0].detach() for i in self._reads]
        return torch.stack([*read, forward.expand(x.shape[0])], dim=1)

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        level, (low, high) = x[:, :1], self.grid.lookup(self.ranges, t)
        target = low + (high - low) * raw[:, :1].sigmoid()
        if self._has_spread:
            upper = low + (high - low) * (raw[:, :1] + softplus(raw[:, 1:])).sigmoid()
            target = level.clamp(target, upper)
        allowed = self.problem.admissible(t, x)
        if len(self.pauses):
            landing = level + allowed.within_rates(target - level)
            target = self.pauses(level, landing, self.grid.lookup(self.pauses.overshoots, t))
        return allowed.nearest(target - level)
