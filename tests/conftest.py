import gc
import os
import signal

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_collection_finish():
    """Each full garbage collection would otherwise walk the million objects that torch and the tests import."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Runs, and the record of trusted code, stay out of the checkout and the home folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # Set first, so that what a test seeds is undone.
    monkeypatch.delenv("PL_GLOBAL_SEED")


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts a background job with SIGINT ignored, and every child process would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch):
    """Every run ends with an evaluation, and few tests need a million paths for it."""
    monkeypatch.setattr("plfeedback.analysis.replicates._MOST_BY_DEFAULT", 1 << 17)
    monkeypatch.setattr("plfeedback.analysis.replicates._NUMBERS_FAST", 1 << 23)
    monkeypatch.setattr("plfeedback.analysis.replicates._NUMBERS_EAGER", 1 << 21)
