"""The gap of a stationary problem, from what one step of policy improvement would gain under the learned value.

By the performance difference lemma (Kakade and Langford, 2002), a policy falls behind the best one by the advantages
of the best controls, summed over the states that the best policy visits. Summed over its own states instead, they are
right to second order near the optimum. So this is an estimate, and it is taken around a better policy where a little
training finds one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.gap import SMALL, Bound, Gap
from plfeedback.analysis.optimality.descent import Descent
from plfeedback.analysis.optimality.inner_problem import Chooser, InnerProblem
from plfeedback.analysis.optimality.reference import Reference, Remainder, refuse_without_gradients
from plfeedback.analysis.tails import ImportanceSample
from plfeedback.base.means import SampleMean, sample_mean
from plfeedback.base.precision import like, precise
from plfeedback.formulations.stationary.horizon import weighted
from plfeedback.formulations.stationary.value import ExploringRuns, StationaryValue
from plfeedback.learning.values.bellman import Bellman
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import noise_from
from plfeedback.model.policy import Policy
from plfeedback.model.stationary import is_average
from plfeedback.simulation.modes import is_rounded
from plfeedback.simulation.paths import Batch, Stream, generator_for
from plfeedback.simulation.scan import spans
from plfeedback.simulation.simulator import Simulator

_CHUNK, _DRAWS, _ITERATIONS, _NONSMOOTH_ITERATIONS = 320, 64, 16, 60
_SWEEPS = 4
"""Of moves by one unit, in each whole-number coordinate."""
_REASON = "It is what changing one step's controls would gain under the learned value, which proves nothing."
_DOUBTFUL, _STANDARD_ERRORS = 0.01, 3.0
"""A gap over this share of the value is unreliable if simulation refutes its gains by so many standard errors."""
_REFUTED = (
    "That says little about the policy: in a simulation, the controls that the learned value prefers do worse than "
    "the policy's own. To judge it, compare it with a rule that you trust, or with a longer training."
)


class _Advantages(NamedTuple):
    """In each state: the policy's control, the greedy one under the learned value, and what that should save."""

    own: Tensor
    greedy: Tensor
    gains: Tensor
    unresolved: Tensor


class PolicyImprovement(Bound):
    """A gain that is not small is tested in a simulation, since it may come from an error in the learned value."""

    sample_class = ExploringRuns

    def check(self, simulator: Simulator) -> None:
        refuse_without_gradients(simulator)

    def learn_value(self, simulator: Simulator, seed: int, start: ValueNetwork | None = None) -> ValueNetwork:
        with simulator.threads():
            return super().learn_value(simulator, seed, start)

    def gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        with bellman.simulator.threads():
            return self._gap(bellman, value, initial, paths, seed)

    def _gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        reference, key = Reference(bellman.simulator, value, initial, seed, relaxes=False), (seed, Stream.GAP)
        better, size, generator = reference.better, reference.size, generator_for(*key, 2)
        bellman = Bellman(better, self.learn_value(better, seed) if reference.found_by else bellman.network)
        count, times = paths or better.effort.gap_states, bellman.times[:-1]
        sample = ImportanceSample(better, initial, count, (*key, 0))
        by_date = precise(weighted(better.problem, times, torch.ones_like(times)))
        x, weights = _visited(better, sample, count, by_date / by_date.sum(), generator)
        negligible = reference.negligible / by_date.sum().item()

        def advantages(under: Bellman, chunk: int) -> _Advantages:
            parts = zip(x.split(chunk), weights.split(chunk), strict=True)
            found = [_advantages(under, *part, negligible, generator) for part in parts]
            return _Advantages(*map(torch.cat, zip(*found, strict=True)))

        def total(amounts: Tensor) -> SampleMean:
            return sample_mean(by_date.sum() * precise(amounts).nan_to_num(0.0, 0.0, 0.0), weights)

        rest, is_refuted = total((found := advantages(bellman, _CHUNK)).gains), False
        rollouts = _Rollouts(better, bellman.network, generator)
        if rest.value > SMALL * size and not bellman.normals:  # With no noise, a rollout gives the exact Q-value.
            rest = total((found := advantages(rollouts, better.effort.gap_states)).gains)
        elif rest.value > SMALL * size:
            with torch.no_grad():
                simulated = -rollouts.costs(x, torch.stack([found.own, found.greedy])).diff(dim=0)[0]
            shortfall = total(precise(found.gains) - simulated)
            if is_refuted := shortfall.value > _STANDARD_ERRORS * shortfall.stderr:
                # To second order, an error in the value's gradient adds to a gain what it takes from the simulated one.
                mean = total((precise(found.gains) + simulated) / 2)
                if abs(mean.value) + 2 * mean.stderr < min(rest.value, _DOUBTFUL * size):
                    rest = mean._replace(value=abs(mean.value))
        gap = reference.gap(Remainder(rest, _REASON, unresolved=total(found.unresolved).value))
        is_misleading = is_refuted and rest.value > _DOUBTFUL * size >= reference.gain.value
        return replace(gap, remedy=_REFUTED) if is_misleading else gap

    def residuals(
        self, bellman: Bellman, batch: Batch, draws: int, generator: torch.Generator, threshold: float
    ) -> Tensor:
        times, states, controls, _ = bellman.simulator.paths(batch, record=True)
        total = -precise(self.start_value(bellman.network, states[0]))
        for span in spans(len(controls), draws * len(total), states.shape[2]):  # All dates are alike.
            x, u, after = (each[span].flatten(0, 1) for each in (states, controls, states[1:]))
            mean_q_values = bellman.q_values(0, x, u, bellman.draws(draws, len(x), generator)).mean(0)
            costs = mean_q_values - bellman.network.after(0, after)  # The steps' own, less their increments.
            total += precise(weighted(bellman.simulator.problem, times[span, None], costs.view(-1, len(total)))).sum(0)
        return total

    def start_value(self, network: ValueNetwork, x: Tensor) -> Tensor:
        """An average cost does not depend on the start."""
        return x.new_zeros(len(x)) if is_average(network.problem) else network.at(0, x)


