"""Resolves a run's settings, and builds the problem, the scheme and the policy that they name.

What the user gave stands over the problem's recipe, that over its formulation's, and that over the general defaults.
"""

import inspect
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from plfeedback.base import registry
from plfeedback.base.errors import InputError, PLFeedbackWarning, call_named, unknown_name
from plfeedback.base.numbers import positive
from plfeedback.base.validators import MAX_STEPS, check_batch, count, within
from plfeedback.checks.family import check_family, lead_of
from plfeedback.checks.transition import check_transition
from plfeedback.learning.family import as_family, check_settings_of_family
from plfeedback.learning.formulation import HowToLearn
from plfeedback.learning.optimizers import CUSTOM, checked_name
from plfeedback.model import sources
from plfeedback.model.conversion import converted, copy_with
from plfeedback.model.laws import check_recorded_steps
from plfeedback.model.memory import usual_memory
from plfeedback.model.objectives import ExpectedShortfall, parse_objective
from plfeedback.model.plain import is_plain, to_builtins
from plfeedback.model.policy import Policy, has_recall
from plfeedback.model.problem import Problem, base_of, hides_state
from plfeedback.model.ranges import Ranges, as_text
from plfeedback.model.recipe import DECLARED, AtMost, Recipe, Settings, declared
from plfeedback.model.scheme import Scheme
from plfeedback.policies.candidates import can_have_candidates
from plfeedback.policies.network import WrappedNetwork
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.constrained import check_dates, steps_through_dates
from plfeedback.simulation.formulation import Formulation
from plfeedback.simulation.paths import Stream, seeded
from plfeedback.simulation.rollout import grid_of

_FEWEST_IN_A_TAIL, _MOST_MEMORY = 5, 1024
_PATHS_WITH_MEMORY = 256
"""A filter needs many iterations more than it needs large batches, and its steps cost more."""
_CANDIDATES = 3
"""In a family's policy, since the best amounts may jump between neighbouring members."""
_READ_THE_STATE = ("forward", "raw", "features", "control", "admissible")
RULES = ("best_policy", "divergence", "scaling", "tails", "penalties", "gradient_scale", "saturation", "settling")


