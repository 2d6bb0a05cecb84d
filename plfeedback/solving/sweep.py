"""The problems of a study that sweeps an argument of the constructor, such as a limit."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from plfeedback.base.errors import InputError, call_named, unknown_name
from plfeedback.model.problem import Problem
from plfeedback.runs.identity import check_as_built

Sweep = Mapping[str, Sequence[float]]
"""The values of one argument, by its name."""

_FORM = "one argument and its values, as --sweep limit=0.1,0.2,0.4, or in Python as sweep={'limit': [0.1, 0.2, 0.4]}"


def checked_sweep(problem: Problem, sweep: Sweep | str) -> dict[str, list[float]]:
    """With its values in rising order. Text is read as on the command line."""
    if isinstance(sweep, str):
        name, _, values = sweep.partition("=")
        try:
            sweep = {name: [(int if re.fullmatch(r"\s*-?\d+\s*", x) else float)(x) for x in values.split(",")]}
        except ValueError:
            raise InputError(f"The sweep {sweep!r} cannot be read. Give {_FORM}.") from None
    if not isinstance(sweep, Mapping) or len(sweep) != 1:
        raise InputError(f"The sweep is {sweep!r}. Give {_FORM}.")
    ((name, given),) = sweep.items()
    if name not in (arguments := problem.arguments()):
        refusal = unknown_name(f"argument of {type(problem).__name__}", name, arguments)
        raise InputError(f"{refusal} To sweep a limit, make it an argument of the problem's constructor.")
    listed: Any = given.tolist() if hasattr(given, "tolist") else given
    numbers = list(listed) if isinstance(listed, Iterable) else [listed]
    if not all(isinstance(x, Real) and not isinstance(x, bool) and math.isfinite(x) for x in numbers):
        raise InputError(f"The values of {name} in the sweep are {given!r}. Give a list of finite numbers.")
    if len(set(numbers)) < 2:
        raise InputError(f"A sweep needs two or more different values of {name}. For one, use fit.")
    is_whole = not isinstance(arguments[name], float) and all(isinstance(x, Integral) for x in numbers)
    return {name: sorted(set(map(int if is_whole else float, numbers)))}


def as_text(sweep: Sweep) -> str:
    """As `--sweep` reads it, which is also how a study's config holds it."""
    ((name, values),) = sweep.items()
    return f"{name}={','.join(map(repr, values))}"


def members(problem: Problem, sweep: Sweep) -> dict[str, Problem]:
    """The problem at each value, by the name of its run."""
    ((name, values),) = sweep.items()
    cls, arguments = type(problem), problem.arguments()
    check_as_built(problem, "sweep it")
    return {f"{name}_{value!r}": call_named(cls.__name__, cls, **arguments | {name: value}) for value in values}
