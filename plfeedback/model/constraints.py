"""Limits on where a policy takes the state, which `Problem.side_constraints` states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.base.precision import like
from plfeedback.model.grid import TimeGrid

UNLIMITED = 1e30
"""The margin on a date that does not count. An infinite one is cut to this, so that zero times it is zero."""


@dataclass(frozen=True, kw_only=True)
class Expectation:
    """A limit on the mean, over all paths, of an amount that adds up along each.

    Args:
        stage: `(t, dt, x, u)` gives the `(batch,)` amounts of one step.
        terminal: `(x)` gives those at the horizon. They add to those of the steps.
        at_most: The highest mean allowed.
        at_least: The lowest mean allowed, in place of `at_most`.

    Example:
        >>> from plfeedback import Expectation
        >>> Expectation(stage=lambda t, dt, x, u: dt * u[:, 0].abs(), at_most=3).limit
        3.0
    """

    stage: Callable[..., Tensor] | None = None
    terminal: Callable[[Tensor], Tensor] | None = None
    at_most: float | None = None
    at_least: float | None = None

    def __post_init__(self) -> None:
        if not (given := [each for each in (self.stage, self.terminal) if each is not None]):
            raise InputError("An Expectation has nothing to add up. Give it stage, terminal or both.")
        if not all(map(callable, given)):
            raise InputError("An Expectation takes functions: stage of (t, dt, x, u), and terminal of (x).")
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("Give an Expectation either at_most or at_least. For a range, state two constraints.")
        _number("The limit of an Expectation", self.at_least if self.at_most is None else self.at_most)

    @property
    def limit(self) -> float:
        return float(self.at_least if self.at_most is None else self.at_most)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Chance:
    """At least this share of the paths must keep every margin at zero or more, on all the dates together.

    Args:
        margin: `(t, x)` gives `(batch,)` or `(batch, k)` amounts, which are negative where the limit is broken.
        at_least: The share, such as 0.95.
        when: The times that count, each a date of the grid. By default, every date after the first. A diffusion's
            default grid gains a few steps if that puts the times on it.

    Example:
        >>> from plfeedback import Chance
        >>> Chance(lambda t, x: x[:, 0] - 50, at_least=0.9, when=[7, 8]).when
        (7.0, 8.0)
    """

    margin: Callable[..., Tensor]
    at_least: float
    when: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _check_margin(self)
        if not 0 < (share := _number("at_least, in a Chance,", self.at_least)) < 1:
            remedy = "For every path, use Always." if share == 1 else "Give a share between 0 and 1, such as 0.95."
            raise InputError(f"A Chance has at_least={share:g}. {remedy}")

    @property
    def limit(self) -> float:
        return float(self.at_least)


@dataclass(frozen=True)
class Always:
    """Every path must keep every margin at zero or more. `margin` and `when` are as in `Chance`.

    Example:
        >>> from plfeedback import Always
        >>> Always(lambda t, x: 0.1 - x[:, 1]).limit
        1.0
    """

    margin: Callable[..., Tensor]
    when: Sequence[float] | None = None

    def __post_init__(self) -> None:
        _check_margin(self)

    @property
    def limit(self) -> float:
        """The share of the paths that must keep it."""
        return 1.0


Constraint = Expectation | Chance | Always


def _number(label: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{label} is {value!r}. Give a finite number.")
    return number


def _check_margin(constraint: Chance | Always) -> None:
    kind, when = type(constraint).__name__, constraint.when
    if not callable(constraint.margin):
        raise InputError(f"The margin of {kind} is {constraint.margin!r}. Give a function of (t, x).")
    if when is None:
        return
    when = when.tolist() if isinstance(when, Tensor | np.ndarray) else when
    times = when if isinstance(when, Sequence | set | frozenset) and not isinstance(when, str) else [when]
    if not (times := sorted({_number(f"A time in when, in {kind},", each) for each in times})):
        raise InputError(f"{kind} has an empty when, and so limits nothing. List its times, or leave when out.")
    object.__setattr__(constraint, "when", tuple(times))


def times_off(constraint: Chance | Always, grid: TimeGrid) -> list[float]:
    """Those in `when` that are no date of this grid."""
    places = {time: (time - grid.start) / grid.dt for time in constraint.when or ()}
    rounding = min(2e-6 * max(abs(grid.start), abs(grid.end)) / grid.dt, 0.1)
    return [time for time, at in places.items() if abs(at - min(max(round(at), 0), grid.steps)) > rounding]


def dates_of(constraint: Chance | Always, grid: TimeGrid) -> list[int]:
    """The numbers of the dates that count, from 0 at the start. Each time goes to the nearest."""
    return _dates(constraint.when, grid)


def margins_at(constraint: Chance | Always, grid: TimeGrid, t: Tensor, x: Tensor) -> Tensor:
    """`(batch, k)` margins, which are `UNLIMITED` unless `t` counts. The function only ever sees times that count."""
    date = grid.lookup(like(_next_dates(constraint.when, grid), t), t)
    margins = constraint.margin(date, x).clamp(-UNLIMITED, UNLIMITED)
    return torch.where((t - date).abs() < 0.2 * grid.dt, margins[:, None] if margins.ndim == 1 else margins, UNLIMITED)


def _dates(when: Any, grid: TimeGrid) -> list[int]:
    if when is None:
        return list(range(1, grid.steps + 1))
    return sorted({min(max(round((time - grid.start) / grid.dt), 0), grid.steps) for time in when})


@lru_cache(maxsize=64)
def _next_times(when: Any, grid: TimeGrid) -> np.ndarray:
    dates = np.array(_dates(when, grid))
    following = dates[np.searchsorted(dates, np.arange(grid.steps + 1)).clip(max=len(dates) - 1)]
    return np.linspace(grid.start, grid.end, grid.steps + 1)[following]


def _next_dates(when: Any, grid: TimeGrid) -> Tensor:
    """For each date of the grid, the time of the next one that counts, or else of the last."""
    return torch.tensor(_next_times(when, grid))
