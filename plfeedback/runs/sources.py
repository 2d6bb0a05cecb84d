"""Finds a problem's class by name, and imports a run's own code only where this user has named it before."""

import hashlib
import importlib
import sys
from contextlib import suppress
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from platformdirs import user_state_path

from plfeedback import registry
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, unknown_name
from plfeedback.runs.files import write_atomically
from plfeedback.runs.scripts import import_file
from plfeedback.simulation.methods import call_named

COPY_NAME = "problem.py"

_code_in_use: dict[type[Problem], bytes] = {}
_classes_in_use: dict[tuple[str, str], type[Problem]] = {}


class Source(NamedTuple):
    name: str
    """What a run's config calls the problem."""
    code: bytes | None
    """The file that the run keeps a copy of, if any."""


def named(name: str) -> type[Problem]:
    """The class that the user names: a plug-in, `file.py:Class` or `package.module:Class`."""
    place, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which class of {name} to use, as {name}:ClassName.")
    if not colon:
        return _problem_class(registry.load("problem", name), name)
    if place.endswith(".py"):
        return _attribute(import_file(Path(place), attribute, _neighbours(Path(place))), attribute, place)
    return _attribute(call_named(f"Importing {place}", importlib.import_module, place), attribute, place)


def identify(cls: type[Problem]) -> Source:
    """How a run refers to a class that the user has just chosen. The choice is recorded outside the run."""
    if name := registry.name_of("problem", cls):
        return Source(name, None)
    module = sys.modules.get(cls.__module__)
    file = Path(getattr(module, "__file__", None) or "")
    if file.is_file() and file.suffix == ".py" and not getattr(module, "__package__", None):
        # As it was when it ran, or else when it was first used: the file may be edited during a long study.
        code = _code_in_use.setdefault(cls, getattr(module, "__source__", None) or file.read_bytes())
        source = Source(f"{COPY_NAME}:{cls.__qualname__}", code)
    else:
        source = Source(f"{cls.__module__}:{cls.__qualname__}", None)
    record = _record(source.code or cls.__module__.encode())
    _classes_in_use[record.name, cls.__qualname__] = cls
    with suppress(InputError):  # Without the record, opening the run asks for the problem's name again.
        write_atomically(record, str(file.resolve()))
    return source


def short_name(cls: type[Problem]) -> str:
    """A plug-in's name, or the name of a user's class."""
    return registry.name_of("problem", cls) or cls.__name__


def stored(name: str, folder: Path) -> type[Problem]:
    """The class that a run's config names."""
    place, colon, attribute = name.rpartition(":")
    if not colon:
        return named(name)
    copy = folder / COPY_NAME if place == COPY_NAME else None
    if copy and not copy.is_file():
        raise InputError(f"{copy} is missing. Name the problem again, with --problem file.py:{attribute}.")
    record = _record(copy.read_bytes() if copy else place.encode())
    if (record.name, attribute) in _classes_in_use:
        return _classes_in_use[record.name, attribute]
    if not record.is_file():
        again = f"{copy or place}:{attribute}"
        raise InputError(
            f"Opening {folder} would run the code in {copy or place}, which you have not used on this machine. Read "
            f"it, and if you trust it add --problem {again}, or in Python pass problem={again!r}."
        )
    if "<locals>" in attribute:
        raise InputError(f"{attribute} was defined inside a function. Open the run with load(run_dir, problem=...).")
    if copy is None:
        return named(name)
    # The original is preferred while it is unchanged, since it may read files that lie beside it.
    original = Path(record.read_text(encoding="utf-8"))
    if original.is_file() and original.read_bytes() == copy.read_bytes():
        return named(f"{original}:{attribute}")
    return _attribute(import_file(copy, attribute, _neighbours(original)), attribute, str(copy))


def _record(content: bytes) -> Path:
    return user_state_path("plfeedback") / "trusted" / hashlib.sha256(content).hexdigest()


def _is_problem(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Problem)


def _problem_class(value: object, name: str) -> type[Problem]:
    if not (isinstance(value, type) and issubclass(value, Problem)):
        raise InputError(f"{name} is not a problem. Subclass DiffusionProblem or DiscreteProblem.")
    return value


def _neighbours(file: Path) -> Path | None:
    """The folder of a file, for its own imports. A run's folder may be a stranger's, so it is never searched."""
    folder = file.resolve().parent
    configs = [folder / name for name in ("config.yaml", "study.yaml")]
    in_a_run = file.name == COPY_NAME and any(path.is_file() and b"format" in path.read_bytes() for path in configs)
    return None if in_a_run else folder


def _attribute(module: ModuleType, attribute: str, place: str) -> type[Problem]:
    try:
        return _problem_class(reduce(getattr, attribute.split("."), module), f"{place}:{attribute}")
    except AttributeError:
        own = [key for key, value in vars(module).items() if _is_problem(value) and value.__module__ == module.__name__]
        raise unknown_name(f"class in {place}", attribute, own) from None
