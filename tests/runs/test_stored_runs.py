"""Runs that releases wrote, beside what each release gave for them. Never regenerate them: users have their like."""

import copy
import json
import re
import shutil
import warnings
from contextlib import nullcontext
from pathlib import Path

import onnxruntime
import pytest
import torch
import yaml

from plfeedback import InputError, PLFeedbackWarning, PolicyModule, load, report
from plfeedback.analysis.solution import simulator_of
from plfeedback.cli.main import main
from plfeedback.model.policy import memory_width

FORMATS = Path(__file__).parent
RUNS = {path.parent.name: path.parent for path in sorted(FORMATS.glob("format_*/*/config.yaml"))}
KINDS = "radial storage own_file stopping stationary recorded choices allocation starts swing three_factors unfinished"


class Stored:
    """A copy of a stored run, in `run`."""

    def __init__(self, name):
        self.path = shutil.copytree(RUNS[name], Path("run"))
        self.record = json.loads(RUNS[name].with_name(f"{name}.json").read_text())
        self.config = yaml.safe_load((self.path / "config.yaml").read_text())
        self.is_finished = (self.path / "result.json").exists()
        self.t, self.x = torch.tensor(self.record["t"]), torch.tensor(self.record["x"])
        problem = self.config["problem"]["name"]
        self.own = f"run/{problem}" if ":" in problem else None

    def read(self, file):
        return json.loads((self.path / file).read_text())

    def open(self):
        unfinished = pytest.warns(PLFeedbackWarning, match="did not finish")
        with warnings.catch_warnings(action="error", category=PLFeedbackWarning):  # noqa: SIM117
            with nullcontext() if self.is_finished else unfinished:
                return load(self.path, problem=self.own)

    def recorded_of(self, solution):
        """The record of a family is that of one member."""
        return solution.at(**member) if (member := self.record.get("member")) else solution

    def dates(self):
        """The recorded times and states: all at once, or a date at a time for a policy that remembers."""
        rows = self.record.get("paths", len(self.t))
        return zip(self.t.split(rows), self.x.split(rows), strict=True)

    def controls_of(self, solution):
        solution = self.recorded_of(solution)
        act = solution.controller() if "paths" in self.record else solution.policy
        return torch.cat([act(t, x) for t, x in self.dates()])

    def assert_recorded(self, name, found):
        wanted = torch.tensor(self.record[name])
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-5 * wanted.abs().max().item())


@pytest.fixture(params=RUNS)
def stored(request):
    return Stored(request.param)


