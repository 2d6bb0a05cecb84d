"""Side constraints as the commands, the report, a study and TensorBoard show them."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from plfeedback import (
    Always,
    Box,
    Chance,
    DiscreteProblem,
    Expectation,
    Fixed,
    InputError,
    StationaryProblem,
    Unbounded,
    load,
    study,
)
from plfeedback.analysis.examination import examine
from plfeedback.reports.constraints import frontier, paths_against_limits, slopes_by_prices
from plfeedback.reports.writing import opened
from tests.cli.test_commands import run as run
from tests.reports.test_report import Reader
from tests.support import QUIET, variant, with_rule

SHORT = ["--batch_size", 256, "--gap", "false"]


class Aim(DiscreteProblem):
    """One push, and then noise of variance 1/4. A mean square of `limit` costs (1 - sqrt(limit - 1/4))^2."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 1
    controls, initial = Unbounded(1), Fixed([1.0])

    def __init__(self, limit: float = 0.5):
        self.limit = limit

    def step(self, t, dt, x, u, z):
        return x + dt * u + 0.5 * dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return dt * u[:, 0] ** 2

    def side_constraints(self):
        return {"spread": Expectation(terminal=lambda x: x[:, 0] ** 2, at_most=self.limit)}


class OddNames(Aim):
    time_steps, controls = 4, Box(-1, 1)

    def side_constraints(self):
        return {
            "above / zero (often)": Chance(lambda t, x: x[:, 0] - 0.5, at_least=0.9, when=[0.5, 1]),
            "cost": Expectation(stage=lambda t, dt, x, u: dt * u[:, 0] ** 2, at_most=0.9),
            r"$\far <b>": Always(lambda t, x: 9 - x[:, 0]),
        }


def limited(**constraints):
    return variant(Aim, time_steps=4, side_constraints=lambda self: constraints)


def test_levels_follow_the_sample_and_a_limit_that_another_start_breaks_is_noted(run):
    fit = ["fit", "--problem", f"{__name__}:Aim", "--iterations", 200, *SHORT, "--report", "false", "--run_dir", "a"]
    fitted = json.loads(run(*fit, "--json"))
    found = fitted["constraints"]["spread"]
    assert list(found) == ["level", "stderr", "limit", "met", "price"]
    assert (found["level"], found["limit"], found["met"]) == (pytest.approx(0.5, abs=0.01), 0.5, True)
    assert json.loads(run("evaluate", "a", "--json"))["constraints"] == fitted["constraints"]
    few, other = (json.loads(run("evaluate", "a", "--paths", 256, "--seed", n, "--json")) for n in (0, 1))
    assert few["constraints"]["spread"]["stderr"] > 3 * found["stderr"]
    assert few["constraints"] != other["constraints"]

    far = json.loads(run("evaluate", "a", "--at", 3, "--json"))
    lands = 3 + load("a").simulate(1, at=[3.0]).controls.item()
    assert far["constraints"]["spread"]["level"] == pytest.approx(lands**2 + 0.25, rel=2e-3)
    assert (far["constraints"]["spread"]["met"], "limit_not_met" in far["note_codes"]) == (False, True)
    assert run("evaluate", "a", "--at", 3).startswith("The policy does not meet the constraint 'spread' from this")
    Path("rules.py").write_text("def idle(t, x):\n    return 0 * x\n")
    compared = json.loads(run("compare", "a", "--against", "rules.py:idle", "--json"))
    assert compared["other"]["constraints"]["spread"]["level"] == pytest.approx(1.25, abs=1e-3)
    assert (compared["learned"]["constraints"]["spread"]["met"], compared["fair"]) == (True, False)
    assert run("compare", "a", "--against", "rules.py:idle").endswith("a limit is missed by rules.py:idle.\n")
    for command in ("evaluate", "test", "sensitivities"):
        assert re.search(r"\nConstraint spread: 0.[45]\d+ .* limit of 0.5: met, at a price of", run(command, "a"))


