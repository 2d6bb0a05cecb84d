"""Controls that take separate values, whole numbers or a choice among options, and products of several sets."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.base.validators import Numbers, count
from plfeedback.model.controls import Box, ControlSet, _validating, gradient_obstacle
from plfeedback.model.conversion import copy_with


class Integers(Box):
    """Whole numbers, as floats, with low <= u <= high in each coordinate. The bounds are given as for `Box`.

    Training lets the controls take the fractions in between, so the problem's methods must accept those. Everything
    else, from validation to an exported policy, gets the nearest whole number within the bounds.

    `constrain` maps `(batch, dim)` raw outputs into the set.

    Example:
        >>> import torch
        >>> from plfeedback import Integers
        >>> Integers(0, 4.5).constrain(torch.tensor([[-1.0], [9.0]]), "sigmoid", torch.ones(1)).tolist()
        [[1.0], [4.0]]
    """

    _rounds = True

    @property
    def _is_continuous(self) -> bool:  # type: ignore[override]
        return not self._rounds

    def __init__(self, low: Numbers, high: Numbers) -> None:
        try:
            super().__init__(low, high)
        except InputError as error:
            raise InputError(str(error).replace("Box", "Integers", 1)) from None
        if _validating.get() and (empty := self.low.ceil() > self.high).any():
            where = tuple(empty.nonzero()[0].tolist())
            raise InputError(
                f"Integers: coordinate {where[-1]} has no whole number from {self.low[where]:g} to "
                f"{self.high[where]:g}. Widen its bounds."
            )
        # A bound that follows the state is left as it is, since its gradient is what training needs.
        self.low = self.low if isinstance(low, Tensor) else self.low.ceil()
        self.high = self.high if isinstance(high, Tensor) else self.high.floor()

    def relaxed(self) -> Self:
        return copy_with(self, {"_rounds": False}) if self._rounds else self

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        u = super().constrain(raw, output_map, unit)
        if not self._rounds:
            return u
        # The difference is exactly zero, and carries the gradient that scaling and the checks read.
        return self.nearest(u).detach() + (u - u.detach())

    def nearest(self, u: Tensor) -> Tensor:
        if not self._rounds:
            return super().nearest(u)
        return u.round().maximum(self.low.to(u).ceil()).minimum(self.high.to(u).floor())

    def distance(self, u: Tensor) -> Tensor:
        fraction = (u - u.round()).abs().amax(-1) if self._rounds else -math.inf
        return torch.clamp(super().distance(u), min=fraction)


class Choice(ControlSet):
    """One of `n` options, as a single coordinate that holds 0, 1, ..., n - 1 as a float. Their order means nothing.

    `constrain` maps `(batch, n)` scores to the `(batch, 1)` allowed option with the highest.

    Args:
        n: The number of options.
        allowed: Booleans that are false for the options ruled out: `(n,)`, or `(batch, n)` from `admissible`.

    Example:
        >>> import torch
        >>> from plfeedback import Choice
        >>> scores = torch.tensor([[0.0, 1.0, 2.0]])
        >>> Choice(3, allowed=[True, True, False]).constrain(scores, "best", torch.ones(3))
        tensor([[1.]])
    """

    dim, output_maps = 1, ("best",)
    _is_continuous, _gradient_obstacle = False, "the controls include a Choice"

    def __init__(self, n: int, allowed: Tensor | Sequence[bool] | None = None) -> None:
        self.n = count("Choice: n", n)
        self.allowed = None if allowed is None else _mask(allowed, self.n)

    @property
    def raw_dim(self) -> int:
        return self.n

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        scores = raw.detach()
        # A score that is not finite must not pass for a decision.
        poison = (0 * scores).sum(-1, keepdim=True)
        if self.allowed is not None:
            scores = torch.where(self.allowed.to(raw.device), scores, -torch.inf)
        return scores.argmax(-1, keepdim=True).to(raw) + poison

    def saturated(self, u: Tensor) -> Tensor:
        return torch.zeros_like(u, dtype=torch.bool)

    def distance(self, u: Tensor) -> Tensor:
        apart = (u - torch.arange(self.n).to(u)).abs()
        return (apart if self.allowed is None else torch.where(self.allowed.to(u.device), apart, torch.inf)).amin(-1)

    def _mismatch(self, declared: ControlSet, paths: int) -> str | None:
        if self.allowed is not None and self.allowed.shape[:-1] not in ((), (1,), (paths,)):
            return (
                f"a Choice whose mask has shape {tuple(self.allowed.shape)}, but (batch, options) = "
                f"{(paths, self.n)} is expected. Give one row for each path."
            )
        return None


class Product(ControlSet):
    """The coordinates of several sets, side by side. `admissible` returns a `Product` of the same kinds of sets.

    `constrain` maps `(batch, raw_dim)` raw outputs into the set. A part that lacks the output map uses its own first.

    Example:
        >>> import torch
        >>> from plfeedback import Box, Choice, Product
        >>> order = Product(Choice(2), Box(0, 10))  # Whether to order, and how much.
        >>> order.constrain(torch.tensor([[-1.0, 1.0, 0.0]]), "sigmoid", torch.ones(3))
        tensor([[1., 5.]])
    """

    def __init__(self, *parts: ControlSet) -> None:
        if not parts or not all(isinstance(part, ControlSet) for part in parts):
            given = ", ".join(type(part).__name__ for part in parts) or "nothing"
            raise InputError(
                f"Product takes control sets, but was given {given}. Pass each as its own argument, as in "
                "Product(Choice(2), Box(0, 1))."
            )
        self.parts: tuple[ControlSet, ...] = tuple(each for part in parts for each in parts_of(part))
        self.dim = sum(part.dim for part in self.parts)
        self._is_continuous = all(part._is_continuous for part in self.parts)
        self._gradient_obstacle = next(filter(None, map(gradient_obstacle, self.parts)), None)
        amounts = [part for part in self.parts if not isinstance(part, Choice)] or self.parts
        # A map that only a later part has must not be the default, or that part would lose its own.
        names = [part.output_maps[0] for part in amounts] + [name for part in amounts for name in part.output_maps]
        is_default = [name for name in names if all(name not in part.output_maps[1:] for part in amounts)]
        self.output_maps = tuple(dict.fromkeys([*(is_default[:1] or ["own"]), *names]))

    @property
    def raw_dim(self) -> int:
        return sum(part.raw_dim for part in self.parts)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        columns = []
        for part, _, outputs in placed_parts(self):
            own_map = output_map if output_map in part.output_maps else part.output_maps[0]
            columns.append(part.constrain(raw[:, outputs], own_map, unit[outputs]))
        return torch.cat(columns, dim=1)

    def saturated(self, u: Tensor) -> Tensor:
        return torch.cat([part.saturated(own) for part, own in self._split(u)], dim=1)

    def distance(self, u: Tensor) -> Tensor:
        return torch.stack([part.distance(own) for part, own in self._split(u)]).amax(0)

    def nearest(self, u: Tensor) -> Tensor | None:
        return _joined([part.nearest(own) for part, own in self._split(u)])

    def extreme(self, direction: Tensor) -> Tensor | None:
        return _joined([part.extreme(own) for part, own in self._split(direction)])

    def relaxed(self) -> ControlSet:
        parts = [part.relaxed() for part in self.parts]
        # Beside a choice, training looks ahead, which needs no fractions.
        is_same = choices_in(self) or all(new is old for new, old in zip(parts, self.parts, strict=True))
        return self if is_same else Product(*parts)

    def open_sides(self) -> Tensor:
        return torch.cat([part.open_sides() for part in self.parts])

    def _split(self, u: Tensor) -> Iterator[tuple[ControlSet, Tensor]]:
        return ((part, u[:, controls]) for part, controls, _ in placed_parts(self))


class PlacedPart(NamedTuple):
    set: ControlSet
    controls: slice
    """Its coordinates among the controls."""
    outputs: slice
    """Those among a network's raw outputs."""


