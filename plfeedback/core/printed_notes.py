"""Lets a command say each doubt once: as a note beside its result, or else as a warning when it ends."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

_printed: list[str] = []


def print_notes(notes: Iterable[str], file: TextIO | None = None) -> None:
    """Print a result's notes, one to a line. A command does not repeat them as warnings.

    Example:
        >>> from plfeedback.toolkit import print_notes
        >>> print_notes(["The hours were averaged."])
        Note: The hours were averaged.
    """
    for note in notes:
        print(f"Note: {note}", file=file)
        _printed.append(note)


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
                print(f"warning: {note}", file=sys.stderr)
