"""What the gradient says about a policy: that it sits on a plateau, or that it could still go downhill."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from plfeedback.checks.differences import moved, unit_move
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.policy import Policy
from plfeedback.core.precision import precise
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.simulator import Simulator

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
        with _shaken(simulator.policy, size, generator):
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


@contextmanager
def _shaken(policy: Policy, size: float, generator: torch.Generator) -> Iterator[None]:
    kept = [each.detach().clone() for each in policy.parameters()]
    try:
        for each in policy.parameters():
            each.data.add_(torch.randn(each.shape, generator=generator).to(each), alpha=size)
        yield
    finally:
        for each, values in zip(policy.parameters(), kept, strict=True):
            each.data.copy_(values)
