"""The constructor arguments of a problem that a value can be differentiated by."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from plfeedback.analysis.sensitivity import Parameter
from plfeedback.core.numbers import positive
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, PLFeedbackWarning, call_named, unknown_name
from plfeedback.simulation.simulator import Simulator

_RELATIVE_STEP = 2.0**-9
_STEP_FROM_ZERO = 1e-4


def parameters_of(
    problem: Problem,
    names: Sequence[str] | None,
    steps: Mapping[str, float],
    simulator_of: Callable[[Problem], Simulator],
) -> dict[str, Parameter]:
    """The named arguments or entries of them, or by default all that are real numbers."""
    arguments, cls = problem.arguments(), type(problem)
    real = {key: _entries(key, value) for key, value in arguments.items() if _is_real(cls, key, value)}
    known = {label: (key, index) for key, entries in real.items() for label, index in entries.items()}
    names = [names] if isinstance(names, str) else list(real if names is None else names)
    for name in (*names, *steps):
        if name not in real and name not in known:
            raise InputError(
                f"{unknown_name(f'parameter of {cls.__name__}', name, real)} A parameter is an argument of the "
                "problem's constructor that holds real numbers."
            )

    def simulator_at(key: str, index: tuple[int, ...], value: float) -> Simulator:
        changed = arguments | {key: _replaced(arguments[key], index, value)}
        return simulator_of(call_named(cls.__name__, cls, **changed))

    found = {}
    for label in (label for name in names for label in real.get(name, [name])):
        key, index = known[label]
        value = _array(arguments[key])[index].item()
        step = steps.get(label, steps.get(key))
        step = _default_step(label, value) if step is None else positive(f"The step of {label}", step)
        found[label] = Parameter(value, step, partial(simulator_at, key, index))
    return found


def _default_step(label: str, value: float) -> float:
    if value:
        return _RELATIVE_STEP * abs(value)
    warnings.warn(
        f"{label} is zero, which gives no scale, so it is moved by {_STEP_FROM_ZERO:g}. If that is not small for "
        f"it, pass steps={{{label!r}: ...}} or --step {label}=...",
        PLFeedbackWarning,
        stacklevel=4,
    )
    return _STEP_FROM_ZERO


def _array(value: Any) -> np.ndarray:
    return np.array(value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value)


def _is_real(cls: type[Problem], key: str, value: Any) -> bool:
    """Whole numbers count only where the constructor asks for a float, as in `strike=100`."""
    try:
        array = _array(value)
    except (ValueError, TypeError, RuntimeError):
        return False
    declared = inspect.signature(cls.__init__).parameters.get(key)
    wants_float = declared is not None and ("float" in str(declared.annotation) or isinstance(declared.default, float))
    return (array.dtype.kind == "f" or (array.dtype.kind == "i" and wants_float)) and math.isfinite(array.sum())


def _entries(key: str, value: Any) -> dict[str, tuple[int, ...]]:
    return {key + "".join(f"[{i}]" for i in index): index for index in np.ndindex(_array(value).shape)}


def _replaced(whole: Any, index: tuple[int, ...], value: float) -> Any:
    array = _array(whole).astype(float)
    array[index] = value
    if isinstance(whole, torch.Tensor):
        return torch.tensor(array, dtype=whole.dtype if whole.is_floating_point() else None, device=whole.device)
    return array if isinstance(whole, np.ndarray) else array.tolist()