def test_a_sweep_finds_the_frontier_and_never_calls_an_impossible_limit_solved(run):
    flags = ["--problem", f"{__name__}:Aim", "--iterations", 300, *SHORT, "--run_dir", "s"]
    run("study", *flags, "--sweep", "limit=0.61,0.5", "--report", "false")
    kept = Path("s/limit_0.5/result.json").stat().st_mtime_ns
    printed = run("study", *flags, "--sweep", "limit=0.2,0.5", "--resume")
    assert Path("s/limit_0.5/result.json").stat().st_mtime_ns == kept
    unsolved = "Not solved, since a limit is not met: limit_0.2."
    assert unsolved in printed
    assert unsolved in Reader(Path("s/report.html").read_text()).text

    rows = list(csv.DictReader(Path("s/study.csv").read_text().splitlines()))
    assert [(row["problem.limit"], row["met"]) for row in rows] == [("0.2", "false"), ("0.5", "true"), ("0.61", "true")]
    assert [float(row["value"]) for row in rows[1:]] == pytest.approx([0.25, 0.16], abs=0.01)
    result = opened("s")
    assert slopes_by_prices(result)[1:] == pytest.approx([-1, -2 / 3], rel=0.1)
    (missed,) = (line for line in frontier(result).figure.axes[0].lines if line.get_label() == "misses a limit")
    assert list(missed.get_xdata()) == [0.2]
    again = run("study", "--config", "s/study.yaml", "--run_dir", "s", "--resume", "--json", "--report", "false")
    assert [row["constraints"]["spread"]["met"] for row in json.loads(again)["rows"]] == [False, True, True]

    verdict = "Not solved: the policy does not meet the constraint 'spread'."
    for command in (["evaluate"], ["evaluate", "--paths", 2], ["test"], ["report", "--gap", "false"]):
        assert run(command[0], "s/limit_0.2", *command[1:]).startswith(verdict)
    text = Reader(Path("s/limit_0.2/report.html").read_text()).text
    assert text.index(verdict) < text.index("Value (cost)")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"limt": [1, 2]}}, "Did you mean 'limit'"),
        ({"sweep": "limit=1:2"}, "cannot be read"),
        ({"sweep": {"limit": [1, 1.0]}}, "two or more"),
        ({"sweep": {"limit": [1, float("nan")]}}, "finite numbers"),
        ({"sweep": {"limit": [1, 2], "other": [1, 2]}}, "one argument"),
        ({"sweep": {"limit": [1, 2]}, "grids": [1, 2]}, "one scheme and one grid"),
    ],
)
def test_a_mistake_in_a_sweep_is_found_before_any_training(arguments, message):
    with pytest.raises(InputError, match=message):
        study(Aim(), **arguments)
    assert not Path("lightning_logs").exists()


def test_a_sweep_refuses_a_problem_that_its_constructor_would_not_repeat():
    (problem := Aim()).horizon = 2.0
    with pytest.raises(InputError, match="changed after it was built"):
        study(problem, sweep={"limit": [1, 2]})


@pytest.mark.filterwarnings("ignore:After only 2 iterations")
def test_a_study_of_grids_keeps_to_those_with_the_dates_that_count():
    result = study(OddNames(), iterations=2, batch_size=64, paths=64, trainer=QUIET)
    assert [(row.time_steps, len(row.constraints)) for row in result.rows] == [(2, 3), (4, 3)]


def test_a_policy_with_memory_and_odd_names_reach_the_report_and_tensorboard(run):
    run("fit", "--problem", f"{__name__}:OddNames", "--iterations", 200, *SHORT, "--run_dir", "a")
    with pytest.raises(InputError, match="controller"):
        load("a").policy(0.0, torch.ones(1, 1))
    names, page = list(OddNames().side_constraints()), Reader(Path("a/report.html").read_text())
    assert all(part in page.text for part in [*names, "cannot be ruled out", "no earlier failure"])
    figures = {path.stem for path in Path("a/figures").glob("*.png")}
    assert figures >= {"limits", "training", "fans", "policy_map", "distribution"}

    events = EventAccumulator("a").Reload()
    layout = layout_pb2.Layout.FromString(events.Tensors(metadata.CONFIG_SUMMARY_TAG)[0].tensor_proto.string_val[0])
    for category, parts in zip(layout.category, (["level", "limit"], ["multiplier"]), strict=True):
        for chart, name in zip(category.chart, names, strict=True):
            drawn = [tag for each in chart.multiline.tag for tag in events.Tags()["scalars"] if re.match(each, tag)]
            assert drawn == [f"constraints/{name}/{part}" for part in parts]
    assert [each.value for each in events.Scalars("constraints/cost/limit")] == pytest.approx([0.9, 0.9])


def idle(t, x):
    return torch.zeros_like(x)


