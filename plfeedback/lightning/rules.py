"""The rules that let training do without tuning. Each is one callback, which keeps its own state.

Their tests and remedies need no Lightning, and are in `learning/rules.py`. Here is when each acts, and what it keeps.
"""

import logging
import math
from collections.abc import Container
from contextlib import suppress
from typing import Any, ClassVar

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from plfeedback.base.devices import Number, chosen
from plfeedback.base.errors import InputError, TrainingError, add_note
from plfeedback.base.findings import Finding
from plfeedback.checks.stiffness import method_of
from plfeedback.learning import rules
from plfeedback.learning.baseline import prepare
from plfeedback.learning.gradient_choice import choose_sampling
from plfeedback.learning.gradients import GradientNormaliser, norm_of, unread_norm_of
from plfeedback.lightning import compat, data
from plfeedback.lightning.base import EPOCH, TrainingModule, end_at, fewest_steps
from plfeedback.lightning.optimizers import forget_history, parameter_gradients, scale_rate
from plfeedback.model.recipe import Settings
from plfeedback.policies.scaled import fits
from plfeedback.simulation.modes import Weights, holding, weights_of
from plfeedback.simulation.paths import Batch

_VANISHING = 1e-30

_TRAIN_ON = "To train on, resume the run with iterations above that."

log = logging.getLogger(__name__)


