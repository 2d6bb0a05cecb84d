"""Holds the pathwise gradient of a whole simulation against finite differences."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from plfeedback.core.grid import spread_over
from plfeedback.core.precision import precise
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths
from plfeedback.simulation.simulator import Simulator

_DATES = 4
_ROUNDING = 1e-5
"""A change of cost under this share of it says nothing."""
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
    kept = layer.detach().clone()
    layer.data.add_(step)
    try:
        yield
    finally:
        layer.data.copy_(kept)
