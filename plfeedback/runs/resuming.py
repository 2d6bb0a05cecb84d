"""Where a run resumes: what it keeps, what it may change, and which checkpoint it carries on from.

Given the same machine and threads, a resumed run ends on the same weights as one that was never stopped. That holds
because each batch is drawn from the seed and the iteration's number, and a checkpoint holds all other state. So
resuming comes down to finding the same settings again. `solve` takes these steps, in order:

1. `with_stored_settings` fills in what the user left open from the stored run, and not from today's defaults.
2. `check_config` refuses any other difference from the stored config, apart from asking for more training.
3. `finished_solution`, which calls that first, returns the stored result if nothing is left to do.
4. `checkpoint_for` picks the checkpoint.

Lightning then loads that checkpoint into the module, the optimiser and the callbacks. A user's own `Trainer` starts at
this point, with no config to go by, so `lightning.saving.restore` repeats steps 1 and 2 from the checkpoint alone, with
`settings_kept_from_run` and `check_checkpoint`. What an earlier release stored has already been through `upgrade`.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from plfeedback.analysis.solution import Solution, assessment_of, gap_or_reason
from plfeedback.base import registry
from plfeedback.base.errors import InputError
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import as_trained
from plfeedback.model import sources
from plfeedback.model.plain import defaults_of, encode, encode_arguments
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Settings, declared
from plfeedback.runs.folder import RunFolder
from plfeedback.runs.identity import description_of, difference, identity_of, problem_arguments
from plfeedback.runs.loading import load
from plfeedback.runs.spec import UNREPEATED, RunSpec
from plfeedback.runs.upgrade import upgraded_settings

_TUNED = {"learning_rate", "batch_size", "iterations"}
"""With the sizes of the network, the settings that a new release of a problem's recipe is likely to change."""
_TRAINER_IN_RESULTS = {
    "precision": "32-true",
    "devices": 1,
    "num_nodes": 1,
    "accumulate_grad_batches": 1,
    "gradient_clip_val": None,
}
"""The arguments of the trainer that change a result, with their defaults."""
_MAY_CHANGE_FROM_A_CHECKPOINT = ("iterations", "stop_early", "batch_size", "engine", "noise")
"""More than may change in a run's own folder, whose config must stay true of the whole training."""
_SHAPE_THE_WEIGHTS = ("policy", "policy_options")


def with_stored_settings(spec: RunSpec, folder: RunFolder | None, checkpoint: dict[str, Any] | None) -> RunSpec:
    """`spec`, with what the user left open taken from the run in `folder`, or else from `checkpoint`, if any."""
    if folder is not None and folder.is_started:
        earlier = asdict(RunSpec.from_config(spec.problem, folder.config(), folder.path).settings)
    elif checkpoint is not None:
        earlier = checkpoint["plfeedback"]["settings"]
    else:
        return spec
    # A setting that was added after the run began stays at what runs did before, whatever its default is now.
    as_begun = {name: value for name, value in declared("formerly").items() if earlier[name] == value}
    as_begun["seed"] = earlier["seed"]
    spec = spec.with_settings(**{name: value for name, value in as_begun.items() if spec.given.get(name) is None})
    grids = [(changes["scheme"], changes["time_steps"]) for changes, _ in spec.safer_grids]
    if (grid := (earlier["scheme"], earlier["time_steps"])) in grids:  # It was stopped in a retry, or after one.
        spec = spec.on_safer_grid(grids.index(grid))
    if kept := settings_kept_from_run(earlier, spec.given, spec.settings):
        spec = spec.with_settings(**kept, stop_early=spec.settings.stop_early)  # The count is still not the user's.
    if spec.tolerance is not None and earlier["iterations"] > spec.settings.iterations:  # It was training on.
        spec = spec.with_settings(iterations=earlier["iterations"], stop_early=False)
    return spec


def settings_kept_from_run(earlier: dict[str, Any], given: Mapping[str, Any], now: Settings) -> dict[str, Any]:
    """Which of its `earlier` settings a run keeps in place of its problem's recipe, which may have changed since."""
    named = {name for name, value in given.items() if value is not None}
    named |= {"learning_rate"} if "lr" in (given.get("optimizer_options") or {}) else set()
    own = {name: earlier[name] for name in _TUNED - named}
    if earlier["policy"] == now.policy:
        stored = earlier["policy_options"]
        sizes = {name: stored[name] for name in now.policy_options if isinstance(stored.get(name), int | float)}
        own["policy_options"] = now.policy_options | sizes | (given.get("policy_options") or {})
    asked = given.get("optimizer_options") or {}
    if added := now.optimizer_options.keys() - earlier["optimizer_options"].keys() - asked.keys():
        own["optimizer_options"] = asked | dict.fromkeys(added)  # `None` sets a recipe's option aside.
    kept = {name: value for name, value in own.items() if value != getattr(now, name)}
    # Under an unchanged recipe, leaving out the iterations extends a short run to the recipe's.
    return {} if kept.keys() == {"iterations"} else kept


