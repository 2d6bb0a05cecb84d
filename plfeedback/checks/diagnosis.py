"""Replays a batch that went non-finite, to say in which method and at which step it happened."""

import copy
from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor

from plfeedback.base.errors import TrainingError, call_named
from plfeedback.base.precision import precise
from plfeedback.checks.formulation import HowToCheck
from plfeedback.model.conversion import copy_with
from plfeedback.model.policy import Policy, remember_as
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import rollout
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import is_plugged_in

_CHUNK = 2048

_HUGE = 1e15
"""A state or a control beyond this has run away, and its square is about to overflow."""
_VALUE_REMEDY = "Look for a division by zero, or a log or root of a negative number, and clamp its argument."
_GRADIENT_REMEDY = (
    "A root or fractional power has no derivative at zero, even in a branch that `where` leaves out. "
    "Add a small constant under it, or use torch.linalg.norm."
)


def finite_costs(simulator: Simulator, batch: Batch) -> Tensor:
    """The paths' costs, on the CPU and in float64. One that is not finite raises an error that names its cause."""
    costs = simulator.paths(batch).costs
    if costs.isfinite().all():
        return precise(costs)
    if not simulator.fast_path_failed_on(batch):
        explain_non_finite(simulator, batch, gradients=False)
    return finite_costs(simulator, batch)


def explain_non_finite(simulator: Simulator, batch: Batch, *, gradients: bool) -> NoReturn:
    """Raise an error that names the first non-finite value or, with `gradients`, the first non-finite gradient."""
    batch = simulator.on_device(batch)
    name = type(simulator.problem).__name__
    watched = copy.copy(simulator.problem)
    for method in Formulation.of(watched).methods():
        vars(watched)[method] = _watch(simulator, f"{name}.{method}", getattr(simulator.problem, method))
    policy = simulator.policy
    if isinstance(policy, Policy):  # Its features may call those methods.
        policy = copy_with(policy, {"problem": watched})
    remember_as(feedback := _watch(simulator, f"the policy (with {name}.features and .admissible)", policy), policy)
    transition = simulator.transition_with(problem=watched, policy=feedback)
    for start in range(0, len(batch.initial), _CHUNK):
        part = slice(start, start + _CHUNK)
        with torch.inference_mode(False), torch.set_grad_enabled(gradients):
            initial = batch.initial[part].clone().requires_grad_(gradients)
            costs = rollout(transition, Batch(initial, batch.noise[:, part].clone()), simulator.grid).costs
            if costs.requires_grad:
                torch.autograd.grad(costs.mean(), initial, allow_unused=True)
    if is_plugged_in(transition := simulator.transition_with()):
        raise TrainingError(
            f"A cost or gradient of {name} is not finite, although each of its methods stayed finite. So it arose in "
            f"{type(transition).__name__}, or the sum overflowed. {_GRADIENT_REMEDY if gradients else _VALUE_REMEDY}"
        )
    raise TrainingError(
        f"A cost or gradient of {name} overflowed, although each method stayed finite. "
        f"Use smaller units, or --trainer.precision 64-true. If the state runs away: "
        + HowToCheck.of(watched).against_a_runaway
    )


def _watch(simulator: Simulator, label: str, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    grid, against_a_runaway = simulator.grid, HowToCheck.of(simulator.problem).against_a_runaway

    def call(*args: Tensor) -> Tensor:
        t = args[0].item() if args[0].ndim == 0 else grid.end
        when = f"at t = {t:.6g} (step {round((t - grid.start) / grid.dt)} of {grid.steps})"
        batched = [arg for arg in args if arg.ndim == 2]

        def check(values: Tensor | None, what: str, remedy: str) -> None:
            if values is not None and not values.isfinite().all():
                path = int((~values.isfinite()).nonzero()[0, 0])
                names = zip("x" if label.startswith("the policy") else "xu", batched, strict=False)
                inputs = " and ".join(f"{name} = {short(value[path])}" for name, value in names)
                if any((value[path].abs() > _HUGE).any() for value in batched):
                    remedy = f"The state runs away. {against_a_runaway}"
                raise TrainingError(f"{what} {when}, for {inputs}. {remedy}")

        check(batched[0], f"The state overflowed before {label}", against_a_runaway)
        # Each argument passes through a view of its own, whose gradient is then this call's alone.
        views = [arg.view_as(arg) for arg in args]
        for view in views:
            if view.requires_grad:
                view.register_hook(lambda g: check(g, f"The gradient of {label} is not finite", _GRADIENT_REMEDY))
        result = call_named(f"{label} {when}", function, *views)
        check(result, f"{label} gave a non-finite value", _VALUE_REMEDY)
        return result

    return call


def short(values: Tensor) -> str:
    return "(" + ", ".join(f"{value:.4g}" for value in values[:6].tolist()) + (", ...)" if len(values) > 6 else ")")
