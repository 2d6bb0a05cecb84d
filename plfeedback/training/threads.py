"""Holds torch to one thread wherever a run's operations are too small to share."""

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, Trainer

from plfeedback.simulation.threads import torch_threads


class Threads(Callback):
    """One thread for the whole run on the fast path, and for the optimiser's tiny matrices on either path."""

    def __init__(self) -> None:
        self._run, self._update = ExitStack(), ExitStack()

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        self._run.enter_context(module.simulator.threads())

    def on_before_optimizer_step(self, *_: Any) -> None:
        self._update.enter_context(torch_threads(1))

    def on_train_batch_end(self, *_: Any) -> None:
        self._update.close()

    def teardown(self, *_: Any, **__: Any) -> None:
        self._update.close()
        self._run.close()

    def on_exception(self, *_: Any) -> None:
        self.teardown()