def test_paths_are_marked_only_where_they_fail_on_a_date_that_counts():
    floors = {0.5: 0.75}  # The margin is not defined on other dates.
    problem = limited(
        late=Chance(lambda t, x: x[:, 0] - 1, at_least=0.4, when=[0.5]),
        sparse=Chance(lambda t, x: x[:, 0] - floors[t.item()], at_least=0.4, when=[0.5]),
    )
    for axes in paths_against_limits(with_rule(problem, idle, "exact", 4), 64).figure.axes:
        marks = np.concatenate([line.get_xydata() for line in axes.lines if line.get_label() == "under the limit"])
        assert set(marks[:, 0]) == {0.5}
        assert (marks[:, 1] < 0).all()
        kept = np.array([line.get_ydata() for line in axes.lines if line.get_label() == "kept"])
        assert (kept[:, 2] >= 0).all()
        assert np.isnan(kept[:, 1]).all() == (axes.get_title() == "sparse")


def test_in_a_stationary_problem_steps_fail_and_not_paths():
    class Level(StationaryProblem):
        state_dim, noise_dim, discount, controls, initial = 1, 1, 0.5, Unbounded(1), Fixed([0.0])

        def step(self, x, u, z):
            return u + z

        def stage_cost(self, x, u):
            return u[:, 0] ** 2

        def side_constraints(self):
            return {"low": Chance(lambda x: 1 - x[:, 0], at_least=0.8)}

    (axes,) = paths_against_limits(with_rule(Level(), idle, "exact", 20), 64).figure.axes
    assert {line.get_label() for line in axes.lines} == {"paths", "under the limit", "limit"}


def test_check_gives_the_levels_of_the_untrained_policy(run):
    found = json.loads(run("check", "--problem", f"{__name__}:OddNames", "--json"))
    assert found["notes"] == []
    joint = stats.multivariate_normal(cov=[[0.125, 0.125], [0.125, 0.25]]).cdf([0.5, 0.5])
    levels = [each["level"] for each in found["untrained_constraints"].values()]
    assert levels == pytest.approx([joint, 0, 1], abs=0.05)
    assert "Constraint cost: under an untrained policy" in run("check", "--problem", f"{__name__}:OddNames")


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Expectation(terminal=lambda x: (x[:, 0] > 1).float(), at_most=0.1), "'c' of Variant depends on the controls"),
        (Chance(lambda t, x: x[:, 0].sign(), at_least=0.9), "has no gradient"),
        (Chance(lambda t, x: x[:, 0] > 0, at_least=0.9), "not a comparison"),
        (Always(lambda t, x: x[:, 0], when=[0.3]), "not a date"),
        (Always(lambda t, x, u: u[:, 0]), "must take (t, x). To limit the control"),
        (Expectation(stage=lambda t, x, u: u[:, 0], at_most=1), "multiply a rate by dt"),
        (Expectation(terminal=lambda x: x, at_most=1), "shape"),
        (Expectation(stage=lambda t, dt, x, u: u if t > 0.4 else u[:, 0], at_most=1), "'c' returned shape"),
        (Always(lambda t, x: (x[:, 0] - 0.5).log()), "constraint c of Variant is not finite"),
    ],
)
def test_check_finds_the_mistakes_of_a_constraint(constraint, message):
    assert message in " ".join(examine(limited(c=constraint), engine="eager", gradient="pathwise").mistakes)


def test_check_notes_a_constraint_that_is_slow_or_that_nothing_moves():
    slow = Expectation(stage=lambda t, dt, x, u: torch.special.i1(u[:, 0]), at_most=1)
    slack = Expectation(stage=lambda t, dt, x, u: (u[:, 0] - 0.1).relu(), at_most=1)
    band = Always(lambda t, x: torch.cat([9 - x, x + 9], 1))
    found = examine(limited(slow=slow, slack=slack, band=band, fixed=Always(lambda t, x: 0 * x[:, 0] + 1)))
    assert (found.mistakes, [note.code for note in found.notes]) == ([], ["eager_engine", "no_gradient"])
    assert "'fixed'" in found.notes[1]
    assert "does not apply to the constraints" in examine(limited(slow=slow), engine="fast").mistakes[0]


def test_a_new_constrained_package_passes_its_own_tests(run, monkeypatch, tmp_path):
    run("new", "chance", "--kind", "constrained")
    monkeypatch.syspath_prepend("chance/src")
    exec(Path("chance/tests/test_chance.py").read_text(), own := {})
    own["test_the_problem_is_sound"]()
    own["test_the_policy_meets_its_limits"](tmp_path / "run")
