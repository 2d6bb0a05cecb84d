"""The simulated cost of a policy, as a Lightning module."""

import inspect
import math
from typing import Any, Self

import torch
from lightning.fabric.utilities.data import AttributeDict
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from plfeedback.analysis.evaluation import estimate_from, sign
from plfeedback.analysis.family import solution_class
from plfeedback.analysis.solution import Solution
from plfeedback.base.errors import InputError, TrainingError
from plfeedback.base.means import mean_and_stderr
from plfeedback.base.precision import precise
from plfeedback.base.validators import count
from plfeedback.checks.diagnosis import finite_costs
from plfeedback.checks.probe import validated
from plfeedback.learning.gradient_choice import choose_from_settings
from plfeedback.learning.spec import assemble, chosen_seed, refuse_unknown, resolve
from plfeedback.learning.state import TrainingState
from plfeedback.lightning import callbacks, data, iteration, optimizers, refusals, rules, saving, writer
from plfeedback.lightning.base import TrainerLoop, TrainingModule, complete_limits
from plfeedback.model.policy import NEEDS_THE_PAST, memory_width
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Recipe
from plfeedback.policies.network import NetworkPolicy
from plfeedback.runs.identity import identity_of, problem_from
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths


class PolicyModule(TrainingModule):
    """A policy and its simulated cost. Train it with a `TrajectoryDataModule`; it ends on its best held-out weights.

    Args:
        problem: What to solve: a problem, its name or `file.py:Class`, or a dictionary of its `name` and arguments.
            It may be left out only where Lightning's CLI takes it from `--ckpt_path`.
        preset: One of the problem's presets, in place of its own recipe.
        seed: Seeds the weights and every stream of paths. By default that of `seed_everything`, or else 0.
        **recipe: Fields of `Recipe`, such as `scheme` and `time_steps`. They override the problem's own.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from plfeedback import PolicyModule, TrajectoryDataModule
        >>> module = PolicyModule("merton", time_steps=4)
        >>> trainer = Trainer(max_steps=100, logger=False, enable_model_summary=False, enable_progress_bar=False)
        >>> trainer.fit(module, TrajectoryDataModule(batch_size=256))
        >>> sorted(trainer.test(module, TrajectoryDataModule(), verbose=False)[0])
        ['test/stderr', 'test/value']
    """

    def __init__(
        self,
        problem: Problem | str | dict[str, Any] | None = None,
        *,
        preset: str | None = None,
        seed: int | None = None,
        **recipe: Any,
    ) -> None:
        super().__init__()
        given = problem_from(refusals.as_problem_argument(problem))
        refuse_unknown(recipe)
        problem = validated(given)
        settings = resolve(problem, Recipe(**recipe), preset, chosen_seed(seed))
        self.training_state = state = TrainingState(settings, *assemble(problem, settings), TrainerLoop(self), given)
        self.policy, self.identity = state.policy, identity_of(state.problem, state.scheme, settings.time_steps)
        self.given_settings = {name: value for name, value in {"seed": seed, **recipe}.items() if value is not None}
        self.as_built = saving.record_arguments(self, given, inspect.currentframe())
        choose_from_settings(state)
        self._recipe_iterations = settings.iterations
        self._held_out_costs: list[Tensor] = []
        self._held_out_values: list[Tensor] = []
        self._test_costs: list[Tensor] = []
        if isinstance(self.policy, NetworkPolicy):
            self.policy._before_loading = saving.SizeOfLoadedWeights(self)

    def forward(self, t: float | Tensor, x: Tensor) -> Tensor:
        """`(batch, control)` controls at one time `t` and `(batch, state)` states."""
        if memory_width(self.policy):
            raise InputError(NEEDS_THE_PAST)
        if torch.compiler.is_exporting():  # Its stand-ins for tensors must not reach a simulator.
            return self.policy(t, x)
        self.simulators.follow_changes(quickly=True)
        simulator = self.simulators.training if self.training and not self.simulators.is_relaxed else self.simulator
        return simulator.policy(*refusals.as_point(t, x, simulator))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The problem's objective on this batch, as a cost in its own units."""
        state = self.training_state
        state.simulators.follow_changes(quickly=batch_idx > 0)
        refusals.check_constraints(self)
        if batch_idx == 0 or type(batch) is not Batch:
            batch = refusals.as_batch(batch, state.simulator)
        loss = state.loss(batch, batch_idx)
        if not iteration.logged_again(self, loss):
            self.log("train/loss", loss, prog_bar=loss.is_cpu, batch_size=1)  # A bar's figure is read at once.
        return loss

    # Lightning reads this twice an iteration, and working it out each time would take 3% of a short one.
    training_step.__signature__ = inspect.signature(training_step)  # type: ignore[attr-defined]

    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The objective on one scramble of the held-out paths. Scrambles are independent of one another."""
        self._held_out_costs[batch_idx:] = [self.held_out_objective(refusals.as_batch(batch, self.simulator))]
        own = self._held_out_costs[-1]
        if self.training_state.criterion.moves:  # A value has no price of a constraint in it.
            own = self.problem.objective(finite_costs(self.simulator, refusals.as_batch(batch, self.simulator)))
        self._held_out_values[batch_idx:] = [own]
        return self._held_out_costs[-1]

    def on_validation_epoch_end(self) -> None:
        if self._held_out_costs:
            cost = float(mean_and_stderr(precise(torch.stack(self._held_out_costs)))[0])
            own, stderr = map(float, mean_and_stderr(precise(torch.stack(self._held_out_values))))
            self._held_out_costs, self._held_out_values = [], []
            if not math.isfinite(cost):
                raise TrainingError(f"The objective {self.problem.objective} is not finite on the held-out paths.")
            metrics = {"held_out/value": sign(self.problem) * own, "held_out/stderr": stderr, "held_out/cost": cost}
            self.log_dict(metrics, batch_size=1, sync_dist=True)

    def test_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The `(batch,)` costs of fresh paths."""
        self._test_costs[batch_idx:] = [finite_costs(self.simulator, refusals.as_batch(batch, self.simulator))]
        return self._test_costs[-1]

    def on_test_epoch_end(self) -> None:
        if self._test_costs:
            estimate, self._test_costs = estimate_from(self.simulator, self._test_costs, self.settings.seed), []
            self.log_dict({"test/value": estimate.value, "test/stderr": estimate.stderr}, batch_size=1, sync_dist=True)

    def predict_step(self, batch: Batch, batch_idx: int) -> Paths:
        """Simulated paths, as `Solution.simulate` gives them."""
        simulator = self.simulator.with_true_costs()
        simulator.verify(steps=1)
        return simulator.paths(refusals.as_batch(batch, simulator), record=True)

    def configure_optimizers(self) -> Any:
        self.change_settings(learning_rate=self.learning_rate)
        return optimizers.configured(self)

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Clip the true gradient as the trainer asks, and then let the rules rescale it."""
        if gradient_clip_val or self.trainer.gradient_clip_val:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)
        rules.adjust_gradients(self, optimizer, was_clipped=bool(gradient_clip_val))

    def configure_callbacks(self) -> list[Callback]:
        """The rules and the checks. One of these that the trainer already has, or a subclass of it, is kept."""
        return callbacks.missing(self)

    def solution(self) -> Solution:
        """The policy as it is now, ready to evaluate or export. It has no `estimate`: call `evaluate` for its value."""
        self.simulators.follow_changes()
        refusals.check_forward(self)
        notes = list(dict.fromkeys(self.notes + self.closing_notes))
        iterations, criterion = self.iterations_trained, self.training_state.criterion.state_dict()
        cls = solution_class(self.settings)
        return cls(self.simulator, self.settings_in_use, iterations=iterations, notes=notes, criterion=criterion)

    def pilot(self, index: int = 0) -> Batch:
        """Paths for measuring scales, which neither training nor evaluation uses. Each `index` gives others."""
        self.simulators.follow_changes()
        return self.simulators.another_pilot(count("index", index, minimum=0))

    @property
    def learning_rate(self) -> float:
        """The peak rate. Lightning's `Tuner` sets it."""
        return float(self.hparams.get("learning_rate") or self.settings.learning_rate)

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.hparams["learning_rate"] = rate

    def held_out_objective(self, batch: Batch) -> Tensor:
        """As `objective_on`. If the paths run away, it is that of the policy which training goes back to."""
        try:
            return self.objective_on(batch)
        except TrainingError:
            if not rules.recovered(self, batch):
                raise
        return self.objective_on(batch)

    # Lightning's other hooks.

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        if trainer is not None:
            complete_limits(trainer, self._recipe_iterations)
            writer.offer_last_checkpoint(trainer)
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    @property
    def hparams_initial(self) -> AttributeDict:
        """What loggers show: the settings in use, as plain data."""
        return AttributeDict(saving.plain_arguments(self) | self.training_state.optimizer_settings)

    def setup(self, stage: str) -> None:
        callbacks.restore_checks(self, stage)

    def on_train_start(self) -> None:
        refusals.check_line_search(self)
        refusals.note_missing_flags(self)
        # Already done, unless `Tuner` has set the callbacks aside.
        rules.measure_untrained(self, rules.stock_rules(self.settings))

    def train_dataloader(self) -> data.Batches:
        return data.training(self)

    def val_dataloader(self) -> data.Batches:
        return data.held_out(self)

    def test_dataloader(self) -> data.Batches:
        return data.fresh(self)

    def predict_dataloader(self) -> data.Batches:
        return data.samples(self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saving.save(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saving.restore(self, checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As in Lightning. A checkpoint of a run, or of a finished training, gives its best policy, as `load` does.

        `problem=` and `policy=` are needed only where `load` needs them.
        """
        file, kwargs = saving.opened(cls, checkpoint_path, kwargs)
        module = super().load_from_checkpoint(file, *args, **kwargs)
        module.given_settings.clear()
        return module
