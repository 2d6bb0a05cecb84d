"""Keeps the finished stages of an appraisal, since those of a long contract add up to minutes."""

from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from plfeedback.toolkit import Journal

if TYPE_CHECKING:
    from plfeedback import Solution

_FILE = "valuation_stages.json"


class Stages:
    """A cache in the run's folder. One that is damaged, or is of another policy or release, is ignored."""

    def __init__(self, solution: "Solution", announce: Callable[[str], None]) -> None:
        assert solution.run_dir is not None
        assert solution.estimate is not None
        self._path, self.announce = solution.run_dir / _FILE, announce
        self._journal = Journal(self._path, [version("plfeedback"), solution.iterations, solution.estimate.value])

    def run(self, title: str, compute: Callable[[], list[Any]]) -> list[Any]:
        """The plain data that a stage gave before. Failing that, it is announced, computed and kept."""

        def announced() -> list[Any]:
            self.announce(title)
            return compute()

        with self._journal.stage("valuation") as recall:
            return recall(title, announced)

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
