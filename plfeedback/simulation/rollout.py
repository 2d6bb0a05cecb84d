"""The definition of a simulation, in eager PyTorch. Every engine must give what `rollout` does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from plfeedback.base.devices import constant
from plfeedback.base.errors import InputError
from plfeedback.base.precision import cost_dtype
from plfeedback.model.grid import TimeGrid, spread_over
from plfeedback.model.laws import noise_from
from plfeedback.model.policy import has_recall, memory_width
from plfeedback.model.problem import Problem
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.transition import Costs, Transition, by_channel

_SAMPLED_TIMES = 32


class Paths(NamedTuple):
    times: Tensor
    """`(steps + 1,)` dates."""
    states: Tensor
    """`(steps + 1, batch, state)`."""
    controls: Tensor
    """`(steps, batch, control)`, at the start of each step."""
    costs: Tensor
    """`(batch,)` total costs."""


class Rollout(NamedTuple):
    """All that a simulation gives. Unless it was recorded, the states, the memory and the controls are empty."""

    times: Tensor
    states: Tensor
    memory: Tensor
    """`(steps + 1, batch, memory)`."""
    controls: Tensor
    costs: Tensor
    """`(batch, channels)` total costs."""

    @property
    def paths(self) -> Paths:
        """The part that is the problem's own."""
        return Paths(self.times, self.states, self.controls, self.costs[:, 0])


def grid_of(problem: Problem, steps: int) -> TimeGrid:
    return TimeGrid(float(problem.start_time), float(problem.horizon), steps)


def rollout(
    transition: Transition,
    batch: Batch,
    grid: TimeGrid,
    *,
    record: bool = False,
    first: int = 0,
    memory: Tensor | None = None,
) -> Rollout:
    """Take a batch through its steps, and add the terminal costs. It draws no random numbers and keeps no state.

    Args:
        first: The step of the grid on which the batch starts. It may end before the grid does.
        memory: What the paths start with, in place of the transition's `initial_memory`.
    """
    x = batch.initial
    memory = transition.initial_memory(x) if memory is None else memory
    times, dt = grid.times(x)[first : first + len(batch.noise) + 1], constant(grid.dt, x)
    totals = [_Total(x) for _ in transition.channels]

    def pay(costs: Costs) -> None:
        for total, cost in zip(totals, by_channel(transition, costs), strict=True):
            if cost is not None:
                total.add(cost)

    states, memories, controls = [x], [memory], []
    for t, z in zip(times[:-1], noise_from(transition.problem, batch.noise, first, x), strict=True):
        if record:
            controls.append(transition.control(t, x, memory))
        x, memory, costs = transition.step(t, dt, x, memory, z)
        if memory.ndim != 2 or memory.shape != memories[0].shape:
            raise InputError(
                f"{type(transition).__name__} starts with a memory of shape {tuple(memories[0].shape)}, and its step "
                f"gives {tuple(memory.shape)}. Give both the same shape, (batch, memory)."
            )
        pay(costs)
        if record:
            states.append(x)
            memories.append(memory)
    pay(transition.terminal_costs(x, memory))
    paid = torch.stack([total.value for total in totals]).T
    if not record:
        return Rollout(times, x.new_empty(0), x.new_empty(0), x.new_empty(0), paid)
    return Rollout(times, torch.stack(states), torch.stack(memories), torch.stack(controls), paid)


class _Total:
    """Adds up thousands of small costs without rounding them away: in float64, or else as Kahan (1965) does."""

    def __init__(self, x: Tensor) -> None:
        self.value = self._excess = x.new_zeros(len(x), dtype=cost_dtype(x.dtype, x.device))

    def add(self, cost: Tensor) -> None:
        if self.value.dtype == torch.float64:
            self.value = self.value + cost
        else:
            before, corrected = self.value, cost - self._excess
            self.value = before + corrected
            self._excess = ((self.value - before) - corrected).detach()


def sampled_dates(paths: Paths) -> list[int]:
    """A spread of decision dates."""
    return spread_over(len(paths.controls), _SAMPLED_TIMES)


def points_of(paths: Paths) -> list[tuple[Tensor, Tensor]]:
    """The time and the states at those dates."""
    return [(paths.times[n], paths.states[n]) for n in sampled_dates(paths)]


@torch.no_grad()
def places_of(paths: Paths, policy: Any) -> list[tuple[Tensor, ...]]:
    """The same, with the memory too if the policy has learnt to keep one."""
    if not has_recall(policy):
        return [*points_of(paths)]
    dates, places = sampled_dates(paths), []
    memory = paths.states.new_zeros(paths.states.shape[1], memory_width(policy))
    for n, (t, x, u) in enumerate(zip(paths.times, paths.states, paths.controls, strict=False)):
        places += [(t, x, memory)] * (n in dates)
        memory = policy._remember(t, x, u, memory)
    return [*places]


@torch.no_grad()
def along(paths: Paths, function: Callable[..., Tensor], policy: object = None) -> Tensor:
    """`function(t, x)` at those dates, as `(dates * batch, any)`. It also gets any such memory of `policy`."""
    return torch.cat([function(*place) for place in places_of(paths, policy)])