class Rule(Callback):
    """A Lightning callback with a few more hooks. Pass one to the trainer; a subclass of a stock rule replaces it.

    The hooks read `module.training_state`. It has `step`, `iterations` and `progress`; the `simulator`, and `pilot`
    paths that neither training nor evaluation uses; the untrained `baseline`; and `gradient_norm`, which waits for a
    GPU. Its `loop.mean`, `loop.any` and `loop.broadcast` share a value among several processes.

    Attributes:
        saved: The attributes that checkpoints keep. Each starts a fit at its value on the class.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import Rule
        >>> from plfeedback_finance.merton import Merton
        >>> class Count(Rule):
        ...     saved, validations = ("validations",), 0
        ...     def on_held_out(self, module, costs, weights):
        ...         self.validations += 1
        >>> rule = Count()
        >>> solution = solve(Merton(), time_steps=2, iterations=200, trainer={"callbacks": [rule]})
        >>> rule.validations
        2
    """

    saved: ClassVar[tuple[str, ...]] = ()
    _module_id, _key = 0, "Rule"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if Rule in cls.__bases__:
            cls._key = cls.__qualname__

    def on_untrained(self, module: TrainingModule) -> None:
        """Before the untrained policy is measured, and again if training starts over."""

    def on_held_out(self, module: TrainingModule, costs: Tensor, weights: Weights) -> None:
        """After each validation, with the `(scrambles,)` held-out costs of the policy's state `weights`."""

    def on_problem_change(self, module: TrainingModule) -> None:
        """Before `on_held_out`, if the problem or the prices of its constraints have changed since the last time."""

    def on_restart(self, module: TrainingModule) -> None:
        """After a rule has changed the weights, and the optimiser has forgotten its history."""

    def adjust_gradients(self, module: TrainingModule, gradients: list[Tensor], size: float) -> float | None:
        """Change the gradients in place before a step.

        `size` is their typical norm. Return what it is afterwards, or nothing to have it measured.
        """
        return size

    def recover(self, module: TrainingModule, batch: Batch) -> bool:
        """Put training right if this batch's paths have run away, and say whether it did."""
        return False

    @property
    def state_key(self) -> str:
        """That of the rule which this one replaces, if any."""
        return self._key

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def setup(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        if stage == "fit" and (trainer.global_step == 0 or id(module) != self._module_id):
            self._module_id = id(module)
            vars(self).update({name: getattr(type(self), name) for name in self.saved if hasattr(type(self), name)})


class BestPolicy(Rule):
    """Ends training on the best held-out policy.

    The lowest of many noisy costs is mostly luck, so a later policy wins unless it is clearly worse. A penalty is
    meant to raise that cost, so under a loss of the user's own a later policy wins unless it has run away.

    On recorded paths a later policy has had more time to overfit, and few paths judge it. So it wins only if it is
    better by a standard error, and the first iterations are checked too.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import BestPolicy
        >>> from plfeedback_finance.merton import Merton
        >>> rule = BestPolicy()
        >>> solution = solve(Merton(), time_steps=2, iterations=30, trainer={"callbacks": [rule]})
        >>> rule.kept_at
        30
    """

    saved = ("weights", "cost", "scrambles", "kept_at", "began_at", "ends_at")
    weights: Weights = {}
    cost = math.inf
    scrambles: list[float] = []
    """The held-out costs whose mean is `cost`, the lowest so far."""
    kept_at = 0
    began_at, ends_at = 0, 0
    """Of this training. A resumed run is the same training, unless it had reached its end."""
    _early_checks: Container[int] = ()

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        if trainer.global_step >= self.ends_at:
            self.began_at = trainer.global_step
        self.ends_at, self._early_checks = module.iterations, module.training_state.source.selection.early_checks

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        if trainer.global_step in self._early_checks:
            with suppress(TrainingError):  # A policy whose costs are not finite is not the best.
                costs = torch.stack([module.objective_on(batch) for batch in data.held_out(module)])
                if module.training_state.criterion.moves:
                    self.on_problem_change(module)
                self.on_held_out(module, costs, weights_of(module.policy))

    def on_held_out(self, module: TrainingModule, costs: Tensor, weights: Weights) -> None:
        is_lowest, is_kept = rules.compare_with_the_best(module.training_state, costs, self.cost, self.scrambles)
        if is_lowest:
            self.cost, self.scrambles = costs.mean().item(), costs.tolist()
        if is_kept:
            self.weights, self.kept_at = weights, module.training_state.step

    def on_problem_change(self, module: TrainingModule) -> None:
        if self.weights:
            costs = held_out_costs(module, self.weights)
            self.cost, self.scrambles = costs.mean().item(), costs.tolist()

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        self.ends_at = module.iterations  # It may have settled sooner.

    def on_save_checkpoint(self, trainer: Trainer, module: TrainingModule, checkpoint: dict[str, Any]) -> None:
        if self.weights and trainer.state.fn == "fit" and not trainer.state.stopped:
            checkpoint.setdefault("plfeedback", {})["best_policy"] = self.weights

    def on_fit_end(self, trainer: Trainer, module: TrainingModule) -> None:
        if self.weights:
            module.policy.load_state_dict(self.weights)
        if self.weights and self.kept_at <= self.began_at < trainer.global_step:
            kept = f"that of iteration {self.kept_at:,}" if self.kept_at else "the one that it started from"
            remedy = module.training_state.source.wording.if_no_gain
            message = (
                "This fit's training was discarded: on held-out paths, no policy of its "
                f"{trainer.global_step - self.began_at:,} iterations matched {kept}, which is kept. {remedy}"
            )
            add_note(module.closing_notes, Finding("training_discarded", message))


class Divergence(Rule):
    """Goes back to the policy with the lowest held-out cost, at half the rate, if the cost climbs or paths run away.

    After a runaway, the network's features are clamped to the range that most paths have. It recovers from three.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import Divergence
        >>> from plfeedback_finance.merton import Merton
        >>> rule = Divergence()
        >>> solution = solve(Merton(), time_steps=2, iterations=30, trainer={"callbacks": [rule]})
        >>> rule.runaways
        0
    """

    saved = ("weights", "cost", "runaways")
    weights: Weights = {}
    cost = math.inf
    runaways = 0
    _MOST_RUNAWAYS = 3

    def on_held_out(self, module: TrainingModule, costs: Tensor, weights: Weights) -> None:
        state = module.training_state
        if (found := rules.divergence(state, costs, self.cost)) == "best":
            self.weights, self.cost = weights, costs.mean().item()
        elif found != "noise":
            message = state.source.wording.cost_rose.format(iteration=state.step)
            self._go_back(module, message, ran_away=found == "runaway")

    def on_problem_change(self, module: TrainingModule) -> None:
        if self.weights:
            self.cost = held_out_costs(module, self.weights).mean().item()

    def recover(self, module: TrainingModule, batch: Batch) -> bool:
        state = module.training_state
        if not state.loop.any(rules.has_runaways(state, batch) and self.runaways < self._MOST_RUNAWAYS):
            return False
        self.runaways += 1
        message = f"Some paths ran away after iteration {state.step:,}, and training went on from its best policy"
        self._go_back(module, f"{message} at half the rate.", ran_away=True)
        return True

    def _go_back(self, module: TrainingModule, message: str, *, ran_away: bool) -> None:
        state, policy = module.training_state, module.policy
        add_note(state.notes, Finding("diverged", message))
        policy.load_state_dict(self.weights or state.baseline.weights or policy.state_dict())
        if ran_away and rules.stop_extrapolating(state):
            self.weights = self.weights and weights_of(policy)
        restart(module, rate_factor=0.5)


class Scaling(Rule):
    """Sets a network's input and output scales from pilot paths, and corrects them as training moves the paths.

    The weights absorb a correction, so the policy stays the same.

    Example:
        >>> from plfeedback import PolicyModule
        >>> module = PolicyModule("radial", skip_rules=["scaling"])
        >>> "Scaling" in [type(each).__name__ for each in module.configure_callbacks()]
        False
    """

    _EARLY, _UNTIL = (25, 50), 0.7
    """Scales are checked at these iterations and at the start of each epoch, up to this share of the training."""

    def on_untrained(self, module: TrainingModule) -> None:
        rules.calibrate(module.training_state)

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, batch: Batch, batch_idx: int) -> None:
        state, step = module.training_state, trainer.global_step
        if step in self._EARLY:
            recovered(module, state.pilot)  # Scales must not be taken from paths that have run away.
        elif step == 0 or batch_idx > 0:
            return
        # Weights in two different scales cannot be averaged.
        if step < self._UNTIL * state.iterations and not _averages_weights(trainer) and rules.rescale(state):
            restart(module)


