"""The inner problem of an information relaxation: the least cost of a path whose noise is known, less a penalty.

Where that problem is convex, any controls give a lower bound on its minimum, however far from the best they are. The
cost lies above its tangent there. Going back from the last control, each is moved to the end of its set that the
tangent favours, which is the duality gap of Frank and Wolfe (1956). Where the set moves with the state, that end's
value is convex in the earlier controls, so its own tangent joins the cost's.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.base.precision import like, precise
from plfeedback.base.progress import progress
from plfeedback.learning.values.bellman import Bellman, Rule, gradients_of, martingale_increment
from plfeedback.model.controls import ControlSet, unvalidated
from plfeedback.model.laws import noise_from
from plfeedback.model.problem import has_fixed_controls
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.scan import spans


class Chooser(NamedTuple):
    """A rule that is applied for each control that the scheme reads."""

    rule: Rule
    given: Tensor | None = None
    """`(steps, reads, paths, any)` numbers for it."""
    runs: int = 1
    """About how many simulations will have this rule."""


class ControlledPaths(NamedTuple):
    points: Tensor
    """`(steps, paths, state + 1 + control)`: the state, the cost so far and the step's first control."""
    controls: Tensor
    """`(steps, reads, paths, control)`."""
    outcomes: Tensor
    """`(paths,)` costs or, under a risk objective, its penalties on them. Their mean is what is minimised."""
    chosen: Tensor
    """The controls, with all else that the rule gave."""


Cost = Callable[[Chooser], tuple[Tensor, Tensor]]
"""`(1, paths)` or `(steps, paths)` costs, and all that the rule gave, as `(steps, reads, paths, any)`."""
Penalty = Callable[[ControlledPaths], Tensor]
"""`(paths,)` charges, whose mean is zero on the paths of any policy that cannot see the future."""


class InnerProblem:
    """The noise of some paths, and what any controls would cost under it. `own` holds the policy's paths.

    Args:
        threshold: About the value, as a cost. The outcomes of an entropic objective are exponentials of the excess.
    """

    def __init__(self, bellman: Bellman, batch: Batch, threshold: float) -> None:
        self.bellman, self.batch, self.problem = bellman, bellman.simulator.on_device(batch), bellman.simulator.problem
        self.threshold = 0.0 if self.problem.objective.is_mean else threshold
        self._drawn = noise_from(self.problem, self.batch.noise, 0, self.batch.initial)
        with torch.no_grad():
            self.own = self.simulate(Chooser(bellman.simulator.policy, runs=2))

    def admissible(self, t: Tensor, x: Tensor) -> ControlSet:
        with unvalidated():
            return self.problem.admissible(t, x)

    def simulate(self, choose: Chooser) -> ControlledPaths:
        given, dim = () if choose.given is None else choose.given.unbind(1), self.problem.controls.dim
        x, found = self.bellman.walk(choose.rule, choose.runs, self.batch.initial, self._drawn, *given)
        states, costs, chosen = self._parts(found)
        chosen = chosen.unflatten(2, (len(given), -1) if given else (-1, dim)).transpose(1, 2)
        paid = torch.cat([torch.full_like(costs[:1], -self.threshold), costs]).cumsum(0)
        outcomes = self.problem.objective.penalty(paid[-1, :, 0] + self.problem.terminal_cost(x).to(x))
        controls = chosen[..., :dim]
        return ControlledPaths(torch.cat([states, paid[:-1], controls[:, 0]], dim=2), controls, outcomes, chosen)

    def cost(self, penalty: Penalty, choose: Chooser) -> tuple[Tensor, Tensor]:
        """A `Cost`: `(1, paths)` outcomes less the penalty."""
        paths = self.simulate(choose)
        return (paths.outcomes - penalty(paths))[None], paths.chosen

    def martingale(self, draws: int, generator: torch.Generator, paths: ControlledPaths) -> Tensor:
        """The sum of the martingale increments along the paths. As a penalty, it is the tightest, and the slowest."""

        def increments(first: int, points: Tensor, noise: Tensor) -> Tensor:
            return martingale_increment(self._outcomes(first, points, noise).transpose(0, 1))

        return self._along(paths, increments, draws, generator).sum(0)

    def linear_penalty(self, draws: int, generator: torch.Generator) -> Penalty:
        """The martingale, linearised along the policy's own paths."""

        def slopes(first: int, points: Tensor, noise: Tensor) -> Tensor:
            outcomes = self._outcomes(first, points := points.repeat(1, 1 + draws, 1, 1).requires_grad_(), noise)
            return martingale_increment(gradients_of(outcomes, points)[0].transpose(0, 1))

        gradients = self._along(self.own, slopes, draws, generator)
        return lambda paths: (gradients * (paths.points - self.own.points)).sum((0, 2))

    def in_the_controls(self, linear: Penalty) -> Penalty:
        """The same, linearised through the dynamics too, so that a convex problem stays convex."""
        controls = self.own.controls.clone().requires_grad_()
        (gradients,) = gradients_of(linear(self.simulate(replaying(controls))), controls)
        return lambda paths: (gradients * (paths.controls - self.own.controls)).sum((0, 1, 3))

    def stagewise_cost(self, noise: Tensor) -> Cost:
        """`(steps, paths)` mean outcomes over `(steps, draws, paths, any)`, if only that step leaves the policy."""
        x, paid, _ = self._parts(self.own.points[:, None])

        def cost(choose: Chooser) -> tuple[Tensor, Tensor]:
            first, *later = cast(Tensor, choose.given)[:, :, None].unbind(1)
            chosen = self.bellman.choices(choose.rule, choose.runs, x[:, 0], first[:, 0])[:, None]
            u, rule = chosen[..., : self.problem.controls.dim], choose.rule if later else None
            found = self.bellman.q_values_along(0, x, u, noise, rule, *later)
            chosen = torch.cat([chosen[:, 0], found[:, 0, :, 1:]], dim=2).unflatten(2, (1 + len(later), -1))
            return self._with_paid(paid, found[..., 0]).mean(1), chosen.transpose(1, 2)

        return cost

    def _along(
        self, paths: ControlledPaths, function: Callable[..., Tensor], draws: int, generator: torch.Generator
    ) -> Tensor:
        """`function(first, points, noise)` for a few steps at a time. On their second axis, the real noise is first."""
        (steps, count, _), found = self.batch.noise.shape, []
        with progress("penalty", steps) as advance:
            for span in spans(steps, (1 + draws) * count, self.problem.state_dim):
                real = self.batch.noise[span, None]
                noise = torch.cat([real, self.bellman.draws_along(len(real), draws, count, generator)], dim=1)
                found.append(function(span.start, paths.points[span, None], noise))
                advance(len(real))
        return torch.cat(found)

    def _parts(self, point: Tensor) -> tuple[Tensor, ...]:
        return point.split([dim := self.problem.state_dim, 1, point.shape[-1] - dim - 1], dim=-1)

    def _outcomes(self, first: int, points: Tensor, noise: Tensor) -> Tensor:
        x, paid, u = self._parts(points)
        return self._with_paid(paid, self.bellman.q_values_along(first, x, u, noise)[..., 0])

    def _with_paid(self, paid: Tensor, q_values: Tensor) -> Tensor:
        # Under the mean, what was paid before is the same for every draw.
        return q_values if self.problem.objective.is_mean else self.problem.objective.penalty(paid[..., 0] + q_values)


