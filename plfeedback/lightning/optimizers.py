"""Optimisers and learning-rate schedules: built from the settings, or else described by them."""

import inspect
import math
import statistics
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.types import LRSchedulerConfig
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from plfeedback.base.devices import Number
from plfeedback.base.errors import InputError, call_named
from plfeedback.learning.optimizers import CUSTOM, TIMING, class_of
from plfeedback.learning.spec import is_plain
from plfeedback.lightning.base import TrainingModule

_WINDOW, _WINDOW_METRIC = 20, "train/window_cost"
"""The plateau scheduler watches the mean loss of this many iterations."""
_WARM_UP = 20
_SOAP = {"betas": (0.95, 0.99), "weight_decay": 0.0, "max_precondition_dim": 512}
_FROM_SETTINGS: WeakSet[Any] = WeakSet()
"""What `configured` built, since an overridden `configure_optimizers` may keep some of it."""


def configured(module: TrainingModule) -> Any:
    """What `configure_optimizers` returns for the module's settings."""
    settings, name = module.settings, module.settings.optimizer
    # A fused optimiser unscales mixed-precision gradients itself, and so Lightning refuses to clip them.
    stock: Any = {"soap": _SOAP, "adam": {"fused": "mixed" not in module.trainer.precision}}.get(name, {})
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    options = stock | settings.optimizer_options | {"lr": settings.learning_rate}
    _FROM_SETTINGS.add(
        optimizer := call_named(f"The optimizer {name}", class_of("optimizer", name), trained, **options)
    )
    if settings.scheduler == "constant":
        return optimizer
    if settings.scheduler == "decay":
        factor = partial(_decay, iterations=max(module.iterations, 1))
        config = {"scheduler": LambdaLR(optimizer, lambda step: factor(step)), "interval": "step"}
    elif settings.scheduler == "plateau":
        size = module.simulator.paths(module.simulators.pilot).costs.abs().mean().nan_to_num(1.0, 1.0).item()
        config = _plateau(optimizer, size)
    else:
        config = _by_class(optimizer, settings.scheduler, settings.scheduler_options)
    _FROM_SETTINGS.add(config["scheduler"])
    return [optimizer], [config]


def _decay(step: int, iterations: int) -> float:
    """A short warm-up, then a straight line to zero."""
    return min((step + 1) / min(_WARM_UP, iterations / 4), 1) * max(1 - step / iterations, 0)


def _plateau(optimizer: Optimizer, cost_size: float) -> dict[str, Any]:
    """Halve the rate after 1,000 iterations without progress, then wait for 500."""
    # A relative threshold points the wrong way for a negative cost.
    scheduler = ReduceLROnPlateau(
        optimizer,
        factor=0.5,
        patience=1000 // _WINDOW,
        cooldown=500 // _WINDOW,
        threshold=1e-4 * cost_size,
        threshold_mode="abs",
    )
    # Not strict: on resuming, Lightning tries to repeat the step that it took before it saved, and finds no metric.
    timing = {"interval": "step", "frequency": _WINDOW, "strict": False}
    return {"scheduler": scheduler, "monitor": _WINDOW_METRIC, **timing}


def _by_class(optimizer: Optimizer, name: str, options: dict[str, Any]) -> dict[str, Any]:
    own = {key: value for key, value in options.items() if key not in TIMING}
    scheduler = call_named(f"The scheduler {name}", class_of("scheduler", name), optimizer, **own)
    if "monitor" in options and not isinstance(scheduler, ReduceLROnPlateau):
        raise InputError(f"The scheduler {name} watches no metric. Leave out monitor, or use ReduceLROnPlateau.")
    usual = {"monitor": "held_out/cost"} if isinstance(scheduler, ReduceLROnPlateau) else {}
    return {"scheduler": scheduler} | usual | {key: value for key, value in options.items() if key in TIMING}


