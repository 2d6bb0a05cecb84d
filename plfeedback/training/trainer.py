"""Lightning's `Trainer`, set up for a run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from plfeedback.errors import InputError
from plfeedback.training.checkpoints import AtomicCheckpointIO
from plfeedback.training.history import History
from plfeedback.training.progress import RunProgress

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
    "ReduceLROnPlateau conditioned on metric",
    ".*smaller than the logging interval",
)


def with_one_limit(settings: dict[str, Any], trainer: dict[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Copies of a run's settings and its trainer's arguments, with Lightning's `max_steps` read as `iterations`."""
    settings, trainer = dict(settings), dict(trainer or {})
    if (limit := settings.pop("max_steps", trainer.pop("max_steps", -1))) != -1:
        settings["iterations"] = limit
    return settings, trainer


def make_trainer(given: dict[str, Any], iterations: int, checkpoint: Callback) -> Trainer:
    """A trainer with the user's arguments. It has no logger unless they name one."""
    options: dict[str, Any] = TRAINER_DEFAULTS | given | {"max_steps": iterations}
    if options.get("enable_checkpointing") is False:
        raise InputError("A run's policy is kept in its checkpoint, so trainer.enable_checkpointing must stay on.")
    callbacks, plugins = (_listed(options.get(name)) for name in ("callbacks", "plugins"))
    if options.get("enable_progress_bar") is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(RunProgress())
    options["callbacks"] = [*callbacks, History(), checkpoint]
    options["plugins"] = [*plugins, AtomicCheckpointIO()]
    if options.get("logger") in (None, True):
        options["logger"] = False
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning's Trainer refused its arguments: {error}") from error
    strategy = trainer.strategy
    if not (
        isinstance(strategy, SingleDeviceStrategy)
        or (isinstance(strategy, DDPStrategy) and strategy._start_method == "popen")
    ):
        raise InputError(
            f"A run cannot use the strategy {options.get('strategy', 'auto')!r} here. Use ddp, from a script."
        )
    return trainer


def is_first_process() -> bool:
    """Whether this is the one process of a run that writes and prints."""
    return not (
        torch.distributed.is_available() and torch.distributed.is_initialized() and torch.distributed.get_rank()
    )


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
            for message in _NOTICES:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
