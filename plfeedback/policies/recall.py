"""The memory that a policy learns to keep: a gated recurrent cell, beside what needs no learning."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from plfeedback.base.devices import constant
from plfeedback.model.discrete_controls import option_counts
from plfeedback.model.grid import TimeGrid
from plfeedback.model.memory import keeps_the_cost, known_cost, worth_remembering
from plfeedback.model.problem import Problem

_LONGEST = 32
"""Steps. The untrained units forget over times from one step to this, or to half the grid."""


class Recall(nn.Module):
    """Of its `width` numbers, the first are any cost so far and the last control, and the rest are the cell's units.

    The cell is a gated recurrent unit (Cho and others, 2014) with no reset gate. Each step moves a unit part of the way
    to a value between -1 and 1, so it stays bounded over any horizon. Its gates start on a spread of time scales
    (Tallec and Ollivier, 2018).

    Attributes:
        readings: How many inputs the cost and the control make. They are standardised like features, and follow those.
        cell: The weights of the targets and then of the gates. It reads features, readings, units, time and 1.
    """

    def __init__(self, problem: Problem, grid: TimeGrid, width: int, features: int) -> None:
        super().__init__()
        self.width, self._dt, self._costs = width, grid.dt, int(keeps_the_cost(problem))
        controls = worth_remembering(problem)
        self._options = option_counts(problem.controls) if 0 < 2 * controls < width - self._costs else []
        self.units = width - self._costs - len(self._options)
        self.readings = self._costs + sum(max(each, 1) for each in self._options)
        inputs = features + self.readings + self.units + 1
        weights = torch.empty(2 * self.units, inputs + 1).uniform_(-1, 1) / math.sqrt(inputs)
        lifetimes = torch.logspace(0, math.log10(min(max(grid.steps / 2, 2), _LONGEST)), self.units)
        weights[self.units :, -1] = -(lifetimes - 0.5).log()
        self.cell = nn.Parameter(weights) if self.units else None

    def read(self, memory: Tensor) -> Tensor:
        """`(batch, readings)`, with a column for each option of a choice."""
        columns = [memory[:, : self._costs]]
        for n, options in enumerate(self._options, start=self._costs):
            last = memory[:, n : n + 1]
            columns += [(last == k + 1).to(last) for k in range(options)] or [last]
        return torch.cat(columns, dim=1)

    def state(self, memory: Tensor) -> Tensor:
        """The `(batch, units)` part that the cell keeps."""
        return memory[:, self.width - self.units :]

    def after(
        self, problem: Problem, t: Tensor, dt: Tensor | None, x: Tensor, u: Tensor, memory: Tensor, inputs: Tensor
    ) -> Tensor:
        """The next date's memory.

        Args:
            dt: The step, by default that of training. On another grid, the cell keeps its pace in time.
            inputs: The standardised features and readings, the cell's state, and the time.
        """
        step, parts = constant(self._dt, x) if dt is None else dt, []
        if self._costs:
            parts.append(memory[:, :1] + known_cost(problem, t, step, x, u)[:, None])
        if self._options:  # Options count from 1, since every memory starts at 0.
            parts.append(u + constant([float(each > 0) for each in self._options], u))
        if self.cell is not None:
            targets, gates = functional.linear(inputs, self.cell[:, :-1], self.cell[:, -1]).chunk(2, dim=1)
            state = self.state(memory)
            share = gates.sigmoid() if dt is None else -torch.expm1(-dt / self._dt * functional.softplus(gates))
            parts.append(state + share * (targets.tanh() - state))
        return torch.cat(parts, dim=1)
