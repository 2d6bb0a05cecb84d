"""Builds what a run's settings name."""

from functools import partial
from typing import Any

import torch

from plfeedback import registry
from plfeedback.assembly import sources
from plfeedback.core.conversion import converted, copy_with
from plfeedback.core.objectives import parse_objective
from plfeedback.core.policy import Policy
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Settings
from plfeedback.core.scheme import Scheme
from plfeedback.errors import InputError, call_named
from plfeedback.policies.wrapped import WrappedNetwork
from plfeedback.simulation.noise import Stream, seeded
from plfeedback.simulation.rollout import grid_of


def as_trained(problem: Problem, settings: Settings) -> Problem:
    """A copy of a validated problem, with the grid, the initial law and the objective that the settings give it."""
    problem = problem.on_grid(settings.time_steps)
    recipe = problem.recipe() if settings.preset is None else problem.presets()[settings.preset]
    changes: dict[str, Any] = {"initial": recipe.initial or problem.initial}
    if settings.objective is not None and (objective := parse_objective(settings.objective)) != problem.objective:
        # The exact value was that of the problem's own objective.
        changes |= {"objective": objective, "exact_value": partial(Problem.exact_value, problem)}
    return copy_with(problem, changes)


@torch.inference_mode(False)
def assemble(problem: Problem, settings: Settings) -> tuple[Problem, Scheme, Policy]:
    """A validated problem as it is trained, the scheme, and an untrained policy."""
    problem, cls = as_trained(problem, settings), sources.named(settings.policy, "policy")
    build = cls if issubclass(cls, Policy) else partial(WrappedNetwork, cls)
    if settings.policy not in registry.names("policy"):
        build = partial(call_named, f"The policy {cls.__name__}", build)
    with seeded(settings.seed, Stream.WEIGHTS):
        on_the_cpu = converted(problem, torch.get_default_dtype(), torch.device("cpu"))
        policy = build(on_the_cpu, grid_of(problem, settings.time_steps), **settings.policy_options)
    if next(policy.parameters(), None) is None:
        raise InputError(f"The policy {cls.__name__} has no weights to train. To value a fixed rule, use compare.")
    return problem, registry.load("scheme", settings.scheme)(), policy
