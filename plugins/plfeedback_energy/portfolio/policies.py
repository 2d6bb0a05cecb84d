"""A portfolio's policies."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from plfeedback import InputError, Policy, Problem, TimeGrid, TimeStateNetwork
from plfeedback_energy.portfolio.joint import JointProblem
from plfeedback_energy.portfolio.pool import REACH


def _refuse_others(problem: Problem, name: str) -> JointProblem:
    if not isinstance(problem, JointProblem):
        raise InputError(f"The policy {name} is for a portfolio, not {type(problem).__name__}. Use time_state.")
    return problem


class JointLevels(TimeStateNetwork):
    """For a portfolio: each part learns its target levels, and a shadow price then clears the shared limits.

    The price shifts the logits of all the levels alike, so the parts that are furthest from theirs have priority.

    Args:
        width: Units in a hidden layer.
        depth: Hidden layers.
        cosines: Cosines of time among the inputs.
    """

    problem: JointProblem
    ranges: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid, width: int = 32, depth: int = 2, cosines: int = 16) -> None:
        pool = _refuse_others(problem, "joint_levels").asset
        self._count, self._has_band = len(pool.parts), bool(pool.half_spreads.any())
        self._factors = range(self._count, problem.state_dim - len(pool.counters))
        super().__init__(problem, grid, width=width, depth=depth, activation="silu", cosines=cosines)
        self.open_sides = torch.zeros(self.output_dim, dtype=torch.long)
        lows = [
            [max(a[0][0], b[0][0]) for a, b in zip(part.reachable, part.viable, strict=True)] for part in pool.parts
        ]
        highs = [
            [min(a[-1][1], b[-1][1]) for a, b in zip(part.reachable, part.viable, strict=True)] for part in pool.parts
        ]
        self.register_buffer(
            "ranges", torch.tensor([lows, highs]).float().permute(2, 0, 1)[1:].clone(), persistent=False
        )

    @property
    def output_dim(self) -> int:
        return 2 * self._count + self._has_band

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        # As for one store, gradients through the volumes would explode, and vanish at the optimum.
        read = [x[:, k] if k in self._factors else x[:, k].detach() for k in range(x.shape[1])]
        return torch.stack([*read, self.grid.lookup(self.problem.forwards, t).to(x).expand(x.shape[0])], dim=1)

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        allowed, count = self.problem.admissible(t, x), self._count
        (low, high), lower = self.grid.lookup(self.ranges, t), raw[:, :count]
        logits = [each.clamp(-REACH / 2, REACH / 2) for each in (lower, lower + softplus(raw[:, count : 2 * count]))]
        to_low, width = low - allowed.inventory, high - low

        def wish(price: Tensor) -> Tensor:
            least, most = (to_low + width * (each - price).sigmoid() for each in logits)
            return torch.minimum(least.relu(), most)

        return allowed.cleared(wish, 4 * (raw[:, -1:] - 2).sigmoid() if self._has_band else None)


class JointSchedule(Policy):
    """For a portfolio: follow the intrinsic schedule, which is optimal when prices are certain."""

    learns = False
    problem: JointProblem

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        levels = _refuse_others(problem, "joint_schedule").intrinsic.levels
        super().__init__(problem, grid)
        self.levels = nn.Parameter(torch.tensor(levels.T[1:].copy()))  # Its float64 sets the precision of the run.

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.admissible(t, x).towards(self.grid.lookup(self.levels.detach(), t).to(x))
