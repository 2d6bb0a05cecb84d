"""Solves the inner problems of all paths at once.

First come projected gradient steps, whose sizes follow a secant rule like that of Barzilai and Borwein (1988). Those
stall at a kink, or in the narrow valley of a stiff penalty. Shor's r-algorithm (Shor, 1985) then takes over. Each time
it crosses the valley, it contracts space in the direction in which the gradient changed, until it can move along the
floor. The gradients that it meets form a bundle (Lemaréchal, 1978), whose shortest convex combination says how much is
left to gain. At a kink, no single gradient can say that.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from plfeedback.analysis.optimality.inner_problem import Chooser, Cost, InnerProblem
from plfeedback.base.precision import like, precise
from plfeedback.base.progress import progress
from plfeedback.learning.values.bellman import gradients_of
from plfeedback.model.controls import Box, ControlSet, Unbounded
from plfeedback.model.policy import Policy
from plfeedback.policies.scaled import ScaledPolicy, control_for

_FIRST_MOVE = 0.05
"""As a share of the size of the controls, which is also the longest move."""
_SHRINK, _GROW = 0.5, 1.6
_USUAL_TRIALS = 40
_CONTRACTION, _LENGTHENING = 1 / 3, 1.5
"""In the r-algorithm: of space across a valley, and of a step that goes on downhill."""
_STALLED, _SETTLED = 0.2, 0.01
"""Descent has stalled if its gradients still promise the first share of what it gained. The r-algorithm then goes on
until its next step promises under the second share of that amount."""
_STEPS_FOR_SHOR, _NUMBERS_FOR_SHOR = 4000, 1 << 23
"""Budgets for the r-algorithm: the steps of all its simulations, and the numbers in all its gradients."""


class Solved(NamedTuple):
    gains: Tensor
    """`(paths,)`: how far the cost fell, with an allowance for what more iterations would find."""
    controls: Tensor
    """`(steps, reads, paths, control)` with the lowest cost. `reads` counts a scheme's calls of the policy a step."""
    last: Tensor
    """The same, of the last iteration."""
    offsets: Tensor
    """From the policy's feedback, with the lowest cost."""
    first: Tensor
    """The costs at the start."""


class Refined(NamedTuple):
    gains: Tensor
    """`(paths,)`: how far the cost fell, with what is `unresolved`."""
    unresolved: Tensor
    """`(paths,)`: what the gradients at the best point still predicted_decrease, where the search stalled."""
    controls: Tensor
    """`(steps, reads, paths, control)` with the lowest cost. `reads` counts a scheme's calls of the policy a step."""
    tangents: list[tuple[Tensor, Tensor]]
    """`(paths,)` shares and controls. The combination of the cost's tangents there is the flattest that was found."""


class _Trial(NamedTuple):
    costs: Tensor
    offsets: Tensor
    """After projection onto the control set."""
    gradients: Tensor
    controls: Tensor


@dataclass(frozen=True)
class _Offset:
    """The `Rule` of a search. It is given an offset and then any raw outputs, and gives the control and what is left of
    the offset in the set."""

    policy: Policy = field(compare=False)
    admissible: Callable[[Tensor, Tensor], ControlSet] = field(compare=False)
    width: int
    projects: bool
    is_open_loop: bool
    reads_raw: bool

    def __call__(self, t: Tensor, x: Tensor, given: Tensor) -> Tensor:
        policy, offset, raw = self.policy, given[:, : self.width], given[:, self.width :]
        if not self.projects:
            scaled = cast(ScaledPolicy, policy)
            u = scaled.control(t, x, offset + (raw if self.reads_raw else scaled.raw(t, x)))
            return torch.cat([u, offset.detach()], dim=1)
        base = 0.0 if self.is_open_loop else policy(t, x)
        wanted = control_for(policy, t, x, raw).detach() if self.reads_raw else base + offset.detach()
        u = cast(Tensor, self.admissible(t, x).nearest(wanted))
        # A straight-through gradient (Bengio, Léonard and Courville, 2013) lets a control leave its bound again.
        return torch.cat([u + (offset - offset.detach()), (u - base).detach()], dim=1)


