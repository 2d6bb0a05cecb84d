import math

from torch import Tensor

from plfeedback.core.problem import DiscreteProblem
from plfeedback.core.scheme import ClosedLoop, Scheme, Step


class Exact(Scheme):
    """The problem's own step, with the control held through it."""

    weak_order = math.inf
    solves = DiscreteProblem

    def step(self, system: ClosedLoop, t: Tensor, dt: Tensor, x: Tensor, z: Tensor) -> Step:
        return system.advance(t, dt, x, z)
