"""The simulated cost of a policy, as a Lightning module."""

import math
import time
from contextlib import nullcontext
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor
from torch.optim import Optimizer

from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.moments import Moments
from plfeedback.analysis.replicates import finite_costs, paths_within
from plfeedback.core.precision import precise
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Recipe
from plfeedback.errors import InputError, unknown_name
from plfeedback.policies.network import fits
from plfeedback.runs.assembly import assemble
from plfeedback.runs.folder import identity_beside
from plfeedback.runs.identity import difference, identity_of, repeat_changes
from plfeedback.runs.solution import Solution
from plfeedback.runs.storable import restored, storable
from plfeedback.runs.upgrade import upgraded_checkpoint
from plfeedback.simulation.modes import has_modes
from plfeedback.simulation.noise import Batch, Stream, seeded
from plfeedback.simulation.probe import probed
from plfeedback.simulation.simulator import Simulator
from plfeedback.training import optimizers
from plfeedback.training.changes import Changes
from plfeedback.training.monitor import Monitor
from plfeedback.training.restraint import restrain
from plfeedback.training.settings import resolve
from plfeedback.training.supervisor import Supervisor
from plfeedback.training.symptoms import Symptoms
from plfeedback.training.tails import widened
from plfeedback.training.threads import Threads
from plfeedback.training.verification import Verification

EPOCH = 100
"""Iterations between two validations."""

# A gradient is clipped to this multiple of the recent ones' size. Tighter clipping hides rare, costly paths.
_CLIP = 20.0
_MAY_CHANGE_ON_RESUME = ("iterations", "batch_size", "engine", "noise")
_BORROWED = "These weights come from another problem"
_WORTH_A_TRACE = 10
"""A problem that changes more often than once in this many iterations runs faster in eager PyTorch."""


