"""The classes that a user subclasses to state a problem."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.model.constraints import Constraint
from plfeedback.model.controls import ControlSet
from plfeedback.model.exhibit import Exhibit
from plfeedback.model.initial import InitialLaw
from plfeedback.model.objectives import Mean, Objective
from plfeedback.model.recipe import Recipe

# A `plfeedback.Solution` holds a problem, so this file cannot import it, its `Gap` or its `Policy`.
_Solution: TypeAlias = Any
_Gap: TypeAlias = Any
_Policy: TypeAlias = Any

NoiseDependence = Literal["time", "state", "control"]


class Section(NamedTuple):
    """Starting points along which errors are measured, as the nodes of a quadrature rule.

    The shapes are `(n,)`, `(n, state)` and `(n,)`.

    Example:
        >>> import torch
        >>> from plfeedback import Section
        >>> line = torch.linspace(0, 1, 5)
        >>> Section(line, torch.stack([line, 0 * line], dim=1), torch.full((5,), 0.2)).states.shape
        torch.Size([5, 2])
    """

    positions: Tensor
    """`(n,)` coordinates along the section."""
    states: Tensor
    """`(n, state)` starting points."""
    weights: Tensor
    """`(n,)` quadrature weights."""


class Problem(ABC):
    """What all problems share. Subclass one of its sorts, such as `DiffusionProblem`, or see `Formulation`.

    In every method `t` is a 0-dimensional tensor, `x` is `(batch, state)` and `u` is `(batch, control)`.

    Example:
        >>> from plfeedback import Problem
        >>> from plfeedback_benchmarks.hjb import HJB
        >>> problem = HJB(dim=3)
        >>> isinstance(problem, Problem), problem.state_dim
        (True, 3)
    """

    state_dim: int
    noise_dim: int
    horizon: float
    """The final time."""
    controls: ControlSet
    initial: InitialLaw

    start_time: float = 0.0
    time_steps: int | None = None
    """The number of decisions, where the problem has a natural one. It then follows the grid in use."""
    objective: Objective = Mean()
    """What to minimise about a path's total cost."""
    maximize: bool = False
    """Report the negative cost, as a gain. The methods still state costs."""
    pathwise_convex: bool = False
    """For fixed noise, the total cost is convex in all the controls together, over a convex set. It proves the gap.

    Under side constraints it also says that each amount with `at_most` is convex, and every other amount or margin of
    an `Expectation` or `Always` is concave. A `Chance` is never proven."""
    state_names: Sequence[str] | None = None
    control_names: Sequence[str] | None = None
    value_unit: str = ""

    _policy_memory = 0
    """How many numbers a network that is built for it remembers. A run's settings give it."""
    _constructed_with: tuple[tuple[Any, ...], dict[str, Any]]
    _coupling: Any = None
    """What paths feel of one another. A simulator sets it on its own copy."""
    _formulation_names: ClassVar[tuple[str, ...]] = ()
    """The `Formulation` that this class names, and then those that its bases name."""

    def __init_subclass__(cls, formulation: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if isinstance(formulation, str):
            cls._formulation_names = tuple(dict.fromkeys([formulation, *cls._formulation_names]))
        elif formulation is not None:
            raise InputError(f"{cls.__name__} must give its formulation by name: that of its entry point, in quotes.")

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Kept here, so that a run can rebuild the problem whether or not __init__ calls super().
        problem = super().__new__(cls)
        problem.__dict__["_constructed_with"] = (args, kwargs)
        return problem

    def __init__(self) -> None:  # noqa: B027 (without it, stray arguments would be swallowed by __new__)
        pass

    def terminal_cost(self, x: Tensor) -> Tensor:
        """`(batch,)` amounts paid at the horizon."""
        return x.new_zeros(x.shape[0])

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        """The controls allowed at this time and state."""
        return self.controls

    def side_constraints(self) -> Mapping[str, Constraint]:
        """Limits on where the policy may take the state, by name: each an `Expectation`, a `Chance` or `Always`."""
        return {}

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, any)` inputs of the network, in any units. Time is added to them."""
        return x

    def observed_state(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, seen)`: all that the policy may see. Define it, and the policy also remembers what it has seen.

        Noise in an observation is a state of its own, which each step draws afresh.
        """
        return x

    def _seen_features(self, t: Tensor, y: Tensor, known: Tensor) -> Tensor:
        """What a network reads of the observations `y`, which stand for the states `known`."""
        features = self.features(t, known)
        return y if features is known else torch.cat([y, features], dim=1)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        """`(batch,)` optimal values, signed as reported. Never used in training, nor under another objective."""
        return None

    def exact_control(self, t: Tensor, x: Tensor) -> Tensor | None:
        """`(batch, control)` optimal controls. Never used in training."""
        return None

    def section(self) -> Section | None:
        """Where to compare the learned value with the exact one."""
        return None

    def recipe(self) -> Recipe:
        """The settings to use where the user gives none."""
        return Recipe()

    def presets(self) -> dict[str, Recipe]:
        """Other recipes, chosen with `--preset NAME`."""
        return {}

    def exhibits(self, solution: _Solution) -> list[Exhibit]:
        """This problem's own figures and tables, for the report of a run."""
        return []

    def study_exhibits(self, solutions: Sequence[_Solution]) -> list[Exhibit]:
        """This problem's own figures and tables, for the report of a study of these runs."""
        return []

    def input_notes(self) -> Sequence[str]:
        """What was decided or doubted in reading this problem's data. Every result's notes start with these."""
        return ()

    def own_gap(self, solution: _Solution, *, at: Tensor | None, paths: int | None, seed: int) -> _Gap | None:
        """The gap by a method of this problem's own, in place of the general one. `None` leaves it to that."""
        return None

    def own_policy(self, solution: _Solution) -> _Policy | None:
        """A better policy, by a method of this problem's own, for `export` to write. `None` leaves the trained one."""
        return None

    def on_grid(self, time_steps: int) -> Self:
        """This problem with `time_steps` decisions. Override it to tabulate what each step needs."""
        if self.time_steps in (None, time_steps):
            return self
        copied = copy.copy(self)
        vars(copied)["time_steps"] = time_steps
        return copied

    def arguments(self) -> dict[str, Any]:
        """Constructor arguments that rebuild this problem. Override it to store a file's contents, not its path."""
        args, kwargs = self._constructed_with
        signature = inspect.signature(type(self).__init__)
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        named: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                named |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                named[name] = value
        return named


