"""A storage policy that learns where the inventory should be, and leaves the rates to clip the move."""

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn
from torch.nn.functional import softplus

from plfeedback import InputError, Problem, TimeGrid, TimeStateNetwork
from plfeedback_energy.assets.rates import MARGIN, float32_at_least, jumps
from plfeedback_energy.deal import Deal
from plfeedback_energy.problem import ContractProblem

# The share of tomorrow's extra volume that is worth giving up today, at the same expected price.
_PATIENCE = 0.9


class TargetLevels(TimeStateNetwork):
    """For storage and swing: inject up to one learned level, and withdraw down to another.

    With concave rates the optimal policy has this double base-stock form, and its levels depend on time and prices
    alone (Secomandi, 2010, for constant rates). Otherwise the network reads the inventory too, and moves pause before a
    step to a slower rate. Under `max_cycles` it also reads the injections so far.

    Args:
        width: Units in a hidden layer.
        depth: Hidden layers.
        cosines: Cosines of time among the inputs.
    """

    problem: ContractProblem
    ranges: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid, width: int = 32, depth: int = 2, cosines: int = 16) -> None:
        if not isinstance(problem, ContractProblem):
            raise InputError(
                f"The policy target_levels is for storage and swing, not {type(problem).__name__}. Use time_state."
            )
        asset, binds, injected = problem.asset, problem.asset.budget_binds, problem.state_dim - 1
        self._has_spread = asset.has_spread or binds
        factors = [1 + k for k in problem.model.relevant_factors(has_fees=not problem.scales_with_prices)]
        self._reads = [0] * (binds or not asset.has_concave_rates) + factors + [injected] * binds
        self._volumes = (0, injected) if binds else (0,)
        super().__init__(problem, grid, width=width, depth=depth, activation="silu", cosines=cosines)
        self.open_sides = torch.zeros(self.output_dim, dtype=torch.long)
        self.register_buffer("ranges", problem.useful_levels().float(), persistent=False)
        self.pauses = _Pauses(problem.deal)

    @property
    def output_dim(self) -> int:
        return 2 if self._has_spread else 1

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        forward = self.problem.grid.lookup(self.problem.forwards, t).to(x)
        # A level that reacts strongly to the inventory would make gradients explode over many steps. Cutting them here
        # leaves the optimum in place, since there a change of level has no effect to first order.
        read = [x[:, k].detach() if k in self._volumes else x[:, k] for k in self._reads]
        return torch.stack([*read, *self.problem.signals(t, x), forward.expand(x.shape[0])], dim=1)

    def first_inputs(self, t: Tensor, x: Tensor) -> Tensor:
        """What the first layer reads: the scaled features, then time."""
        return self._with_time(t, self._inputs(t, x, None))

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


class _Pauses(nn.Module):
    """Ends a move just short of an edge beyond which the flow is slower, if it would only just have crossed.

    The next step then still has the faster rate. That is given up where the curve says that the price will be worse.
    Gradients cannot find this rule, since its gain is a jump.
    """

    overshoots: Tensor

    def __init__(self, deal: Deal) -> None:
        super().__init__()
        capacity, at, self._edges, overshoots = deal.asset.capacity, deal.asset.at, [], []
        rise = np.diff(np.log(deal.model.forward_values.clip(min=1e-300)))
        deviation = math.sqrt(max(deal.model.scales.step_variance, 1e-18))
        for rates, sign in (([step.injection for step in at], 1), ([step.withdrawal for step in at], -1)):
            patience = _PATIENCE * np.minimum(2 * ndtr(-sign * rise / deviation), 1)
            for edge in sorted(jumps(capacity, *set(rates))):
                lost = sign * np.array([rate.at(edge - MARGIN * capacity) - rate.at(edge) for rate in rates])
                if (lost > 0).any():
                    # Far enough from the edge that float32 cannot round across it.
                    self._edges.append((sign, edge - sign * 2**-22 * capacity, float32_at_least(edge)))
                    overshoots.append(np.append(patience * lost[1:].clip(min=0), 0))
        table = torch.tensor(np.reshape(overshoots, (-1, deal.steps)).T, dtype=torch.float32)
        self.register_buffer("overshoots", table.contiguous(), persistent=False)

    def __len__(self) -> int:
        return len(self._edges)

    def forward(self, level: Tensor, landing: Tensor, overshoots: Tensor) -> Tensor:
        """Where to end in place of `landing`, given this step's row of `overshoots`."""
        for (sign, stop, edge), most in zip(self._edges, overshoots, strict=True):
            if sign > 0:
                pauses, short = (level < edge) & (landing > stop) & (landing < stop + most), level.clamp(min=stop)
            else:
                pauses, short = (level >= edge) & (landing < stop) & (landing > stop - most), level.clamp(max=stop)
            landing = torch.where(pauses, short, landing)
        return landing
