"""The estimator behind `gradient="lookahead"`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from plfeedback.core.laws import scenarios_of
from plfeedback.core.precision import full_precision
from plfeedback.lookahead.critic import Critic, E
from plfeedback.lookahead.exploration import Explorer, Visits
from plfeedback.lookahead.improvement import Comparison, alternatives
from plfeedback.simulation.estimators import Estimator
from plfeedback.simulation.noise import Batch, derive_seed
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.lookahead import Lookahead

_STEPS_FOR_A_PATH = int(E("SP", 16))
"""An iteration simulates about this many steps for each path of its batch, so on a long grid it takes fewer paths."""
_GROWING, _FIRST_HORIZON = E("GROW", 0.3), 2.0
_FEWEST_PATHS, _DATES, _DRAWS = 64, int(E("DATES", 4)), int(E("DRAWS", 8))
_DISTURBED, _NUDGE, _OTHERS = (0.2, 0.05), (E("N0", 1.0), E("N1", 0.1)), (0.3, 0.02)
"""At the start and the end of training: the share of steps that are disturbed, the size of a central difference in
units of the raw outputs, and the weight of the options that were not chosen."""


class LookaheadEstimator(Estimator):
    """Policy iteration: a value learns the policy's costs, and the policy moves towards what is best one step ahead.

    Args:
        differentiates: Whether the gradient of one step can be trusted. Otherwise central differences replace it.
    """

    is_pathwise = False

    def __init__(self, differentiates: bool) -> None:
        self.differentiates = differentiates
        self._critic: Critic | None = None
        self._progress, self._key = 0.0, (0,)
        self._gradients: Tensor | None = None

    def critic_for(self, simulator: Simulator) -> Critic:
        if self._critic is None:
            self._critic = Critic(Explorer(simulator))
        elif self._critic.explorer.simulator is not simulator:
            self._critic.follow(Explorer(simulator))
        return self._critic

    def begin(self, progress: float, key: tuple[int, ...]) -> None:
        self._progress, self._key, self._gradients = progress, key, None

    def rescale(self, simulator: Simulator, pilot: Batch, key: tuple[int, ...]) -> None:
        critic, generator = self.critic_for(simulator), torch.Generator().manual_seed(derive_seed(*key))
        critic.rescale(self._visits(simulator, pilot, generator), key)

    def _visits(self, simulator, batch, generator):
        steps, fade = simulator.grid.steps, 1.0
        if self._progress < _GROWING:
            horizon = _FIRST_HORIZON * (2 * steps / _FIRST_HORIZON) ** (self._progress / _GROWING)
            steps, fade = min(steps, math.ceil(3 * horizon) + 1), 1 - 1 / max(horizon, _FIRST_HORIZON)
        batch = _some_of(Batch(batch.initial, batch.noise[:steps]), 1)
        return self.critic_for(simulator).explorer.visits(batch, self._now(_DISTURBED), fade, generator)

    def visited(self, simulator, pilot):
        seen = self._visits(simulator, pilot, torch.Generator().manual_seed(0))
        steps = max(len(seen.costs) * 2 // 3, 1) if len(seen.costs) < simulator.grid.steps else len(seen.costs)
        return Paths(simulator.grid.times(seen.states)[: steps + 1], seen.states[: steps + 1], seen.costs[:steps], seen.costs.sum(0))

    def learn(self, average: Callable[[Tensor], Tensor]) -> None:
        assert self._critic is not None
        self._critic.descend(average(self._gradients), max(1 - self._progress, 0.02))

    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        critic, generator = self.critic_for(simulator), torch.Generator().manual_seed(derive_seed(*self._key))
        explorer, batch = critic.explorer, simulator.on_device(batch)
        objective = simulator.problem.objective(simulator.paths(_some_of(batch, 1)).costs)
        seen = self._visits(simulator, batch, generator)
        values = critic.values(seen)
        errors, levels = critic.errors(seen, values.detach())
        self._gradients = critic.gradients(seen, values, errors)
        usual, look = values.detach() + levels[:, None], Lookahead(simulator, critic.network)
        steps, paths = seen.costs.shape
        surrogate = 0
        weights = critic.weights(seen).cpu()[: steps - (steps < simulator.grid.steps)].cumsum(0)
        count = _DATES * paths * 2 if explorer.is_stationary else min(_DATES, steps)
        places = (torch.arange(count) + torch.rand((), generator=generator)) / count
        dates = torch.searchsorted(weights / weights[-1], places).clamp(max=len(weights) - 1)
        if explorer.is_stationary:
            groups = [(0, (dates, torch.arange(len(dates)) % paths))]
        else:
            groups = [(n, (n, slice(None))) for n in dates.tolist()]
        for step, rows in groups:
            x = seen.states[rows].contiguous()
            raw = explorer.policy.raw(explorer.times[step], x)
            with torch.no_grad():
                normals = look.draws(_DRAWS, len(x), generator) if explorer.normals else seen.noise[rows][None]
                nudges = None
                if not self.differentiates:
                    nudges = self._now(_NUDGE) * torch.randn(raw.shape, generator=generator).to(raw) * explorer.is_amount
                slopes = Comparison(critic, step, x, raw.detach(), normals, usual[rows], seen.fade).slopes(nudges, self._now(_OTHERS))
            surrogate = surrogate + (raw * slopes.nan_to_num(0.0, 0.0, 0.0)).sum(1).mean()
        return objective + (surrogate - surrogate.detach())

    def _now(self, ends: tuple[float, float]) -> float:
        return ends[0] * (ends[1] / ends[0]) ** self._progress


def _some_of(batch: Batch, factor: int) -> Batch:
    steps, paths = batch.noise.shape[:2]
    wanted = max(min(factor * paths * _STEPS_FOR_A_PATH // steps, paths), _FEWEST_PATHS)
    return batch.rows(torch.arange(wanted) % paths)
