"""The callbacks that keep a result honest, and the order of all that a `PolicyModule` brings to its trainer."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves, tree_map_only

from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.base.devices import Number, unread
from plfeedback.base.errors import InputError, PLFeedbackWarning, TrainingError, add_note
from plfeedback.base.findings import Finding
from plfeedback.base.precision import precise
from plfeedback.base.progress import progress, progress_hidden
from plfeedback.base.threads import torch_threads
from plfeedback.checks.diagnosis import explain_non_finite
from plfeedback.learning.diagnostics import ConvergenceDiagnostics, final_diagnostics, overfitting
from plfeedback.learning.gradient_choice import choose_in_training
from plfeedback.learning.gradients import unread_norm_of
from plfeedback.lightning import compat, refusals, saving
from plfeedback.lightning.base import TrainingModule, has_own_limit
from plfeedback.lightning.constraints import Feasibility
from plfeedback.lightning.monitoring import History, Monitor, shows_progress
from plfeedback.lightning.optimizers import WindowCost, finite, loss_in, parameter_gradients, settings_in_use
from plfeedback.lightning.rules import held_out_costs, measure_untrained, recovered, rules_of, start_over, stock_rules
from plfeedback.lightning.writer import RunSaver
from plfeedback.runs.identity import difference, identity_of
from plfeedback.simulation.modes import Weights, holding, weights_of
from plfeedback.simulation.paths import Batch

_VERIFY_EVERY = 1000
_STEPS_AT_THE_START, _STEPS_LATER = 32, 1
_CHECK_EVERY, _NUMBERS_UNCHECKED = 50, 1 << 27
"""A device's gradients are checked after so many steps, or once their batches hold so many numbers."""


class Threads(Callback):
    """One thread for the whole run on the fast path, and for the optimiser's tiny matrices on either path.

    On the fast path, SOAP's step runs in the kernel too.
    """

    def __init__(self) -> None:
        self._run, self._update = ExitStack(), ExitStack()

    def on_fit_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._run.enter_context(module.simulator.threads())

    def on_before_optimizer_step(self, trainer: Trainer, module: TrainingModule, optimizer: Any) -> None:
        if torch.get_num_threads() > 1:
            self._update.enter_context(torch_threads(1))
        if type(optimizer).__module__ == "plfeedback.learning.soap":
            optimizer.is_compiled = module.simulator.backend.is_compiled

    def on_train_batch_end(self, *_: Any) -> None:
        self._update.close()

    def teardown(self, *_: Any, **__: Any) -> None:
        self._update.close()
        self._run.close()

    def on_exception(self, *_: Any) -> None:
        self.teardown()


class Verification(Callback):
    """Compares costs and gradients on real paths: at the start, as the policy moves, and at the end."""

    def on_fit_start(self, trainer: Trainer, module: TrainingModule) -> None:
        module.simulators.verify(_STEPS_AT_THE_START)  # Before the scales are set from it.

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, batch: Any, batch_idx: int) -> None:
        step = trainer.global_step
        # The first epoch takes the policy furthest, into states that no check has seen.
        if batch_idx == 0 and step and (step % _VERIFY_EVERY == 0 or trainer.current_epoch == 1):
            module.simulators.verify(_STEPS_LATER)

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        module.simulators.verify(_STEPS_LATER)

    def on_test_start(self, trainer: Trainer, module: TrainingModule) -> None:
        module.simulator.verify()

    def on_validation_start(self, trainer: Trainer, module: TrainingModule) -> None:
        if trainer.state.fn == "validate":
            module.simulator.verify()


