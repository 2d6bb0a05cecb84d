"""The one network for a value function: the cost-to-go from a time and a state."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from plfeedback.base.devices import constant
from plfeedback.base.precision import like
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.policies.scaled import affine

_WIDTH, _COSINES, _CHEBYSHEV_TERMS = 48, 6, 5
"""Hidden units; cosines of the time among the inputs; and Chebyshev polynomials of it that weight the last layer."""


class ValueNetwork(nn.Module):
    """A perceptron plus a quadratic form of the state, both weighted by functions of time. It gives costs.

    Inputs are standardised by `shift` and `gain`. The output is scaled by `unit`, and added to its date's `levels`.

    Args:
        extras: The problem's methods that it reads beside the state: `terminal_cost`, `features`, both or neither.
        inputs: How many numbers the state and the extras make.
    """

    reads_state = True
    """If not, it reads the extras alone, and has no quadratic form."""

    shift: Tensor
    gain: Tensor
    unit: Tensor
    levels: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid, extras: tuple[str, ...], inputs: int) -> None:
        super().__init__()
        self.problem, self.grid, self.extras, dim = problem, grid, extras, problem.state_dim * self.reads_state
        self.first, self.second = _layer(inputs + 1 + _COSINES, _WIDTH), _layer(_WIDTH, _WIDTH)
        self.last = nn.Parameter(torch.zeros(_CHEBYSHEV_TERMS, inputs + _WIDTH + 1))
        self.quadratic = nn.Parameter(torch.zeros(_CHEBYSHEV_TERMS, dim, dim))
        for name, size in {"shift": inputs, "gain": inputs, "unit": 1, "levels": grid.steps}.items():
            self.register_buffer(name, torch.zeros(size))

    def __setattr__(self, name: str, value: Any) -> None:
        # A problem may be a torch module too, and its weights must not be trained or stored with these.
        (object if isinstance(value, Problem) else nn.Module).__setattr__(self, name, value)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch,)` costs at any one time. Between two dates of the grid they are interpolated."""
        position = min(max((float(t) - self.grid.start) / self.grid.dt, 0.0), self.grid.steps)
        step = min(int(position), self.grid.steps - 1)
        return torch.lerp(self.at(step, x), self.at(step + 1, x), position - step)

    def at(self, step: int, x: Tensor) -> Tensor:
        """`(batch,)` costs on one date of the grid. On the last, they are the terminal costs."""
        # The trace of a `Scan` gives any earlier date as a tensor.
        if not isinstance(step, Tensor) and step == self.grid.steps:
            return self.problem.terminal_cost(x).to(x)
        date, t = step if isinstance(step, Tensor) else torch.tensor(step), self.time_of(step, x)
        return self.levels[step] + self.along(date, self.inputs_at(self.problem, self.extras, t, x))

    def time_of(self, step: int | Tensor, x: Tensor) -> Tensor:
        if isinstance(step, Tensor):
            return (self.grid.start + step.double() * self.grid.dt).to(x.dtype)
        return constant(self.grid.start + step * self.grid.dt, x)

    def after(self, step: int, x: Tensor) -> Tensor:
        """What the states that a step ends in add to its cost, in Bellman's equation."""
        return self.at(step + 1, x)

    @classmethod
    def inputs_at(cls, problem: Problem, extras: tuple[str, ...], t: Tensor, x: Tensor) -> Tensor:
        """`(batch, inputs)`: the state, and then what each extra gives."""
        parts = [problem.features(t, x) if name == "features" else problem.terminal_cost(x)[:, None] for name in extras]
        return torch.cat([x] * cls.reads_state + [part.to(x) for part in parts], dim=1)

    def along(self, steps: Tensor, inputs: Tensor) -> Tensor:
        """`(..., paths)` costs less their dates' levels, from `(...)` dates and `(..., paths, inputs)` inputs."""
        return self.of_standardised(self.times(like(steps, inputs)), self.standardised(inputs))

    def of_standardised(self, times: Tensor, inputs: Tensor) -> Tensor:
        """The same, from the dates' `times` and from standardised inputs."""
        clock, chebyshev_terms = times.split([1 + _COSINES, _CHEBYSHEV_TERMS], dim=-1)
        width, dim = inputs.shape[-1], self.quadratic.shape[1]
        inner = (inputs @ self.first[:, :width].T).add_(affine(self.first[:, width:], clock).unsqueeze(-2))
        hidden, last = silu(affine(self.second, silu(inner))), (chebyshev_terms @ self.last).unsqueeze(-1)
        values = (inputs @ last[..., :width, :] + hidden @ last[..., width:-1, :] + last[..., -1:, :])[..., 0]
        if dim:
            state = inputs[..., :dim]
            values = values + (state @ torch.tensordot(chebyshev_terms, self.quadratic, 1) * state).sum(-1) / (2 * dim)
        return self.unit * values

    def with_gradients(self, times: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """What `along` gives before its unit, and its gradient, for rows of `times` and of standardised inputs.

        This form is for fitting. Each row has its own date, and the gradient is written out, so that a loss on it
        takes one backward pass and can run on the fast path.
        """
        (clock, chebyshev_terms), width, dim = (
            times.split([1 + _COSINES, _CHEBYSHEV_TERMS], 1),
            inputs.shape[1],
            self.quadratic.shape[1],
        )
        inner, inner_slope = _silu_with_slope(affine(self.first, torch.cat([inputs, clock], dim=1)))
        outer, outer_slope = _silu_with_slope(affine(self.second, inner))
        direct, through, constant = (chebyshev_terms @ self.last).split([width, _WIDTH, 1], dim=1)
        gradients = direct + ((through * outer_slope) @ self.second[:, :-1] * inner_slope) @ self.first[:, :width]
        values = (direct * inputs).sum(1) + (through * outer).sum(1) + constant[:, 0]
        if not dim:
            return values, gradients
        state, form = inputs[:, :dim], (self.quadratic + self.quadratic.mT).flatten(0, 1) / (2 * dim)
        curved = (chebyshev_terms[:, :, None] * state[:, None]).flatten(1) @ form
        return values + (curved * state).sum(1) / 2, gradients + nn.functional.pad(curved, (0, width - dim))

    def standardised(self, inputs: Tensor) -> Tensor:
        return ((inputs - self.shift) * self.gain).nan_to_num(0.0, 0.0, 0.0)

    def times(self, steps: Tensor) -> Tensor:
        """For each date, the inputs that stand for time, and then the weights of the last layer's copies."""
        elapsed = (steps / max(self.grid.steps - 1, 1))[..., None]
        cosines = (math.pi * like(torch.arange(1, _COSINES + 1), steps) * elapsed).cos()
        degrees = like(torch.arange(_CHEBYSHEV_TERMS), steps)
        chebyshev = (degrees * (2 * elapsed - 1).acos()).cos()
        return torch.cat([2 * elapsed - 1, cosines, chebyshev / (1 + degrees)], dim=-1)


def _layer(inputs: int, outputs: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(outputs, inputs + 1).uniform_(-1, 1) * math.sqrt(3 / inputs))


def _silu_with_slope(x: Tensor) -> tuple[Tensor, Tensor]:
    gate = x.sigmoid()
    value = x * gate
    return value, torch.addcmul(gate, value, 1 - gate)
