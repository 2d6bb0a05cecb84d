"""Backpropagation through a policy's memory alone, along paths whose states and controls are given."""

from typing import cast

import torch
from torch import Tensor

from plfeedback.base.devices import rows_where
from plfeedback.base.precision import cost_dtype
from plfeedback.model.conversion import copy_with
from plfeedback.model.policy import memory_width
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs, Transition


class Replay:
    """For estimators that know how each date's raw outputs should move, and have no gradient through the problem."""

    def __init__(self, simulator: Simulator) -> None:
        self.backend = simulator.backend
        problem = copy_with(simulator.problem, {"noise_law": None})  # Its draws are the record.
        self._engine = self.backend.for_another(_Replayed(problem, simulator.scheme, simulator.policy))

    def __call__(self, states: Tensor, controls: Tensor, slopes: Tensor) -> Tensor:
        """The sum of the raw outputs times `(steps, paths, outputs)` slopes, differentiable by the policy's weights."""
        # Dates after the last slope add nothing, but finding it would wait for a device.
        steps = int(slopes.flatten(1).any(1).cumsum(0).argmax()) + 1 if slopes.is_cpu else len(slopes)
        record = torch.cat([states[1 : steps + 1], controls[:steps], slopes[:steps]], dim=2)
        kept = record.sum((0, 2)).isfinite()
        batch = (
            Batch(states[0], record) if kept.is_cpu and kept.all() else Batch(states[0], record).rows(rows_where(kept))
        )
        weights = torch.ones(len(batch.initial), dtype=cost_dtype(states.dtype, states.device), device=states.device)
        return self._engine.weighted_cost(batch, weights)


class _Replayed(Transition):
    """A step's draws are the next state, the control and the slopes."""

    @property
    def normals(self) -> int:
        return self.problem.state_dim + self.problem.controls.dim + cast(ScaledPolicy, self.policy).output_dim

    def initial_memory(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), memory_width(self.policy))

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        return x[:, :0]

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        policy, x = cast(ScaledPolicy, self.policy), x.detach()
        after, u, slopes = z.split([x.shape[1], self.problem.controls.dim, policy.output_dim], dim=1)
        return after, policy._remember(t, x, u, memory), {"cost": (slopes * policy.raw(t, x, memory)).sum(1)}

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return {}
