"""How to train. `Recipe` declares each setting: `Settings`, the flags and the configs all follow from it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, make_dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:  # Help reads the settings without torch.
    from plfeedback.model.initial import InitialLaw
    from plfeedback.model.objectives import Objective

CHOICES_WITH_OPTIONS = ("policy", "optimizer", "scheduler")
"""Each of these settings names a class, and `NAME_options` holds its arguments."""


class AtMost(int):
    """A count of `iterations` that training need not use up: it ends sooner once the held-out cost has settled.

    A plain number is obeyed exactly.

    Example:
        >>> from plfeedback import AtMost, Recipe
        >>> Recipe(iterations=AtMost(5000)).iterations
        5000
    """


def _setting(default: Any = None, *, formerly: Any = MISSING, choices: tuple[str, ...] = ()) -> Any:
    """A field of `Recipe`.

    Args:
        default: What a run gets if neither the user nor the problem sets it.
        formerly: What runs did before the setting existed. Every new setting needs it, so that they still resume.
    """
    metadata = {"default": default, "formerly": formerly, "choices": choices}
    return field(default_factory=dict, metadata=metadata) if default == {} else field(default=None, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Training settings that a problem recommends. Whatever is left at `None` gets the general default.

    Args:
        scheme: The time-stepping scheme: euler, platen, exact, or a plug-in.
        time_steps: The number of decisions.
        policy: time_state, per_step, lipschitz, a plug-in, or your own class as file.py:Class.
        policy_options: Arguments of the policy's constructor.
        memory: How many numbers the policy remembers of the past. By default 0, or enough for an observed_state.
        iterations: Optimiser steps. By default, at most 2,000.
        stop_early: End training once the cost has settled. It is on by default, and off if iterations are given.
        batch_size: Paths in one iteration.
        optimizer: soap, adam, a class of torch.optim such as AdamW, or another as package.Class.
        optimizer_options: Arguments of the optimiser.
        learning_rate: The peak learning rate.
        scheduler: decay, plateau, constant, a class of torch.optim.lr_scheduler, or another as package.Class.
        scheduler_options: Arguments of a scheduler's class, and Lightning's monitor, interval and frequency.
        noise: sobol or independent.
        adaptive: Scale from pilot paths, clip gradients, and mend a run that goes wrong.
        skip_rules: To drop: best_policy, divergence, scaling, tails, penalties, gradient_scale, saturation, settling.
        engine: fast, eager, or auto for the fast path wherever it applies.
        gradient: pathwise differentiates the simulation, lookahead learns a value, and auto chooses between them.
        initial: A law of the initial state in place of the problem's own. Only a problem's recipe can set it.
        objective: mean, expected_shortfall:LEVEL, entropic:AVERSION or mean_variance:AVERSION, for the problem's own.
        vary: Train one policy over ranges of the constructor's numbers, such as penalty=4:39,volatility=0.2:0.4.
            An empty text sets aside those of a recipe.

    Example:
        >>> from plfeedback import Recipe
        >>> both = Recipe(iterations=500).over(Recipe(iterations=100, batch_size=256))
        >>> both.iterations, both.batch_size
        (500, 256)
    """

    scheme: str | None = _setting()
    time_steps: int | None = _setting()
    policy: str | type | None = _setting("time_state")
    policy_options: dict[str, Any] = _setting({})
    memory: int | None = _setting(formerly=0)
    iterations: int | None = _setting(AtMost(2000))
    stop_early: bool | None = _setting(formerly=False)
    batch_size: int | None = _setting(1024)
    optimizer: str | type | None = _setting("soap")
    optimizer_options: dict[str, Any] = _setting({}, formerly={})
    learning_rate: float | None = _setting(1e-2)
    scheduler: str | type | None = _setting("decay")
    scheduler_options: dict[str, Any] = _setting({}, formerly={})
    noise: str | None = _setting("sobol", choices=("sobol", "independent"))
    adaptive: bool | None = _setting(True)
    skip_rules: list[str] | None = _setting([], formerly=[])
    engine: str | None = _setting("auto", choices=("auto", "fast", "eager"))
    gradient: str | None = _setting("auto", formerly="pathwise", choices=("auto", "pathwise", "lookahead"))
    initial: InitialLaw | None = None
    objective: str | Objective | None = _setting(formerly=None)
    vary: str | Mapping[str, tuple[float, float]] | None = _setting(formerly=None)

    def __post_init__(self) -> None:
        for name in CHOICES_WITH_OPTIONS:
            if getattr(self, f"{name}_options") is None:
                object.__setattr__(self, f"{name}_options", {})

    def over(self, base: Recipe) -> Recipe:
        """This recipe, with its gaps filled from `base`. The options of another policy or optimiser are dropped."""
        given = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}
        for name in CHOICES_WITH_OPTIONS:
            if getattr(self, name) in (None, getattr(base, name) or DECLARED[name]["default"]):
                given[f"{name}_options"] = getattr(base, f"{name}_options") | given[f"{name}_options"]
        return replace(base, **given)


DECLARED = {each.name: each.metadata for each in fields(Recipe) if each.metadata}
"""Every setting that a user can give, by name."""


def declared(key: str) -> dict[str, Any]:
    """The `default` or the `formerly` of each setting that has one."""
    return {name: copy.copy(each[key]) for name, each in DECLARED.items() if each[key] is not MISSING}


# `Settings` is made from `Recipe`'s fields, so that each is declared once. A type checker cannot follow that.
if TYPE_CHECKING:

    class Settings:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, **values: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

else:
    Settings = make_dataclass("Settings", ["preset", *DECLARED, "seed"], frozen=True, kw_only=True)
    Settings.__module__ = __name__
    Settings.__doc__ = "A recipe with nothing left open, in plain data. An `objective` of `None` is the problem's own."
