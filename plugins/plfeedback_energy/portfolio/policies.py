"""A portfolio's policies."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from plfeedback import InputError, Policy, Problem, TimeGrid, TimeStateNetwork
from plfeedback_energy.portfolio.joint import JointProblem
from plfeedback_energy.portfolio.pool import REACH, constant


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
        own = [k for k, part in enumerate(pool.parts) if k in pool.counters or not part.has_concave_rates]
        self._volumes, self._signs = [*own, *pool.counters.values()], pool.signs
        super().__init__(problem, grid, width=width, depth=depth, activation="silu", cosines=cosines)
        self.open_sides = torch.zeros(self.output_dim, dtype=torch.long)
        ranges = torch.tensor([part.level_ranges() for part in pool.parts])
        self.register_buffer("ranges", ranges.float().permute(1, 2, 0).contiguous(), persistent=False)

    @property
    def output_dim(self) -> int:
        return 2 * self._count + self._has_band

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        # As for one store, gradients through the volumes would explode, and vanish at the optimum. Training is thus
        # blind to a level that feeds on a volume, and stalls if it reads them all. The limits bind through their sum.
        held, forward = x.detach(), self.grid.lookup(self.problem.forwards, t).to(x).expand(x.shape[0])
        total = (held[:, : self._count] * constant(self._signs, x)).sum(1)
        read = [*(held[:, k] for k in self._volumes), *(x[:, k] for k in self._factors)]
        return torch.stack([total, *read, forward], dim=1)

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
