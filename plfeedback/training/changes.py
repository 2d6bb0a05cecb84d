"""Follows a problem or a policy that is changed while it trains, as by a callback that raises a penalty."""

from typing import Any

from plfeedback.core.policy import Policy
from plfeedback.core.problem import Problem
from plfeedback.runs.identity import numbers_of
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.watch import Watch

_ABSENT = object()


class Changes:
    """A module simulates a copy of its copy of the user's problem. An assignment to any of the three counts.

    Args:
        given: The user's own object. It is followed only during a fit, since a script may reuse it for the next run.
        problem: The module's copy.
    """

    def __init__(self, given: Problem, problem: Problem) -> None:
        self._given, self._numbers = [given], numbers_of(problem)
        self._others: list[tuple[Problem, dict[str, Any]]] = []
        self._watched: tuple[Problem, Policy] | None = None
        self._watch: Watch | None = None

    def watch(self, problem: Problem, policy: Policy, simulator: Simulator, *, fitting: bool) -> None:
        """Take things as they are now for unchanged."""
        others = [*self._given * fitting, simulator.problem]
        self._others, self._watched = [(each, dict(vars(each))) for each in others], (problem, policy)
        self._watch = simulator.watching(*others, problem, policy)

    def gather(self, problem: Problem, policy: Policy, *, quickly: bool) -> bool:
        """Whether anything has changed. Assignments to the other two objects are then repeated on `problem`."""
        if self._watch is None or self._watched is None:
            return False
        if self._watched[0] is problem and self._watched[1] is policy and not self._watch.changed(quickly=quickly):
            return False
        for other, before in self._others:
            vars(problem).update({k: v for k, v in vars(other).items() if before.get(k, _ABSENT) is not v})
        return True

    def of_numbers(self, problem: Problem) -> dict[str, list[Any]]:
        """Each attribute of numbers that is no longer as it was built, with its value before and now."""
        before, now = self._numbers, numbers_of(problem)
        return {name: [old, now[name]] for name, old in before.items() if repr(now.get(name, old)) != repr(old)}
