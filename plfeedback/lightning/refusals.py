"""Habits from other Lightning modules that a simulation cannot follow. Each is refused with its remedy."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from plfeedback.base.errors import InputError, PLFeedbackWarning, add_note
from plfeedback.base.findings import Finding
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.criterion import ProblemObjective
from plfeedback.lightning import compat
from plfeedback.lightning.base import TrainingModule
from plfeedback.model.constraints import Chance
from plfeedback.model.policy import Policy, memory_width
from plfeedback.model.scheme import Feedback
from plfeedback.policies.flags import flagged
from plfeedback.policies.scaled import fits
from plfeedback.simulation.modes import holding, in_mode
from plfeedback.simulation.paths import Batch, wave
from plfeedback.simulation.simulator import Simulator

_PROBED_STATES = 16
_NAME_THE_POLICY = "Pass its class to the module as policy=, with policy_options, and then load any weights into it."


def overrides(module: TrainingModule, method: str) -> bool:
    """Whether a subclass or an assignment has replaced this method of `PolicyModule`."""
    return getattr(getattr(module, method), "__qualname__", None) != f"PolicyModule.{method}"


def as_problem_argument(problem: Any) -> Any:
    """The same, unless it is what Lightning's CLI passes on where it could not build a problem."""
    if problem is None:
        raise InputError(
            "Say which problem to solve, as PolicyModule(problem), or in Lightning's CLI with --model.problem or "
            "--ckpt_path."
        )
    if type(problem).__module__.startswith("jsonargparse"):
        raise InputError(
            "Lightning's CLI could not build the problem, since the module's constructor has no type hint for it. "
            "Leave problem to the constructor's **kwargs, or declare it as `problem: Problem`."
        )
    return problem


def check_scheduler_flag(trainer: Trainer) -> None:
    if any(map(compat.ignores_its_scheduler, filter(compat.is_config_saver, compat.callbacks_of(trainer, Callback)))):
        raise InputError(
            "Lightning's CLI ignores --lr_scheduler without --optimizer. Add that, or keep the module's own "
            "optimiser with --model.scheduler NAME and --model.scheduler_options.ARGUMENT."
        )


def as_batch(batch: Any, simulator: Simulator) -> Batch:
    """Starts and noise from any loader, if they are that."""
    problem, is_pair = simulator.problem, isinstance(batch, tuple | list) and len(batch) == 2
    steps, normals = simulator.grid.steps, simulator.transition.normals
    found = f"a {type(batch).__name__}"
    if is_pair and all(isinstance(each, Tensor) for each in batch):
        initial, noise = batch
        if initial.shape[1:] == (problem.state_dim,) and noise.shape == (steps, len(initial), normals):
            return Batch(initial, noise)
        found = f"of shapes {tuple(initial.shape)} and {tuple(noise.shape)}"
    raise InputError(
        f"A batch must be a pair of (batch, {problem.state_dim}) starts and ({steps}, batch, {normals}) standard "
        f"normals, but the loader's is {found}. Use a TrajectoryDataModule, which draws both. To start from your own "
        "states, set the problem's initial law, or call solution().simulate(paths, at=...)."
    )


def as_point(t: Any, x: Any, simulator: Simulator) -> tuple[Tensor, Tensor]:
    """The arguments of `forward`, as a policy takes them."""
    t, x = (torch.as_tensor(each, dtype=simulator.dtype, device=simulator.device) for each in (t, x))
    if t.numel() != 1 or x.shape[1:] != (simulator.problem.state_dim,):
        raise InputError(
            f"The module takes one time and (batch, {simulator.problem.state_dim}) states, but got shapes "
            f"{tuple(t.shape)} and {tuple(x.shape)}. For a time a state, use solution().policy or solution().export."
        )
    return t.reshape(()), x


