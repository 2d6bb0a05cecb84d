"""What a training shows as it goes: its logs, its curve and its progress bar."""

import re
import time
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from torch.optim import Optimizer
from torch.utils.tensorboard.summary import hparams

from plfeedback.base.devices import Number
from plfeedback.base.progress import progress_hidden
from plfeedback.checks.slopes import saturated_share
from plfeedback.lightning import compat
from plfeedback.lightning.base import TrainingModule
from plfeedback.lightning.optimizers import finite, loss_in
from plfeedback.model.problem import Problem, names_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths

_PANELS_OF_A_KIND, _PATHS_DRAWN = 4, 16
_PATHS, _FIGURES = 64, 2
_LONGEST_TEXT = 200
_LINES_IN_A_LOG = 5


class Monitor(Callback):
    """Logs the rate, the gradient's norm, the speed and the share of saturated controls, and a few sample paths."""

    def __init__(self) -> None:
        self._awaiting: list[Any] = []
        """Loggers whose HParams tab is still to be filled."""

    def setup(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        if trainer.enable_autolog_hparams:
            self._awaiting += filter(compat.without_placeholder, trainer.loggers)

    def on_fit_start(self, trainer: Trainer, module: TrainingModule) -> None:
        while self._awaiting:
            show_hparams(self._awaiting.pop(), module.hparams_initial)

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._figures_drawn, self._epoch_ended_at, self._batch_size = 0, trainer.global_step, 0
        self._last_report = (trainer.global_step, time.perf_counter())
        self._first: dict[str, float] = {}
        if names := list(module.problem.side_constraints()):
            for logger in trainer.loggers:
                if isinstance(logger, TensorBoardLogger):
                    logger.experiment.add_custom_scalars(_charts_of_limits(names))

    def on_train_batch_start(self, trainer: Trainer, module: TrainingModule, batch: Any, batch_idx: int) -> None:
        self._batch_size = len(batch[0]) if isinstance(batch, Batch) else module.settings.batch_size

    def on_before_optimizer_step(self, trainer: Trainer, module: TrainingModule, optimizer: Optimizer) -> None:
        done, every = trainer.global_step + 1, trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not every or (done > 1 and done % every and done < module.iterations) or module.gradient_norm is None:
            return
        (step, then), now = self._last_report, time.perf_counter()
        self._last_report = (done, now)
        paths = (done - step) * self._batch_size * trainer.accumulate_grad_batches * trainer.world_size
        metrics = {
            "train/learning_rate": optimizer.param_groups[0]["lr"],
            "train/gradient_norm": module.gradient_norm,
            "train/paths_per_second": paths / (now - then),
        }
        module.log_dict(metrics)
        self._first = metrics if done == 1 < every else {}

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, outputs: Any, *_: Any) -> None:
        if self._first:  # Lightning's first record comes after the steepest part of the curve.
            for loss, logger in product(finite(loss_in(outputs, trainer)), trainer.loggers):
                logger.log_metrics(self._first | {"train/loss": loss}, step=0)
            self._first = {}

    def on_train_epoch_end(self, trainer: Trainer, module: TrainingModule) -> None:
        if not trainer.loggers or not trainer.is_global_zero or trainer.global_step == self._epoch_ended_at:
            return
        self._epoch_ended_at = step = trainer.global_step
        paths = module.simulator.paths(module.simulators.pilot.first(_PATHS), record=True)
        module.log("train/saturated_share", saturated_share(module.simulator, paths), rank_zero_only=True)
        if (due := _FIGURES * step // max(module.iterations, 1)) > self._figures_drawn:
            self._figures_drawn = due
            for logger in trainer.loggers:
                if isinstance(logger, TensorBoardLogger):
                    logger.experiment.add_figure(
                        "sample_paths", _sample_paths(module.problem, paths), step, close=False
                    )


def _charts_of_limits(names: list[str]) -> dict[str, Any]:
    """For the tab Custom Scalars, which draws the tags that match some patterns in one chart."""

    def charts(*parts: str) -> dict[str, Any]:
        return {
            name: ["Multiline", [f"^{re.escape(f'constraints/{name}/{each}')}$" for each in parts]] for name in names
        }

    return {"Levels against limits": charts("level", "limit"), "Multipliers": charts("multiplier")}


class RunLogger(TensorBoardLogger):
    """Writes into the run's own folder. Its HParams tab compares runs by their held-out value."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        show_hparams(self, params)


@rank_zero_only
def show_hparams(logger: TensorBoardLogger, params: Any) -> None:
    # Lightning's way would also log a made-up first value of the metric.
    flat = compat.flattened(dict(params))
    shown = {k: v if isinstance(v, bool | int | float) else str(v)[:_LONGEST_TEXT] for k, v in flat.items()}
    for summary in hparams(shown, {"held_out/value": 0.0}):
        compat.add_summary(logger, summary)


class History(Callback):
    """At each validation: the iteration, the mean training cost since the last, and the held-out cost and its error."""

    def __init__(self) -> None:
        self._rows: list[list[float]] = []
        self._costs: list[Number] = []
        self._levels: list[dict[str, Any]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._rows, "costs": finite(self._costs)} | ({"levels": self._levels} if self._levels else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._rows, self._costs = state_dict["rows"], state_dict["costs"]
        self._levels = state_dict.get("levels", [])

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, outputs: Any, *_: Any) -> None:
        self._costs += loss_in(outputs, trainer)

    def on_validation_end(self, trainer: Trainer, module: TrainingModule) -> None:
        self._costs = finite(self._costs)
        if self._costs and trainer.state.fn == "fit" and "held_out/cost" in trainer.callback_metrics:
            held_out = (trainer.callback_metrics[f"held_out/{name}"].item() for name in ("cost", "stderr"))
            self._rows.append([trainer.global_step, sum(self._costs) / len(self._costs), *held_out])
            self._costs, logged = [], trainer.callback_metrics
            tags = {name: f"constraints/{name}/level" for name in module.problem.side_constraints()}
            if levels := {name: logged[tag].item() for name, tag in tags.items() if tag in logged}:
                value = logged["held_out/value"].item()
                self._levels.append({"iteration": trainer.global_step, "value": value, "levels": levels})


def shows_progress(trainer: Trainer) -> bool:
    """Whether this process has a bar for training, and so should have one for the work around it."""
    bar = trainer.progress_bar_callback
    return bar is not None and trainer.is_global_zero and getattr(bar, "is_enabled", True)


class RunProgress(ProgressBar):
    """A live bar in a terminal, and a few plain lines in a log file."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Progress | None = None
        self._alone = ExitStack()

    @property
    def is_enabled(self) -> bool:
        return self._enabled

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        if not self._enabled:
            return
        self._bar = Progress(
            TextColumn("training"),
            BarColumn(bar_width=20),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            refresh_per_second=2,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", total=module.iterations, completed=trainer.global_step)
        self._bar.start()
        self._alone.enter_context(progress_hidden())  # Two live bars would draw over each other.

    def on_train_batch_end(self, trainer: Trainer, module: TrainingModule, *_: Any) -> None:
        if self._bar is None:
            return
        step, total = trainer.global_step, module.iterations
        self._bar.update(self._task, completed=step, total=total)
        if not self._bar.console.is_interactive and step < total and step * _LINES_IN_A_LOG % total < _LINES_IN_A_LOG:
            self._bar.console.print(self._bar.get_renderable())

    def on_validation_end(self, trainer: Trainer, module: TrainingModule) -> None:
        if self._bar is not None and "held_out/value" in trainer.callback_metrics:
            value = trainer.callback_metrics["held_out/value"].item()
            self._bar.update(
                self._task, description=f"held out {value:{',.0f' if 1e5 <= abs(value) < 1e15 else '.6g'}}"
            )

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._alone.close()
            self._bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


def _sample_paths(problem: Problem, paths: Paths) -> Figure:
    """The first few states and controls against time, one colour for each path."""
    times = paths.times.cpu().numpy()
    states, controls = (values[:, :_PATHS_DRAWN, :_PANELS_OF_A_KIND].cpu().numpy() for values in paths[1:3])
    state_names, control_names = names_of(problem)
    panels = [(state_names[i], times, states[..., i]) for i in range(states.shape[2])]
    panels += [(control_names[i], times[:-1], controls[..., i]) for i in range(controls.shape[2])]
    rows = -(-len(panels) // 2)
    figure = Figure(figsize=(9, 2.4 * rows), dpi=80)
    figure.subplots_adjust(left=0.1, right=0.98, top=1 - 0.1 / rows, bottom=0.22 / rows, hspace=0.4, wspace=0.28)
    for index, (name, dates, values) in enumerate(panels):
        axes = figure.add_subplot(rows, 2, index + 1)
        axes.plot(dates, values, linewidth=0.8)
        axes.set_ylabel(name, parse_math=False)
        axes.set_xlabel("time")
    return figure
