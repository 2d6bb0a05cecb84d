"""Builds what a run's settings name."""

import copy

import torch

from plfeedback import registry
from plfeedback.core.conversion import converted
from plfeedback.core.policy import Policy
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Settings
from plfeedback.core.scheme import Scheme
from plfeedback.simulation.noise import Stream, derive_seed
from plfeedback.simulation.rollout import grid_of


def assemble(problem: Problem, settings: Settings) -> tuple[Problem, Scheme, Policy]:
    """A probed problem on the settings' grid, the scheme, and an untrained policy."""
    problem = copy.copy(problem.on_grid(settings.time_steps))
    recipe = problem.recipe() if settings.preset is None else problem.presets()[settings.preset]
    vars(problem)["initial"] = recipe.initial or problem.initial
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(derive_seed(settings.seed, Stream.WEIGHTS))
        policy = registry.load("policy", settings.policy)(
            converted(problem, torch.get_default_dtype(), torch.device("cpu")),
            grid_of(problem, settings.time_steps),
            **settings.policy_options,
        )
    return problem, registry.load("scheme", settings.scheme)(), policy
