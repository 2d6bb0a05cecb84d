"""Trains a policy into a run folder: resolve a `RunSpec`, train, assess, and decide whether to train again."""

import logging
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from plfeedback.analysis.family import member_for
from plfeedback.analysis.formulation import GridError, HowToAnalyse
from plfeedback.analysis.gap import MORE_STARTS
from plfeedback.analysis.optimality.measuring import failures_as_reasons
from plfeedback.analysis.solution import Solution, assessment_of, gap_or_reason, simulator_of
from plfeedback.base.claims import claimed, explaining_writes
from plfeedback.base.errors import NotMeasured, PLFeedbackWarning, TrainingError, add_note
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.progress import progress, progress_hidden
from plfeedback.base.scripts import stop_if_importing
from plfeedback.base.threads import isolated, shared_among_ranks
from plfeedback.lightning.checkpoints import Interrupted, checkpoint_at
from plfeedback.lightning.data import TrajectoryDataModule
from plfeedback.lightning.module import PolicyModule
from plfeedback.lightning.monitoring import RunLogger, shows_progress
from plfeedback.lightning.trainer import (
    lightnings_refusals,
    make_trainer,
    quiet_lightning,
    torch_flags_kept,
    with_one_limit,
)
from plfeedback.lightning.writer import RunSaver
from plfeedback.model import sources
from plfeedback.model.problem import Problem
from plfeedback.runs import resuming
from plfeedback.runs.folder import RUN_MARKER, RunFolder
from plfeedback.runs.loading import load
from plfeedback.runs.spec import RunSpec
from plfeedback.solving.starts import best_of_starts, with_network_of
from plfeedback.solving.starts import start_from as take_weights


