from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Trainer
from torch import Tensor

from plfeedback.analysis.moments import Moments
from plfeedback.training.baseline import Weights, baseline_of
from plfeedback.training.rules.base import Rule, held_out_costs

if TYPE_CHECKING:
    from plfeedback.training.module import PolicyModule


class BestPolicy(Rule):
    """Ends training on the best held-out policy.

    The lowest of many noisy costs is mostly luck, so a later policy wins unless it is clearly worse.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import BestPolicy
        >>> from plfeedback_finance.merton import Merton
        >>> rule = BestPolicy()
        >>> solution = solve(Merton(), time_steps=2, iterations=30, trainer={"callbacks": [rule]})
        >>> rule.kept_at
        30
    """

    saved = ("weights", "cost", "scrambles", "kept_at")
    weights: Weights = {}
    cost = math.inf
    scrambles: list[float] = []
    """The held-out costs whose mean is `cost`, the lowest so far."""
    kept_at = 0

    def on_held_out(self, module: PolicyModule, costs: Tensor, weights: Weights) -> None:
        if (cost := costs.mean().item()) < self.cost:
            self.cost, self.scrambles = cost, costs.tolist()
        if self._ties_with_the_lowest(costs, baseline_of(module).material_change):
            self.weights, self.kept_at = weights, module.global_step

    def _ties_with_the_lowest(self, costs: Tensor, material_change: float) -> bool:
        if len(self.scrambles) != len(costs):  # The trainer's limit on validation has changed.
            return costs.mean().item() <= self.cost
        excess, stderr = Moments.of(costs - costs.new_tensor(self.scrambles))
        # One ruinous path makes the error as large as the excess, and must not pass for noise.
        return excess <= min(4 * stderr, 0.1 * material_change)

    def on_problem_change(self, module: PolicyModule) -> None:
        if self.weights:
            costs = held_out_costs(module, self.weights)
            self.cost, self.scrambles = costs.mean().item(), costs.tolist()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        if self.weights and trainer.state.fn == "fit" and not trainer.state.stopped:
            checkpoint.setdefault("plfeedback", {})["best_policy"] = self.weights

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.weights:
            module.policy.load_state_dict(self.weights)
