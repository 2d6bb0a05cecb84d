"""Trains a policy into a run folder."""

import logging
import os
import signal
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, TrainingError
from plfeedback.runs import sources
from plfeedback.runs.claims import claimed
from plfeedback.runs.files import read_checkpoint
from plfeedback.runs.folder import RUN_MARKER, RunFolder, config_of
from plfeedback.runs.loading import load
from plfeedback.runs.scripts import stop_if_importing
from plfeedback.runs.solution import Solution
from plfeedback.simulation.threads import shared_among_ranks
from plfeedback.training import warm_start
from plfeedback.training.checkpoints import Interrupted, RunCheckpoint
from plfeedback.training.data import TrajectoryDataModule
from plfeedback.training.module import PolicyModule
from plfeedback.training.settings import can_exploit
from plfeedback.training.trainer import make_trainer, quiet_lightning, with_one_limit

_FINER_GRID = 4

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
    module = PolicyModule(problem, scheme=scheme, time_steps=time_steps, seed=seed, **settings)
    if start_from is not None:
        start_from = start_from if isinstance(start_from, Solution) else load(start_from)
        warm_start.start_from(module, start_from)

    with quiet_lightning(), ExitStack() as claim:
        saver = _Describe()
        lightning = make_trainer(options, module.settings.iterations, saver)
        path = Path(run_dir or ".")  # Other processes than the first only read.
        if lightning.is_global_zero:
            name, root = sources.short_name(type(problem)), options.get("default_root_dir")
            path = claim.enter_context(claimed(run_dir, name, root, resume=resume, marker=RUN_MARKER))
        folder = saver.folder = RunFolder(path)
        saver.problem, saver.config = problem, config_of(problem, module.settings, options)
        if start_from is not None and start_from.run_dir is not None:
            saver.config["start_from"] = Path(os.path.relpath(start_from.run_dir, path)).as_posix()
        if resume and folder.is_started:
            folder.check_same(saver.config)
            if folder.is_finished and folder.result()["iterations"] >= module.settings.iterations:
                return load(path, problem=problem)
        if resume and folder.has_checkpoint:
            ckpt_path, _ = folder.latest_checkpoint()
        elif ckpt_path and (done := read_checkpoint(Path(ckpt_path))["global_step"]) >= module.settings.iterations:
            raise InputError(f"{ckpt_path} has already trained for {done:,} iterations. Ask for more --iterations.")
        if options.get("logger") in (None, True):
            lightning.logger = TensorBoardLogger(path, name="", version="", default_hp_metric=False)
        _fit(lightning, module, folder, ckpt_path)
        solution = _valued(module)
        solution.run_dir = lightning.strategy.broadcast(path)
        if lightning.is_global_zero:
            folder.finish(solution)
        lightning.strategy.barrier()
    return solution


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


def _valued(module: PolicyModule) -> Solution:
    solution = module.solution()
    with shared_among_ranks(module.trainer.world_size > 1):
        solution.estimate = solution.evaluate()
        if can_exploit(module.problem, module.settings.scheme):
            finer = solution.evaluate(time_steps=_FINER_GRID * module.settings.time_steps)
            solution.notes.append(f"On a finer grid of {finer.time_steps} steps, the same policy's value is {finer}.")
    return solution


class _Describe(RunCheckpoint):
    """Writes the config just before the first checkpoint, when the engine is known."""

    problem: Problem
    config: dict[str, Any]

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.folder.describe(self.problem, self.config | {"engine": module.simulator.engine})
        super().on_train_start(trainer, module)
