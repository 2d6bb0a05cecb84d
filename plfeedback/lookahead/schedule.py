"""How exploration fades and the horizon grows in the course of a training."""

import math
from typing import NamedTuple

from plfeedback.lookahead.knobs import E

_GROWING, _FIRST_HORIZON = E("GROW", 0.35), 2.0
"""The share of a training in which the horizon grows, and the steps that it starts from."""
_LIFETIMES = 3
"""A path is followed for this many horizons."""


class Stage(NamedTuple):
    steps: int
    """For how many steps a path is followed."""
    survival: float
    """The chance that a path outlives a step. Below 1, the problem ends at a random time, with its terminal cost."""
    disturbed: float
    """The share of the steps whose controls are disturbed."""
    nudge: float
    """The size of a central difference, in units of the raw outputs."""
    others: float
    """The weight of the options that were not chosen."""
    rate: float
    """The share of its full learning rate that the value has."""


def stage_at(progress: float, steps: int, *, grows: bool) -> Stage:
    """After this share of a training on a grid of so many steps."""

    def fading(first: float, last: float) -> float:
        return float(first * (last / first) ** progress)

    survival = 1.0
    if grows and progress < _GROWING:
        horizon = _FIRST_HORIZON * steps ** (progress / _GROWING)
        steps, survival = min(steps, math.ceil(_LIFETIMES * horizon) + 1), 1 - 1 / horizon
    return Stage(steps, survival, fading(E("D0", 0.2), E("D1", 0.05)), fading(1.0, E("N1", 0.1)), fading(0.3, 0.02), max(1 - progress, 0.02))
