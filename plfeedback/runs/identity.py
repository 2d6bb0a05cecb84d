"""Which problem a run is of: its description in plain data, a mark of its behaviour, and how training changed it."""

import hashlib
import pprint
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from plfeedback.base.errors import InputError, call_named
from plfeedback.checks.methods import control_from
from plfeedback.model import sources
from plfeedback.model.constraints import Expectation
from plfeedback.model.conversion import attributes_of, converted
from plfeedback.model.grid import spread_over
from plfeedback.model.laws import noise_from
from plfeedback.model.objectives import parse_objective
from plfeedback.model.plain import decode, decode_arguments, encode, encode_arguments, is_stored
from plfeedback.model.problem import Problem
from plfeedback.model.scheme import Scheme
from plfeedback.simulation.constrained import HowToConstrain
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.paths import wave
from plfeedback.simulation.rollout import grid_of

_DATES, _PATHS, _COORDINATES = 4, 4, 16
_LONGEST_ARGUMENT, _LARGEST_TABLE = 200, 4096


def identity_of(problem: Problem, scheme: Scheme, steps: int) -> dict[str, Any]:
    """Its constructor's arguments, and what it does at a few fixed points, which also shows an edit of its code."""
    arguments = {}
    with suppress(TypeError):  # A problem that was not built by its constructor.
        arguments = encode_arguments(type(problem), problem.arguments())
    return identity_from(arguments) | {"behaviour": _behaviour(problem, scheme, steps)} | limits_in(problem, steps)


def identity_from(arguments: dict[str, Any]) -> dict[str, Any]:
    """The same, from encoded arguments alone."""
    return {"arguments": {name: _short(value) for name, value in arguments.items()}}


