"""How to train."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from plfeedback.core.initial import InitialLaw
from plfeedback.core.objectives import Objective


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Training settings that a problem recommends. Whatever is left at `None` gets the general default.

    Args:
        scheme: Time-stepping scheme, by name.
        time_steps: Number of decisions.
        policy: Policy, by name.
        policy_options: Arguments of the policy's constructor.
        iterations: Optimiser steps.
        batch_size: Paths in one iteration.
        optimizer: `soap` or `adam`.
        learning_rate: Peak learning rate.
        scheduler: `decay` to zero, `plateau` to halve the rate when the loss stalls, or `constant`.
        noise: `sobol` or `independent`.
        adaptive: Scale inputs, outputs and loss from pilot paths, clip gradients, and mend a run that goes wrong.
        engine: `fast`, `eager`, or `auto` for the fast path wherever it applies.
        initial: A law of the initial state to use in place of the problem's own.
        objective: A stock objective, or its text such as `entropic:0.5`, to use in place of the problem's own.
    """

    scheme: str | None = None
    time_steps: int | None = None
    policy: str | None = None
    policy_options: dict[str, Any] = field(default_factory=dict)
    iterations: int | None = None
    batch_size: int | None = None
    optimizer: str | None = None
    learning_rate: float | None = None
    scheduler: str | None = None
    noise: str | None = None
    adaptive: bool | None = None
    engine: str | None = None
    initial: InitialLaw | None = None
    objective: Objective | str | None = None

    def over(self, base: "Recipe") -> "Recipe":
        """This recipe, with its gaps filled from `base`. Options of another policy are not inherited."""
        given = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}
        if self.policy in (None, base.policy or "time_state"):
            given["policy_options"] = base.policy_options | self.policy_options
        return replace(base, **given)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A recipe with nothing left open, in plain data. `Recipe` explains the fields."""

    preset: str | None
    scheme: str
    time_steps: int
    policy: str
    policy_options: dict[str, Any]
    iterations: int
    batch_size: int
    optimizer: str
    learning_rate: float
    scheduler: str
    noise: str
    adaptive: bool
    engine: str
    seed: int
    objective: str | None = None
    """`None` stands for the problem's own."""