def _averages_weights(trainer: Trainer) -> bool:
    return any(compat.callbacks_of(trainer, each) for each in (WeightAveraging, StochasticWeightAveraging))


class Tails(Rule):
    """Turns on importance sampling where the mean cost rests on rare paths.

    An optimiser damps a gradient that is rare and large, and so follows the typical paths. Far from those, the control
    then drifts to sizes that are ruinous. Drawn more often and weighted down, the rare paths become ordinary ones.
    Reported values are never weighted.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import Tails
        >>> from plfeedback_finance.merton import Merton
        >>> rule = Tails()
        >>> solution = solve(Merton(), time_steps=2, iterations=30, trainer={"callbacks": [rule]})
        >>> rule.are_heavy
        False
    """

    saved = ("are_heavy",)
    are_heavy = False
    _CHECKS = (25, 200)

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        if not (self.are_heavy or trainer.global_step in self._CHECKS):
            return
        state = module.training_state
        applies = state.problem.noise_dim > 0 and state.problem.objective.is_mean and state.source.can_redraw
        self.are_heavy = self.are_heavy or (applies and rules.are_heavy(rules.pilot_costs(state)))
        choose_sampling(state, has_heavy_tails=applies and self.are_heavy)

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        choose_sampling(module.training_state, has_heavy_tails=False)


