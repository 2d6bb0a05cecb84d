"""The base of trainable policies."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from plfeedback.model.controls import ControlSet, unvalidated
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.model.stationary import StationaryProblem


class Policy(nn.Module, ABC):
    """A trainable feedback. Constructor arguments after `grid` become `--policy.NAME` flags.

    Args:
        problem: The problem to control. It is replaced when the policy moves to another grid or device.
        grid: The grid that the policy is trained on.

    Example:
        >>> import torch
        >>> from plfeedback import Policy, PolicyModule
        >>> class Gain(Policy):
        ...     def __init__(self, problem, grid):
        ...         super().__init__(problem, grid)
        ...         self.gain = torch.nn.Parameter(torch.tensor(-0.25))
        ...     def forward(self, t, x):  # A 0-dimensional time and (batch, state) states give (batch, control).
        ...         return self.admissible(t, x).constrain(self.gain * x, "project", torch.ones(2))
        >>> PolicyModule("radial", policy=Gain).solution().policy(0.0, torch.ones(1, 2))
        tensor([[-0.2500, -0.2500]])
    """

    learns: ClassVar[bool] = True
    """False for a policy that is complete once it is built, so that a zero gradient is no fault."""
    _is_relaxed = False
    _memory_width = 0
    """How many numbers it remembers of earlier dates. If any, `forward` takes them third, and they start at zero."""

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        super().__init__()
        self.problem, self.grid = problem, grid
        if isinstance(problem, StationaryProblem):
            self.register_forward_pre_hook(_at_time_zero)

    def __setattr__(self, name: str, value: Any) -> None:
        # A problem that is also a torch module must not become a part, or its parameters would be trained.
        (object if isinstance(value, Problem) else nn.Module).__setattr__(self, name, value)

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        """The set that `forward` must map into."""
        with unvalidated():
            allowed = self.problem.admissible(t, x)
        return allowed.relaxed() if self._is_relaxed else allowed

    @abstractmethod
    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, control)` controls at the 0-dimensional time `t` and `(batch, state)` states."""

    def _remember(self, t: Tensor, x: Tensor, u: Tensor, memory: Tensor, dt: Tensor | None = None) -> Tensor:
        """The memory for the next date, which by default is one step of the policy's own grid away."""
        return memory

    def control_near_centre(self, t: Tensor, x: Tensor, spread: float = 0.0) -> Tensor:
        """`(batch, control)` controls at the centre of their set, or with `spread`, off it by a fixed draw a path."""
        allowed = self.admissible(t, x)
        raw = offsets(spread, x, allowed.raw_dim)
        return allowed.constrain(raw, allowed.output_maps[0], x.new_ones(allowed.raw_dim))

    def saturation_penalty(self, t: Tensor, x: Tensor) -> Tensor | None:
        """A number that falls as the outputs leave the range in which their map has no gradient, or `None`."""
        return None

    def release_saturation(self, points: Sequence[tuple[Tensor, Tensor]]) -> bool:
        """Change the weights so that the controls at these `(t, x)` leave their bounds. Says whether it could."""
        return False


def memory_width(policy: object) -> int:
    """Of any feedback."""
    return getattr(policy, "_memory_width", 0)


def has_recall(policy: object) -> bool:
    """Whether any of that is the setting `memory`, and not just the flags of constraints."""
    return getattr(policy, "recall", None) is not None and memory_width(policy) > 0


def remember_as(stand_in: Any, policy: Any) -> None:
    """Give a feedback that wraps a policy the same memory. Its call must pass that on."""
    if width := memory_width(policy):
        vars(stand_in).update(_memory_width=width, _remember=policy._remember)


NEEDS_THE_PAST = (
    "This policy's control depends on the past, so a time and a state do not settle it. Use act = "
    "solution.controller(), and call act(t, x) once a date, in order, with what is observed as x."
)


def _at_time_zero(_: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """A policy that could read the time would exploit the warm-up and the end of a run."""
    return torch.zeros_like(arguments[0]), *arguments[1:]


def offsets(spread: float, x: Tensor, width: int) -> Tensor:
    """`(batch, width)` normals that are the same in every call."""
    if not spread:
        return x.new_zeros(x.shape[0], width)
    return spread * torch.randn(len(x), width, generator=torch.Generator().manual_seed(0)).to(x)