class DiffusionProblem(Problem, formulation="diffusion"):
    """Minimise E[integral of running_cost dt + terminal_cost], where dX = drift dt + diffusion dW.

    `drift` gives `(batch, state)`, `diffusion` gives `(batch, state, noise)`, and each cost gives `(batch,)`.

    Example:
        >>> from plfeedback import DiffusionProblem, Fixed, Unbounded, solve
        >>> class Reach(DiffusionProblem):
        ...     state_dim, noise_dim, horizon = 1, 0, 1.0
        ...     controls, initial = Unbounded(1), Fixed([1.0])
        ...     def drift(self, t, x, u):
        ...         return u
        ...     def running_cost(self, t, x, u):
        ...         return u[:, 0] ** 2
        ...     def terminal_cost(self, x):
        ...         return x[:, 0] ** 2
        >>> round(solve(Reach(), time_steps=4, iterations=100).estimate.value, 2)
        0.5
    """

    diagonal_noise: bool = False
    """Each state has its own Brownian motion, and `diffusion` returns `(batch, state)`."""
    noise_depends_on: NoiseDependence | None = None
    """The most that `diffusion` reads; less saves work. Left at `None`, it is found by probing."""

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`(batch, state)` rates of change."""

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`(batch, state, noise)` loadings. A problem with `noise_dim = 0` leaves it out."""
        raise InputError(
            f"{type(self).__name__} has noise_dim = {self.noise_dim} but no diffusion method. "
            "Define diffusion(t, x, u), or set noise_dim = 0 for a deterministic problem."
        )

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`(batch,)` costs per unit of time."""
        return x.new_zeros(x.shape[0])


class DiscreteProblem(Problem, formulation="discrete"):
    """Minimise E[sum of stage_cost and realised_cost + terminal_cost], where each state comes from `step`.

    `step` takes `(batch, noise)` draws `z` from `noise_law` and gives `(batch, state)`. Each cost gives `(batch,)`.

    Example:
        >>> from plfeedback import Box, DiscreteProblem, Fixed, solve
        >>> class Aim(DiscreteProblem):
        ...     state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 1
        ...     controls, initial = Box(-2, 2), Fixed([1.0])
        ...     def step(self, t, dt, x, u, z):
        ...         return x + u + 0.5 * z
        ...     def terminal_cost(self, x):
        ...         return x[:, 0] ** 2
        >>> round(solve(Aim(), iterations=100).estimate.value, 2)
        0.25
    """

    noise_law: Any = None
    """A frozen SciPy law, a list with one for each coordinate, `Empirical` or `Scenarios`. By default, normals."""

    @abstractmethod
    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The `(batch, state)` next states, from `(batch, noise)` draws `z`."""

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """`(batch,)` amounts paid in this step."""
        return x.new_zeros(x.shape[0])

    def realised_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """`(batch,)` amounts that depend on this step's own noise. They add to `stage_cost`."""
        return x.new_zeros(x.shape[0])

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor | None:
        """`(batch,)` amounts that cancel some of the cost's noise, such as the profit of a hedge.

        They are added to the costs in training and evaluation, so their mean over `z` must be exactly zero. They
        change the law of the costs, so any objective but the mean leaves them out.
        """
        return None


if TYPE_CHECKING:

    class DiscreteBase(Problem):
        """`DiscreteProblem`, for a sort whose methods take other arguments than those that they override."""

        noise_law: Any

else:
    DiscreteBase = DiscreteProblem


def names_of(problem: Problem) -> tuple[list[str], list[str]]:
    """The names of the states, and of the controls."""
    states = problem.state_names or [f"x[{i}]" for i in range(problem.state_dim)]
    controls = problem.control_names or [f"u[{i}]" for i in range(problem.controls.dim)]
    return list(map(str, states)), list(map(str, controls))


def base_of(problem: Problem) -> type[Problem]:
    """The nearest of plfeedback's own classes that it derives from. A method that it has from there is a default."""
    return next(cls for cls in type(problem).__mro__ if cls.__module__.startswith("plfeedback.model."))


def hides_state(problem: Problem) -> bool:
    """Whether it defines `observed_state`."""
    method = problem.observed_state
    return callable(method) and getattr(method, "__func__", None) is not Problem.observed_state


def has_fixed_controls(problem: Problem) -> bool:
    """Whether it leaves `admissible` alone, so that its control set never moves."""
    return type(problem).admissible is base_of(problem).admissible
