"""Lightning's training iteration, without the work that has no effect in the usual case.

Lightning's own `advance` is the definition. This one takes the same steps in the same order, so callbacks, optimisers,
schedulers, loggers and checkpoints cannot tell them apart. It leaves out the layers for strategies, precisions and
profilers, and the module's hooks that do nothing. Wherever one of those matters, Lightning's own runs instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import lightning
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import Precision
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor
from torch.optim import Adam, Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from plfeedback.simulation.engine import backward

_FOLLOWS = "2.6."
"""The releases of Lightning whose iteration this repeats. Any other runs its own."""
_TRANSFERS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_LEFT_OUT = (
    *("on_train_batch_start", "on_before_zero_grad", "optimizer_zero_grad", "on_before_backward", "backward"),
    *("on_after_backward", "on_before_optimizer_step", "optimizer_step", "on_train_batch_end", "log", *_TRANSFERS),
)
"""The module's methods that are not called, and so must be Lightning's."""
_NEVER_ASSIGNED = frozenset({*_LEFT_OUT, "training_step"})
_LOSS = "training_step.train/loss"


def shorten(trainer: Trainer) -> None:
    """Until `restore`."""
    loop = trainer.fit_loop.epoch_loop
    if lightning.__version__.startswith(_FOLLOWS) and "advance" not in vars(loop):
        vars(loop)["advance"] = _Iteration(trainer)
        # After each iteration, Lightning would look again whether there is a `val_dataloader`.
        source = loop.val_loop._data_source
        vars(source)["is_defined"] = partial(_is_defined, source, source.instance, source.is_defined())


def restore(trainer: Trainer) -> None:
    if isinstance(vars(loop := trainer.fit_loop.epoch_loop).get("advance"), _Iteration):
        del vars(loop)["advance"], vars(loop.val_loop._data_source)["is_defined"]


def _is_defined(source: Any, instance: object, answer: bool) -> bool:
    return answer if source.instance is instance else type(source).is_defined(source)


def logged_again(module: LightningModule, loss: Tensor) -> bool:
    """In a short iteration, replace the loss that Lightning's iteration logged before. Says whether it did."""
    loop = module._trainer and module._trainer.fit_loop.epoch_loop
    if not (loop and getattr(loop.advance, "is_running", False) and module._current_fx_name == "training_step"):
        return False
    if (metric := loop._results.get(_LOSS)) is None or loss.dtype not in (torch.float32, torch.float64):
        return False
    value = loss.detach().clone()
    vars(metric).update(value=value, _forward_cache=value, _computed=None, has_reset=False)
    return True


