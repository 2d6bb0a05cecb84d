"""Optimal stopping: simulated as an absorbing state, trained as a classifier, and bounded by its martingale dual.

In the dual (Rogers, 2002; Haugh and Kogan, 2004), each date of a path is charged the learned value's martingale so
far, which costs any stopping rule nothing on average. No rule beats the best date in hindsight. The least of finitely
many dates is exact, so the bound is proven however poor the learned value is.
"""

import copy
import difflib
from collections.abc import Callable, Mapping
from functools import cached_property, partial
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
from plfeedback.base.devices import constant, is_seen_to_fail
from plfeedback.base.errors import InputError, NotMeasured
from plfeedback.base.means import ROUNDING, sample_mean, scrambled_mean
from plfeedback.base.precision import cost_dtype, full_precision, like, precise, widened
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
from plfeedback.simulation.engine import Engine
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.paths import REPLICATES, Batch, Stream, generator_for
from plfeedback.simulation.rollout import Rollout
from plfeedback.simulation.scan import Scan, repeated
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs, Transition

_DATES = 32
"""An iteration trains on at most this many, evenly spaced."""
_OFTEN = 1000
"""Steps of a `Scan`: enough to repay its trace."""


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
        self._traced: _Traced | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces again."""
        return vars(self) | {"_traced": None}

    def loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        with full_precision(simulator.device):
            return self._loss(simulator, batch)

    def _loss(self, simulator: Simulator, batch: Batch) -> Tensor:
        paths = (result := simulator.run(batch, record=True)).paths
        if is_seen_to_fail(paths.costs):
            return paths.costs.mean()
        if (traced := self._traced) is None or traced.backend is not simulator.backend:
            traced = self._traced = _Traced(simulator)
        objective, stride = simulator.problem.objective, -(-simulator.grid.steps // _DATES)
        dates = range(self._iteration() % stride, simulator.grid.steps, stride)
        threshold = objective.threshold(widened(paths.costs))
        totals = _totals(*costs_along(simulator, paths.states, traced.costs), paths.controls)
        stopping, continuing = (objective.penalty(widened(each[dates.start :: stride]) - threshold) for each in totals)
        gains = stride * like(continuing - stopping, paths.states)
        if has_recall(traced.scoring):
            regret = traced.through_memory(result, dates, gains)
        else:
            regret = traced.regret(paths.states[dates.start : -1 : stride], dates, gains)
        return objective(paths.costs) + (regret - regret.detach())


class _Traced:
    """What an iteration runs on its paths, in the simulator's engine."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self.backend, self.scoring = simulator, simulator.backend, _scoring(simulator)
        self.costs = Scan(simulator, partial(_costs, simulator), _OFTEN)

    @cached_property
    def _regrets(self) -> Engine:
        problem = copy_with(self._simulator.problem, {"noise_law": None})  # Its draws are the record.
        return self.backend.for_another(_Regret(problem, self._simulator.scheme, self.scoring))

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self._simulator)

    def regret(self, states: Tensor, dates: range, gains: Tensor) -> Tensor:
        """The loss, from the `(dates, paths, state)` states and what stopping gains in them."""
        record, paths = torch.cat([states.mT, gains[:, None]], dim=1).mT, gains.shape[1]
        weights = gains.new_full((paths,), 1 / paths, dtype=cost_dtype(gains.dtype, gains.device))
        runs = zip(dates, record.split(len(record) if dates.step == 1 else 1), strict=False)
        return torch.stack([self._regrets.weighted_cost(Batch(states[0], run), weights, n) for n, run in runs]).sum()

    def through_memory(self, paths: Rollout, dates: range, gains: Tensor) -> Tensor:
        """A number with the same gradient, where a score also depends on the weights through all earlier dates."""
        scoring, slopes = self.scoring, torch.zeros_like(paths.controls)
        with torch.no_grad():
            memory = paths.memory[..., -memory_width(scoring) :]
            scores = torch.stack([scoring(paths.times[n], paths.states[n], memory[n])[:, 0] for n in dates])
        by_scores = (-gains).relu() * scores.sigmoid() - gains.relu() * (-scores).sigmoid()
        slopes[dates.start :: dates.step, :, 0] = by_scores / gains.shape[1]
        return self._replay(paths.states, paths.controls, slopes)