def parts_of(controls: ControlSet) -> tuple[ControlSet, ...]:
    return controls.parts if isinstance(controls, Product) else (controls,)


def placed_parts(controls: ControlSet) -> list[PlacedPart]:
    parts = parts_of(controls)
    ends = zip(parts, accumulate(each.dim for each in parts), accumulate(each.raw_dim for each in parts), strict=True)
    return [PlacedPart(part, slice(end - part.dim, end), slice(raw - part.raw_dim, raw)) for part, end, raw in ends]


def choices_in(controls: ControlSet) -> list[PlacedPart]:
    return [part for part in placed_parts(controls) if isinstance(part.set, Choice)]


def amount_outputs(controls: ControlSet) -> Tensor:
    """For each raw output: 1, or 0 for the score of an option."""
    return torch.cat([torch.full((part.raw_dim,), float(not isinstance(part, Choice))) for part in parts_of(controls)])


def option_counts(controls: ControlSet) -> list[int]:
    """For each control, how many options it chooses among, or 0 if it is an amount."""
    counts = {part.controls.start: part.set.raw_dim for part in choices_in(controls)}
    return [counts.get(k, 0) for k in range(controls.dim)]


def mismatch(allowed: ControlSet, declared: ControlSet, paths: int) -> str | None:
    """What `admissible` returned for so many paths, if that does not fit the problem's `controls`."""

    def layout(controls: ControlSet) -> list[tuple[bool, int]]:
        return [(isinstance(part, Choice), part.raw_dim) for part in parts_of(controls)]

    def shown(controls: ControlSet) -> str:
        return " and ".join(f"{type(part).__name__} of {part.raw_dim}" for part in parts_of(controls))

    if layout(allowed) != layout(declared) and any(isinstance(each, Choice | Product) for each in (allowed, declared)):
        return (
            f"{shown(allowed)}, but controls is {shown(declared)}. Return the same sets in the same order, and rule "
            "options out with Choice(n, allowed=mask)."
        )
    pairs = zip(parts_of(allowed), parts_of(declared), strict=True)
    return next(filter(None, (part._mismatch(own, paths) for part, own in pairs)), None)


