"""A stationary problem's value against that of the same policy on longer runs.

A run that is too short still remembers its start. Training can exploit that too, as by building up a stock in the
warm-up, where nothing is paid, and running it down afterwards.
"""

from typing import NamedTuple

import torch

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.replicates import REPLICATES, Case, finite_costs, paths_within, verify
from plfeedback.core.choice import choices_in
from plfeedback.core.initial import InitialLaw
from plfeedback.core.laws import scenarios_of
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.stationary import StationaryProblem, lengthened
from plfeedback.errors import InputError, PLFeedbackError, add_note
from plfeedback.findings import Finding
from plfeedback.simulation.limits import MAX_STEPS
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.simulator import Simulator

LONGER = 4
_TOLERATED, _STANDARD_ERRORS = 1e-3, 3.0
"""A bias matters if it is over this share of the value, and over this many of its own standard errors."""
_LASTING = 0.1
"""With this much of the discount left at a run's end, its mean stands for much of the value."""
_NUMBERS, _FEWEST_PATHS, _MOST_PATHS, _MORE = 1 << 15, 16, 128, 16
"""For each replicate."""


class RunBias(NamedTuple):
    bias: Estimate
    """The value, less that on longer runs."""
    is_worth_mending: bool


def steps_to_report(simulator: Simulator) -> int:
    """The length of the runs that a value is taken from.

    A choice makes cycles, as between orders, and those remember the start far longer than a smooth policy does. The
    bias is too small for `check_run_length` to see, yet several standard errors. Longer runs cost no more a step.
    """
    problem, steps = simulator.problem, simulator.grid.steps
    if not (isinstance(problem, StationaryProblem) and choices_in(problem.controls)) or scenarios_of(problem):
        return steps
    return min(LONGER * steps, MAX_STEPS) if problem.discount**steps > _LASTING else steps


def check_run_length(simulator: Simulator, seed: int) -> RunBias | None:
    """Note a value that longer runs do not bear out."""
    steps = simulator.grid.steps
    try:
        found = run_bias(simulator, simulator.problem.initial, seed)
    except PLFeedbackError as error:
        add_note(
            simulator.notes,
            Finding("run_length_unchecked", f"The bias of runs of {steps:,} steps is not measured. {error}"),
        )
        return None
    if found.is_worth_mending:
        add_note(
            simulator.notes,
            Finding(
                "runs_too_short",
                f"Runs of {steps:,} steps are too short: on runs {LONGER} times as long, the same policy's value "
                f"changes by {-found.bias.value:+.3g}. Use more time_steps, or start nearer to the states of the long "
                "run. If the state never settles, a long-run value may not exist.",
            ),
        )
    return found


def run_bias(simulator: Simulator, initial: InitialLaw, seed: int) -> RunBias:
    """Both lengths on the same noise: on few paths, and on more where those leave the verdict open."""
    problem, steps = simulator.problem, simulator.grid.steps
    assert isinstance(problem, StationaryProblem)
    if scenarios_of(problem):
        raise InputError("The recorded paths are no longer than that. Compare a run on longer ones.")
    longer = simulator.derived(problem=lengthened(problem, LONGER), time_steps=LONGER * steps)
    verify([Case(longer, initial)])
    sampler, objective = longer.sampler(initial=initial), problem.objective
    # The runs share the noise of the steps that carry most of the value.
    shared = slice(-steps, None) if problem.discount**steps > 0.5 else slice(steps)
    first, replicates = (paths_within(_NUMBERS, longer, _FEWEST_PATHS, _MOST_PATHS), REPLICATES)
    for paths in (first, _MORE * first) if sampler.is_random else (1,):
        pairs = []
        for index in range(replicates if sampler.is_random else 1):
            batch = next(sampler.scramble(paths, paths, (seed, Stream.NESTED, index)))
            own = finite_costs(simulator, Batch(batch.initial, batch.noise[shared]))
            pairs.append([objective(own), objective(finite_costs(longer, batch)), own.std(correction=0)])
        short, long, spread = torch.tensor(pairs, dtype=torch.float64).T
        bias, stderr = (number.item() for number in mean_and_stderr(sign(problem) * (short - long)))
        # Gains and costs may cancel in the value.
        tolerated = _TOLERATED * max(short.mean().abs().item(), spread.mean().item())
        if abs(abs(bias) - tolerated) > _STANDARD_ERRORS * stderr:
            break
    estimate = Estimate(bias, stderr, paths * len(pairs), steps, len(pairs))
    return RunBias(estimate, abs(bias) > max(tolerated, _STANDARD_ERRORS * stderr))
