"""What a `PolicyModule` keeps in a checkpoint: tensors and plain data, so that loading one runs no code."""

import io
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import count, takewhile
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import nn

from plfeedback.base import registry
from plfeedback.base.errors import InputError, add_note
from plfeedback.base.findings import Finding, restored_notes, stored_notes
from plfeedback.learning.gradient_choice import choose_as_saved
from plfeedback.learning.optimizers import check_trusted
from plfeedback.learning.spec import assemble
from plfeedback.learning.state import Baseline
from plfeedback.lightning import compat
from plfeedback.lightning.base import TrainingModule, end_at, follow_recipe
from plfeedback.lightning.checkpoints import checkpoint_at, slurm_job
from plfeedback.lightning.refusals import overrides
from plfeedback.model import sources
from plfeedback.model.plain import is_plain, restored, storable
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import DECLARED
from plfeedback.policies.network import NetworkPolicy
from plfeedback.policies.scaled import fits
from plfeedback.runs.folder import checkpoint_in, described_beside
from plfeedback.runs.identity import (
    described,
    difference,
    identity_from,
    identity_of,
    numbers_of,
    problem_arguments,
    rebuilt,
    repeat_changes,
)
from plfeedback.runs.resuming import check_checkpoint, settings_kept_from_run, settled_at
from plfeedback.runs.upgrade import upgraded_checkpoint
from plfeedback.simulation.modes import weights_of

_ARGUMENTS = LightningModule.CHECKPOINT_HYPER_PARAMS_KEY


def record_arguments(module: TrainingModule, problem: Problem, frame: FrameType | None) -> dict[str, Any]:
    """Fill `hparams`. Returns the module's `as_built`."""
    calls = compat.constructor_calls(frame) if frame else []
    own = {name: value for call in calls[1:] for name, value in call.items() if is_plain(value)}
    description = described(problem, sources.identify(type(problem)).reference)
    module.hparams.update(own | asdict(module.settings) | {"problem": description})
    compat.log_hyperparameters(module)
    names = [*calls[-1]] if len(calls) > 1 else None
    return {"problem": description, "numbers": numbers_of(module.problem), "names": names}


def changes_to_the_problem(module: TrainingModule) -> dict[str, list[Any]]:
    """Each attribute of numbers that is no longer as it was built, with its value before and now."""
    before, now = module.as_built["numbers"], numbers_of(module.problem) if module.simulators.revision else {}
    return {name: [old, now[name]] for name, old in before.items() if repr(now.get(name, old)) != repr(old)}


def plain_arguments(module: TrainingModule) -> dict[str, Any]:
    """A subclass's `save_hyperparameters` may have put the problem itself, or a class, into `hparams`."""
    own = {name: value for name, value in module.hparams.items() if not name.startswith("_")}
    return own | asdict(module.settings) | {"problem": module.as_built["problem"]}


def save(module: TrainingModule, checkpoint: dict[str, Any]) -> None:
    state, trainer = module.training_state, compat.trainer_of(module)
    record = {
        "problem": type(module.problem).__name__,
        "settings": asdict(module.settings),
        "argument_names": module.as_built["names"],
        "best_policy": module.policy.state_dict(),
        # Whether loading gives the best policy. Resuming always takes the last one.
        "opens_on_best": trainer is not None and (trainer.should_stop or trainer.global_step >= module.iterations),
        "baseline": state.untrained and vars(state.untrained),
        **stored_notes(module.notes),
        **stored_notes(module.closing_notes, "closing_"),
        "identity": module.identity,
        "changes": changes_to_the_problem(module),
        "iterations": module.iterations_trained,
        "settled_at": state.settled_at,
        "optimizer_settings": state.optimizer_settings,
        "estimator": module.gradient_estimator.state_dict(),
        "criterion": state.criterion.state_dict(),
    }
    checkpoint["plfeedback"] = storable(record | slurm_job() | checkpoint.get("plfeedback", {}), "the module")
    checkpoint[_ARGUMENTS] = storable(plain_arguments(module), "hparams")
    checkpoint.pop(LightningModule.CHECKPOINT_HYPER_PARAMS_NAME, None)
    for name, own in checkpoint.get("callbacks", {}).items():
        checkpoint["callbacks"][name] = storable(own, name)


