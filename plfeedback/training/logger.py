"""TensorBoard's log of a run."""

from pathlib import Path
from typing import Any

from lightning.fabric.utilities.logger import _flatten_dict
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard.summary import hparams

_LONGEST_TEXT = 200


class RunLogger(TensorBoardLogger):
    """Writes into the run's own folder. Its HParams tab compares runs by their held-out value."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False)

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        # Lightning's would also log a made-up first value of the metric.
        flat = _flatten_dict(dict(params))
        shown = {k: v if isinstance(v, bool | int | float) else str(v)[:_LONGEST_TEXT] for k, v in flat.items()}
        for summary in hparams(shown, {"held_out/value": 0.0}):
            self.experiment._get_file_writer().add_summary(summary)