def printed(capsys, *args):
    assert main([*args, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_run_of_every_kind_is_there_and_names_no_machine():
    assert RUNS.keys() >= set(KINDS.split())
    files = [path for path in FORMATS.glob("format_*/**/*") if path.is_file() and "__pycache__" not in path.parts]
    assert sum(path.suffix == ".ckpt" for path in files) >= len(RUNS)
    for path in files:
        assert not path.name.startswith("events."), path  # Its name holds the host's.
        assert not re.search(rb"/(tmp|home|root|Users|work)/|[A-Z]:\\Users", path.read_bytes()), path


def test_it_opens_whole_with_the_same_controls(stored):
    solution = stored.open()
    assert solution.iterations == stored.record["iterations"]
    stored.assert_recorded("controls", stored.controls_of(solution))
    if stored.record["learned_values"]:
        stored.assert_recorded("learned_values", solution.value(stored.t, stored.x))
    if stored.is_finished:
        result = stored.read("result.json")
        assert solution.estimate.value == result["value"]
        assert set(solution.notes) >= set(result["notes"])
    else:
        assert solution.estimate is None


def test_its_checkpoint_opens_in_lightning(stored):
    module = PolicyModule.load_from_checkpoint("run/checkpoints/last.ckpt", problem=stored.own)
    stored.assert_recorded("controls", stored.controls_of(module.solution()))


def test_it_has_the_same_value(stored):
    found = stored.recorded_of(stored.open()).evaluate(paths=4096, control_variate=False)
    assert found.value == pytest.approx(stored.record["value"]["value"], rel=1e-5)


@pytest.mark.parametrize("name", ["radial", "storage", "own_file"])
def test_a_run_of_the_first_release_has_the_value_that_that_release_gave(name):
    result = (stored := Stored(name)).read("result.json")
    assert stored.open().evaluate(paths=result["paths"]).value == pytest.approx(result["value"], rel=1e-5)


@pytest.mark.usefixtures("careful_gaps")
def test_its_gap_agrees_with_the_recorded_one(stored):
    """A later release may measure a gap again, or widen its range. Both ranges must hold the same optimum."""
    solution, recorded = stored.recorded_of(stored.open()), stored.record["gap"]
    if recorded is None:
        with pytest.raises(InputError, match="gap is not measured"):
            solution.gap()
        return
    gap, value = solution.gap(), stored.record["value"]
    (low, high), (least, most) = gap.optimum_between, recorded["optimum_between"]
    assert max(low, least) <= min(high, most)
    assert high - low <= 3 * (most - least) + 6 * value["stderr"]


@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
def test_it_exports_the_same_controls(stored, suffix):
    (solution := stored.recorded_of(stored.open())).export(file := f"policy.{suffix}")
    served = torch.export.load(file).module() if suffix == "pt2" else onnxruntime.InferenceSession(file)
    width, controls = memory_width(simulator_of(solution).policy), []
    memory = [torch.zeros(stored.record["paths"], width)] if width else []
    for place in stored.dates():
        if suffix == "pt2":
            u, *memory = served(*place, *memory) if width else [served(*place)]
        else:
            inputs = {name: each.numpy() for name, each in zip(["t", "x", "memory"], [*place, *memory], strict=False)}
            u, *memory = map(torch.as_tensor, served.run(["u", "next_memory"][: len(inputs) - 1], inputs))
        controls.append(u)
    stored.assert_recorded("controls", torch.cat(controls))


def test_it_trains_on_from_where_it_stopped(stored, capsys, monkeypatch):
    saved, starts = torch.load("run/checkpoints/last.ckpt", weights_only=True), []

    def on_train_start(module, usual=PolicyModule.on_train_start):
        usual(module)
        (optimizer,) = module.trainer.optimizers
        starts.append(copy.deepcopy((module.global_step, module.state_dict(), optimizer.state_dict()["state"])))

    stored.open()  # A run's own code must have been named once.
    monkeypatch.setattr(PolicyModule, "on_train_start", on_train_start)
    iterations = stored.config["iterations"] + 5 * stored.is_finished
    flags = ["--run_dir", "run", "--resume", "--iterations", str(iterations), "--report", "false", "--gap", "false"]
    result = printed(capsys, "fit", "--config", "run/config.yaml", *flags)

    ((step, weights, moments),) = starts
    assert step == stored.record["iterations"] < result["iterations"] == iterations
    torch.testing.assert_close(dict(weights), dict(saved["state_dict"]), rtol=0, atol=0)
    for number, before in saved["optimizer_states"][0]["state"].items():
        assert torch.equal(moments[number]["exp_avg"], before["exp_avg"])
    reopened, before = load("run"), stored.record["value"]
    assert (reopened.iterations, reopened.estimate.value) == (iterations, result["value"])
    after = stored.recorded_of(reopened).evaluate(paths=4096, control_variate=False).value
    loss = (after - before["value"]) * (-1 if reopened.problem.maximize else 1)
    assert loss <= 0.02 * abs(before["value"])


@pytest.mark.parametrize("name", ["swing", "three_factors"])
def test_a_valuation_is_given_again(name, capsys):
    stored = Stored(name)
    before, problem = stored.read("valuation.json"), stored.config["problem"]
    Path("contract.yaml").write_text(yaml.safe_dump(problem["contract"]))
    Path("curve.csv").write_text("start,end,price\n" + "".join("{},{},{}\n".format(*row) for row in problem["curve"]))
    flags = ["--run_dir", "run", "--resume", "--iterations", str(before["iterations"])]
    now = printed(capsys, "value", "contract.yaml", "curve.csv", *flags)
    for key in ("value", "intrinsic", "upper_bound"):
        assert now[key] == pytest.approx(before[key], rel=1e-5, abs=3 * before.get(f"{key}_stderr", 0)), key
    assert now["deltas"] == pytest.approx(before["deltas"], abs=3 * max(before["deltas_stderr"].values()))
    assert Path(now["report"]).is_file()


def test_a_stored_run_gets_its_report():
    assert "Error budget" in report(Stored("radial").path).read_text()
