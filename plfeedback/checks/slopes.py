"""Tries moves from a policy, to see if its gradient is wrong, vanishes where it should not, or still leads downhill."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor, nn

from plfeedback.base.means import mean_and_stderr
from plfeedback.base.precision import precise
from plfeedback.model.controls import unvalidated
from plfeedback.model.grid import spread_over
from plfeedback.model.policy import Policy, remember_as
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.modes import is_rounded, relaxed, restoring
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths, sampled_dates
from plfeedback.simulation.simulator import Simulator

_DATES = 4
_ROUNDING = 1e-5
"""A change of cost under this share of it says nothing."""
WIDE_MOVE, MISLEADING = 0.1, 0.1
"""A move, in units, that is wide enough to cross a jump; and the `share_missed` at which a gradient is no guide."""
_SIMPSON = ((-1.0, 1 / 3), (0.0, 4 / 3), (1.0, 1 / 3))


@torch.enable_grad()
def share_missed(simulator: Simulator, batch: Batch, move: float, seed: int) -> float | None:
    """How much of the change in paths' costs the gradient gets wrong, over a random move of the last layer.

    It is near 0 for a smooth cost, up to 1 where jumps make the change, and of any size where the gradient explodes.
    There is none if the costs do not change.

    Args:
        move: How far the raw outputs go each way, in their units.
    """
    policy = simulator.policy
    assert isinstance(policy, ScaledPolicy)
    if not (last := policy.output_layer).requires_grad:
        return 0.0
    if (direction := random_move(policy, simulator.paths(batch, record=True), seed)) is None:
        return 0.0
    direction *= move
    ends = []
    for side in (-1, 1):
        with moved(last, side * direction):
            ends.append(precise(simulator.paths(batch).costs))
    change = ends[1] - ends[0]
    if not math.isfinite(total := change.abs().sum().item()):
        return 0.0
    if total <= _ROUNDING * ends[0].abs().sum():
        return None
    explained = 0.0
    for place, weight in _SIMPSON:
        with moved(last, place * direction):
            if (cost := simulator.weighted_cost(batch, change.sign() / total)).requires_grad:
                explained += (
                    weight * (torch.autograd.grad(cost, last, materialize_grads=True)[0] * direction).sum().item()
                )
    # A gradient that is not finite has a diagnosis of its own.
    return 0.0 if math.isnan(explained) else abs(1 - explained)


def random_move(policy: ScaledPolicy, paths: Paths, seed: int) -> Tensor | None:
    """A change of the last layer that moves the raw outputs by about one unit, along these paths."""
    last = policy.output_layer
    return unit_move(policy, paths, torch.randn(last.shape, generator=torch.Generator().manual_seed(seed)).to(last))


@torch.no_grad()
def unit_move(policy: ScaledPolicy, paths: Paths, direction: Tensor) -> Tensor | None:
    """The same, in this direction. There is none if the outputs do not follow it."""

    def outputs() -> Tensor:
        dates = spread_over(len(paths.controls), _DATES)
        return torch.cat([policy.raw(paths.times[n], paths.states[n]) for n in dates]) / policy.output_unit

    before = outputs()
    with moved(policy.output_layer, direction):
        size = (outputs() - before).square().mean(1).nanmedian().sqrt().item()
    return direction / size if 0 < size < math.inf else None


@contextmanager
def moved(layer: Tensor, step: Tensor) -> Iterator[None]:
    with restoring([layer]):
        layer.data.add_(step)
        yield


_FLAT, _FAR_MORE = 1e-5, 1e3
"""A slope under this share of the cost may be rounding. It is, if another policy gains this multiple of it."""
_MOVES = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0)
"""In units of the raw outputs."""


def slope_of(cost: Tensor, policy: Policy) -> float:
    """The most that the cost changes, to first order, if each weight moves by one."""
    trained = [each for each in policy.parameters() if each.requires_grad]
    gradients = torch.autograd.grad(cost, trained, materialize_grads=True) if cost.requires_grad and trained else ()
    return sum(each.abs().sum().item() for each in gradients)


@torch.enable_grad()
def is_on_a_plateau(simulator: Simulator, pilot: Batch) -> bool:
    """Whether the cost is flat around this policy, although others do better."""
    assert isinstance(simulator.policy, Policy)
    slope = slope_of(cost := simulator.loss(pilot), simulator.policy)
    return slope <= _FLAT * abs(cost.item()) and gain_at_random(simulator, pilot) > _FAR_MORE * slope


def gain_at_random(simulator: Simulator, pilot: Batch) -> float:
    """The most that a few random changes of the weights clearly gain."""
    assert isinstance(simulator.policy, Policy)
    base, generator, gains = precise(simulator.paths(pilot).costs), torch.Generator().manual_seed(0), [0.0]
    for size in (0.1, 0.1, 0.3, 0.3, 1.0, 1.0, 3.0, 3.0):
        with restoring(simulator.policy.parameters()):
            for each in simulator.policy.parameters():
                each.data.add_(torch.randn(each.shape, generator=generator).to(each), alpha=size)
            gain, stderr = mean_and_stderr(base - precise(simulator.paths(pilot).costs))
        if gain > 5 * stderr + _FLAT * base.abs().mean():
            gains.append(gain.item())
    return max(gains)


@torch.inference_mode(False)
@torch.enable_grad()
def gain_downhill(simulator: Simulator, pilot: Batch, others: Batch) -> float:
    """What the best step of the last layer along the pilot's gradient gains on other paths, less three errors."""
    policy, objective = simulator.policy, simulator.problem.objective
    if not (isinstance(policy, ScaledPolicy) and (last := policy.output_layer).requires_grad):
        return 0.0
    if not (cost := simulator.loss(pilot)).requires_grad:
        return 0.0
    (gradient,) = torch.autograd.grad(cost, last, materialize_grads=True)
    direction = -gradient / gradient.abs().max()
    if (step := unit_move(policy, simulator.paths(pilot.first(64), record=True), direction)) is None:
        return 0.0

    def costs(batch: Batch, size: float) -> Tensor:
        with moved(last, size * step):
            return precise(simulator.paths(batch).costs)

    lowest, best = cost.item(), 0.0
    for size in _MOVES:
        if not (trial := objective(costs(pilot, size)).item()) <= lowest:
            break
        lowest, best = trial, size
    if not best:
        return 0.0
    before, after = costs(others, 0.0), costs(others, best)
    gain = (objective(before) - objective(after) - 3 * mean_and_stderr(before - after)[1]).item()
    return gain if math.isfinite(gain) else 0.0


