"""What side constraints add to the derivative of an optimal value.

By the envelope theorem, that derivative is the Lagrangian's with the weights and the prices held fixed: the cost's
own, plus each price times the derivative of that constraint's excess over its limit.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from plfeedback.analysis.constraints import ConstraintResult, outcome_of
from plfeedback.analysis.estimate import Case, Measure, SharedPaths
from plfeedback.base.errors import InputError
from plfeedback.model.constraints import UNLIMITED, Always
from plfeedback.simulation.constrained import limits_of
from plfeedback.simulation.paths import Batch, Stream
from plfeedback.simulation.simulator import Simulator

_PILOT_PATHS, _UNEVEN = 256, 0.01


def binding_prices(
    results: Mapping[str, ConstraintResult], *, has_own_start: bool, is_as_trained: bool
) -> dict[str, float]:
    """The prices that are not zero. It refuses where those of training do not hold."""
    if results and not has_own_start:
        raise InputError(
            "Under side constraints, the policy and the prices hold only for the problem's own start. Leave out at, or "
            "solve the problem from that start."
        )
    if results and not is_as_trained:
        raise InputError(
            "The problem has changed since training, so its constraints' prices no longer hold. Solve it again."
        )
    for name, each in results.items():
        if not each.met:
            raise InputError(f"The constraint {name!r} is not met, so no optimum is known. Loosen it, or train longer.")
    return {name: each.price for name, each in results.items() if each.price > 0}


def charge_for(name: str, price: float) -> Measure:
    """Its mean is the constraint's term in the Lagrangian. For `Always`, see `check_even`."""
    return partial(_charge, name, price)


def _charge(name: str, price: float, simulator: Simulator, batch: Batch) -> Tensor:
    limit, outcome = limits_of(simulator.problem)[name], outcome_of(name, simulator, batch)
    if limit.kind is Always:
        counts = outcome.abs() < UNLIMITED / 2
        return -price * (outcome * counts).sum((1, 2)) / counts.sum((1, 2)).clamp(min=1)
    return price * limit.sign * (limit.levels(outcome) - limit.bound)


def check_even(name: str, what: str, own: Case, moved: Sequence[Case]) -> None:
    """The price of an `Always` is for a unit of all its margins, and does not say which of them bind."""
    if limits_of(own.simulator.problem)[name].kind is not Always:
        return
    shared = SharedPaths([each._replace(measure=partial(outcome_of, name)) for each in (own, *moved)], seed=0)
    before, *others = shared.costs(
        shared.source.batch(_PILOT_PATHS if shared.source.is_random else 1, (0, Stream.PILOT))
    )
    counts = before.abs() < UNLIMITED / 2
    for after in others if counts.any() else ():
        rounding = 16 * torch.finfo(own.simulator.dtype).eps * before[counts].abs().max()
        change = (after - before)[counts] if after.shape == before.shape else None
        if change is None or change.max() - change.min() > _UNEVEN * change.mean().abs() + rounding:
            remedy = "Pass state=False, or --no_state." if what == "the state" else "Name the other parameters."
            raise InputError(
                f"The derivative by {what} is not known. It moves the margins of {name!r} unevenly, and the price of "
                f"an Always does not say which of them bind. {remedy} For this one, solve at two nearby values."
            )
