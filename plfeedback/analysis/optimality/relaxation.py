"""The gap of a problem with a horizon, by information relaxation (Brown, Smith and Sun, 2010).

A controller who knows a path's noise in advance does at least as well as any policy, even after paying a penalty that
costs every real policy nothing on average. The penalty is the learned value's martingale, linearised as in Brown and
Smith (2014). The gap is what a reference policy gains over the user's, plus what that controller gains over it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.gap import MAY_BE_LOOSE, MORE_ITERATIONS, Bound, Gap
from plfeedback.analysis.optimality.descent import Descent, Refined, Solved
from plfeedback.analysis.optimality.inner_problem import (
    InnerProblem,
    Penalty,
    lower_bound,
    mixed_lower_bound,
    replaying,
)
from plfeedback.analysis.optimality.reference import (
    MUCH_LESS,
    USELESS,
    ZERO,
    Reference,
    Remainder,
    Start,
    first_set,
    refuse_without_gradients,
)
from plfeedback.analysis.tails import ImportanceSample, WeightedPaths
from plfeedback.base.errors import add_note
from plfeedback.base.means import SampleMean, sample_mean
from plfeedback.base.precision import precise
from plfeedback.checks.convexity import convexity_flaw
from plfeedback.learning.values.bellman import Bellman
from plfeedback.learning.values.samples import FittingPaths
from plfeedback.model.initial import InitialLaw
from plfeedback.model.objectives import Entropic
from plfeedback.simulation.paths import Batch, Stream, generator_for
from plfeedback.simulation.simulator import Simulator

_STEPS, _FEWEST_PATHS, _MOST_PATHS = 1 << 13, 64, 256
"""A budget for the steps of all the paths that are solved at once, and limits on those paths."""
_MORE_PATHS, _MULTISTART_PATHS = 4, 32
_ITERATIONS, _ITERATIONS_FOR_A_PROOF, _STAGEWISE_ITERATIONS = 24, 60, 12
_LINEAR_POINTS, _CURVED_POINTS = 1 << 19, 1 << 16
"""Budgets for the draws of all steps and paths together: behind a gradient, and behind a curvature."""
_UNDECLARED = "A proof needs a problem that is pathwise_convex."
REFUTED = "It is not proven, since a test refuted the problem's pathwise_convex."
_ROUNDING = "Part of that is what fractions would gain over whole numbers, and no policy can have that part."


@dataclass(frozen=True)
class InformationRelaxation(Bound):
    """It is proven for a convex problem with bounded controls, and otherwise an estimate.

    Whole numbers are held against the best fractions, which can do no worse.

    Args:
        loose: A proven gap over this share of the value may give way to a far narrower estimate.
    """

    sample_class = FittingPaths
    loose: float = 0.01

    def check(self, simulator: Simulator) -> None:
        refuse_without_gradients(simulator)

    def gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        with bellman.simulator.threads():
            return self._gap(bellman, value, initial, paths, seed)

    def _gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        simulator, network = bellman.simulator, bellman.network
        is_convex, is_noisy = bool(simulator.problem.pathwise_convex), simulator.problem.noise_dim > 0
        if is_convex and (flaw := convexity_flaw(simulator.with_true_costs())):
            add_note(simulator.notes, flaw)
            is_convex = False
        reference = Reference(simulator, value, initial, seed, is_convex=is_convex)
        if reference.better is not reference.own and is_noisy:
            network = self.learn_value(reference.better, seed, start=network)
        solve = partial(_InnerSample, reference, Bellman(reference.better, network), self.loose)
        found = solve(paths)
        # So wide a gap may be the fault of the learned value. A bound with no penalty does not depend on it.
        if is_noisy and found.rest.mean.value > max(MUCH_LESS * abs(reference.cost), reference.small):
            found = min(found, solve(paths, is_charged=False), key=lambda each: each.rest.mean.value)
        if paths is None and found.rest.mean.doubt and found.rest.mean.stderr > reference.small:
            found = solve(_MORE_PATHS * found.paths, is_charged=found.is_charged)
        is_local = found.multistart.value > MUCH_LESS * reference.gain.plus(found.rest.mean).value > 0
        gap = reference.gap(found.rest, is_local=is_local)
        if reference.relaxed is reference.own:
            return gap
        is_rounding = gap.remedy == MAY_BE_LOOSE or (gap.remedy == MORE_ITERATIONS and not reference.found_by)
        reason = f"{gap.reason} It includes what fractions would gain over whole numbers."
        return replace(gap, reason=reason, remedy=_ROUNDING if is_rounding else gap.remedy)

    def residuals(
        self, bellman: Bellman, batch: Batch, draws: int, generator: torch.Generator, threshold: float
    ) -> Tensor:
        inner = InnerProblem(bellman, batch, threshold)
        start = inner.problem.objective.penalty(self.start_value(bellman.network, inner.batch.initial) - threshold)
        return precise(inner.own.outcomes) - precise(start) - precise(inner.martingale(draws, generator, inner.own))


class _InnerSample:
    """The inner problems of a sample of the reference policy's paths. The first batch chooses the method for all.

    Attributes:
        rest: The mean gain of their solutions over that policy.
        multistart: The part of it that only other starts of the search found.
    """

    def __init__(
        self, reference: Reference, bellman: Bellman, loose: float, paths: int | None, is_charged: bool = True
    ) -> None:
        simulator = bellman.simulator
        usual = _STEPS // simulator.grid.steps // (1 + simulator.problem.state_dim // 32)
        self._usual, self._key = min(max(usual, _FEWEST_PATHS), _MOST_PATHS), (reference.seed, Stream.GAP)
        self._reference, self._bellman, self.is_charged = reference, bellman, is_charged
        self._sample = ImportanceSample(simulator, reference.initial, paths or self._usual, self._key)
        self._part = next(self._sample.batches(self._usual))
        self._first, self.paths, self.multistart = self._solver(self._part, 0), self._sample.paths, ZERO
        unproven = REFUTED if simulator.problem.pathwise_convex else _UNDECLARED
        self.rest = self._proof(loose) if reference.is_convex else self._estimate(unproven)

    def _proof(self, loose: float) -> Remainder:
        (allowed, u), reference = first_set(self._bellman.simulator), self._reference
        if allowed.extreme(u) is None or allowed.nearest(u) is None:
            return self._estimate("A proof needs bounds on all the controls.")
        proof, gain = self._over_all(InnerSolver.proven), reference.gain.value
        if proof.value > max(loose * reference.size, gain):
            if not math.isfinite(provable := gain + proof.value):
                return self._estimate("No finite gap could be proven.")
            estimate = self._estimate(f"The gap that can be proven is far wider: {provable:.3g}.")
            is_settled = estimate.unresolved <= max(reference.small, MUCH_LESS * estimate.mean.value)
            is_useful = estimate.mean.value <= USELESS * max(reference.size, abs(reference.cost) + gain)
            if is_settled and is_useful and gain + estimate.mean.value < MUCH_LESS * provable:
                return estimate._replace(wider_proof=proof)
        is_attained = not self._bellman.normals and self._attained() > MUCH_LESS * proof.value
        return Remainder(proof, "The problem is convex, and its controls are bounded.", True, is_attained=is_attained)

    def _estimate(self, reason: str) -> Remainder:
        local, reference = self._mean_on_the_first_batch(self._first.local.gains), self._reference
        if local > reference.small and self._bellman.normals and self.is_charged:
            stagewise, promised = map(self._mean_on_the_first_batch, self._first.stagewise)
            if stagewise < MUCH_LESS * local and promised < max(reference.size, local):
                # The linear penalty is too weak here, and more starts would only exploit it further.
                return Remainder(self._over_all(lambda solver: solver.stagewise[0]), reason)
        if reference.starts and self.is_charged:
            gains = self._first.multistart(reference.starts, self._part.ordinary)
            self.multistart = self._in_costs(sample_mean(precise(gains)))
        mean = self._over_all(lambda solver: solver.refined.gains).plus(self.multistart._replace(doubt=""))
        unresolved = self._mean_on_the_first_batch(self._first.refined.unresolved)
        return Remainder(mean, reason, unresolved=unresolved, is_attained=self._attained() > MUCH_LESS * mean.value)

    def _attained(self) -> float:
        return self._mean_on_the_first_batch(self._first.refined.gains - self._first.refined.unresolved)

    def _solver(self, part: WeightedPaths, index: int) -> "InnerSolver":
        inner, negligible = InnerProblem(self._bellman, part.batch, self._reference.cost), self._reference.negligible
        return InnerSolver(inner, (*self._key, 1, index), part.weights, negligible, self.is_charged)

    def _mean_on_the_first_batch(self, gains: Tensor) -> float:
        return self._in_costs(sample_mean(*self._part.with_values(gains))).value

    def _over_all(self, method: Callable[["InnerSolver"], Tensor]) -> SampleMean:
        parts = [
            part.with_values(method(self._solver(part, index) if index else self._first))
            for index, part in enumerate(self._sample.batches(self._usual))
        ]
        return self._in_costs(sample_mean(*map(torch.cat, zip(*parts, strict=True))))

    def _in_costs(self, mean: SampleMean) -> SampleMean:
        """An entropic gain is in the mean exponential, which the choice of threshold makes 1 for the policy itself."""
        if not isinstance(objective := self._bellman.simulator.problem.objective, Entropic):
            return mean
        if not (left := 1 - objective.aversion * mean.value) > 0:
            return SampleMean(math.inf, math.inf)
        return SampleMean(-math.log(left) / objective.aversion, mean.stderr / left, mean.doubt)


class InnerSolver:
    """The ways of solving one batch's inner problems. Each gives `(paths,)` gains over the policy.

    Args:
        weights: `(paths,)` relative probabilities.
        negligible: A mean gain that is not worth a longer search.
        is_charged: Whether the penalty is paid.
    """

    def __init__(
        self, inner: InnerProblem, key: tuple[int, ...], weights: Tensor, negligible: float, is_charged: bool
    ) -> None:
        self._inner, self._generator = inner, generator_for(*key)
        self._weights, self._negligible, self._effort = weights, negligible, inner.bellman.simulator.effort
        self._linear: Penalty = lambda paths: torch.zeros_like(paths.outcomes)
        if is_charged:
            self._linear = inner.linear_penalty(self._draws(inner, _LINEAR_POINTS, 256), self._generator)

    def proven(self) -> Tensor:
        """At least the true gains, if the problem is convex."""
        inner, penalty = self._inner, self._inner.in_the_controls(self._linear)
        solved = Descent(inner).solve(partial(inner.cost, penalty), _ITERATIONS_FOR_A_PROOF)
        least = torch.maximum(*(lower_bound(inner, penalty, each) for each in (solved.controls, solved.last)))
        # Tangents must cancel in the controls themselves, and not only in offsets from a feedback.
        descent, solved = Descent(inner, is_open_loop=True), solved._replace(offsets=solved.controls)
        if (refined := self._refined(descent, penalty, solved)).tangents:
            least = least.maximum(mixed_lower_bound(inner, penalty, refined.controls, refined.tangents))
        return inner.own.outcomes - least

    @cached_property
    def local(self) -> Solved:
        """From the policy's own controls, by gradient steps alone."""
        return Descent(self._inner).solve(partial(self._inner.cost, self._linear), _ITERATIONS)

    @cached_property
    def refined(self) -> Refined:
        """The same, and on by the r-algorithm where those stall."""
        return self._refined(Descent(self._inner), self._linear, self.local)

    def _refined(self, descent: Descent, penalty: Penalty, solved: Solved) -> Refined:
        iterations = self._effort.search(self._effort.nonsmooth_iterations)
        return descent.refine(partial(self._inner.cost, penalty), solved, iterations, self._weights, self._negligible)

    @cached_property
    def stagewise(self) -> tuple[Tensor, Tensor]:
        """With each step solved alone on the policy's path, under the martingale itself; and what is still promised.

        A linear penalty cannot stop a controller from steering with noise that the control scales, or from sliding
        along a cost with no curvature. The martingale itself replaces each step's noise by its mean, and then the
        steps' gains add up, to second order. Many draws give each step's gradient, and a few its curvature. Where the
        last gradients still promise a vast gain, a stiff penalty has stalled the search.
        """
        inner, descent = self._inner, Descent(self._inner)
        (steps, paths, _), dim = inner.batch.noise.shape, inner.problem.state_dim

        def noise(points: int, most: int) -> Tensor:
            draws = self._draws(inner, points // (1 + dim // 64), most)
            return inner.bellman.draws_along(steps, draws, paths, self._generator).contiguous()

        def gradients_under(many: Tensor) -> Tensor:
            parts = many.chunk(4 if dim >= 8 else 1, dim=1)  # Autograd keeps every step of a part in memory.
            return torch.stack([descent.gradients(inner.stagewise_cost(part)) for part in parts]).mean(0)

        gradients, others = (gradients_under(noise(_LINEAR_POINTS, 256)) for _ in range(2))
        solved = descent.solve(
            cost := inner.stagewise_cost(noise(_CURVED_POINTS, 64)), _STAGEWISE_ITERATIONS, gradients
        )
        # The gradients' own noise adds as much to the gain under them as it takes from the gain under other draws.
        gains = solved.gains - ((others - gradients) * solved.offsets).sum((0, 1, 3)) / 2
        # A rare path may go where the value's curvature is poorly known, so its gain is capped.
        gains = torch.minimum(gains, torch.maximum(self.local.gains, gains.quantile(0.9)))
        return gains, descent.predicted_decrease(cost, solved)[1]

    def multistart(self, starts: Sequence[Start], paths: int) -> Tensor:
        """What searches from other starts gain beyond `refined`, on the first of so many paths."""
        near, paths = self._inner, min(paths, _MULTISTART_PATHS)
        far = InnerProblem(near.bellman, near.batch.rows(torch.arange(paths).repeat(len(starts))), near.threshold)
        penalty = far.linear_penalty(self._draws(far, _LINEAR_POINTS // 8, 64), self._generator)
        raw = torch.stack([start.raw for start in starts]).repeat_interleave(paths, dim=0)
        solved = Descent(far, raw).solve(partial(far.cost, penalty), _ITERATIONS)
        with torch.no_grad():
            found = far.simulate(replaying(solved.controls))
            # Far from the policy's paths, the linear penalty undercharges for lucky noise. The martingale does not.
            exact = partial(far.martingale, self._draws(far, _LINEAR_POINTS // 4, 64), self._generator)
            gains = far.own.outcomes - found.outcomes + torch.minimum(penalty(found), exact(found) - exact(far.own))
        return (gains.nan_to_num(0.0, 0.0).view(-1, paths).amax(0) - self.refined.gains[:paths]).relu()

    def _draws(self, inner: InnerProblem, points: int, most: int) -> int:
        """For each step of each path: a power of two, within a budget for all together."""
        (steps, paths, normals), points = inner.batch.noise.shape, round(self._effort.penalty_draws * points)
        affordable = points // (steps * paths * (1 + inner.problem.state_dim // 32))
        return min(1 << max(affordable, 4).bit_length() - 1, most) if normals else 2