def check_forward(module: TrainingModule) -> None:
    """A `forward` that gives the policy's own controls where it is tried may be harmless, and so only warns."""
    if not overrides(module, "forward"):
        return
    message = (
        f"{type(module).__name__} overrides forward, which training, testing and solution() never call: they simulate "
        "module.policy. Move the change into a Policy or a network of your own, passed as policy=, or into the "
        "problem's control set."
    )
    try:
        differs = not _agree(in_mode(module, training=False).forward, module.simulator.policy, module.simulator)
    except TypeError:  # It takes other arguments, and so serves another purpose.
        differs = False
    if differs:
        raise InputError(message)
    warnings.warn(message, PLFeedbackWarning, stacklevel=3)


def check_policy(module: TrainingModule, *, is_fitting: bool, writes_a_run: bool) -> None:
    """A run and a checkpoint rebuild the policy from the settings, so those must still describe it."""
    if not isinstance(module.policy, Policy):
        raise InputError(f"module.policy is now a {type(module.policy).__name__}, and no Policy. {_NAME_THE_POLICY}")
    if not is_fitting or _is_as_described(module):
        return
    fault = f"module.policy was replaced or reshaped, and is no longer the {module.settings.policy} of its settings"
    if writes_a_run:
        raise InputError(f"{fault}, so the run could not be opened. {_NAME_THE_POLICY}")
    message = f"{fault}, so load_from_checkpoint cannot rebuild it. {_NAME_THE_POLICY}"
    warnings.warn(message, PLFeedbackWarning, stacklevel=3)


def check_constraints(module: TrainingModule) -> None:
    """A limit may move during a fit, but each needs a price from the start."""
    state = module.training_state
    if state.simulators.revision and isinstance(criterion := state.criterion, Constrained | ProblemObjective):
        priced = criterion.multipliers if isinstance(criterion, Constrained) else {}
        if state.step and (added := state.problem.side_constraints().keys() - priced.keys()):
            raise InputError(
                f"The constraint {min(added)!r} was added after the module was built, so training would ignore it. "
                "State it from the start with a loose limit, and tighten that."
            )


def check_line_search(module: TrainingModule) -> None:
    has_a_chance = any(isinstance(each, Chance) for each in module.problem.side_constraints().values())
    if has_a_chance and module.training_state.loop.searches_lines:
        raise InputError(
            "The line search of LBFGS needs the loss's own gradient, but a Chance counts failures, and trains on a "
            "smoothed one. Use soap or adam."
        )


def note_missing_flags(module: TrainingModule) -> None:
    policy = module.policy
    if not memory_width(policy) and (names := flagged(module.problem, policy.grid)):
        message = (
            f"{type(policy).__name__} cannot remember that a path has failed {' or '.join(map(repr, names))}, "
            "so it goes on paying to protect such paths, and a cheaper policy may exist. The policies time_state and "
            "per_step can, and so can a plain torch module."
        )
        add_note(module.notes, Finding("cannot_remember", message))


def _is_as_described(module: TrainingModule) -> bool:
    policy, built = module.policy, module.built_policy
    if type(policy) is not type(built) or not fits(policy, module.training_state.initial_weights):
        return False
    if policy is built:
        return True
    module.simulators.follow_changes()
    ours = module.simulator
    with holding(built.to(ours.device, ours.dtype), policy.state_dict()):
        return _agree(ours.policy, ours.derived(policy=built).policy, ours)


@torch.no_grad()
def _agree(first: Feedback, second: Feedback, simulator: Simulator) -> bool:
    law = simulator.problem.initial
    x = law.transform(2 * wave(_PROBED_STATES, law.noise_dim)).to(simulator.dtype).to(simulator.device)
    times = simulator.grid.times(x)
    for t in (times[0], times[-2]):
        ours, theirs = first(t, x), second(t, x)
        if not isinstance(ours, Tensor) or ours.shape != theirs.shape:
            return False
        if not torch.allclose(ours.to(theirs), theirs, equal_nan=True):
            return False
    return True
