"""Refuses what a problem with no end date cannot have."""

import inspect
from numbers import Real

from plfeedback.core.problem import DiscreteProblem, Problem
from plfeedback.core.stationary import ARGUMENTS, StationaryProblem
from plfeedback.core.validators import count
from plfeedback.errors import InputError


def check_stationary(problem: Problem) -> None:
    if not isinstance(problem, StationaryProblem):
        return
    name, discount = type(problem).__name__, getattr(problem, "discount", None)
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise InputError(
            f"{name}.discount is {'not set' if discount is None else repr(discount)}. Set it to the factor for each "
            "step, above 0 and below 1, or to 1 for the average cost of a step."
        )
    steps = count(f"{name}.time_steps", problem.time_steps)
    has = {
        "horizon": problem.horizon != steps,
        "start_time": problem.start_time != 0,
        "terminal_cost": type(problem).terminal_cost is not Problem.terminal_cost,
    }
    for member in filter(has.get, has):
        raise InputError(
            f"{name} sets {member}, but a StationaryProblem has no calendar and no end. Remove it, or write a "
            "DiscreteProblem."
        )
    for member, (_, arguments) in ARGUMENTS.items():
        method = inspect.getattr_static(type(problem), member)
        is_optional = method is getattr(DiscreteProblem, member) or member.startswith("exact_")
        if not (is_optional or hasattr(method, "takes_times")):
            raise InputError(
                f"{name}.{member} must be a method of ({arguments.replace(' ', ', ')}), since nothing in a "
                "StationaryProblem depends on time. Keep a season in the state, or write a DiscreteProblem."
            )
