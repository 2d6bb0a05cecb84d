"""Goes on where gradient steps stall: at kinks, and in the ravine of a stiff penalty.

The search is Shor's r-algorithm (Shor, 1985). Each time it crosses a ravine, it shrinks space in the direction in which
the gradient changed, until it can move along the floor. The gradients that it meets form a bundle (Lemaréchal, 1978),
whose shortest mixture says how much is left to gain. At a kink, no single gradient can say that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

_SHRINK, _GROW = 1 / 3, 1.5
"""Of space across a ravine, and of a step that goes on downhill."""


class Cut(NamedTuple):
    """A plane under each path's cost, in float64."""

    costs: Tensor
    """`(paths,)`, and infinite where the problem failed."""
    points: Tensor
    """`(paths, unknowns)`: where it touches, which is the admissible point nearest to the one that was asked for."""
    slopes: Tensor
    """`(paths, unknowns)`, such that no step downhill leads further out of the set."""


class Bundle(NamedTuple):
    best: Tensor
    """`(paths,)` positions of the cuts with the lowest cost."""
    shares: Tensor
    """`(cuts, paths)` weights of the mixture."""
    left: Tensor
    """`(paths,)`: what a move within `reach` of the best point could still gain, if the cost is convex."""


def searched(
    cut_at: Callable[[Tensor], Cut], start: Tensor, reach: float, iterations: int, is_enough: Callable[[Tensor], bool]
) -> Bundle:
    """Each path is searched by itself, from `(paths, unknowns)` points.

    Args:
        reach: The first step.
        is_enough: Whether to stop, given what each path's next step promises.
    """
    cuts, space = [cut_at(point := start)], _Space(start, iterations)
    best, before, steps = cuts[0], cuts[0].slopes, start.new_full((len(start), 1), reach)
    is_going_on = torch.zeros_like(steps, dtype=torch.bool)
    for _ in range(iterations):
        direction, promise = space.downhill(before)
        if is_enough(steps[:, 0] * promise):
            break
        cuts.append(cut := cut_at(point := point + steps * direction))
        is_better, failed = cut.costs < best.costs, cut.costs.isinf()[:, None]
        best = Cut(
            torch.minimum(cut.costs, best.costs), torch.where(is_better[:, None], cut.points, best.points), before
        )
        crossed = ((direction * cut.slopes).sum(1, keepdim=True) >= 0) & ~failed
        space.shrink((cut.slopes - before) * crossed)
        steps = steps * torch.where(failed, _SHRINK, torch.where(is_going_on & ~crossed, _GROW, 1.0))
        point, before = torch.where(failed, best.points, point), torch.where(crossed, cut.slopes, before)
        is_going_on = ~(crossed | failed)
    return _bundle(Cut(*map(torch.stack, zip(*cuts, strict=True))), reach)


class _Space:
    """For each path, the map I + left' right from the shrunken space to the unknowns. It gains a rank at a time."""

    def __init__(self, like: Tensor, rank: int) -> None:
        (self._left, self._right), self._rank = like.new_zeros(2, len(like), rank, like.shape[1]), 0

    def downhill(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The steepest step of unit length in that space, and what it gains to first order."""
        inner = self._mapped(slopes, self._left, self._right)
        return -self._mapped(_unit(inner), self._right, self._left), inner.norm(dim=1)

    def shrink(self, change: Tensor) -> None:
        axis = _unit(self._mapped(change, self._left, self._right))
        self._left[:, self._rank] = (_SHRINK - 1) * self._mapped(axis, self._right, self._left)
        self._right[:, self._rank], self._rank = axis, self._rank + 1

    def _mapped(self, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return x + (x[:, None] @ first[:, : self._rank].mT @ second[:, : self._rank])[:, 0]


def _unit(x: Tensor) -> Tensor:
    return x / x.norm(dim=1, keepdim=True).clamp(min=1e-300)


def _bundle(cuts: Cut, reach: float) -> Bundle:
    """From `(cuts, paths, ...)` cuts. The shortest mixture is found by non-negative least squares."""
    least, best = cuts.costs.min(0)
    moves = cuts.points[best, torch.arange(len(best))] - cuts.points
    errors = (least - cuts.costs - (cuts.slopes * moves).sum(2)).abs()
    columns = torch.cat([errors[..., None], reach * cuts.slopes], dim=2).numpy()
    shares = np.zeros(errors.shape)
    for path, own in enumerate(columns.swapaxes(0, 1)):
        shares[best[path], path] = 1.0
        if len(usable := np.flatnonzero(np.isfinite(own).all(1))) and (size := np.abs(own[best[path]]).max()) > 0:
            matrix = np.vstack([own[usable].T / size, np.ones(len(usable))])
            found = nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * len(usable))[0]
            shares[usable, path] = found / found.sum()
    mixture = np.einsum("kp,kpn->pn", shares, np.nan_to_num(columns, posinf=0.0))
    return Bundle(best, torch.from_numpy(shares), torch.from_numpy(np.abs(mixture).sum(1)))