class Supervisor(Callback):
    """Prepares the untrained policy, tells the criterion of each step, and hands each validation to the rules."""

    def __init__(self) -> None:
        self._reviewed_at, self._revision, self._starts_trained = 0, 0, False
        self._costs: list[Tensor] = []
        self._validated: Weights = {}
        self._has_own_step, self._has_own_loss = False, False

    def state_dict(self) -> dict[str, Any]:
        return {"reviewed_at": self._reviewed_at} | ({"has_own_loss": True} if self._has_own_loss else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._reviewed_at = state_dict["reviewed_at"]
        self._has_own_loss = state_dict.get("has_own_loss", False)

    def setup(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        writes_a_run = bool(compat.callbacks_of(trainer, RunSaver))
        refusals.check_policy(module, is_fitting=stage == "fit", writes_a_run=writes_a_run)
        module.simulators.follow_changes()
        if stage == "fit":
            refusals.check_scheduler_flag(trainer)
            module.change_settings(iterations=module.iterations)
            if has_own_limit(trainer) and "stop_early" not in module.given_settings:
                module.change_settings(stop_early=False)
            module.training_state.settled_at = 0
            self._has_own_step = refusals.overrides(module, "training_step")
            self._has_own_loss &= trainer.global_step > 0
            is_mixed, detects = "mixed" in trainer.precision, compat.detects_anomalies(trainer)
            eager_for = f"precision {trainer.precision}" if is_mixed else "detect_anomaly" if detects else None
            module.simulators.begin_fit(eager_for=eager_for)
            self._revision = module.simulators.revision

    def teardown(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        if stage == "fit":
            module.simulators.end_fit()

    def on_fit_start(self, trainer: Trainer, module: TrainingModule) -> None:
        state = module.training_state
        self._starts_trained = not state.has_initial_weights
        state.closing_notes.clear()
        state.optimizer_settings, state.has_own_loss = settings_in_use(module), False
        with progress_hidden(not shows_progress(trainer)), progress("checking the problem"):
            measure_untrained(module, rules_of(module))
        refusals.check_forward(module)

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        if self._starts_trained and trainer.global_step == 0:  # Training may never better these weights.
            self._review(module, held_out_costs(module), weights_of(module.policy))

    def on_test_start(self, trainer: Trainer, module: TrainingModule) -> None:
        refusals.check_forward(module)

    def on_predict_start(self, trainer: Trainer, module: TrainingModule) -> None:
        refusals.check_forward(module)

    def on_validation_start(self, trainer: Trainer, module: TrainingModule) -> None:
        if trainer.state.fn == "validate":
            refusals.check_forward(module)
        module.simulators.follow_changes()
        self._costs = []

    def on_validation_batch_end(
        self, trainer: Trainer, module: TrainingModule, outputs: Any, batch: Any, batch_idx: int, *_: int
    ) -> None:
        # Taken now, since a callback that averages weights swaps them back when validation ends.
        is_last = trainer.state.fn == "fit" and batch_idx + 1 >= min(trainer.num_val_batches, default=0)
        self._validated = weights_of(module.policy) if is_last else {}
        if not refusals.overrides(module, "validation_step"):
            self._costs.append(outputs)

    def on_validation_end(self, trainer: Trainer, module: TrainingModule) -> None:
        if self._validated and not trainer.sanity_checking:
            # What a subclass's own `validation_step` returns may be anything.
            costs = precise(torch.stack(self._costs)) if self._costs else held_out_costs(module, self._validated)
            self._review(module, costs, self._validated)

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, outputs: Any, *_: Any) -> None:
        module.training_state.end_batch()
        if self._has_own_step and not self._has_own_loss:
            self._has_own_loss = _is_not_the_objective(module, outputs)
        if trainer.global_step >= module.iterations:  # Lightning then validates the last weights.
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        # The last weights may not have been validated, or not on the problem as it is now.
        if self._reviewed_at < trainer.global_step or module.simulators.revision != self._revision:
            self._review(module, held_out_costs(module), weights_of(module.policy))

    def _review(self, module: TrainingModule, costs: Tensor, weights: Weights) -> None:
        state = module.training_state
        baseline, self._reviewed_at = state.baseline, state.step
        if self._has_own_step and not state.has_own_loss:
            state.has_own_loss = state.loop.any(self._has_own_loss)
        if state.criterion.moves or state.simulators.revision != self._revision:  # Earlier costs no longer compare.
            self._revision, baseline.lowest = state.simulators.revision, math.inf
            with holding(state.policy, baseline.weights):
                baseline.cost = module.objective_on(state.pilot).item()
            for rule in rules_of(module):
                rule.on_problem_change(module)
        baseline.lowest = min(baseline.lowest, costs.mean().item())
        for rule in rules_of(module):
            rule.on_held_out(module, costs, weights)


def _is_not_the_objective(module: TrainingModule, outputs: Any) -> bool:
    """Whether the step's loss had a penalty, or was made without `PolicyModule.training_step`."""
    objective, module.training_state.last_loss = module.training_state.last_loss, None
    if not module.automatic_optimization:  # What it returns need not be what it descends.
        return True
    for loss in finite(loss_in(outputs, module.trainer)):
        rounding = 2 * torch.finfo(outputs["loss"].dtype).eps
        return objective is None or not math.isclose(loss, objective, rel_tol=rounding)
    return False


class _Unchecked(NamedTuple):
    """An iteration on a device, with what it takes to look into it later."""

    norm: Tensor
    losses: list[tuple[Number, Batch]]
    batch: Batch
    weights: Weights


class FiniteGuard(Callback):
    """Measures each gradient. If it is not finite, a rule recovers, or an error says where that arose.

    Looking would wait for a GPU. So there such a gradient is set to zero unseen, and is looked into some steps later.
    """

    def __init__(self) -> None:
        self._batch: Any = None
        self._losses: list[tuple[Number, Batch]] = []
        self._unchecked: list[_Unchecked] = []

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._losses, self._unchecked = [], []

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, batch: Batch, batch_idx: int) -> None:
        self._batch, module.training_state.gradient_norm = batch, None

    def on_before_backward(self, trainer: Trainer, module: TrainingModule, loss: Tensor) -> None:
        if not loss.is_cpu or not math.isfinite(loss.item()):
            self._losses.append((unread(loss), self._batch))

    def on_before_optimizer_step(self, trainer: Trainer, module: TrainingModule, optimizer: Optimizer) -> None:
        losses, self._losses, state = self._losses, [], module.training_state
        norm = unread_norm_of(gradients := parameter_gradients(optimizer))
        has_scaler = getattr(trainer.precision_plugin, "scaler", None)  # It finds its scale by overflowing.
        if isinstance(norm, Tensor) and not (has_scaler or state.loop.searches_lines):  # Those wait anyway.
            has_failed = ~norm.isfinite()
            for each in gradients:
                each.masked_fill_(has_failed, 0.0)
            state.gradient_norm = norm.masked_fill(has_failed, 0.0)
            weights = {name: each.detach().clone() for name, each in module.policy.named_parameters()}
            self._unchecked.append(_Unchecked(norm, losses, self._batch, weights))
        elif math.isfinite(norm):
            state.gradient_norm = float(norm)
        elif (failed := _failed_among(losses)) is not None or not has_scaler:
            _look_into(module, self._batch, failed)
            optimizer.zero_grad()

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        if count := len(self._unchecked):
            numbers = sum(each.numel() for each in tree_leaves(self._unchecked[0]) if isinstance(each, Tensor))
            if count >= _CHECK_EVERY or count * numbers >= _NUMBERS_UNCHECKED:
                self._check(module)

    def on_validation_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._check(module)

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        self._check(module)

    def _check(self, module: TrainingModule) -> None:
        unchecked, self._unchecked = self._unchecked, []
        if first := next((each for each in unchecked if not math.isfinite(each.norm)), None):
            for name, each in module.policy.named_parameters():
                each.data.copy_(first.weights[name])
            _look_into(module, first.batch, _failed_among(first.losses))


def _failed_among(losses: list[tuple[Number, Batch]]) -> Batch | None:
    return next((batch for loss, batch in reversed(losses) if not math.isfinite(loss)), None)


def _look_into(module: TrainingModule, batch: Batch, failed: Batch | None) -> None:
    """Recover from a gradient that is not finite, or say why it is not. `failed` is a batch whose loss was not."""
    simulator = module.simulators.training
    batch = module.gradient_estimator.simulated(simulator, failed or batch)
    was_the_fast_path = module.training_state.loop.any(simulator.fast_path_failed_on(batch))
    if not (was_the_fast_path or recovered(module, batch)):
        if failed is not None and module.trainer.world_size == 1 and simulator.paths(batch).costs.isfinite().all():
            raise TrainingError(
                "The loss is not finite, although every simulated cost is. Check what training_step adds to it, "
                "and the parameters of the objective."
            )
        explain_non_finite(simulator, batch, gradients=failed is None)


class GradientWatch(Callback):
    """Under `auto`, tests the pathwise gradient a few times. If it fails, training starts over, by lookahead."""

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        if module.training_state.loop.searches_lines and not module.gradient_estimator.is_pathwise:
            raise InputError("Lookahead gives no gradient that the line search of LBFGS can use. Use soap or adam.")

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, batch: Batch, batch_idx: int) -> None:
        # A step of the user's own may not follow the estimator at all.
        is_due = batch_idx % trainer.accumulate_grad_batches == 0 and not refusals.overrides(module, "training_step")
        if is_due and choose_in_training(module.training_state):
            start_over(module)


