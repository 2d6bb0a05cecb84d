"""Keeps the finished stages of an appraisal, since those of a long contract add up to minutes."""

import json
from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from plfeedback import write_atomically

if TYPE_CHECKING:
    from plfeedback import Solution

_FILE = "valuation_stages.json"


class Stages:
    """A cache in the run's folder. One that is damaged, or is of another policy or release, is ignored."""

    def __init__(self, solution: "Solution", announce: Callable[[str], None]) -> None:
        assert solution.run_dir is not None
        assert solution.estimate is not None
        self._path, self.announce = solution.run_dir / _FILE, announce
        self._subject = [version("plfeedback"), solution.iterations, solution.estimate.value]
        try:
            stored = json.loads(self._path.read_bytes())
            self._finished = dict(stored["finished"]) if stored["subject"] == self._subject else {}
        except (OSError, ValueError, TypeError, KeyError):
            self._finished = {}

    def run(self, title: str, compute: Callable[[], list[Any]]) -> list[Any]:
        """The plain data that a stage gave before. Failing that, it is announced, computed and kept."""
        if title not in self._finished:
            self.announce(title)
            self._finished[title] = compute()
            write_atomically(self._path, json.dumps({"subject": self._subject, "finished": self._finished}))
        return self._finished[title]

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
