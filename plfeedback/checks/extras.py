"""Checks of the methods that a problem need not have."""

import torch

from plfeedback.checks.methods import Arguments, Method, methods_of
from plfeedback.checks.points import rows_of
from plfeedback.core.conversion import converted
from plfeedback.core.laws import noise_from, scenarios_of
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError

_DRAWS, _STANDARD_ERRORS = 1 << 13, 6.0


def exact_methods(problem: Problem, point: Arguments) -> list[Method]:
    """`exact_value` and `exact_control`, where the problem gives them."""
    name, shapes = type(problem).__name__, {"exact_value": {}, "exact_control": {"control": problem.controls.dim}}
    methods = [Method(f"{name}.{key}", getattr(problem, key), ("t", "x"), {**axes}) for key, axes in shapes.items()]
    return [method for method in methods if method(point) is not None]


def check_zero_mean(problem: Problem, control_variate: Method, point: Arguments) -> None:
    if scenarios_of(problem):  # A sample's mean is not its law's.
        return
    point = rows_of(point, torch.arange(_DRAWS) % len(point["x"]))
    z = torch.randn(point["z"].shape, generator=torch.Generator().manual_seed(0))
    # Opposite draws cancel what is linear in the noise, which would otherwise hide a small mean.
    one, opposite = (control_variate(point | {"z": noise_from(problem, sign * z)}).double() for sign in (1, -1))
    amounts = (one + opposite) / 2
    if amounts.mean().abs() > _STANDARD_ERRORS * amounts.std() / _DRAWS**0.5 + 1e-4 * one.abs().mean():
        raise InputError(
            f"{control_variate.label} has a mean of {amounts.mean():.3g} at t = {point['t']:.6g}, which would bias "
            "every value. Subtract its mean over z."
        )


def tied_to_the_cpu(problem: Problem, point: Arguments) -> list[str]:
    """The methods that make tensors on the CPU wherever the state is. Torch's meta device stands in for a GPU."""
    meta, tied = torch.device("meta"), []
    elsewhere = {name: value.to(meta) for name, value in point.items()}
    for method in methods_of(converted(problem, torch.float32, meta), elsewhere).values():
        try:
            if getattr(method(elsewhere), "device", meta) != meta:
                tied.append(method.label)
        except InputError as error:  # Reading a value fails too, but only because this device holds none.
            if "device" in str(error) and "cpu" in str(error).lower():
                tied.append(method.label)
    return tied
