"""Tells controls that belong on their boundary from controls that are stuck there."""

import torch
from torch import Tensor

from plfeedback.core.controls import unvalidated
from plfeedback.policies.network import NetworkPolicy
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths, rollout
from plfeedback.simulation.simulator import Simulator
from plfeedback.training.scaling import along

_WINDOWS = 8
_STANDARD_ERRORS = 5.0


def saturated_share(simulator: Simulator, paths: Paths) -> float:
    """The share of controls that sit on the boundary of their set."""
    with unvalidated():
        flags = along(paths, lambda t, x: simulator.problem.admissible(t, x).saturated(simulator.policy(t, x)))
    return flags.float().mean().item()


@torch.inference_mode(False)
@torch.enable_grad()
def gain_from_release(simulator: Simulator, batch: Batch) -> float:
    """The first-order fall in cost from moving saturated controls to the centre of their set, where that helps.

    At an optimum, moving inwards never helps. Training cannot see that it would, because a saturated output map
    passes no gradient. Controls are judged in groups: by coordinate, by side, and by window of time.
    """
    policy, grid = simulator.policy, simulator.grid
    assert isinstance(policy, NetworkPolicy)
    batch = simulator.placed(Batch(batch.initial.clone(), batch.noise.clone()))
    shape = (_WINDOWS, 2, len(batch.initial), simulator.problem.controls.dim)
    shares = batch.initial.new_zeros(shape).requires_grad_()
    windows = [window.unbind() for window in shares]

    def nudged(t: Tensor, x: Tensor) -> Tensor:
        raw = policy.raw(t, x)
        u = policy.control(t, x, raw)
        inwards = (policy.control(t, x, torch.zeros_like(raw)) - u) * policy.admissible(t, x).saturated(u)
        up, down = windows[min(int(_WINDOWS * (t.item() - grid.start) / (grid.end - grid.start)), _WINDOWS - 1)]
        return u + torch.where(inwards > 0, up, down) * inwards.detach()

    costs = rollout(simulator.problem, simulator.scheme, nudged, batch).costs
    total = len(costs) * simulator.problem.objective(costs)
    if not total.requires_grad or (slopes := torch.autograd.grad(total, shares, allow_unused=True)[0]) is None:
        return 0.0
    mean, stderr = slopes.mean(2), slopes.std(2, correction=0) / len(batch.initial) ** 0.5
    return -mean[mean < -_STANDARD_ERRORS * stderr].sum().item()
