"""Control sets. Each maps a network's raw output into itself, so constraints hold by construction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, softplus

from plfeedback.base.devices import sent
from plfeedback.base.numbers import positive
from plfeedback.base.validators import Numbers, count, ordered, paired, vector

_EDGE = 1e-3
_validating = ContextVar("validating", default=True)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Build sets without reading their tensors' values, which would stop tracing and export."""
    token = _validating.set(False)
    try:
        yield
    finally:
        _validating.reset(token)


class ControlSet(ABC):
    """A set of controls. Subclass it for a shape that the stock sets do not cover.

    Set `dim` and the names in `output_maps`, and define `constrain` and `saturated`. The other methods are optional.

    `constrain` maps `(batch, dim)` raw outputs into the set. `saturated` flags `(batch, dim)` controls on its boundary.

    Example:
        >>> import torch
        >>> from plfeedback import ControlSet
        >>> class Circle(ControlSet):
        ...     dim, output_maps = 2, ("normalise",)
        ...     def constrain(self, raw, output_map, unit):
        ...         return raw / raw.norm(dim=1, keepdim=True)
        ...     def saturated(self, u):
        ...         return torch.zeros_like(u, dtype=torch.bool)
        >>> Circle().constrain(torch.tensor([[3.0, 4.0]]), "normalise", torch.ones(2))
        tensor([[0.6000, 0.8000]])
    """

    dim: int
    output_maps: tuple[str, ...]
    """Names of the ways to map raw outputs into the set. The first is the default."""

    @property
    def raw_dim(self) -> int:
        """How many raw outputs `constrain` reads: one for each coordinate, but one for each option of a `Choice`."""
        return self.dim

    @abstractmethod
    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        """Map `(batch, raw_dim)` raw outputs into the set. `unit` is the typical size of each raw output."""

    @abstractmethod
    def saturated(self, u: Tensor) -> Tensor:
        """`(batch, dim)` booleans: which controls sit on the boundary."""

    def distance(self, u: Tensor) -> Tensor:
        """`(batch,)`: how far each control lies outside the set. A set that cannot tell gives zeros."""
        return u.new_zeros(u.shape[0])

    def nearest(self, u: Tensor) -> Tensor | None:
        """The `(batch, dim)` points of the set that are nearest to `u`. They let the gap reach the boundary."""
        return None

    def extreme(self, direction: Tensor) -> Tensor | None:
        """The `(batch, dim)` points of a bounded set that minimise `direction · u`. They let the gap be proven."""
        return None

    def relaxed(self) -> "ControlSet":
        """The set that training moves in, where this one has no gradient of its own."""
        return self

    def open_sides(self) -> Tensor:
        """For each raw output, the number of directions in which the set has no bound: 0, 1 or 2."""
        return torch.zeros(self.raw_dim, dtype=torch.long)

    # What training asks of a set, through the functions at the end of this file.
    _is_continuous = True
    _gradient_obstacle: str | None = None

    def _mismatch(self, declared: "ControlSet", paths: int) -> str | None:
        """What this set is, if `admissible` must not return it for so many paths of a problem with `declared`."""
        if self.dim != declared.dim:
            return f"a set of {self.dim} controls, but controls has {declared.dim}."
        if self._is_continuous != declared._is_continuous:
            ours, theirs = type(self).__name__, type(declared).__name__
            return f"{ours}, but controls is {theirs}. For whole numbers, make both Integers."
        return None


class Unbounded(ControlSet):
    """All of R^dim.

    `constrain` maps `(batch, dim)` raw outputs into the set.

    Example:
        >>> import torch
        >>> from plfeedback import Unbounded
        >>> free = Unbounded(1)
        >>> free.constrain(torch.tensor([[-7.0]]), free.output_maps[0], torch.ones(1))
        tensor([[-7.]])
    """

    output_maps = ("identity",)

    def __init__(self, dim: int) -> None:
        self.dim = count("Unbounded: dim", dim)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        return raw

    def saturated(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u, dtype=torch.bool)

    def nearest(self, u: Tensor) -> Tensor:
        return u

    def open_sides(self) -> Tensor:
        return torch.full((self.dim,), 2)


