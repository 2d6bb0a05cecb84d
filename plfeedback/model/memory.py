"""What a problem gives its policy reason to remember."""

from torch import Tensor

from plfeedback.model.objectives import Entropic
from plfeedback.model.problem import DiffusionProblem, DiscreteProblem, Problem, hides_state
from plfeedback.model.stationary import StationaryProblem
from plfeedback.model.stopping import StoppingProblem

_FEWEST_UNITS, _MOST_UNITS = 8, 32


def usual_memory(problem: Problem) -> int:
    """How many numbers to remember, where nobody has said."""
    if not hides_state(problem):
        return 0
    units, controls = min(max(2 * problem.state_dim, _FEWEST_UNITS), _MOST_UNITS), worth_remembering(problem)
    return keeps_the_cost(problem) + controls * (controls < units) + units


def worth_remembering(problem: Problem) -> int:
    """How many controls say something about the state. Whoever may still stop has always gone on."""
    return 0 if isinstance(problem, StoppingProblem) else problem.controls.dim


def keeps_the_cost(problem: Problem) -> bool:
    """Whether the best control depends on the cost so far, and a plain sum gives that."""
    is_summed = isinstance(problem, DiffusionProblem | DiscreteProblem | StoppingProblem)
    is_recursive = problem.objective.is_mean or isinstance(problem.objective, Entropic)
    return is_summed and not (is_recursive or isinstance(problem, StationaryProblem))


def known_cost(problem: Problem, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """The `(batch,)` part of a step's cost that is known before its noise."""
    if isinstance(problem, DiffusionProblem):
        return dt * problem.running_cost(t, x, u)
    if isinstance(problem, StoppingProblem):
        return problem.stage_cost(t, dt, x)
    assert isinstance(problem, DiscreteProblem)
    return problem.stage_cost(t, dt, x, u)
