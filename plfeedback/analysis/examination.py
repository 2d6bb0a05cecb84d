"""Finds a problem's mistakes by simulating it under the policy that training would start from, and under others."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from plfeedback.base.errors import InputError, PLFeedbackError, TrainingError, call_named, first_line
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.progress import progress
from plfeedback.checks.admissibility import first_breach
from plfeedback.checks.constraints import methods_of_constraints
from plfeedback.checks.convexity import convexity_flaw
from plfeedback.checks.diagnosis import explain_non_finite
from plfeedback.checks.jumps import PATHS, jumps_between, jumps_near
from plfeedback.checks.leaks import check_leaks
from plfeedback.checks.methods import (
    Arguments,
    check_zero_mean,
    exact_methods,
    finite_rows,
    methods_of,
    points_along,
    rows_of,
    tied_to_the_cpu,
    unlike_any_axis,
)
from plfeedback.checks.names import misnamed
from plfeedback.checks.probe import validated
from plfeedback.checks.slopes import slope_of
from plfeedback.checks.stability import instability, instability_along
from plfeedback.learning.constraints.criterion import gradient_of, uneven_sum
from plfeedback.learning.gradient_choice import (
    choose_after_probing,
    choose_from_settings,
    explaining_numpy,
    looks_ahead,
    may_change,
    zero_gradient,
)
from plfeedback.learning.scaling import Scaler
from plfeedback.learning.spec import assemble, chosen_seed, refuse_unknown, resolve
from plfeedback.learning.state import TrainingState
from plfeedback.model.constraints import Expectation
from plfeedback.model.conversion import converted
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Recipe, Settings
from plfeedback.model.scheme import Feedback
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.policies.time_state import TimeStateNetwork
from plfeedback.simulation.constrained import channel, limits_of, outcomes_of, total_of
from plfeedback.simulation.engine import Unsupported
from plfeedback.simulation.fast import FastEngine
from plfeedback.simulation.modes import restoring
from plfeedback.simulation.paths import Stream, seeded
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator

_SHIFTS = (0.0, 1.0, -1.0, 4.0, -4.0)
"""Of a network's outputs, in their units."""


