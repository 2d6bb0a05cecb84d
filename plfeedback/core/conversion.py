"""Moves a problem's tensors to the dtype and device of the simulation."""

import copy
import inspect
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from plfeedback.core.controls import ControlSet
from plfeedback.core.problem import Problem

T = TypeVar("T")


def converted(owner: T, dtype: torch.dtype, device: torch.device) -> T:
    """A shallow copy of `owner` whose tensors, on the class or the instance, have this dtype and device."""

    def convert(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(device, dtype if value.is_floating_point() else value.dtype)
        if isinstance(value, nn.Module):
            return copy.deepcopy(value).requires_grad_(False).to(device, dtype)
        if isinstance(value, ControlSet | Problem):
            return converted(value, dtype, device)
        if type(value) in (list, tuple):
            return type(value)(convert(item) for item in value)
        if type(value) is dict:
            return {key: convert(item) for key, item in value.items()}
        return value

    result = copy.copy(owner)
    for name in dir(owner):
        if not name.startswith("__") and name != "_constructed_with":
            value = inspect.getattr_static(owner, name, None)
            if (new := convert(value)) is not value:
                vars(result)[name] = new
    return result
