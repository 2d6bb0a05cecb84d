"""Keeps a run's latest good checkpoint."""

import io
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from plfeedback.runs.files import read_checkpoint, write_atomically

_SECONDS_BETWEEN_SAVES = 5.0


class RunCheckpoint(Checkpoint):
    """Saves at the start, after validations, and at the end. Weights that have just validated are finite."""

    def __init__(self, path: Path) -> None:
        self._path, self._saved_at = path, 0.0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step == 0:
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.strategy.broadcast(time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES):
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)
        self._saved_at = time.monotonic()


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer swallows permission errors, and can leave half a file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))
