"""Errors that the command line prints without a traceback."""

import difflib
import warnings
from collections.abc import Iterable


class PLFeedbackError(Exception):
    """Base of every error that names its own cause and remedy."""


class InputError(PLFeedbackError, ValueError):
    """A mistake in a problem, a setting or a file."""


class TrainingError(PLFeedbackError, RuntimeError):
    """A simulation or a training run that cannot give a trustworthy result."""


class PLFeedbackWarning(UserWarning):
    """Something that a reader of the result should know."""


def add_note(notes: list[str], message: str) -> None:
    """Warn, and keep the warning with the result that it is about."""
    if message not in notes:
        notes.append(message)
    warnings.warn(message, PLFeedbackWarning, stacklevel=3)


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """An error that lists the choices, and suggests the nearest."""
    known = sorted(choices)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(known) or 'none'}.")
