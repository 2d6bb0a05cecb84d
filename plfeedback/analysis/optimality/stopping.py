"""The gap of a stopping problem, by its dual: the best date in hindsight, with the surprises so far charged to each.

The surprises add up to a martingale, so they cost any stopping rule nothing on average, and no rule beats hindsight.
The least of finitely many dates is exact, so the bound is proven however poor the learned value is.
"""

import math
from typing import NamedTuple, cast

import torch
from scipy.special import stdtrit
from torch import Tensor

from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.optimality.gap import Gap
from plfeedback.analysis.optimality.measuring import MORE_ITERATIONS
from plfeedback.analysis.replicates import REPLICATES
from plfeedback.core.initial import InitialLaw
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.precision import full_precision, precise
from plfeedback.core.stopping import StoppingProblem
from plfeedback.errors import NotMeasured
from plfeedback.simulation.classification import costs_along
from plfeedback.simulation.noise import Batch, PathSampler, Stream, derive_seed
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.continuation import expected
from plfeedback.values.lookahead import Lookahead
from plfeedback.values.network import ValueNetwork

_DRAWS, _PATHS, _FEWEST_PATHS, _STEPS = 512, 2048, 256, 1 << 15
"""Draws for each surprise; the usual paths, which are fewer where their steps would exceed the last number."""
_STARTS, _SMALL = 1 << 12, 0.001
_LOOSE = "The bound may be loose. Give the problem features that say more about the value of going on."


class Charged(NamedTuple):
    """`(paths,)` total costs, less the surprises until the stop and the learned value at the start."""

    own: Tensor
    greedy: Tensor
    """Of the rule that stops where the learned value says so."""
    hindsight: Tensor


@torch.no_grad()
def charged(look: Lookahead, batch: Batch, draws: int, generator: torch.Generator) -> Charged:
    simulator = look.simulator
    times, states, decisions, _ = simulator.paths(batch, record=True)
    with full_precision(simulator.device):
        stops, stages = map(precise, costs_along(cast(StoppingProblem, simulator.problem), times, states))
        values = precise(torch.stack([look.network.at(n, x) for n, x in enumerate(states)]))
        means = precise(torch.stack([expected(look, n, x, draws, generator) for n, x in enumerate(states[:-1])]))
    totals = stops - values[0]
    totals[1:] += (stages - (values[1:] - means)).cumsum(0)

    def until_the_first(is_stopping: Tensor) -> Tensor:
        dates = torch.cat([is_stopping, torch.ones_like(is_stopping[:1])]).int().argmax(0, keepdim=True)
        return totals.gather(0, dates)[0]

    own, greedy = decisions[..., 0].cpu() > 0.5, stops[:-1] <= values[:-1]
    return Charged(until_the_first(own), until_the_first(greedy), totals.amin(0))


def residuals(
    simulator: Simulator, network: ValueNetwork, batch: Batch, draws: int, generator: torch.Generator, _: float
) -> Tensor:
    return charged(Lookahead(simulator, network), batch, draws, generator).own


def stopping_gap(
    simulator: Simulator, network: ValueNetwork, _: object, initial: InitialLaw, paths: int | None, seed: int
) -> Gap:
    """Both ends come from the same paths, with the martingale as their control variate."""
    look, sampler = Lookahead(simulator, network), simulator.sampler(sobol=False, initial=initial)
    key = (seed, Stream.GAP)
    usual = min(max(_STEPS // simulator.grid.steps, _FEWEST_PATHS), _PATHS)
    paths, generator = paths or usual, torch.Generator().manual_seed(derive_seed(*key, 2))
    parts = [charged(look, batch, _DRAWS, generator) for batch in sampler.scramble(paths, usual, (*key, 0))]
    own, greedy, hindsight = map(torch.cat, zip(*parts, strict=True))
    if not hindsight.isfinite().all():
        raise NotMeasured("The gap is not measured, since a cost or a feature is not finite after some draws.")
    start, start_stderr = _mean_at_the_start(simulator, network, initial, (*key, 1))

    def end(charges: Tensor, side: int) -> float:
        mean, stderr = map(float, mean_and_stderr(charges))
        margin = float(stdtrit(min(paths, REPLICATES) - 1, 0.975)) * math.hypot(stderr, start_stderr)
        return sign(simulator.problem) * (start + mean + side * margin)

    (low, high), (gap, stderr) = sorted([end(hindsight, -1), end(own, 1)]), map(float, mean_and_stderr(own - hindsight))
    remedy = MORE_ITERATIONS if (own - greedy).mean() > 0.2 * gap else _LOOSE
    reason = "No stopping rule beats the best date in hindsight, once a martingale is charged."
    return Gap(gap, stderr, True, (low, high), reason, remedy if gap > _SMALL * max(abs(low), abs(high)) else "")


@torch.no_grad()
def _mean_at_the_start(
    simulator: Simulator, network: ValueNetwork, initial: InitialLaw, key: tuple[int, ...]
) -> tuple[float, float]:
    """The learned value's mean over the initial law, which is cheap to find closely, and its standard error."""
    starts = PathSampler(initial, 1, 0, 0, sobol=True)
    size = _STARTS if starts.is_random else 1
    batches = (next(starts.scramble(size, size, (*key, index))) for index in range(REPLICATES))
    means = torch.stack([precise(network.at(0, simulator.on_device(batch).initial)).mean() for batch in batches])
    mean, stderr = mean_and_stderr(means)
    return mean.item(), stderr.item()