def restore(module: TrainingModule, checkpoint: dict[str, Any]) -> None:
    """Check that a checkpoint is this module's, by the rules of `runs.resuming`, and take up all but its weights."""
    if "plfeedback" not in checkpoint:
        raise InputError("The checkpoint was not written by a PolicyModule. Pass one that was.")
    checkpoint.update(upgraded_checkpoint(checkpoint))
    saved, state, trainer = restored(checkpoint["plfeedback"]), module.training_state, compat.trainer_of(module)
    resumes = trainer is not None and trainer.state.fn == "fit"
    for name in {"seed", "gradient"} - module.given_settings.keys() if resumes else ():
        module.change_settings(**{name: saved["settings"][name]})
    if not resumes and "iterations" not in module.given_settings:  # A trainer's limit may have set them.
        module.change_settings(iterations=saved["settings"]["iterations"])
    if not saved["settings"]["stop_early"] and "stop_early" not in module.given_settings:
        module.change_settings(stop_early=False)
    _keep_tuning(module, saved, resumes=resumes)
    if resumes and (step := settled_at(saved, module.settings)):
        end_at(module, step)
    _check_fit(module, checkpoint, saved, resumes=resumes)
    if not resumes and saved["opens_on_best"]:
        checkpoint["state_dict"] = _with_policy(checkpoint["state_dict"], saved["best_policy"])
    state.iterations_done, state.optimizer_settings = saved["iterations"], saved["optimizer_settings"]
    if trainer is not None and not resumes:  # Lightning would ask for the callbacks of the training.
        present = {each.state_key for each in compat.callbacks_of(trainer, Callback)}
        checkpoint["callbacks"] = {key: each for key, each in checkpoint.get("callbacks", {}).items() if key in present}
    beside = described_beside(Path(trainer.ckpt_path)) if trainer and trainer.ckpt_path else None
    identity = saved["identity"] or (beside and identity_from(problem_arguments(beside)))
    if other := identity and difference(identity, _identity_under(module, saved["settings"])):
        if resumes:
            raise InputError(
                f"The checkpoint is of another problem: it was trained with {other}. Repeat its problem, or "
                "start a new training from its policy with --start_from RUN, or in Python with load_from_checkpoint."
            )
        message = f"These weights come from another problem, which had {other}."
        add_note(state.closing_notes, Finding("weights_of_another_problem", message))
        return
    module.simulators.follow_changes()
    repeat_changes(module.problem, saved["changes"])
    if resumes and not identity:  # The stored costs may be another problem's, so they are measured again.
        module.simulators.revision += 1
    checkpoint["callbacks"] = restored(checkpoint.get("callbacks", {}))
    state.untrained = Baseline(**saved["baseline"]) if resumes and saved["baseline"] else None
    state.criterion.load_state_dict(saved["criterion"])
    if resumes:
        choose_as_saved(state, saved["estimator"])
    module.notes[:] = dict.fromkeys([*restored_notes(saved), *module.notes])
    module.closing_notes[:] = restored_notes(saved, "closing_")
    if (before := _grid_in(saved["settings"])) != (now := _grid_in(asdict(module.settings))):
        message = f"These weights were trained on {before}, and are used on {now}."
        add_note(state.closing_notes, Finding("weights_of_another_grid", message))


def _keep_tuning(module: TrainingModule, saved: dict[str, Any], *, resumes: bool) -> None:
    """Take the checkpoint's network and rate where the module has only its recipe's, which may have changed since."""
    if saved["problem"] != type(module.problem).__name__:
        return
    kept = settings_kept_from_run(saved["settings"], module.given_settings, module.settings)
    if "policy_options" in kept and module.policy is module.built_policy:
        module.change_settings(policy_options=kept["policy_options"])
        policy = assemble(module.problem, module.settings)[2].to(next(module.policy.parameters()))
        module.policy = module.built_policy = policy.train(module.policy.training)
        module.training_state.initial_weights = weights_of(policy)
        module.simulators.renew()
    if resumes and "learning_rate" in kept:
        module.change_settings(learning_rate=kept["learning_rate"])
    if resumes and "optimizer_options" in kept:
        options = module.settings.optimizer_options | kept["optimizer_options"]
        module.change_settings(optimizer_options={name: each for name, each in options.items() if each is not None})
    if resumes and "iterations" in kept:
        follow_recipe(module.trainer, kept["iterations"])
        module.change_settings(iterations=module.iterations)


def _grid_in(settings: dict[str, Any]) -> str:
    return f"{settings['time_steps']:,} {settings['scheme']} steps"


def _identity_under(module: TrainingModule, settings: dict[str, Any]) -> dict[str, Any]:
    """That of the module's problem on a checkpoint's grid, since another grid does not make it another problem."""
    if _grid_in(settings) != _grid_in(asdict(module.settings)):
        with suppress(InputError):  # Its scheme may not be installed, or may not suit this problem.
            scheme, steps = registry.load("scheme", settings["scheme"])(), settings["time_steps"]
            if isinstance(module.problem, scheme.solves):
                return identity_of(module.problem.on_grid(steps), scheme, steps)
    return module.identity


def _check_fit(module: TrainingModule, checkpoint: dict[str, Any], saved: dict[str, Any], *, resumes: bool) -> None:
    before = {"problem": saved["problem"], **saved["settings"]}
    if not overrides(module, "configure_optimizers"):  # Then the settings must build the optimiser that was saved.
        before |= saved["optimizer_settings"]
    check_checkpoint(before, {"problem": type(module.problem).__name__, **asdict(module.settings)}, resumes=resumes)
    weights = {name.removeprefix("policy."): w for name, w in checkpoint["state_dict"].items() if _is_policys(name)}
    if not fits(module.policy, weights):
        raise InputError(
            "The checkpoint's network has another shape. Repeat its problem's arguments and its time_steps. If "
            "module.policy was replaced before training, replace it again and use load_state_dict."
        )


