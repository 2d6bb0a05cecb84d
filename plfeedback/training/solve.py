"""Trains a policy into a run folder."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, TrainingError
from plfeedback.runs import sources
from plfeedback.runs.folder import RunFolder
from plfeedback.runs.loading import load
from plfeedback.runs.solution import Solution
from plfeedback.training.checkpoints import AtomicCheckpointIO, RunCheckpoint
from plfeedback.training.data import TrajectoryDataModule
from plfeedback.training.module import PolicyModule
from plfeedback.training.progress import RunProgress
from plfeedback.training.settings import can_exploit

TRAINER_DEFAULTS: dict[str, Any] = {
    # The fast path needs the CPU, and beats a GPU's launch overhead on small networks.
    "accelerator": "cpu",
    "devices": 1,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "inference_mode": False,
}
_FINER_GRID = 4


def solve(
    problem: Problem,
    *,
    scheme: str | None = None,
    time_steps: int | None = None,
    seed: int = 0,
    run_dir: str | Path | None = None,
    resume: bool = False,
    ckpt_path: str | Path | None = None,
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
        trainer: Arguments of Lightning's `Trainer`.
        **settings: `preset`, or fields of `Recipe` such as `iterations` and `batch_size`.
    """
    sources.stop_if_importing()
    options = dict(trainer or {})
    if "max_steps" in settings:
        options["max_steps"] = settings.pop("max_steps")
    if (max_steps := options.pop("max_steps", -1)) != -1:
        settings["iterations"] = max_steps
    module = PolicyModule(problem, scheme=scheme, time_steps=time_steps, seed=seed, **settings)
    folder = RunFolder.claim(problem, module.settings, run_dir, resume=resume, logs=options.get("default_root_dir"))
    if resume and folder.is_finished and folder.result()["iterations"] >= module.settings.iterations:
        return load(folder.path, problem=problem)
    if resume and folder.checkpoint.exists():
        ckpt_path = folder.checkpoint

    with quiet_lightning(), folder.removed_if_unused():
        lightning = _trainer(folder, module, problem, options)
        try:
            lightning.fit(module, TrajectoryDataModule(), ckpt_path=ckpt_path)
        except TrainingError as error:
            if not folder.checkpoint.exists():
                raise
            raise TrainingError(f"{error}\nThe last good checkpoint is {folder.checkpoint}.") from None
    solution = module.solution()
    solution.run_dir, solution.estimate = folder.path, solution.evaluate()
    if can_exploit(module.problem, module.settings.scheme):
        finer = solution.evaluate(time_steps=_FINER_GRID * module.settings.time_steps)
        solution.notes.append(f"On a finer grid of {finer.time_steps} steps, the same policy's value is {finer}.")
    if lightning.is_global_zero:
        folder.finish(solution)
    return solution


class _Describe(RunCheckpoint):
    """Writes the config just before the first checkpoint, when the engine is known."""

    def __init__(self, folder: RunFolder, problem: Problem, options: dict[str, Any]) -> None:
        super().__init__(folder.checkpoint)
        self._folder, self._problem, self._options = folder, problem, options

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self._folder.describe(
                self._problem, replace(module.settings, engine=module.simulator.engine), self._options
            )
        super().on_train_start(trainer, module)


def _trainer(folder: RunFolder, module: PolicyModule, problem: Problem, given: dict[str, Any]) -> Trainer:
    options: dict[str, Any] = TRAINER_DEFAULTS | given | {"max_steps": module.settings.iterations}
    if options.get("enable_checkpointing") is False:
        raise InputError("A run's policy is kept in its checkpoint, so trainer.enable_checkpointing must stay on.")
    callbacks, plugins = (_listed(options.get(name)) for name in ("callbacks", "plugins"))
    if options.get("enable_progress_bar") is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(RunProgress())
    options["callbacks"] = [*callbacks, _Describe(folder, problem, given)]
    options["plugins"] = [*plugins, AtomicCheckpointIO()]
    if options.get("logger") in (None, True):
        options["logger"] = TensorBoardLogger(folder.path, name="", version="", default_hp_metric=False)
    try:
        return Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning's Trainer refused its arguments: {error}") from error


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notices about hardware and data loaders, which do not apply to a simulated stream."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for message in (
                ".*isinstance.treespec, LeafSpec",
                ".*resuming from a checkpoint that ended",
                "GPU available",
            ):
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
