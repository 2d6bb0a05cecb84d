"""The check for a GPU, with eager PyTorch in its place."""

import pytest
import torch

from plfeedback.simulation import engine
from plfeedback.simulation.fast import FastEngine
from scripts.devices.check_gpu import main

SMALL = ["--device", "cpu", "--only", "^shortfall$", "--iterations", "10", "--batches", "64"]


def test_without_a_gpu_it_says_that_nothing_was_checked(capsys, monkeypatch):
    for name in ("cuda", "mps"):
        monkeypatch.setattr(getattr(torch, name), "is_available", lambda: False)
    assert main([]) == 2
    assert "Nothing was checked" in capsys.readouterr().out


@pytest.mark.slow
def test_it_passes_a_sound_device(capsys):
    assert main(SMALL) == 0
    header, _, found = (line for line in capsys.readouterr().out.splitlines() if line.startswith("|"))
    assert found.startswith("| shortfall |")
    assert found.endswith("| agrees |")
    assert found.count("|") == header.count("|")


@pytest.mark.slow
def test_it_fails_a_device_whose_gradients_are_wrong(capsys, monkeypatch):
    sound = engine.EagerEngine.weighted_cost

    def wrong(*arguments):
        """Only on the stand-in, or the fast path would be given up."""
        is_the_device = hasattr(FastEngine.check_supports, "side_effect")
        return sound(*arguments) * (1.1 if is_the_device else 1.0)

    monkeypatch.setattr(engine.EagerEngine, "weighted_cost", wrong)
    assert main(SMALL) == 1
    assert "**differs**: gradient" in capsys.readouterr().out
