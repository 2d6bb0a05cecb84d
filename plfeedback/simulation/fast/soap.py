"""Hands a step of SOAP to the kernel. It works on the optimiser's own tensors, so a checkpoint is the same."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from plfeedback.simulation.fast.kernel import kernel

_AXES, _LONGEST = 3, 512
"""A longer axis is better left to LAPACK."""
_TENSOR = struct.Struct("4P6d2q" + "qPP" * _AXES)
"""Mirrors `SoapTensor` in `soap.h`."""


class _Declined(Exception):
    pass


def compiled_step(groups: Sequence[dict[str, Any]], states: Mapping[Tensor, dict[str, Any]]) -> bool:
    """Take the step, and say so. Or change nothing, if it is a first one or needs what the kernel lacks."""
    moved, described = [], []
    try:
        for group in groups:
            rates = _rates(group)
            for weights in group["params"]:
                if weights.grad is not None:
                    moved.append(weights)
                    described.append(_described(weights, weights.grad, states.get(weights), group["step"], rates))
    except _Declined:
        return False
    if kernel().soap_steps(b"".join(described), len(described)):
        raise MemoryError("No memory is left for the optimiser's step.")
    torch.autograd.graph.increment_version(moved)
    for group in groups:
        group["step"] += 1
    return True


def _rates(group: dict[str, Any]) -> tuple[float, ...]:
    if not (step := group.get("step")) or group["merge_dims"] or group["normalize_gradient"]:
        raise _Declined
    rate, (beta1, beta2) = float(group["lr"]), group["betas"]
    correction = math.sqrt(1 - beta2**step) / (1 - beta1**step) if group["correct_bias"] else 1.0
    return rate * correction, rate * group["weight_decay"], beta1, beta2, group["eps"]


def _described(
    weights: Tensor, gradient: Tensor, state: dict[str, Any] | None, step: int, rates: tuple[float, ...]
) -> bytes:
    shape = weights.shape
    if not (state and len(shape) <= _AXES and all(shape) and len(state["GG"]) == len(state["Q"]) == len(shape)):
        raise _Declined
    places = [_place(each, shape) for each in (weights, state["exp_avg"], state["exp_avg_sq"], gradient)]
    axes, bases = [0] * 3 * _AXES, state["Q"]
    for axis, (length, moments) in enumerate(zip(shape, state["GG"], strict=True)):
        axes[3 * axis] = length
        if isinstance(moments, Tensor):
            if length > _LONGEST:
                raise _Declined
            bases[axis], square = bases[axis].contiguous(), (length, length)  # LAPACK gives them by columns.
            axes[3 * axis + 1 : 3 * axis + 3] = _place(moments, square), _place(bases[axis], square)
    *first, eps = rates
    renews = step % state["precondition_frequency"] == 0
    return _TENSOR.pack(*places, *first, state["shampoo_beta"], eps, renews, len(shape), *axes)


def _place(tensor: Tensor, shape: Sequence[int]) -> int:
    """The kernel trusts its arguments, and a state may come from any checkpoint."""
    is_plain = tensor.dtype is torch.float32 and tensor.is_cpu and tensor.layout is torch.strided
    if not (is_plain and tensor.shape == shape and tensor.is_contiguous()):
        raise _Declined
    return tensor.data_ptr()