def _is_policys(name: str) -> bool:
    return name.startswith("policy.")


def _with_policy(state: dict[str, Any], weights: dict[str, Any]) -> dict[str, Any]:
    others = {name: value for name, value in state.items() if not _is_policys(name)}
    return {f"policy.{name}": value for name, value in weights.items()} | others


def opened(cls: type, file: Any, given: dict[str, Any]) -> tuple[io.BytesIO, dict[str, Any]]:
    """A checkpoint for Lightning to load, and arguments in which only code that this user has trusted is named."""
    folder, beside = None, None
    if hasattr(file, "read"):
        checkpoint = checkpoint_in(file.read(), "The checkpoint")
    else:
        checkpoint, beside = checkpoint_at(file), described_beside(Path(file))
        folder = Path(file).parent.parent if beside else None
    saved, stored = checkpoint["plfeedback"], restored(checkpoint.get(_ARGUMENTS) or {})
    arguments = {name: value for name, value in stored.items() if not name.startswith("_")}
    arguments |= restored(saved["settings"]) | {"problem": stored.get("problem") or beside}
    if (names := saved["argument_names"]) is not None or not stored:
        arguments = _for_a_subclass(cls, arguments, names)
    if "problem" in arguments and not isinstance(given.get("problem"), Problem | dict):
        if arguments["problem"] is None:
            raise InputError(f"{file} does not record its problem, as earlier releases did not. Pass problem=.")
        given = given | {"problem": rebuilt(arguments["problem"], folder, given.get("problem"))}
    if "policy" in arguments and "policy" not in given:
        given = given | {"policy": sources.stored_policy(arguments["policy"], folder)}
    check_trusted({name: value for name, value in arguments.items() if name not in given})
    checkpoint = {name: value for name, value in checkpoint.items() if not name.startswith("hparams")}
    torch.save(storable(checkpoint | {_ARGUMENTS: arguments}, "the checkpoint"), buffer := io.BytesIO())
    buffer.seek(0)
    return buffer, given


def _for_a_subclass(cls: type, arguments: dict[str, Any], names: list[str] | None) -> dict[str, Any]:
    """A subclass may itself pass some arguments on, so it gets only those that it was first given."""
    if cls.__init__.__qualname__ == "PolicyModule.__init__":  # type: ignore[misc]
        return {name: value for name, value in arguments.items() if name in ("problem", "preset", "seed", *DECLARED)}
    return {name: value for name, value in arguments.items() if name in (names or ())}


class SizeOfLoadedWeights:
    """Lets a raw `state_dict` load into a module whose recipe has another network than when the weights were saved.

    As a hook of the module's policy, it takes the width and depth of the weights, unless the user chose those.
    """

    def __init__(self, module: TrainingModule | None = None) -> None:
        self._module = module

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of the policy leaves the module behind."""
        return type(self), ()

    def __call__(self, policy: NetworkPolicy, state: dict[str, Any], prefix: str) -> None:
        if (module := self._module) is None or module.policy is not policy:
            return
        layers = [state[name] for name in takewhile(state.__contains__, (f"{prefix}layers.{n}" for n in count()))]
        if len(layers) < 2 or layers[0].ndim < 2:
            return
        changes = dict(_sizes(layers).items() - _sizes([*policy.layers]).items())
        options, chosen = module.settings.policy_options, module.given_settings.get("policy_options", {})
        if not changes or not changes.keys() <= options.keys() - chosen.keys():
            return
        drawn = assemble(module.problem, replace(module.settings, policy_options=options | changes))[2]
        assert isinstance(drawn, NetworkPolicy)
        if [each.shape for each in drawn.layers] == [each.shape for each in layers]:
            _reshape(policy, [*drawn.to(policy.output_layer).layers])
            module.change_settings(policy_options=options | changes)
            module.training_state.initial_weights, module.training_state.untrained = weights_of(drawn), None
            module.simulators.renew()


def _sizes(layers: list[Any]) -> dict[str, int]:
    return {"width": layers[0].shape[-2], "depth": len(layers) - 1}


def _reshape(policy: NetworkPolicy, layers: list[nn.Parameter]) -> None:
    """The parameters stay the same objects, since an optimiser may hold them already."""
    for number, (own, layer) in enumerate(zip(policy.layers, layers, strict=False)):
        own.data = own.new_empty(0, dtype=torch.complex64)  # Only a change of type makes autograd forget the old shape.
        own.data, own.grad = layer.data, None
        layers[number] = own
    policy.layers = nn.ParameterList(layers)
