"""What TensorBoard shows beyond the numbers of the training loop."""

from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from plfeedback.analysis.figures import sample_paths
from plfeedback.simulation.noise import Batch
from plfeedback.training.saturation import saturated_share

_PATHS = 64
_FIGURES = 2


class Monitor(Callback):
    """Logs the share of saturated controls at each validation, and sample paths a few times in a run."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        pilot = module.pilot()
        self._batch = Batch(pilot.initial[:_PATHS], pilot.noise[:, :_PATHS])
        self._figures_drawn, self._logged_at = 0, trainer.global_step

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.loggers or not trainer.is_global_zero or trainer.global_step == self._logged_at:
            return
        self._logged_at, paths = trainer.global_step, module.simulator.paths(self._batch, record=True)
        figures_due = _FIGURES * trainer.global_step // max(module.iterations, 1)
        for logger in trainer.loggers:
            logger.log_metrics({"train/saturated_share": saturated_share(module.simulator, paths)}, trainer.global_step)
            if isinstance(logger, TensorBoardLogger) and figures_due > self._figures_drawn:
                logger.experiment.add_figure(
                    "sample_paths", sample_paths(module.problem, paths), trainer.global_step, close=False
                )
        self._figures_drawn = figures_due
