"""Flags for "has failed". A path that has broken a joint chance constraint gains nothing by keeping it later."""

import torch
from torch import Tensor

from plfeedback.base.errors import InputError
from plfeedback.model.constraints import Chance, dates_of, margins_at
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.model.stationary import StationaryProblem


def flagged(problem: Problem, grid: TimeGrid) -> dict[str, Chance]:
    """The constraints that need a flag. With no end date, a `Chance` counts each step alone, and needs none."""
    chances = {name: each for name, each in problem.side_constraints().items() if isinstance(each, Chance)}
    is_joint = not isinstance(problem, StationaryProblem)
    return {name: each for name, each in chances.items() if is_joint and len(dates_of(each, grid)) > 1}


def margin_counts(problem: Problem, grid: TimeGrid, t: Tensor, x: Tensor) -> list[int]:
    """How many margins each of those has."""
    return [margins_at(each, grid, t, x).shape[1] for each in flagged(problem, grid).values()]


def flags_at(problem: Problem, grid: TimeGrid, t: Tensor, x: Tensor, before: Tensor, widths: Tensor | None) -> Tensor:
    """`(batch, flags)`: 1 where a path has failed, on this date or before it.

    Args:
        widths: One for each margin, over which a flag rises smoothly. The gradient then sees what failing saves.
    """
    flags, first = [], 0
    if len(constraints := flagged(problem, grid)) != before.shape[1]:
        raise InputError(
            f"{type(problem).__name__} has gained or lost a Chance over several dates since its policy was built, "
            "which has a flag for each. Solve the changed problem anew."
        )
    for constraint in constraints.values():
        margins = margins_at(constraint, grid, t, x)
        if widths is None:
            flags.append((margins.amin(1) < 0).to(x))
        else:
            limited = margins.clamp(-1e15, 1e15) / widths[first : first + margins.shape[1]]
            flags.append((-limited.amin(1)).clamp(-30, 30).sigmoid())
        first += margins.shape[1]
    return torch.maximum(before, torch.stack(flags, dim=1))
