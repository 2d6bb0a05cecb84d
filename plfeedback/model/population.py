"""A crowd of like members who feel one another through means, as in mean field control and mean field games."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.model.problem import DiscreteBase
from plfeedback.model.stationary import takes

ARGUMENTS = {"step": "t dt x u z", "stage_cost": "t dt x u", "realised_cost": "t dt x u z", "terminal_cost": "x"}
"""The methods that may take `crowd`, each with the arguments that come before it."""


class CrowdView(ABC):
    """What one call of a method is given as `crowd`."""

    def __init__(self, x: Tensor) -> None:
        self._members, self._dtype = len(x), x.dtype

    def mean(self, v: Tensor) -> Tensor:
        """The mean over the whole crowd of `(batch, ...)` values, in the same shape. That of a condition is a share."""
        if not isinstance(v, Tensor) or v.shape[:1] != (self._members,):
            found = f"shape {tuple(v.shape)}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
            raise InputError(f"crowd.mean takes a tensor with one row for each member, such as x[:, 0], not {found}.")
        return self._mean(v.to(self._dtype))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"crowd has no {name}. The crowd is infinite, so state it through crowd.mean.")

    @abstractmethod
    def _mean(self, v: Tensor) -> Tensor: ...


class _Alike(CrowdView):
    """Outside a simulation, each row stands in a crowd of its own copies."""

    def _mean(self, v: Tensor) -> Tensor:
        return v.clone()


class PopulationProblem(DiscreteBase, formulation="population"):
    """An infinite crowd of like members, each with its own state, control and noise. The value is their mean cost.

    It is written for one member, as a `DiscreteProblem` is. `step` and the costs also take `crowd`, whose `mean(v)` is
    the mean over all members of any `(batch, ...)` values, in the same shape. In a loop of your own, pass any object
    with such a `mean`. Without one, each row stands in a crowd of its own copies.

    `sensitivities` by the state shift a planner's whole crowd, but one member in an equilibrium or with `at`. To see
    how much a planner's policy tempts a member, set `solution.problem.competitive = True` and ask for the gap. Ignore
    the advice to train longer that its notes then give.

    Example:
        >>> from plfeedback import Fixed, PopulationProblem, Unbounded, solve
        >>> class Commons(PopulationProblem):  # Each gains by its own use, and suffers from everybody's.
        ...     state_dim, noise_dim, horizon, time_steps = 1, 0, 1.0, 1
        ...     controls, initial = Unbounded(1), Fixed([0.0])
        ...     def step(self, t, dt, x, u, z, crowd):
        ...         return x + u
        ...     def stage_cost(self, t, dt, x, u, crowd):
        ...         return (u**2 / 2 - 3 * u + u * crowd.mean(u))[:, 0]
        >>> class Selfish(Commons):
        ...     competitive = True
        >>> [round(solve(each, iterations=100).estimate.value, 1) for each in (Commons(), Selfish())]
        [-1.5, -1.1]
    """

    competitive: bool = False
    """False asks for a planner's optimum. True asks for a Nash equilibrium, in which no member gains by deviating."""
    crowd_size: int | None = None
    """How many members stand for the infinite crowd in a reported figure. By default 32,768, or fewer on long paths."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _adapt(cls)

    @abstractmethod
    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor, crowd: CrowdView) -> Tensor:
        """The `(batch, state)` next states, from each member's own `(batch, noise)` draws `z`."""

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, crowd: CrowdView) -> Tensor:
        """`(batch,)` amounts that the members pay in this step."""
        return x.new_zeros(x.shape[0])

    def realised_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor, crowd: CrowdView) -> Tensor:
        """`(batch,)` amounts that depend on this step's own noise. They add to `stage_cost`."""
        return x.new_zeros(x.shape[0])

    def terminal_cost(self, x: Tensor, crowd: CrowdView) -> Tensor:  # type: ignore[override]
        """`(batch,)` amounts that the members pay at the horizon."""
        return x.new_zeros(x.shape[0])


def _adapt(cls: type) -> None:
    """A method that does not take `crowd` is already that of a `DiscreteProblem`."""
    for name, arguments in ARGUMENTS.items():
        method, reads = inspect.getattr_static(cls, name), arguments.split()
        if not hasattr(method, "takes_crowd") and takes(method, len(reads) + 1):
            setattr(cls, name, _also_without_crowd(name, method, reads))


def _also_without_crowd(name: str, method: Any, reads: list[str]) -> Callable[..., Any]:
    """The user's code calls it as it was written, and a simulation as it would a `DiscreteProblem`'s."""

    @functools.wraps(method)
    def call(self: PopulationProblem, *args: Any, **kwargs: Any) -> Any:
        if len(args) == len(reads) and not kwargs:
            at = dict(zip(reads, args, strict=True))
            args = (*args, _Alike(at["x"]) if self._coupling is None else self._coupling.view(name, at))
        return method.__get__(self)(*args, **kwargs)

    call.takes_crowd = True  # type: ignore[attr-defined]
    return call


_adapt(PopulationProblem)
