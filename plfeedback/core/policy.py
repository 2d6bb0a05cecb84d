"""The base of trainable policies."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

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

    learns: ClassVar[bool] = True
    """False for a policy that is complete once it is built, so that a zero gradient is no fault."""

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        super().__init__()
        self.problem, self.grid = problem, grid

    def __setattr__(self, name: str, value: Any) -> None:
        # A problem that is also a torch module must not become a part, or its parameters would be trained.
        (object if isinstance(value, Problem) else nn.Module).__setattr__(self, name, value)

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        """The set that `forward` must map into."""
        with unvalidated():
            return self.problem.admissible(t, x)

    @abstractmethod
    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, control)` controls at the 0-dimensional time `t` and `(batch, state)` states."""
