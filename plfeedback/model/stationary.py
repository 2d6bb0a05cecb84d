"""A problem with no end date, as a discrete problem on runs that are long enough to stand for it."""

import dataclasses
import functools
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.model.constraints import Constraint, Expectation
from plfeedback.model.controls import ControlSet
from plfeedback.model.conversion import copy_with
from plfeedback.model.laws import scenarios_of
from plfeedback.model.problem import DiscreteBase, Problem

ARGUMENTS = {
    "step": ("t dt", "x u z"),
    "stage_cost": ("t dt", "x u"),
    "realised_cost": ("t dt", "x u z"),
    "control_variate": ("t dt", "x u z"),
    "admissible": ("t", "x"),
    "features": ("t", "x"),
    "observed_state": ("t", "x"),
    "exact_value": ("t", "x"),
    "exact_control": ("t", "x"),
}
"""For each method, the arguments of a `DiscreteProblem` that a stationary one leaves out, and those that it takes."""
_FEWEST_STEPS, _MOST_STEPS, _NEGLIGIBLE = 8, 128, 1e-4
"""A run ends where the discount has become negligible, within these lengths."""
_WARM_UP = 0.25


class _Derived:
    """An attribute that is worked out from the others, unless it has been set."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __get__(self, problem: Any, owner: type | None = None) -> Any:
        return self if problem is None else self._function(problem)


def _run_length(problem: "StationaryProblem") -> int:
    if recorded := scenarios_of(problem):
        return recorded.paths.shape[1]
    enough = math.log(_NEGLIGIBLE) / math.log(problem.discount) if 0 < problem.discount < 1 else math.inf
    return math.ceil(min(max(enough, _FEWEST_STEPS), _MOST_STEPS))


class StationaryProblem(DiscreteBase, formulation="stationary"):
    """Minimise the discounted sum of all future costs or, with `discount = 1`, the long-run average cost of a step.

    Nothing depends on time. Define `step(x, u, z)`, and `stage_cost(x, u)`, `realised_cost(x, u, z)` or both. Optional
    are `admissible(x)`, `features(x)` and `observed_state(x)`. The shapes and `noise_law` are those of a
    `DiscreteProblem`.

    Example:
        >>> from plfeedback import Fixed, StationaryProblem, Unbounded, solve
        >>> class Steady(StationaryProblem):
        ...     state_dim, noise_dim, discount = 1, 1, 0.5
        ...     controls, initial = Unbounded(1), Fixed([0.0])
        ...     def step(self, x, u, z):
        ...         return x + u + z
        ...     def stage_cost(self, x, u):
        ...         return x[:, 0] ** 2
        >>> round(solve(Steady(), iterations=60, batch_size=128).estimate.value, 1)
        1.0
    """

    discount: float
    """What a cost is multiplied by for each step that it lies ahead. 1 asks for the average cost of a step."""

    time_steps: Any = _Derived(_run_length)
    """The length of a simulated run. Left alone, it is 8 to 128, ending at a discount of 0.0001, and is checked."""
    horizon: Any = _Derived(lambda problem: float(problem.time_steps))
    _warm_up: Any = _Derived(lambda problem: int(_WARM_UP * problem.time_steps))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _adapt(cls)

    @abstractmethod
    def step(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The `(batch, state)` next states, from `(batch, noise)` draws `z`."""

    def stage_cost(self, x: Tensor, u: Tensor) -> Tensor:
        """`(batch,)` amounts paid in this step."""
        return x.new_zeros(x.shape[0])

    def realised_cost(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """`(batch,)` amounts that depend on this step's own noise. They add to `stage_cost`."""
        return x.new_zeros(x.shape[0])

    def admissible(self, x: Tensor) -> ControlSet:  # type: ignore[override]
        """The controls allowed in this state."""
        return self.controls

    def features(self, x: Tensor) -> Tensor:  # type: ignore[override]
        """`(batch, any)` inputs of the network, in any units."""
        return x

    def on_grid(self, time_steps: int) -> Self:
        """This problem on runs of `time_steps` steps."""
        return self if vars(self).get("time_steps") == time_steps else copy_with(self, {"time_steps": time_steps})


def _adapt(cls: type) -> None:
    """A method with other arguments is left as it is, for the checks to refuse."""
    for name, (times, others) in ARGUMENTS.items():
        method = inspect.getattr_static(cls, name)
        if not hasattr(method, "takes_times") and takes(method, len(others.split())):
            setattr(cls, name, _also_with_times(method, len(times.split()), len(others.split())))


def takes(method: Any, arguments: int) -> bool:
    """Whether a method, as its class holds it, can be called with this many."""
    try:
        inspect.signature(method.__get__(object()), follow_wrapped=False).bind(*range(arguments))
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def _also_with_times(method: Any, times: int, others: int) -> Callable[..., Any]:
    """The user's code calls it as it was written, and a simulation as it would a `DiscreteProblem`'s."""

    @functools.wraps(method)
    def call(self: StationaryProblem, *args: Any, **kwargs: Any) -> Any:
        return method.__get__(self)(*(args[times:] if len(args) == times + others else args), **kwargs)

    call.takes_times = True  # type: ignore[attr-defined]
    return call


_adapt(StationaryProblem)


def timeless(name: str, constraint: Constraint) -> Constraint:
    """A stationary problem's constraint. Its function may leave out the times, and otherwise always gets t = 0."""
    is_a_mean = isinstance(constraint, Expectation)
    part, dated, times = ("stage", "terminal", 2) if is_a_mean else ("margin", "when", 1)
    if getattr(constraint, dated) is not None:
        raise InputError(
            f"The constraint {name!r} sets {dated}, but a StationaryProblem has no calendar and no end. Remove it, or "
            "write a DiscreteProblem."
        )
    function = getattr(constraint, part)
    takes_times = not takes(staticmethod(function), times)

    def call(t: Tensor, *others: Tensor) -> Tensor:
        return function(torch.zeros_like(t), *others) if takes_times else function(*others[times - 1 :])

    return dataclasses.replace(constraint, **{part: call})  # type: ignore[arg-type]


def time_in(problem: Problem, t: Tensor) -> Tensor:
    """The time as a policy may know it. In a stationary problem it would exploit the warm-up and the end of a run."""
    return torch.zeros_like(t) if isinstance(problem, StationaryProblem) else t


def is_average(problem: Problem) -> bool:
    """Whether its value is the cost of one step in the long run."""
    return isinstance(problem, StationaryProblem) and problem.discount == 1


def discount_of(problem: Problem) -> float | None:
    """`None` for a problem with an end date, whose costs hold any discount themselves."""
    return float(problem.discount) if isinstance(problem, StationaryProblem) else None


def own_steps(problem: Problem) -> int | None:
    """The number of decisions, where that is part of the problem. The length of a run is not."""
    return None if isinstance(problem, StationaryProblem) else problem.time_steps


def has_own_length(problem: StationaryProblem) -> bool:
    """Whether the length of its runs was set, and not derived."""
    return not isinstance(inspect.getattr_static(problem, "time_steps"), _Derived)


def warm_up_of(problem: StationaryProblem) -> int:
    """The steps of a run before those whose mean cost stands for the long run."""
    return problem._warm_up


def lengthened(problem: StationaryProblem, factor: int) -> StationaryProblem:
    """The problem on longer runs, all of whose further steps are warm-up."""
    steps = factor * problem.time_steps
    return copy_with(problem, {"time_steps": steps, "_warm_up": steps - problem.time_steps + problem._warm_up})