def refuse_unknown(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if name not in DECLARED and (name, value) != ("initial", None):  # A parser passes on every field of `Recipe`.
            raise unknown_name("setting", name, DECLARED)


def chosen_seed(seed: int | None) -> int:
    """The one that was given, or else that of Lightning's `seed_everything`."""
    return int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed


def own_recipe(problem: Problem, preset: str | None) -> Recipe:
    """The problem's recipe, or one of its presets."""
    if preset is not None and preset not in problem.presets():
        raise unknown_name(f"preset of {type(problem).__name__}", preset, problem.presets())
    return problem.recipe() if preset is None else problem.presets()[preset]


def recommended(problem: Problem, preset: str | None) -> Recipe:
    """The problem's own recipe or one of its presets, over the general defaults."""
    return own_recipe(problem, preset).over(HowToLearn.of(problem).recipe().over(Recipe(**declared("default"))))


def settings_from(problem: Problem, given: Mapping[str, Any]) -> Settings:
    """The settings for a validated problem, from the arguments of `PolicyModule`."""
    recipe = {name: value for name, value in given.items() if name not in ("preset", "seed")}
    refuse_unknown(recipe)
    return resolve(problem, Recipe(**recipe), given.get("preset"), chosen_seed(given.get("seed")))


def resolve(problem: Problem, given: Recipe, preset: str | None, seed: int) -> Settings:
    """The settings for a validated problem."""
    vary = own_recipe(problem, preset).vary if given.vary is None else given.vary
    if ranges := None if vary is None or _is_blank(vary) else Ranges(problem, vary):
        check_family(ranges)
        problem = lead_of(ranges)
    if given.time_steps is not None:  # A recipe may depend on the grid.
        problem = problem.on_grid(within("time_steps", given.time_steps, MAX_STEPS))
    recipe = _without_custom_parts(given).over(usual := recommended(problem, preset))
    recipe = replace(recipe, vary=as_text(ranges.by_name) if ranges else vary)
    values = {name: to_builtins(getattr(recipe, name)) for name in DECLARED}
    values["scheme"] = values["scheme"] or HowToLearn.of(problem).default_scheme()
    _check_scheme(problem, values["scheme"])
    if recipe.time_steps is None:
        values["time_steps"] = problem.time_steps or HowToLearn.of(problem).default_steps(values["scheme"])
        if problem.time_steps is None and values["scheme"] != "exact":  # Only then is the grid no part of the problem.
            values["time_steps"] = steps_through_dates(problem, values["time_steps"])
    for name in ("time_steps", "iterations", "batch_size"):
        values[name] = count(name, values[name])
    within("time_steps", values["time_steps"], MAX_STEPS)
    for name in usual.optimizer_options.keys() & given.optimizer_options.keys():
        if given.optimizer_options[name] is None:
            del values["optimizer_options"][name]
    if "lr" in values["optimizer_options"] and given.learning_rate is not None:
        raise InputError("The learning rate is given twice, as learning_rate and as the optimiser's lr. Keep one.")
    values["learning_rate"] = positive("learning_rate", values["optimizer_options"].pop("lr", recipe.learning_rate))
    for kind in ("optimizer", "scheduler"):
        if not is_plain(values[f"{kind}_options"]):
            raise InputError(
                f"{kind}_options can hold only numbers, text and lists, which a run can store. For anything else, "
                "subclass PolicyModule and override configure_optimizers."
            )
        values[kind] = checked_name(kind, values[kind], values[f"{kind}_options"])
    if recipe.stop_early is None or (given.stop_early is None and given.iterations is not None):
        values["stop_early"] = isinstance(recipe.iterations, AtMost)
    values["skip_rules"] = _rules(values["skip_rules"])
    values["policy"], values["policy_options"] = _policy(values["policy"], recipe.policy_options)
    values["objective"] = None if recipe.objective is None else str(parse_objective(recipe.objective))
    judged = copy_with(problem, {"objective": parse_objective(recipe.objective)} if recipe.objective else {})
    values["memory"] = within(
        "memory", usual_memory(judged) if recipe.memory is None else recipe.memory, _MOST_MEMORY, 0
    )
    is_left_open = "candidates" in values["policy_options"].keys() - recipe.policy_options.keys()
    if ranges and is_left_open and can_have_candidates(problem, values["memory"]):
        values["policy_options"]["candidates"] = _CANDIDATES
    is_plain_mean = judged.objective.is_mean and not problem.side_constraints()
    if values["memory"] and is_plain_mean and (given.batch_size or own_recipe(problem, preset).batch_size) is None:
        values["batch_size"] = min(values["batch_size"], _PATHS_WITH_MEMORY)
    return checked(problem, Settings(**values, preset=to_builtins(preset), seed=count("seed", seed, minimum=0)))


def _is_blank(vary: Any) -> bool:
    """It asks for one problem, where a recipe has ranges."""
    return isinstance(vary, str) and not vary


def checked(problem: Problem, settings: Settings) -> Settings:
    """The same settings, if each is one of its choices and the batch suits the problem."""
    for name, each in DECLARED.items():
        if each["choices"] and getattr(settings, name) not in each["choices"]:
            raise unknown_name(name, getattr(settings, name), each["choices"])
    positive("learning_rate", settings.learning_rate)
    objective = problem.objective if settings.objective is None else parse_objective(settings.objective)
    Formulation.of(problem).check_objective(objective)
    check_recorded_steps(problem, settings.time_steps)
    if settings.vary:
        check_settings_of_family(objective, sources.named(settings.policy, "policy"))
    scheme = registry.load("scheme", settings.scheme)()
    if (normals := Formulation.of(problem).transition(scheme, lambda t, x: x).normals) or problem.initial.noise_dim:
        remedy = ", and add up several batches with --trainer.accumulate_grad_batches"
        check_batch("batch_size", settings.batch_size, settings.time_steps * normals + problem.state_dim, remedy)
        if isinstance(objective, ExpectedShortfall):
            _check_tail(objective, settings.batch_size)
    return settings


def _without_custom_parts(given: Recipe) -> Recipe:
    for kind in ("optimizer", "scheduler"):
        if isinstance(name := getattr(given, kind), str) and name.startswith(CUSTOM):
            warnings.warn(
                f"The run's {kind} {name.removeprefix(CUSTOM)} was built by its own code, and is not repeated: the "
                f"default {kind} takes its place. Name another as --{kind}, or run the original script.",
                PLFeedbackWarning,
                stacklevel=2,
            )
            given = replace(given, **{kind: None})  # type: ignore[arg-type]
    return given


def _rules(names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in RULES:
            raise unknown_name("rule", name, RULES)
    return sorted(set(names))


def _check_tail(objective: ExpectedShortfall, batch_size: int) -> None:
    if batch_size < (enough := round(_FEWEST_IN_A_TAIL / (1 - objective.level))):
        warnings.warn(
            f"A batch of {batch_size:,} paths has too few beyond the level of {objective}, so training aims at a "
            f"milder one. Raise batch_size to {enough:,} or more.",
            PLFeedbackWarning,
            stacklevel=2,
        )


def _check_scheme(problem: Problem, name: str) -> None:
    default = HowToLearn.of(problem).default_scheme()
    if name != default and not isinstance(problem, registry.load("scheme", name).solves):
        raise InputError(
            f"The scheme {name!r} cannot simulate {type(problem).__name__}, which is a {base_of(problem).__name__}. "
            f"Use {default!r}."
        )


def _policy(choice: str | type, given: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Its name and every option, so that a stored run does not depend on a later release's defaults."""
    if not isinstance(choice, str | type):
        raise InputError(
            f"policy is an instance of {type(choice).__name__}. Pass its class, and its arguments as policy_options."
        )
    cls = sources.named(choice, "policy") if isinstance(choice, str) else choice
    name = choice if choice in registry.names("policy") else sources.identify(cls, "policy").reference
    parameters = list(inspect.signature(cls).parameters.values())
    options = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if len(options) < 2 and len(options) == len(parameters):
        first = "problem, grid" if issubclass(cls, Policy) else "inputs, outputs"
        raise InputError(f"The constructor of the policy {cls.__name__} must begin with ({first}). Add those.")
    known = [option.name for option in options[2:]]
    for key in given:
        if key not in known and parameters[-1].kind != inspect.Parameter.VAR_KEYWORD:
            raise unknown_name(f"option of the policy {sources.without_hash(str(name))}", key, known)
    defaults = {option.name: option.default for option in options[2:] if is_plain(option.default)}
    return str(name), defaults | to_builtins(given)


def _check_sight_and_memory(problem: Problem, policy: Policy, name: str) -> None:
    remedy = "Use the policy time_state or per_step, or a plain torch module."
    own = (getattr(type(policy), each, None) for each in _READ_THE_STATE)
    if hides_state(problem) and [*own] != [getattr(ScaledPolicy, each) for each in _READ_THE_STATE]:
        raise InputError(
            f"The policy {name} reads the whole state, but {type(problem).__name__} has an observed_state. {remedy}"
        )
    if problem._policy_memory and not has_recall(policy):
        raise InputError(f"The policy {name} cannot remember, but memory is {problem._policy_memory}. {remedy}")


def as_trained(problem: Problem, settings: Settings) -> Problem:
    """A copy of a validated problem, with the grid, the initial law and the objective that the settings give it."""
    if settings.vary:
        return as_family(problem, settings, partial(as_trained, settings=replace(settings, vary=None)))
    problem = problem.on_grid(settings.time_steps)
    recipe = problem.recipe() if settings.preset is None else problem.presets()[settings.preset]
    changes: dict[str, Any] = {"initial": recipe.initial or problem.initial}
    if settings.objective is not None and (objective := parse_objective(settings.objective)) != problem.objective:
        # The exact value was that of the problem's own objective.
        changes |= {"objective": objective, "exact_value": partial(Problem.exact_value, problem)}
    if settings.memory != problem._policy_memory:
        changes["_policy_memory"] = settings.memory
    return copy_with(problem, changes)


@torch.inference_mode(False)
def assemble(problem: Problem, settings: Settings) -> tuple[Problem, Scheme, Policy]:
    """A validated problem as it is trained, the scheme, and an untrained policy."""
    problem, cls = as_trained(problem, settings), sources.named(settings.policy, "policy")
    check_dates(problem, grid_of(problem, settings.time_steps))
    build = cls if issubclass(cls, Policy) else partial(WrappedNetwork, cls)
    if settings.policy not in registry.names("policy"):
        build = partial(call_named, f"The policy {cls.__name__}", build)
    with seeded(settings.seed, Stream.WEIGHTS):
        on_the_cpu = converted(problem, torch.get_default_dtype(), torch.device("cpu"))
        policy = build(on_the_cpu, grid_of(problem, settings.time_steps), **settings.policy_options)
    if next(policy.parameters(), None) is None:
        raise InputError(f"The policy {cls.__name__} has no weights to train. To value a fixed rule, use compare.")
    _check_sight_and_memory(problem, policy, cls.__name__)
    scheme = registry.load("scheme", settings.scheme)()
    reads_channels = not HowToLearn.of(problem).criterion().is_the_objective
    check_transition(problem, scheme, grid_of(problem, settings.time_steps), reads_channels=reads_channels)
    return problem, scheme, policy
