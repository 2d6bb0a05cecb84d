"""Sums and statistics need float64, which some devices lack. So it is only ever asked of the CPU."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from plfeedback.base.devices import sent


def precise(values: Tensor) -> Tensor:
    """The values on the CPU, in float64."""
    return values.cpu().double()


def widened(values: Tensor) -> Tensor:
    """The values where they are, in the dtype of total costs. Unlike `precise`, it does not wait for a device."""
    return values.to(cost_dtype(values.dtype, values.device))


def like(values: Tensor, other: Tensor) -> Tensor:
    """The values with the dtype and the device of `other`. They are rounded before they move."""
    return sent(values.to(other.dtype), other.device)


def cost_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype of paths' total costs, and of their weights, where states have `dtype`."""
    return torch.float64 if device.type == "cpu" else torch.promote_types(dtype, torch.float32)


def half_dtype(device: torch.device) -> torch.dtype | None:
    """That of the mixed precision which is now in force, if any is."""
    is_mixed = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_mixed else None


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context without mixed precision."""
    return torch.autocast(device.type, enabled=False) if half_dtype(device) else nullcontext()
