"""The gap of a population, from the discrete problem that one member faces while the crowd stands still.

A planner's optimum is an equilibrium in which each member also pays for what it does to the others: a toll on every
quantity that is averaged (Pigou, 1920; Carmona, Graves and Tan, 2019).
"""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Case, Estimate, replicate
from plfeedback.analysis.evaluation import error_scale, sign
from plfeedback.analysis.gap import MORE_ITERATIONS, SMALL, Gap
from plfeedback.analysis.optimality.relaxation import InformationRelaxation
from plfeedback.base.errors import NotMeasured
from plfeedback.learning.values.bellman import Bellman
from plfeedback.model.conversion import copy_with
from plfeedback.model.initial import InitialLaw
from plfeedback.model.policy import has_recall
from plfeedback.model.population import ARGUMENTS
from plfeedback.model.problem import Problem, hides_state
from plfeedback.simulation.crowd import Arguments, MeanField, Member, Tables, simulate_crowd
from plfeedback.simulation.paths import Stream, derive_seed
from plfeedback.simulation.simulator import Simulator, paths_within

_CROWDS, _NUMBERS = 4, 1 << 17
"""Behind the tolls: how many crowds are differentiated, and the normals of each."""
_NUMBERS_FOR_A_GAIN = 1 << 22
_ITERATIONS, _EAGER_STEPS, _BATCH, _RATE = 300, 10_000, 256, 1e-2
"""For the planner's further training: it stops at the first limit that it reaches."""
_TOLLED = (
    "It is what one member can gain while paying for its effect on the others, after any gain from more training. "
    "It is not proven, since a crowd that moves as a whole may do better than any one member can."
)


class Deviation(InformationRelaxation):
    """What one member can gain while all the others keep the policy."""

    def gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        found = super().gap(bellman, value, initial, paths, seed)
        what = "It is what one member can gain by deviating, and the optimum is that member's."
        return replace(found, reason=f"{what} {found.reason}")


class TolledDeviation(InformationRelaxation):
    """The same for a member who pays the planner's tolls. It is Frank and Wolfe's (1956) gap in the crowd's law."""

    def check(self, simulator: Simulator) -> None:
        if simulator.problem.side_constraints() or not simulator.problem.objective.is_mean:
            raise NotMeasured(
                "A planner's gap is measured only under the mean and without side constraints, since it rests on what "
                "one member adds to the mean cost of the others."
            )
        if hides_state(simulator.problem) or has_recall(simulator.policy):
            raise NotMeasured(
                "A planner's gap is not measured under hidden state or memory. Compare a longer training."
            )
        super().check(simulator)

    def gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        simulator = bellman.simulator
        if initial is not simulator.problem.initial:
            raise NotMeasured("A planner's gap is that of the whole crowd, and not of one start. Leave out at.")
        found = self._tolled(simulator, value, paths, seed)
        if found.value > SMALL * error_scale(simulator, sign(simulator.problem) * value.value):
            found = self._after_training(simulator, value, paths, seed) or found
        return replace(found, proven=False, proven_bound=None, reason=_TOLLED)

    def _tolled(self, simulator: Simulator, value: Estimate, paths: int | None, seed: int) -> Gap:
        with simulator.coupling.frozen():
            tolled = simulator.derived(problem=_with_tolls(simulator))
            bellman = Bellman(tolled, self.learn_value(tolled, seed))
            return super().gap(bellman, value, tolled.problem.initial, paths, seed)

    def _after_training(self, simulator: Simulator, value: Estimate, paths: int | None, seed: int) -> Gap | None:
        """Far from the optimum the tolls are wrong. So train a copy towards it, and charge those that hold there."""
        if (nearer := _nearer(simulator, seed)) is None:
            return None
        cases = [Case(each, simulator.problem.initial) for each in (simulator, nearer)]
        size = paths_within(_NUMBERS_FOR_A_GAIN, nearer, 1 << 11, 1 << 16)
        (gain,) = replicate(cases, [{0: 1, 1: -1}], paths=size, seed=derive_seed(seed, Stream.GAP)).estimates
        if not gain.value > 2 * gain.stderr:
            return None
        there, stderr = value.value - sign(simulator.problem) * gain.value, math.hypot(value.stderr, gain.stderr)
        rest = self._tolled(nearer, replace(value, value=there, stderr=stderr), paths, seed)
        remedy = MORE_ITERATIONS if gain.value > rest.value / 4 else rest.remedy
        return replace(rest, value=gain.value + rest.value, stderr=math.hypot(gain.stderr, rest.stderr), remedy=remedy)


