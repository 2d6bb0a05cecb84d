"""Lets objects whose class came from `file.py:Class` be unpickled in another process, which has no such module."""

import copyreg
import sys
from enum import Enum
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from plfeedback.assembly.scripts import import_file

_Origin = tuple[str, Path, str, Path | None]


def imported(path: Path, wanted: str, neighbours: Path | None) -> ModuleType:
    module = import_file(path, wanted, neighbours)
    for cls in vars(module).values():
        if isinstance(cls, type) and cls.__module__ == module.__name__ and not issubclass(cls, Enum):
            copyreg.pickle(cls, partial(_reduced, (module.__name__, path.resolve(), wanted, neighbours)))
    return module


def _reduced(origin: _Origin, instance: Any) -> Any:
    build, arguments, *state = instance.__reduce_ex__(4)
    if build is not copyreg.__newobj__:  # type: ignore[attr-defined]
        return build, arguments, *state
    return _new, (origin, type(instance).__name__, *arguments[1:]), *state


def _new(origin: _Origin, name: str, *arguments: Any) -> Any:
    cls = getattr(sys.modules.get(origin[0]) or imported(*origin[1:]), name)
    return cls.__new__(cls, *arguments)
