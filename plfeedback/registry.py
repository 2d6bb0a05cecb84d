"""Finds plug-ins through entry points, and loads only the one that is asked for."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from plfeedback.errors import InputError, unknown_name

Kind = Literal["problem", "scheme", "policy", "command"]

GROUPS: dict[Kind, str] = {
    "problem": "plfeedback.problems",
    "scheme": "plfeedback.schemes",
    "policy": "plfeedback.policies",
    "command": "plfeedback.commands",
}


@cache
def _entries(kind: Kind) -> tuple[EntryPoint, ...]:
    return tuple(entry_points(group=GROUPS[kind]))


def names(kind: Kind) -> list[str]:
    return sorted({entry.name for entry in _entries(kind)})


def load(kind: Kind, name: str) -> Any:
    """The object registered under `name`."""
    found = {entry.value: entry for entry in _entries(kind) if entry.name == name}
    if not found:
        raise unknown_name(kind, name, names(kind))
    if len(found) > 1:
        raise InputError(
            f"The {kind} {name!r} is registered more than once: {', '.join(sorted(found))}. "
            "Rename or uninstall all but one."
        )
    (entry,) = found.values()
    try:
        return entry.load()
    except Exception as error:
        raise InputError(
            f"The {kind} {name!r} ({entry.value}) failed to load: {type(error).__name__}: {error}. "
            "Mend or reinstall its package."
        ) from error


def name_of(kind: Kind, cls: type) -> str | None:
    """The name under which `cls` is registered, if it is. Other packages' plug-ins are not imported."""
    for entry in _entries(kind):
        near = entry.attr == cls.__qualname__ and f"{cls.__module__}.".startswith(f"{entry.module}.")
        if near and entry.load() is cls:
            return entry.name
    return None


def summary(kind: Kind, name: str) -> str:
    """The first line of a plug-in's docstring, or why it does not load."""
    try:
        return (load(kind, name).__doc__ or "").strip().split("\n")[0]
    except InputError as error:
        return f"BROKEN. {error}"