@dataclass
class Examination:
    mistakes: list[str] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)
    """What is allowed, but costs speed or accuracy."""
    settings: Settings | None = None
    untrained: dict[str, dict[str, float]] = field(default_factory=dict)
    """Each constraint's rough `level` before training, its `limit`, and any `worst_margin`."""

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep an error as a mistake, and carry on."""
        try:
            yield
        except PLFeedbackError as error:
            self.mistakes += [line for line in str(error).splitlines() if line not in self.mistakes]


def examine(problem: Problem, *, preset: str | None = None, seed: int | None = None, **recipe: Any) -> Examination:
    """Everything that can be found without training. The arguments are those of `PolicyModule`."""
    findings = Examination()
    with findings.collecting(), torch.inference_mode(False):
        problem = validated(problem)
        refuse_unknown(recipe)
        findings.settings = settings = resolve(problem, Recipe(**recipe), preset, chosen_seed(seed))
        with seeded(settings.seed), progress("checking the problem"):
            _Examiner(problem, settings, findings).run()
    return findings


class _Examiner:
    def __init__(self, problem: Problem, settings: Settings, findings: Examination) -> None:
        self._settings, self._findings, self._name = settings, findings, type(problem).__name__
        problem, scheme, policy = assemble(problem, settings)
        self._state = TrainingState(replace(settings, engine="eager"), problem, scheme, policy)
        choose_from_settings(self._state)
        if not isinstance(policy, ScaledPolicy):  # It has no scales to disturb it by, so a stock network stands in.
            policy = TimeStateNetwork(converted(problem, torch.float32, torch.device("cpu")), policy.grid)
        self._eager = eager = Simulator(problem, scheme, policy.float(), settings.time_steps, "eager")
        self._problem, self._policy = eager.problem, cast(ScaledPolicy, eager.policy)
        self._batch = eager.on_device(eager.path_source().batch(PATHS, (settings.seed, Stream.PILOT)))

    def run(self) -> None:
        findings = self._findings
        # Calls along a first set of paths come before anything that would fail on their mistakes with a traceback.
        self._check_calls(self._points(self._paths(self._network(0.0))))
        if findings.mistakes:
            return
        findings.notes += check_leaks(self._eager) + misnamed(self._problem)
        simulator = self._calibrate()
        start, disturbed = self._paths(self._eager.policy), self._paths(self._network(1.0))
        points = self._points(start)
        if breach := first_breach(self._problem, start) or first_breach(self._problem, disturbed):
            raise InputError(breach.explained(self._problem))
        if may_change(self._state):
            choose_after_probing(self._state, self._batch, jumps_near(self._eager, self._batch))
        findings.notes += findings_in(self._state.notes, "lookahead")
        if looks_ahead(self._state):
            message = instability_along(self._eager, self._batch)
        else:
            message = self._differentiating(instability, self._eager, points)
        if message:
            raise InputError(message)
        with findings.collecting():
            self._check_finite()
        if limits_of(self._problem) and not findings.mistakes:
            self._check_constraints(simulator)
        self._check_gradients([start, self._paths(self._network(0.0))], disturbed)
        if self._problem.pathwise_convex and (flaw := convexity_flaw(self._eager)):
            findings.mistakes.append(flaw)
        findings.notes += self._eager.path_source().caveats()
        if tied := tied_to_the_cpu(self._problem, points[0]):
            findings.notes.append(
                Finding(
                    "cpu_only",
                    f"Only the CPU can run {', '.join(tied)}. For a GPU, keep constants as attributes of the problem, "
                    "or make them with x.new_tensor.",
                )
            )

    def _differentiating(self, function: Callable[..., Any], *args: Any) -> Any:
        explained = explaining_numpy(self._problem, self._policy)(function)
        return call_named(f"Differentiating {self._name}", explained, *args)

    def _network(self, spread: float) -> Feedback:
        return partial(self._policy.control_near_centre, spread=spread)

    @torch.no_grad()
    def _paths(self, policy: Feedback) -> Paths:
        return call_named(f"Simulating {self._name}", self._eager.eager_paths, self._batch, policy, record=True)

    def _points(self, paths: Paths) -> list[Arguments]:
        return points_along(paths, self._batch, self._problem)

    def _check_calls(self, points: list[Arguments]) -> None:
        few = unlike_any_axis(self._problem)
        usable = [point for point in map(finite_rows, points) if len(point["x"]) >= few]
        methods = methods_of(self._problem, points[0])
        for method in (
            *methods.values(),
            *exact_methods(self._problem, points[0]),
            *methods_of_constraints(self._problem),
        ):
            with self._findings.collecting():
                for point in usable:
                    method.check(rows_of(point, slice(few)))
                    if method is methods.get("control_variate"):
                        check_zero_mean(self._problem, method, point)

    def _calibrate(self) -> Simulator:
        """Scale the network as training would. The result has the engine that would run it."""
        eager, settings = self._eager, self._settings
        simulator = Simulator(eager.problem, eager.scheme, eager.policy, settings.time_steps, "fast")
        try:
            if settings.engine == "eager" or not simulator.backend.is_compiled:
                simulator = eager
        except InputError as refusal:
            if settings.engine == "fast":
                raise
            simulator, reason = eager, first_line(refusal.__cause__)
            self._findings.notes.append(
                Finding("eager_engine", f"It trains in slower, eager PyTorch. The fast path does not apply: {reason}.")
            )
        scaler = Scaler(simulator, self._policy, self._batch)
        if settings.adaptive and looks_ahead(self._state):
            scaler.calibrate_without_gradients(lambda: None)
        elif settings.adaptive:
            self._differentiating(scaler.calibrate, instability_along)
        try:
            simulator.verify(gradients=not looks_ahead(self._state))
        except TrainingError as error:
            if settings.engine == "fast":
                raise
            self._findings.notes.append(Finding("eager_engine", f"It trains in slower, eager PyTorch. {error}"))
            return eager
        return simulator

    def _check_constraints(self, simulator: Simulator) -> None:
        findings, limits = self._findings, limits_of(self._problem)
        found = call_named(f"Simulating the constraints of {self._name}", outcomes_of(self._eager).finite, self._batch)
        for name, limit in limits.items():
            outcome = found[channel(name)]
            findings.untrained[name] = {"level": limit.levels(outcome).mean().item(), "limit": limit.bound}
            findings.untrained[name] |= {} if limit.kind is Expectation else {"worst_margin": outcome.min().item()}
        if simulator.backend.is_compiled:
            try:
                FastEngine(outcomes_of(self._eager).simulator.transition, simulator.grid)
            except Unsupported as reason:
                why = f"The fast path does not apply to the constraints: {first_line(reason)}."
                if self._settings.engine == "fast":
                    raise InputError(f"{why} Use the engine auto or eager.") from reason
                findings.notes.append(Finding("eager_engine", f"It trains in slower, eager PyTorch. {why}"))
        if self._state.policy.learns and not looks_ahead(self._state):
            self._check_slopes_of_constraints()

    def _check_slopes_of_constraints(self) -> None:
        """Under the untrained policy and some shifted ones, since a constraint may be flat where it is slack."""
        simulator, batch = self._eager.with_fractions(), self._batch
        flat, moves = {name: channel(name) for name in limits_of(self._problem)}, set[str]()
        first, bias = outcomes_of(simulator)(batch), self._policy.output_layer.data[..., -1]
        for shift in _SHIFTS:
            with restoring([bias]):
                bias += shift
                if not flat or not total_of(found := outcomes_of(simulator)(batch)).isfinite():
                    continue
                for name, key in list(flat.items()):
                    moves |= set() if torch.equal(found[key], first[key]) else {name}
                    if any(each.any() for each in gradient_of(simulator, batch, found, partial(uneven_sum, key))):
                        del flat[name]
        for name in flat:
            subject = f"The constraint {name!r} of {self._name}"
            remedy = (
                "Remove any comparison, rounding, detach or call of NumPy on the way from the controls to it. To limit "
                "the probability of an event, state a Chance whose margin is a distance, such as x[:, 0] - 50."
            )
            if name in moves:
                message = f"{subject} depends on the controls but has no gradient, so training cannot hold it."
                self._findings.mistakes.append(f"{message} {remedy}")
            else:
                message = f"{subject} is the same under every control that was tried, and has no gradient."
                self._findings.notes.append(Finding("no_gradient", f"{message} {remedy}", constraint=name))

    def _check_finite(self) -> None:
        """Values and gradients as training would meet them; then gradients at the centre, where roots have none."""
        if looks_ahead(self._state):
            if not self._eager.paths(self._batch).costs.isfinite().all():
                explain_non_finite(self._eager, self._batch, gradients=False)
            return
        centred = copy.deepcopy(self._policy, {id(self._problem): self._problem})
        centred.output_layer.data.zero_()
        for policy in (self._policy, centred):
            simulator = Simulator(self._problem, self._eager.scheme, policy, self._eager.grid.steps, "eager")
            cost = self._differentiating(simulator.loss, self._batch)
            if cost.isfinite():
                if not all(gradient.isfinite().all() for gradient in self._gradients(cost, policy)):
                    explain_non_finite(simulator, self._batch, gradients=True)
            elif policy is not centred:
                explain_non_finite(simulator, self._batch, gradients=False)

    def _gradients(self, cost: Tensor, policy: ScaledPolicy) -> tuple[Tensor, ...]:
        if not cost.requires_grad:
            return ()
        label, weights = f"Differentiating {self._name}", list(policy.parameters())
        return call_named(label, torch.autograd.grad, cost, weights, materialize_grads=True)

    def _check_gradients(self, references: list[Paths], disturbed: Paths) -> None:
        findings = self._findings
        if all(torch.equal(paths.costs, disturbed.costs) for paths in references):
            raise TrainingError(
                f"The cost of {self._name} has no gradient to the policy: it is the same under every control that "
                "was tried. Let u enter the dynamics or a cost, and make sure that no clamp or comparison hides it."
            )
        if looks_ahead(self._state):
            findings.mistakes += [jump.message for jump in jumps_near(self._eager, self._batch) if jump.is_random]
            return
        with findings.collecting():
            for jump in jumps_between(self._eager, self._batch, references, disturbed):
                if jump.is_mistake:
                    findings.mistakes.append(jump.message)
                else:
                    findings.notes.append(Finding("unseen_jump", jump.message, cause=jump.cause))
        if self._state.policy.learns and not findings.mistakes:
            self._check_for_a_plateau()

    def _check_for_a_plateau(self) -> None:
        """As training would, where lookahead has not taken over."""
        simulator = self._eager.with_fractions()
        if slope_of(self._differentiating(self._state.estimator.loss, simulator, self._batch), self._policy) == 0:
            self._findings.notes.append(zero_gradient(simulator, self._batch, self._state.policy))
