"""Runs that were written in each released format. Never regenerate them: they stand for what users have stored."""

import json
import shutil
import warnings
from pathlib import Path

import pytest

from plfeedback import PLFeedbackWarning, load, report
from plfeedback.cli.main import main

RUNS = sorted(Path(__file__).parent.glob("format_*/*/config.yaml"))


def test_the_stored_runs_are_there():
    assert {path.parent.name for path in RUNS} >= {"radial", "storage", "own_file"}


@pytest.mark.parametrize("stored", [path.parent for path in RUNS], ids=lambda path: path.name)
def test_a_stored_run_opens_whole_and_has_the_same_value(stored):
    run = shutil.copytree(stored, Path("run"))
    own = {"problem": "run/problem.py:Tank"} if (run / "problem.py").exists() else {}
    with warnings.catch_warnings(action="error", category=PLFeedbackWarning):
        solution = load(run, **own)
    result = json.loads((run / "result.json").read_text())
    assert solution.iterations == result["iterations"]
    assert solution.evaluate(paths=result["paths"]).value == pytest.approx(result["value"], rel=1e-5)


def test_a_stored_run_gets_its_report():
    assert "Error budget" in report(shutil.copytree(Path(__file__).parent / "format_1/radial", "run")).read_text()


def test_a_stored_run_trains_on(capsys):
    shutil.copytree(Path(__file__).parent / "format_1/radial", "run")
    flags = ["--run_dir", "run", "--resume", "--iterations", "45", "--json", "--report", "false", "--gap", "false"]
    assert main(["fit", "--config", "run/config.yaml", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["iterations"] == 45
