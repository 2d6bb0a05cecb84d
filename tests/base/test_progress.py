import io
import sys
import threading
import time

import pytest

from plfeedback import solve
from plfeedback.base import progress as module
from plfeedback.base.progress import progress_hidden
from plfeedback.toolkit import progress
from tests.known import Walk


@pytest.fixture
def log(monkeypatch):
    """Gives a function that waits for a text on standard error, where all work now counts as slow."""
    for name in ("_SECONDS_BEFORE_A_BAR", "_SECONDS_BEFORE_A_LINE", "_SECONDS_BETWEEN_FRAMES"):
        monkeypatch.setattr(module, name, 0.01)
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")

    class Stream(io.StringIO):
        def wait_for(self, text):
            for _ in range(6000):
                if text in self.getvalue():
                    return self.getvalue()
                time.sleep(0.01)
            raise AssertionError(self.getvalue())

    return Stream()


@pytest.mark.parametrize("is_terminal", [False, True], ids=["log", "terminal"])
def test_slow_work_shows_its_phase_and_the_count_of_its_present_part(log, is_terminal, monkeypatch):
    log.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", log)
    with progress("measuring"), progress("searching [1]", 60) as advance:
        advance(13)
        shown = log.wait_for("13/60")
    assert "measuring: searching [1]" in shown
    assert ("\x1b[" in shown) == is_terminal


def test_quick_work_shows_nothing_and_leaves_no_thread(capsys):
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError), progress("dividing", 1):
        print(1 / 0)
    assert (threading.active_count(), capsys.readouterr().err) == (before, "")


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
@pytest.mark.parametrize("is_shown", [True, False])
def test_the_trainers_flag_turns_it_off_for_the_run_and_for_its_solution(is_shown, monkeypatch):
    names = set()
    monkeypatch.setattr(module, "_draw", lambda tasks, has_ended: names.add(tasks[0].name))
    solve(Walk(), time_steps=2, iterations=2, trainer={"enable_progress_bar": is_shown}).gap()
    assert names >= {"checking the problem", "evaluating", "measuring the gap"} if is_shown else not names
    names.clear()
    with progress_hidden(), progress_hidden(False), progress("hidden"):
        assert not names
