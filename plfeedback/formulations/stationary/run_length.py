"""A stationary problem's value against that of the same policy on longer runs.

A run that is too short still remembers its start. Training can exploit that too, as by building up a stock in the
warm-up, where nothing is paid, and running it down afterwards. In simulation this is the initialisation bias,
and leaving the first steps out is warm-up deletion (Law, 2015, chapter 9).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from plfeedback.analysis.estimate import (
    Case,
    Contrast,
    Estimate,
    SharedPaths,
    StartNormals,
    combined,
    rounding_of,
    verify,
)
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.formulation import Bias, GridError
from plfeedback.base.errors import InputError, PLFeedbackError, add_note
from plfeedback.base.findings import Finding
from plfeedback.base.means import SampleMean, sample_mean
from plfeedback.base.precision import precise
from plfeedback.base.validators import MAX_STEPS
from plfeedback.model.discrete_controls import choices_in
from plfeedback.model.initial import InitialLaw
from plfeedback.model.stationary import StationaryProblem, lengthened
from plfeedback.simulation.paths import Batch, Stream
from plfeedback.simulation.simulator import Simulator

LONGER = 4
_TOLERATED, _STANDARD_ERRORS = 1e-3, 3.0
"""A bias matters if it is over this share of the value, and over this many of its own standard errors."""
_LASTING = 0.1
"""With this much of the discount left at a run's end, its mean stands for much of the value."""
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS, _MORE = 1 << 20, 1 << 9, 1 << 12, 16
_SHARPER = 64
"""A reported value's standard error may be this many times smaller than that of the paths which measure its bias."""


class RunBias(NamedTuple):
    bias: Estimate
    """The value, less that on longer runs."""
    is_worth_retraining: bool


class _Measured(NamedTuple):
    bias: SampleMean
    own: SampleMean
    """The contrast itself, on the same paths."""
    rounding: float

    @property
    def size(self) -> float:
        """Of the bias, with what its own error leaves open."""
        size = math.hypot(self.bias.value, self.bias.stderr)
        return size if size > self.rounding else 0.0


def steps_to_report(simulator: Simulator, seed: int) -> int:
    """The length of the runs that a value is taken from. Longer runs cost no more a step.

    A bias that is too small to be worth training again can still be many standard errors. A choice gives periodic
    paths, such as reorder cycles. They forget their start slowly, which a small sample does not show.
    """
    problem, steps = simulator.problem, simulator.grid.steps
    if not _has_longer_runs(simulator):
        return steps
    assert isinstance(problem, StationaryProblem)
    if choices_in(problem.controls) and problem.discount**steps > _LASTING:
        return LONGER * steps
    found = _measured_if_possible([Case(simulator, problem.initial)], [{0: 1}], seed)
    return LONGER * steps if found and found[0].size > found[0].own.stderr / _SHARPER else steps


def with_warm_up(
    estimates: Sequence[Estimate], cases: Sequence[Case], contrasts: Sequence[Contrast], seed: int
) -> list[Estimate]:
    """The estimates of these contrasts, with what longer runs would change in them added to their standard errors."""
    if not (_has_longer_runs(cases[0].simulator) and (measured := _measured_if_possible(cases, contrasts, seed))):
        return list(estimates)

    def widened(estimate: Estimate, found: _Measured) -> Estimate:
        # Runs that never merge, as cycles do not, differ by noise that says nothing of a bias.
        is_noise = found.bias.stderr > max(found.own.stderr / 2, abs(found.bias.value) / _STANDARD_ERRORS)
        return estimate if is_noise else replace(estimate, stderr=math.hypot(estimate.stderr, found.size))

    return [*map(widened, estimates, measured)]


def check_run_length(simulator: Simulator, seed: int) -> GridError | None:
    """Note a value that longer runs do not bear out."""
    steps = simulator.grid.steps
    try:
        found = run_bias(simulator, simulator.problem.initial, seed)
    except PLFeedbackError as error:
        _note_unmeasured(simulator, error)
        return None
    if found.is_worth_retraining:
        add_note(
            simulator.notes,
            Finding(
                "runs_too_short",
                f"Runs of {steps:,} steps are too short: on runs {LONGER} times as long, the same policy's value "
                f"changes by {-found.bias.value:+.3g}. Use more time_steps, or start nearer to the states of the long "
                "run. If the state never settles, a long-run value may not exist.",
            ),
        )
    return GridError(found.is_worth_retraining)


def biases(simulator: Simulator, reported: Simulator, initial: InitialLaw, paths: int | None, seed: int) -> list[Bias]:
    name, meaning = "Bias of the run length and warm-up", "The value, less that on runs four times as long."
    found = None
    with suppress(PLFeedbackError):  # The check of the run length has noted why.
        found = run_bias(reported, initial, seed).bias
    return [Bias(name, meaning, found, found is None, "run_length_bias", "the bias of the run length")]


