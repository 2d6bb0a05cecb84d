"""Starts a policy from one that was trained before, perhaps on another grid."""

import torch
from torch import Tensor

from plfeedback.core.policy import Policy
from plfeedback.policies.per_step import PerStepNetwork


def weights_for(policy: Policy, trained: Policy) -> dict[str, Tensor] | None:
    """The weights of `trained` in the shapes of `policy`, or `None` if they do not carry over."""
    if type(policy) is not type(trained):
        return None
    weights = {name: value.detach().clone() for name, value in trained.state_dict().items()}
    if isinstance(policy, PerStepNetwork):
        dates = policy.grid.times(torch.empty(0, dtype=torch.float64))
        for name, _ in trained.named_parameters():
            weights[name] = torch.stack([trained.grid.lookup(weights[name], t) for t in dates])
    wanted = {name: value.shape for name, value in policy.state_dict().items()}
    return weights if wanted == {name: value.shape for name, value in weights.items()} else None