def _nearer(own: Simulator, seed: int) -> Simulator | None:
    """A copy of the policy that the planner has trained further, in a crowd of the same draws."""
    from plfeedback.learning.soap import descend  # Slow to import.

    policy: Any = copy.deepcopy(own.policy, {id(own.problem): own.problem})
    if not (policy.learns and (trained := [each for each in policy.parameters() if each.requires_grad])):
        return None
    engine = "auto" if own.backend.is_compiled else "eager"
    valued = Simulator(own.problem, own.scheme, policy, own.grid.steps, engine, effort=own.effort)
    trainee, source = valued.with_fractions(), own.path_source()

    def loss(iteration: int) -> Tensor:
        batch = source.batch(source.training_size(_BATCH), (seed, Stream.IMPROVEMENT, 2), iteration)
        trainee.coupling.train_on(batch)
        return trainee.loss(batch)

    iterations = min(own.effort.iterations(_ITERATIONS), _EAGER_STEPS // own.grid.steps)
    descend(trained, loss, iterations, _RATE, compiled=own.backend.is_compiled)
    return valued.detached([])


def _with_tolls(simulator: Simulator) -> Problem:
    """Each toll is on the excess over the mean, so the policy's own value stays as it is."""
    field, found = cast(MeanField, simulator.coupling), []
    size = simulator.path_source().training_size(simulator.path_source().paths_within(_NUMBERS, 256, 4096))
    for index in range(1, _CROWDS + 1):
        members = field.members(size, index)
        recording, costs = simulate_crowd(field.setting, members._replace(initial=members.initial.requires_grad_()))
        moved = [mean for mean in recording.means if mean.requires_grad]
        slopes = iter(torch.autograd.grad(costs.mean(), moved, materialize_grads=True) if moved else ())
        found.append(recording.by_date([next(slopes) if m.requires_grad else 0 * m for m in recording.means]))
    tolls = {method: torch.stack([each[method] for each in found]).mean(0) for method in found[0]}
    means = {method: table.detach().clone() for method, table in field.means.items()}
    own = copy_with(simulator.problem, {})
    charged = {name: partial(_cost_and_toll, own, means, tolls, name) for name in ARGUMENTS if name != "step"}
    return copy_with(own, charged)


class _Tolled(Member):
    def __init__(self, problem: Any, means: Tables, tolls: Tables, method: str, at: Arguments) -> None:
        super().__init__(means, problem._coupling.grid, method, at)
        self._tolls, self.owed = tolls, at["x"].new_zeros(len(at["x"]))

    def _mean(self, v: Tensor) -> Tensor:
        toll, mean = self._entry(self._tolls, v), super()._mean(v)
        self.owed = self.owed + (toll * (v - mean)).reshape(len(v), -1).sum(1)
        return mean


def _cost_and_toll(problem: Problem, means: Tables, tolls: Tables, name: str, *arguments: Tensor) -> Tensor:
    """The tolls of `step` go with `realised_cost`, which has the same arguments."""
    at = dict(zip(ARGUMENTS[name].split(), arguments, strict=True))
    cost = getattr(problem, name)(*arguments)
    for method in filter(tolls.__contains__, [name, "step"] if name == "realised_cost" else [name]):
        getattr(problem, method)(*arguments, crowd := _Tolled(problem, means, tolls, method, at))
        cost = cost + crowd.owed
    return cost
