"""The simulated cost of a policy, as a Lightning module."""

import math
import time
from dataclasses import asdict, fields
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor
from torch.optim import Optimizer

from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.moments import Moments
from plfeedback.analysis.replicates import finite_costs, paths_within
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Recipe
from plfeedback.errors import InputError, unknown_name
from plfeedback.runs.assembly import assemble
from plfeedback.runs.solution import Solution
from plfeedback.simulation.diagnosis import explain_non_finite
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.probe import probed
from plfeedback.simulation.simulator import Simulator
from plfeedback.training import optimizers
from plfeedback.training.monitor import Monitor
from plfeedback.training.restraint import restrain
from plfeedback.training.settings import resolve
from plfeedback.training.supervisor import Supervisor
from plfeedback.training.tails import widened
from plfeedback.training.threads import Threads

EPOCH = 100
"""Iterations between two validations."""

# A gradient is clipped to this multiple of the recent ones' size. Tighter clipping hides rare, costly paths.
_CLIP = 20.0
_MAY_CHANGE_ON_RESUME = ("iterations", "batch_size", "engine", "noise")


class PolicyModule(LightningModule):
    """A policy and its simulated cost. Train it with a `TrajectoryDataModule`; it ends on its best held-out weights.

    Args:
        problem: What to solve.
        preset: One of the problem's presets, in place of its own recipe.
        seed: Seeds the weights and every stream of paths.
        **recipe: Fields of `Recipe`, such as `scheme` and `time_steps`. They override the problem's own.
    """

    def __init__(self, problem: Problem, *, preset: str | None = None, seed: int = 0, **recipe: Any) -> None:
        super().__init__()
        known = [field.name for field in fields(Recipe) if field.name != "initial"]
        for name in recipe:
            if name not in known:
                raise unknown_name("setting", name, known)
        problem = probed(problem)
        self.settings = resolve(problem, Recipe(**{k: v for k, v in recipe.items() if v is not None}), preset, seed)
        self.problem, self.scheme, self.policy = assemble(problem, self.settings)
        self.supervisor = Supervisor()
        self.loss_scale = 1.0
        self.typical_gradient = 0.0
        self._simulator: Simulator | None = None
        self._window: list[float] = []
        self._held_out: list[Tensor] = []
        self._last_report = (0, time.perf_counter())

    @property
    def simulator(self) -> Simulator:
        """The policy's simulator, on the device and in the precision that the weights now have."""
        weights, current = next(self.policy.parameters()), self._simulator
        if current is None or (current.dtype, current.device) != (weights.dtype, weights.device):
            current = Simulator(self.problem, self.scheme, self.policy, self.settings.time_steps, self.settings.engine)
            self._simulator = current
        return current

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
        return Solution(self.simulator, self.settings, iterations=self.global_step, notes=self.supervisor.notes)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.simulator.policy(t, x)

    def configure_callbacks(self) -> list[Callback]:
        return [Threads(), self.supervisor, Monitor()]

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
        if self.supervisor.has_heavy_tails:
            wide, weights = widened(batch, self.problem.noise_dim)
            if (cost := self.simulator.weighted_cost(wide, weights)).isfinite():
                return wide, cost
            # Stretched paths may overflow where no real one would.
        return batch, self.simulator.loss(batch)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        self._batch, cost = self._loss(batch)
        self._cost = cost.item()
        if not math.isfinite(self._cost):
            explain_non_finite(self.simulator, batch, gradients=False)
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
        norm = torch.cat([gradient.reshape(-1) for gradient in gradients]).double().norm().item()
        if not math.isfinite(norm):
            explain_non_finite(self.simulator, self._batch, gradients=True)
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
        # Each batch is one scramble, so their values are independent.
        self._held_out.append(self.objective_on(batch))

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
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["plfeedback"]
        before = {"problem": saved["problem"], **saved["settings"]}
        for name, now in {"problem": type(self.problem).__name__, **asdict(self.settings)}.items():
            if name not in _MAY_CHANGE_ON_RESUME and before.get(name) != now:
                raise InputError(
                    f"The checkpoint was trained with {name} {before.get(name)!r}, but {now!r} is asked for. "
                    "Repeat its settings, as --config RUN/config.yaml does, or start a new run."
                )
        for name, weights in self.state_dict().items():
            if name not in checkpoint["state_dict"] or checkpoint["state_dict"][name].shape != weights.shape:
                raise InputError("The checkpoint's network has another shape. Repeat its problem's arguments.")
        (self.loss_scale, self.typical_gradient), self._window = saved["scales"], saved["window"]
        self.supervisor.best_weights, self.supervisor.notes = saved["best_policy"], saved["notes"]
