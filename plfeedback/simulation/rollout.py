"""The definition of a simulation. The fast path is tested against it."""

from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.core.grid import TimeGrid
from plfeedback.core.problem import Problem
from plfeedback.core.scheme import ClosedLoop, Feedback, Scheme
from plfeedback.simulation.noise import Batch


class Paths(NamedTuple):
    times: Tensor
    """`(steps + 1,)` dates."""
    states: Tensor
    """`(steps + 1, batch, state)`."""
    controls: Tensor
    """`(steps, batch, control)`, at the start of each step."""
    costs: Tensor
    """`(batch,)` total costs."""


def grid_of(problem: Problem, steps: int) -> TimeGrid:
    return TimeGrid(float(problem.start_time), float(problem.horizon), steps)


def rollout(problem: Problem, scheme: Scheme, policy: Feedback, batch: Batch, *, record: bool = False) -> Paths:
    """Simulate a batch. It draws no random numbers and keeps no state.

    Without `record`, the states and controls of the result are empty.
    """
    x, grid = batch.initial, grid_of(problem, len(batch.noise))
    times, dt, system = grid.times(x), x.new_tensor(grid.dt), ClosedLoop(problem, policy)
    states, controls = [x], []
    # Summed in float64, so that thousands of small costs are not rounded away.
    total = torch.zeros(len(x), dtype=torch.float64, device=x.device)
    for t, z in zip(times[:-1], batch.noise, strict=True):
        if record:
            controls.append(policy(t, x))
        x, cost = scheme.step(system, t, dt, x, z)
        total = total + cost
        if record:
            states.append(x)
    total = total + problem.terminal_cost(x)
    if not record:
        return Paths(times, x.new_empty(0), x.new_empty(0), total)
    return Paths(times, torch.stack(states), torch.stack(controls), total)
