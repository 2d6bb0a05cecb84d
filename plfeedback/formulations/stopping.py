"""Optimal stopping: simulated as an absorbing state, trained as a classifier, and bounded by its martingale dual.

In the dual (Rogers, 2002; Haugh and Kogan, 2004), each date of a path is charged the learned value's martingale so
far, which costs any stopping rule nothing on average. No rule beats the best date in hindsight. The least of finitely
many dates is exact, so the bound is proven however poor the learned value is.
"""

import copy
import difflib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.nn.functional import pad, softplus

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.gap import MORE_ITERATIONS, SMALL, Bound, Gap, without_small_doubt
from plfeedback.analysis.tails import ImportanceSample
from plfeedback.base.devices import is_seen_to_fail
from plfeedback.base.errors import InputError, NotMeasured
from plfeedback.base.means import ROUNDING, sample_mean, scrambled_mean
from plfeedback.base.precision import full_precision, like, precise, widened
from plfeedback.checks.formulation import HowToCheck
from plfeedback.learning.estimators import Estimator
from plfeedback.learning.formulation import HowToLearn
from plfeedback.learning.replay import Replay
from plfeedback.learning.values.bellman import Bellman
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.learning.values.samples import Round, Targets, ValueSample
from plfeedback.model.conversion import copy_with
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import noise_from
from plfeedback.model.policy import Policy, has_recall, memory_width
from plfeedback.model.problem import has_fixed_controls
from plfeedback.model.scheme import ClosedLoop, Feedback, Scheme, Step
from plfeedback.model.stopping import StopOrGo, StoppingProblem
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.paths import REPLICATES, Batch, Stream, generator_for
from plfeedback.simulation.rollout import Paths, Rollout
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs, Transition

_DATES = 32
"""An iteration trains on at most this many, evenly spaced."""


class Classification(Estimator):
    """On each date, stopping is held against what the path went on to pay under the rule's later decisions.

    The loss is logistic, and weights each path by the size of that difference. Its best score is positive exactly
    where stopping is cheaper on average, and a wrong score keeps its gradient however large it is. This is deep optimal
    stopping (Becker, Cheridito and Jentzen, 2019), as cost-sensitive classification (Zadrozny and others, 2003).

    Args:
        iteration: Gives the number of the iteration, so that every date has its turn on a long grid.
    """

    def __init__(self, iteration: Callable[[], int]) -> None:
        self._iteration = iteration
        self._replay: Replay | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces again."""
        return vars(self) | {"_replay": None}

    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        with full_precision(simulator.device):
            return self._loss(simulator, batch)

    def _loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        paths = (result := simulator.run(batch, record=True)).paths
        if is_seen_to_fail(paths.costs):
            return paths.costs.mean()
        objective, stride = simulator.problem.objective, -(-simulator.grid.steps // _DATES)
        dates = range(self._iteration() % stride, simulator.grid.steps, stride)
        threshold = objective.threshold(widened(paths.costs))
        stopping, continuing = (objective.penalty(widened(each) - threshold) for each in _totals(simulator, paths))
        gains, scoring = like((continuing - stopping)[dates.start :: stride], paths.states), _scoring(simulator)
        if has_recall(scoring):
            regret = self._through_memory(simulator, result, dates, stride * gains)
        else:
            scores = torch.stack([scoring(paths.times[n], paths.states[n])[:, 0] for n in dates])
            regret = stride * (gains.relu() * softplus(-scores) + (-gains).relu() * softplus(scores)).mean(1).sum()
        return objective(paths.costs) + (regret - regret.detach())

    def _through_memory(self, simulator: Simulator, paths: Rollout, dates: range, gains: Tensor) -> Tensor:
        """A number with the same gradient, where a score also depends on the weights through all earlier dates."""
        if self._replay is None or self._replay.backend is not simulator.backend:
            self._replay = Replay(simulator)
        scoring, slopes = _scoring(simulator), torch.zeros_like(paths.controls)
        with torch.no_grad():
            memory = paths.memory[..., -memory_width(scoring) :]
            scores = torch.stack([scoring(paths.times[n], paths.states[n], memory[n])[:, 0] for n in dates])
        by_scores = (-gains).relu() * scores.sigmoid() - gains.relu() * (-scores).sigmoid()
        slopes[dates.start :: dates.step, :, 0] = by_scores / gains.shape[1]
        return self._replay(paths.states, paths.controls, slopes)


@torch.no_grad()
def costs_along(problem: StoppingProblem, times: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """The `(steps + 1, paths)` costs of stopping on each date, and the `(steps, paths)` costs of each step."""
    dt, dates = (times[-1] - times[0]) / (len(times) - 1), list(zip(times[:-1], states, strict=False))
    stops = [problem.stopping_cost(t, x) for t, x in dates] + [problem.terminal_cost(states[-1])]
    return torch.stack(stops), torch.stack([problem.stage_cost(t, dt, x) for t, x in dates])


def _totals(simulator: Simulator, paths: Paths) -> tuple[Tensor, Tensor]:
    """The `(steps, paths)` total costs of a path that reaches each date, if it stops there and if it goes on."""
    stops, stages = costs_along(cast(StoppingProblem, simulator.problem), paths.times, paths.states)
    stops[1:] += stages.cumsum(0)
    later = [stops[-1]]
    for n in range(len(stages) - 1, 0, -1):
        later.append(torch.where(paths.controls[n, :, 0] < 0.5, later[-1], stops[n]))
    return stops[:-1], torch.stack(later[::-1])


class _Scores(StopOrGo):
    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        return raw


def _scoring(simulator: Simulator) -> Policy:
    """The policy's own weights, giving the outputs that it would have turned into decisions."""
    policy = copy.copy(cast(Policy, simulator.policy))
    policy.problem = copy_with(simulator.problem, {"controls": _Scores()})
    return policy


