"""The Python state that a user's code can read: attributes, containers, closures and the globals that it names."""

import random
from collections import deque
from collections.abc import Collection, Iterator
from functools import cached_property, partial
from itertools import islice
from types import CellType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from plfeedback.core.conversion import SCALARS, attributes_of, comes_from, is_within

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random, torch.Generator)
_LIBRARIES = ("lightning", "numpy", "pandas", "plfeedback", "pydantic", "scipy", "torch")
_MOST_OBJECTS, _MOST_ENTRIES = 100_000, 100_000
_PARTS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    type(len): ("__self__",),
    partial: ("func", "args", "keywords"),
    property: ("fget",),
    cached_property: ("func",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}


class Holder(NamedTuple):
    """Places that can be assigned to: `entries[key]` for each key."""

    owner: Any
    entries: Any
    keys: list[Any]
    is_whole: bool = True
    """Whether a new entry would matter too."""


class _ByName:
    """An object's attributes as entries, where it has no dictionary."""

    def __init__(self, owner: object) -> None:
        self._owner = owner

    def __getitem__(self, name: str) -> Any:
        try:
            return getattr(self._owner, name)
        except (AttributeError, ValueError):  # An empty slot or cell.
            return None


def reachable(*roots: Any, ignored: Collection[tuple[int, Any]] = ()) -> Iterator[Any]:
    """Each `Holder`, tensor, array and random generator, nearest first.

    Args:
        ignored: Places to leave out, as the `id` of their owner and their key.
    """
    pending = deque(roots)
    seen: dict[int, Any] = {}
    while pending and len(seen) < _MOST_OBJECTS:
        value = pending.popleft()
        if type(value) in SCALARS or id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, (Tensor, np.ndarray, *GENERATORS)):
            yield value
            continue
        pending.extend(_parts(value))
        for holder in _holders(value):
            keys = [key for key in holder.keys if (id(holder.owner), key) not in ignored]
            pending.extend(holder.entries[key] for key in keys)
            yield holder._replace(keys=keys)


def _parts(value: Any) -> list[Any]:
    """What `value` holds for good."""
    if isinstance(value, tuple | frozenset):
        return list(value)
    if isinstance(value, type):
        return list(value.__bases__)
    if isinstance(value, FunctionType):
        return [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
    return [type(value), *(getattr(value, name) for name in _PARTS.get(type(value), ()))]


def _holders(value: Any) -> Iterator[Holder]:
    if isinstance(value, dict | list | deque):
        yield Holder(value, value, list(islice(value if isinstance(value, dict) else range(len(value)), _MOST_ENTRIES)))
    elif isinstance(value, set):
        yield Holder(value, value, [])
    elif isinstance(value, CellType):
        yield Holder(value, _ByName(value), ["cell_contents"], is_whole=False)
    elif isinstance(value, FunctionType):
        if not is_within(value.__module__, _LIBRARIES):
            yield from _globals_named_in(value)
    elif isinstance(value, type):
        if not comes_from(value, _LIBRARIES):
            yield Holder(value, vars(value), [name for name in vars(value) if not _is_machinery(name)])
    elif names := attributes_of(value):
        if own := getattr(value, "__dict__", None) is not None:
            # Lightning flips a module's mode at every validation. A simulator fixes the mode of its own policy.
            # Nor does loading weights take part in a simulation.
            of_a_module = ("training", "_before_loading") if isinstance(value, nn.Module) else ()
            left_out = ("_constructed_with", *of_a_module)
            yield Holder(value, vars(value), [name for name in vars(value) if name not in left_out])
        slots = [name for name in names if isinstance(getattr(type(value), name, None), MemberDescriptorType)]
        if slots or not own:
            yield Holder(value, _ByName(value), slots, is_whole=False)


def _globals_named_in(function: FunctionType) -> Iterator[Holder]:
    """With the attributes that it may read from the user's other modules, as in `config.FEE`."""
    names, scope = sorted(names_in(function.__code__)), function.__globals__
    modules = [scope[name] for name in names if isinstance(scope.get(name), ModuleType)]
    for entries in (scope, *(vars(module) for module in modules if not is_within(module.__name__, _LIBRARIES))):
        yield Holder(entries, entries, [name for name in names if name in entries], is_whole=False)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that code mentions."""
    return set(code.co_names).union(*(names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _is_machinery(name: str) -> bool:
    """A class's special members, such as its constructor, are no part of a simulation."""
    return name.startswith(("__", "_abc_")) and name not in ("__call__", "__getattr__", "__getitem__")
