"""How exploration fades and the horizon grows in the course of a training."""

import math
from typing import NamedTuple

_GROWING, _FIRST_HORIZON = 0.45, 2.0
"""The share of a training in which the horizon grows, and the steps that it starts from."""
_SHORTENING, _LEAPING = 0.6, 0.7
"""The shares by which each disturbance lasts a single step, and distant amounts are no longer tried."""
_DETOURS = 0.6
_LIFETIMES = 3
"""A path is followed for this many horizons."""


class Stage(NamedTuple):
    steps: int
    """For how many steps a path is followed."""
    survival: float
    """The chance that a path outlives a step. Below 1, the problem ends at a random time, with its terminal cost."""
    disturbed: float
    """The share of the steps whose controls are disturbed."""
    longest: float
    """The most steps that one disturbance lasts. Late in training, far states would only blunt the value."""
    nudge: float
    """The size of a central difference, in units of the raw outputs."""
    others: float
    """The weight of the options that were not chosen."""
    leap: float
    """The weight of the pull towards distant amounts that do better. It ends early, since noise would bias it."""
    rate: float
    """The share of its full learning rate that the value has."""
    detours: float = 0.0
    """The share of the paths that begin with one long disturbance, and so reach states far from the policy's own."""
    searches: bool = False
    """Whether the pull of `leap` is towards the best of several amounts."""


def stage_at(progress: float, steps: int, *, grows: bool, roams: bool = False) -> Stage:
    """After this share of a training on a grid of so many steps."""

    def fading(first: float, last: float) -> float:
        return float(first * (last / first) ** progress)

    survival = 1.0
    if grows and progress < _GROWING:
        horizon = _FIRST_HORIZON + (steps / 2) * (progress / _GROWING) ** 2
        steps, survival = min(steps, math.ceil(_LIFETIMES * horizon) + 1), 1 - 1 / horizon
    return Stage(
        steps=steps,
        survival=survival,
        disturbed=fading(0.2, 0.05),
        longest=max(steps / 8, 1) ** min(max(2 - 2 * progress / _SHORTENING, 0), 1),
        nudge=fading(1.0, 0.1),
        others=fading(0.3, 0.02),
        leap=2 * max(1 - progress / _LEAPING, 0),
        rate=max(1 - progress, 0.02),
        searches=roams,
        detours=roams * _DETOURS * min(max(3 - 3 * progress / _SHORTENING, 0), 1),
    )
