"""Finds a problem's or a policy's class by name. A run's own code is imported only if this user has named it."""

import hashlib
import importlib
import re
import sys
from contextlib import suppress
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

from platformdirs import user_state_path
from torch import nn

from plfeedback.base import registry
from plfeedback.base.errors import InputError, call_named, unknown_name
from plfeedback.base.files import write_atomically
from plfeedback.base.scripts import imported
from plfeedback.model.problem import Problem

Kind = Literal["problem", "policy"]

_BASES: dict[Kind, tuple[type, str]] = {
    "problem": (Problem, "a class of problem, such as DiffusionProblem or DiscreteProblem"),
    "policy": (nn.Module, "Policy or torch.nn.Module"),
}
_HASH_LENGTH = 16
_REFERENCE = re.compile(rf"(problem|policy)\.py@([0-9a-f]{{{_HASH_LENGTH}}})")

_code_in_use: dict[type, bytes] = {}
"""The file of each of the user's classes, as it was when this process first used the class."""
_classes_in_use: dict[tuple[str, str], type] = {}
"""Those classes, by the hash of their code and their name, so that opening a run does not import them again."""


class Source(NamedTuple):
    name: str
    """What a run's config calls a problem."""
    code: bytes | None
    """The file that the run keeps a copy of, if any."""

    @property
    def reference(self) -> str:
        """A name that finds the class without the run's folder: `problem.py@HASH:Class` for a user's own file."""
        return self.name.replace(":", f"@{_key(self.code)}:") if self.code else self.name


def named(name: str, kind: Kind = "problem") -> Any:
    """The class that the user names: a plug-in, `file.py:Class`, `package.module:Class`, or a `Source.reference`."""
    place, colon, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which class of {name} to use, as {name}:ClassName.")
    if not colon:
        if "." not in name or name in registry.names(kind):
            return registry.load(kind, name)
        place, _, attribute = name.rpartition(".")  # As Lightning writes a class.
    if _REFERENCE.fullmatch(place):
        return stored(name, None, kind)
    if place.endswith(".py"):
        return _attribute(imported(Path(place), attribute, _neighbours(Path(place))), attribute, place, kind)
    if known := _classes_in_use.get((_key(place.encode()), attribute)):
        return known
    return _attribute(call_named(f"Importing {place}", importlib.import_module, place), attribute, place, kind)


def identify(cls: type, kind: Kind = "problem") -> Source:
    """How a run refers to a class that the user has just chosen. The choice is recorded outside the run."""
    cls = _own(cls)
    if name := registry.name_of(kind, _checked(cls, cls.__name__, kind)):
        return Source(name, None)
    module = sys.modules.get(cls.__module__)
    file = Path(getattr(module, "__file__", None) or "")
    if file.is_file() and file.suffix == ".py" and not getattr(module, "__package__", None):
        # As it was when it ran, or else when it was first used: the file may be edited during a long study.
        code = _code_in_use.setdefault(cls, getattr(module, "__source__", None) or file.read_bytes())
        source = Source(f"{kind}.py:{cls.__qualname__}", code)
    else:
        source = Source(f"{cls.__module__}:{cls.__qualname__}", None)
    content = source.code or cls.__module__.encode()
    _classes_in_use[_key(content), cls.__qualname__], record = cls, _record(content)
    kept = {record: bytes(file.resolve())} | ({_kept_copy(_key(content)): content} if source.code else {})
    with suppress(InputError, OSError):  # Without the record, opening the run asks for the class's name again.
        for path, wanted in kept.items():
            if not path.is_file() or path.read_bytes() != wanted:
                write_atomically(path, wanted)
    return source


def short_name(cls: type[Problem]) -> str:
    """A plug-in's name, or the name of a user's class."""
    return registry.name_of("problem", _own(cls)) or cls.__name__


def _own(cls: type) -> type:
    """The problem of a whole family goes by the class of its members."""
    return getattr(cls, "_stands_for", cls)


def without_hash(name: str) -> str:
    """A `Source.reference` that stays the same when its file is edited."""
    return _REFERENCE.sub(r"\1.py", name)