def settled_at(saved: dict[str, Any], now: Settings) -> int:
    """Where a checkpoint's training stopped early, or 0. Under another count, or an exact one, it goes on."""
    return saved["settled_at"] if now.stop_early and now.iterations == saved["settings"]["iterations"] else 0


def _last_iteration(checkpoint: dict[str, Any], now: Settings) -> int:
    return settled_at(checkpoint["plfeedback"], now) or now.iterations


def check_config(
    folder: Path, cls: type[Problem], stored: dict[str, Any], wanted: dict[str, Any], may_change: Collection[str]
) -> None:
    """Refuse to resume the run or the study in `folder`, whose problem is a `cls`, under another config."""

    def compared(config: dict[str, Any]) -> dict[str, Any]:
        config = upgraded_settings(config)
        trainer, problem = config.get("trainer") or {}, config.get("problem")
        if isinstance(problem, dict):  # An argument that it does not record was added later, with a default.
            arguments = encode_arguments(cls, defaults_of(cls)) | problem_arguments(problem)
            config["problem"] = description_of(problem.get("name"), arguments)
        return config | {f"trainer.{key}": str(trainer.get(key, usual)) for key, usual in _TRAINER_IN_RESULTS.items()}

    stored, wanted = compared(stored), compared(wanted)
    for key in wanted | stored:
        if key not in ("trainer", UNREPEATED, *may_change) and stored.get(key) != wanted.get(key):
            change = f"{key} {stored.get(key)!r}, not {wanted.get(key)!r}"
            raise InputError(
                f"{folder} was started with {change if len(change) < 200 else f'another {key}'}. "
                "Repeat its command to resume it, or name another --run_dir."
            )


def finished_solution(spec: RunSpec, folder: RunFolder) -> Solution | None:
    """The result of the run in `folder`, if it has nothing left to do. A run of another spec is refused."""
    if not folder.is_started:
        return None
    config, settings = folder.config(), spec.settings
    may_change = ("iterations", "stop_early", "tolerance", *["engine"] * (settings.engine == "auto"))
    check_config(folder.path, type(spec.problem), config, spec.config(folder.path), may_change)
    if not folder.is_finished or spec.tolerance not in (None, config.get("tolerance")):
        return None
    if folder.result()["iterations"] < _last_iteration(checkpoint := folder.latest_checkpoint()[1], settings):
        return None
    # The same config may now stand for another problem, if its code or its data has been edited.
    before, scheme = checkpoint["plfeedback"]["identity"], registry.load("scheme", settings.scheme)
    now = identity_of(as_trained(validated(spec.problem), settings), scheme(), settings.time_steps)
    other = before and difference(before, now)
    if (
        other
        or assessment_of(solution := load(folder.path, problem=spec.problem, policy=settings.policy)).current_estimate
        is None
    ):
        raise InputError(
            f"{folder.path} is a run of another problem: it was trained with {other or 'other dynamics or costs'}. "
            "Repeat its problem, or name another --run_dir."
        )
    if not folder.result()["grid_is_checked"]:
        assessment_of(solution).check_grid()
    if spec.gap:
        gap_or_reason(solution)
    return solution


def checkpoint_for(
    spec: RunSpec, folder: RunFolder | None, ckpt_path: str | Path | None, checkpoint: dict[str, Any] | None
) -> str | Path | None:
    """The last whole checkpoint of the run in `folder`, or else `ckpt_path`, whose content is `checkpoint`."""
    if folder is not None and folder.has_checkpoint:
        return folder.latest_checkpoint()[0]
    if checkpoint is not None and (done := checkpoint["global_step"]) >= _last_iteration(checkpoint, spec.settings):
        raise InputError(f"{ckpt_path} has already trained for {done:,} iterations. Ask for more --iterations.")
    return ckpt_path


def check_checkpoint(before: dict[str, Any], now: dict[str, Any], *, resumes: bool) -> None:
    """Refuse settings under which a checkpoint's training cannot go on or, unless it `resumes`, its weights load."""
    for name, wanted in now.items():
        matters = name not in _MAY_CHANGE_FROM_A_CHECKPOINT if resumes else name in _SHAPE_THE_WEIGHTS
        if matters and _comparable(before.get(name)) != _comparable(wanted):
            raise InputError(
                f"The checkpoint was trained with {name} {before.get(name)!r}, but {wanted!r} is asked for. "
                "Repeat its settings, as --config RUN/config.yaml does, or start a new run."
            )


def _comparable(setting: Any) -> Any:
    """A policy from the user's own file is the same one after that file is edited, if its weights still fit."""
    return sources.without_hash(setting) if isinstance(setting, str) else encode(setting)