class Penalties(Rule):
    """Trains with stiff penalties scaled down, and restores their weight towards the end.

    This is continuation in the penalty's weight (Nocedal and Wright, 2006, chapter 17).

    A stiff penalty makes a narrow, curved valley. The optimiser bounces between its walls, whose gradient drowns the
    gentle slope along the floor. A penalty that is only a few times steeper than the rest has nearly the same floor.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import Penalties
        >>> from plfeedback_finance.merton import Merton
        >>> rule = Penalties()
        >>> solution = solve(Merton(), time_steps=2, iterations=100, trainer={"callbacks": [rule]})
        >>> rule.stiffness
        {}
    """

    saved = ("stiffness", "doublings", "squares")
    stiffness: dict[str, float] = {}
    """By term of the costs: how many times steeper it was than the rest."""
    doublings = 0
    """Of the penalties' weights, since they were softened."""
    squares: list[float] = []
    """Of the gradients' norms, since the last review."""
    _before: list[Tensor] = []
    _CHECKS, _UNTIL = (40, 120, 360), 0.4
    """The iterations at which penalties are looked for, and the share of a training after which it is too late."""
    _SETTLED, _LAST_STEP = 10, 1e-3
    """The gradients of so many first iterations do not count, and the last step is shrunk by this factor."""

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"squares": [*map(float, self.squares)]}

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        rules.soften(module.training_state, self.stiffness, self.doublings)

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, batch: Batch, batch_idx: int) -> None:
        state, step = module.training_state, trainer.global_step
        if not state.estimator.is_objective_gradient or state.loop.searches_lines:
            self.stiffness = state.softening.factors = {}
            return
        is_due = batch_idx % trainer.accumulate_grad_batches == 0
        if is_due and not self.stiffness and step in self._CHECKS and step <= self._UNTIL * state.iterations:
            self._look(module, batch)
        elif is_due and self.stiffness and self.squares and step % rules.REVIEW_EVERY == 0:
            stiffest = max(self.stiffness.values())
            self.doublings, self.squares = (
                rules.next_doublings(state, batch, self.squares, stiffest, self.doublings),
                [],
            )
            rules.soften(state, self.stiffness, self.doublings)
        is_landing = self.stiffness and step > rules.RESTORE_PENALTIES_FROM * state.iterations
        self._before = [each.detach().clone() for each in state.policy.parameters()] if is_landing else []

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        state, step = module.training_state, trainer.global_step
        if state.gradient_norm is not None and (self.stiffness or self._SETTLED < step <= self._CHECKS[-1]):
            self.squares = [*self.squares, state.gradient_norm**2]
        # At its full weight, a penalty charges dearly for the last bounce, so the last steps shrink.
        for before, weights in zip(self._before, state.policy.parameters(), strict=False):
            weights.data.lerp_(
                before,
                1
                - self._LAST_STEP
                ** ((state.progress - rules.RESTORE_PENALTIES_FROM) / (1 - rules.RESTORE_PENALTIES_FROM)),
            )
        if self.stiffness and step >= state.iterations and not state.has_own_loss:
            rules.remove_penalties(state)

    def _look(self, module: TrainingModule, batch: Batch) -> None:
        state = module.training_state
        self.stiffness, self.squares = rules.hindering_penalties(state, batch, self.squares), []
        rules.soften(state, self.stiffness, self.doublings)
        if self.stiffness:
            start_over(module)  # The scales were found under the stiff cost.
            methods = " and ".join(sorted({*map(method_of, self.stiffness)}))
            message = f"There is a stiff penalty in {methods}. Training softened it at first. Values count it in full."
            if (note := Finding("penalty_softened", message)) not in state.notes:
                state.notes.append(note)


class GradientScale(Rule):
    """Divides each gradient by the recent ones' norm, so that the cost's units do not matter to the optimiser.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback.rules import GradientScale
        >>> from plfeedback_finance.merton import Merton
        >>> rule = GradientScale()
        >>> solution = solve(Merton(), time_steps=2, iterations=30, trainer={"callbacks": [rule]})
        >>> rule.typical > 0
        True
    """

    saved = ("typical",)
    typical = 0.0

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"typical": float(self.typical)}

    def adjust_gradients(self, module: TrainingModule, gradients: list[Tensor], size: float) -> float:
        # Tighter clipping would hide rare, costly paths.
        normaliser = GradientNormaliser(clip=20.0, rate=0.1, typical=self.typical)
        torch._foreach_mul_(gradients, 1 / normaliser.divisor(size))
        normaliser.update(size)
        self.typical = normaliser.typical
        return chosen(size > 0, 1.0, size)

    def on_restart(self, module: TrainingModule) -> None:
        self.typical = 0.0