def stored(name: str, folder: Path | None, kind: Kind = "problem") -> Any:
    """The class that a run's config or a checkpoint names, if this user has named its code before."""
    place, colon, attribute = name.rpartition(":")
    if not colon:
        return registry.load(kind, name)
    copy, reference = None, _REFERENCE.fullmatch(place)
    if reference or place == f"{kind}.py":
        if reference and (known := _classes_in_use.get((reference[2], attribute))):
            return known
        copies = [*([folder / f"{kind}.py"] if folder else []), *([_kept_copy(reference[2])] if reference else [])]
        if (copy := next((each for each in copies if each.is_file()), None)) is None:
            raise InputError(
                f"{copies[0] if folder else f'The file of {attribute}'} is missing. Name the {kind} again, with "
                f"--{kind} file.py:{attribute}, or in Python with {kind}=."
            )
    content = copy.read_bytes() if copy else place.encode()
    if known := _classes_in_use.get((_key(content), attribute)):
        return known
    if not (record := _record(content)).is_file():
        again = f"{copy or place}:{attribute}"
        raise InputError(
            f"Opening {folder or 'this checkpoint'} would run the code in {copy or place}, which you have not used on "
            f"this machine. Read it, and if you trust it add --{kind} {again}, or in Python pass {kind}={again!r}."
        )
    if "<locals>" in attribute:
        raise InputError(f"{attribute} was defined inside a function. Open the run with load(run_dir, {kind}=...).")
    if copy is None:
        return named(name, kind)
    # The original is preferred while it is unchanged, since it may read files that lie beside it.
    original = Path(record.read_text(encoding="utf-8"))
    if original.is_file() and original.read_bytes() == content:
        return named(f"{original}:{attribute}", kind)
    return _attribute(imported(copy, attribute, _neighbours(original)), attribute, str(copy), kind)


def stored_policy(name: str, folder: Path | None, given: str | type | None = None) -> str:
    """The name to build a stored run's policy by. Its code must be trusted, or else `given` by the user."""
    if given is None and ":" not in name:
        registry.load("policy", name)
        return name
    cls = (
        stored(name, folder, "policy") if given is None else named(given, "policy") if isinstance(given, str) else given
    )
    return identify(cls, "policy").reference


def code_of(name: str, kind: Kind) -> bytes | None:
    """The user's own file behind a reference."""
    return identify(named(name, kind), kind).code if _REFERENCE.match(name) else None


def trust_module(name: str) -> None:
    """Record that this user has named the module, so that a stored run may import it."""
    with suppress(InputError, OSError):
        if not (record := _record(name.encode())).is_file():
            write_atomically(record, b"")


def trusts_module(name: str) -> bool:
    return name in sys.modules or _record(name.encode()).is_file()


def _key(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_HASH_LENGTH]


def _record(content: bytes) -> Path:
    """The file whose presence says that this user trusts some code, or the module of that name."""
    return user_state_path("plfeedback") / "trusted" / hashlib.sha256(content).hexdigest()


def _kept_copy(key: str) -> Path:
    """A checkpoint outside a run's folder has no copy of its own."""
    return user_state_path("plfeedback") / "sources" / f"{key}.py"


def _is_a(kind: Kind, value: object) -> bool:
    return isinstance(value, type) and issubclass(value, _BASES[kind][0])


def _checked(value: Any, name: str, kind: Kind) -> Any:
    if not _is_a(kind, value):
        raise InputError(f"{name} is not a {kind}. Subclass {_BASES[kind][1]}.")
    return value


def _neighbours(file: Path) -> Path | None:
    """The folder of a file, for its own imports. A run's folder may be a stranger's, so it is never searched."""
    folder = file.resolve().parent
    configs = [folder / name for name in ("config.yaml", "study.yaml")]
    in_a_run = file.stem in _BASES and any(path.is_file() and b"format" in path.read_bytes() for path in configs)
    return None if in_a_run else folder


def _attribute(module: ModuleType, attribute: str, place: str, kind: Kind) -> Any:
    try:
        return _checked(reduce(getattr, attribute.split("."), module), f"{place}:{attribute}", kind)
    except AttributeError:
        own = [key for key, value in vars(module).items() if _is_a(kind, value) and value.__module__ == module.__name__]
        raise unknown_name(f"class in {place}", attribute, own) from None
