import gc
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.efforts import CAREFUL, FULL, HASTY

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A line of slow.txt names one test, or a function with all its cases, or a file."""
    slow = set(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        names = {item.nodeid, item.nodeid.partition("[")[0], item.nodeid.partition("::")[0]}
        if names & slow or "full_effort" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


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
def _no_timed_output(monkeypatch):
    """What a test prints must not depend on how busy the machine is."""
    monkeypatch.setattr("plfeedback.base.progress._SECONDS_BEFORE_A_BAR", 1e6)


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts a background job with SIGINT ignored, and every child process would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def _second_core(monkeypatch):
    """`run_in_background` forks, and waits for its process, however busy the other tests keep the machine."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1}, raising=False)
    monkeypatch.setattr(os, "nice", lambda increment: 0, raising=False)
    monkeypatch.setattr("plfeedback.base.background._LEAST_SHARE", 0.0)


@pytest.fixture
def full_effort():
    """Asks `_effort` for the paths and the budgets that a user gets."""


@pytest.fixture
def careful_gaps():
    """Asks it for enough for the small problems of the tests that read a gap."""


@pytest.fixture(autouse=True)
def _effort(request):
    """Every run ends with an evaluation, and every `fit` and report measures a gap, but few tests read either."""
    asked = request.fixturenames
    with (FULL if "full_effort" in asked else CAREFUL if "careful_gaps" in asked else HASTY).by_default():
        yield
