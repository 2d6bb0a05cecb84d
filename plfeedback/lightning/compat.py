"""With `iteration`, every use of a part of Lightning that is private or undeclared, and so may move in any release."""

import sys
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any, TypeVar, cast

from lightning.fabric.utilities.logger import _flatten_dict
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.parsing import collect_init_args

from plfeedback.lightning import iteration

C = TypeVar("C", bound=Callback)

CURRENT_HOOK = "_current_fx_name"
"""An attribute of a module that Lightning sets fifty times an iteration."""
flattened = _flatten_dict
_HOOKS_OF_AN_ITERATION = (
    *("on_train_batch_start", "on_before_zero_grad", "on_before_backward"),
    *("on_after_backward", "on_before_optimizer_step", "on_train_batch_end"),
)


def trainer_of(module: LightningModule) -> Trainer | None:
    return module._trainer


def constructor_calls(frame: FrameType) -> list[dict[str, Any]]:
    """The arguments of each `__init__` of a module that is being built, the innermost first."""
    return collect_init_args(frame, [], classes=(LightningModule,))


def log_hyperparameters(module: LightningModule) -> None:
    """Otherwise only `save_hyperparameters` sends them to loggers, and that would keep the problem itself."""
    module._log_hyperparams = True


def callbacks_of(trainer: Trainer, kind: type[C]) -> list[C]:
    return [each for each in cast(Any, trainer).callbacks if isinstance(each, kind)]


def set_callbacks(trainer: Trainer, callbacks: list[Callback]) -> None:
    """Those that save come last, as Lightning orders them."""
    cast(Any, trainer).callbacks = sorted(callbacks, key=lambda each: isinstance(each, Checkpoint))


def repeats_batches(trainer: Trainer) -> bool:
    return bool(cast(Any, trainer).overfit_batches)


def set_max_steps(trainer: Trainer, steps: int) -> None:
    trainer.fit_loop.epoch_loop.max_steps = steps


def detects_anomalies(trainer: Trainer) -> bool:
    return trainer._detect_anomaly


def forget_resuming(trainer: Trainer) -> None:
    """Lightning would skip a plateau scheduler's step in the epoch that a run resumes in."""
    trainer.fit_loop._restarting = False


def reruns_the_script(strategy: object) -> bool:
    """Whether this is DDP that starts its processes so, and not by a fork or a spawn."""
    return isinstance(strategy, DDPStrategy) and strategy._start_method == "popen"


def requeue_checkpoint(trainer: Trainer) -> str | None:
    """The `hpc_ckpt_K.ckpt` that Lightning would resume from under SLURM."""
    return trainer._checkpoint_connector._hpc_resume_path


def intercept_ckpt_path(trainer: Trainer, choose: Callable[..., Any]) -> None:
    """Lightning settles the checkpoint before any hook. It now calls `choose(trainer, usual, path, has_a_model)`.

    That returns the file to load, if any. `usual(path)` gives Lightning's own choice.
    """
    connector: Any = trainer._checkpoint_connector
    connector._parse_ckpt_path = partial(_chosen_ckpt_path, connector, choose)


def _chosen_ckpt_path(connector: Any, choose: Callable[..., Any], stage: Any, path: Any, **options: Any) -> Any:
    usual = partial(type(connector)._parse_ckpt_path, connector, stage, **options)
    return choose(connector.trainer, usual, path, options["model_provided"])


def is_config_saver(callback: object) -> bool:
    """Whether this is the callback that Lightning's CLI adds."""
    cli = sys.modules.get("lightning.pytorch.cli")  # Slow to import.
    return cli is not None and isinstance(callback, cli.SaveConfigCallback)


def ignores_its_scheduler(saver: Any) -> bool:
    """Whether the CLI behind such a callback was given `--lr_scheduler` without `--optimizer`."""
    _, linked_to = saver.parser._lr_schedulers.get("lr_scheduler", (None, None))
    has_optimizer = any(saver.config.get(name) for name in saver.parser._optimizers)
    return linked_to == "AUTOMATIC" and bool(saver.config.get("lr_scheduler")) and not has_optimizer


def without_placeholder(logger: object) -> bool:
    """Keep a user's own TensorBoard logger from listing `hp_metric = -1`. Says whether it would have."""
    if not (isinstance(logger, TensorBoardLogger) and logger._default_hp_metric):
        return False
    logger._default_hp_metric = False
    return True


def add_summary(logger: TensorBoardLogger, summary: object) -> None:
    logger.experiment._get_file_writer().add_summary(summary)


class Shortcuts(Callback):
    """Spares Lightning work that has no effect."""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._is_first = True
        iteration.shorten(trainer)
        for callback in callbacks_of(trainer, Callback):
            for hook in _HOOKS_OF_AN_ITERATION if type(callback).__module__.startswith("plfeedback.") else ():
                if getattr(type(callback), hook) is getattr(Callback, hook):
                    setattr(callback, hook, None)  # Lightning then skips it.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # Each `self.log` moves its metric to the value's device, and copies the metric's description to do so.
        for metric in (trainer._results or {}).values() if self._is_first else ():
            if metric.is_tensor and "to" not in vars(metric):
                vars(metric)["to"] = partial(_moved_if_needed, metric)
        self._is_first = False

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        iteration.restore(trainer)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        iteration.restore(trainer)


def _moved_if_needed(metric: Any, *args: Any, **kwargs: Any) -> Any:
    return metric if args == (metric.value.device,) else type(metric).to(metric, *args, **kwargs)