def difference(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """How the problem of a checkpoint differs from this one, if it does."""
    for name, value in saved["arguments"].items():
        if (wanted := now["arguments"].get(name, value)) != value:
            is_long = str(value).startswith("sha256:") or str(wanted).startswith("sha256:")
            return f"another {name}" if is_long else f"{name} {value!r}, not {wanted!r}"
    if not all(map(_is_close, saved.get("behaviour", ()), now["behaviour"])):
        return "other dynamics, costs, constraints or starts"
    return None if has_same_limits(saved, now) else "other side constraints"


def has_same_limits(saved: dict[str, Any], now: dict[str, Any]) -> bool:
    """Of two records that hold what `limits_in` gave."""
    before, after = saved.get("limits", {}), now.get("limits", {})
    return before.keys() == after.keys() and all(
        len(before[name]) == len(after[name]) and all(map(_is_close, before[name], after[name])) for name in before
    )


def _is_close(before: list[float], after: list[float]) -> bool:
    size = np.abs(np.nan_to_num(before, posinf=0.0, neginf=0.0)).max()
    return len(before) == len(after) and np.allclose(after, before, rtol=1e-4, atol=1e-5 * size, equal_nan=True)


def numbers_of(problem: Problem) -> dict[str, Any]:
    """The objective, and the attributes that are numbers or small tables of them, as plain data."""
    found = {"objective": str(problem.objective)}
    for name, value in attributes_of(problem).items():
        is_table = isinstance(value, Tensor | np.ndarray) and np.prod(value.shape) <= _LARGEST_TABLE
        is_list = isinstance(value, list | dict) and len(value) <= _LARGEST_TABLE
        if (is_table or is_list or isinstance(value, int | float | np.number)) and not name.startswith("_"):
            found[name] = encode(value)
    return {name: value for name, value in found.items() if is_stored(value)}


def check_as_built(problem: Problem, purpose: str) -> None:
    """Other members are built from its arguments, and would silently lack a later change."""
    cls = type(problem)
    if numbers_of(call_named(cls.__name__, cls, **problem.arguments())) != numbers_of(problem):
        raise InputError(
            f"{cls.__name__} was changed after it was built, so its constructor no longer gives this problem. To "
            f"{purpose}, pass every parameter to the constructor."
        )


def repeat_changes(problem: Problem, changes: dict[str, list[Any]]) -> None:
    """Repeat what was done to a problem during training, given each attribute's value before and after."""
    now = numbers_of(problem) if changes else {}
    for name, (old, new) in changes.items():
        if name in now and now[name] == old:
            with suppress(InputError):  # An objective of the user's own has no name to rebuild it by.
                vars(problem)[name] = parse_objective(new) if name == "objective" else decode(new)


def _short(value: Any) -> Any:
    text = pprint.saferepr(value) if isinstance(value, dict) else repr(value)  # Sorted: keys may change their order.
    return value if len(text) <= _LONGEST_ARGUMENT else f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


@torch.no_grad()
def _behaviour(problem: Problem, scheme: Scheme, steps: int) -> list[list[float]]:
    problem, grid = converted(problem, torch.float32, torch.device("cpu")), grid_of(problem, steps)
    raw = wave(_PATHS, problem.controls.raw_dim).float()
    transition = Formulation.of(problem).transition(scheme, lambda t, x: control_from(problem, t, x, raw))
    noise = wave(2, _PATHS, transition.normals).float()
    start, seen = problem.initial.transform(wave(_PATHS, problem.initial.noise_dim)).float(), []
    with suppress(Exception):  # These are not the states of real paths, so a sound problem may refuse them.
        for n in spread_over(steps, _DATES):
            t, dt, x, memory = grid.times(start)[n], start.new_tensor(grid.dt), start, transition.initial_memory(start)
            for normals in noise:  # A first state of zero hides what it multiplies.
                x, memory, costs = transition.step(t, dt, x, memory, noise_from(problem, normals, n))
            seen += [torch.cat([x, memory], dim=1)[:, :_COORDINATES], *costs.values()]
        seen += transition.terminal_costs(x, memory).values()
    return [each.flatten().tolist() for each in seen]


@torch.no_grad()
def limits_in(problem: Problem, steps: int) -> dict[str, Any]:
    """The side constraints' terms, and what their functions give near the start and far from it."""
    if not problem.side_constraints():
        return {}
    problem, grid = converted(problem, torch.float32, torch.device("cpu")), grid_of(problem, steps)
    start = problem.initial.transform(wave(_PATHS, problem.initial.noise_dim)).float()
    raw, dt = wave(_PATHS, problem.controls.raw_dim).float(), start.new_tensor(grid.dt)
    times, found = grid.times(start), dict[str, list[list[float]]]()
    for name, each in HowToConstrain.of(problem).constraints().items():
        when = () if isinstance(each, Expectation) else each.when or ()
        found[name], seen = [[each.limit], [float(getattr(each, "at_most", None) is None)], *([t] for t in when)], []
        for reach in (0.0, 0.5, 2.0):
            x = start + reach * start.abs().where(start != 0, 1.0) * wave(_PATHS, problem.state_dim).float()
            with suppress(Exception):  # These are not the states of real paths, so a sound problem may refuse them.
                if not isinstance(each, Expectation):
                    dates = start.new_tensor(when) if when else times[1:]
                    seen += [each.margin(dates[n], x) for n in spread_over(len(dates), _DATES)]
                    continue
                seen += [each.terminal(x)] if each.terminal else []
                if each.stage:
                    seen += [
                        each.stage(t, dt, x, control_from(problem, t, x, raw))
                        for t in times[spread_over(steps, _DATES)]
                    ]
        found[name] += [
            each.nan_to_num(0.0, 0.0, 0.0).reshape(_PATHS, -1)[:, :_COORDINATES].flatten().tolist() for each in seen
        ]
    return {"limits": found}


def described(problem: Problem, name: str) -> dict[str, Any]:
    try:
        return description_of(name, encode_arguments(type(problem), problem.arguments()))
    except TypeError:  # It was not built by its constructor.
        return description_of(name, {"arguments": {"$unstored": "unknown arguments"}})


def description_of(name: object, arguments: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "arguments": arguments} if "name" in arguments else {"name": name, **arguments}


def problem_arguments(description: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments. They are nested only where one is itself called `name`."""
    nested = description.get("arguments")
    if isinstance(nested, dict) and "name" in nested:
        return nested
    return {key: value for key, value in description.items() if key != "name"}


def rebuilt(description: dict[str, Any], folder: Path | None, name: str | None = None) -> Problem:
    """The problem that a run or a checkpoint describes. Its code must be trusted, or else the user's `name` for it."""
    cls = sources.stored(description["name"], folder) if name is None else sources.named(name)
    if name is not None:
        sources.identify(cls)
    arguments = call_named(str(folder or cls.__name__), decode_arguments, cls, problem_arguments(description))
    return call_named(cls.__name__, cls, **arguments)


def problem_from(given: Problem | str | dict[str, Any]) -> Problem:
    """The problem that the user gives, names or describes."""
    if isinstance(given, dict) and not isinstance(given.get("name"), str):
        raise InputError(
            "A problem that is given as a dictionary needs its name, as in {'name': 'radial'}. Lightning's CLI drops "
            "a short name that arguments follow, so there write --model.problem.name NAME --model.problem.ARGUMENT."
        )
    if isinstance(given, str | dict):
        description = {"name": given} if isinstance(given, str) else given
        return rebuilt(description, None, description["name"])
    return given
