"""What the setting `vary` means for a training: its limits, and the problem that is trained."""

from collections.abc import Callable

from plfeedback.base.errors import InputError
from plfeedback.checks.family import ONE_BY_ONE, check_alike, lead_of
from plfeedback.model.conversion import copy_with
from plfeedback.model.laws import scenarios_of_all
from plfeedback.model.objectives import Entropic, Objective
from plfeedback.model.policy import Policy
from plfeedback.model.problem import Problem
from plfeedback.model.ranges import Ranges, Values, shown
from plfeedback.model.recipe import Settings
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.family.joint import Joint, joint_problem

_READ_THE_PROBLEM = ("forward", "raw", "features", "control")


def check_settings_of_family(objective: Objective, policy: type) -> None:
    if not (objective.is_mean or isinstance(objective, Entropic)):
        raise InputError(
            f"A family cannot be trained under {objective}, which would measure the risk of all members' paths "
            f"together, and not that of each. Use the mean or the entropic objective. Or: {ONE_BY_ONE}"
        )
    is_stock = all(getattr(policy, name, None) is getattr(ScaledPolicy, name) for name in _READ_THE_PROBLEM)
    if issubclass(policy, Policy) and not is_stock:
        raise InputError(
            f"The policy {policy.__name__} reads its problem in a way of its own, so it cannot serve a family. Use the "
            "policy time_state or per_step, or a plain torch module."
        )


def as_family(problem: Problem, settings: Settings, as_trained: Callable[[Problem], Problem]) -> Problem:
    """All members as one problem, each as `as_trained` gives it."""
    if isinstance(problem, Joint):
        return problem.on_grid(settings.time_steps)
    ranges = Ranges(problem, settings.vary)
    lead = as_trained(lead_of(ranges))

    def build(values: Values) -> Problem:
        member = as_trained(ranges.member(values))
        check_alike(" or ".join(values), lead, member, "the middle of the ranges", shown(values))
        recorded = scenarios_of_all([lead, member])
        return copy_with(member, {"noise_law": recorded}) if recorded else member  # One copy of the record is enough.

    return joint_problem(ranges, lead, settings.time_steps, build)
