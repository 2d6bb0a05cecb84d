"""Constructor arguments as plain data, so that opening a run never unpickles anything."""

from pathlib import PurePath
from typing import Any

import numpy as np
import torch

from plfeedback.errors import InputError


def encode(value: Any) -> Any:
    """Plain data. What has no plain form is replaced by a marker, which `decode` refuses."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, torch.Tensor | np.ndarray):
        kind = "$tensor" if isinstance(value, torch.Tensor) else "$array"
        return {kind: value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if type(value) in (list, tuple):
        return [encode(item) for item in value]
    if type(value) is dict and all(type(key) in (str, int) for key in value):
        return {key: encode(item) for key, item in value.items()}
    return {"$unstored": type(value).__name__}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$tensor" in value:
        return torch.tensor(value["$tensor"], dtype=getattr(torch, value["dtype"]))
    if "$array" in value:
        return np.array(value["$array"], dtype=value["dtype"])
    if "$unstored" in value:
        raise InputError(
            f"The run's problem was built with a {value['$unstored']}, which a config cannot hold. "
            "Build the problem again, and open the run with load(run_dir, problem=...)."
        )
    return {key: decode(item) for key, item in value.items()}
