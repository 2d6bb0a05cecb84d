"""Trains a policy into a run folder."""

import logging
import os
import signal
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, PLFeedbackWarning, TrainingError, add_note
from plfeedback.runs import sources
from plfeedback.runs.claims import claimed
from plfeedback.runs.files import read_checkpoint, read_config
from plfeedback.runs.folder import RUN_MARKER, RunFolder, config_of
from plfeedback.runs.identity import difference
from plfeedback.runs.loading import load
from plfeedback.runs.scripts import stop_if_importing
from plfeedback.runs.solution import Solution, checked_grid, current_estimate, simulator_of
from plfeedback.runs.upgrade import later_settings, upgraded_checkpoint
from plfeedback.simulation.threads import shared_among_ranks
from plfeedback.training import warm_start
from plfeedback.training.checkpoints import Interrupted, RunCheckpoint
from plfeedback.training.data import TrajectoryDataModule
from plfeedback.training.mending import Mending
from plfeedback.training.module import PolicyModule
from plfeedback.training.trainer import make_trainer, quiet_lightning, with_one_limit

log = logging.getLogger(__name__)


def solve(
    problem: Problem,
    *,
    scheme: str | None = None,
    time_steps: int | None = None,
    seed: int = 0,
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
        seed: The same seed gives the same result.
        run_dir: Where the run is kept. By default, `lightning_logs/<problem>/version_K`.
        resume: Carry on with the run in `run_dir`, if there is one.
        ckpt_path: Carry on from this checkpoint, in a new run.
        start_from: A solution or a run, perhaps on another grid, whose policy a new training starts from.
        trainer: Arguments of Lightning's `Trainer`.
        **settings: `preset`, or fields of `Recipe` such as `iterations` and `batch_size`.
    """
    stop_if_importing()
    settings, options = with_one_limit(settings, trainer)
    earlier = _earlier_settings(run_dir if resume else None, ckpt_path)
    # A run goes on as it began, whatever the defaults of newer settings are now.
    settings |= {
        name: value for name, value in later_settings(earlier).items() if earlier and settings.get(name) is None
    }
    settings |= {"scheme": scheme, "time_steps": time_steps}
    warm = start_from if start_from is None or isinstance(start_from, Solution) else load(start_from)

    def built(safer: dict[str, Any]) -> PolicyModule:
        module = PolicyModule(problem, seed=seed, **settings | safer)
        if safer:
            module.supervisor.note(mending.note(module.settings))
        if warm is not None:
            warm_start.start_from(module, warm)
        return module

    module = built({})
    mending = Mending(problem, settings, module.settings)
    if safer := mending.reached_by(earlier):
        module = built(safer)

    with quiet_lightning(), ExitStack() as claim:
        saver = _Describe()
        lightning = make_trainer(options, module.settings.iterations, saver)
        path = Path(run_dir or ".")  # Other processes than the first only read.
        if lightning.is_global_zero:
            name, root = sources.short_name(type(problem)), options.get("default_root_dir")
            path = claim.enter_context(claimed(run_dir, name, root, resume=resume, marker=RUN_MARKER))
        folder, config = RunFolder(path), partial(_config, problem, options, warm, path)
        if resume and folder.is_started:
            folder.check_same(problem, config(module))
            if folder.is_finished and folder.result()["iterations"] >= module.settings.iterations:
                return _finished(folder, problem, module)
        if resume and folder.has_checkpoint:
            ckpt_path, _ = folder.latest_checkpoint()
        elif ckpt_path and (done := read_checkpoint(Path(ckpt_path))["global_step"]) >= module.settings.iterations:
            raise InputError(f"{ckpt_path} has already trained for {done:,} iterations. Ask for more --iterations.")
        while True:
            saver.folder, saver.problem, saver.config = folder, problem, config(module)
            if options.get("logger") in (None, True):
                lightning.logger = TensorBoardLogger(path, name="", version="", default_hp_metric=False)
            _fit(lightning, module, folder, ckpt_path)
            solution = module.solution()
            with shared_among_ranks(lightning.world_size > 1):
                with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):
                    known, safer = len(solution.notes), mending.after(checked_grid(solution))
                if safer is None:
                    for note in solution.notes[known:]:
                        add_note(solution.notes, note)
                    solution.estimate = solution.evaluate()
                    break
            module = built(safer)
            if lightning.is_global_zero:
                folder.start_over()
            ckpt_path, saver = None, _Describe()
            lightning = make_trainer(options, module.settings.iterations, saver)
        solution.run_dir = lightning.strategy.broadcast(path)
        if lightning.is_global_zero:
            if simulator_of(solution).has_given_up:
                folder.write_config(saver.config | {"engine": "eager"})
            folder.finish(solution)
        lightning.strategy.barrier()
    return solution


def _earlier_settings(run_dir: str | Path | None, ckpt_path: str | Path | None) -> dict[str, Any]:
    """As the run or the checkpoint to carry on from records them. Empty for a new training."""
    if run_dir is not None and RunFolder(run_dir).is_started:
        return read_config(Path(run_dir) / RUN_MARKER)
    return read_checkpoint(Path(ckpt_path))["plfeedback"]["settings"] if ckpt_path else {}


def _config(
    problem: Problem, trainer: dict[str, Any], start_from: Solution | None, path: Path, module: PolicyModule
) -> dict[str, Any]:
    config = config_of(problem, module.settings, trainer)
    if start_from is not None and start_from.run_dir is not None:
        config["start_from"] = Path(os.path.relpath(start_from.run_dir, path)).as_posix()
    return config


def _finished(folder: RunFolder, problem: Problem, module: PolicyModule) -> Solution:
    """A run with nothing left to do, unless the same config now stands for another problem."""
    identity = upgraded_checkpoint(folder.latest_checkpoint()[1]["plfeedback"])["identity"]
    if not (other := identity and difference(identity, module.identity)):
        solution = load(folder.path, problem=problem)
        if current_estimate(solution) is not None:
            if not folder.result()["grid_is_checked"]:
                checked_grid(solution)
            return solution
    raise InputError(
        f"{folder.path} is a run of another problem: it was trained with {other or 'other dynamics or costs'}. "
        "Repeat its problem, or name another --run_dir."
    )


def _fit(lightning: Trainer, module: PolicyModule, folder: RunFolder, ckpt_path: str | Path | None) -> None:
    # Lightning would load a float64 checkpoint into float32 weights, and only then convert them.
    lightning.precision_plugin.convert_module(module)
    try:
        lightning.fit(module, TrajectoryDataModule(), ckpt_path=ckpt_path)
    except Interrupted as stop:
        if lightning.is_global_zero:
            message = "Saved iteration %d, and stopped on %s. To carry on, repeat with --run_dir %s --resume."
            log.warning(message, lightning.global_step, stop, folder.path)
        raise (KeyboardInterrupt if stop.number == signal.SIGINT else SystemExit(128 + stop.number)) from None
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


class _Describe(RunCheckpoint):
    """Writes the config just before the first checkpoint, when the engine is known."""

    problem: Problem
    config: dict[str, Any]

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.folder.describe(self.problem, self.config | {"engine": module.training_simulator.engine})
        super().on_train_start(trainer, module)
