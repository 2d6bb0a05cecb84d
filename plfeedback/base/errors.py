"""Errors that the command line prints without a traceback, and warnings that it says only once."""

import difflib
import os
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, TextIO

from plfeedback.base.findings import Finding

_LIBRARIES = ("plfeedback", "torch", "numpy", "scipy")


class PLFeedbackError(Exception):
    """Base of every error that names its own cause and remedy.

    Example:
        >>> from plfeedback import PLFeedbackError, load
        >>> try:
        ...     load("nowhere")
        ... except PLFeedbackError as error:
        ...     print(str(error).partition(":")[0])
        nowhere is not a run
    """


class InputError(PLFeedbackError, ValueError):
    """A mistake in a problem, a setting or a file. It is a `ValueError`, and a command exits 2.

    Example:
        >>> from plfeedback import Box
        >>> Box(1, 0)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        plfeedback.base.errors.InputError: Box: low must not exceed high...
    """


class NotMeasured(InputError):
    """A quantity that has no meaning for a problem, or no method. The message is one line that says why."""


class TrainingError(PLFeedbackError, RuntimeError):
    """A simulation or a training run that cannot be trusted. It is a `RuntimeError`, and a command exits 1.

    Example:
        >>> from plfeedback import PLFeedbackError, TrainingError
        >>> issubclass(TrainingError, PLFeedbackError), issubclass(TrainingError, RuntimeError)
        (True, True)
    """


class PLFeedbackWarning(UserWarning):
    """The category of warnings about a result: something that its reader should know.

    Example:
        >>> import warnings
        >>> from plfeedback import PLFeedbackWarning
        >>> warnings.simplefilter("error", PLFeedbackWarning)  # Stop at the first doubt.
    """


def add_note(notes: list[Finding], message: Finding) -> None:
    """Warn, and keep the warning with the result that it is about."""
    if message not in notes:
        notes.append(message)
    level = 3
    for frame, _ in traceback.walk_stack(sys._getframe(1).f_back):
        if frame.f_globals.get("__name__") != "contextlib":  # A decorator is not the caller.
            break
        level += 1
    warnings.warn(message, PLFeedbackWarning, stacklevel=level)


def call_named(label: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a user's function, and turn what it raises into an error that names it and the line."""
    try:
        return function(*args, **kwargs)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except Exception as error:
        raise InputError(f"{label} raised {type(error).__name__}{line_of(error)}: {error}") from error


def line_of(error: BaseException) -> str:
    """` at file.py:12`, for the last line of the user's code that a caught error passed through."""
    return users_line(reversed(list(traceback.walk_tb(error.__traceback__))))


def users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The same for frames, innermost first. Where all the code is installed, it is the line of the plug-in."""
    found = ""
    for frame, line in frames:
        package, file = frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code.co_filename
        is_standard = package in sys.stdlib_module_names and file.startswith(sysconfig.get_path("stdlib") + os.sep)
        if package not in _LIBRARIES and not is_standard and "<" not in file:
            found = f" at {Path(file).name}:{line}"
            if "site-packages" not in file:
                break
    return found


def first_line(error: BaseException | None) -> str:
    """Of its message, or else the name of its class."""
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """An error that lists the choices, and suggests the nearest."""
    known = sorted(choices)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(known) or 'none'}.")


_printed: list[str] = []


def print_notes(notes: Iterable[str], file: TextIO | None = None) -> None:
    """Print a result's notes, one to a line, each with its code. A command does not repeat them as warnings.

    Example:
        >>> from plfeedback.toolkit import print_notes
        >>> print_notes(["The hours were averaged."])
        Note: The hours were averaged.
    """
    for note in notes:
        print(f"Note: {_with_code(note)}", file=file)
        _printed.append(note)


def _with_code(note: str) -> str:
    """The manual lists notes by their codes, since their words may change."""
    return f"{note} [{note.code}]" if isinstance(note, Finding) and note.code != "other" else note


@contextmanager
def holding_back() -> Iterator[list[str]]:
    """A list for the notes that are raised as warnings. Those that no result has shown are printed at the end."""
    _printed.clear()
    held: list[str] = []
    try:
        yield held
    finally:
        for note in dict.fromkeys(held):
            if not any(each.endswith(note) for each in _printed):  # A result may say first what a note is about.
                print(f"warning: {_with_code(note)}", file=sys.stderr)
