"""What a path feels of all the others. A step reads it from tables, so the rows of a batch stay independent."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.model.scheme import Feedback, Scheme
from plfeedback.simulation.paths import Batch


class Setting(NamedTuple):
    """What a simulator runs. The problem is its own copy."""

    problem: Problem
    scheme: Scheme
    policy: Feedback
    grid: TimeGrid
    dtype: torch.dtype
    device: torch.device


class Coupling:
    """Tables that follow from the policy, and that the problem's methods read. By default there are none.

    A `Simulator` gets one from its formulation, and brings it up to date before every simulation. Its problem
    holds it as `_coupling`. So code that splits, repeats or reweights the rows of a batch need not know of it.
    """

    @property
    def tables(self) -> list[Tensor]:
        """They change in place, so an engine follows them as it does the policy's weights."""
        return []

    def update(self) -> None:
        """Follow the policy's weights."""

    def forget(self, grid: TimeGrid) -> None:
        """The problem or the policy has changed in some other way."""

    def differentiated(self, cost: Callable[[], Tensor]) -> Tensor:
        """`cost()`, whose gradient by the policy's parameters includes any that passes through the tables."""
        return cost()

    def train_on(self, batch: Batch | None) -> None:
        """An iteration of training begins on this batch, or with `None` has ended."""

    def release(self) -> None:
        """Training has ended."""

    def frozen(self) -> AbstractContextManager[None]:
        """A context in which the tables are constants, and simulators that are derived share them."""
        return nullcontext()

    def is_for_everyone(self) -> bool:
        """Whether a derived simulator shares it, whatever its problem and its policy."""
        return False
