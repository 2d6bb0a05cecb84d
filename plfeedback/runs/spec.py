"""`RunSpec`: all that decides a run's result, settled before anything is built, and its form as a config."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.optimality.measuring import refuse_without_a_gap
from plfeedback.base.errors import InputError, NotMeasured, PLFeedbackWarning
from plfeedback.base.findings import Finding
from plfeedback.base.former_names import with_public_names
from plfeedback.base.numbers import positive
from plfeedback.base.validators import count
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import as_trained, own_recipe, settings_from
from plfeedback.model import sources
from plfeedback.model.controls import gradient_obstacle
from plfeedback.model.plain import encode, is_plain, to_builtins
from plfeedback.model.problem import Problem, hides_state
from plfeedback.model.recipe import Settings
from plfeedback.runs.identity import check_as_built, described
from plfeedback.runs.upgrade import FORMAT

UNREPEATED = "unrepeated"
"""The key under which a config lists the objects that took part in a run, but that it cannot rebuild."""


@dataclass(frozen=True, kw_only=True)
class RunSpec:
    """One run, in full. A retry or a resumed run is another spec, made from this one.

    `resolve` makes one from a user's arguments and the problem's recipe, and `resuming.continued` adds what a stored
    run keeps of its own. `config` and `from_config` convert to and from a run's `config.yaml`.

    Attributes:
        problem: As the user built it.
        settings: With nothing left open.
        given: The arguments of `PolicyModule` that resolve to those settings. The rest follow the problem's recipe.
        trainer: Arguments of Lightning's `Trainer`.
        gap: Whether to measure the gap before the run ends. It does not change the policy, so no config holds it.
        tolerance: Train on until the gap is under this share of the value.
        starts: How many differently started trainings to choose from.
        start_from: The run whose policy training starts from.
        safer_grids: The settings to try in turn if training exploits the error of a grid that the user did not choose,
            each with the note that explains it.
        grid_note: That note, if this spec is such a retry.
    """

    problem: Problem
    settings: Settings
    given: Mapping[str, Any] = field(default_factory=dict)
    trainer: dict[str, Any] = field(default_factory=dict)
    gap: bool = False
    tolerance: float | None = None
    starts: int = 1
    start_from: Path | None = None
    safer_grids: tuple[tuple[dict[str, Any], Finding], ...] = ()
    grid_note: Finding | None = None

    @classmethod
    def resolve(
        cls,
        problem: Problem,
        given: Mapping[str, Any],
        *,
        trainer: dict[str, Any] | None = None,
        gap: bool | None = None,
        tolerance: float | None = None,
        starts: int | None = None,
        start_from: Path | None = None,
    ) -> Self:
        """A new run's spec. Raises an `InputError` for a mistake in the problem, or a request that cannot be met."""
        settings = settings_from(sound := validated(problem), given)
        recipe = own_recipe(problem, settings.preset)

        def is_open(name: str) -> bool:
            return given.get(name) is None and getattr(recipe, name) is None

        if settings.vary:
            check_as_built(problem, "vary its numbers")
        if settings.vary and tolerance is not None:
            raise InputError(
                "A tolerance is a limit on the gap, and a family has one for each member. Leave it out, and train a "
                "member on with start_from and the tolerance."
            )
        tolerance = None if tolerance is None else _checked_tolerance(as_trained(sound, settings), tolerance, gap)
        starts = 1 if starts is None else count("starts", starts)
        needs_training = ["tolerance"] * (tolerance is not None) + ["starts"] * (starts > 1)
        if needs_training and not getattr(sources.named(settings.policy, "policy"), "learns", True):
            raise InputError(f"This policy is solved for, and not trained. Leave out {' and '.join(needs_training)}.")
        # A choice gives cycles, and some member's are bound to fit the runs badly. Each is valued on longer ones.
        keeps_its_grid = settings.vary and gradient_obstacle(problem.controls)
        return cls(
            problem=problem,
            settings=settings,
            given=given,
            trainer=trainer or {},
            gap=bool(gap),
            tolerance=tolerance,
            starts=starts,
            start_from=start_from,
            safer_grids=() if keeps_its_grid else tuple(HowToAnalyse.of(problem).safer_grids(settings, is_open)),
        )

    def with_settings(self, **changes: Any) -> Self:
        """As if the user had given these too. The others are resolved again, since a recipe may depend on the grid."""
        if not changes:
            return self
        given = {**self.given, **changes}
        with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # Its module repeats them.
            return replace(self, given=given, settings=settings_from(validated(self.problem), given))

    def on_safer_grid(self, index: int) -> Self:
        """The retry on one of `safer_grids`. Only those after it are left to try."""
        changes, note = self.safer_grids[index]
        return replace(self.with_settings(**changes), safer_grids=self.safer_grids[index + 1 :], grid_note=note)

    def config(self, folder: Path = Path()) -> dict[str, Any]:
        """Plain data in the form that `--config` reads, for a file in `folder`."""
        start = self.start_from and Path(os.path.relpath(self.start_from, folder)).as_posix()
        asked = {"tolerance": self.tolerance, "starts": self.starts > 1 and self.starts, "start_from": start}
        config = config_of(self.problem, asdict(self.settings), self.trainer)
        return config | {key: value for key, value in asked.items() if value}

    @classmethod
    def from_config(cls, problem: Problem, config: dict[str, Any], folder: Path) -> Self:
        """The spec of the run in `folder`, from its config as `RunFolder` reads it and its problem."""
        options, start = dict(config["policy"]), config.get("start_from")
        values = config | {"policy": options.pop("name"), "policy_options": options}
        try:
            given = {each.name: values[each.name] for each in fields(Settings)}
        except KeyError as error:
            raise InputError(f"The config of {folder} is damaged: it lacks {error}. Restore it from a copy.") from None
        return cls(
            problem=problem,
            settings=Settings(**given),
            given=given,
            trainer=config.get("trainer") or {},
            tolerance=config.get("tolerance"),
            starts=config.get("starts", 1),
            start_from=Path(os.path.normpath(folder / str(start))) if start else None,
        )


