"""Lookahead for a policy that remembers, whose value is not one of the time and the state."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from plfeedback.base.devices import Number, unread
from plfeedback.base.precision import like
from plfeedback.learning.horizon import places_on
from plfeedback.learning.lookahead.estimator import LookaheadEstimator
from plfeedback.learning.lookahead.exploration import Explorer, ExplorerTransition, Stage
from plfeedback.learning.lookahead.improvement import Comparison
from plfeedback.learning.replay import Replay
from plfeedback.model.policy import memory_width
from plfeedback.model.scheme import ClosedLoop
from plfeedback.simulation.paths import Batch, Stream, generator_for
from plfeedback.simulation.rollout import Paths, Rollout
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs

_PATHS = 256
_STEPS, _FEWEST_STATES, _MOST_STATES = 1 << 15, 128, 1024
"""An iteration simulates about this many steps for each control that it tries, from so many states."""


class RolloutEstimator(LookaheadEstimator):
    """Policy iteration with rollouts in place of a learned value (Lagoudakis and Parr, 2003).

    Paths fork on a few dates. Each branch takes another control, and then follows the policy on the same noise, with
    the true state and its own memory. That is an unbiased Q-value under any objective. The policy learns to rank the
    controls from what it has seen, by backpropagation through its memory.
    """

    _forks: "_Forks | None" = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_forks": None}

    def simulated(self, simulator: Simulator, batch: Batch) -> Batch:
        return super().simulated(simulator, batch) if simulator.problem.objective.is_mean else batch

    def visited(self, simulator: Simulator, pilot: Batch) -> Paths:
        stage = self._stage(simulator.grid.steps)
        return self._forks_for(simulator).trunks(pilot, stage, torch.Generator().manual_seed(0)).paths

    def _stage(self, steps: int) -> Stage:
        self._grows = False  # With no learned value, there is nothing to end a shorter horizon with.
        return super()._stage(steps)._replace(longest=1)

    def _forks_for(self, simulator: Simulator) -> "_Forks":
        if self._forks is None or self._forks.explorer.backend is not simulator.backend:
            self._forks = _Forks(simulator)
        return self._forks

    def _surrogate(self, simulator: Simulator, batch: Batch) -> Tensor:
        forks, stage, training = self._forks_for(simulator), self._stage(simulator.grid.steps), self._training
        self._calls += 1
        generator = generator_for(training.settings.seed, Stream.EXPLORATION, self._calls, 1 + training.loop.rank)
        objective, horizon, steps = simulator.problem.objective, forks.explorer.horizon, simulator.grid.steps
        threshold = 0.0 if objective.is_mean else unread(objective.threshold(simulator.paths(batch).costs))
        batch = batch.rows(torch.arange(_PATHS) % len(batch.initial))
        trunks = forks.trunks(batch, stage, generator)
        slopes = trunks.states.new_zeros(steps, _PATHS, forks.explorer.policy.output_dim)
        states = min(max(_STEPS // len(horizon.weights_from(steps // 2, steps)), _FEWEST_STATES), _MOST_STATES)
        dates = partial(_spread_dates, steps, generator)
        with torch.no_grad():
            for step, (when, paths) in horizon.groups(states, slopes.shape[:2], dates, generator):
                places = places_on(slopes.device, (when.expand(len(paths)), paths))
                comparison = _Branches(forks, stage, step, trunks, batch.noise, places, threshold)
                gradient = comparison.gradient(generator, differentiates=False).nan_to_num(0.0, 0.0, 0.0)
                slopes.index_put_(places, gradient, accumulate=True)
        return forks.replay(trunks.states, trunks.controls, slopes * (horizon.lifetime / states))


def _spread_dates(steps: int, generator: torch.Generator, count: int) -> Tensor:
    """A systematic sample, in a random order."""
    shares = (torch.randperm(count, generator=generator) + torch.rand((), generator=generator)) / count
    return (shares * steps).long().clamp(max=steps - 1)


class _Forks:
    def __init__(self, simulator: Simulator) -> None:
        self.explorer, self.replay = Explorer(simulator), Replay(simulator)
        self.engine = simulator.backend.for_another(_Steered(self.explorer))

    def trunks(self, batch: Batch, stage: Stage, generator: torch.Generator) -> Rollout:
        """Paths that now and then take another control than the policy's."""
        offsets, _ = self.explorer.offsets(len(batch.noise), len(batch.initial), stage, generator)
        noise = torch.cat([batch.noise, offsets, torch.ones_like(offsets[..., :1])], dim=2)
        result, controls = self.engine.run(Batch(batch.initial, noise), record=True), self.explorer.problem.controls.dim
        return result._replace(controls=result.memory[1:, :, 1 : 1 + controls])


class _Branches(Comparison):
    """Compares controls at some places on the trunks, as if all were on the date `step`."""

    def __init__(
        self,
        forks: _Forks,
        stage: Stage,
        step: int,
        trunks: Rollout,
        noise: Tensor,
        places: tuple[Tensor, Tensor],
        threshold: Number,
    ) -> None:
        explorer, x, self._memory = forks.explorer, trunks.states[places], trunks.memory[places]
        raw = explorer.policy.raw(explorer.times[step], x, self._memory[:, -memory_width(explorer.policy) :])
        super().__init__(explorer, stage, step, x, raw)
        self._engine, self._threshold = forks.engine, threshold
        self._weights = like(explorer.horizon.weights_from(step, len(noise)), x)
        # With no end date, a branch that outlasts its trunk goes on with the noise of the next.
        dates = places[0] + torch.arange(len(self._weights), device=x.device)[:, None]
        self._noise = noise[dates % len(noise), (places[1] + dates // len(noise)) % noise.shape[1]]

    def _q_values(self, offsets: Tensor) -> Tensor:
        (steps, paths, own), tries, objective = self._noise.shape, len(offsets), self._explorer.problem.objective
        noise = self._noise.new_zeros(steps, own + offsets.shape[2] + 1, tries, paths)  # As the kernel reads it.
        noise[:, :own], noise[:, -1] = self._noise.mT[:, :, None], self._weights[:, None, None]
        noise[0, own:-1] = offsets.permute(2, 0, 1)
        batch, memory = Batch(self._x.repeat(tries, 1), noise.flatten(2).mT), self._memory.repeat(tries, 1)
        costs = self._engine.run(batch, first=self._step, memory=memory).costs.view(tries, paths)
        if not objective.is_mean:
            costs = objective.penalty(costs + self._memory[:, 0] - self._threshold)
        return costs.to(self._x)


class _Steered(ExplorerTransition):
    """After a step's own draws come offsets to the raw outputs, and the weight of its cost.

    It remembers the cost so far, the control, and then what the policy does.
    """

    @property
    def normals(self) -> int:
        return super().normals + self.explorer.policy.output_dim + 1

    def initial_memory(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), 1 + self.problem.controls.dim + memory_width(self.policy))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        policy, own = self.explorer.policy, memory[:, -memory_width(self.policy) :]
        z, offsets, weight = z.split([super().normals, policy.output_dim, 1], dim=1)
        u = policy.control(t, x, policy.raw(t, x, own) + offsets)
        own = policy._remember(t, x, u, own)

        def feedback(time: Tensor, state: Tensor) -> Tensor:
            is_first = time is t and state is x
            return u if is_first else policy.control(time, state, policy.raw(time, state, own) + offsets)

        after, cost = self.scheme.step(ClosedLoop(self.problem, feedback), t, dt, x, z)
        return after, torch.cat([memory[:, :1] + cost[:, None].to(x), u, own], dim=1), {"cost": weight[:, 0] * cost}
