"""Networks between scaled features and the control set: the stock perceptron, or a user's plain torch module."""

import math
from abc import abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from plfeedback.base.errors import InputError, unknown_name
from plfeedback.base.validators import count
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.model.stationary import time_in
from plfeedback.policies.candidates import Candidates
from plfeedback.policies.scaled import ScaledPolicy, affine

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": functional.silu, "tanh": torch.tanh, "relu": torch.relu}
_MAX_WEIGHTS, _MAX_DEPTH = 50_000_000, 100


class NetworkPolicy(ScaledPolicy):
    """A perceptron. With `skip`, its last layer reads the features, then the last hidden layer."""

    _before_loading: Callable[["NetworkPolicy", dict[str, Any], str], None] | None = None
    """Called with a `state_dict` and its prefix. One of torch's own hooks would fail in a copy that outlives this."""
    _reads_memory = True

    def __init__(
        self,
        problem: Problem,
        grid: TimeGrid,
        *,
        width: int | None,
        depth: int,
        activation: str,
        output_map: str | None,
        skip: bool,
        time_inputs: int,
        copies: tuple[int, ...],
    ) -> None:
        super().__init__(problem, grid, output_map, skip)
        if activation not in ACTIVATIONS:
            raise unknown_name("activation", activation, ACTIVATIONS)
        self.activation, features = ACTIVATIONS[activation], self._input_width
        usual = min(max(32, 16 * math.ceil((len(self.input_gain) + self._flag_count) / 8)), 128)
        width = count("policy.width", usual if width is None else width)
        if (depth := count("policy.depth", depth)) > _MAX_DEPTH:
            raise InputError(f"policy.depth is {depth:,}, over the limit of {_MAX_DEPTH}. Lower it.")
        sizes = [features + time_inputs] + [width] * depth
        shapes = [*pairwise(sizes), (width + skip * features, self.output_dim)]
        if (weights := math.prod(copies) * sum(inputs * outputs for inputs, outputs in shapes)) > _MAX_WEIGHTS:
            raise InputError(
                f"The policy would have {weights:,} weights, over the limit of {_MAX_WEIGHTS:,}. "
                "Lower policy.width or policy.depth."
            )
        self.layers = nn.ParameterList(_layer(inputs, outputs, copies) for inputs, outputs in shapes)
        self._ignore_readings()
        self.candidates: Candidates | None = None

    def _network(self, t: Tensor, inputs: Tensor) -> Tensor:
        outputs, hidden = self._last_layers(t, inputs)
        return self.candidates.best(outputs, hidden) if self.candidates else outputs

    def raw_candidates(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(candidates, batch, outputs)` raw outputs that `raw` picks from, by `(batch, candidates)` scores."""
        assert self.candidates
        t = time_in(self.problem, t)
        outputs, scores = self.candidates(*self._last_layers(t, self._inputs(t, x, None)))
        return torch.stack(outputs) * self.output_unit, torch.cat(scores, dim=1)

    def set_output_unit(self, unit: Tensor) -> None:
        if self.candidates:
            self.candidates.rescale(self.output_unit / unit)
        super().set_output_unit(unit)

    def _last_layers(self, t: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and the last hidden layer."""
        *hidden_layers, last = self._weights(t)
        hidden = self._with_time(t, inputs)
        for layer in hidden_layers:
            hidden = self.activation(affine(layer, hidden))
        return affine(last, torch.cat([inputs, hidden], dim=1) if self.skip else hidden), hidden

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if self._before_loading:
            self._before_loading(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others)

    @abstractmethod
    def _weights(self, t: Tensor) -> list[Tensor]: ...

    def _with_time(self, t: Tensor, inputs: Tensor) -> Tensor:
        return inputs


def _layer(inputs: int, outputs: int, copies: tuple[int, ...]) -> nn.Parameter:
    # Copies start equal, so that neighbouring steps learn alike.
    weights = torch.empty(outputs, inputs + 1).uniform_(-1, 1) / math.sqrt(inputs)
    return nn.Parameter(weights.repeat(*copies, 1, 1))


class WrappedNetwork(ScaledPolicy):
    """`cls(inputs, outputs, **options)`, which reads the standardised features and then time, from -1 to 1.

    It stands between two affine layers that start as the identity. They absorb each change of scale.
    """

    _reads_memory = True

    def __init__(self, cls: type[nn.Module], problem: Problem, grid: TimeGrid, /, **options: Any) -> None:
        super().__init__(problem, grid, output_map=None, skip=False)
        inputs, outputs = self._input_width + 1, self.output_dim
        self.network = cls(inputs, outputs, **options)
        self.layers = nn.ParameterList(torch.eye(size, size + 1) for size in (inputs, outputs))
        self._ignore_readings()
        result = self.network.eval()(torch.zeros(2, inputs))
        self.network.train()
        if not isinstance(result, Tensor) or result.shape != (2, outputs):
            raise InputError(f"forward must map (batch, {inputs}) inputs to (batch, {outputs}) outputs.")

    def _network(self, t: Tensor, inputs: Tensor) -> Tensor:
        time = 2 * (t - self.grid.start) / (self.grid.end - self.grid.start) - 1
        hidden = affine(self.layers[0], torch.cat([inputs, time.expand(len(inputs), 1)], dim=1))
        return affine(self.output_layer, self.network(hidden))