def replaying(controls: Tensor) -> Chooser:
    """With these `(steps, reads, paths, control)` controls."""
    return Chooser(_as_given, controls, runs=4)


def _as_given(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return u


def lower_bound(inner: InnerProblem, penalty: Penalty, controls: Tensor) -> Tensor:
    """`(paths,)` lower bounds. A path without one gets minus infinity.

    Args:
        penalty: Linear in the controls.
        controls: `(steps, reads, paths, control)`, all admissible.
    """
    return _least_of_the_tangent(inner, lambda paths: paths.outcomes - penalty(paths), controls)


def mixed_lower_bound(
    inner: InnerProblem, penalty: Penalty, controls: Tensor, tangents: Sequence[tuple[Tensor, Tensor]]
) -> Tensor:
    """`lower_bound` from a convex combination of tangents, each with its `(paths,)` shares and its controls.

    At a kink every tangent is steep, while a combination of those on its two sides can be flat.
    """
    level, gradients = torch.zeros(controls.shape[2], dtype=torch.float64), torch.zeros_like(precise(controls))
    for shares, touching in tangents:
        costs = inner.cost(penalty, replaying(touching := touching.clone().requires_grad_()))[0][0]
        gradient, touching = precise(gradients_of(costs, touching)[0]), precise(touching.detach())
        rounding = torch.finfo(controls.dtype).eps * (gradient * touching).abs()
        height = precise(costs.detach()) + (gradient * (precise(controls) - touching) - rounding).sum((0, 1, 3))
        level += torch.where(shares > 0, shares * height, 0.0)
        gradients += torch.where(shares[:, None] > 0, shares[:, None] * gradient, 0.0)
    level, gradients = like(level, controls), like(gradients, controls)
    return _least_of_the_tangent(
        inner, lambda paths: level + (gradients * (paths.controls - controls)).sum((0, 1, 3)), controls
    )


def _least_of_the_tangent(inner: InnerProblem, cost: Callable[[ControlledPaths], Tensor], controls: Tensor) -> Tensor:
    controls, allowed = controls.clone().requires_grad_(), inner.admissible(inner.bellman.times[0], inner.batch.initial)
    if has_fixed_controls(inner.problem) and allowed is inner.problem.controls:
        costs = cost(inner.simulate(replaying(controls)))
        gradients, u = gradients_of(costs, controls)[0].flatten(0, 2), controls.detach().flatten(0, 2)
        slacks = (gradients * (u - cast(Tensor, allowed.extreme(gradients)))).view(controls.shape)
        least = costs.detach() - slacks.sum((0, 1, 3))
    else:
        least = _least_from_the_last(inner, cost, controls)
    return least.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _least_from_the_last(inner: InnerProblem, cost: Callable[[ControlledPaths], Tensor], controls: Tensor) -> Tensor:
    """Autograd visits the controls from the last to the first, so each is minimised out in its backward pass."""
    slacks = []

    class Tangent(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            context.save_for_backward(t, x, u)
            return u.clone()

        @staticmethod
        def backward(context: Any, *gradients: Tensor) -> tuple[None, Tensor, Tensor]:
            (t, x, u), (gradient,) = context.saved_tensors, gradients
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                end = cast(Tensor, inner.admissible(t, x).extreme(gradient))
                slacks.append((gradient * (u - end)).sum(1).detach())
                return None, gradients_of(gradient * end, x)[0], gradient

    costs = cost(inner.simulate(Chooser(Tangent.apply, controls, runs=0)))
    gradients_of(costs, controls)
    return costs.detach() - torch.stack(slacks).sum(0)
