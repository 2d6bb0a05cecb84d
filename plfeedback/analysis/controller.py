"""A policy at work on a batch of paths, with whatever it remembers of them."""

from typing import Any

import torch
from torch import Tensor

from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.region import TrainingBox
from plfeedback.base.errors import InputError
from plfeedback.model.policy import memory_width
from plfeedback.policies.scaled import on_observations
from plfeedback.simulation.simulator import Simulator


class Controller:
    """Call it with a time and `(batch, seen)` observations, once a date and in order, for the controls."""

    def __init__(self, simulator: Simulator, box: TrainingBox) -> None:
        self._simulator, self._box = simulator, box.observed
        self._memory: Tensor | None = None
        self._time: float | None = None

    @torch.no_grad()
    def __call__(self, t: float | Tensor, y: Tensor) -> Tensor:
        policy, shape = on_observations(self._simulator.policy), (self._simulator.problem.controls.dim,)
        if not memory_width(policy):
            return self._box.at_times(policy, shape, "policy", t, y)
        if len(times := torch.as_tensor(t).unique()) != 1:
            raise InputError("A controller takes all its paths through one date at a time. Give it one time.")
        self._check_order(times.item(), len(torch.atleast_1d(torch.as_tensor(y))))
        u = self._box.at_times(self._act, shape, "policy", times, y)
        self._time = times.item()
        return u

    def _check_order(self, time: float, paths: int) -> None:
        grid, again = self._simulator.grid, "For other paths, or to start again, call solution.controller() again."
        if self._memory is not None and len(self._memory) != paths:
            raise InputError(f"This controller remembers {len(self._memory):,} paths, but got {paths:,}. {again}")
        due = grid.start if self._time is None else self._time + grid.dt
        if HowToAnalyse.of(self._simulator.problem).depends_on_time and not abs(time - due) < 0.5 * grid.dt:
            raise InputError(
                f"This controller remembers the past, so it needs every date in order. The next is t = {due:.7g}, but "
                f"it got {time:.7g}. {again}"
            )

    def _act(self, t: Tensor, x: Tensor) -> Tensor:
        policy: Any = on_observations(self._simulator.policy)
        memory = x.new_zeros(len(x), memory_width(policy)) if self._memory is None else self._memory
        u = policy(t, x, memory)
        self._memory = policy._remember(t, x, u, memory)
        return u