def _visited(
    simulator: Simulator, sample: ImportanceSample, count: int, chances: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """States on dates that are drawn with these chances, and their weights. An extreme date gets a better chance."""
    parts = []
    for batch, weights, _ in sample.batches(_CHUNK):
        states = simulator.paths(batch, record=True).states
        tilted = chances[:, None] + sample.extreme_dates(states)[:-1] * (chances > 0)[:, None]
        dates = torch.multinomial(tilted.T, count // sample.paths, replacement=True, generator=generator)
        paths = torch.arange(len(dates))[:, None]
        weights = weights[:, None] * chances[dates] * (tilted.sum(0) / tilted)[dates, paths]
        parts.append((states[dates, paths].flatten(0, 1), weights.flatten()))
    x, weights = map(torch.cat, zip(*parts, strict=True))
    return x, weights


class _Rollouts(Bellman):
    """Q-values from a whole run of the policy after the first control, and from the learned value only after that.

    These are the rollout estimates of Bertsekas, Tsitsiklis and Wu (1997).
    """

    network: StationaryValue

    def __init__(self, simulator: Simulator, network: ValueNetwork, generator: torch.Generator) -> None:
        super().__init__(simulator, network)
        self._generator = generator

    def q_values(self, step: int, x: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        return like(self.costs(x, u[None]), x)

    def costs(self, x: Tensor, controls: Tensor) -> Tensor:
        """`(choices, paths)` costs of `(choices, paths, control)` first controls, all on the same noise."""
        (choices, paths, _), steps, network = controls.shape, self.simulator.grid.steps, self.network
        normals = torch.randn(steps, self.normals, paths, generator=self._generator).to(x).repeat(1, 1, choices).mT
        x, total = self.step(0, x := x.repeat(choices, 1), controls.flatten(0, 1), normals[0])
        total, weights = precise(total), network.discount ** torch.arange(1, steps + 1, dtype=torch.float64)
        for span in spans(steps - 1, choices * paths, x.shape[1]):
            noise = noise_from(self.simulator.problem, normals[1:][span], 0, x)
            x, found = self.walk(self._follow, -(-steps // len(noise)), x, noise)
            total = total + weights[span] @ precise(found[..., x.shape[1]])
        return (total + weights[-1] * precise(network.relative(x))).view(choices, paths)

    def _follow(self, t: Tensor, x: Tensor) -> Tensor:
        return self.simulator.policy(self.times[0], x)


def _advantages(
    bellman: Bellman, x: Tensor, weights: Tensor, negligible: float, generator: torch.Generator
) -> _Advantages:
    policy, t = cast(Policy, bellman.simulator.policy), bellman.times[0]
    noise, fresh = (bellman.draws(_DRAWS if bellman.normals else 2, len(x), generator) for _ in range(2))

    def q_value(z: Tensor, u: Tensor) -> Tensor:
        return bellman.q_values(0, x, u, z).mean(0).nan_to_num(math.inf, math.inf, math.inf)

    def cost(choose: Chooser) -> tuple[Tensor, Tensor]:
        chosen = choose.rule(t, x, cast(Tensor, choose.given)[0, 0])
        return q_value(noise, chosen[:, : policy.problem.controls.dim])[None], chosen[None, None]

    relaxed = Bellman(bellman.simulator.with_fractions(), bellman.network)
    descent = Descent(InnerProblem(relaxed, Batch(x, noise[:1]), 0.0))
    further = _NONSMOOTH_ITERATIONS // (2 if isinstance(bellman, _Rollouts) else 1)
    refined = descent.refine(cost, descent.solve(cost, _ITERATIONS), further, weights, negligible)
    with torch.no_grad():
        own, best = policy(t, x), refined.controls[0, 0]
        if is_rounded(policy.problem):
            nearest = cast(Callable[..., Tensor], policy.admissible(t, x).nearest)
            best = _best_integers(partial(q_value, noise), nearest, own, best)
        # The draws that chose a control overstate its gain by as much as fresh ones understate the best control's.
        gains = torch.stack([q_value(z, own) - q_value(z, best) for z in (noise, fresh)]).mean(0)
    return _Advantages(own, best, gains.nan_to_num(0.0, 0.0, 0.0) + refined.unresolved, refined.unresolved)


def _best_integers(
    cost: Callable[[Tensor], Tensor], nearest: Callable[[Tensor], Tensor], own: Tensor, near: Tensor
) -> Tensor:
    """A coordinate search, from the policy's whole numbers and from those nearest to the best fractions."""
    best, least = own, cost(own)

    def improves(u: Tensor) -> bool:
        nonlocal best, least
        is_better = (found := cost(u := nearest(u))) < least
        best, least = torch.where(is_better[:, None], u, best), torch.minimum(found, least)
        return bool(is_better.any())

    improves(near)
    units = torch.eye(own.shape[1]).to(own)
    for _ in range(_SWEEPS):
        if not sum(improves(best + move) for move in (*units, *-units)):
            break
    return best
