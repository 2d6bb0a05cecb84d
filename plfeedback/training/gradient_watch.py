"""Lets lookahead take over from a pathwise gradient that fails early in a training."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from torch.optim import LBFGS

from plfeedback.checks.gradient_choice import reason_in_training
from plfeedback.errors import InputError
from plfeedback.policies.scaled import fits
from plfeedback.training import refusals
from plfeedback.training.baseline import baseline_of
from plfeedback.training.estimation import begin_lookahead, differentiated, may_change
from plfeedback.training.rules.base import restart, rules_of

_CHECKS, _UNTIL = (50, 100, 200, 400), 0.25
"""The iterations at which the gradient is tested, and the share of a training after which it is too late to change."""


class GradientWatch(Callback):
    """Under `auto`, tests the pathwise gradient a few times. If it fails, training starts over, by lookahead."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if _searches_lines(trainer) and not module.gradient_estimator.is_pathwise:
            raise InputError("Lookahead gives no gradient that the line search of LBFGS can use. Use soap or adam.")

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        if step not in _CHECKS or step > _UNTIL * module.iterations or batch_idx % trainer.accumulate_grad_batches:
            return
        # A step of the user's own may not follow the estimator at all.
        if not may_change(module) or _searches_lines(trainer) or refusals.overrides(module, "training_step"):
            return
        reason = trainer.strategy.broadcast(reason_in_training(differentiated(module), module.simulators.another_pilot))
        if reason is None:
            return
        is_trained = baseline_of(module).began_trained
        begin_lookahead(module, f"{reason} at iteration {step}", is_trained=is_trained, since=step / module.iterations)
        if not is_trained:
            is_own = fits(module.policy, module.drawn_weights)  # It may have been replaced since it was drawn.
            module.policy.load_state_dict(module.drawn_weights if is_own else baseline_of(module).weights)
            for rule in rules_of(module):
                rule.on_untrained(module)
        restart(module)


def _searches_lines(trainer: Trainer) -> bool:
    return any(isinstance(each, LBFGS) for each in trainer.optimizers)
