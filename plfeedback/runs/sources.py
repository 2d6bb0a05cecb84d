"""Finds a problem's class by name, and imports a run's own code only where this user has named it before."""

import hashlib
import importlib
import sys
from contextlib import suppress
from contextvars import ContextVar
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from platformdirs import user_state_path

from plfeedback import registry
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, unknown_name
from plfeedback.simulation.probe import call_named

COPY_NAME = "problem.py"

_importing = ContextVar("importing", default=False)
_classes_in_use: dict[tuple[str, str], type[Problem]] = {}


class _Defined(BaseException):
    """Ends the import of a script at the point where it would start to train."""


class Source(NamedTuple):
    name: str
    """What a run's config calls the problem."""
    code: bytes | None
    """The file that the run keeps a copy of, if any."""


def stop_if_importing() -> None:
    if _importing.get():
        raise _Defined


def named(name: str) -> type[Problem]:
    """The class that the user names: a plug-in, `file.py:Class` or `package.module:Class`."""
    place, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which class of {name} to use, as {name}:ClassName.")
    if not colon:
        return _problem_class(registry.load("problem", name), name)
    if place.endswith(".py"):
        module = import_file(Path(place), Path(place).resolve().parent)
    else:
        module = call_named(f"Importing {place}", importlib.import_module, place)
    try:
        return _problem_class(reduce(getattr, attribute.split("."), module), name)
    except AttributeError:
        own = [key for key, value in vars(module).items() if _is_problem(value) and value.__module__ == module.__name__]
        raise unknown_name(f"class in {place}", attribute, own) from None


def identify(cls: type[Problem]) -> Source:
    """How a run refers to a class that the user has just chosen. The choice is recorded outside the run."""
    if name := registry.name_of("problem", cls):
        return Source(name, None)
    module = sys.modules.get(cls.__module__)
    file = Path(getattr(module, "__file__", None) or "")
    if file.is_file() and file.suffix == ".py" and not getattr(module, "__package__", None):
        source = Source(f"{COPY_NAME}:{cls.__qualname__}", file.read_bytes())
    else:
        source = Source(f"{cls.__module__}:{cls.__qualname__}", None)
    record = _record(source.code or cls.__module__.encode())
    _classes_in_use[record.name, cls.__qualname__] = cls
    with suppress(OSError):  # Without the record, opening the run asks for the problem's name again.
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(str(file.resolve()))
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
    original = Path(record.read_text())
    if original.is_file() and original.read_bytes() == copy.read_bytes():
        return named(f"{original}:{attribute}")
    return _problem_class(reduce(getattr, attribute.split("."), import_file(copy, original.parent)), name)


def _record(content: bytes) -> Path:
    return user_state_path("plfeedback") / "trusted" / hashlib.sha256(content).hexdigest()


def _is_problem(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Problem)


def _problem_class(value: object, name: str) -> type[Problem]:
    if not (isinstance(value, type) and issubclass(value, Problem)):
        raise InputError(f"{name} is not a problem. Subclass DiffusionProblem or DiscreteProblem.")
    return value


def import_file(path: Path, neighbours: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path before the colon.")
    code = path.read_bytes()
    name = f"plfeedback_problem_{hashlib.sha256(bytes(path.resolve()) + code).hexdigest()[:16]}"
    if name not in sys.modules:
        module = ModuleType(name)
        module.__file__, sys.modules[name] = str(path.resolve()), module
        if str(neighbours) not in sys.path:
            sys.path.append(str(neighbours))
        token = _importing.set(True)
        try:
            with suppress(_Defined):
                call_named(f"Importing {path}", lambda: exec(compile(code, str(path), "exec"), vars(module)))
        except InputError:
            del sys.modules[name]
            raise
        finally:
            _importing.reset(token)
    return sys.modules[name]
