"""Lightning's `Trainer`, set up for a run."""

import logging
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from plfeedback.base.errors import InputError
from plfeedback.base.validators import count
from plfeedback.lightning import compat
from plfeedback.lightning.base import limit_by_settings, steps_in_an_epoch
from plfeedback.lightning.checkpoints import IGNORES_REQUEUES, AtomicCheckpointIO
from plfeedback.lightning.monitoring import RunProgress
from plfeedback.model.recipe import AtMost

TRAINER_DEFAULTS: dict[str, Any] = {
    # The fast path needs the CPU.
    "accelerator": "cpu",
    "devices": 1,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "inference_mode": False,
}
_NOTICES = (
    ".*isinstance.treespec, LeafSpec",
    ".*resuming from a checkpoint that ended",
    "GPU available",
    "ReduceLROnPlateau conditioned on metric train/window_cost",
    ".*smaller than the logging interval",
)
_CHATTY = ("fabric", "pytorch.utilities", "pytorch.accelerators", "pytorch.trainer", "pytorch.loops")
_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"
_REFUSED = {
    "enable_checkpointing": (False, "A run's policy is kept in its checkpoint, so it must stay on."),
    "barebones": (True, "A run needs its checkpoints. Use it with a Trainer of your own."),
}


def with_one_limit(settings: dict[str, Any], trainer: dict[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Copies of a run's settings and its trainer's arguments, with Lightning's limits read as `iterations`."""
    settings, trainer = dict(settings), dict(trainer or {})
    if isinstance(most := settings.get("iterations"), AtMost):  # As plain data, which a study's config can hold.
        settings |= {"iterations": int(most), "stop_early": settings.get("stop_early") is not False}
    if (limit := settings.pop("max_steps", trainer.pop("max_steps", -1))) != -1:
        settings["iterations"] = limit
    if (epochs := trainer.pop("max_epochs", None)) not in (None, -1):
        limit = count("trainer.max_epochs", epochs) * _epoch_of(trainer)
        settings["iterations"] = min(limit, count("iterations", settings.get("iterations") or limit))
    if runs := trainer.get("fast_dev_run"):
        settings["iterations"] = int(runs)
    return settings, trainer


def _epoch_of(options: dict[str, Any]) -> int:
    batches = options.get("overfit_batches") or options.get("limit_train_batches")
    return steps_in_an_epoch(1.0 if batches is None else batches, options.get("accumulate_grad_batches", 1))


def make_trainer(given: dict[str, Any], iterations: int = -1, *extra: Callback) -> Trainer:
    """A trainer with the user's arguments. It has no logger unless they name one."""
    for name, (value, reason) in _REFUSED.items():
        if given.get(name) is value:
            raise InputError(f"trainer.{name} cannot be {str(value).lower()}. {reason}")
    if 0 <= iterations < max(given.get("min_steps") or 0, (given.get("min_epochs") or 0) * _epoch_of(given)):
        raise InputError(f"trainer.min_steps or min_epochs asks for over {iterations:,} iterations. Raise iterations.")
    options: dict[str, Any] = TRAINER_DEFAULTS | given | _instantiated(given) | {"max_steps": iterations}
    callbacks, plugins = (_listed(options.get(name)) for name in ("callbacks", "plugins"))
    if options.get("enable_progress_bar") is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(RunProgress())
    # Lightning would otherwise add a `ModelCheckpoint` of its own.
    options["enable_checkpointing"] = any(isinstance(each, Checkpoint) for each in callbacks)
    options["enable_model_summary"] |= any(isinstance(each, ModelSummary) for each in callbacks)
    options["callbacks"], options["plugins"] = [*callbacks, *extra], [*plugins, AtomicCheckpointIO()]
    if options.get("logger") in (None, True):
        options["logger"] = False
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, RuntimeError):
            _refuse_unplaced_tasks()
        raise InputError(f"Lightning's Trainer refused its arguments: {error}") from error
    setattr(trainer, IGNORES_REQUEUES, True)
    if iterations >= 0:
        limit_by_settings(trainer, iterations)
    if not (isinstance(trainer.strategy, SingleDeviceStrategy) or compat.reruns_the_script(trainer.strategy)):
        raise InputError(
            f"A run cannot use the strategy {options.get('strategy', 'auto')!r} here. Use ddp, from a script."
        )
    return trainer


def _refuse_unplaced_tasks() -> None:
    """Lightning needs to know how many tasks each node has."""
    tasks = os.environ.get("SLURM_NTASKS", "")
    if tasks.isdecimal() and int(tasks) > 1 and "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError(
            f"This SLURM job has --ntasks={tasks} but no --ntasks-per-node, which Lightning needs. One process uses "
            f"every core, so ask for --ntasks-per-node=1 --cpus-per-task={tasks}. For independent trainings, one in "
            "each task, unset SLURM_NTASKS."
        ) from None


