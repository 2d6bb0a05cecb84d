"""What a stopping problem may not define, because nothing would read it."""

import difflib

from plfeedback.core.problem import Problem
from plfeedback.core.stopping import StopOrGo, StoppingProblem
from plfeedback.errors import InputError

_UNREAD = {
    "running_cost": "State the cost of going on as stage_cost(t, dt, x).",
    "realised_cost": "State its mean as stage_cost(t, dt, x), or keep what it adds up to in the state.",
    "control_variate": "Remove it: the gap learns one of its own.",
}


def check_stopping(problem: StoppingProblem) -> None:
    cls, name = type(problem), type(problem).__name__
    if not isinstance(problem.controls, StopOrGo) or cls.admissible is not Problem.admissible:
        raise InputError(
            f"{name} sets controls or admissible, but a StoppingProblem only stops or goes on. Remove them. To rule "
            "out a date, make stopping on it cost more than going on. For other controls, write a DiscreteProblem."
        )
    own = [each for each in dir(cls) if not hasattr(StoppingProblem, each) and callable(getattr(cls, each, None))]
    unread = dict(_UNREAD)
    if cls.stage_cost is StoppingProblem.stage_cost:
        unread |= dict.fromkeys(difflib.get_close_matches("stage_cost", own, cutoff=0.9), "Rename it stage_cost.")
    for method in sorted(unread.keys() & own):
        raise InputError(f"{name}.{method} is never called in a StoppingProblem. {unread[method]}")
