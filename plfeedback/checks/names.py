"""Finds a misspelt name that would leave a problem valid, but not the one that was meant."""

import difflib
import inspect

from plfeedback.base.findings import Finding
from plfeedback.model.problem import Problem, base_of
from plfeedback.simulation.family.joint import Joint

_OTHERWISE = {
    "observed_state": "the policy sees the whole state",
    "side_constraints": "no constraint is kept",
    "competitive": "the solution is a planner's, and not an equilibrium",
}


def misnamed(problem: Problem) -> list[Finding]:
    """They are notes and not errors, since a problem may use such a name for a purpose of its own."""
    problem = problem.members.lead if isinstance(problem, Joint) else problem
    base, notes = base_of(problem), []
    own = [name for name in dir(problem) if not hasattr(base, name)]
    for name, otherwise in _OTHERWISE.items():
        if hasattr(base, name) and inspect.getattr_static(problem, name) is inspect.getattr_static(base, name):
            for stray in difflib.get_close_matches(name, own, n=1, cutoff=0.85):
                message = f"{type(problem).__name__}.{stray} means nothing to plfeedback, so {otherwise}."
                notes.append(Finding("misnamed", f"{message} If it was meant as {name}, rename it."))
    return notes