class WindowCost(Callback):
    """Logs the recent mean loss of all processes, where a scheduler watches it."""

    def __init__(self) -> None:
        self._costs: list[Number] = []

    def state_dict(self) -> dict[str, Any]:
        return {"costs": finite(self._costs)} if self._costs else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._costs = state_dict["costs"]

    def on_train_batch_end(
        self, trainer: Trainer, module: TrainingModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if any(config.monitor == _WINDOW_METRIC for config in trainer.lr_scheduler_configs):
            self._costs = [*self._costs, *loss_in(outputs, trainer)][-_WINDOW:]
            if (batch_idx + 1) % _WINDOW == 0:
                mean = statistics.fmean(finite(self._costs) or [math.inf])
                module.log(_WINDOW_METRIC, mean, sync_dist=True, logger=False, batch_size=1)


def loss_in(outputs: Any, trainer: Trainer) -> list[Number]:
    """What `training_step` returned, or nothing if that is seen to be no finite loss. `finite` reads the rest."""
    loss = outputs.get("loss") if isinstance(outputs, dict) else None
    if isinstance(loss, Tensor) and not loss.is_cpu:
        return [loss.detach() * trainer.accumulate_grad_batches]
    cost = math.nan if loss is None else float(loss) * trainer.accumulate_grad_batches
    return [cost] if math.isfinite(cost) else []


def finite(losses: list[Number]) -> list[float]:
    return [*filter(math.isfinite, map(float, losses))]


def parameter_gradients(optimizer: Optimizer) -> list[Tensor]:
    return [each.grad for group in optimizer.param_groups for each in group["params"] if each.grad is not None]


def forget_history(optimizer: Optimizer) -> None:
    """Drop moments that no longer describe the weights."""
    optimizer.state.clear()
    for group in optimizer.param_groups:
        group.pop("step", None)


def scale_rate(trainer: Trainer, factor: float) -> None:
    """Multiply the learning rate, now and through the rest of its schedule."""
    for optimizer in trainer.optimizers:
        for group in optimizer.param_groups:
            # OneCycleLR keeps the rates of its schedule here.
            for name in group.keys() & ({"lr", "initial_lr", "max_lr", "min_lr"} if "max_lr" in group else {"lr"}):
                group[name] = group[name] * factor
    for config in trainer.lr_scheduler_configs:
        _scale_schedule(config.scheduler, factor)


def _scale_schedule(scheduler: Any, factor: float) -> None:
    held = vars(scheduler)
    for name in held.keys() & {"base_lrs", "max_lrs", "_last_lr"}:
        held[name] = [rate * factor for rate in held[name]]
    if "eta_min" in held:
        scheduler.eta_min *= factor
    for part in held.get("_schedulers", ()):
        _scale_schedule(part, factor)


def settings_in_use(module: TrainingModule) -> dict[str, Any]:
    """Where the trainer's optimiser and scheduler are not the settings'. What none can repeat is `custom:Class`."""
    optimizers, configs = module.trainer.optimizers, module.trainer.lr_scheduler_configs
    found: dict[str, Any] = {}
    if optimizers and not _is_ours(optimizers):
        trained = {id(each) for each in module.parameters() if each.requires_grad}
        groups = [group for each in optimizers for group in each.param_groups]
        is_whole = len(groups) == 1 and trained <= set(map(id, groups[0]["params"]))
        found |= _described("optimizer", optimizers, _optimizer_options(optimizers[0]) if is_whole else None)
        if rate := groups[0].get("initial_lr", groups[0].get("lr")):
            found["learning_rate"] = float(rate)
    if not configs:
        found |= {"scheduler": "constant", "scheduler_options": {}}
    elif not _is_ours(schedulers := [each.scheduler for each in configs]):
        found |= _described("scheduler", schedulers, _scheduler_options(configs[0]) if len(configs) == 1 else None)
    return {name: value for name, value in found.items() if value != getattr(module.settings, name)}


def _is_ours(parts: list[Any]) -> bool:
    return len(parts) == 1 and parts[0] in _FROM_SETTINGS


def _described(kind: str, parts: list[Any], options: dict[str, Any] | None) -> dict[str, Any]:
    name = "+".join(type(each).__name__ for each in parts)
    is_torchs = getattr(torch.optim if kind == "optimizer" else torch.optim.lr_scheduler, name, None) is type(parts[0])
    if is_torchs and options is not None and is_plain(options):
        return {kind: name, f"{kind}_options": options}
    return {kind: CUSTOM + name, f"{kind}_options": {}}


def _optimizer_options(optimizer: Optimizer) -> dict[str, Any] | None:
    return _arguments(optimizer, optimizer.param_groups[0], ("params", "lr"))


def _scheduler_options(config: LRSchedulerConfig) -> dict[str, Any] | None:
    options = _arguments(config.scheduler, vars(config.scheduler), ("optimizer", "last_epoch", "verbose"))
    timing = {"interval": config.interval, "frequency": config.frequency}
    return None if options is None else options | timing | ({"monitor": config.monitor} if config.monitor else {})


def _arguments(part: object, held: dict[str, Any], others: tuple[str, ...]) -> dict[str, Any] | None:
    """The constructor's arguments that are not its defaults, if `held` has every one."""
    parameters = [each for each in inspect.signature(type(part)).parameters.values() if each.name not in others]
    if not all(each.name in held and is_plain(held[each.name]) for each in parameters):
        return None
    return {each.name: held[each.name] for each in parameters if held[each.name] != each.default}
