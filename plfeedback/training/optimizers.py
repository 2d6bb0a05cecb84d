"""Optimisers and learning-rate schedules."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

PLATEAU_WINDOW = 20
"""The plateau scheduler watches the mean loss of this many iterations."""
PLATEAU_METRIC = "train/window_cost"
_WARM_UP = 20


def make_optimizer(name: str, parameters: Iterable[nn.Parameter], learning_rate: float) -> Optimizer:
    if name == "adam":
        return torch.optim.Adam(parameters, lr=learning_rate, fused=True)
    from plfeedback.training.soap import MatrixSOAP  # Slow to import.

    return MatrixSOAP(parameters, lr=learning_rate, betas=(0.95, 0.99), weight_decay=0.0, max_precondition_dim=512)


def decay(optimizer: Optimizer, iterations: int) -> dict[str, Any]:
    """A short warm-up, then a straight line to zero."""
    warm_up = min(_WARM_UP, iterations / 4)
    scheduler = LambdaLR(optimizer, lambda step: min((step + 1) / warm_up, 1) * max(1 - step / iterations, 0))
    return {"scheduler": scheduler, "interval": "step"}


def plateau(optimizer: Optimizer, cost_size: float) -> dict[str, Any]:
    """Halve the rate after 1,000 iterations without progress, then wait for 500."""
    # A relative threshold points the wrong way for a negative cost.
    scheduler = ReduceLROnPlateau(
        optimizer,
        factor=0.5,
        patience=1000 // PLATEAU_WINDOW,
        cooldown=500 // PLATEAU_WINDOW,
        threshold=1e-4 * cost_size,
        threshold_mode="abs",
    )
    # Not strict: on resuming, Lightning tries to repeat the step that it took before it saved, and finds no metric.
    timing = {"interval": "step", "frequency": PLATEAU_WINDOW, "strict": False}
    return {"scheduler": scheduler, "monitor": PLATEAU_METRIC, **timing}


def forget_history(optimizer: Optimizer) -> None:
    """Drop moments that no longer describe the weights."""
    optimizer.state.clear()
    for group in optimizer.param_groups:
        group.pop("step", None)


def scale_rate(trainer: Trainer, factor: float) -> None:
    """Multiply the learning rate, now and through the rest of its schedule."""
    for optimizer in trainer.optimizers:
        for group in optimizer.param_groups:
            group["lr"] *= factor
    for config in trainer.lr_scheduler_configs:
        if hasattr(config.scheduler, "base_lrs"):
            config.scheduler.base_lrs = [rate * factor for rate in config.scheduler.base_lrs]