def trial_outputs(controls: ControlSet) -> Tensor:
    """`(trials, raw_dim)` raw outputs at the set's centre, between which every option of every choice is taken."""
    choices = [each.outputs for each in choices_in(controls)]
    trials = torch.zeros(max((each.stop - each.start for each in choices), default=1), controls.raw_dim)
    for option, outputs in enumerate(trials):
        outputs[[min(each.start + option, each.stop - 1) for each in choices]] = 1.0
    return trials


def _joined(columns: list[Tensor | None]) -> Tensor | None:
    found = [each for each in columns if each is not None]
    return torch.cat(found, dim=1) if len(found) == len(columns) else None


def _mask(allowed: Tensor | Sequence[bool], n: int) -> Tensor:
    try:
        mask = allowed if isinstance(allowed, Tensor) else torch.as_tensor(allowed)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"Choice: allowed must be a tensor or a list of {n} booleans. Join columns with torch.stack(..., dim=1)."
        ) from None
    if mask.dtype != torch.bool or mask.ndim not in (1, 2) or mask.shape[-1] != n:
        raise InputError(
            f"Choice: allowed must hold booleans of shape ({n},) or (batch, {n}), one for each option, but it holds "
            f"{mask.dtype} of shape {tuple(mask.shape)}. Make it with comparisons, and torch.stack(..., dim=1)."
        )
    if _validating.get() and not mask.any(-1).all():
        raise InputError("Choice: allowed rules out every option. Leave at least one in every state.")
    return mask
