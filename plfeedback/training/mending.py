"""The settings to train on again, where training has exploited the error of a scheme and a grid that nobody chose."""

from typing import Any

from plfeedback.analysis.refinement import FINER, Refinement
from plfeedback.analysis.run_length import LONGER, RunBias
from plfeedback.assembly.settings import own_recipe
from plfeedback.core.problem import DiffusionProblem, Problem
from plfeedback.core.recipe import Settings
from plfeedback.core.stationary import StationaryProblem, has_own_length
from plfeedback.findings import Finding

_MILD = 0.05
"""Up to this loss on a finer grid, the next grid is likely to be fine enough."""
_MOST_STEPS = 512
_LENGTHENINGS = 2


class Mending:
    """Finer grids in turn, and last Euler's scheme, whose held controls cannot see a step's noise in advance.

    For a stationary problem, longer runs in turn.

    Args:
        given: The settings that the user gave.
        settings: Those of the first training.
    """

    def __init__(self, problem: Problem, given: dict[str, Any], settings: Settings) -> None:
        recipe = own_recipe(problem, settings.preset)

        def is_open(name: str) -> bool:
            return given.get(name) is None and getattr(recipe, name) is None

        self._first, self._is_stationary = settings, isinstance(problem, StationaryProblem)
        self._left: list[dict[str, Any]] = []
        if isinstance(problem, StationaryProblem) and is_open("time_steps") and not has_own_length(problem):
            is_smaller = is_open("batch_size") and problem.objective.is_mean and not settings.objective
            for n in range(1, _LENGTHENINGS + 1):
                steps, paths = LONGER**n * settings.time_steps, settings.batch_size >> n * is_smaller
                self._left.append({"scheme": settings.scheme, "time_steps": steps, "batch_size": paths})
        if not isinstance(problem, DiffusionProblem) or problem.time_steps is not None:
            return
        if is_open("scheme") and is_open("time_steps"):
            grids = [(settings.scheme, min(FINER * settings.time_steps, _MOST_STEPS)), (settings.scheme, _MOST_STEPS)]
            for scheme, steps in dict.fromkeys(grids + [("euler", _MOST_STEPS)] * bool(problem.noise_dim)):
                # Fewer paths keep the time of a long grid in bounds. A risk objective needs them all for its tail.
                is_smaller = steps == _MOST_STEPS and is_open("batch_size") and problem.objective.is_mean
                paths = settings.batch_size // FINER if is_smaller and not settings.objective else settings.batch_size
                self._left.append({"scheme": scheme, "time_steps": steps, "batch_size": paths})

    def after(self, found: Refinement | RunBias | None) -> dict[str, Any] | None:
        """The settings for the next training, if one is needed and any are left."""
        if not (found and found.is_worth_mending and self._left):
            return None
        if isinstance(found, RunBias):
            return self._take(self._left[0])
        finest = next(each for each in self._left if each["time_steps"] == _MOST_STEPS)
        return self._take(self._left[0] if found.loss < _MILD else finest)

    def reached_by(self, stored: dict[str, Any]) -> dict[str, Any] | None:
        """The settings on which a run that is resumed was already training again, if it was."""
        grid = stored.get("scheme"), stored.get("time_steps")
        return next((self._take(each) for each in self._left if (each["scheme"], each["time_steps"]) == grid), None)

    def note(self, settings: Settings) -> Finding:
        if self._is_stationary:
            return Finding(
                "retrained_on_longer_runs",
                f"Runs of {self._first.time_steps} steps were too short to stand for the long run. So the policy was "
                f"trained again, on runs of {settings.time_steps:,}.",
            )
        return Finding(
            "retrained_on_finer_grid",
            f"On the default {self._first.time_steps} {self._first.scheme} steps, training exploited the scheme's "
            f"error, for a value that no real policy has. So the policy was trained again, on {settings.time_steps} "
            f"{settings.scheme} steps.",
        )

    def _take(self, chosen: dict[str, Any]) -> dict[str, Any]:
        self._left = self._left[self._left.index(chosen) + 1 :]
        return chosen
