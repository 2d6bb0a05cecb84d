"""Completes a recipe: what the user gave, over the problem's own, over the general defaults."""

import inspect
import warnings
from dataclasses import fields
from typing import Any

import numpy as np

from plfeedback import registry
from plfeedback.core.checks import count, positive
from plfeedback.core.objectives import ExpectedShortfall, parse_objective
from plfeedback.core.problem import DiffusionProblem, DiscreteProblem, Problem
from plfeedback.core.recipe import Recipe, Settings
from plfeedback.core.scheme import noise_dependence
from plfeedback.errors import InputError, PLFeedbackWarning, unknown_name
from plfeedback.simulation.limits import MAX_STEPS, check_batch, within
from plfeedback.simulation.noise import NOISE_KINDS
from plfeedback.simulation.simulator import ENGINES

_GENERAL = Recipe(
    policy="time_state",
    iterations=2000,
    batch_size=1024,
    optimizer="soap",
    learning_rate=1e-2,
    scheduler="decay",
    noise="sobol",
    adaptive=True,
    engine="auto",
)
_FEWEST_IN_A_TAIL = 5
_CHOICES = {
    "optimizer": ("soap", "adam"),
    "scheduler": ("decay", "plateau", "constant"),
    "noise": NOISE_KINDS,
    "engine": ENGINES,
}


def own_recipe(problem: Problem, preset: str | None) -> Recipe:
    """The problem's recipe, or one of its presets."""
    if preset is not None and preset not in problem.presets():
        raise unknown_name(f"preset of {type(problem).__name__}", preset, problem.presets())
    return problem.recipe() if preset is None else problem.presets()[preset]


def recommended(problem: Problem, preset: str | None) -> Recipe:
    """The problem's own recipe or one of its presets, over the general defaults."""
    return own_recipe(problem, preset).over(_GENERAL)


def resolve(problem: Problem, given: Recipe, preset: str | None, seed: int) -> Settings:
    """The settings for a probed problem."""
    if given.time_steps is not None:  # A recipe may depend on the grid.
        problem = problem.on_grid(within("time_steps", given.time_steps, MAX_STEPS))
    recipe = given.over(recommended(problem, preset))
    values = {f.name: _plain(getattr(recipe, f.name)) for f in fields(recipe) if f.name != "initial"}
    values["scheme"] = values["scheme"] or _default_scheme(problem)
    _check_scheme(problem, values["scheme"])
    if recipe.time_steps is None:
        values["time_steps"] = _default_steps(problem, values["scheme"])
    for name in ("time_steps", "iterations", "batch_size"):
        values[name] = count(name, values[name])
    steps = within("time_steps", values["time_steps"], MAX_STEPS)
    if problem.noise_dim + problem.initial.noise_dim:
        normals = problem.noise_dim + registry.load("scheme", values["scheme"])().extra_normals(problem)
        remedy = ", and add up several batches with --trainer.accumulate_grad_batches"
        check_batch("batch_size", values["batch_size"], steps * normals + problem.state_dim, remedy)
    values["learning_rate"] = positive("learning_rate", recipe.learning_rate)
    for name, choices in _CHOICES.items():
        if values[name] not in choices:
            raise unknown_name(name, values[name], choices)
    values["policy_options"] = _policy_options(values["policy"], recipe.policy_options)
    objective = problem.objective if recipe.objective is None else parse_objective(recipe.objective)
    values["objective"] = None if recipe.objective is None else str(objective)
    if isinstance(objective, ExpectedShortfall) and problem.noise_dim + problem.initial.noise_dim:
        _check_tail(objective, values["batch_size"])
    return Settings(**values, preset=_plain(preset), seed=count("seed", seed, minimum=0))


def _check_tail(objective: ExpectedShortfall, batch_size: int) -> None:
    if batch_size < (enough := round(_FEWEST_IN_A_TAIL / (1 - objective.level))):
        warnings.warn(
            f"A batch of {batch_size:,} paths has too few beyond the level of {objective}, so training aims at a "
            f"milder one. Raise batch_size to {enough:,} or more.",
            PLFeedbackWarning,
            stacklevel=2,
        )


def _default_scheme(problem: Problem) -> str:
    if isinstance(problem, DiscreteProblem):
        return "exact"
    noise = noise_dependence(problem)
    # Platen's work grows with the square of the noises, and it averages controls from two states' own sets.
    cheap = noise == "time" or (noise == "state" and problem.noise_dim <= 4)
    return "platen" if cheap and type(problem).admissible is Problem.admissible else "euler"


def _check_scheme(problem: Problem, name: str) -> None:
    if not isinstance(problem, registry.load("scheme", name).solves):
        kind = "DiffusionProblem" if isinstance(problem, DiffusionProblem) else "DiscreteProblem"
        raise InputError(
            f"The scheme {name!r} cannot simulate {type(problem).__name__}, which is a {kind}. "
            f"Use {_default_scheme(problem)!r}."
        )


def _default_steps(problem: Problem, scheme: str) -> int:
    if problem.time_steps is not None:
        return problem.time_steps
    if isinstance(problem, DiffusionProblem):
        if registry.load("scheme", scheme).weak_order < 2:
            return 128
        return 32 if problem.noise_dim else 64
    span = float(problem.horizon - problem.start_time)
    steps = int(span) if span.is_integer() and 1 < span <= 1000 else 32
    warnings.warn(
        f"{type(problem).__name__} does not say how many decisions it has, so {steps} are used. "
        "Set time_steps on the class, or pass it.",
        PLFeedbackWarning,
        stacklevel=2,
    )
    return steps


def _policy_options(policy: str, given: dict[str, Any]) -> dict[str, Any]:
    """Every option, so that a stored run does not depend on a later release's defaults."""
    options = list(inspect.signature(registry.load("policy", policy)).parameters.values())[2:]
    for name in given:
        if name not in [option.name for option in options]:
            raise unknown_name(f"option of the policy {policy}", name, (option.name for option in options))
    return {option.name: option.default for option in options if option.default is not option.empty} | _plain(given)


def _plain(value: Any) -> Any:
    """With Python's own numbers and text in place of NumPy's or an enum's, which a checkpoint cannot hold."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    return str.__str__(value) if isinstance(value, str) else value
