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
    network reads the inventory too, and moves pause before a step to a slower rate. Under `max_cycles` it also reads
    the injections so far.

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
        deal, model = problem.deal, problem.model
        self._has_spread = deal.has_spread or deal.rationed
        is_read = [
            not deal.has_concave_rates or deal.rationed,
            True,
            model.long_vol > 0 and not problem.scales_with_prices,
        ]
        is_read += [True] * (model.seasonal_vol > 0) + [True] * deal.rationed
        self._reads = [k for k, read in enumerate(is_read) if read]
        self._volumes = (0, problem.state_dim - 1) if deal.rationed else (0,)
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
        read = [x[:, k].detach() if k in self._volumes else x[:, k] for k in self._reads]
        return torch.stack([*read, forward.expand(x.shape[0])], dim=1)

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        allowed, (low, high) = self.problem.admissible(t, x), self.grid.lookup(self.ranges, t)
        level = allowed.inventory
        target = low + (high - low) * raw[:, :1].sigmoid()
        if self._has_spread:
            upper = low + (high - low) * (raw[:, :1] + softplus(raw[:, 1:])).sigmoid()
            target = level.clamp(target, upper)
        if len(self.pauses):
            landing = level + allowed.within_rates(target - level)
            target = self.pauses(level, landing, self.grid.lookup(self.pauses.overshoots, t))
        return allowed.towards(target)
