"""All that a policy is told of a state that is partly hidden."""

import torch
from torch import Tensor, nn

from plfeedback.model.grid import TimeGrid, spread_over
from plfeedback.model.problem import Problem
from plfeedback.model.stationary import time_in

_PROBES, _DATES, _NUDGE = 8, 16, 0.05


def observed(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """`(batch, seen)` observations of these states."""
    return problem.observed_state(time_in(problem, t), x)


class Sight(nn.Module):
    """Turns observations into a stand-in for the state, so that the problem's other methods cannot leak.

    A state that the observation gives as a column of its own is copied from there. Every other is held at the centre of
    the initial law.

    Attributes:
        width: How many numbers are observed.
        shown: For each state, its column in the observation, or `None`.
    """

    centre: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        super().__init__()
        self.register_buffer("centre", problem.initial.transform(torch.zeros(1, problem.initial.noise_dim)))
        nudges = _NUDGE * torch.rand(_PROBES, problem.state_dim, generator=torch.Generator().manual_seed(0))
        x = self.centre + nudges * torch.where(self.centre == 0, 1.0, -self.centre)
        times = grid.times(x)[spread_over(grid.steps, _DATES)]
        y = torch.stack([observed(problem, t, x) for t in times])
        is_copy = (y[:, :, None, :] == x[:, :, None]).all(0).all(0)
        self.width = y.shape[2]
        self.shown = [int(row.nonzero()[0]) if row.any() else None for row in is_copy]

    def stand_in(self, y: Tensor) -> Tensor:
        """`(batch, state)`, from `(batch, seen)` observations."""
        held = self.centre.expand(y.shape[0], -1)
        columns = [held[:, n] if column is None else y[:, column] for n, column in enumerate(self.shown)]
        return torch.stack(columns, dim=1)