_WINDOWS, _PATHS = 8, 256
_STANDARD_ERRORS = 5.0
_FEW, _SHORT_MOVE = 0.1, 0.01


@torch.no_grad()
def saturated_share(simulator: Simulator, paths: Paths) -> float:
    """The share of controls that sit on the boundary of their set."""
    places = ((paths.times[n], paths.states[n], paths.controls[n]) for n in sampled_dates(paths))
    with unvalidated():
        return torch.cat([simulator.problem.admissible(t, x).saturated(u) for t, x, u in places]).float().mean().item()


@torch.inference_mode(False)
@torch.enable_grad()
def gain_from_release(simulator: Simulator, batch: Batch, negligible: float) -> float:
    """The first-order fall in cost from moving saturated controls to the centre of their set, where that helps.

    At an optimum, moving inwards never helps. Training cannot see that it would, because a saturated output map
    passes no gradient. Controls are judged in groups: by coordinate, by side, and by window of time.
    A fall of no more than `negligible` may be given as zero.
    """
    policy, grid = simulator.policy, simulator.grid
    batch = simulator.on_device(Batch(*(each.clone() for each in batch.first(_PATHS))))
    if not (isinstance(policy, Policy) and policy.learns):
        return 0.0
    if is_rounded(simulator.problem):  # A control that only rounds to its bound is not stuck there.
        simulator = Simulator(simulator.problem, simulator.scheme, relaxed(policy), grid.steps, "eager")
        policy = cast(Policy, simulator.policy)
    if saturated_share(simulator, simulator.paths(batch, record=True)) < _FEW:
        return 0.0
    if _gain_on_the_fast_path(simulator, batch) <= negligible:
        return 0.0
    nudged = _Nudged(simulator, len(batch.initial))
    costs = simulator.eager_paths(batch, nudged).costs
    total, shares = len(costs) * simulator.problem.objective(costs), nudged.shares
    if not total.requires_grad or (slopes := torch.autograd.grad(total, shares, allow_unused=True)[0]) is None:
        return 0.0
    mean, stderr = mean_and_stderr(slopes, 2)
    helps = mean < -_STANDARD_ERRORS * stderr
    # Beside a kink, the slope holds for no distance at all.
    nudged.shares.data.copy_(_SHORT_MOVE * helps.unsqueeze(2))
    with torch.no_grad():
        after = simulator.problem.objective(simulator.eager_paths(batch, nudged).costs)
    gain, found = -mean[helps].sum().item(), (total / len(costs) - after).item() / _SHORT_MOVE
    return 0.0 if found < 0 else gain


def _gain_on_the_fast_path(simulator: Simulator, batch: Batch) -> float:
    """The same without standard errors, so that it can only be more. Infinite where this would be no shortcut."""
    if not (simulator.problem.objective.is_mean and simulator.backend.is_compiled):
        return math.inf
    if _Nudged not in simulator.traces:  # A training asks three times, and the trace takes far longer than the run.
        simulator.traces[_Nudged] = (nudged := _Nudged(simulator, 1)), simulator.backend_under(nudged)
    paths, (nudged, engine) = len(batch.initial), simulator.traces[_Nudged]
    if not engine.is_compiled:
        return math.inf
    cost = engine.weighted_cost(batch, torch.full((paths,), 1 / paths, dtype=torch.float64))
    return -torch.autograd.grad(cost, nudged.shares, materialize_grads=True)[0].clamp(max=0).sum().item()


class _Nudged(Policy):
    """A policy whose saturated controls move inwards by `shares`. They are zero, and serve for their gradient."""

    def __init__(self, simulator: Simulator, paths: int) -> None:
        super().__init__(simulator.problem, simulator.grid)
        self.inner = cast(Policy, simulator.policy)
        remember_as(self, self.inner)
        shape = (_WINDOWS, 2, paths, simulator.problem.controls.dim)
        self.shares = nn.Parameter(torch.zeros(shape, dtype=simulator.dtype, device=simulator.device))

    def forward(self, t: Tensor, x: Tensor, *memory: Tensor) -> Tensor:
        u: Tensor = self.inner(t, x, *memory)
        inwards = (self.inner.control_near_centre(t, x) - u) * self.inner.admissible(t, x).saturated(u)
        window = (_WINDOWS * (t - self.grid.start) / (self.grid.end - self.grid.start)).long().clamp(0, _WINDOWS - 1)
        up, down = self.shares.index_select(0, window.reshape(1))[0]
        return u + torch.where(inwards > 0, up, down) * inwards.detach()
