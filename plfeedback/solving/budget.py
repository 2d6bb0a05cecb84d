"""Where a run's error comes from, with no exact solution needed. Only a proven gap is a bound."""

import warnings
from collections.abc import Sequence
from dataclasses import InitVar, asdict, dataclass, field
from typing import Any

from plfeedback.analysis.constraints import constraint_results, note_if_unfair
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import differences, starting_at
from plfeedback.analysis.formulation import Bias, HowToAnalyse
from plfeedback.analysis.gap import Gap
from plfeedback.analysis.region import share_outside
from plfeedback.analysis.solution import Solution, assessment_of, gap_or_reason, simulator_of
from plfeedback.base.errors import InputError, PLFeedbackWarning
from plfeedback.base.findings import findings_in
from plfeedback.base.tables import Rounded
from plfeedback.base.threads import isolated
from plfeedback.base.validators import MAX_PATHS, Numbers, count, vector, within
from plfeedback.learning.optimizers import check_trusted
from plfeedback.model.initial import Fixed, InitialLaw
from plfeedback.model.policy import Policy
from plfeedback.simulation.family.joint import ONLY_MEMBERS
from plfeedback.simulation.simulator import Simulator

_OFTEN = 0.01
_LOCAL = " The distance to a better local optimum is unmeasured."
_UNMEASURED_TRAINING = (
    "The optimisation error is unmeasured, and may be the largest. To measure it, use report with "
    "--further_iterations or --other_seeds."
)
_NUMBERS_FOR_GAINS = 1 << 26


@dataclass(frozen=True, kw_only=True)
class ErrorBudget:
    """What `error_budget` returns. A part that was not measured, or does not apply, is `None`.

    Attributes:
        at: The starting state, or `None` for the initial law.
        is_learned: Whether the policy was trained at all. One that was solved for has no optimisation error.
        value: The value that the budget is about. Its standard error is the Monte Carlo error.
        feedback_bias: The value, less its limit on ever finer grids with the policy read at every moment.
        held_bias: The value, less its limit on ever finer grids with each control held through its step.
        run_length_bias: For a stationary problem, the value less that on runs four times as long.
        further_gain: How much better the policy became with further training.
        seed_gains: How much better the policy of each other seed is. A loss is negative.
        gap: The most by which any policy could do better: the error of optimisation and approximation together.
        outside: The share of paths that leave the region seen in training.
        outside_from_section: The same, for paths that start on the problem's section.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> from plfeedback import error_budget
        >>> error_budget(solution, paths=1024, gap=False).further_gain is None
        True
    """

    at: list[float] | None
    is_learned: bool
    value: Estimate
    feedback_bias: Estimate | None
    held_bias: Estimate | None
    further_gain: Estimate | None
    seed_gains: list[Estimate]
    outside: float
    outside_from_section: float | None
    run_length_bias: Estimate | None = None
    gap: Gap | None = None
    _no_gap: str = field(default="", repr=False)
    """Why it is not measured, if it was asked for."""
    _biases: Sequence[Bias] = field(default=(), repr=False)
    """The errors of the time grid, as the problem's formulation names them."""
    _paths: str = field(default="paths", repr=False)
    """What their source calls them."""
    _unmeasured_training: str = field(default=_UNMEASURED_TRAINING, repr=False)
    _is_doubted: bool = field(default=False, repr=False)
    _misses_a_limit: bool = field(default=False, repr=False)
    # Accepted and ignored, for compatibility.
    _lacks_bias: InitVar[bool] = False
    _is_recorded: InitVar[bool] = False

    @property
    def advice(self) -> str:
        """What to increase. A part that was not measured is named as that, and never ranked."""
        if self._misses_a_limit:
            return "A limit is not met, so these are errors in the value of a policy that is no solution."
        if self.at is not None and self.outside > _OFTEN:
            return (
                f"Widen the initial law used in training: {self.outside:.0%} of these paths go where the policy was "
                "not trained."
            )
        gains = [gain for gain in (self.further_gain, *self.seed_gains) if gain is not None]
        bias = self._biases[0] if self._biases else Bias("", "", self.feedback_bias or self.run_length_bias)
        sizes = {
            "paths": self.value.interval()[1] - self.value.value,
            "time_steps": _clear_size(bias.estimate),
            "iterations": max(map(_clear_size, gains), default=0.0),
        }
        largest = max(sizes, key=sizes.__getitem__)
        unmeasured = f" The {bias.cause.removeprefix('the ')} is unmeasured, and may be larger." * bias.is_unmeasured
        if self.gap is not None and self.gap.value > sizes[largest]:
            remedy = self.gap.remedy or "That is too little to be worth more training."
            rounded = Rounded(self.gap.value, ".2g")
            return f"The gap, at most about {rounded}, is the largest part measured. {remedy}{unmeasured}"
        if self._is_doubted and not sizes[largest]:
            return f"No error was measured, but a note doubts the result. Do what it says first.{unmeasured}"
        if not self.is_learned and not sizes[largest]:
            return "There is nothing to increase: the policy was not trained, and no error was found."
        cause = {"paths": "Monte Carlo error", "time_steps": bias.cause, "iterations": "optimisation error"}
        measured = f"{cause[largest]}, about {Rounded(sizes[largest], '.2g')}, is the largest part measured"
        more = self._paths if largest == "paths" else largest
        may_be_local = self.is_learned and self.gap is None
        if may_be_local and not gains:
            found = f"Of the rest, {measured}; more {more} would lower it." if sizes[largest] else ""
            return f"{self._unmeasured_training} {found}".strip() + unmeasured
        if not sizes[largest]:
            return f"No error was found.{unmeasured}" + _LOCAL * may_be_local
        return f"Increase {more}: {measured}.{unmeasured}" + _LOCAL * (may_be_local and largest != "iterations")


