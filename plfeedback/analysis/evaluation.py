"""The value of a fixed policy, on paths that training never saw, and its difference from that of another."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from plfeedback.analysis.constraints import ConstraintResult, constraint_results, note_if_unfair
from plfeedback.analysis.estimate import Case, Contrast, Estimate, SharedPaths, across_grids, noted, replicate
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.base.errors import InputError
from plfeedback.base.validators import Numbers, vector
from plfeedback.checks.admissibility import first_breach
from plfeedback.checks.methods import Method, finite_rows, points_along, rows_of, unlike_any_axis
from plfeedback.model.initial import Fixed, InitialLaw
from plfeedback.model.policy import Policy, remember_as
from plfeedback.model.problem import Problem
from plfeedback.model.scheme import Feedback
from plfeedback.simulation.paths import Batch, Stream, wave
from plfeedback.simulation.simulator import Simulator, paths_within

_DWARFING = 10.0
"""A value over this multiple of what the controls and the noise change in it is mostly a constant."""


def sign(problem: Problem) -> int:
    """What a cost is multiplied by in reports."""
    return -1 if problem.maximize else 1


def as_reported(
    estimates: Sequence[Estimate], names: Sequence[str], cases: Sequence[Case], contrasts: Sequence[Contrast], seed: int
) -> list[Estimate]:
    """The last step of a contrast that the user sees: its interval covers any known bias, and any doubt is noted.

    Args:
        names: What a note calls each contrast, as the start of a sentence.
    """
    simulator = cases[0].simulator
    widened = HowToAnalyse.of(simulator.problem).with_bias(estimates, cases, contrasts, seed)
    return [noted(simulator, *each) for each in zip(names, widened, strict=True)]


def evaluate(
    simulator: Simulator,
    *,
    at: Numbers | None = None,
    paths: int | None = None,
    seed: int = 0,
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the problem's objective from the point `at`, or over the initial law.

    Memory is set by `chunk_size`, whatever the number of paths.
    """
    initial = starting_at(simulator.problem, at)
    return with_bias_and_notes(monte_carlo_value(simulator, initial, paths, seed, chunk_size), simulator, initial, seed)


def monte_carlo_value(
    simulator: Simulator, initial: InitialLaw, paths: int | None, seed: int, chunk_size: int | None
) -> Estimate:
    """The value with no control variate, before `with_bias_and_notes`."""
    contrasts = [{0: sign(simulator.problem)}]
    return replicate([Case(simulator, initial)], contrasts, paths=paths, seed=seed, chunk_size=chunk_size).estimates[0]


def with_bias_and_notes(estimate: Estimate, simulator: Simulator, initial: InitialLaw, seed: int) -> Estimate:
    return as_reported([estimate], ["The value"], [Case(simulator, initial)], [{0: sign(simulator.problem)}], seed)[0]


def estimate_from(simulator: Simulator, batches: Sequence[Tensor], seed: int) -> Estimate:
    """The value that is reported for the `(paths,)` costs of each test batch."""
    initial, contrast = simulator.problem.initial, {0: sign(simulator.problem)}
    return with_bias_and_notes(
        SharedPaths([Case(simulator, initial)], seed).from_costs(contrast, batches), simulator, initial, seed
    )


def differences(
    simulators: Sequence[Simulator],
    initial: InitialLaw,
    name: str,
    contrasts: Sequence[Contrast],
    *,
    numbers: int,
    paths: int | None,
    seed: int,
) -> list[Estimate]:
    """Parts of an error budget. By default they get the paths that hold so many numbers, or fewer in eager PyTorch."""
    first = simulators[0]
    paths = paths or paths_within(first.backend.affordable(numbers, slowdown=4), first, 1 << 10, 1 << 17)
    found = across_grids(simulators, initial, contrasts, paths=paths, seed=seed)
    return [noted(first, name, each) for each in found.estimates]


def starting_at(problem: Problem, at: Numbers | None) -> InitialLaw:
    if at is None:
        return problem.initial
    point = vector("at", at)
    if len(point) != problem.state_dim:
        names = f" ({', '.join(problem.state_names)})" if problem.state_names else ""
        raise InputError(
            f"at has {len(point)} coordinates, but the state has {problem.state_dim}{names}. Give one for each."
        )
    try:
        problem.admissible(torch.tensor(problem.start_time), point.float()[None])
    except InputError as error:
        raise InputError(f"The problem allows no control at the state given by at. Choose another. {error}") from error
    except Exception:  # The simulation reports it, if it recurs on the right device and in the right dtype.
        pass
    return Fixed(point)


def error_scale(simulator: Simulator, value: float) -> float:
    """The denominator of relative tolerances: the value's size, unless its terms cancel or a constant dwarfs them."""
    problem, policy = simulator.problem, simulator.policy
    batch = simulator.on_device(simulator.path_source(sobol=False).batch(64, (0, Stream.PILOT)))
    paths = simulator.paths(batch, record=True)
    typical, gain = paths.costs.median().item(), math.inf
    spread = (paths.costs - typical).abs().median().item()
    with torch.no_grad():
        final = problem.terminal_cost(paths.states[-1]).median().item()
        if isinstance(policy, Policy) and policy.learns and abs(value) > _DWARFING * spread:
            with suppress(Exception):  # A sound problem may refuse the states that doing nothing leads to.
                idle = simulator.eager_paths(batch, policy.control_near_centre).costs
                gain = (idle - paths.costs).abs().nan_to_num(math.inf, math.inf).median().item() or math.inf
    if abs(value) > _DWARFING * (gain + spread):
        return max(0.5 * _DWARFING * spread, 0.1 * gain)
    return max(abs(value), 0.1 * spread, 0.1 * min(abs(final), abs(typical - final)), 1e-30)


