"""The estimator behind `gradient="lookahead"`."""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from plfeedback.base.precision import full_precision
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.estimators import Estimator
from plfeedback.learning.horizon import Places, places_on
from plfeedback.learning.lookahead.critic import Critic
from plfeedback.learning.lookahead.exploration import Explorer, Stage, Trajectories, stage_at
from plfeedback.learning.lookahead.improvement import Contest, QValueComparison, QValues, TruncatedBackpropagation
from plfeedback.learning.lookahead.pricing import Pricing, with_flags
from plfeedback.learning.state import TrainingState
from plfeedback.learning.values.bellman import Bellman
from plfeedback.model.laws import noise_from
from plfeedback.policies.network import NetworkPolicy
from plfeedback.simulation.paths import Batch, Stream, generator_for
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator

_STEPS_FOR_A_PATH, _FEWEST_PATHS = 8, 64
"""An iteration simulates about this many steps for each path of its batch, so on a long grid it takes fewer paths."""
_STATES, _DRAWS = 256, 8
"""An iteration improves the policy in at most this many states, and compares controls under this many draws."""
_WINDOWS, _TRAINED_STEPS = 4, 16
"""An iteration has this many windows. Each has twice this many steps, and trains the controls of its first half."""
_RESCALE_EVERY, _RESCALE_UNTIL = 20, 0.7