class Descent:
    """The unknowns are offsets from the policy's feedback.

    Near the best policy, an offset at one step leaves the best offsets at the others unchanged. So each finds its own
    step size, and tens of iterations do the work of hundreds on the controls themselves. Where the control set has no
    `nearest`, the offsets are to the network's raw outputs.

    Args:
        raw_start: `(paths, output)` raw outputs to start from, held through all steps. They replace the feedback.
        is_open_loop: Whether the unknowns are the controls themselves.
    """

    def __init__(self, inner: InnerProblem, raw_start: Tensor | None = None, *, is_open_loop: bool = False) -> None:
        self._inner, self._raw_start, self._is_open_loop = inner, raw_start, is_open_loop or raw_start is not None
        self._policy = policy = cast(Policy, inner.bellman.simulator.policy)
        t, x, own = inner.bellman.times[0], inner.batch.initial, inner.own.controls
        allowed = inner.admissible(t, x)
        self._projects = allowed.nearest(own[0, 0]) is not None
        # A subclass of Box with a projection of its own, such as Allocation, couples the coordinates.
        self._is_separable = type(allowed).nearest in (Box.nearest, Unbounded.nearest) or not self._projects
        with torch.no_grad():
            if self._projects:
                centre = policy.control_near_centre(t, x)
                moves = (policy.control_near_centre(t, x, 1.0) - centre, (own - centre).flatten(0, 2))
                size = torch.maximum(*(each.square().mean(0).sqrt() for each in moves))
                far = None if raw_start is None else control_for(policy, t, x, raw_start) - centre
            else:
                size, far = cast(ScaledPolicy, policy).output_unit, raw_start
        self._start = size.new_zeros(*own.shape[:3], len(size))
        self._size = self._length(size if far is None else torch.maximum(size, far.abs() / 4))

    def gradients(self, cost: Cost) -> Tensor:
        """Of the costs by the offsets, at the start."""
        return self._trial(cost, self._start, is_first=True).gradients

    def solve(self, cost: Cost, iterations: int, gradients: Tensor | None = None) -> Solved:
        """Lower `(1, paths)` costs, or `(steps, paths)` costs that each depend on one step's controls.

        Args:
            gradients: Add the linear term that gives the cost these gradients at the start.
        """
        iterations = self._inner.bellman.simulator.effort.search(iterations)
        first = self._trial(cost, self._start, is_first=True)
        tilt = torch.zeros_like(first.gradients) if gradients is None else gradients - first.gradients
        best = before = first = first._replace(gradients=first.gradients + tilt)
        lengths = self._length(first.gradients)
        typical, most = lengths.square().mean(2, keepdim=True).sqrt(), 2 * lengths.quantile(0.7, dim=2, keepdim=True)
        typical = torch.where(most > 0, typical.minimum(most), typical)  # A few extreme paths must not slow the rest.
        rates, earlier = _FIRST_MOVE * self._size / typical.clamp(min=1e-30), first.costs
        with progress("searching", iterations) as advance:
            for iteration in range(iterations):
                rates = torch.minimum(rates, self._size / self._length(before.gradients).clamp(min=1e-30))
                trial = self._trial(cost, before.offsets - rates * before.gradients)
                if gradients is not None:
                    tilted = trial.costs + (tilt * trial.offsets).sum((1, 3))
                    trial = trial._replace(costs=tilted, gradients=trial.gradients + tilt)
                move = trial.offsets - before.offsets
                was, now = self._by_block(before.gradients * move), self._by_block(trial.gradients * move)
                secant = torch.where(was < now, was / (was - now), _GROW).clamp(_SHRINK, _GROW)
                failed = trial.costs.isinf()
                rates = rates * torch.where(failed[:, None, :, None], _SHRINK**2, torch.where(was < 0, secant, 1.0))
                best, before = _either(trial.costs < best.costs, trial, best), _either(failed, before, trial)
                if iteration == 2 * iterations // 3:
                    earlier = best.costs
                advance()
        # The gain of the last third counts twice, as an allowance for what more iterations would find.
        gains = (first.costs - best.costs) + (earlier - best.costs)
        return Solved(gains.nan_to_num(0.0, 0.0).sum(0), best.controls, before.controls, best.offsets, first.costs)

    def predicted_decrease(self, cost: Cost, solved: Solved) -> tuple[_Trial, Tensor]:
        """The best point, and the `(paths,)` gains that its gradients promise for one more move of the first size."""
        best = self._trial(cost, solved.offsets)
        downhill = best.gradients / self._length(best.gradients).clamp(min=1e-30)
        moved = self._trial(cost, best.offsets - _FIRST_MOVE * self._size * downhill)
        return best, (best.gradients * (best.offsets - moved.offsets)).sum((0, 1, 3)).relu()

    def refine(self, cost: Cost, solved: Solved, iterations: int, weights: Tensor, negligible: float) -> Refined:
        """Search on by the r-algorithm, if the gradients at the best point still predicted_decrease much.

        Args:
            cost: Gives `(1, paths)` costs.
            weights: `(paths,)` probabilities.
        """

        def mean(amounts: Tensor) -> float:
            return (weights @ precise(amounts).nan_to_num(0.0, 0.0, 0.0) / weights.sum()).item()

        best, promised = self.predicted_decrease(cost, solved)
        if mean(promised) <= (enough := max(_STALLED * mean(solved.gains), negligible)):
            return Refined(solved.gains, torch.zeros_like(promised), solved.controls, [])
        shape, trials = best.offsets.movedim(2, 0).shape, []

        def rows(values: Tensor) -> Tensor:
            return precise(values.movedim(2, 0).flatten(1))

        def cut_at(points: Tensor) -> _Cut:
            wanted = like(points.view(shape).movedim(0, 2), self._size) * self._size
            trials.append(trial := self._trial(cost, wanted))
            outside = wanted - trial.offsets
            is_cut = self._length(outside) > 1e-6 * (
                self._size + self._length(trial.controls if self._projects else wanted)
            )
            normal = is_cut * outside / self._length(outside).clamp(min=1e-30)
            # A gradient that leads out of the set is reflected, which leaves the plane under the cost inside the set.
            gradients = trial.gradients - 2 * normal * self._by_block(trial.gradients * normal).clamp(max=0)
            return _Cut(precise(trial.costs[0]), rows(trial.offsets / self._size), rows(gradients * self._size))

        iterations = min(iterations, _STEPS_FOR_SHOR // shape[1], _NUMBERS_FOR_SHOR // best.offsets.numel())
        start = rows(best.offsets / self._size)
        bundle = _r_algorithm(cut_at, start, _FIRST_MOVE, iterations, lambda next: mean(next) < _SETTLED * enough)
        paths = torch.arange(shape[0])
        costs, controls = (torch.stack([getattr(each, name) for each in trials]) for name in ("costs", "controls"))

        def controls_of(positions: Tensor) -> Tensor:
            return controls[positions, :, :, paths].movedim(0, 2)

        shares, positions = bundle.shares.topk(int((bundle.shares > 0).sum(0).max()), dim=0)
        unresolved = torch.minimum(like(bundle.left, promised), promised)
        gains = (solved.first[0] - costs[bundle.best, 0, paths]).nan_to_num(0.0, 0.0) + unresolved
        tangents = [*zip(shares, map(controls_of, positions), strict=True)]
        return Refined(gains, unresolved, controls_of(bundle.best), tangents)

    def _by_block(self, values: Tensor) -> Tensor:
        """Where the set couples the coordinates, a projected step must have one size for all of them."""
        return values if self._is_separable else values.sum(-1, keepdim=True)

    def _length(self, values: Tensor) -> Tensor:
        return values.abs() if self._is_separable else values.norm(dim=-1, keepdim=True)

    def _trial(self, cost: Cost, offsets: Tensor, is_first: bool = False) -> _Trial:
        given = offsets = offsets.detach().requires_grad_()
        raw, width = self._raw_start if is_first or not self._projects else None, offsets.shape[3]
        if raw is not None:
            given = torch.cat([offsets, raw.expand(*offsets.shape[:3], -1)], dim=3)
        rule = _Offset(self._policy, self._inner.admissible, width, self._projects, self._is_open_loop, raw is not None)
        runs = 1 if raw is not None and self._projects else self._inner.bellman.simulator.effort.search(_USUAL_TRIALS)
        costs, chosen = cost(Chooser(rule, given, runs))
        gradients = gradients_of(costs, offsets)[0].nan_to_num(0.0, 0.0, 0.0)
        used, cut = (each.contiguous() for each in chosen.detach().tensor_split([-width], dim=3))
        return _Trial(costs.detach().nan_to_num(torch.inf, torch.inf, torch.inf), cut, gradients, used)


def _either(where: Tensor, one: _Trial, other: _Trial) -> _Trial:
    parts = (torch.where(where[:, None, :, None], *pair) for pair in zip(one[1:], other[1:], strict=True))
    return _Trial(torch.where(where, one.costs, other.costs), *parts)


class _Cut(NamedTuple):
    """A plane under each path's cost, in float64."""

    costs: Tensor
    """`(paths,)`, and infinite where the problem failed."""
    points: Tensor
    """`(paths, unknowns)`: where it touches, which is the admissible point nearest to the one that was asked for."""
    gradients: Tensor
    """`(paths, unknowns)`, such that no step downhill leads further out of the set."""


class _Bundle(NamedTuple):
    best: Tensor
    """`(paths,)` positions of the cuts with the lowest cost."""
    shares: Tensor
    """`(cuts, paths)` weights of the shortest convex combination of their gradients."""
    left: Tensor
    """`(paths,)`: what a move within `reach` of the best point could still gain, if the cost is convex."""


def _r_algorithm(
    cut_at: Callable[[Tensor], _Cut], start: Tensor, reach: float, iterations: int, is_enough: Callable[[Tensor], bool]
) -> _Bundle:
    """Each path is searched by itself, from `(paths, unknowns)` points.

    Args:
        reach: The first step.
        is_enough: Whether to stop, given what each path's next step promises.
    """
    cuts, space = [cut_at(point := start)], _Space(start, iterations)
    best, before, steps = cuts[0], cuts[0].gradients, start.new_full((len(start), 1), reach)
    is_going_on = torch.zeros_like(steps, dtype=torch.bool)
    for _ in range(iterations):
        direction, predicted_decrease = space.downhill(before)
        if is_enough(steps[:, 0] * predicted_decrease):
            break
        cuts.append(cut := cut_at(point := point + steps * direction))
        is_better, failed = cut.costs < best.costs, cut.costs.isinf()[:, None]
        best = _Cut(
            torch.minimum(cut.costs, best.costs), torch.where(is_better[:, None], cut.points, best.points), before
        )
        crossed = ((direction * cut.gradients).sum(1, keepdim=True) >= 0) & ~failed
        space.shrink((cut.gradients - before) * crossed)
        steps = steps * torch.where(failed, _CONTRACTION, torch.where(is_going_on & ~crossed, _LENGTHENING, 1.0))
        point, before = torch.where(failed, best.points, point), torch.where(crossed, cut.gradients, before)
        is_going_on = ~(crossed | failed)
    return _bundle(_Cut(*map(torch.stack, zip(*cuts, strict=True))), reach)


class _Space:
    """For each path, the map I + left' right from the contracted space to the unknowns. It gains a rank at a time."""

    def __init__(self, like: Tensor, rank: int) -> None:
        (self._left, self._right), self._rank = like.new_zeros(2, len(like), rank, like.shape[1]), 0

    def downhill(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """The steepest step of unit length in that space, and what it gains to first order."""
        inner = self._mapped(gradients, self._left, self._right)
        return -self._mapped(_unit(inner), self._right, self._left), inner.norm(dim=1)

    def shrink(self, change: Tensor) -> None:
        axis = _unit(self._mapped(change, self._left, self._right))
        self._left[:, self._rank] = (_CONTRACTION - 1) * self._mapped(axis, self._right, self._left)
        self._right[:, self._rank], self._rank = axis, self._rank + 1

    def _mapped(self, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return x + (x[:, None] @ first[:, : self._rank].mT @ second[:, : self._rank])[:, 0]


def _unit(x: Tensor) -> Tensor:
    return x / x.norm(dim=1, keepdim=True).clamp(min=1e-300)


def _bundle(cuts: _Cut, reach: float) -> _Bundle:
    """From `(cuts, paths, ...)` cuts. The shortest combination is found by non-negative least squares.

    That is the point of least norm in their convex hull (Wolfe, 1976; Lawson and Hanson, 1974).
    """
    least, best = cuts.costs.min(0)
    moves = cuts.points[best, torch.arange(len(best))] - cuts.points
    errors = (least - cuts.costs - (cuts.gradients * moves).sum(2)).abs()
    columns = torch.cat([errors[..., None], reach * cuts.gradients], dim=2).numpy()
    shares = np.zeros(errors.shape)
    for path, own in enumerate(columns.swapaxes(0, 1)):
        shares[best[path], path] = 1.0
        if len(usable := np.flatnonzero(np.isfinite(own).all(1))) and (size := np.abs(own[best[path]]).max()) > 0:
            matrix = np.vstack([own[usable].T / size, np.ones(len(usable))])
            found = nnls(matrix, np.eye(1, len(matrix), len(matrix) - 1)[0], maxiter=50 * len(usable))[0]
            shares[usable, path] = found / found.sum()
    mixture = np.einsum("kp,kpn->pn", shares, np.nan_to_num(columns, posinf=0.0))
    return _Bundle(best, torch.from_numpy(shares), torch.from_numpy(np.abs(mixture).sum(1)))