class Ball(ControlSet):
    """Controls with |u| <= radius. From `admissible`, the radius may be a `(batch,)` tensor.

    `project` is z / max(1, |z|). `sine` is z / |z| * sin(pi min(1, |z|) / 2)^4.

    `constrain` maps `(batch, dim)` raw outputs into the set.

    Example:
        >>> import torch
        >>> from plfeedback import Ball
        >>> Ball(2, radius=10.0).constrain(torch.tensor([[3.0, 4.0]]), "project", torch.ones(2))
        tensor([[6., 8.]])
    """

    output_maps = ("project", "sine")

    def __init__(self, dim: int, radius: float | Tensor = 1.0) -> None:
        self.dim = count("Ball: dim", dim)
        self.radius = radius.reshape(-1, 1) if isinstance(radius, Tensor) else positive("Ball: radius", radius)
        if isinstance(radius, Tensor) and _validating.get() and not (radius >= 0).all():
            positive("Ball: radius", radius.min())

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        # Clamping before the root keeps the gradient finite at the origin.
        squared = raw.square().sum(-1, keepdim=True)
        if output_map == "project":
            return raw * (self.radius * squared.clamp(min=1.0).rsqrt())
        norm = squared.clamp(min=1e-12).sqrt()
        return raw * (self.radius * torch.sin(math.pi / 2 * norm.clamp(max=1.0)) ** 4 / norm)

    def saturated(self, u: Tensor) -> Tensor:
        return (u.norm(dim=-1, keepdim=True) >= self.radius * (1 - _EDGE)).expand_as(u)

    def distance(self, u: Tensor) -> Tensor:
        return (u.norm(dim=-1, keepdim=True) - self.radius).relu().squeeze(-1)

    def nearest(self, u: Tensor) -> Tensor:
        return u * (self.radius * u.square().sum(-1, keepdim=True).clamp(min=1e-24).rsqrt()).clamp(max=1.0)

    def extreme(self, direction: Tensor) -> Tensor:
        return -self.radius * normalize(direction, dim=-1, eps=1e-30)


class Box(ControlSet):
    """Controls with low <= u <= high in each coordinate.

    Bounds given as numbers may be infinite. From `admissible`, they may be finite `(batch, dim)` tensors.
    `sigmoid` spans the interval smoothly; `project` clips, and so reaches the bounds exactly.

    `constrain` maps `(batch, dim)` raw outputs into the set.

    Example:
        >>> import torch
        >>> from plfeedback import Box
        >>> Box([0, -1], [4, 1]).constrain(torch.zeros(1, 2), "sigmoid", torch.ones(2))
        tensor([[2., 0.]])
    """

    output_maps = ("sigmoid", "project")

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low, self.high = paired("Box", low=_bound("low", low), high=_bound("high", high))
        self.dim = self.low.shape[-1]
        self._has_low, self._has_high = _finite(low, self.dim), _finite(high, self.dim)
        if _validating.get():
            ordered("Box", self.low, self.high)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        low, high = self.low.to(raw), self.high.to(raw)
        if all(self._has_low) and all(self._has_high):
            return _between(low, high, raw, output_map)
        has_low, has_high = (
            sent(torch.tensor(flags, device="cpu"), raw.device) for flags in (self._has_low, self._has_high)
        )
        # Infinities are replaced first: an unselected branch of `where` still reaches the gradient.
        low, high = torch.where(has_low, low, 0.0), torch.where(has_high, high, 0.0)
        above = torch.where(has_high, _between(low, high, raw, output_map), low + unit * softplus(raw / unit))
        return torch.where(has_low, above, torch.where(has_high, high - unit * softplus(-raw / unit), raw))

    def _mismatch(self, declared: ControlSet, paths: int) -> str | None:
        if self.low.shape not in ((dim := declared.dim,), (1, dim), (paths, dim)):
            return (
                f"a Box with bounds of shape {tuple(self.low.shape)}, but (batch, control) = {(paths, dim)} is "
                "expected. x[:, :1] keeps the axis that x[:, 0] drops."
            )
        return super()._mismatch(declared, paths)

    def saturated(self, u: Tensor) -> Tensor:
        low, high = self.low.to(u), self.high.to(u)
        margin = _EDGE * torch.where((high - low).isinf(), u.abs().mean(0), high - low)
        return (u <= low + margin) | (u >= high - margin)

    def distance(self, u: Tensor) -> Tensor:
        return torch.maximum(self.low.to(u) - u, u - self.high.to(u)).relu().amax(-1)

    def nearest(self, u: Tensor) -> Tensor:
        low, high = self.low.to(u), self.high.to(u)
        return torch.where(u <= low, low, torch.where(u >= high, high, u))

    def extreme(self, direction: Tensor) -> Tensor | None:
        if self.open_sides().any():
            return None
        return torch.where(direction > 0, self.low.to(direction), self.high.to(direction))

    def open_sides(self) -> Tensor:
        return 2 - torch.tensor(self._has_low).long() - torch.tensor(self._has_high).long()