class PolicyModule(LightningModule):
    """A policy and its simulated cost. Train it with a `TrajectoryDataModule`; it ends on its best held-out weights.

    Args:
        problem: What to solve.
        preset: One of the problem's presets, in place of its own recipe.
        seed: Seeds the weights and every stream of paths.
        **recipe: Fields of `Recipe`, such as `scheme` and `time_steps`. They override the problem's own.
    """

    problem: Problem

    def __init__(self, problem: Problem, *, preset: str | None = None, seed: int = 0, **recipe: Any) -> None:
        super().__init__()
        known = [field.name for field in fields(Recipe) if field.name != "initial"]
        for name in recipe:
            if name not in known:
                raise unknown_name("setting", name, known)
        given, problem = problem, probed(problem)
        self.settings = resolve(problem, Recipe(**{k: v for k, v in recipe.items() if v is not None}), preset, seed)
        problem, self.scheme, self.policy = assemble(problem, self.settings)
        vars(self)["problem"] = problem  # Never as a part, even if it is a torch module: only the policy is trained.
        self.identity = identity_of(problem, self.scheme, self.settings.time_steps)
        self.supervisor, self.symptoms = Supervisor(self.policy), Symptoms()
        self.loss_scale = 1.0
        self.typical_gradient = 0.0
        self.gradient_norm: float | None = None
        self.revision = 0
        """How often the problem or the policy has been changed, other than in its weights."""
        self._changes, self._changed_at, self._is_restless = Changes(given, problem), -math.inf, False
        self._is_fitting = False
        self._simulators: list[Simulator] = []
        self._failed: Batch | None = None
        self._cost = 0.0
        self._window: list[float] = []
        self._held_out: list[Tensor] = []
        self._last_report = (0, time.perf_counter())

    @property
    def simulator(self) -> Simulator:
        """The policy's simulator, in evaluation mode, on the device and in the precision that the weights now have."""
        weights = next(self.policy.parameters())
        if not self._simulators or (self._simulators[0].dtype, self._simulators[0].device) != (
            weights.dtype,
            weights.device,
        ):
            self._build_simulators()
        return self._simulators[0]

    @property
    def training_simulator(self) -> Simulator:
        """The same, in training mode if the policy has one."""
        return self.simulator and self._simulators[-1]

    def _build_simulators(self) -> None:
        settings, before = self.settings, self._simulators
        has_given_up = any(each.has_given_up for each in before)
        engine = "eager" if has_given_up or self._is_restless else settings.engine
        common = (self.problem, self.scheme, self.policy, settings.time_steps, engine)
        modes = (False, True) if has_modes(self.policy) else (False,)
        self._simulators = [Simulator(*common, notes=self.supervisor.notes, training=mode) for mode in modes]
        self._simulators[0].has_given_up = has_given_up
        self._watch()

    def _watch(self) -> None:
        self._changes.watch(self.problem, self.policy, self.simulator, fitting=self._is_fitting)

    def follow_changes(self, *, quickly: bool = False) -> None:
        """Simulate the problem and the policy as they are now."""
        has_settled = self.global_step - self._changed_at >= _WORTH_A_TRACE or not self._is_fitting
        if self._changes.gather(self.problem, self.policy, quickly=quickly):
            self._is_restless = not has_settled and self.settings.engine == "auto"
            self._changed_at, self.revision = self.global_step, self.revision + 1
            self._build_simulators()
            self.policy.problem = self.simulator.problem
            self._watch()
        elif self._is_restless and has_settled:
            self._is_restless = False
            self._build_simulators()

    @property
    def iterations(self) -> int:
        """How long this training lasts. The trainer's limits override the recipe's."""
        if self.trainer.max_steps >= 0:
            return self.trainer.max_steps
        epochs = self.trainer.max_epochs
        return min(self.settings.iterations, EPOCH * epochs) if epochs and epochs > 0 else self.settings.iterations

    def pilot(self, index: int = 0) -> Batch:
        """Paths for measuring scales, which neither training nor evaluation uses."""
        sampler = self.simulator.sampler()
        paths = paths_within(1 << 18, self.simulator, 128, 1024) if sampler.is_random else 1
        return self.simulator.placed(sampler.batch(paths, (self.settings.seed, Stream.PILOT), index))

    def objective_on(self, batch: Batch) -> Tensor:
        """The objective of these paths alone: good for comparing policies, but optimistic about a risk."""
        return self.problem.objective(finite_costs(self.simulator, batch))

    def solution(self) -> Solution:
        """The policy as it is now, ready to evaluate or export."""
        self.follow_changes()
        return Solution(self.simulator, self.settings, iterations=self.global_step, notes=self.supervisor.notes)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        self.follow_changes(quickly=True)
        return (self.training_simulator if self.training else self.simulator).policy(t, x)

    def configure_callbacks(self) -> list[Callback]:
        return [Threads(), Verification(), self.supervisor, self.symptoms, Monitor()]

    def setup(self, stage: str) -> None:
        self.follow_changes()
        self._is_fitting, self._simulators = stage == "fit", []
        if self._is_fitting:
            self.supervisor.notes[:] = [note for note in self.supervisor.notes if not note.startswith(_BORROWED)]

    def teardown(self, stage: str) -> None:
        self.follow_changes()
        if self._is_fitting and self.revision:
            self._note_changes()
        self._is_fitting = False
        self._watch()

    def _note_changes(self) -> None:
        names = ", ".join(self._changes.of_numbers(self.problem))
        if names or difference(self.identity, identity_of(self.problem, self.scheme, self.settings.time_steps)):
            self.supervisor.note(
                f"{type(self.problem).__name__} was changed after it was built{f' ({names})' * bool(names)}. Its "
                "values are those of the problem as it was when training ended."
            )

    def configure_optimizers(self) -> Any:
        settings = self.settings
        optimizer = optimizers.make_optimizer(settings.optimizer, self.policy.parameters(), settings.learning_rate)
        if settings.scheduler == "decay":
            return [optimizer], [optimizers.decay(optimizer, max(self.iterations, 1))]
        if settings.scheduler == "plateau":
            size = self.simulator.paths(self.pilot()).costs.abs().mean().nan_to_num(1.0, 1.0).item()
            return [optimizer], [optimizers.plateau(optimizer, size)]
        return optimizer

    def _loss(self, batch: Batch) -> tuple[Batch, Tensor]:
        """The paths that were simulated for this batch, and their objective."""
        simulator = self.training_simulator
        if self.supervisor.has_heavy_tails:
            wide, weights = widened(batch, self.problem.noise_dim)
            if (cost := simulator.weighted_cost(wide, weights)).isfinite():
                return wide, cost
            # Stretched paths may overflow where no real one would.
        return batch, simulator.loss(batch)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self.follow_changes(quickly=batch_idx > 0)
        self.gradient_norm, key = None, (self.settings.seed, Stream.DROPOUT, self.global_rank, self.global_step)
        with seeded(*key, batch_idx) if len(self._simulators) > 1 else nullcontext():
            self._batch, cost = self._loss(batch)
        if not math.isfinite(value := cost.item()):
            # Every process sees the gradient, so that is where they all deal with this.
            self._failed, value = batch, self._cost
            cost = math.nan * torch.stack([parameter.sum() for parameter in self.policy.parameters()]).sum()
        self._cost = value
        if self.settings.scheduler == "plateau":
            self._window = [*self._window[1 - optimizers.PLATEAU_WINDOW :], self._cost]
            if (batch_idx + 1) % optimizers.PLATEAU_WINDOW == 0:
                mean = sum(self._window) / len(self._window)
                self.log(optimizers.PLATEAU_METRIC, mean, sync_dist=True, logger=False, batch_size=1)
        if not cost.requires_grad:  # The controls have no effect, which the supervisor has reported.
            cost = cost + sum(0 * parameter.sum() for parameter in self.policy.parameters())
        return cost / self.loss_scale

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
        norm = precise(torch.cat([gradient.reshape(-1) for gradient in gradients])).norm().item()
        if not math.isfinite(norm):
            failed, self._failed = self._failed, None
            self.supervisor.recover(self, failed or self._batch, gradients=failed is None)
            optimizer.zero_grad()
            return
        self.gradient_norm = norm * self.loss_scale
        if self.settings.adaptive and norm > 1e-30:
            # In units of the recent gradients, so that a cost that falls a millionfold does not stall the optimiser.
            typical = self.typical_gradient or norm
            torch._foreach_mul_(gradients, min(1 / typical, _CLIP / norm))
            self.typical_gradient = 0.9 * typical + 0.1 * min(norm, _CLIP * typical)
            restrain(self.simulator, self.supervisor.pilot, self.global_step, self.iterations)
        every = max(getattr(self.trainer, "log_every_n_steps", 1), 1)
        if self.global_step == 0 or (self.global_step + 1) % every == 0:
            self._report(norm, optimizer.param_groups[0]["lr"])

    def _report(self, gradient_norm: float, learning_rate: float) -> None:
        (step, then), now = self._last_report, time.perf_counter()
        self._last_report = (self.global_step + 1, now)
        paths = (self.global_step + 1 - step) * len(self._batch.initial) * self.trainer.world_size
        metrics = {
            "train/loss": self._cost,
            "train/learning_rate": learning_rate,
            "train/gradient_norm": gradient_norm * self.loss_scale,
            "train/paths_per_second": paths / (now - then),
        }
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self.global_step)

    def on_train_start(self) -> None:
        self._last_report = (self.global_step, time.perf_counter())

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step >= self.iterations:
            self.trainer.should_stop = True

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if batch_idx == 0:
            self.follow_changes()
        # Each batch is one scramble, so their values are independent.
        is_fitting = self.trainer.state.fn == "fit"
        self._held_out.append(self.supervisor.objective_on(self, batch) if is_fitting else self.objective_on(batch))

    def on_validation_epoch_end(self) -> None:
        scrambles, self._held_out = torch.stack(self._held_out), []
        cost, stderr = Moments.of(scrambles)
        if self.trainer.sanity_checking:
            return
        metrics = {"held_out/value": sign(self.problem) * cost, "held_out/stderr": stderr, "held_out/cost": cost}
        self.log_dict(metrics, batch_size=1, sync_dist=True)
        if self.trainer.state.fn == "fit":
            self.supervisor.review(self, scrambles)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["plfeedback"] = {
            "problem": type(self.problem).__name__,
            "settings": asdict(self.settings),
            "scales": [self.loss_scale, self.typical_gradient],
            "window": self._window,
            "best_policy": self.supervisor.best_weights or self.policy.state_dict(),
            "notes": self.supervisor.notes,
            "identity": self.identity,
            "changes": self._changes.of_numbers(self.problem) if self.revision else {},
        }
        for name, state in checkpoint.get("callbacks", {}).items():
            checkpoint["callbacks"][name] = storable(state, name)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = upgraded_checkpoint(checkpoint["plfeedback"])
        before = {"problem": saved["problem"], **saved["settings"]}
        for name, now in {"problem": type(self.problem).__name__, **asdict(self.settings)}.items():
            if name not in _MAY_CHANGE_ON_RESUME and before.get(name) != now:
                raise InputError(
                    f"The checkpoint was trained with {name} {before.get(name)!r}, but {now!r} is asked for. "
                    "Repeat its settings, as --config RUN/config.yaml does, or start a new run."
                )
        weights = {name.removeprefix("policy."): value for name, value in checkpoint["state_dict"].items()}
        own = {name.removeprefix("policy.") for name in self.state_dict() if not name.startswith("policy.")}
        if not fits(self.policy, {name: value for name, value in weights.items() if name not in own}):
            raise InputError("The checkpoint's network has another shape. Repeat its problem's arguments.")
        path = self._trainer and self._trainer.ckpt_path
        identity = saved["identity"] or (identity_beside(Path(path)) if path else None)
        if other := identity and difference(identity, self.identity):
            if self._trainer is not None:
                raise InputError(
                    f"The checkpoint is of another problem: it was trained with {other}. Repeat its problem, or "
                    "start a new training from its policy with --start_from RUN."
                )
            self.supervisor.note(f"{_BORROWED}, which had {other}.")
            return
        self.follow_changes()
        repeat_changes(self.problem, saved["changes"])
        # Held-out costs that may be another problem's are measured again.
        self.revision += identity is None
        checkpoint["callbacks"] = restored(checkpoint.get("callbacks", {}))
        (self.loss_scale, self.typical_gradient), self._window = saved["scales"], saved["window"]
        self.supervisor.best_weights = saved["best_policy"]
        self.supervisor.notes[:] = dict.fromkeys([*saved["notes"], *self.supervisor.notes])