class _Iteration:
    def __init__(self, trainer: Any) -> None:
        self._trainer, self._loop, self._module = trainer, trainer.fit_loop.epoch_loop, trainer.lightning_module
        self._is_usual_epoch = self.is_running = False

    def __call__(self, fetcher: Any) -> None:
        trainer, loop = self._trainer, self._loop
        # Lightning takes the first iteration of each epoch and of a resumed run, in which it resets its metrics.
        if loop.restarting or trainer._logger_connector._first_loop_iter is None:
            self._is_usual_epoch = _is_usual(trainer)
        elif self._is_usual_epoch and self._is_usual_iteration():
            self.is_running = True
            try:
                return self._advance(fetcher)
            finally:
                self.is_running = False
        return type(loop).advance(loop, fetcher)

    def _is_usual_iteration(self) -> bool:
        """What a callback may well change within an epoch."""
        trainer, module = self._trainer, self._module
        is_watched = type(trainer.profiler) is not PassThroughProfiler or torch.autograd._profiler_enabled()
        is_whole = trainer.accumulate_grad_batches == 1 and module.automatic_optimization
        return is_whole and not is_watched and _NEVER_ASSIGNED.isdisjoint(vars(module))

    def _advance(self, fetcher: Any) -> None:
        loop, logs, results = self._loop, self._trainer._logger_connector, self._loop._results
        progress, steps = loop.batch_progress, loop.automatic_optimization.optim_progress.optimizer.step
        batch, index = next(fetcher)[0], loop.batch_idx + 1
        progress.is_last_batch = fetcher.done
        progress.increment_ready()
        logs._first_loop_iter, results.batch, results.batch_size, results.dataloader_idx = False, batch, None, None
        self._tell("on_train_batch_start", batch, index)
        progress.increment_started()

        optimizer = self._trainer.optimizers[0]
        outputs: dict[str, Tensor] = {}
        steps.increment_ready()
        self._as(
            "optimizer_step", _step_of(optimizer), closure=partial(self._closure, optimizer, batch, index, outputs)
        )
        steps.increment_completed()
        if not outputs:
            raise MisconfigurationException(f"{type(optimizer).__name__}.step did not call its closure.")
        progress.increment_processed()
        for config in self._trainer.lr_scheduler_configs:
            if config.interval == "step" and not config.reduce_on_plateau and (index + 1) % config.frequency == 0:
                loop.scheduler_progress.increment_ready()
                self._as("lr_scheduler_step", self._module.lr_scheduler_step, config.scheduler, None)
                loop.scheduler_progress.increment_completed()
        if loop._num_ready_batches_reached():
            loop.update_lr_schedulers("epoch", update_plateau_schedulers=False)

        self._tell("on_train_batch_end", outputs, batch, index)
        metrics, results.batch, results.batch_size = results.metrics(on_step=True), None, None
        logs._progress_bar_metrics.update(metrics["pbar"])
        logs._callback_metrics.update(metrics["callback"])
        logs._logged_metrics.update(metrics["log"])
        progress.increment_completed()
        logs.update_train_step_metrics()

    def _closure(self, optimizer: Optimizer, batch: Any, index: int, outputs: dict[str, Tensor]) -> Tensor:
        trainer, module = self._trainer, self._module
        zeroing = self._loop.automatic_optimization.optim_progress.optimizer.zero_grad
        with torch.enable_grad():
            loss = self._as("training_step", module.training_step, batch, index)
            outputs["loss"] = loss.detach().clone()
            zeroing.increment_ready()
            self._tell("on_before_zero_grad", optimizer)
            zeroing.increment_started()
            _zero_grad(optimizer)
            zeroing.increment_completed()
            self._tell("on_before_backward", loss)
            self._as("backward", backward, loss)
            self._tell("on_after_backward")
        self._tell("on_before_optimizer_step", optimizer)
        self._as(
            "configure_gradient_clipping",
            module.configure_gradient_clipping,
            optimizer,
            gradient_clip_val=trainer.gradient_clip_val,
            gradient_clip_algorithm=trainer.gradient_clip_algorithm,
        )
        return outputs["loss"]

    def _tell(self, hook: str, *args: Any) -> None:
        trainer, module, held = self._trainer, self._module, vars(self._module)
        outer, held["_current_fx_name"] = held["_current_fx_name"], hook
        for callback in trainer.callbacks:
            if callable(method := getattr(callback, hook)):
                method(trainer, module, *args)
        held["_current_fx_name"] = outer

    def _as(self, hook: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """`self.log` takes its defaults from the name of the hook that is running."""
        held = vars(self._module)
        outer, held["_current_fx_name"] = held["_current_fx_name"], hook
        result = function(*args, **kwargs)
        held["_current_fx_name"] = outer
        return result


def _is_usual(trainer: Any) -> bool:
    """One CPU in full precision, with the library's own step and batches."""
    module, data, strategy = trainer.lightning_module, trainer.datamodule, trainer.strategy
    return (
        (type(strategy), type(strategy.precision_plugin)) == (SingleDeviceStrategy, Precision)
        and strategy.root_device.type == "cpu"
        and strategy.model is module
        and all(getattr(type(module), name) is getattr(LightningModule, name) for name in _LEFT_OUT)
        and all(map(_is_ours, (module.training_step, trainer.train_dataloader)))
        and (data is None or (_is_ours(type(data)) and vars(data).keys().isdisjoint(_TRANSFERS)))
    )


def _is_ours(part: object) -> bool:
    return getattr(part, "__module__", "").startswith("plfeedback.") and not hasattr(part, "__wrapped__")


def _zero_grad(optimizer: Optimizer) -> None:
    """Torch's own marks itself for a profiler, which takes ten times as long as the work."""
    if getattr(optimizer.zero_grad, "__func__", None) is not Optimizer.zero_grad:
        return optimizer.zero_grad()
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            parameter.grad = None
    return None


def _step_of(optimizer: Any) -> Callable[..., Any]:
    """Without that mark, and the calls of hooks around it, where there are none."""
    step, replaced = type(optimizer).step, vars(optimizer).get("step")
    is_bare = getattr(step, "hooked", False) and (replaced is None or _is_a_schedulers(replaced, step))
    if not is_bare or _global_optimizer_pre_hooks or _global_optimizer_post_hooks:
        return optimizer.step
    if optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
        return optimizer.step
    optimizer._opt_called = True  # All that a scheduler's wrapper does.
    return partial(_adam_step if type(optimizer) is Adam else step.__wrapped__, optimizer)


def _is_a_schedulers(wrapper: Any, step: Any) -> bool:
    return hasattr(wrapper, "_wrapped_by_lr_sched") and getattr(wrapper, "__wrapped__", None) is step


def _adam_step(optimizer: Any, closure: Callable[[], Tensor]) -> None:
    """The two calls that a fused Adam ends in, without its sorting of the tensors by device and precision."""
    closure()
    group, *others = optimizer.param_groups
    weights = [each for each in group["params"] if each.grad is not None]
    states = [optimizer.state.get(each) for each in weights]
    is_plain = group["fused"] and not any(map(group.get, ("amsgrad", "decoupled_weight_decay", "differentiable")))
    if others or not (is_plain and states and all(states) and all(each.dtype is torch.float32 for each in weights)):
        return type(optimizer).step.__wrapped__(optimizer)
    means, squares, steps = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
    options = {name: group[name] for name in ("lr", "weight_decay", "eps", "amsgrad", "maximize")}
    options["beta1"], options["beta2"] = map(float, group["betas"])
    with torch.no_grad():
        torch._foreach_add_(steps, 1)
        return torch._fused_adam_(weights, [each.grad for each in weights], means, squares, [], steps, **options)
