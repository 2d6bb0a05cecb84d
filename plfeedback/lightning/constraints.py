"""Shows each constraint's level during training, and ends training on the best policy that meets the limits."""

import math

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.base.errors import add_note
from plfeedback.base.findings import Finding
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.constraints.landing import Landing
from plfeedback.lightning import compat, data
from plfeedback.lightning.base import TrainingModule
from plfeedback.lightning.rules import BestPolicy, Rule
from plfeedback.model.constraints import Always
from plfeedback.simulation.constrained import channel, limits_of
from plfeedback.simulation.modes import Weights, holding, weights_of

_UNSETTLED = 0.02
"""The share of the cost that a limit's slack may be worth, at the price that training ended on."""
_LATE = 0.8
"""From this share of a training on, the cost should fall by less than that."""


class Feasibility(Rule):
    """Keeps the cheapest policy that has met the limits on held-out paths, in case the best one cannot be landed."""

    saved = ("weights", "course")
    weights: Weights = {}
    course: list[list[float]] = []
    """The iteration and the held-out cost of each look at which the limits were met."""
    _revision = 0
    _has_landed = False

    def _lowest_cost(self, until: float = math.inf) -> float:
        return min((cost for step, cost in self.course if step <= until), default=math.inf)

    def on_validation_epoch_end(self, trainer: Trainer, module: TrainingModule) -> None:
        state, metrics = module.training_state, dict[str, float]()
        if not isinstance(criterion := state.criterion, Constrained):
            return
        found = [criterion.finite_costs(state.simulator, batch) for batch in data.held_out(module)]
        for name, limit in limits_of(state.simulator.problem).items():
            outcome = torch.cat([each[channel(name)] for each in found])
            metrics |= {f"{name}/level": limit.levels(outcome).mean().item(), f"{name}/limit": limit.bound}
            metrics |= {f"{name}/least_margin": outcome.min().item()} if limit.kind is Always else {}
            metrics |= {f"{name}/multiplier": criterion.multipliers[name].weight}
        module.log_dict({f"constraints/{key}": value for key, value in metrics.items()}, batch_size=1, sync_dist=True)

    def on_held_out(self, module: TrainingModule, costs: Tensor, weights: Weights) -> None:
        state = module.training_state
        if not isinstance(state.criterion, Constrained):
            return
        if self._revision != state.simulators.revision:
            self._revision, self.weights, self.course = state.simulators.revision, {}, []
        with holding(state.policy, weights):
            standing = Landing(state.simulator, state.criterion, [*data.held_out(module)]).standing()
        if not standing.shortfall:
            if standing.cost <= self._lowest_cost():
                self.weights = weights
            self.course = [*self.course, [state.step, standing.cost]]
        # Lightning's own last checkpoint is written before training ends, and must hold the policy that is kept.
        self._has_landed = state.step >= state.iterations and bool(compat.callbacks_of(module.trainer, BestPolicy))
        if self._has_landed:
            self._land(module.trainer, module)

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        if not self._has_landed:
            self._land(trainer, module)
        self._has_landed = False

    def _note_if_falling(self, module: TrainingModule) -> None:
        """With room under every limit, all prices are 0. That is true only if the cost could fall no further."""
        lowest, earlier = self._lowest_cost(), self._lowest_cost(until=_LATE * module.training_state.step)
        if earlier < math.inf and (gain := earlier - lowest) > _UNSETTLED * abs(lowest):
            message = (
                f"No limit binds, but the cost was still falling: it gained {gain:.2g} late in training. A cheaper "
                "policy may reach a limit, so do not quote the prices of 0. Train for more iterations."
            )
            add_note(module.closing_notes, Finding("still_falling", message))

    def _land(self, trainer: Trainer, module: TrainingModule) -> None:
        state = module.training_state
        if not isinstance(criterion := state.criterion, Constrained):
            return
        keepers = [each for each in compat.callbacks_of(trainer, BestPolicy) if each.weights]
        with holding(state.policy, best := keepers[0].weights if keepers else weights_of(state.policy)):
            simulator, seed = state.simulator, state.settings.seed
            steps = HowToAnalyse.of(simulator.problem).steps_to_report(simulator, seed, None)
            simulator = simulator if steps == simulator.grid.steps else simulator.derived(time_steps=steps)
            landing = Landing.on_many_paths(simulator, criterion, seed, is_smooth=state.estimator.is_pathwise)
            found = [landing.land(best)]
            # A short training can end well inside a limit that is still pushing it.
            if pushing := sorted(name for name in found[0][0].slack if criterion.multipliers[name].price > 0):
                found.append(landing.land(found[0][1], pushing))
            if self.weights and not found[0][0].is_settled:
                found.append(landing.land(self.weights))
        standing, weights = min(found, key=lambda each: each[0][:2])
        if standing.slack.keys() == criterion.multipliers.keys():
            self._note_if_falling(module)
        for name, slack in standing.slack.items():
            if criterion.multipliers[name].price * slack > _UNSETTLED * abs(standing.cost) > 0:
                message = (
                    f"The price of the constraint {name!r} had not settled: it still pushes the policy, though the "
                    "limit is kept with room to spare. A cheaper policy may keep it too. Train for more iterations."
                )
                add_note(module.closing_notes, Finding("price_unsettled", message, constraint=name))
            criterion.multipliers[name].price = 0.0
        weights = state.loop.broadcast(weights)
        for keeper in keepers:
            keeper.weights = weights
        if not keepers:
            state.policy.load_state_dict(weights)
