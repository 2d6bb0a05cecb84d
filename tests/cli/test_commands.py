import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from plfeedback.cli.main import main
from plfeedback.model import sources

QUICK = ["--report", "false", "--gap", "false"]
SHORT = ["--trainer.max_steps", "3", "--batch_size", "64", "--time_steps", "2", *QUICK]
OWN_PROBLEM = """
import torch
from plfeedback import DiffusionProblem, Fixed, Unbounded, solve
from pathlib import Path

Path("imported").touch()
print("chatter")


class Reach(DiffusionProblem):
    state_dim, noise_dim, horizon = 1, 0, 1.0
    controls, initial = Unbounded(1), Fixed([0.0])

    def __init__(self, goal: float = 1.0):
        self.goal = goal

    def drift(self, t, x, u):
        return u

    def running_cost(self, t, x, u):
        return u[:, 0] ** 2

    def terminal_cost(self, x):
        return (x[:, 0] - self.goal) ** 2


solve(Reach(), run_dir="from the script")
"""


@pytest.fixture
def run(capsys):
    def command(*args, code=0):
        try:
            returned = main([str(arg) for arg in args])
        except SystemExit as stop:
            returned = stop.code
        out, err = capsys.readouterr()
        assert returned == code, err
        return err if code else out

    return command


def test_fit_then_evaluate_then_export(run):
    printed = run("fit", "--problem", "hjb", "--problem.dim", 2, "--policy.width", 8, "--seed", 3, *SHORT)
    folder = "lightning_logs/hjb/version_0"
    assert re.search(r"Value \(cost\): [\d.]+ \(95% interval [\d.]+ to [\d.]+\)", printed)
    assert f"tensorboard --logdir {folder}" in printed
    config = yaml.safe_load(Path(folder, "config.yaml").read_text())
    assert (config["problem"], config["seed"], config["engine"]) == ({"name": "hjb", "dim": 2}, 3, "fast")
    assert (config["policy"]["width"], config["policy"]["depth"]) == (8, 3)  # The recipe's depth stays.
    result = json.loads(run("evaluate", folder, "--at", "-2,0", "--paths", "1e3", "--time_steps", 5, "--json"))
    assert [result[key] for key in ("paths", "time_steps", "iterations")] == [1000, 5, 3]
    assert 0 < result["stderr"] < 0.1 < result["value"]
    run("export", folder, "policy.pt2")
    assert Path("policy.pt2").stat().st_size > 1000


@pytest.mark.parametrize("problem", ["radial", "storage"])
def test_a_runs_config_and_a_printed_config_repeat_it(run, problem):
    first = json.loads(run("fit", "--problem", problem, *SHORT, "--run_dir", "first", "--json"))
    Path("printed.yaml").write_text(run("fit", "--problem", problem, *SHORT, "--print_config"))
    for config in ("first/config.yaml", "printed.yaml"):
        assert json.loads(run("fit", "--config", config, "--json", *QUICK))["value"] == first["value"]


def test_a_config_as_people_write_it(run):
    text = (
        "problem: hjb\nproblem.dim: 3\nlearning_rate: 1e-3\nbatch_size: 1e3\ntrainer: {max_steps: 1e4}\ntime_steps: 4"
    )
    Path("config.yaml").write_text(text)
    config = yaml.safe_load(run("fit", "--config", "config.yaml", "--time_steps=8", "--print_config"))
    settings = [config[key] for key in ("learning_rate", "batch_size", "iterations", "time_steps")]
    assert (settings, config["problem"]["dim"]) == ([1e-3, 1000, 10_000, 8], 3)


@pytest.mark.parametrize(
    ("problem", "network", "sizes"),
    [
        (
            "radial",
            {"width": 20, "depth": 3, "activation": "tanh", "output_map": "project"},
            (10**5, 10**5, "constant"),
        ),
        ("hjb", {"width": 80, "depth": 5, "activation": "silu", "output_map": "sine"}, (10**4, 10**4, "plateau")),
        (
            "storage",
            {"name": "per_step", "width": 10, "depth": 2, "output_map": "sigmoid"},
            (80_000, 10**5, "constant"),
        ),
    ],
)
def test_the_paper_presets(run, problem, network, sizes):
    chosen = ["fit", "--problem", problem, "--preset", "paper"]
    config = yaml.safe_load(run(*chosen, "--time_steps", 5, "--print_config"))
    assert network.items() <= config["policy"].items()
    assert (config["iterations"], config["batch_size"], config["scheduler"]) == sizes
    assert (config["optimizer"], config["learning_rate"], config["noise"]) == ("adam", 1e-3, "independent")
    fitted = json.loads(run(*chosen, *SHORT, "--json"))
    assert json.loads(run("evaluate", fitted["run"], "--json"))["value"] == fitted["value"]


def test_a_file_needs_no_packaging_and_its_run_opens_in_another_process(run):
    Path("mine.py").write_text(OWN_PROBLEM)
    args = ["--problem", "mine.py:Reach", "--problem.goal", 4, "--iterations", 100, "--run_dir", "run", "--json"]
    fitted = json.loads(run("fit", *args, "--time_steps", 2))
    assert [fitted["value"], *fitted["optimum_between"]] == pytest.approx([8] * 3, rel=1e-3)
    assert (fitted["proven"], fitted["gap_stderr"]) == (False, 0)
    assert json.loads(run("gap", "run", "--json")) | {"run": "run"} == fitted
    assert re.search(r"optimum lies between .* \(estimated\).\nThe gap on this grid of 2 steps", run("gap", "run"))
    assert not Path("from the script").exists()
    assert "Error budget" in Path("run/report.html").read_text()
    Path("mine.py").unlink()
    command = [sys.executable, "-m", "plfeedback", "evaluate", "run", "--json"]
    assert json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["value"] == fitted["value"]