def run_bias(simulator: Simulator, initial: InitialLaw, seed: int) -> RunBias:
    """On few paths, and on more where those leave the verdict open."""
    if simulator.path_source().fixed_steps:
        raise InputError("The recorded paths are no longer than that. Compare a run on longer ones.")
    for batches in (1, _MORE):
        paths, ((bias, own, _),) = _measured([Case(simulator, initial)], [{0: sign(simulator.problem)}], seed, batches)
        # Gains and costs may cancel in the value.
        tolerated = _TOLERATED * max(abs(own.value), own.stderr * math.sqrt(paths))
        if paths == 1 or abs(abs(bias.value) - tolerated) > _STANDARD_ERRORS * bias.stderr:
            break
    estimate = Estimate(bias.value, bias.stderr, paths, simulator.grid.steps, paths)
    return RunBias(estimate, abs(bias.value) > max(tolerated, _STANDARD_ERRORS * bias.stderr))


def _has_longer_runs(simulator: Simulator) -> bool:
    return not simulator.path_source().fixed_steps and LONGER * simulator.grid.steps <= MAX_STEPS


def _measured_if_possible(cases: Sequence[Case], contrasts: Sequence[Contrast], seed: int) -> list[_Measured]:
    try:
        return _measured(cases, contrasts, seed)[1]
    except PLFeedbackError as error:
        _note_unmeasured(cases[0].simulator, error)
        return []


def _note_unmeasured(simulator: Simulator, error: PLFeedbackError) -> None:
    message = f"The bias of runs of {simulator.grid.steps:,} steps is not measured. {error}"
    add_note(simulator.notes, Finding("run_length_unchecked", message))


def _measured(
    cases: Sequence[Case], contrasts: Sequence[Contrast], seed: int, batches: int = 1
) -> tuple[int, list[_Measured]]:
    """The number of paths, and what they show of each contrast."""
    is_a_value = len(cases) == 1 and not cases[0].measure
    scores = _remembered(cases[0], seed, batches) if is_a_value else _scores(cases, seed, batches)
    short, long = scores[: len(cases)], scores[len(cases) :]
    values = [each.mean().item() for each in short]
    return len(short[0]), [
        _Measured(sample_mean(own - combined(contrast, long)), sample_mean(own), rounding_of(contrast, values))
        for contrast in contrasts
        for own in [combined(contrast, short)]
    ]


_latest: WeakKeyDictionary[Simulator, tuple[object, dict[int, list[Tensor]]]] = WeakKeyDictionary()


def _remembered(case: Case, seed: int, batches: int) -> list[Tensor]:
    """The check of the run length, the choice of it, the value's interval and the budget all ask the same question."""
    simulator, policy = case.simulator, case.simulator.policy
    # Training changes the weights in place, which a revision does not count.
    weights = [*policy.parameters(), *policy.buffers()] if isinstance(policy, nn.Module) else []
    marks = [precise(each.detach()).sum().item() for each in weights]
    subject = (
        id(case.initial),
        seed,
        simulator.revision,
        marks,
        case.initial,
    )  # The law is held, so its id stays its own.
    if simulator not in _latest or _latest[simulator][0] != subject:
        _latest[simulator] = subject, {}
    if batches not in (known := _latest[simulator][1]):
        known[batches] = _scores([case], seed, batches)
    return known[batches]


def _scores(cases: Sequence[Case], seed: int, batches: int) -> list[Tensor]:
    """For each case, and then for each on longer runs, a number for each path whose mean is the objective."""
    problem, steps = cast(StationaryProblem, cases[0].simulator.problem), cases[0].simulator.grid.steps
    longer = {
        each: each.derived(problem=lengthened(cast(StationaryProblem, each.problem), LONGER), time_steps=LONGER * steps)
        for each in dict.fromkeys(case.simulator for case in cases)
    }
    # The runs share the noise of the steps that carry most of the value.
    common = slice(-steps, None) if problem.discount**steps > 0.5 else slice(steps)
    short = [case._replace(view=lambda batch: Batch(batch.initial, batch.noise[common])) for case in cases]
    long = [case._replace(simulator=longer[case.simulator]) for case in cases]
    verify([cases[0], *long])  # Longer runs take the same step, so one close look serves both.
    source = long[0].simulator.path_source(sobol=False, initial=StartNormals(cases[0].initial))
    size = source.training_size(source.paths_within(_NUMBERS, _FEWEST_PATHS, _MOST_PATHS))
    drawn = (source.batch(size, (seed, Stream.NESTED), index) for index in range(batches if source.is_random else 1))
    return [
        (threshold := case.objective.threshold(costs)) + case.objective.penalty(costs - threshold)
        for case, costs in zip(
            short + long, SharedPaths(short + long, seed, source=source).all_costs(drawn), strict=True
        )
    ]
