"""The base of trainable policies."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from plfeedback.core.controls import ControlSet, unvalidated
from plfeedback.core.grid import TimeGrid
from plfeedback.core.problem import Problem


class Policy(nn.Module, ABC):
    """A trainable feedback. Constructor arguments after `grid` become `--policy.NAME` flags.

    Args:
        problem: The problem to control. It is replaced when the policy moves to another grid or device.
        grid: The grid that the policy is trained on.
    """

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        super().__init__()
        self.problem, self.grid = problem, grid

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        """The set that `forward` must map into."""
        with unvalidated():
            return self.problem.admissible(t, x)

    @abstractmethod
    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, control)` controls at the 0-dimensional time `t` and `(batch, state)` states."""
