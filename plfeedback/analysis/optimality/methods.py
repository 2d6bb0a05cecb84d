"""How each kind of problem learns its value, measures its gap and steadies its costs. A new kind is one more row."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.optimality import measuring, stationary, stopping
from plfeedback.analysis.optimality.gap import Gap
from plfeedback.core.choice import choices_in
from plfeedback.core.initial import InitialLaw
from plfeedback.core.laws import scenarios_of
from plfeedback.core.precision import full_precision
from plfeedback.core.problem import Problem
from plfeedback.core.stationary import StationaryProblem
from plfeedback.core.stopping import StoppingProblem
from plfeedback.errors import NotMeasured
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.continuation import Continuation, fitted_continuation
from plfeedback.values.fitting import fitted, is_recursive
from plfeedback.values.network import ValueNetwork
from plfeedback.values.stationary import StationaryValue, fitted_stationary


class Method(NamedTuple):
    network: type[ValueNetwork]
    fit: Callable[[Simulator, int], ValueNetwork]
    """From a seed."""
    gap: Callable[[Simulator, ValueNetwork, Callable[[], Estimate], InitialLaw, int | None, int], Gap]
    """From the learned value, the estimated one, the start, the number of paths and a seed."""
    residuals: Callable[[Simulator, ValueNetwork, Batch, int, torch.Generator, float], Tensor]
    """Each path's outcome, less its surprises and that of its start: from draws for each step, and a threshold."""
    differentiates: bool = True
    """Whether the gap follows gradients by the controls."""
    needs_the_mean: str = ""
    """What to call the kind, if it has no learned value under other objectives."""


def _by_gradients(fit: Callable[..., ValueNetwork]) -> Callable[[Simulator, int], ValueNetwork]:
    return lambda simulator, seed: fit(simulator, seed, is_smooth=measuring.is_smooth(simulator))


_METHODS: dict[type, Method] = {
    StoppingProblem: Method(
        Continuation,
        fitted_continuation,
        stopping.stopping_gap,
        stopping.residuals,
        differentiates=False,
        needs_the_mean="A stopping problem",
    ),
    StationaryProblem: Method(
        StationaryValue,
        _by_gradients(fitted_stationary),
        stationary.stationary_gap,
        stationary.residuals,
        needs_the_mean="A stationary problem",
    ),
    Problem: Method(ValueNetwork, _by_gradients(fitted), measuring.measured, measuring.residuals),
}


def method_for(problem: Problem) -> Method:
    return next(method for kind, method in _METHODS.items() if isinstance(problem, kind))


def learned(simulator: Simulator, seed: int) -> ValueNetwork:
    """The value of the simulator's policy."""
    _refuse_without_a_value(simulator.problem)
    with _differentiating(simulator):
        return method_for(simulator.problem).fit(simulator, seed)


def gap_of(
    simulator: Simulator,
    network: Callable[[], ValueNetwork],
    value: Callable[[], Estimate],
    initial: InitialLaw,
    paths: int | None,
    seed: int,
) -> Gap:
    """The learned value and the estimated one are asked for only once it is known that there is a gap."""
    method = method_for(simulator.problem)
    refuse_without_a_gap(simulator.problem)
    with measuring.failures_as_reasons(), _differentiating(simulator):
        if method.differentiates:
            measuring.refuse_without_gradients(simulator)
        return method.gap(simulator, network(), value, initial, paths, seed)


def refuse_without_a_gap(problem: Problem) -> None:
    """For the reasons that are known before training."""
    if scenarios_of(problem):
        raise NotMeasured(
            "The gap is not measured on recorded paths, since it needs other draws of each step's noise. If the steps "
            "are independent, pool them in Empirical."
        )
    if choices_in(problem.controls):
        raise NotMeasured("The gap is not measured for a Choice, since measuring it needs a gradient by the controls.")
    _refuse_without_a_value(problem)
    if not is_recursive(problem.objective):
        raise NotMeasured(
            f"The gap is not measured under {problem.objective}, whose best policy depends on the costs so far. It is "
            "measured under the mean and the entropic objective."
        )


def _refuse_without_a_value(problem: Problem) -> None:
    if (kind := method_for(problem).needs_the_mean) and not problem.objective.is_mean:
        raise NotMeasured(f"{kind} has a learned value and a gap under the mean, and not {problem.objective}.")


@contextmanager
def _differentiating(simulator: Simulator) -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), full_precision(simulator.device):
        yield
