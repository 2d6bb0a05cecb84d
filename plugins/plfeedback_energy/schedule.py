"""The policy for certain prices."""

import torch
from torch import Tensor, nn

from plfeedback import InputError, Policy, Problem, TimeGrid
from plfeedback_energy.storage import Storage
from plfeedback_energy.valuation.intrinsic import best_schedule


class Schedule(Policy):
    """For storage: follow the intrinsic schedule, which is optimal when prices are certain.

    From any other inventory it moves towards the schedule, as fast as the contract allows.
    """

    learns = False
    problem: Storage

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        if not isinstance(problem, Storage):
            raise InputError(f"The policy schedule is for storage, not {type(problem).__name__}. Use time_state.")
        super().__init__(problem, grid)
        # Weights set the precision of a run, and a long run of moves lands on the edge of a band only in float64.
        self.levels = nn.Parameter(torch.tensor(best_schedule(problem.deal).levels[1:], dtype=torch.float64))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.admissible(t, x).nearest(self.grid.lookup(self.levels.detach(), t).to(x) - x[:, :1])