class Simplex(ControlSet):
    """Weights that are at least zero and sum to one.

    `constrain` maps `(batch, dim)` raw outputs into the set.

    Example:
        >>> import torch
        >>> from plfeedback import Simplex
        >>> Simplex(2).constrain(torch.zeros(1, 2), "softmax", torch.ones(2))
        tensor([[0.5000, 0.5000]])
    """

    output_maps = ("softmax",)

    def __init__(self, dim: int) -> None:
        self.dim = count("Simplex: dim", dim)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        return raw.softmax(-1)

    def saturated(self, u: Tensor) -> Tensor:
        return (u <= _EDGE / self.dim) | (u >= 1 - _EDGE)

    def distance(self, u: Tensor) -> Tensor:
        return torch.maximum(-u.amin(-1), (u.sum(-1) - 1).abs())

    def nearest(self, u: Tensor) -> Tensor:
        # Projection on the simplex by sorting (Held, Wolfe and Crowder, 1974).
        sums = u.sort(dim=-1, descending=True).values.cumsum(-1)
        return (u - ((sums - 1) / torch.arange(1, self.dim + 1).to(u)).amax(-1, keepdim=True)).relu()

    def extreme(self, direction: Tensor) -> Tensor:
        return one_hot(direction.argmin(-1), self.dim).to(direction)


def _bound(name: str, value: Numbers) -> Tensor:
    if not (isinstance(value, Tensor) or _validating.get()):
        value = torch.as_tensor(value, dtype=torch.float64)
    return torch.atleast_1d(value) if isinstance(value, Tensor) else vector(f"Box: {name}", value, finite=False)


def _finite(bound: Numbers, dim: int) -> list[bool]:
    if not isinstance(bound, Tensor):
        flags = [math.isfinite(value) for value in (bound if hasattr(bound, "__iter__") else [bound])]
    elif _validating.get() and bound.ndim == 1:
        flags = bound.isfinite().tolist()
    else:
        flags = [True]
    return flags * dim if len(flags) == 1 else flags


def _between(low: Tensor, high: Tensor, raw: Tensor, output_map: str) -> Tensor:
    share = raw.sigmoid() if output_map == "sigmoid" else ((raw + 1) / 2).clamp(0.0, 1.0)
    # Unlike low + (high - low) * share, lerp is exact at both ends.
    return torch.lerp(low, high, share)


def is_continuous(controls: ControlSet) -> bool:
    """Whether a policy's controls can follow its state without jumps. Options and rounded numbers cannot."""
    return controls._is_continuous and controls.relaxed() is controls


def gradient_obstacle(controls: ControlSet) -> str | None:
    """Why no gradient by these controls exists, even in their `relaxed` set, as the end of a sentence."""
    return controls._gradient_obstacle
