"""How an iteration runs without waiting for its device.

Python queues a GPU's work and runs ahead of it. Reading a value, or an ordinary copy to the device, waits until the
queue is empty, and the GPU then idles while it fills again. On the CPU, each of these does the plain thing.

Some work must wait: SOAP's eigendecomposition, lookahead's scales, the slope of an `Expectation`, the reviews of a
softened penalty and of `plateau`, and a discrete `noise_law` so wide that SciPy draws it.
"""

from typing import Any

import torch
from torch import Tensor

Number = Any
"""A float on the CPU. On another device, a tensor with no axes that has not been read."""


def sent(values: Tensor, device: torch.device) -> Tensor:
    """The values on this device. From the CPU, the copy joins the queue."""
    if not values.is_cpu or device.type == "cpu":
        return values.to(device)
    if device.type == "cuda":  # Torch keeps a pinned copy until it has arrived.
        values = values.contiguous().pin_memory()
    return values.to(device, non_blocking=device.type in ("cuda", "meta"))


def constant(values: Any, like: Tensor) -> Tensor:
    """What `like.new_tensor(values)` gives."""
    return like.new_tensor(values) if like.is_cpu else sent(torch.tensor(values, dtype=like.dtype), like.device)


def unread(value: Tensor) -> Number:
    return value.item() if value.is_cpu else value.detach()


def is_seen_to_fail(values: Tensor) -> bool:
    """Whether any is not finite, where looking is free. Elsewhere that shows later, in the gradient."""
    return values.is_cpu and not values.isfinite().all()


def chosen(condition: Any, then: Number, otherwise: Number) -> Number:
    if isinstance(condition, Tensor):
        return torch.where(condition, then, otherwise)
    return then if condition else otherwise


def larger(one: Number, other: Number) -> Number:
    return chosen(other > one, other, one)


def smaller(one: Number, other: Number) -> Number:
    return chosen(other < one, other, one)


def or_else(one: Number, other: Number) -> Number:
    """`one or other`."""
    return chosen(one != 0, one, other)


def rows_where(kept: Tensor) -> Tensor:
    """An index of the rows to keep. Counting them would wait, so on a device they also fill the others' places."""
    if kept.is_cpu:
        return kept
    order = (~kept).int().argsort(stable=True)
    return order[torch.arange(len(kept), device=kept.device) % kept.sum().clamp(min=1)]
