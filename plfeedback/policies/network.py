"""What the stock policies share: a perceptron between scaled features and the control set."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from plfeedback.core.checks import count
from plfeedback.core.grid import TimeGrid
from plfeedback.core.policy import Policy
from plfeedback.core.problem import Problem
from plfeedback.errors import InputError, unknown_name

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"silu": functional.silu, "tanh": torch.tanh, "relu": torch.relu}
_MAX_WEIGHTS, _MAX_DEPTH = 50_000_000, 100


class NetworkPolicy(Policy):
    """A perceptron whose inputs and outputs are scaled from pilot paths.

    Override `features`, `output_dim` and `control` to give the outputs another meaning.

    With `feature_limits`, the lowest and highest of each feature, the network does not extrapolate beyond them.

    A layer is one matrix with its bias as the last column, so that SOAP preconditions the two together. The first
    layer reads the features, then time. With `skip`, the last layer reads the features, then the last hidden layer.
    """

    input_shift: Tensor
    input_gain: Tensor
    output_unit: Tensor
    feature_limits: Tensor | None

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
        super().__init__(problem, grid)
        if activation not in ACTIVATIONS:
            raise unknown_name("activation", activation, ACTIVATIONS)
        t, x = torch.tensor(grid.start), problem.initial.transform(torch.ones(2, problem.initial.noise_dim))
        allowed = self.admissible(t, x)
        self.output_map = output_map or allowed.output_maps[0]
        if self.output_map not in allowed.output_maps:
            raise unknown_name(f"output map for a {type(allowed).__name__}", output_map, allowed.output_maps)
        self.activation, self.skip = ACTIVATIONS[activation], skip
        # Outputs that are not one for each control have no bounds that are known here.
        self.open_sides = allowed.open_sides() if self.output_dim == allowed.dim else torch.full((self.output_dim,), 2)

        features = self.features(t, x).shape[1]
        width = count("policy.width", min(max(32, 16 * math.ceil(features / 8)), 128) if width is None else width)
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
        self.register_buffer("input_shift", torch.zeros(features))
        self.register_buffer("input_gain", torch.ones(features))
        self.register_buffer("output_unit", torch.ones(self.output_dim))
        self.register_buffer("feature_limits", None)

    @property
    def output_dim(self) -> int:
        return self.problem.controls.dim

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, any)` inputs, before scaling."""
        return self.problem.features(t, x)

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        """Admissible controls from `(batch, output_dim)` raw outputs."""
        return self.admissible(t, x).constrain(raw, self.output_map, self.output_unit)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.control(t, x, self.raw(t, x))

    def raw(self, t: Tensor, x: Tensor) -> Tensor:
        """The network's outputs, before they are mapped into the control set."""
        features = self.features(t, x)
        if self.feature_limits is not None:
            features = features.clamp(self.feature_limits[0], self.feature_limits[1])
        inputs = (features - self.input_shift) * self.input_gain
        *hidden_layers, last = self._weights(t)
        hidden = self._with_time(t, inputs)
        for layer in hidden_layers:
            hidden = self.activation(_affine(layer, hidden))
        return _affine(last, torch.cat([inputs, hidden], dim=1) if self.skip else hidden) * self.output_unit

    @torch.no_grad()
    def set_input_scale(self, mean: Tensor, spread: Tensor, *, keep_function: bool) -> None:
        """Standardise the features. With `keep_function`, the weights absorb the change."""
        if keep_function:
            for layer in [self.layers[0], self.layers[-1]] if self.skip else [self.layers[0]]:
                reading = layer[..., : len(mean)]
                layer[..., -1] += reading @ ((mean - self.input_shift) * self.input_gain)
                reading *= spread * self.input_gain
        self.input_shift.copy_(mean)
        self.input_gain.copy_(1 / spread)

    @torch.no_grad()
    def set_output_unit(self, unit: Tensor) -> None:
        """Change the size of a unit output. The weights absorb the change."""
        self.layers[-1].mul_((self.output_unit / unit).unsqueeze(-1))
        self.output_unit.copy_(unit)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        # Few policies have limits. One that has had them keeps the buffer, which a simulator may be reading.
        name, features = f"{prefix}feature_limits", len(self.input_gain)
        if name in state_dict and self.feature_limits is None:
            self.feature_limits = self.input_gain.new_empty(2, features)
        elif name not in state_dict and self.feature_limits is not None:
            state_dict[name] = torch.tensor([[-math.inf], [math.inf]]).expand(2, features)
        super()._load_from_state_dict(state_dict, prefix, *others)

    @abstractmethod
    def _weights(self, t: Tensor) -> list[Tensor]: ...

    def _with_time(self, t: Tensor, inputs: Tensor) -> Tensor:
        return inputs


def fits(policy: Policy, weights: Mapping[str, Tensor]) -> bool:
    """Whether these weights can be loaded into the policy."""

    def shapes(state: Mapping[str, Tensor]) -> dict[str, Any]:
        return {name: getattr(value, "shape", None) for name, value in state.items() if name != "feature_limits"}

    return shapes(policy.state_dict()) == shapes(weights)


def _layer(inputs: int, outputs: int, copies: tuple[int, ...]) -> nn.Parameter:
    # Copies start equal, so that neighbouring steps learn alike.
    weights = torch.empty(outputs, inputs + 1).uniform_(-1, 1) / math.sqrt(inputs)
    return nn.Parameter(weights.repeat(*copies, 1, 1))


def _affine(layer: Tensor, inputs: Tensor) -> Tensor:
    return functional.linear(inputs, layer[:, :-1], layer[:, -1])
