"""What the checks ask of a formulation."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from plfeedback.model.problem import Problem
from plfeedback.simulation.formulation import Part

SHAPE_HINT = "Return one row for each path, and keep or drop axes to match."


class HowToCheck(Part):
    dynamics = "step"
    """The problem's method that moves the state."""
    against_a_runaway = (
        "Bound the controls, or check that the cost has a floor. If a step stands for dt, use more time steps."
    )
    """The remedy for a state that overflows."""

    def shape_hint(self, method: str) -> str:
        """The remedy for a result of the wrong shape."""
        return SHAPE_HINT

    def inferred(self, call: Callable[..., Tensor], x: Tensor, u: Tensor) -> dict[str, Any]:
        """Attributes that are found by trying the problem, through `call(method, *arguments)`, on these paths."""
        return {}

    def as_differentiated(self) -> Problem:
        """A problem whose methods jump wherever training's gradient is blind."""
        return self.problem

    def vector_field(self) -> Callable[[Tensor, Tensor, Tensor], Tensor] | None:
        """The rate of change at `(t, x, u)`, where time is continuous. It says how fast disturbances truly grow."""
        return None
