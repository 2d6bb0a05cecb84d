"""Builds what a run's settings name."""

import copy
from functools import partial

import torch

from plfeedback import registry
from plfeedback.core.conversion import converted
from plfeedback.core.objectives import parse_objective
from plfeedback.core.policy import Policy
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Settings
from plfeedback.core.scheme import Scheme
from plfeedback.simulation.noise import Stream, seeded
from plfeedback.simulation.rollout import grid_of


def as_trained(problem: Problem, settings: Settings) -> Problem:
    """A probed problem with the grid, the initial law and the objective that the settings give it."""
    problem = copy.copy(problem.on_grid(settings.time_steps))
    recipe = problem.recipe() if settings.preset is None else problem.presets()[settings.preset]
    vars(problem)["initial"] = recipe.initial or problem.initial
    if settings.objective is not None and (objective := parse_objective(settings.objective)) != problem.objective:
        # The exact value was that of the problem's own objective.
        vars(problem).update(objective=objective, exact_value=partial(Problem.exact_value, problem))
    return problem


def assemble(problem: Problem, settings: Settings) -> tuple[Problem, Scheme, Policy]:
    """A probed problem as it is trained, the scheme, and an untrained policy."""
    problem = as_trained(problem, settings)
    with seeded(settings.seed, Stream.WEIGHTS):
        policy = registry.load("policy", settings.policy)(
            converted(problem, torch.get_default_dtype(), torch.device("cpu")),
            grid_of(problem, settings.time_steps),
            **settings.policy_options,
        )
    return problem, registry.load("scheme", settings.scheme)(), policy
