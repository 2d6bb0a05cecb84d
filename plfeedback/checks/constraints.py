"""Tries a problem's side constraints before training."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from plfeedback.base.errors import InputError, call_named
from plfeedback.checks.methods import Method
from plfeedback.model.constraints import Chance, Constraint, Expectation
from plfeedback.model.problem import Problem
from plfeedback.simulation.constrained import HowToConstrain

_A_MARGIN = "Return amounts that are negative where the limit is broken, such as x[:, 0] - 50, and not a comparison."
_NO_CONTROL = " To limit the control, narrow the control set in `admissible`, or keep the last control in the state."
_ONE_STEP = " It gives the amount of one step, so multiply a rate by dt."


def checked_constraints(problem: Problem) -> dict[str, Constraint]:
    """The problem's constraints, if they are well formed and its sort can have any."""
    name = type(problem).__name__
    try:
        given = call_named(f"{name}.side_constraints", problem.side_constraints)
    except InputError as error:
        if "Chance.__init__() got an unexpected keyword argument 'at_most'" not in str(error):
            raise
        remedy = "State the share that keeps its margin: to fail on at most 5% of paths, give at_least=0.95."
        raise InputError(f"A Chance of {name} has at_most. {remedy}") from error
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and key for key in given):
        raise InputError(
            f"{name}.side_constraints must return a dictionary with a name for each constraint, such as "
            "{'beds': Always(...)}."
        )
    for key, each in given.items():
        if not isinstance(each, Constraint):
            raise InputError(f"The constraint {key!r} of {name} is {each!r}. Use Expectation, Chance or Always.")
        if isinstance(each, Chance) and not (problem.noise_dim or problem.initial.noise_dim):
            raise InputError(f"The constraint {key!r} is a Chance, but nothing in {name} is random. Use Always.")
    how = HowToConstrain.of(problem)
    if given and (why := how.obstacle_to_constraints()):
        raise InputError(f"{name} cannot have side constraints, since {why}.")
    return how.constraints()


def methods_of_constraints(problem: Problem) -> list[Method]:
    methods = []
    for name, each in checked_constraints(problem).items():
        label = f"of {type(problem).__name__}'s constraint {name!r}"
        if not isinstance(each, Expectation):
            _check_arguments(f"The margin {label}", each.margin, ("t", "x"), _NO_CONTROL)
            time = (each.when or [problem.horizon])[0]
            methods.append(Method(f"The margin {label}", _Margin(each.margin, time), ("x",), {"k": None}, _A_MARGIN))
            continue
        for part, reads in (("stage", ("t", "dt", "x", "u")), ("terminal", ("x",))):
            if function := getattr(each, part):
                _check_arguments(f"The {part} {label}", function, reads, _ONE_STEP * (part == "stage"))
                methods.append(Method(f"The {part} {label}", function, reads, {}))
    return methods


def _check_arguments(label: str, function: Any, reads: tuple[str, ...], advice: str) -> None:
    try:
        inspect.signature(function).bind(*reads)
    except TypeError:
        raise InputError(f"{label} must take ({', '.join(reads)}).{advice}") from None
    except ValueError:  # A built-in function may have no signature.
        return


class _Margin:
    """At a time that counts, and with an axis for its margins."""

    def __init__(self, margin: Any, time: float) -> None:
        self._margin, self._time = margin, float(time)

    def __call__(self, x: Tensor) -> Any:
        margins = self._margin(x.new_tensor(self._time), x)
        if isinstance(margins, Tensor) and not margins.is_floating_point():
            raise InputError(f"It gives {margins.dtype} values. {_A_MARGIN}")
        if isinstance(margins, Tensor) and margins.shape[1:] == (0,):
            raise InputError("It gives no margin at all. Return one or more for each path.")
        return margins[:, None] if isinstance(margins, Tensor) and margins.ndim == 1 else margins
