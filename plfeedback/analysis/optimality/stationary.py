"""The gap of a stationary problem, from what one step of other controls would gain under the learned value.

A policy falls behind the best one by those gains, summed over the states that the best one visits. Summed over its own
states instead, they are right to second order near the optimum. So this is an estimate, and it is taken around a
better policy where a little training finds one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.optimality.descent import Descent
from plfeedback.analysis.optimality.distant import distant_starts
from plfeedback.analysis.optimality.gap import Gap
from plfeedback.analysis.optimality.measuring import DISTANT_STARTS, Mean, concluded, gain_over, is_smooth
from plfeedback.analysis.optimality.reference import reference_for
from plfeedback.analysis.optimality.relaxation import Relaxation
from plfeedback.analysis.refinement import size_of
from plfeedback.core.initial import InitialLaw
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.policy import Policy
from plfeedback.core.precision import precise
from plfeedback.core.stationary import is_average, weighted
from plfeedback.simulation.modes import is_rounded
from plfeedback.simulation.noise import Batch, Stream, derive_seed
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.network import ValueNetwork
from plfeedback.values.stationary import StationaryLookahead, StationaryValue, fitted_stationary

_PATHS, _CHUNK, _DRAWS, _ITERATIONS = 1024, 256, 64, 16
_SWEEPS = 4
"""Of moves by one unit, in each whole-number coordinate."""
_REASON = "It is what changing one step's controls would gain under the learned value, which proves nothing."
_DOUBTFUL, _STANDARD_ERRORS = 0.01, 3.0
"""Gains of over this share of the value are put to a simulation, which refutes them by so many standard errors."""
_REFUTED = (
    "That says little about the policy: in a simulation, the controls that the learned value prefers do worse than "
    "the policy's own. To judge it, compare it with a rule that you trust, or with a longer training."
)


class _Changes(NamedTuple):
    """States, the policy's controls there, the best under the learned value, and how much less those should cost."""

    states: Tensor
    own: Tensor
    best: Tensor
    gains: Tensor


def stationary_gap(
    simulator: Simulator,
    network: ValueNetwork,
    value: Callable[[], Estimate],
    initial: InitialLaw,
    paths: int | None,
    seed: int,
) -> Gap:
    estimate, own = value(), simulator.with_true_costs()
    size, fractional = size_of(own, sign(own.problem) * estimate.value), own.with_fractions()
    found, found_by = reference_for(fractional, initial, distant_starts(fractional, DISTANT_STARTS, seed), size, seed)
    better, gain = own, Mean(0.0, 0.0)
    # What was gained among fractions may be lost in rounding.
    if found_by and (more := gain_over(own, trained := own.derived(policy=found.policy), initial, seed)).value > 0:
        better, gain, network = trained, more, fitted_stationary(trained, seed, is_smooth=is_smooth(trained))
    look, key = StationaryLookahead(better, network), (seed, Stream.GAP)
    generator, sampler = (
        torch.Generator().manual_seed(derive_seed(*key, 2)),
        better.sampler(sobol=False, initial=initial),
    )
    weights = precise(weighted(own.problem, look.times[:-1], torch.ones_like(look.times[:-1])))
    parts = []
    for batch in sampler.scramble(paths or _PATHS, _CHUNK, (*key, 0)):
        states = better.paths(batch, record=True).states
        dates = torch.multinomial(weights, states.shape[1], replacement=True, generator=generator)
        parts.append(_changes(look, states[dates, torch.arange(len(dates))], generator))
    changes = _Changes(*map(torch.cat, zip(*parts, strict=True)))
    ahead = Mean(*(each.item() for each in mean_and_stderr(weights.sum() * precise(changes.gains))))
    is_local = better is not own and found_by == "distant start"
    gap = concluded(own, estimate, size, gain, ahead, proven=False, reason=_REASON, is_local=is_local)
    is_doubtful = ahead.value > _DOUBTFUL * size >= gain.value
    return replace(gap, remedy=_REFUTED) if is_doubtful and _do_worse(look, changes, generator) else gap


