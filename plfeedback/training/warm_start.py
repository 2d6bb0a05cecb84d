"""Starts a policy from one that was trained before, perhaps on another grid."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from plfeedback.analysis.solution import Solution, simulator_of
from plfeedback.assembly.parts import assemble
from plfeedback.core.policy import Policy
from plfeedback.core.scheme import Feedback
from plfeedback.errors import add_note
from plfeedback.findings import Finding
from plfeedback.policies.per_step import PerStepNetwork
from plfeedback.policies.scaled import fits
from plfeedback.training.module import PolicyModule


def sizes_kept(module: PolicyModule, solution: Solution) -> dict[str, Any]:
    """The `policy_options` with the solution's width and depth, if only its recipe's keep the weights from fitting."""
    given, trained = module.given_settings.get("policy_options", {}), simulator_of(solution).policy
    if module.settings.policy != solution.settings.policy or weights_for(module.policy, trained) is not None:
        return {}
    sizes = {name: size for name, size in solution.settings.policy_options.items() if name in ("width", "depth")}
    resized = replace(module.settings, policy_options=module.settings.policy_options | sizes | given)
    carries_over = weights_for(assemble(module.problem, resized)[2], trained) is not None
    return {"policy_options": sizes | given} if carries_over else {}


def start_from(module: PolicyModule, solution: Solution) -> None:
    if (weights := weights_for(module.policy, simulator_of(solution).policy)) is not None:
        module.policy.load_state_dict(weights)
    elif module.policy.learns:
        before, now = (f"{each.policy} {each.policy_options}" for each in (solution.settings, module.settings))
        why = "its inputs or outputs are others" if before == now else f"it is {before}, and this one is {now}"
        add_note(
            module.notes,
            Finding(
                "started_afresh",
                f"The policy of {solution.run_dir or 'start_from'} does not fit, since {why}. So training starts "
                "afresh.",
            ),
        )


def weights_for(policy: Policy, trained: Feedback) -> dict[str, Tensor] | None:
    """The weights of `trained` in the shapes of `policy`, or `None` if they do not carry over."""
    if not isinstance(trained, Policy) or type(policy) is not type(trained) or not policy.learns:
        return None
    weights = {name: value.detach().clone() for name, value in trained.state_dict().items()}
    if isinstance(policy, PerStepNetwork):
        dates = policy.grid.times(torch.empty(0, dtype=torch.float64))
        for name, _ in trained.named_parameters():
            weights[name] = torch.stack([trained.grid.lookup(weights[name], t) for t in dates])
    return weights if fits(policy, weights) else None
