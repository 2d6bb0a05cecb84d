"""Writes a run's folder, for `solve` or for the user's own `Trainer`."""

import logging
import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from plfeedback.analysis.solution import Solution, assessment_of, simulator_of
from plfeedback.base.claims import Remedies, claimed, how_to_resume
from plfeedback.base.progress import progress_hidden
from plfeedback.base.threads import shared_among_ranks
from plfeedback.lightning import compat
from plfeedback.lightning.base import TrainingModule
from plfeedback.lightning.checkpoints import Interrupted, RunCheckpoint, finds_a_strangers_checkpoint
from plfeedback.lightning.monitoring import shows_progress
from plfeedback.lightning.trainer import options_of
from plfeedback.model import sources
from plfeedback.runs.folder import RUN_MARKER, RunFolder
from plfeedback.runs.spec import RunSpec

log = logging.getLogger(__name__)

_REMEDIES = Remedies("pass ckpt_path='last' to fit", "give RunWriter another folder")


class RunSaver(Callback):
    """Saves a fit into a folder that its owner has claimed: the config at the start, and then the checkpoints.

    The owner sets `folder` and `spec` before a fit, and calls `finish` after the last one.
    """

    folder: RunFolder
    spec: RunSpec

    def __init__(self) -> None:
        self._checkpoints = RunCheckpoint()
        self._config: dict[str, Any] = {}

    def setup(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        # Lightning runs a `Checkpoint` after all other callbacks, but refuses one under `enable_checkpointing=False`.
        if stage == "fit" and self._checkpoints not in (present := compat.callbacks_of(trainer, Callback)):
            compat.set_callbacks(trainer, [*present, self._checkpoints])

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        self._checkpoints.folder = self.folder
        self._config = self._spec_of(module).config(self.folder.path) | {"engine": module.simulators.training.engine}
        if trainer.is_global_zero:
            self.folder.describe(module.problem, self._config)

    def on_save_checkpoint(self, trainer: Trainer, module: TrainingModule, checkpoint: dict[str, Any]) -> None:
        if self._checkpoints.is_saving:
            checkpoint.setdefault("plfeedback", {})["opens_on_best"] = True

    def teardown(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        others = [each for each in compat.callbacks_of(trainer, Callback) if each is not self._checkpoints]
        compat.set_callbacks(trainer, others)
        self._checkpoints.folder = None

    def on_exception(self, trainer: Trainer, module: TrainingModule, exception: BaseException) -> None:
        self._checkpoints.folder = None
        if isinstance(exception, Interrupted) and trainer.is_global_zero:
            name, step = signal.Signals(exception.number).name, trainer.global_step
            log.warning("Saved iteration %d, and stopped on %s. To carry on, %s.", step, name, self._how_to_resume())

    def finish(self, trainer: Trainer, solution: Solution) -> None:
        """Value the policy on fresh paths, and mark the run as finished."""
        with shared_among_ranks(trainer.world_size > 1), progress_hidden(not shows_progress(trainer)):
            solution.estimate = solution.estimate or solution.evaluate()
            assessment_of(solution).constraints()
        solution.run_dir = trainer.strategy.broadcast(self.folder.path)
        if trainer.is_global_zero:
            if self._config and simulator_of(solution).has_given_up:
                self.folder.write_config(self._config | {"engine": "eager"})
            assessment_of(solution).cache()  # It writes what it has into the folder.
            self.folder.finish(solution)
        trainer.strategy.barrier()

    def _spec_of(self, module: TrainingModule) -> RunSpec:
        """With the module's settings, which a checkpoint or the trainer's limits may have changed."""
        return replace(self.spec, settings=module.settings)

    def _how_to_resume(self) -> str:
        return how_to_resume(self.folder.path)


class RunWriter(RunSaver):
    """Makes a fit with your own `Trainer` a run, which `load`, `report` and the commands can open.

    It saves as `solve` does, and values the policy on fresh paths when the fit ends. To carry on with a run, name its
    folder here and pass `ckpt_path="last"` to the fit.

    Args:
        run_dir: The folder. By default, `lightning_logs/<problem>/version_K`.

    Attributes:
        solution: The result, once a fit has ended.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> from plfeedback import PolicyModule, RunWriter, load
        >>> quiet = {"logger": False, "enable_model_summary": False, "enable_progress_bar": False}
        >>> trainer = Trainer(max_steps=50, callbacks=[RunWriter("mine")], **quiet)
        >>> trainer.fit(PolicyModule("merton", time_steps=2))
        >>> load("mine").iterations
        50
    """

    def __init__(self, run_dir: str | Path | None = None) -> None:
        super().__init__()
        self.run_dir = run_dir
        self.solution: Solution | None = None
        self._claim = ExitStack()

    def on_train_start(self, trainer: Trainer, module: TrainingModule) -> None:
        goes_on = self.solution is not None and trainer.global_step > 0  # The same trainer, with a higher limit.
        path = self.folder.path if goes_on else self.run_dir
        if trainer.is_global_zero:
            run_of_checkpoint = Path(trainer.ckpt_path or "/").resolve().parent.parent
            resume = goes_on or bool(path and Path(path).resolve() == run_of_checkpoint)
            name, root = sources.short_name(type(module.problem)), trainer.default_root_dir
            claim = claimed(path, name, root, resume=resume, marker=RUN_MARKER, remedies=_REMEDIES)
            path = self._claim.enter_context(claim)
        self.folder = RunFolder(trainer.strategy.broadcast(path) or ".")
        super().on_train_start(trainer, module)

    def teardown(self, trainer: Trainer, module: TrainingModule, stage: str) -> None:
        has_trained = stage == "fit" and self._checkpoints.folder is not None
        super().teardown(trainer, module, stage)
        with self._claim:
            if has_trained:
                self.finish(trainer, solution := module.solution())
                self.solution = solution

    def on_exception(self, trainer: Trainer, module: TrainingModule, exception: BaseException) -> None:
        self._claim.__exit__(type(exception), exception, None)
        super().on_exception(trainer, module, exception)

    def _spec_of(self, module: TrainingModule) -> RunSpec:
        options = options_of(module.trainer, module)
        return RunSpec(problem=module.problem, settings=module.settings_in_use, trainer=options)

    def _how_to_resume(self) -> str:
        return f"fit with RunWriter({str(self.folder.path)!r}) and ckpt_path={str(self.folder.checkpoint)!r}"


def offer_last_checkpoint(trainer: Trainer) -> None:
    """Let `ckpt_path="last"` mean a run's own, and none mean no other job's."""
    compat.intercept_ckpt_path(trainer, _checkpoint_meant)


def _checkpoint_meant(trainer: Trainer, usual: Callable[[Any], Any], ckpt_path: Any, has_a_model: bool) -> Any:
    if ckpt_path is None and finds_a_strangers_checkpoint(trainer):
        return None if has_a_model else usual("best")  # As it is outside SLURM.
    for writer in compat.callbacks_of(trainer, RunWriter):
        path = writer.folder.path if hasattr(writer, "folder") else writer.run_dir
        if ckpt_path == "last" and path and RunFolder(path).has_checkpoint:
            return str(RunFolder(path).latest_checkpoint()[0])
    return usual(ckpt_path)
