"""Keeps the finished pieces of a long calculation on disk, so that one that is stopped does not repeat them."""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from plfeedback.core.files import write_atomically

_SECONDS_BETWEEN_SAVES = 5.0


class Journal:
    """A cache: a file that is damaged, or that was written for another `subject`, is ignored.

    Args:
        subject: Plain data that tells apart everything the pieces depend on.

    Example:
        >>> from pathlib import Path
        >>> from plfeedback.toolkit import Journal
        >>> for value in (1.0, 2.0):
        ...     with Journal(Path("journal.json"), subject="example").stage("sums") as recall:
        ...         recall("first", lambda: [value])
        [1.0]
        [1.0]
    """

    def __init__(self, path: Path, subject: Any) -> None:
        self._path, self._subject = path, json.loads(json.dumps(subject))
        self._lock, self._saved_at = threading.Lock(), time.monotonic()
        try:
            stored = json.loads(path.read_bytes())
            pieces = stored["pieces"] if stored["subject"] == self._subject else {}
            self._pieces = {key: piece for key, piece in pieces.items() if isinstance(piece, list)}
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            self._pieces = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[Callable[[str, Callable[[], list[Any]]], list[Any]]]:
        """A function that recalls a list of plain data by its key, or else computes it. Threads may share it."""
        try:
            yield lambda key, compute: self._recall(f"{name}/{key}", compute)
        finally:
            with self._lock:
                self._save()

    def _recall(self, key: str, compute: Callable[[], list[Any]]) -> list[Any]:
        if key not in self._pieces:
            piece = compute()
            with self._lock:
                self._pieces[key] = piece
                if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
                    self._save()
        return self._pieces[key]

    def _save(self) -> None:
        write_atomically(self._path, json.dumps({"subject": self._subject, "pieces": self._pieces}))
        self._saved_at = time.monotonic()