@torch.no_grad()
def fingerprint(simulator: Simulator) -> list[float]:
    """The costs of a few fixed paths, which tell one problem or policy from another."""
    problem, normals = simulator.problem, simulator.transition.normals
    batch = Batch(problem.initial.transform(wave(4, problem.initial.noise_dim)), wave(simulator.grid.steps, 4, normals))
    return simulator.eager_paths(simulator.on_device(batch)).costs.tolist()


_PILOT_PATHS = 256


class _Values(NamedTuple):
    learned: Estimate
    other: Estimate
    advantage: Estimate


class Comparison(_Values):
    """Two policies' values on common random numbers, and their difference, which is known far better than either.

    It is a named tuple of the first three attributes.

    Attributes:
        learned: The value of the solution's own policy.
        other: The value of the policy that it was compared with.
        advantage: How much better the learned policy is, with the paired interval. It is negative if the other is
            better.
        learned_constraints, other_constraints: How each stands against the problem's side constraints, by name. The
            other's prices are NaN.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> solution.compare(solution, paths=1024).advantage.value == 0
        True
    """

    learned_constraints: Mapping[str, ConstraintResult] = {}
    other_constraints: Mapping[str, ConstraintResult] = {}

    @property
    def is_fair(self) -> bool:
        """Whether both meet every limit. If not, the better value may have been bought by breaking one."""
        return all(each.met for each in (*self.learned_constraints.values(), *self.other_constraints.values()))


def compare(
    learned: Simulator,
    label: str,
    rule: Feedback,
    *,
    at: Numbers | None,
    paths: int | None,
    seed: int,
    prices: Mapping[str, float] | None,
) -> Comparison:
    """A simulator's policy against a rule, on its problem and its grid. `label` names the rule in messages."""
    other = learned.derived(policy=rule)
    _check_rule(label, learned, other, at)
    initial, reported = starting_at(learned.problem, at), sign(learned.problem)
    cases, contrasts = [Case(learned, initial), Case(other, initial)], [{0: reported}, {1: reported}, {0: -1, 1: 1}]
    found = replicate(cases, contrasts, paths=paths, seed=seed).estimates
    names = ("The value", "The other policy's value", "The difference between the policies")
    result = Comparison(*as_reported(found, names, cases, contrasts, seed))
    result.learned_constraints = constraint_results(learned, initial, prices, paths=paths, seed=seed)
    result.other_constraints = constraint_results(other, initial, None, paths=paths, seed=seed)
    note_if_unfair(learned, {"The learned policy": result.learned_constraints, label: result.other_constraints})
    return result


def _check_rule(label: str, learned: Simulator, other: Simulator, at: Numbers | None) -> None:
    """Refuse a rule that is no feedback, or that could win by leaving the control set."""
    problem = learned.problem
    batch = learned.on_device(
        learned.path_source(initial=starting_at(problem, at)).batch(_PILOT_PATHS, (0, Stream.PILOT))
    )
    rule = Method(label, other.policy, ("t", "x"), {"control": problem.controls.dim})
    for point in points_along(learned.paths(batch, record=True), batch, problem):
        rule.check(rows_of(finite_rows(point), slice(unlike_any_axis(problem))))
    if breach := first_breach(problem, other.paths(batch, record=True)):
        raise InputError(
            f"{label} leaves the control set of {type(problem).__name__} {breach.where}, so the comparison would "
            "not be fair. Clamp the rule's controls into the set."
        )


def rule_from(other: Feedback | str, problem: Problem) -> tuple[str, Feedback]:
    """What to call a function, or a method of the problem, in messages; and its feedback."""
    if not isinstance(other, str):
        if not callable(other):
            raise InputError(f"{other!r} is not a policy. Pass a function of (t, x) that gives (batch, control).")
        return f"The rule {getattr(other, '__name__', type(other).__name__)}", other
    name, rule = type(problem).__name__, getattr(problem, other, None)
    if not callable(rule) or getattr(rule, "__func__", None) is Problem.exact_control:
        raise InputError(
            f"{name} has no method {other} to compare with. Name one of its methods of (t, x), or give a "
            "function or another run: --against file.py:function, or --against RUN."
        )
    return f"{name}.{other}", rule


def rule_from_run(theirs: Simulator, ours: Simulator) -> tuple[str, Feedback]:
    """The same for another run's policy."""
    if (theirs.problem.state_dim, theirs.dtype) != (ours.problem.state_dim, ours.dtype):
        name = type(ours.problem).__name__
        raise InputError(f"The other run has other states or another precision. Compare two runs of {name}.")
    return "The other run's policy", _Borrowed(theirs.policy)


class _Borrowed(nn.Module):
    """Hides a `Policy`, which a simulator would otherwise point at its own problem's features."""

    def __init__(self, policy: Feedback) -> None:
        super().__init__()
        self.policy: Any = policy
        remember_as(self, policy)

    def forward(self, *place: Tensor) -> Tensor:
        return self.policy(*place)