class LookaheadEstimator(Estimator):
    """Approximate policy iteration (Bertsekas and Tsitsiklis, 1996).

    Each iteration takes one gradient step of policy evaluation, in which a critic learns the policy's cost-to-go, and
    one of policy improvement, in which the policy moves towards the controls that the critic prefers.

    Args:
        differentiates: Whether the gradient of one step can be trusted. Otherwise central differences replace it.
        grows: Whether to start on a short horizon. A policy that is already trained needs none.
        roams: Whether to explore and search widely, as it must where a jump walls off a better policy.
        since: The share of the training that was done before this estimator took over.
        calls: How many losses it has given.
        critic: The state of its learned value.
    """

    is_pathwise = False

    def __init__(
        self,
        training: TrainingState,
        *,
        differentiates: bool = False,
        grows: bool = True,
        roams: bool = False,
        since: float = 0.0,
        calls: int = 0,
        critic: dict[str, Any] | None = None,
    ) -> None:
        self._training, self._differentiates, self._grows, self._since = training, differentiates, grows, since
        self._roams, self._calls, self._stored = roams, calls, critic
        self._critic: Critic | None = None
        self._truncated: TruncatedBackpropagation | None = None
        self._q_values: QValues | None = None
        self._pricing: Pricing | None = None
        self._last_read: Tensor | None = None

    def state_dict(self) -> dict[str, Any]:
        """The arguments from which another carries on."""
        own = {"differentiates": self._differentiates, "grows": self._grows, "since": self._since}
        return own | {
            "roams": self._roams,
            "calls": self._calls,
            "critic": self._critic.state_dict() if self._critic else self._stored,
        }

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces again."""
        return vars(self) | {
            "_critic": None,
            "_truncated": None,
            "_q_values": None,
            "_pricing": None,
            "_stored": self.state_dict()["critic"],
        }

    @property
    def is_on_the_objective(self) -> bool:
        return self._stage(1).survival == 1

    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        batch = simulator.on_device(batch)
        objective = simulator.problem.objective(simulator.paths(self.simulated(simulator, batch)).costs)
        if not torch.is_grad_enabled():
            return objective
        with full_precision(simulator.device):
            surrogate = self._surrogate(plain := self._plain(simulator), with_flags(batch, plain))
        return objective + (surrogate - surrogate.detach())

    def simulated(self, simulator: Simulator, batch: Batch) -> Batch:
        return batch.first(_FEWEST_PATHS)

    def visited(self, simulator: Simulator, pilot: Batch) -> Paths:
        stage = self._stage(simulator.grid.steps)
        paths = _trajectories(
            self._critic_for(self._plain(simulator)).explorer, pilot, stage, torch.Generator().manual_seed(0)
        )
        steps = stage.steps if stage.steps == simulator.grid.steps else 2 * stage.steps // 3
        times = simulator.grid.times(paths.states)[: steps + 1]
        states = paths.states[: steps + 1, :, : simulator.problem.state_dim]
        return Paths(times, states, paths.costs[:steps, :, None], paths.costs.sum(0))

    def _plain(self, simulator: Simulator) -> Simulator:
        """That of the problem whose value is learned, which has no side constraints."""
        if not isinstance(criterion := self._training.criterion, Constrained):
            return simulator
        if self._pricing is None or self._pricing.backend is not simulator.backend:
            self._pricing = Pricing(simulator, criterion)
        return self._pricing.simulator()

    def _stage(self, steps: int) -> Stage:
        progress = min(max(self._training.progress - self._since, 0.0) / (1 - self._since), 1.0)
        stage = stage_at(progress, steps, grows=self._grows, roams=self._roams)
        self._grows &= stage.survival < 1  # A training that is extended does not go back to a shorter horizon.
        return stage

    def _critic_for(self, simulator: Simulator) -> Critic:
        # Another simulator has another engine, and so has one that gave up the fast path.
        if self._critic is None or self._critic.explorer.backend is not simulator.backend:
            explorer = Explorer(simulator)
            is_smooth = self._differentiates and not explorer.choices and explorer.problem.objective.is_mean
            self._critic, self._truncated = Critic(explorer, self.state_dict()["critic"], is_smooth=is_smooth), None
            self._q_values = QValues(self._critic)
        return self._critic

    def _surrogate(self, simulator: Simulator, batch: Batch) -> Tensor:
        """A number whose gradient moves each raw output towards a better control."""
        critic, stage = self._critic_for(simulator), self._stage(simulator.grid.steps)
        seed, rank = self._training.settings.seed, self._training.loop.rank
        explorer, key = critic.explorer, (seed, Stream.EXPLORATION, self._calls)
        if not self._calls or (self._calls % _RESCALE_EVERY == 0 and self._training.progress < _RESCALE_UNTIL):
            critic.rescale(_trajectories(explorer, self._training.pilot, stage, generator_for(*key)), key)
        self._calls += 1
        generator = generator_for(*key, 1 + rank)
        paths = _trajectories(explorer, batch, stage, generator)
        q_values = critic.learn(paths, stage.critic_rate, generator, self._training.loop.mean)
        if critic.is_smooth:
            terms = [*self._windows(critic, stage, paths, q_values, batch, generator)]
        elif stage.is_a_contest and getattr(explorer.policy, "candidates", None):
            terms = [*self._contests(critic, stage, paths, q_values, generator)]
        else:
            terms = [*self._comparisons(critic, stage, paths, q_values, generator)]
        # In the objective's units, so that it compares with a penalty which a subclass adds to that.
        return explorer.horizon.lifetime * torch.stack(terms).mean()

    def _recent(self, q_values: Tensor) -> Tensor:
        """Q-values on the CPU, by which to draw dates. Those of a device are read only now and then."""
        if q_values.is_cpu:
            return q_values
        if self._last_read is None or (self._calls - 1) % _RESCALE_EVERY == 0:
            self._last_read = q_values.cpu()
        return self._last_read[torch.arange(len(q_values)).clamp(max=len(self._last_read) - 1)]

    def _windows(
        self,
        critic: Critic,
        stage: Stage,
        paths: Trajectories,
        q_values: Tensor,
        batch: Batch,
        generator: torch.Generator,
    ) -> Iterator[Tensor]:
        """A loss for each of a few windows, by truncated backpropagation."""
        explorer, states, noise = critic.explorer, paths.states[:, :_STATES], paths.noise[:, :_STATES]
        truncated = self._truncated = self._truncated or TruncatedBackpropagation(critic)
        trained = min(_TRAINED_STEPS, stage.steps if stage.survival == 1 else max(stage.steps // 6, 1))
        dates = _dates(explorer, self._recent(q_values), generator, _WINDOWS, focus=2)
        firsts = (dates - trained // 2).clamp(min=0).tolist()
        if stage.survival == 1 and (more := _STATES - states.shape[1]):  # The last gains need a steadier gradient.
            plain = batch.rows(slice(-more, None))
            none = states.new_zeros(max(firsts) + 1, len(plain.initial), explorer.policy.output_dim)
            reached = explorer.perturbed(Batch(plain.initial, plain.noise[: len(none)]), none)[0]
            states = torch.cat([states[: len(reached)], reached], dim=1)
            noise = torch.cat([noise, plain.noise], dim=1)
        for number, first in enumerate(firsts):
            last = min(first + 2 * trained, stage.steps - (stage.steps < explorer.grid.steps))
            window = Batch(states[first], noise[first:last])
            cost = truncated.cost(first, window, trained, stage.survival).to(q_values) / trained
            if stage.random_search and (number + self._calls) % 2:  # Half of the windows are enough.
                cost = cost + stage.random_search * truncated.random_search(first, window, stage.survival, generator)
            yield cost

    def _comparisons(
        self, critic: Critic, stage: Stage, paths: Trajectories, q_values: Tensor, generator: torch.Generator
    ) -> Iterator[Tensor]:
        """A loss for each group of states in which controls are compared."""
        explorer, bellman = critic.explorer, Bellman(critic.explorer.simulator, critic.network)
        draw_dates, ahead = partial(_dates, explorer, self._recent(q_values), generator), cast(QValues, self._q_values)
        for step, drawn in explorer.horizon.groups(_STATES, q_values.shape, draw_dates, generator):
            places = places_on(q_values.device, drawn)
            x = paths.states[places]
            raw = explorer.policy.raw(explorer.times[step], x)
            with torch.no_grad():
                z = _noise(bellman, paths, places, _DRAWS, generator)
                comparison = QValueComparison(ahead, stage, step, x, raw.detach(), z[None], q_values[places])
                gradient = comparison.gradient(generator, differentiates=self._differentiates)
            yield (raw * gradient.nan_to_num(0.0, 0.0, 0.0)).sum(1).mean()

    def _contests(
        self, critic: Critic, stage: Stage, paths: Trajectories, q_values: Tensor, generator: torch.Generator
    ) -> Iterator[Tensor]:
        """The same for a policy with candidates. With half of the states and half of the draws, it costs no more."""
        explorer, bellman = critic.explorer, Bellman(critic.explorer.simulator, critic.network)
        draw_dates, ahead = partial(_dates, explorer, self._recent(q_values), generator), cast(QValues, self._q_values)
        for step, drawn in explorer.horizon.groups(_STATES // 2, q_values.shape, draw_dates, generator):
            places = places_on(q_values.device, drawn)
            x, draw = paths.states[places], partial(_noise, bellman, paths, places, _DRAWS // 2, generator)
            raw, scores = cast(NetworkPolicy, explorer.policy).raw_candidates(explorer.times[step], x)
            # A risk is measured from the level of the next date, so it looks no further.
            goes_on = bellman.can_draw and explorer.problem.objective.is_mean and step + 1 < explorer.grid.steps
            with torch.no_grad():
                z = torch.stack([draw() for _ in range(1 + goes_on)])
                contest = Contest(ahead, stage, step, x, raw.detach(), z, q_values[places])
                gradients = contest.gradients(scores, generator, differentiates=self._differentiates)
            by_raw, by_scores = (each.nan_to_num(0.0, 0.0, 0.0) for each in gradients)
            yield ((raw * by_raw).sum() + (scores * by_scores).sum()) / len(x)


def _noise(bellman: Bellman, paths: Trajectories, places: Places, draws: int, generator: torch.Generator) -> Tensor:
    """`(draws, batch, noise)` for one step from these places, or else the one draw that each path had."""
    if not bellman.can_draw:
        return noise_from(bellman.simulator.problem, paths.noise)[places][None]
    x = paths.states[places]
    normals = bellman.draws(draws, len(x), generator)
    return noise_from(bellman.simulator.problem, normals.flatten(0, 1), x=x.repeat(draws, 1)).view_as(normals)


def _trajectories(explorer: Explorer, batch: Batch, stage: Stage, generator: torch.Generator) -> Trajectories:
    paths = len(batch.initial)
    wanted = max(min(paths * _STEPS_FOR_A_PATH // stage.steps, paths), _FEWEST_PATHS)
    batch = with_flags(batch, explorer.simulator)
    chosen = Batch(batch.initial, batch.noise[: stage.steps])
    chosen = chosen.rows(slice(wanted) if wanted <= paths else torch.arange(wanted) % paths)
    return explorer.trajectories(chosen, stage, generator)


def _dates(explorer: Explorer, q_values: Tensor, generator: torch.Generator, count: int, focus: int = 1) -> Tensor:
    """Where to improve the policy: a systematic sample (Madow, 1949) of the dates, by the horizon's priorities.

    Args:
        focus: As in `Horizon.priorities`. A window covers many dates, so it can afford more.
    """
    weights = explorer.date_weights(len(q_values))[: len(q_values) - (len(q_values) < explorer.grid.steps), 0]
    weights = explorer.horizon.priorities(weights, q_values, focus)
    shares = (torch.arange(count) + torch.rand((), generator=generator)) / count
    return torch.searchsorted(weights.cumsum(0), shares.to(weights) * weights.sum()).clamp(max=len(weights) - 1)