class Saturation(Rule):
    """Keeps bounded controls from sticking on a bound, where their map passes no gradient.

    Early in training it pulls the outputs towards the centre of the set. Otherwise a region of the states can saturate
    at the bound that suited the first few iterations, and the run ends in a poor policy that looks converged. Later it
    releases controls that sit on a bound although moving inwards would help.

    Example:
        >>> from plfeedback import PolicyModule
        >>> PolicyModule("radial", skip_rules=["saturation"]).hparams.skip_rules
        ['saturation']
    """

    saved = ("reviewed_at",)
    reviewed_at = 0
    _pulls = False
    _RELEASES, _EARLIEST_RELEASE = (0.25, 0.5), 250
    """Shares of the run at which stuck controls can still be mended, and the first iteration at which they count."""

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._pulls = rules.can_saturate(module.training_state)

    def adjust_gradients(self, module: TrainingModule, gradients: list[Tensor], size: float) -> float:
        if self._pulls:
            rules.pull_to_the_centre(module.training_state, size)
        return size

    def on_held_out(self, module: TrainingModule, costs: Tensor, weights: Weights) -> None:
        state = module.training_state
        is_due = any(self.reviewed_at < share * state.iterations <= state.step for share in self._RELEASES)
        self.reviewed_at, is_in_time = state.step, self._EARLIEST_RELEASE <= state.step < state.iterations
        if is_due and is_in_time and not state.has_own_loss and rules.release_stuck_controls(state):
            restart(module, rate_factor=0.25)


class Settling(Rule):
    """Under `stop_early`, ends training on a running average of the weights once its held-out cost has settled.

    At a high rate, the weights bounce around the policy that a falling rate would end on. Their average (Polyak and
    Juditsky, 1992) is that policy already, so its cost shows the true progress, and it needs no time to cool down.

    Example:
        >>> from plfeedback import PolicyModule
        >>> [PolicyModule("hedging", iterations=each).settings.stop_early for each in (None, 2000)]
        [True, False]
    """

    saved = ("average", "averaged_at", "costs", "has_changed")
    average: Weights = {}
    averaged_at = 0
    costs: list[list[float]] = []
    """The average's on each scramble of the held-out paths, at each look since the last restart."""
    has_changed = False
    """Whether the problem has. It may change again, and so has no answer to settle on."""
    _EVERY, _FIRST_LOOK, _BETWEEN_LOOKS = 5, 3 * EPOCH, 2 * EPOCH
    """In iterations. By the second look, the other rules have made all of their early checks."""

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        state, step = module.training_state, trainer.global_step
        if step % self._EVERY or step == self.averaged_at or self.has_changed or not state.settings.stop_early:
            return
        self.average, self.averaged_at = rules.averaged(state, self.average, self._EVERY), step
        if step not in range(self._FIRST_LOOK, state.iterations, self._BETWEEN_LOOKS) or _averages_weights(trainer):
            return
        has_settled = rules.can_settle(state) and self._has_settled(module)
        if state.loop.broadcast(has_settled) and step >= fewest_steps(trainer):
            module.policy.load_state_dict(self.average, strict=False)
            end_at(module, step)
            trainer.should_stop = True  # Lightning then validates these weights.
            if trainer.is_global_zero:
                log.info("The cost has settled, so training ends at iteration %s. %s", f"{step:,}", _TRAIN_ON)

    def _has_settled(self, module: TrainingModule) -> bool:
        state, weights = module.training_state, weights_of(module.policy) | self.average
        try:
            self.costs = [*self.costs, held_out_costs(module, weights).tolist()]
        except TrainingError:  # The costs are not finite.
            self.costs = []
        with holding(state.policy, weights):
            return rules.has_settled(state, self.costs)

    def on_problem_change(self, module: TrainingModule) -> None:
        self.average, self.has_changed = {}, True

    def on_restart(self, module: TrainingModule) -> None:
        self.average, self.costs = {}, []