_FEWEST_PATHS, _BATCH = 512, 1024
_ROWS = 1 << 12
"""Next states that are valued at once. More would leave the processor's cache."""


class StoppingValue(ValueNetwork):
    """It reads the features alone, which may use a symmetry that the state hides."""

    problem: StoppingProblem
    reads_state = False

    def continuation(self, step: int, x: Tensor) -> Tensor:
        """`(batch,)` costs of going on for at least one step."""
        return super().at(step, x)

    def at(self, step: int, x: Tensor) -> Tensor:
        """`(batch,)` values on one date, before its decision."""
        t, continuation = x.new_tensor(self.grid.start + step * self.grid.dt), self.continuation(step, x)
        return continuation if step == self.grid.steps else continuation.minimum(self.problem.stopping_cost(t, x))

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if "quadratic" not in state_dict:  # A stored run may have one last layer for all dates, in another order.
            hidden, direct, constant = state_dict["last"].split([len(self.first), len(self.gain), 1], dim=1)
            last = pad(torch.cat([direct, hidden, constant], dim=1), (0, 0, 0, len(self.last) - 1))
            state_dict = {**state_dict, "last": last, "quadratic": self.quadratic}
        return super().load_state_dict(state_dict, *args, **kwargs)


class StoppingPaths(ValueSample):
    """The costs of going on along fresh paths, as in Longstaff and Schwartz (2001), but for all dates at once.

    Later decisions are the policy's in the first round, and then the last value's. That is policy iteration, so the
    value is near the best one even if the policy is poor.
    """

    network_class = StoppingValue
    rounds = (Round(0, 150, 2e-2), Round(8, 200, 1e-2), Round(32, 400, 1e-2), Round(64, 600, 5e-3))

    def draw(self, key: tuple[int, ...]) -> None:
        simulator = self.simulator
        paths = max(simulator.effort.value_points // simulator.grid.steps, _FEWEST_PATHS)
        self._paths = simulator.paths(simulator.path_source().batch(paths, key), record=True)
        self.states, self.batch_size = self._paths.states[:-1], _BATCH

    def extras(self) -> tuple[str, ...]:
        return ("features",)

    @torch.no_grad()
    def targets(self, bellman: Bellman, round: Round, is_smooth: bool) -> Targets:
        network, (times, states, decisions, _) = cast(StoppingValue, bellman.network), self._paths
        (stops, stages), is_stopping = costs_along(network.problem, times, states), decisions[..., 0] > 0.5
        if round.draws:
            values = torch.stack([network.at(n, x) for n, x in enumerate(states)])
            is_stopping = stops <= values
            if bellman.can_draw:
                stages = stages - (values[1:] - next_values(bellman, states, round.draws, self.generator))
        costs = [stages[-1] + stops[-1]]
        for n in range(len(stages) - 1, 0, -1):
            costs.append(stages[n - 1] + torch.where(is_stopping[n], stops[n], costs[-1]))
        return Targets(torch.stack(costs[::-1]))


@torch.no_grad()
def next_values(bellman: Bellman, states: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """`(steps, paths)` unbiased estimates of the next date's mean value, from fresh draws of each step's noise."""
    problem, size = cast(StoppingProblem, bellman.simulator.problem), max(_ROWS // draws, 1)
    # Filled in place. Small results that outlive each part's large tensors would fragment the heap, by gigabytes.
    means = states.new_empty(len(states) - 1, states.shape[1])
    for step, x in enumerate(states[:-1]):
        for part, its_means in zip(x.split(size), means[step].split(size), strict=True):
            z = noise_from(problem, bellman.draws(draws, len(part), generator).flatten(0, 1))
            after = problem.step(bellman.times[step], bellman.dt, part.repeat(draws, 1), z)
            its_means.copy_(bellman.network.after(step, after).view(draws, -1).mean(0))
    return means


_DRAWS, _PATHS, _FEWEST_BOUND_PATHS, _STEPS = 512, 2048, 256, 1 << 15
"""Draws for each increment; the usual paths, which are fewer where their steps would exceed the last number."""
_REASON = "No stopping rule beats the best date in hindsight, once a martingale is charged."
_LOOSE = "The bound may be loose. Give the problem features that say more about the value of going on."


class MartingaleDual(Bound):
    sample_class = StoppingPaths

    def gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        """Both ends come from the same paths, with the martingale as their control variate."""
        simulator, key, reported = bellman.simulator, (seed, Stream.GAP), sign(bellman.simulator.problem)
        usual = min(max(_STEPS // simulator.grid.steps, _FEWEST_BOUND_PATHS), _PATHS)
        sample = ImportanceSample(simulator, initial, paths or usual, (*key, 0))
        generator = generator_for(*key, 2)
        parts = [
            part.with_values(torch.stack(_residuals(bellman, part.batch, _DRAWS, generator), dim=1))
            for part in sample.batches(usual)
        ]
        residuals, weights = map(torch.cat, zip(*parts, strict=True))
        if not residuals.isfinite().all():
            raise NotMeasured("The gap is not measured, since a cost is not finite after some draws.")
        start = scrambled_mean([self.start_values(bellman, initial, (*key, 1, n)).numpy() for n in range(REPLICATES)])
        (own, greedy, hindsight), cost, small = residuals.T, reported * value.value, SMALL * abs(value.value)
        best, worst = (without_small_doubt(start.plus(sample_mean(each, weights)), small) for each in (hindsight, own))
        gap = sample_mean(own - hindsight, weights)
        quantile = float(stdtrit(min(max(sample.paths, 2), REPLICATES) - 1, 0.975))
        low = best.value - quantile * best.stderr - ROUNDING * abs(cost)
        high = max(worst.value + quantile * worst.stderr, cost) + ROUNDING * abs(cost)
        remedy = MORE_ITERATIONS if sample_mean(own - greedy, weights).value > 0.2 * gap.value else _LOOSE
        (low, high), doubt = sorted([reported * low, reported * high]), best.doubt or worst.doubt
        remedy, doubt = remedy * (gap.value > small), doubt and f"The bound {doubt}."
        return Gap(gap.value, gap.stderr, True, (low, high), _REASON, remedy, doubt)

    def residuals(
        self, bellman: Bellman, batch: Batch, draws: int, generator: torch.Generator, threshold: float
    ) -> Tensor:
        return _residuals(bellman, batch, draws, generator).own


class _Residuals(NamedTuple):
    """`(paths,)` total costs of three rules, less the learned value at the start and its martingale until the stop."""

    own: Tensor
    greedy: Tensor
    """Of the rule that stops where the learned value says so."""
    hindsight: Tensor


@torch.no_grad()
def _residuals(bellman: Bellman, batch: Batch, draws: int, generator: torch.Generator) -> _Residuals:
    times, states, decisions, _ = bellman.simulator.paths(batch, record=True)
    stops, stages = map(precise, costs_along(cast(StoppingProblem, bellman.simulator.problem), times, states))
    values = precise(torch.stack([bellman.network.at(n, x) for n, x in enumerate(states)]))
    totals = stops - values[0]
    totals[1:] += (stages - (values[1:] - precise(next_values(bellman, states, draws, generator)))).cumsum(0)

    def until_the_first(is_stopping: Tensor) -> Tensor:
        dates = torch.cat([is_stopping, torch.ones_like(is_stopping[:1])]).int().argmax(0, keepdim=True)
        return totals.gather(0, dates)[0]

    own, greedy = decisions[..., 0].cpu() > 0.5, stops[:-1] <= values[:-1]
    return _Residuals(until_the_first(own), until_the_first(greedy), totals.amin(0))


_UNREAD = {
    "running_cost": "State the cost of going on as stage_cost(t, dt, x).",
    "realised_cost": "State its mean as stage_cost(t, dt, x), or keep what it adds up to in the state.",
    "control_variate": "Remove it: the gap learns one of its own.",
}


class Absorbing(Transition):
    """Stopping as an absorbing state: the memory is 1 while a path goes on, and 0 once it has stopped.

    The problem's state moves on after a stop, at no cost, so that every path informs every date.
    """

    def initial_memory(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[0], 1)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        u = self.control(t, x, memory)
        after, cost = self.scheme.step(_StopOrGoOn(self.problem, lambda *_: u), t, dt, x, z)
        return after, ((memory > 0.5) & (u < 0.5)).to(x), _until_stopped(memory, cost)

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return _until_stopped(memory, self.problem.terminal_cost(x))


class _StopOrGoOn(ClosedLoop):
    """What a scheme sees of a path that has not yet stopped."""

    _problem: StoppingProblem

    def advance(self, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Step:
        problem, stops = self._problem, self._policy(t, x)[:, 0]
        cost = torch.where(stops < 0.5, problem.stage_cost(t, dt, x), problem.stopping_cost(t, x))
        return Step(problem.step(t, dt, x, z), torch.where(stops.isnan(), torch.nan, cost))


def _until_stopped(memory: Tensor, cost: Tensor) -> Costs:
    # A product, so that a cost which is not finite shows on any path: training reads them all.
    return {"cost": (memory[:, 0] > 0.5).to(memory) * cost}


class Stopping(Formulation, HowToCheck, HowToLearn, HowToAnalyse):
    """A `StoppingProblem`: on each date, stop or go on."""

    _is_closed = True

    def transition(self, scheme: Scheme, policy: Feedback) -> Transition:
        return Absorbing(self.problem, scheme, policy)

    def methods(self) -> dict[str, str]:
        return {"step": "t dt x z -> state", "stage_cost": "t dt x", "stopping_cost": "t x"} | super().methods()

    def check(self) -> None:
        """It may not define what nothing would read."""
        super().check()
        cls, name = type(self.problem), type(self.problem).__name__
        if not isinstance(self.problem.controls, StopOrGo) or not has_fixed_controls(self.problem):
            raise InputError(
                f"{name} sets controls or admissible, but a StoppingProblem only stops or goes on. Remove them. To "
                "rule out a date, make stopping on it cost more than going on. For other controls, write a "
                "DiscreteProblem."
            )
        own = [each for each in dir(cls) if not hasattr(StoppingProblem, each) and callable(getattr(cls, each, None))]
        unread = dict(_UNREAD)
        if cls.stage_cost is StoppingProblem.stage_cost:
            unread |= dict.fromkeys(difflib.get_close_matches("stage_cost", own, cutoff=0.9), "Rename it stage_cost.")
        for method in sorted(unread.keys() & own):
            raise InputError(f"{name}.{method} is never called in a StoppingProblem. {unread[method]}")

    def estimator(self, iteration: Callable[[], int]) -> Estimator:
        return Classification(iteration)

    def obstacle_to_lookahead(self) -> str:
        return "a stopping problem has an estimator of its own. Leave gradient at auto"

    def bound(self) -> Bound:
        if not (objective := self.problem.objective).is_mean:
            raise NotMeasured(f"A stopping problem has a learned value and a gap under the mean, and not {objective}.")
        return MartingaleDual()
