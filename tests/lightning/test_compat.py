"""Each part of Lightning that `compat` relies on, so that a release which moves one fails here, by its name."""

import inspect
import re
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import lightning
import pytest
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

import plfeedback
from tests.support import own_trainer

PARTS = {
    LightningModule: "_trainer _current_fx_name _log_hyperparams",
    own_trainer: "callbacks overfit_batches _detect_anomaly _results fit_loop._restarting "
    "fit_loop.epoch_loop.max_steps "
    "_checkpoint_connector._hpc_resume_path _checkpoint_connector._parse_ckpt_path _checkpoint_connector.trainer",
    DDPStrategy: "_start_method",
    LightningArgumentParser: "_optimizers _lr_schedulers",
    lambda: TensorBoardLogger("logs"): "_default_hp_metric experiment._get_file_writer",
    lambda: import_module("lightning.fabric.utilities.logger"): "_flatten_dict",
    lambda: import_module("lightning.pytorch.utilities.parsing"): "collect_init_args",
    lambda: import_module("lightning.pytorch.trainer.connectors.logger_connector.result"): "_ResultMetric.to",
}
REMEDY = f"in Lightning {lightning.__version__}. Mend plfeedback/lightning/compat.py."


@pytest.mark.parametrize(("make", "names"), PARTS.items(), ids=[names.split()[0] for names in PARTS.values()])
def test_each_private_part_is_there(make, names):
    owner = make()
    for name in names.split():
        try:
            attrgetter(name)(owner)
        except AttributeError:
            pytest.fail(f"{getattr(owner, '__name__', type(owner).__name__)}.{name} is gone {REMEDY}")


def test_the_checkpoint_is_chosen_from_the_same_arguments():
    found = list(inspect.signature(own_trainer()._checkpoint_connector._parse_ckpt_path).parameters)
    assert found[:3] == ["state_fn", "ckpt_path", "model_provided"], f"_parse_ckpt_path takes {found} {REMEDY}"


def test_a_hook_that_is_none_is_skipped():
    from lightning.pytorch.trainer.call import _call_callback_hooks

    callback = Callback()
    callback.on_after_backward = None
    try:
        _call_callback_hooks(own_trainer(callbacks=[callback]), "on_after_backward")
    except TypeError:
        pytest.fail(f"A hook that is None is called {REMEDY}")


def test_no_other_file_reaches_into_lightning():
    private = re.compile(r"\b(trainer|strategy|logger|fit_loop)\._\w|\._trainer\b|from lightning\S* import .*\b_\w")
    files = Path(plfeedback.__file__).parent.rglob("*.py")
    assert {file.name for file in files if private.search(file.read_text())} == {"compat.py", "iteration.py"}
