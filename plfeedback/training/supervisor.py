"""Calls the hooks that rules have beyond Lightning's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from plfeedback.core.precision import precise
from plfeedback.training.baseline import Weights, baseline_of, holding, is_as_drawn, prepare, weights_of
from plfeedback.training.rules.base import held_out_costs, rules_of

if TYPE_CHECKING:
    from plfeedback.training.module import PolicyModule


class Supervisor(Callback):
    """Prepares the untrained policy, and hands each validation of a fit to the rules."""

    def __init__(self) -> None:
        self._reviewed_at, self._revision, self._starts_trained = 0, 0, False
        self._costs: list[Tensor] = []
        self._validated: Weights = {}

    def state_dict(self) -> dict[str, Any]:
        return {"reviewed_at": self._reviewed_at}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._reviewed_at = state_dict["reviewed_at"]

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        module.simulators.follow_changes()
        if stage == "fit":
            is_mixed, detects = "mixed" in trainer.precision, trainer._detect_anomaly
            eager_for = f"precision {trainer.precision}" if is_mixed else "detect_anomaly" if detects else None
            module.simulators.begin_fit(eager_for=eager_for)
            self._revision = module.simulators.revision

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage == "fit":
            module.simulators.end_fit()

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        self._starts_trained = not is_as_drawn(module)
        module.closing_notes.clear()
        prepare(module, rules_of(module))

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if self._starts_trained and trainer.global_step == 0:  # Training may never better these weights.
            self._review(module, held_out_costs(module), weights_of(module.policy))

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        module.simulators.follow_changes()
        self._costs = []

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        # Taken now, since a callback that averages weights swaps them back when validation ends.
        is_last = trainer.state.fn == "fit" and batch_idx + 1 >= min(trainer.num_val_batches, default=0)
        self._validated = weights_of(module.policy) if is_last else {}
        if type(module).validation_step.__qualname__ == "PolicyModule.validation_step":
            self._costs.append(outputs)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if self._validated and not trainer.sanity_checking:
            # What a subclass's own `validation_step` returns may be anything.
            costs = precise(torch.stack(self._costs)) if self._costs else held_out_costs(module, self._validated)
            self._review(module, costs, self._validated)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step >= module.iterations:  # Lightning then validates the last weights.
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # The last weights may not have been validated, or not on the problem as it is now.
        if self._reviewed_at < trainer.global_step or module.simulators.revision != self._revision:
            self._review(module, held_out_costs(module), weights_of(module.policy))

    def _review(self, module: PolicyModule, costs: Tensor, weights: Weights) -> None:
        baseline, self._reviewed_at = baseline_of(module), module.global_step
        if module.simulators.revision != self._revision:  # Earlier costs no longer compare with later ones.
            self._revision, baseline.lowest = module.simulators.revision, float("inf")
            with holding(module.policy, baseline.weights):
                baseline.cost = module.objective_on(module.simulators.pilot).item()
            for rule in rules_of(module):
                rule.on_problem_change(module)
        baseline.lowest = min(baseline.lowest, costs.mean().item())
        for rule in rules_of(module):
            rule.on_held_out(module, costs, weights)