class _Regret(Transition):
    """Pays the logistic loss of a policy that gives scores. A step's draws are its state, and what stopping gains."""

    @property
    def normals(self) -> int:
        return self.problem.state_dim + 1

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        return x[:, :0]

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        scores, gains = self.policy(t, z[:, :-1].contiguous())[:, 0], z[:, -1]
        return x, memory, {"cost": gains.abs() * softplus(-gains.sign() * scores)}

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return {}


@torch.no_grad()
def costs_along(simulator: Simulator, states: Tensor, scan: Scan | None = None) -> tuple[Tensor, Tensor]:
    """The `(steps + 1, paths)` costs of stopping on each date, and the `(steps, paths)` costs of each step."""
    found = (scan or Scan(simulator, partial(_costs, simulator), len(states))).apart(states[:-1])
    return torch.cat([found[..., 0], simulator.problem.terminal_cost(states[-1])[None]]), found[..., 1]


def _costs(simulator: Simulator, _: int, t: Tensor, carry: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    problem = cast(StoppingProblem, simulator.problem)
    return carry, torch.stack(
        [problem.stopping_cost(t, x), problem.stage_cost(t, constant(simulator.grid.dt, x), x)], 1
    )


def _totals(stops: Tensor, stages: Tensor, decisions: Tensor) -> tuple[Tensor, Tensor]:
    """The `(steps, paths)` total costs of a path that reaches each date, if it stops there and if it goes on."""
    stops[1:] += stages.cumsum(0)
    later, goes_on = [stops[-1]], decisions[..., 0] < 0.5
    for n in range(len(stages) - 1, 0, -1):
        later.append(torch.where(goes_on[n], later[-1], stops[n]))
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
_ROWS, _NUMBERS = 1 << 12, 1 << 18
"""Next states that are valued at once, and their coordinates in the kernel. More would leave the processor's cache."""


class StoppingValue(ValueNetwork):
    """It reads the features alone, which may use a symmetry that the state hides."""

    problem: StoppingProblem
    reads_state = False

    def continuation(self, step: int, x: Tensor) -> Tensor:
        """`(batch,)` costs of going on for at least one step."""
        return super().at(step, x)

    def at(self, step: int, x: Tensor) -> Tensor:
        """`(batch,)` values on one date, before its decision."""
        if not isinstance(step, Tensor) and step == self.grid.steps:
            return self.continuation(step, x)
        return self.continuation(step, x).minimum(self.problem.stopping_cost(self.time_of(step, x), x))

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
        network, (_, states, decisions, _) = cast(StoppingValue, bellman.network), self._paths
        (stops, stages), is_stopping = costs_along(self.simulator, states), decisions[..., 0] > 0.5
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
    simulator, network = bellman.simulator, bellman.network
    problem = cast(StoppingProblem, simulator.problem)

    def after(step: int, t: Tensor, carry: Tensor, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return carry, network.after(step, problem.step(t, bellman.dt, x.contiguous(), z.contiguous()))[:, None]

    scan = bellman.scan("next values", after, _OFTEN, weights=[*network.parameters(), *network.buffers()], ends_apart=1)
    size = max(max(_ROWS, simulator.backend.is_compiled * _NUMBERS // states.shape[2]) // draws, 1)
    # Filled in place. Small results that outlive each part's large tensors would fragment the heap, by gigabytes.
    means = states.new_empty(len(states) - 1, states.shape[1])
    with simulator.threads():
        for step, x in enumerate(states[:-1]):
            for part, its_means in zip(x.split(size), means[step].split(size), strict=True):
                z = noise_from(problem, bellman.draws(draws, len(part), generator).flatten(0, 1))
                its_means.copy_(scan.apart(repeated(part, draws), z[None], first=step).view(draws, -1).mean(0))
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
    _, states, decisions, _ = bellman.simulator.paths(batch, record=True)
    stops, stages = map(precise, costs_along(bellman.simulator, states))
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
