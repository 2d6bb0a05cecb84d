"""Trains a policy into a run folder."""

import os
import signal
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from plfeedback.analysis.solution import Solution, checked_grid, current_estimate
from plfeedback.assembly import sources
from plfeedback.assembly.scripts import stop_if_importing
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import declared
from plfeedback.errors import InputError, PLFeedbackWarning, TrainingError, add_note
from plfeedback.runs.claims import claimed
from plfeedback.runs.files import read_checkpoint, read_config
from plfeedback.runs.folder import RUN_MARKER, RunFolder, config_of
from plfeedback.runs.identity import difference
from plfeedback.runs.loading import load
from plfeedback.simulation.threads import shared_among_ranks
from plfeedback.training import warm_start
from plfeedback.training.checkpoints import Interrupted
from plfeedback.training.data import TrajectoryDataModule
from plfeedback.training.logger import RunLogger
from plfeedback.training.mending import Mending
from plfeedback.training.module import PolicyModule
from plfeedback.training.trainer import lightnings_refusals, make_trainer, quiet_lightning, with_one_limit
from plfeedback.training.writer import RunWriter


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
    trainer: dict[str, Any] | None = None,
    **settings: Any,
) -> Solution:
    """Learn a policy, and value it on fresh paths.

    If training exploits the error of a scheme and a grid that nobody chose, it is repeated on safer ones.

    Args:
        problem: What to solve.
        scheme: Time-stepping scheme, by name.
        time_steps: Number of decisions.
        seed: The same seed gives the same result. By default that of `seed_everything`, or else 0.
        run_dir: Where the run is kept. By default, `lightning_logs/<problem>/version_K`.
        resume: Carry on with the run in `run_dir`, if there is one.
        ckpt_path: Carry on from this checkpoint, in a new run.
        start_from: A solution or a run, perhaps on another grid, whose policy a new training starts from.
        trainer: Arguments of Lightning's `Trainer`. A callback given by its `class_path` is stored with the run.
        **settings: `preset`, or fields of `Recipe` such as `iterations` and `batch_size`.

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
    earlier = _earlier_settings(run_dir if resume else None, ckpt_path)
    # A run goes on as it began, whatever the defaults of newer settings are now.
    for name, value in declared("formerly").items() if earlier else ():
        if settings.get(name) is None and earlier.get(name, value) == value:
            settings[name] = value
    settings |= {"scheme": scheme, "time_steps": time_steps}
    warm = start_from if start_from is None or isinstance(start_from, Solution) else load(start_from)

    if seed is None:
        seed = earlier.get("seed")

    def built(safer: dict[str, Any]) -> PolicyModule:
        module = PolicyModule(problem, seed=seed, **settings | safer)
        if safer:
            add_note(module.notes, mending.note(module.settings))
        return module

    module = built({})
    mending = Mending(problem, settings, module.settings)
    if safer := mending.reached_by(earlier):
        module = built(safer)

    with quiet_lightning(), ExitStack() as claim:
        writer = _Writer(problem, options, warm)
        lightning = make_trainer(options, module.settings.iterations, writer)
        path = Path(run_dir or ".")  # Other processes than the first only read.
        if lightning.is_global_zero:
            name, root = sources.short_name(type(problem)), options.get("default_root_dir")
            path = claim.enter_context(claimed(run_dir, name, root, resume=resume, marker=RUN_MARKER))
        writer.folder = folder = RunFolder(path)
        if resume and folder.is_started:
            folder.check_same(problem, writer._config_of(module))
            if folder.is_finished and folder.result()["iterations"] >= module.settings.iterations:
                return _finished(folder, problem, module)
        if resume and folder.has_checkpoint:
            ckpt_path, _ = folder.latest_checkpoint()
        elif ckpt_path and (done := read_checkpoint(Path(ckpt_path))["global_step"]) >= module.settings.iterations:
            raise InputError(f"{ckpt_path} has already trained for {done:,} iterations. Ask for more --iterations.")
        while True:
            if options.get("logger") in (None, True):
                lightning.logger = RunLogger(path)
            # Lightning would load float64 weights into float32 ones, and only then convert them.
            lightning.precision_plugin.convert_module(module)
            if warm is not None:
                warm_start.start_from(module, warm)
            _fit(lightning, module, folder, ckpt_path)
            solution = module.solution()
            quietly = warnings.catch_warnings(action="ignore", category=PLFeedbackWarning)
            with shared_among_ranks(lightning.world_size > 1), quietly:
                known, safer = len(solution.notes), mending.after(checked_grid(solution))
            if safer is None:
                break
            module, ckpt_path = built(safer), None
            if lightning.is_global_zero:
                folder.start_over()
            lightning = make_trainer(options, module.settings.iterations, writer)
        for note in solution.notes[known:]:
            add_note(solution.notes, note)
        writer._finish(lightning, solution)
    return solution


class _Writer(RunWriter):
    """Writes into the folder that `solve` has claimed, and leaves the end to it, since it may train again."""

    def __init__(self, problem: Problem, options: dict[str, Any], start_from: Solution | None) -> None:
        super().__init__()
        self._problem, self._options, self._start_from = problem, options, start_from

    def _config_of(self, module: PolicyModule) -> dict[str, Any]:
        config = config_of(self._problem, module.settings, self._options)
        if self._start_from is not None and self._start_from.run_dir is not None:
            config["start_from"] = Path(os.path.relpath(self._start_from.run_dir, self.folder.path)).as_posix()
        return config

    def _open(self, trainer: Trainer, module: PolicyModule) -> None:
        """It is open already."""

    def _close(self, trainer: Trainer, module: PolicyModule) -> None:
        """`solve` calls `_finish`."""

    def _remedy(self) -> str:
        return f"repeat with --run_dir {self.folder.path} --resume"


def _earlier_settings(run_dir: str | Path | None, ckpt_path: str | Path | None) -> dict[str, Any]:
    """As the run or the checkpoint to carry on from records them. Empty for a new training."""
    if run_dir is not None and RunFolder(run_dir).is_started:
        return read_config(Path(run_dir) / RUN_MARKER)
    return read_checkpoint(Path(ckpt_path))["plfeedback"]["settings"] if ckpt_path else {}


def _finished(folder: RunFolder, problem: Problem, module: PolicyModule) -> Solution:
    """A run with nothing left to do, unless the same config now stands for another problem."""
    identity = folder.latest_checkpoint()[1]["plfeedback"]["identity"]
    if not (other := identity and difference(identity, module.identity)):
        solution = load(folder.path, problem=problem, policy=module.settings.policy)
        if current_estimate(solution) is not None:
            if not folder.result()["grid_is_checked"]:
                checked_grid(solution)
            return solution
    raise InputError(
        f"{folder.path} is a run of another problem: it was trained with {other or 'other dynamics or costs'}. "
        "Repeat its problem, or name another --run_dir."
    )


def _fit(lightning: Trainer, module: PolicyModule, folder: RunFolder, ckpt_path: str | Path | None) -> None:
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
    except (OSError, ValueError) as error:
        # The logger wraps a failed write in a ValueError.
        cause = error if isinstance(error, OSError) else error.__cause__
        if isinstance(error, InputError) or not isinstance(cause, OSError) or cause.errno is None:
            raise
        raise InputError(
            f"{cause.filename or folder.path} cannot be written: {cause.strerror}. The last checkpoint is whole. Make "
            f"room, and repeat with --run_dir {folder.path} --resume."
        ) from error
