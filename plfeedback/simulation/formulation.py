"""A formulation is the one place that knows a sort of problem. Other code asks it, in place of testing classes.

One object serves every layer, and each layer declares the part that it needs beside the code that needs it:

| Part | Declared in | Says |
|---|---|---|
| `Formulation` | here | How to simulate the problem, and which of its methods that calls |
| `HowToCheck` | `checks` | How to word a fault, and what a stable step is |
| `HowToLearn` | `learning` | The default settings, and the estimator of the gradient |
| `HowToAnalyse` | `analysis` | The error of the time grid, the learned value and the bound |

Only the first is needed. A formulation that lacks another part gets that part's defaults, which hold for any sort.
"""

import math
from functools import cache
from typing import Any, Self

from plfeedback.base import registry
from plfeedback.base.errors import InputError, unknown_name
from plfeedback.base.numbers import positive
from plfeedback.base.validators import count
from plfeedback.model.controls import ControlSet
from plfeedback.model.initial import InitialLaw
from plfeedback.model.objectives import Objective
from plfeedback.model.policy import memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.scheme import Feedback, Scheme
from plfeedback.simulation.coupling import Coupling, Setting
from plfeedback.simulation.transition import Remembering, Transition


class Part:
    """What one layer asks about a problem. It holds nothing but that problem, so it is cheap to make."""

    def __init__(self, problem: Problem) -> None:
        self.problem: Any = problem

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The problem's formulation if that has this part, and otherwise this part's defaults."""
        formulation = _joined(_names_of(problem))
        return (formulation if issubclass(formulation, cls) else cls)(problem)


class Formulation(Part):
    """Defines a sort of problem. Register a subclass under the entry points `plfeedback.formulations`.

    The base class of such problems names it, as in `class Timed(Problem, formulation="timed")`. If that class
    derives from `DiffusionProblem` or `DiscreteProblem`, then `super()` here reaches that sort's formulation, whose
    defaults, checks and test of the time grid it keeps. A stationary or stopping problem cannot get another transition.

    A new sort trains by the pathwise gradient, on the fast path, and works with `check`, `evaluate`, `compare`,
    `sensitivities`, `export`, reports and resuming. Those show the problem's state, and not the transition's memory.
    It has no learned value, so no lookahead, `Choice` or learned control variate, and no gap unless it has `own_gap`.

    Attributes:
        problem: The problem in hand.

    Example:
        >>> from plfeedback import Formulation
        >>> from plfeedback_finance.max_call import MaxCall
        >>> Formulation.of(MaxCall()).methods()["step"]
        't dt x z -> state'
    """

    _is_closed = False
    """Whether the sort's meaning lies in its transition, which a formulation that builds on it must then keep."""

    def transition(self, scheme: Scheme, policy: Feedback) -> Transition:
        """What one step of a simulation does. By default it is the scheme's step, with no memory."""
        return Transition(self.problem, scheme, policy)

    def _coupling(self, setting: Setting, parent: Coupling | None, *, is_reported: bool) -> Coupling | None:
        """What a simulator's paths feel of one another, if anything. `parent` is that of the one it is derived from."""
        return None

    def methods(self) -> dict[str, str]:
        """The problem's methods that a simulation calls. Each is checked before training, and named if it fails.

        A value lists the arguments, from `t dt x u z`. After an arrow come any axes of the result that follow the
        batch, from `state noise control`.
        """
        return {"terminal_cost": "x"}

    def check_objective(self, objective: Objective) -> None:
        """Raise an `InputError` if this sort cannot have a run's objective, which may not be the problem's own."""

    def check(self) -> None:
        """Raise an `InputError` if an attribute is missing or unsound. This checks those that every problem has."""
        problem, name = self.problem, type(self.problem).__name__
        missing = [a for a in ("state_dim", "noise_dim", "horizon", "controls", "initial") if not hasattr(problem, a)]
        if missing:
            raise InputError(f"{name} does not set {', '.join(missing)}. Set each on the class, or in __init__.")
        count(f"{name}.state_dim", problem.state_dim)
        count(f"{name}.noise_dim", problem.noise_dim, minimum=0)
        if not -math.inf < problem.start_time < positive(f"{name}.horizon", problem.horizon):
            raise InputError(f"{name}.start_time is {problem.start_time}, which is not before the horizon. Lower it.")
        if not isinstance(problem.controls, ControlSet):
            raise InputError(f"{name}.controls is {problem.controls!r}. Use a set such as Box, Choice or Unbounded.")
        if not isinstance(problem.initial, InitialLaw):
            raise InputError(
                f"{name}.initial is {problem.initial!r}. Use a law such as Fixed(point) or Normal(mean, std)."
            )
        if not isinstance(problem.objective, Objective):
            raise InputError(f"{name}.objective is {problem.objective!r}. Use one such as ExpectedShortfall(0.95).")
        if problem.time_steps is not None:
            count(f"{name}.time_steps", problem.time_steps)
        if problem.initial.dim != problem.state_dim:
            raise InputError(
                f"{name}.initial has {problem.initial.dim} coordinates, but state_dim is {problem.state_dim}. "
                "Give it one for each state."
            )
        for label, size in (("state_names", problem.state_dim), ("control_names", problem.controls.dim)):
            if (given := getattr(problem, label)) is not None and (isinstance(given, str) or len(given) != size):
                raise InputError(f"{name}.{label} is {given!r}. Give a list of {size} names.")


def transition_of(problem: Problem, scheme: Scheme, policy: Feedback) -> Transition:
    """The formulation's, with whatever the policy remembers."""
    transition = Formulation.of(problem).transition(scheme, policy)
    return Remembering(transition) if memory_width(transition.policy) else transition


def _names_of(problem: object) -> tuple[str, ...]:
    if isinstance(problem, type):
        raise InputError(f"Pass an instance of the problem, {problem.__name__}(), and not the class.")
    if not (isinstance(problem, Problem) and problem._formulation_names):
        raise InputError(
            f"{type(problem).__name__} is not a problem. Subclass DiffusionProblem, DiscreteProblem, "
            "StationaryProblem, StoppingProblem or PopulationProblem."
        )
    return problem._formulation_names


@cache
def _joined(names: tuple[str, ...]) -> type:
    """One class that derives from all these formulations, as the problem's class does from those that named them."""
    if missing := [name for name in names if name not in registry.names("formulation")]:
        error = unknown_name("formulation", missing[0], registry.names("formulation"))
        raise InputError(f"{error} Name yours under the entry points plfeedback.formulations, and install it again.")
    own, *inherited = (registry.load("formulation", name) for name in names)
    if not (others := [each for each in inherited if not issubclass(own, each)]):
        return own
    for other in others:
        if own.transition not in (Formulation.transition, other.transition) and other._is_closed:
            raise InputError(
                f"The formulation {names[0]!r} replaces the transition that makes a problem {other.__name__.lower()}. "
                "Derive its problems from DiscreteProblem, or from Problem."
            )
    return type(own.__name__, (own, *others), {})