@torch.no_grad()
def _do_worse(look: StationaryLookahead, changes: _Changes, generator: torch.Generator) -> bool:
    """Whether the changed controls clearly cost more, when the policy follows each on the same noise."""
    x, u, total = changes.states.repeat(2, 1), torch.cat([changes.own, changes.best]), torch.zeros(())
    for step in range(look.simulator.grid.steps):
        z = torch.randn(len(changes.own), look.normals, generator=generator).to(x)
        x, cost = look.step(0, x, u, z.repeat(2, 1))
        u, total = look.simulator.policy(look.times[0], x), total + look.network.discount**step * precise(cost)
    own, changed = total.chunk(2)
    loss, stderr = mean_and_stderr(changed - own)
    return bool(loss > _STANDARD_ERRORS * stderr)


def _changes(look: StationaryLookahead, x: Tensor, generator: torch.Generator) -> _Changes:
    policy, t = cast(Policy, look.simulator.policy), look.times[0]
    noise, fresh = (look.draws(_DRAWS if look.normals else 2, len(x), generator) for _ in range(2))

    def worth(z: Tensor, u: Tensor) -> Tensor:
        return look.worths(0, x, u, z).mean(0).nan_to_num(math.inf, math.inf, math.inf)

    step = Relaxation(StationaryLookahead(look.simulator.with_fractions(), look.network), Batch(x, noise[:1]), 0.0)
    best = Descent(step).solve(lambda choose: worth(noise, choose(0, t, x))[None], _ITERATIONS).controls[0, 0]
    with torch.no_grad():
        own = policy(t, x)
        if is_rounded(policy.problem):
            best = _whole(
                partial(worth, noise), cast(Callable[..., Tensor], policy.admissible(t, x).nearest), own, best
            )
        # The draws that chose a control flatter it by as much as fresh ones understate the best control's gain.
        gains = torch.stack([worth(z, own) - worth(z, best) for z in (noise, fresh)]).mean(0)
    return _Changes(x, own, best.detach(), gains.nan_to_num(0.0, 0.0, 0.0))


def _whole(worth: Callable[[Tensor], Tensor], nearest: Callable[[Tensor], Tensor], own: Tensor, near: Tensor) -> Tensor:
    """The best whole numbers that a search finds, from the policy's and from those nearest the best fractions."""
    best, least = own, worth(own)

    def improves(u: Tensor) -> bool:
        nonlocal best, least
        is_better = (found := worth(u := nearest(u))) < least
        best, least = torch.where(is_better[:, None], u, best), torch.minimum(found, least)
        return bool(is_better.any())

    improves(near)
    units = torch.eye(own.shape[1]).to(own)
    for _ in range(_SWEEPS):
        if not sum(improves(best + move) for move in (*units, *-units)):
            break
    return best


@torch.no_grad()
def residuals(
    simulator: Simulator, network: ValueNetwork, batch: Batch, draws: int, generator: torch.Generator, _: float
) -> Tensor:
    """`(paths,)` costs of runs, less their surprises and `start_value`."""
    look, relative = StationaryLookahead(simulator, network), cast(StationaryValue, network)
    times, states, controls, _costs = simulator.paths(batch, record=True)
    total = -precise(start_value(network, states[0]))
    for step, (x, u) in enumerate(zip(states, controls, strict=False)):
        expected = look.worths(step, x, u, look.draws(draws, len(x), generator)).mean(0)
        steadied = expected - relative.discount * relative.relative(states[step + 1])
        total += precise(weighted(simulator.problem, times[step], steadied))
    return total


def start_value(network: ValueNetwork, x: Tensor) -> Tensor:
    """The part of a path's cost that its start foretells. An average cost has forgotten the start."""
    return x.new_zeros(len(x)) if is_average(network.problem) else network.at(0, x)