def _instantiated(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are written as Lightning's configs write them, with a `class_path`, as objects."""

    def is_written(value: Any) -> bool:
        return isinstance(value, dict) and "class_path" in value

    if not (names := [name for name, value in options.items() if any(map(is_written, _listed(value)))]):
        return {}
    from jsonargparse import ArgumentError, ArgumentParser  # Slow to import.

    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, instantiate=False)

    def built(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [built(name, each) for each in value]
        try:
            return parser.instantiate(parser.parse_object({name: value}))[name] if is_written(value) else value
        except (ArgumentError, ImportError, MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"trainer.{name} cannot be built from {value['class_path']}: {error}") from error

    return {name: built(name, options[name]) for name in names}


def options_of(trainer: Trainer, module: LightningModule) -> dict[str, Any]:
    """The arguments of the user's own trainer that change a result, and what else does so that is theirs."""
    names = ("num_nodes", "accumulate_grad_batches", "gradient_clip_val")
    options = {"precision": str(trainer.precision), "devices": trainer.num_devices}
    options |= {name: getattr(trainer, name) for name in names}
    if trainer.gradient_clip_algorithm is not None:
        options["gradient_clip_algorithm"] = trainer.gradient_clip_algorithm.value
    theirs = [
        each
        for each in [module, *compat.callbacks_of(trainer, Callback)]
        if not type(each).__module__.startswith("plfeedback.")
    ]
    theirs = [each for each in theirs if not isinstance(each, ProgressBar | Checkpoint | ModelSummary)]
    options["callbacks"] = [each for each in theirs if not compat.is_config_saver(each)]
    return options


def is_first_process() -> bool:
    """Whether this is the one process of a run that writes and prints."""
    return not (
        torch.distributed.is_available() and torch.distributed.is_initialized() and torch.distributed.get_rank()
    )


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def lightnings_refusals() -> Iterator[None]:
    """Report what Lightning itself raises about a trainer's arguments, such as an unknown metric, as an input error."""
    try:
        yield
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if error.__cause__ or not frame.f_globals.get("__name__", "").startswith("lightning."):
            raise
        raise InputError(f"Lightning refused the trainer's arguments: {str(error).strip()}") from error


@contextmanager
def torch_flags_kept() -> Iterator[None]:
    """Undo what a trainer's `deterministic` and `benchmark` set for the whole process."""
    determinism = torch.get_deterministic_debug_mode()
    benchmark, workspace = torch.backends.cudnn.benchmark, os.environ.get(_WORKSPACE)
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(determinism)
        torch.backends.cudnn.benchmark = benchmark
        if workspace is None:
            os.environ.pop(_WORKSPACE, None)
        else:
            os.environ[_WORKSPACE] = workspace


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notices about hardware and data loaders, which do not apply to a simulated stream."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in (*_CHATTY, "pytorch.utilities.rank_zero")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for message in _NOTICES:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