_STOCK: dict[str, type[Rule]] = {
    "best_policy": BestPolicy,
    "divergence": Divergence,
    "scaling": Scaling,
    "tails": Tails,
    "penalties": Penalties,
    "gradient_scale": GradientScale,
    "saturation": Saturation,
    "settling": Settling,
}


def stock_rules(settings: Settings) -> list[Rule]:
    names = _STOCK if settings.adaptive else ["best_policy"]
    return [_STOCK[name]() for name in names if name not in settings.skip_rules]


# How the hooks of a trainer's rules are called.


def rules_of(module: TrainingModule) -> list[Rule]:
    return compat.callbacks_of(module.trainer, Rule)


def measure_untrained(module: TrainingModule, those: list[Rule]) -> None:
    prepare(module.training_state, lambda: _scale(module, those))


def _scale(module: TrainingModule, those: list[Rule]) -> None:
    for rule in those:
        rule.on_untrained(module)


def held_out_costs(module: TrainingModule, weights: Weights | None = None) -> Tensor:
    """The objective on each scramble of the held-out paths, under the present weights or under others."""
    batches = module.trainer.val_dataloaders
    batches = batches if isinstance(batches, data.Batches) else data.held_out(module)
    if not weights:
        return torch.stack([module.held_out_objective(batch) for batch in batches])
    with holding(module.policy, weights):
        return torch.stack([module.objective_on(batch) for batch in batches])


def recovered(module: TrainingModule, batch: Batch) -> bool:
    is_fitting = compat.trainer_of(module) is not None and module.trainer.state.fn == "fit"
    return is_fitting and any(rule.recover(module, batch) for rule in rules_of(module))


def adjust_gradients(module: TrainingModule, optimizer: Optimizer, *, was_clipped: bool) -> None:
    size: Number = module.training_state.gradient_norm
    if size is None or isinstance(optimizer, LBFGS):  # A line search needs the loss's own gradient.
        return
    gradients = parameter_gradients(optimizer)
    size = unread_norm_of(gradients) if was_clipped else size
    size = chosen(size > _VANISHING, size, 0.0)
    for rule in rules_of(module):
        # The stock rules take a size that is still on its device, and do nothing if it is zero.
        is_unread = isinstance(size, Tensor) and type(rule).adjust_gradients.__module__ == __name__
        if not is_unread and (size := float(size)) <= _VANISHING:
            return
        returned = rule.adjust_gradients(module, gradients, size)
        size = returned if is_unread or isinstance(returned, float) else _as_norm(returned, rule, gradients)


def _as_norm(returned: Any, rule: Rule, gradients: list[Tensor]) -> float:
    try:
        return norm_of(gradients) if returned is None else float(returned)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{type(rule).__name__}.adjust_gradients returned a {type(returned).__name__}. Change the gradients in "
            "place, and return their typical norm, or nothing to have it measured."
        ) from None


def start_over(module: TrainingModule) -> None:
    """From the untrained weights, scaled afresh. A policy that began trained keeps its weights."""
    if not (state := module.training_state).baseline.began_trained:
        is_own = fits(state.policy, state.initial_weights)  # It may have been replaced since it was drawn.
        state.policy.load_state_dict(state.initial_weights if is_own else state.baseline.weights)
        _scale(module, rules_of(module))
    restart(module)


def restart(module: TrainingModule, rate_factor: float = 1.0) -> None:
    """Carry on from weights that the optimiser did not choose."""
    module.simulators.follow_changes()
    for optimizer in module.trainer.optimizers:
        forget_history(optimizer)
    scale_rate(module.trainer, rate_factor)
    for rule in rules_of(module):
        rule.on_restart(module)
