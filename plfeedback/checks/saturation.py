"""Tells controls that belong on their boundary from controls that are stuck there."""

from typing import cast

import torch
from torch import Tensor

from plfeedback.assembly.scaling import along
from plfeedback.core.controls import unvalidated
from plfeedback.core.numbers import mean_and_stderr
from plfeedback.core.policy import Policy
from plfeedback.simulation.modes import is_rounded, relaxed
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths, rollout
from plfeedback.simulation.simulator import Simulator

_WINDOWS, _PATHS = 8, 256
_STANDARD_ERRORS = 5.0
_FEW = 0.1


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
    batch = simulator.on_device(Batch(*(each.clone() for each in batch.first(_PATHS))))
    if not (isinstance(policy, Policy) and policy.learns):
        return 0.0
    if is_rounded(simulator.problem):  # A control that only rounds to its bound is not stuck there.
        simulator = Simulator(simulator.problem, simulator.scheme, relaxed(policy), grid.steps, "eager")
        policy = cast(Policy, simulator.policy)
    if saturated_share(simulator, simulator.paths(batch, record=True)) < _FEW:
        return 0.0
    shape = (_WINDOWS, 2, len(batch.initial), simulator.problem.controls.dim)
    shares = batch.initial.new_zeros(shape).requires_grad_()
    windows = [window.unbind() for window in shares]

    def nudged(t: Tensor, x: Tensor) -> Tensor:
        u: Tensor = policy(t, x)
        inwards = (policy.control_near_centre(t, x) - u) * policy.admissible(t, x).saturated(u)
        up, down = windows[min(int(_WINDOWS * (t.item() - grid.start) / (grid.end - grid.start)), _WINDOWS - 1)]
        return u + torch.where(inwards > 0, up, down) * inwards.detach()

    costs = rollout(simulator.problem, simulator.scheme, nudged, batch).costs
    total = len(costs) * simulator.problem.objective(costs)
    if not total.requires_grad or (slopes := torch.autograd.grad(total, shares, allow_unused=True)[0]) is None:
        return 0.0
    mean, stderr = mean_and_stderr(slopes, 2)
    return -mean[mean < -_STANDARD_ERRORS * stderr].sum().item()