def test_a_strangers_code_runs_only_when_it_is_named(run, monkeypatch):
    Path("mine.py").write_text(OWN_PROBLEM)
    run("fit", "--problem", "mine.py:Reach", "--iterations", 1, "--run_dir", "run", *QUICK)
    shutil.rmtree("state")
    monkeypatch.setattr(sources, "_classes_in_use", {})
    Path("imported").unlink()
    assert "--problem run/problem.py:Reach" in run("evaluate", "run", code=2)
    assert "would run the code" in run("fit", "--config", "run/config.yaml", code=2)
    assert not Path("imported").exists()
    assert run("evaluate", "run", "--problem", "run/problem.py:Reach") == run("evaluate", "run")


def test_a_lightning_callback_from_the_command_line(run):
    callback = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.dirpath=mine"]
    run("fit", "--problem", "radial", *SHORT, *callback)
    assert len(list(Path("mine").glob("*.ckpt"))) == 1


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["fit"], "radial, reorder, reservoir"),
        (["fit", "--problem", "radail"], "Did you mean 'radial'"),
        (["fit", "--problem", "none.py:X"], "no file none.py"),
        (["fit", "--problem", "hjb", "--problem.dims", "3"], "Did you mean --problem.dim?"),
        (["fit", "--problem", "hjb", "--problem.di", "3"], "Did you mean --problem.dim?"),
        (["fit", "--problem", "hjb", "--policy.wid", "3"], "Did you mean --policy.width?"),
        (["fit", "--problem", "hjb", "--trainer.max_step", "3"], "Did you mean --trainer.max_steps?"),
        (["fit", "--problem", "hjb", "--policy.width", "-1", "--print_config"], "policy.width must be"),
        (["fit", "--problem", "hjb", "--problem.dim", "six"], "problem.dim"),
        (["fit", "--problem", "hjb", "--problem.dim", "0"], "dim must be at least 1"),
        (["fit", "--problem", "radial", "--time_steps", "0"], "time_steps"),
        (["fit", "--problem", "radial", "--time_steps", "2.5"], "time_steps"),
        (["fit", "--problem", "radial", "--policy", "target_levels"], "is for storage"),
        (["fit", "--problem", "radial", "--trainer.accelerator", "abacus"], "abacus"),
        (["fit", "--problem", "radial", "--ckpt_path", "none.ckpt"], "none.ckpt"),
        (["fit", "--problem", "radial", "--resume"], "--run_dir"),
        (["fit", "--problem", "storage", "--problem.contract", "none.yaml"], "none.yaml"),
        (["fit", "--config", "none.yaml"], "none.yaml"),
        (["evaluate", "nowhere"], "nowhere is not a run"),
        (["evaluate", "nowhere", "--at", "two"], "such as 2,0"),
        (["study", "--problem", "radial", "--grids", "2", "x"], "grids"),
        (["study", "--problem", "radial", "--time_steps", "2"], "--time_steps"),
        (["study", "--problem", "radial", "--trainer.devices", "2"], "one process"),
        (["report", "nowhere"], "nowhere is not a run"),
        (["fly"], "evaluate, export, fit"),
    ],
)
def test_a_mistake_exits_2_and_leaves_nothing_behind(run, args, message):
    assert message in run(*args, code=2)
    assert not list(Path().glob("lightning_logs/*/version_*"))


def test_list_and_help(run):
    listed = run("list")
    assert all(name in listed for name in ("radial", "hjb", "storage", "platen", "target_levels"))
    assert re.search(r"Formulations:\n  diffusion +\S", listed)
    assert "BROKEN" not in listed
    assert "--problem.dim" in run("fit", "--problem", "hjb", "--help")


def test_help_never_imports_torch():
    script = """
import contextlib, sys
from plfeedback.base import registry
from plfeedback.cli.main import main

for command in [[], *([name] for name in registry.names("command"))]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
    assert "torch" not in sys.modules, command
"""
    helped = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert helped.returncode == 0, helped.stderr
    assert "--grids" in helped.stdout


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_a_reader_that_leaves_early_causes_no_traceback(arguments):
    reading, writing = os.pipe()
    os.close(reading)
    process = subprocess.run([sys.executable, "-m", "plfeedback", *arguments], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert process.stderr == b""


@pytest.mark.slow
def test_a_study_then_its_report_and_its_config(run):
    flags = ["--problem", "hjb", "--problem.dim", 2, "--iterations", 5, "--policy.width", 4, "--paths", 64]
    flags += ["--gap", "false"]
    printed = run("study", "--schemes", "euler", "platen", "--grids", 1, 2, *flags, "--run_dir", "s")
    assert "Report: s/report.html" in printed
    assert {"control_norm.pdf", "convergence.pdf", "sections.pdf"} <= {p.name for p in Path("s/figures").iterdir()}
    again = json.loads(run("study", "--config", "s/study.yaml", "--json", "--report", "false"))
    assert Path(again["run"], "study.csv").read_text() == Path("s/study.csv").read_text()
    assert "euler_1, euler_2" in run("evaluate", "s", code=2)
    repeated = json.loads(run("fit", "--config", "s/platen_2/config.yaml", "--json", *QUICK))
    assert repeated["value"] == json.loads(Path("s/platen_2/result.json").read_text())["value"]
    assert "Widen the initial law" in run("report", "s/euler_2", "--at", "-9,0", "--paths", 64, "--gap", "false")