@isolated()
def error_budget(
    solution: Solution,
    *,
    at: Numbers | None = None,
    paths: int | None = None,
    further_iterations: int = 0,
    other_seeds: int = 0,
    gap: bool = True,
) -> ErrorBudget:
    """Estimate each part of a solution's error, by paired differences on fresh paths.

    Args:
        solution: A trained policy.
        at: A starting state. By default, the initial law.
        paths: Paths for the value, and for each difference. By default, a few seconds' worth.
        further_iterations: Train a copy of the policy for this many more, to measure the optimisation error.
        other_seeds: Train this many more policies from scratch, to the same end.
        gap: Whether to measure the gap, where the problem has one.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=2, iterations=20)
        >>> from plfeedback import error_budget
        >>> error_budget(solution, paths=1024, gap=False).value.paths
        1024
    """
    if solution.settings.vary:
        raise InputError(f"This is a whole family, and an error budget is for one of its members. {ONLY_MEMBERS}")
    assessment, simulator, seed = assessment_of(solution), simulator_of(solution), solution.settings.seed
    start = starting_at(solution.problem, at)
    further, others = count("further_iterations", further_iterations, 0), count("other_seeds", other_seeds, 0)
    paths = None if paths is None else within("paths", paths, MAX_PATHS, minimum=64)

    is_learned = isinstance(simulator.policy, Policy) and simulator.policy.learns
    if (further or others) and not is_learned:
        raise InputError("This policy was not trained, so it cannot be trained again. Leave out that request.")

    if further or others:
        HowToAnalyse.of(solution.problem).require_an_optimum("a gain from other trainings says nothing of its error")

    others_trained = [retrained(solution, seed=seed + 1 + n) for n in range(others)]
    others_trained += [retrained(solution, seed=seed + 1 + others, further=further)] if further else []
    figures = [{0: 1, 1 + n: -1} for n in range(len(others_trained))]
    gains: list[Estimate] = []
    if others_trained:
        name = "The gain from more training"
        gains = differences(
            [simulator, *others_trained], start, name, figures, numbers=_NUMBERS_FOR_GAINS, paths=paths, seed=seed
        )
        labels = [*(f"The policy of seed {seed + 1 + n}" for n in range(others)), "The policy that trained further"]
        found_by = (
            constraint_results(each, each.problem.initial, None, paths=paths, seed=seed) for each in others_trained
        )
        note_if_unfair(simulator, dict(zip(labels, found_by, strict=False)))
    section = solution.problem.section()
    along: list[InitialLaw] = [] if section is None else [Fixed(point) for point in section.states]
    found, why_not = gap_or_reason(solution, at) if gap else (None, "")
    value = (at is None and paths is None and assessment.current_estimate) or solution.evaluate(at, paths=paths)
    biases = HowToAnalyse.of(solution.problem).biases(
        simulator, assessment.on_grid(value.time_steps), start, paths, seed
    )
    named = {bias.attribute: bias.estimate for bias in biases}
    return ErrorBudget(
        at=None if at is None else vector("at", at).tolist(),
        is_learned=is_learned,
        value=value,
        feedback_bias=named.get("feedback_bias"),
        held_bias=named.get("held_bias"),
        run_length_bias=named.get("run_length_bias"),
        further_gain=gains[-1] if further else None,
        seed_gains=gains[:others],
        outside=share_outside(simulator, [start], seed),
        outside_from_section=share_outside(simulator, along, seed) if along else None,
        gap=found,
        _no_gap=why_not,
        _biases=biases,
        _is_doubted=any(note.doubts_policy or note.doubts_value for note in findings_in(solution.notes)),
        _misses_a_limit=not all(each.met for each in solution.constraints.values()),
        _unmeasured_training=HowToAnalyse.of(solution.problem).advised(_UNMEASURED_TRAINING),
        _paths=simulator.path_source().wording.paths,
    )


def retrained(solution: Solution, *, seed: int, further: int = 0) -> Simulator:
    """The same settings under another seed: from scratch, or for `further` iterations from the run's policy.

    It writes to no folder. What it gains is what the optimiser left on the table.
    """
    # Lightning is slow to import, and a report does without it.
    from plfeedback.lightning.data import TrajectoryDataModule
    from plfeedback.lightning.module import PolicyModule
    from plfeedback.lightning.trainer import make_trainer, quiet_lightning
    from plfeedback.solving.starts import start_from

    check_trusted(asdict(solution.settings))
    iterations = further or solution.settings.iterations
    settings: dict[str, Any] = asdict(solution.settings) | {"seed": seed, "iterations": iterations}
    settings["stop_early"] &= not further
    module = PolicyModule(solution.problem, **settings).to(simulator_of(solution).dtype)
    if further:
        start_from(module, solution)
    with warnings.catch_warnings(record=True, action="always", category=PLFeedbackWarning) as raised, quiet_lightning():
        make_trainer({}, iterations).fit(module, TrajectoryDataModule())
    expected = findings_in(module.closing_notes, "training_discarded")  # Here it means that nothing was left to gain.
    for each in raised:
        if str(each.message) not in expected:
            warnings.warn(each.message, stacklevel=2)
    return module.simulator


def _clear_size(estimate: Estimate | None) -> float:
    """The size of a part, or zero where it cannot be told from noise."""
    if estimate is None:
        return 0.0
    low, high = estimate.interval()
    return 0.0 if low <= 0 <= high else abs(estimate.value)