class Replicas(Callback):
    """Gives every process the first one's weights, whenever they are about to be used.

    DDP shares only gradients, and counts on each process to take the same step. But unlike processors round
    differently, and SOAP's eigenvectors turn that into different steps.
    """

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        engine = module.simulator.engine
        if module.training_state.loop.any(engine != trainer.strategy.broadcast(engine)):
            raise InputError(
                "Only some of the processes have the fast path, so they would not value the same paths. Install a "
                "C++ compiler on each machine, or use the engine eager."
            )

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        self._follow_the_first(trainer, module)

    def on_validation_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._follow_the_first(trainer, module)

    def on_fit_end(self, trainer: Trainer, module: TrainingModule) -> None:
        self._follow_the_first(trainer, module)  # Each process has chosen its own best policy.

    def _follow_the_first(self, trainer: Trainer, module: TrainingModule) -> None:
        if trainer.world_size == 1 or trainer.state.fn != "fit":
            return
        # Lookahead's learned value is trained on shared gradients too. These tensors are its own, and no copies.
        value = (module.gradient_estimator.state_dict().get("critic") or {}).get("value", {})
        ours = (dict(module.state_dict()), dict(value)) if trainer.is_global_zero else None
        weights, firsts_value = trainer.strategy.broadcast(tree_map_only(Tensor, Tensor.cpu, ours))
        if not trainer.is_global_zero:
            module.load_state_dict(weights)
            for name in value.keys() & firsts_value.keys():
                value[name].data.copy_(firsts_value[name])


