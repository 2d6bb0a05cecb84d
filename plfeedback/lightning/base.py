"""What callbacks see of a `PolicyModule`, and how its training's state sees the trainer."""

import inspect
import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn import Module
from torch.optim import LBFGS

from plfeedback.analysis.solution import Solution
from plfeedback.base.errors import InputError
from plfeedback.base.findings import Finding
from plfeedback.learning.estimators import Estimator
from plfeedback.learning.spec import checked
from plfeedback.learning.state import Loop, Simulators, TrainingState
from plfeedback.lightning import compat
from plfeedback.model.policy import Policy
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Settings
from plfeedback.model.scheme import Scheme
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator

T = TypeVar("T")

EPOCH = 100
"""Batches between two validations."""
_FROM_SETTINGS: WeakKeyDictionary[Trainer, int] = WeakKeyDictionary()
"""The limits that trainers took from a module's settings, and not from their user."""
_NOT_SUBMODULES = frozenset({compat.CURRENT_HOOK, "problem", "built_policy"})
"""These bypass `nn.Module.__setattr__`, which is slow, and would register a problem's parameters for training."""


def _from_the_state(name: str) -> Any:
    return property(
        lambda module: getattr(module.training_state, name),
        lambda module, value: setattr(module.training_state, name, value),
        doc=inspect.getdoc(vars(TrainingState).get(name)),
    )


class TrainingModule(LightningModule):
    """Holds a `TrainingState`. `PolicyModule` adds the steps and the callbacks, which know it by this class."""

    training_state: TrainingState
    policy: Policy
    """The module's one part, since nothing else is trained."""
    given_settings: dict[str, Any]
    """Those that the constructor was given, and no default or checkpoint may override."""
    identity: dict[str, Any]
    """Tells this problem from that of another checkpoint."""
    as_built: dict[str, Any]
    """The `problem`'s description and its `numbers`, and the `names` that the outermost constructor was given."""

    problem: Problem = _from_the_state("problem")
    scheme: Scheme = _from_the_state("scheme")
    built_policy: Policy = _from_the_state("built_policy")
    settings: Settings = _from_the_state("settings")
    settings_in_use: Settings = _from_the_state("settings_in_use")
    iterations: int = _from_the_state("iterations")
    iterations_done: int = _from_the_state("iterations_done")
    simulator: Simulator = _from_the_state("simulator")
    simulators: Simulators = _from_the_state("simulators")
    gradient_estimator: Estimator = _from_the_state("estimator")
    notes: list[Finding] = _from_the_state("notes")
    closing_notes: list[Finding] = _from_the_state("closing_notes")

    def __setattr__(self, name: str, value: Any) -> None:
        (object if name in _NOT_SUBMODULES else LightningModule).__setattr__(self, name, value)
        if name == "policy":
            self.training_state.policy = value

    def add_module(self, name: str, module: Module | None) -> None:
        super().add_module(name, module)
        if name == "policy" and isinstance(module, Policy):  # This does not go through `__setattr__`.
            self.training_state.policy = module

    @property
    def gradient_norm(self) -> float | None:
        """Of this iteration, once it is known to be finite. Reading it waits for a GPU."""
        return None if (norm := self.training_state.gradient_norm) is None else float(norm)

    @gradient_norm.setter
    def gradient_norm(self, norm: float | None) -> None:
        self.training_state.gradient_norm = norm

    @property
    def iterations_trained(self) -> int:
        """By the fit that these weights come from. The present trainer may be another, or there may be none."""
        now = (trainer := compat.trainer_of(self)) and trainer.state
        return self.global_step if now and now.fn == "fit" and not now.stopped else self.iterations_done

    def change_settings(self, **changes: Any) -> None:
        if any(getattr(self.settings, name) != value for name, value in changes.items()):
            self.settings = checked(self.problem, replace(self.settings, **changes))
            self.hparams.update(changes)

    def objective_on(self, batch: Batch) -> Tensor:
        """The objective of these paths alone: good for comparing policies, but optimistic about a risk."""
        return self.training_state.objective_on(batch)

    @abstractmethod
    def held_out_objective(self, batch: Batch) -> Tensor: ...

    @abstractmethod
    def solution(self) -> Solution: ...


class TrainerLoop(Loop):
    """The loop of whichever trainer a module has now."""

    def __init__(self, module: LightningModule) -> None:
        self._module = module

    @property
    def _attached(self) -> Trainer | None:
        return compat.trainer_of(self._module)

    @property
    def step(self) -> int:
        return self._module.global_step

    @property
    def limit(self) -> int | None:
        return iterations_of(trainer) if (trainer := self._attached) else None

    @property
    def rank(self) -> int:
        return self._module.global_rank

    @property
    def searches_lines(self) -> bool:
        return (trainer := self._attached) is not None and any(isinstance(each, LBFGS) for each in trainer.optimizers)

    def mean(self, values: Tensor) -> Tensor:
        return trainer.strategy.reduce(values, reduce_op="mean") if (trainer := self._attached) else values

    def any(self, decision: bool) -> bool:
        trainer = self._attached
        return trainer.strategy.reduce_boolean_decision(decision, all=False) if trainer else decision

    def broadcast(self, value: T) -> T:
        return trainer.strategy.broadcast(value) if (trainer := self._attached) else value


def steps_in_an_epoch(limit_train_batches: float, accumulate_grad_batches: int) -> int:
    limit = limit_train_batches
    batches = min(limit, EPOCH) if isinstance(limit, int) else int(limit * EPOCH)
    return math.ceil(batches / accumulate_grad_batches)


def iterations_of(trainer: Trainer) -> int | None:
    """The optimiser steps that the trainer's own limits allow, if it has any."""
    limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
    if trainer.max_epochs is not None and trainer.max_epochs >= 0:
        each = steps_in_an_epoch(trainer.limit_train_batches, trainer.accumulate_grad_batches)
        limits.append(trainer.max_epochs * each)
    return min(limits, default=None)


def fewest_steps(trainer: Trainer) -> int:
    each = steps_in_an_epoch(trainer.limit_train_batches, trainer.accumulate_grad_batches)
    return max(trainer.min_steps or 0, each * (trainer.min_epochs or 0))


def complete_limits(trainer: Trainer, iterations: int) -> None:
    """Give a trainer that has no limit the recipe's, where Lightning would choose a thousand epochs."""
    if trainer.precision in ("bf16-true", "16-true"):
        raise InputError(
            f"The trainer's precision {trainer.precision} has too few digits for the small steps of a simulation. "
            "Use 32-true, 64-true or bf16-mixed."
        )
    if trainer.state.fn == "fit" and iterations_of(trainer) is None:
        limit_by_settings(trainer, iterations)


def limit_by_settings(trainer: Trainer, iterations: int) -> None:
    _FROM_SETTINGS[trainer] = max(iterations, fewest_steps(trainer))
    compat.set_max_steps(trainer, _FROM_SETTINGS[trainer])


def has_own_limit(trainer: Trainer) -> bool:
    return _FROM_SETTINGS.get(trainer) != iterations_of(trainer)


def follow_recipe(trainer: Trainer, iterations: int) -> None:
    """Set the limit of a trainer that had none of its own."""
    if not has_own_limit(trainer):
        limit_by_settings(trainer, iterations)


def end_at(module: TrainingModule, step: int) -> None:
    """Make this the fit's last iteration. Its settings keep their count, from which the rate's schedule follows."""
    limit_by_settings(module.trainer, step)
    module.training_state.settled_at = step