@isolated()
def solve(
    problem: Problem,
    *,
    scheme: str | None = None,
    time_steps: int | None = None,
    seed: int | None = None,
    run_dir: str | Path | None = None,
    resume: bool = False,
    ckpt_path: str | Path | None = None,
    start_from: Solution | str | Path | None = None,
    gap: bool | None = None,
    tolerance: float | None = None,
    starts: int | None = None,
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Solution:
    """Learn a policy, and value it on fresh paths.

    If training exploits the error of a scheme and a grid that nobody chose, it is repeated on safer ones.

    Args:
        problem: What to solve.
        scheme: Time-stepping scheme, by name.
        time_steps: Number of decisions.
        seed: The same seed gives the same result. By default that of `seed_everything`, or else 0. A resumed
            run keeps its own.
        run_dir: Where the run is kept. By default, `lightning_logs/<problem>/version_K`.
        resume: Carry on with the run in `run_dir`, if there is one.
        ckpt_path: Carry on from this checkpoint, in a new run.
        start_from: A solution or a run, perhaps on another grid, whose policy a new training starts from. Side
            constraints of the same names keep their multipliers. A family gives the member with the problem's numbers.
        gap: Measure the gap before the run ends, and narrow the value's interval with the learned value. Otherwise
            `solution.gap()` measures it when it is first called.
        tolerance: Train on until the gap is under this share of the value, or say in a note why that stopped.
        starts: Train from this many different starts, and keep the best on held-out paths that meets any limits.
        trainer: Arguments of Lightning's `Trainer`. A callback given by its `class_path` is stored with the run.
        **settings: `preset`, or fields of `Recipe` such as `iterations` and `batch_size`. With `vary`, the result is a
            `Family`.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.merton import Merton
        >>> solution = solve(Merton(), time_steps=4, iterations=200)
        >>> low, high = solution.estimate.interval()
        >>> low < solution.estimate.value < high
        True
    """
    stop_if_importing()
    settings, options = with_one_limit(settings, trainer)
    warm = start_from if start_from is None or isinstance(start_from, Solution) else load(start_from)
    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # The module repeats them.
        spec = RunSpec.resolve(
            problem,
            settings | {"scheme": scheme, "time_steps": time_steps, "seed": seed},
            trainer=options,
            gap=gap,
            tolerance=tolerance,
            starts=starts,
            start_from=warm.run_dir if warm else None,
        )
    stored = RunFolder(run_dir) if resume and run_dir is not None else None
    checkpoint = checkpoint_at(ckpt_path) if ckpt_path and not (stored and stored.has_checkpoint) else None
    spec = resuming.with_stored_settings(spec, stored, checkpoint)
    warm = member_for(warm, problem) if warm and not spec.settings.vary else warm
    spec = with_network_of(warm, spec) if warm else spec

    if spec.starts > 1:
        HowToAnalyse.of(spec.problem).require_an_optimum("no best of several starts can be chosen")

    run = _Run(spec, warm)
    with quiet_lightning(), torch_flags_kept(), run.claiming(run_dir, resume=resume), progress_hidden(run.is_quiet):
        if stored and (solution := resuming.finished_solution(spec, stored)):
            assessment_of(solution).is_quiet = run.is_quiet
            return solution
        spec, solution = run.train_on_a_sound_grid(spec, resuming.checkpoint_for(spec, stored, ckpt_path, checkpoint))
        about_starts: list[Finding] = []
        if spec.starts > 1:
            another = partial(_from_another_start, spec)
            solution, about_starts = best_of_starts(solution, spec.starts, run.folder, run.trainer, another)
        if spec.tolerance is not None:
            solution = within_tolerance(solution, spec.tolerance, run.trainer, partial(run.train_on, spec))
        elif spec.gap:
            measure(solution, run.trainer)
        for note in about_starts:
            add_note(solution.notes, note)
        run.saver.finish(run.trainer, solution)
    return solution


class _Run:
    """The trainings of one call of `solve`, which share a folder. Each has a module and a trainer of its own."""

    trainer: Trainer
    """The latest one. Processes agree with one another through its strategy."""

    def __init__(self, spec: RunSpec, warm: Solution | None) -> None:
        self.saver, self._spec, self._warm = RunSaver(), spec, warm

    @property
    def folder(self) -> RunFolder:
        return self.saver.folder

    @property
    def is_quiet(self) -> bool:
        return not shows_progress(self.trainer)

    @contextmanager
    def claiming(self, run_dir: str | Path | None, *, resume: bool) -> Iterator[None]:
        """The context in which the folder is this run's. Only the first process claims it, since the others read."""
        spec = self._spec
        self.trainer = make_trainer(spec.trainer, spec.settings.iterations, self.saver)
        with ExitStack() as claim:
            if self.trainer.is_global_zero:
                name, root = sources.short_name(type(spec.problem)), spec.trainer.get("default_root_dir")
                run_dir = claim.enter_context(claimed(run_dir, name, root, resume=resume, marker=RUN_MARKER))
                claim.enter_context(explaining_writes(run_dir))
            self.saver.folder = RunFolder(run_dir or ".")
            yield

    def train_on_a_sound_grid(self, spec: RunSpec, ckpt_path: str | Path | None) -> tuple[RunSpec, Solution]:
        """Train, assess the grid, and start over on a safer one for as long as training has exploited its error."""
        while True:
            solution = self._train(spec, ckpt_path)
            error, notes = assess_grid(solution, self.trainer)
            if (retry := grid_refinement(spec, error)) is None:
                break
            spec, ckpt_path = retry, None
            if self.trainer.is_global_zero:
                self.folder.start_over()
        for note in notes:
            add_note(solution.notes, note)
        return spec, solution

    def train_on(self, spec: RunSpec, iterations: int) -> Solution:
        """From the run's last checkpoint, to this total."""
        solution = self._train(spec.with_settings(iterations=iterations, stop_early=False), self.folder.checkpoint)
        assess_grid(solution, self.trainer)
        return solution

    def _train(self, spec: RunSpec, ckpt_path: str | Path | None) -> Solution:
        module, self.saver.spec = PolicyModule(spec.problem, **spec.given), spec
        if spec.grid_note:
            add_note(module.notes, spec.grid_note)
        if self.trainer.state.fn is not None:  # It has been used.
            self.trainer = make_trainer(spec.trainer, spec.settings.iterations, self.saver)
        if spec.trainer.get("logger") in (None, True):
            self.trainer.logger = RunLogger(self.folder.path)
        # Lightning would load float64 weights into float32 ones, and only then convert them.
        self.trainer.precision_plugin.convert_module(module)
        if self._warm is not None:
            take_weights(module, self._warm)
        _fit(self.trainer, module, self.folder, ckpt_path)
        self.saver.folder = RunFolder(self.trainer.strategy.broadcast(self.folder.path))  # All are connected by now.
        assessment_of(solution := module.solution()).is_quiet = self.is_quiet
        return solution


def _from_another_start(spec: RunSpec, start: Solution, place: Path) -> Solution:
    """A run of its own, on the grid that the first start settled on."""
    given = {**spec.given, **{name: getattr(spec.settings, name) for name in ("scheme", "time_steps", "seed")}}
    return solve(spec.problem, run_dir=place, resume=True, start_from=start, trainer=spec.trainer, **given)


def _fit(lightning: Trainer, module: PolicyModule, folder: RunFolder, ckpt_path: str | Path | None) -> None:
    """Fit, and turn the ways in which that can stop into those that a caller of `solve` expects."""
    try:
        with lightnings_refusals():
            lightning.fit(module, TrajectoryDataModule(), ckpt_path=ckpt_path)
    except Interrupted as stop:
        raise (KeyboardInterrupt if stop.number == signal.SIGINT else SystemExit(stop.code)) from None
    except TrainingError as error:
        if not folder.checkpoint.exists():
            raise
        raise TrainingError(f"{error}\nThe last good checkpoint is {folder.checkpoint}.") from None
    except SystemExit:
        if lightning.interrupted:  # Lightning turns a Ctrl-C before training into an exit.
            raise KeyboardInterrupt from None
        raise


_GROWTH = 3
"""Each round of training on multiplies the iterations by this."""
_MOST_GROWTH, _MOST_AT_LEAST = 10, 20_000
"""Training stops at this multiple of the first iterations, or at this many if that is more."""
_PROGRESS = 0.8
"""A round must cut the gap to this share of what it was."""

log = logging.getLogger(__name__)


def assess_grid(solution: Solution, trainer: Trainer) -> tuple[GridError | None, list[Finding]]:
    """The error of the grid, and the notes that this adds. They are not yet warned of, since a retry may follow."""
    known = len(solution.notes)
    quietly = warnings.catch_warnings(action="ignore", category=PLFeedbackWarning)
    with shared_among_ranks(trainer.world_size > 1), quietly, progress("checking the grid"):
        return assessment_of(solution).check_grid(), solution.notes[known:]


def grid_refinement(spec: RunSpec, error: GridError | None) -> RunSpec | None:
    """The spec to train again on, if one is needed and any is left. A large error skips to the finest grid."""
    if not (error and error.is_worth_retraining and spec.safer_grids):
        return None
    steps = [changes["time_steps"] for changes, _ in spec.safer_grids]
    return spec.on_safer_grid(0 if error.is_mild else steps.index(max(steps)))


def measure(solution: Solution, trainer: Trainer) -> None:
    """Find the value and the gap. The learned value comes first, since it may narrow the value's interval."""
    log.info("Measuring the gap")
    if type(solution.problem).own_gap is Problem.own_gap:
        with suppress(NotMeasured), failures_as_reasons():
            assessment_of(solution).value_network()
    with shared_among_ranks(trainer.world_size > 1):
        solution.estimate = solution.evaluate()
    gap_or_reason(solution)


def within_tolerance(
    solution: Solution, tolerance: float, trainer: Trainer, train_to: Callable[[int], Solution]
) -> Solution:
    """Train on until the gap is small enough, or say in a note why that stopped.

    Args:
        train_to: Carries the run on, to a total number of iterations.
    """
    fewest_more = simulator_of(solution).effort.further_iterations
    most, before = max(_MOST_GROWTH * _budget(solution), _MOST_AT_LEAST), math.inf
    while True:
        with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # Only the last round's notes hold.
            known = len(solution.notes)
            measure(solution, trainer)
            share, stop, why = trainer.strategy.broadcast(_judged(solution, tolerance, before, most))
        if stop:
            break
        total = min(max(_GROWTH * _budget(solution), solution.iterations + fewest_more), most)
        log.info("The gap is up to %.2g%% of the value. Training on, to %s iterations.", 100 * share, f"{total:,}")
        solution, before = train_to(total), share
    for note in filter(None, [*solution.notes[known:], why]):
        add_note(solution.notes, note)
    return solution


def _budget(solution: Solution) -> int:
    return max(solution.iterations, solution.settings.iterations)  # It may have settled sooner.


def _judged(solution: Solution, tolerance: float, before: float, most: int) -> tuple[float, bool, Finding | None]:
    """The gap's share of the value, whether to stop, and a note on why if the tolerance is not met."""
    gap, why_not = gap_or_reason(solution)
    if gap is None:
        message = f"The tolerance could not be checked, so training did not go on. {why_not}"
        return math.inf, True, Finding("tolerance_unchecked", message)
    assert solution.estimate is not None
    share = (gap.value + 2 * gap.stderr) / (abs(solution.estimate.value) or 1e-300)
    if share <= tolerance:
        return share, True, None
    advised = HowToAnalyse.of(solution.problem).advised
    if gap.remedy == advised(MORE_STARTS):
        cause = MORE_STARTS
    elif findings_in(solution.notes, "stopped_early"):
        cause = "The trainer ended training early."
    elif solution.iterations >= most:
        cause = "That is the limit for one command. To go on, resume the run with more iterations."
    elif share > _PROGRESS * before:
        cause = (
            "More training no longer narrows it. What is left is the looseness of the bound, the limit of this "
            "policy, or a local optimum. Try a wider policy, a larger batch_size or starts=4."
        )
    else:
        return share, False, None
    message = (
        f"The tolerance of {tolerance:g} was not reached: after {solution.iterations:,} iterations, the gap is up to "
        f"{share:.2g} of the value. {advised(cause)}"
    )
    return share, True, Finding("tolerance_missed", message)