class Diagnostics(Callback):
    """Records the course of a fit, and judges the policy that it ends on. It changes nothing."""

    state_key = "Symptoms"  # Checkpoints hold this key, so it must not change.

    def __init__(self) -> None:
        self._course, self._revision = ConvergenceDiagnostics(), 0
        self._norms: list[tuple[Number, int]] = []
        """Those that the course is still to be told of, with their steps."""

    def state_dict(self) -> dict[str, Any]:
        self._read_norms()
        return asdict(self._course)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._course = ConvergenceDiagnostics(**state_dict)

    def setup(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        if stage == "fit":
            self._revision = module.simulators.revision

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        self._forget_another_problem(module)
        self._course.record_cost(module.training_state)

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        if (norm := module.training_state.gradient_norm) is not None:
            self._norms.append((norm, trainer.global_step))

    def on_train_epoch_end(self, *_: Any) -> None:
        self._read_norms()

    def _read_norms(self) -> None:
        for norm, step in self._norms:
            self._course.record_gradient(float(norm), step)
        self._norms = []

    def on_train_end(self, trainer: Trainer, module: TrainingModule) -> None:
        # Of the last policy, before the best one takes its place.
        if message := overfitting(module.training_state):
            add_note(module.closing_notes, message)

    def on_fit_end(self, trainer: Trainer, module: TrainingModule) -> None:
        module.simulators.follow_changes()
        self._forget_another_problem(module)
        self._read_norms()
        with progress_hidden(not shows_progress(trainer)), progress("checking the policy"):
            final_diagnostics(module.training_state, self._course, [_early_end(module), _changes(module)])

    def on_test_end(self, trainer: Trainer, module: TrainingModule) -> None:
        HowToAnalyse.of(module.problem).check_grid(module.simulator, module.settings.seed)

    def _forget_another_problem(self, module: TrainingModule) -> None:
        if module.simulators.revision != self._revision:  # Costs of two problems do not compare.
            self._revision = module.simulators.revision
            self._course.costs.clear()


def _early_end(module: TrainingModule) -> Finding | None:
    if module.global_step >= module.iterations:
        return None
    cause, remedy = "A callback", "Resume the run"
    if any((each.time_remaining() or 0) < 0 for each in compat.callbacks_of(module.trainer, Timer)):
        cause, remedy = "The trainer's max_time", "Resume the run with a longer max_time"
    elif any(each.wait_count >= each.patience for each in compat.callbacks_of(module.trainer, EarlyStopping)):
        cause, remedy = "EarlyStopping", "Raise its patience"
    return Finding(
        "stopped_early",
        f"{cause} stopped training at iteration {module.global_step:,} of {module.iterations:,}, so the policy may "
        f"not be optimal yet. {remedy}, or plan fewer iterations so that the learning rate has time to fall.",
    )


def _changes(module: TrainingModule) -> Finding | None:
    if not module.simulators.revision:
        return None
    names, now = ", ".join(saving.changes_to_the_problem(module)), module.problem
    if not (names or difference(module.identity, identity_of(now, module.scheme, module.settings.time_steps))):
        return None
    return Finding(
        "problem_changed",
        f"{type(now).__name__} was changed after it was built{f' ({names})' * bool(names)}. Its values are those of "
        "the problem as it was when training ended.",
    )


_BEFORE_THE_RULES: tuple[type[Callback], ...] = (Threads, compat.Shortcuts, Verification, Supervisor, FiniteGuard)
_AFTER_THE_RULES: tuple[type[Callback], ...] = (GradientWatch, Replicas, WindowCost, History, Monitor, Diagnostics)


def missing(module: TrainingModule) -> list[Callback]:
    """Those that the trainer does not have yet, in the order in which they run."""
    before, after = ([cls() for cls in classes] for classes in (_BEFORE_THE_RULES, _AFTER_THE_RULES))
    present = compat.callbacks_of(trainer, Callback) if (trainer := compat.trainer_of(module)) else []
    wanted = [*before, *stock_rules(module.settings), *[Feasibility()] * module.training_state.criterion.moves, *after]
    return [each for each in wanted if not any(isinstance(other, type(each)) for other in present)]


def restore_checks(module: TrainingModule, stage: str) -> None:
    """A subclass's `configure_callbacks` may leave out the rules, but not the checks that keep a result honest."""
    trainer = module.trainer
    dropped = missing(module)
    checks = [each for each in dropped if isinstance(each, (*_BEFORE_THE_RULES, Feasibility, *_AFTER_THE_RULES))]
    if stage == "fit" and any(isinstance(each, Supervisor) for each in checks) and len(checks) < len(dropped):
        warnings.warn(
            f"{type(module).__name__}.configure_callbacks leaves out the rules that scale and mend training. To keep "
            "them, return [*super().configure_callbacks(), your_callback]. To drop some, pass skip_rules.",
            PLFeedbackWarning,
            stacklevel=2,
        )
    compat.set_callbacks(trainer, [*compat.callbacks_of(trainer, Callback), *checks])
    for each in checks:
        each.setup(trainer, module, stage)
