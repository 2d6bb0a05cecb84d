"""Policies whose inputs and outputs are scaled from pilot paths."""

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from plfeedback.base.errors import unknown_name
from plfeedback.base.precision import like
from plfeedback.model.controls import ControlSet
from plfeedback.model.grid import TimeGrid
from plfeedback.model.policy import Policy, offsets
from plfeedback.model.problem import Problem, hides_state
from plfeedback.model.stationary import time_in
from plfeedback.policies.flags import flags_at, margin_counts
from plfeedback.policies.recall import Recall
from plfeedback.policies.sight import Sight, observed

P = TypeVar("P")

_FREE_RANGE = 2.0
"""Up to this size, the input of a sigmoid or a softmax passes a good gradient."""
_FLAG = 3.0
"""The input for a raised flag: as far out as a rare state, so that it can switch units off."""


class ScaledPolicy(Policy):
    """Standardises the features, applies a network, and maps its outputs into the control set.

    Override `features`, `output_dim` and `control` to give the outputs another meaning.

    With `feature_limits`, the lowest and highest of each feature, the network does not extrapolate beyond them.

    A layer is one matrix with its bias as the last column, so that SOAP preconditions the two together. The first
    layer reads the features, then time. With `skip`, the last layer reads the features too, in its first columns.
    """

    layers: nn.ParameterList
    input_shift: Tensor
    input_gain: Tensor
    output_unit: Tensor
    feature_limits: Tensor | None
    flag_widths: Tensor
    sight: Sight | None
    recall: Recall | None
    _reads_memory = False
    """Whether `_network` takes `_input_width` inputs: the features, and then what is remembered."""
    _flag_count = 0
    _is_given_observations = False
    """Whether `x` holds observations, as outside a simulation, and not the states that they come from."""

    def __init__(self, problem: Problem, grid: TimeGrid, output_map: str | None, skip: bool) -> None:
        super().__init__(problem, grid)
        self.sight, self.recall = Sight(problem, grid) if hides_state(problem) else None, None
        t, x = torch.tensor(grid.start), problem.initial.transform(torch.ones(2, problem.initial.noise_dim))
        allowed = self.admissible(t, x)
        self.output_map = output_map or allowed.output_maps[0]
        if self.output_map not in allowed.output_maps:
            raise unknown_name(f"output map for a {type(allowed).__name__}", output_map, allowed.output_maps)
        self.skip = skip
        # Outputs that are not one for each control have no bounds that are known here.
        is_direct = self.output_dim == allowed.raw_dim
        self.open_sides = allowed.open_sides() if is_direct else torch.full((self.output_dim,), 2)

        features = self.features(t, x).shape[1]
        keeps_the_call = type(self).forward is ScaledPolicy.forward and type(self).raw is ScaledPolicy.raw
        if self._reads_memory and keeps_the_call and (counts := margin_counts(problem, grid, t, x)):
            self._memory_width = self._flag_count = len(counts)
            self.register_buffer("flag_widths", torch.ones(sum(counts)), persistent=False)
        if self._reads_memory and keeps_the_call and (width := problem._policy_memory):
            self.recall = Recall(problem, grid, width, features)
            self._memory_width, features = self._memory_width + width, features + self.recall.readings
        self.register_buffer("input_shift", torch.zeros(features))
        self.register_buffer("input_gain", torch.ones(features))
        self.register_buffer("output_unit", torch.ones(self.output_dim))
        self.register_buffer("feature_limits", None)

    @property
    def output_dim(self) -> int:
        return self.problem.controls.raw_dim

    @property
    def _input_width(self) -> int:
        return len(self.input_gain) + (self.recall.units if self.recall else 0) + self._flag_count

    def _ignore_readings(self) -> None:
        """At the start, since the units of a cost so far and of a control are not known until the controls move."""
        if self.recall:
            for layer in (self.layers[0], *self.recall.parameters()):
                layer.data[..., len(self.input_gain) - self.recall.readings : len(self.input_gain)] = 0.0

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """`(batch, any)` inputs, before scaling."""
        if self.sight is None:
            return self.problem.features(t, x)
        return self.problem._seen_features(t, y := self._observed(t, x), self.sight.stand_in(y))

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        return super().admissible(t, self._known(t, x))

    def _observed(self, t: Tensor, x: Tensor) -> Tensor:
        return x if self._is_given_observations else observed(self.problem, t, x)

    def _known(self, t: Tensor, x: Tensor) -> Tensor:
        """The state, as far as the policy may know it. The problem's methods get nothing else from here."""
        return x if self.sight is None else self.sight.stand_in(self._observed(t, x))

    def control(self, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
        """Admissible controls from `(batch, output_dim)` raw outputs."""
        return self.admissible(t, x).constrain(raw, self.output_map, self.output_unit)

    def forward(self, t: Tensor, x: Tensor, memory: Tensor | None = None) -> Tensor:
        return self.control(t, x, self.raw(t, x) if memory is None else self.raw(t, x, memory))

    def raw(self, t: Tensor, x: Tensor, memory: Tensor | None = None) -> Tensor:
        """The network's outputs, before they are mapped into the control set. By default, it remembers nothing."""
        t = time_in(self.problem, t)
        memory = x.new_zeros(len(x), self._memory_width) if memory is None and self._memory_width else memory
        inputs = self._inputs(t, x, memory)
        if self._flag_count and memory is not None:
            inputs = torch.cat([inputs, _FLAG * self._flags(t, x, memory[:, : self._flag_count])], dim=1)
        return self._network(t, inputs) * self.output_unit

    def _unscaled(self, t: Tensor, x: Tensor, memory: Tensor | None = None) -> Tensor:
        """What is standardised: the features, and then any cost so far and last control."""
        if self.recall is None or memory is None:
            return self.features(t, x)
        return torch.cat([self.features(t, x), self.recall.read(memory[:, self._flag_count :])], dim=1)

    def _inputs(self, t: Tensor, x: Tensor, memory: Tensor | None) -> Tensor:
        features = self._unscaled(t, x, memory)
        if self.feature_limits is not None:
            features = features.clamp(self.feature_limits[0], self.feature_limits[1])
        inputs = (features - self.input_shift) * self.input_gain
        if self.recall is None or memory is None:
            return inputs
        return torch.cat([inputs, self.recall.state(memory[:, self._flag_count :])], dim=1)

    def _flags(self, t: Tensor, x: Tensor, before: Tensor) -> Tensor:
        widths = self.flag_widths if self._is_relaxed else None
        return flags_at(self.problem, self.grid, t, self._known(t, x), before, widths)

    def _remember(self, t: Tensor, x: Tensor, u: Tensor, memory: Tensor, dt: Tensor | None = None) -> Tensor:
        if self.recall is None:
            return self._flags(t, x, memory)
        t, (before, own) = time_in(self.problem, t), memory.tensor_split([self._flag_count], dim=1)
        elapsed = (t - self.grid.start) / (self.grid.end - self.grid.start)
        inputs = torch.cat([self._inputs(t, x, memory), elapsed.expand(x.shape[0], 1)], dim=1)
        own = self.recall.after(self.problem, t, dt, self._known(t, x), u, own, inputs)
        return torch.cat([self._flags(t, x, before), own], dim=1) if self._flag_count else own

    @abstractmethod
    def _network(self, t: Tensor, inputs: Tensor) -> Tensor:
        """`(batch, output_dim)` outputs of about unit size, from standardised features. It ends in `output_layer`."""

    @property
    def output_layer(self) -> nn.Parameter:
        return self.layers[-1]

    def control_near_centre(self, t: Tensor, x: Tensor, spread: float = 0.0) -> Tensor:
        return self.control(t, x, offsets(spread, x, self.output_dim) * self.output_unit)

    def saturation_penalty(self, t: Tensor, x: Tensor) -> Tensor | None:
        # A policy that gives its outputs another meaning is left alone.
        is_smooth = type(self).control is ScaledPolicy.control and self.output_map in ("sigmoid", "softmax")
        if not (is_smooth and (bounded := self.open_sides == 0).any()):
            return None
        raw = self.raw(t, x)
        if self.output_map == "softmax":
            raw = raw - raw.mean(-1, keepdim=True)
        return ((raw.abs() - _FREE_RANGE).relu() * like(bounded, raw)).square().mean()

    @torch.no_grad()
    def release_saturation(self, points: Sequence[tuple[Tensor, ...]]) -> bool:
        size = torch.cat([self.raw(*point) for point in points]).abs().amax(0)
        shrink = torch.where(self.open_sides.to(size.device) == 2, 1.0, (self.output_unit / size).clamp(max=1.0))
        self.output_layer.mul_(shrink.unsqueeze(-1))
        return True

    @torch.no_grad()
    def set_input_scale(self, mean: Tensor, spread: Tensor, *, keep_function: bool) -> None:
        """Standardise the features. With `keep_function`, the weights absorb the change."""
        if keep_function:
            cell = self.recall.parameters() if self.recall else ()
            for layer in [self.layers[0], *[self.output_layer] * self.skip, *cell]:
                reading = layer[..., : len(mean)]
                layer[..., -1] += reading @ ((mean - self.input_shift) * self.input_gain)
                reading *= spread * self.input_gain
        self.input_shift.copy_(mean)
        self.input_gain.copy_(1 / spread)

    @torch.no_grad()
    def set_output_unit(self, unit: Tensor) -> None:
        """Change the size of a unit output. The weights absorb the change."""
        self.output_layer.mul_((self.output_unit / unit).unsqueeze(-1))
        self.output_unit.copy_(unit)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        # Few policies have limits. One that has had them keeps the buffer, which a simulator may be reading.
        name, features = f"{prefix}feature_limits", len(self.input_gain)
        if name in state_dict and self.feature_limits is None:
            self.feature_limits = self.input_gain.new_empty(2, features)
        elif name not in state_dict and self.feature_limits is not None:
            state_dict[name] = torch.tensor([[-math.inf], [math.inf]]).expand(2, features)
        super()._load_from_state_dict(state_dict, prefix, *others)


def on_observations(policy: P) -> P:
    """The policy as it is served. Under hidden state, that is a view of it which takes observations for `x`."""
    if isinstance(policy, ScaledPolicy) and policy.sight is not None:
        policy = copy.copy(policy)
        policy._is_given_observations = True
    return policy


def observed_width(policy: object, problem: Problem) -> int:
    """How many numbers that `x` has."""
    return policy.sight.width if isinstance(policy, ScaledPolicy) and policy.sight else problem.state_dim


def raw_unit(policy: Policy, like: Tensor) -> Tensor:
    """The size of a useful value of each raw output."""
    return policy.output_unit if isinstance(policy, ScaledPolicy) else like.new_ones(policy.problem.controls.raw_dim)


def control_for(policy: Policy, t: Tensor, x: Tensor, raw: Tensor) -> Tensor:
    """The controls of a policy whose network gives these raw outputs."""
    if isinstance(policy, ScaledPolicy):
        return policy.control(t, x, raw)
    allowed = policy.admissible(t, x)
    return allowed.constrain(raw, allowed.output_maps[0], raw_unit(policy, x))


def fits(policy: Policy, weights: Mapping[str, Tensor]) -> bool:
    """Whether these weights can be loaded into the policy."""

    def shapes(state: Mapping[str, Tensor]) -> dict[str, Any]:
        return {name: getattr(value, "shape", None) for name, value in state.items() if name != "feature_limits"}

    return shapes(policy.state_dict()) == shapes(weights)


def affine(layer: Tensor, inputs: Tensor) -> Tensor:
    return functional.linear(inputs, layer[:, :-1], layer[:, -1])
