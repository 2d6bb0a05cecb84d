"""Whole numbers as controls."""

import math
from typing import Self

import torch
from torch import Tensor

from plfeedback.core.controls import Box, _validating
from plfeedback.core.conversion import copy_with
from plfeedback.core.validators import Numbers
from plfeedback.errors import InputError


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