def _checked_tolerance(problem: Problem, tolerance: float, gap: bool | None) -> float:
    if (share := positive("tolerance", tolerance)) >= 1:
        raise InputError(f"tolerance is a share of the value, but it is {share:g}. For 1%, give 0.01.")
    if gap is False:
        raise InputError("A tolerance is a limit on the gap, so it needs that measured. Leave out gap=false.")
    if hides_state(problem):
        raise InputError(
            "A tolerance is a limit on the gap, so leave it out here. With an observed_state, the bound is that of a "
            "controller who sees everything, and no training can close the gap to it."
        )
    try:
        refuse_without_a_gap(problem)
    except NotMeasured as reason:
        raise InputError(f"A tolerance is a limit on the gap, so leave it out here. {reason}") from None
    return share


def study_config(problem: Problem, given: dict[str, Any], trainer: dict[str, Any]) -> dict[str, Any]:
    """A study records only the settings that it was given, since the rest may differ between its runs."""
    values = {key: str(value) if key == "objective" else value for key, value in given.items() if value is not None}
    return config_of(problem, values, trainer)


def config_of(problem: Problem, settings: dict[str, Any], trainer: dict[str, Any]) -> dict[str, Any]:
    values = dict(settings)
    values["policy"] = ({"name": values["policy"]} if "policy" in values else {}) | values.pop("policy_options", {})
    options, objects = _plain_options(trainer)
    description = described(problem, sources.identify(type(problem)).name)
    config = {"format": FORMAT, **encode(values), "trainer": options, "problem": description}
    return config | ({UNREPEATED: objects} if objects else {})


def _plain_options(trainer: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The trainer's arguments that a config can hold, and the classes of the objects that it cannot."""
    options, objects = {}, []
    for name, value in to_builtins(trainer, lambda each: str(each) if isinstance(each, Path) else each).items():
        is_list = isinstance(value, list | tuple)
        items = value if is_list else [value]
        if value is not None and (kept := [with_public_names(encode(each)) for each in items if is_plain(each)]):
            options[name] = kept if is_list else kept[0]
        if name in ("callbacks", "plugins"):
            objects += [type(each).__name__ for each in items if not is_plain(each)]
    return options, objects
