import math

from torch import Tensor

from plfeedback.core.problem import DiscreteProblem
from plfeedback.core.scheme import ClosedLoop, Scheme, Step
from plfeedback.core.stopping import StoppingProblem


class Exact(Scheme):
    """The problem's own step, with the control held through it."""

    weak_order = math.inf
    solves = (DiscreteProblem, StoppingProblem)

    def step(self, system: ClosedLoop, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Step:
        return system.advance(t, dt, x, z)
