"""Keeps a sigmoid's or a softmax's inputs small early in training, so that a wrong bound can still be left.

Otherwise a region of the states can saturate at the bound that suited the first few iterations. Its gradient then
vanishes, and the run ends in a poor policy that looks converged.
"""

import torch
from torch import Tensor

from plfeedback.policies.network import NetworkPolicy
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.simulator import Simulator

_FREE_RANGE = 2.0
_STRENGTH = 0.6
"""The most that the pull can be, as a share of a typical gradient. A clear signal always outweighs it."""
_UNTIL = 0.5
"""The share of the run by which the pull has faded to nothing, so that the result is not biased."""
_PATHS = 64
_GOLDEN = 0.6180339887


@torch.enable_grad()
def restrain(simulator: Simulator, pilot: Batch, iteration: int, iterations: int) -> None:
    """Add a pull towards the centre of the control set to gradients whose typical length is one."""
    policy, strength = simulator.policy, _STRENGTH * (1 - iteration / (_UNTIL * iterations))
    if strength <= 0 or not isinstance(policy, NetworkPolicy) or not _can_saturate(policy):
        return
    paths = simulator.paths(Batch(pilot.initial[:_PATHS], pilot.noise[:, :_PATHS]), record=True)
    date = int(iteration * _GOLDEN % 1 * simulator.grid.steps)
    excess = _excess(policy, policy.raw(paths.times[date], paths.states[date]))
    trained = [parameter for parameter in policy.parameters() if parameter.grad is not None]
    if not trained or not excess.any() or not excess.isfinite().all():
        return
    pulls = torch.autograd.grad(excess.square().mean(), trained, materialize_grads=True)
    length = torch.nn.utils.get_total_norm(pulls).item()
    for parameter, pull in zip(trained, pulls, strict=True):
        assert parameter.grad is not None
        parameter.grad.add_(pull, alpha=strength / max(length, 1.0))


def _can_saturate(policy: NetworkPolicy) -> bool:
    """A policy that gives its outputs another meaning is left alone."""
    stock = type(policy).control is NetworkPolicy.control
    return stock and policy.output_map in ("sigmoid", "softmax") and bool((policy.open_sides == 0).any())


def _excess(policy: NetworkPolicy, raw: Tensor) -> Tensor:
    if policy.output_map == "softmax":
        raw = raw - raw.mean(-1, keepdim=True)
    return (raw.abs() - _FREE_RANGE).relu() * (policy.open_sides == 0).to(raw)
