import gc
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from plfeedback.analysis.optimality import inner
from plfeedback.values import continuation, stationary
from plfeedback.values.fitting import _ROUNDS

_INNER_ITERATIONS = {name: value for name, value in vars(inner).items() if name.startswith("_ITERATIONS")}
_OTHER_ROUNDS = {module: module._ROUNDS for module in (continuation, stationary)}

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
def _interruptible():
    """A shell starts a background job with SIGINT ignored, and every child process would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def full_effort():
    """The paths and the budgets that a user gets. The fixtures below that cut them stand back."""


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch, request):
    """Every run ends with an evaluation, and few tests need a million paths for it."""
    if "full_effort" in request.fixturenames:
        return
    monkeypatch.setattr("plfeedback.analysis.replicates._MOST_BY_DEFAULT", 1 << 17)
    monkeypatch.setattr("plfeedback.analysis.replicates._NUMBERS_FAST", 1 << 23)
    monkeypatch.setattr("plfeedback.analysis.replicates._NUMBERS_EAGER", 1 << 21)


@pytest.fixture
def _second_core(monkeypatch):
    """`aside` forks, and waits for its process, however busy the other tests keep the machine."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1}, raising=False)
    monkeypatch.setattr(os, "nice", lambda increment: 0, raising=False)
    monkeypatch.setattr("plfeedback.core.aside._LEAST_SHARE", 0.0)


def _set_effort_on_the_gap(monkeypatch, share):
    """Scale the budgets of the learned value and of the gap, whose accuracy the benchmark shows."""
    rounds = [each._replace(iterations=round(share * each.iterations)) for each in _ROUNDS]
    monkeypatch.setattr("plfeedback.values.fitting._ROUNDS", rounds)
    monkeypatch.setattr("plfeedback.values.fitting._POINTS", 1 << 12)
    monkeypatch.setattr("plfeedback.analysis.optimality.reference._ITERATIONS", round(share * 600))
    monkeypatch.setattr("plfeedback.analysis.optimality.inner._LINEAR_POINTS", round(share * (1 << 18)))
    monkeypatch.setattr("plfeedback.analysis.optimality.inner._CURVED_POINTS", round(share * (1 << 16)))
    monkeypatch.setattr("plfeedback.analysis.control_variate._USUAL_STEPS", 1 << 12)
    monkeypatch.setattr("plfeedback.analysis.optimality.stationary._PATHS", 256)
    for module, usual in _OTHER_ROUNDS.items():
        monkeypatch.setattr(module, "_ROUNDS", [(*first, round(share * n), rate) for *first, n, rate in usual])
        monkeypatch.setattr(module, "_POINTS", 1 << 11)


@pytest.fixture(autouse=True)
def _hasty_gaps(monkeypatch, request):
    """Every `fit` and every report measures a gap, and few tests read it."""
    if "full_effort" in request.fixturenames:
        return
    _set_effort_on_the_gap(monkeypatch, 0.03)
    for name in _INNER_ITERATIONS:
        monkeypatch.setattr(inner, name, 3)


@pytest.fixture
def careful_gaps(monkeypatch, _hasty_gaps):
    """Enough for the small problems of the tests that do read it."""
    _set_effort_on_the_gap(monkeypatch, 0.3)
    for name, iterations in _INNER_ITERATIONS.items():
        monkeypatch.setattr(inner, name, iterations)
