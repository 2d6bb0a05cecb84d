import csv
import json
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch

from plfeedback import load
from plfeedback.cli.main import main
from plfeedback_energy.exhibits.triggers import trigger_prices
from plfeedback_energy.valuation.benchmarks import Benchmarks
from plfeedback_energy.valuation.policies import learned, replayed
from plfeedback_energy.valuation.result import Valuation
from plfeedback_energy.valuation.sample import draw_normals, follow
from scripts.references.storage_reference import optimum
from tests.plugins.energy.support import day, files, printed

CURVE = [[day(20), day(29), 20.0], [day(30), day(39), 22.0]]
TERMS = {
    "start": day(20),
    "end": day(40),
    "units": {"volume": "=SUM(A1)", "currency": "$x_$"},
    "capacity": 100,
    "final_inventory": 0,
    "injection": [[0, 15], [60, 10]],
    "withdrawal": [[0, 10], [30, 20]],
    "ratchets": "step",
    "injection_cost": 0.2,
    "limits": [{"date": day(30), "min": 50}],
    "model": {"mean_reversion": 30, "short_vol": 1.2},
}


@pytest.fixture(scope="module")
def valued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("valued")
    command = ["value", *files(folder, TERMS, CURVE), "--iterations", 400, "--json", "--run_dir", folder / "run"]
    return command, json.loads(printed(*command))


def test_the_range_holds_the_optimum_of_dynamic_programming(valued):
    result, best = valued[1], optimum(TERMS, CURVE)
    low, high = result["optimum_between"]
    assert 0.98 * best < low < best < high < 1.005 * best
    assert result["grid_value"] == pytest.approx(best, rel=0.002)
    assert result["intrinsic"] == pytest.approx(180)
    assert result["intrinsic"] < result["rolling_intrinsic"] < result["value"] < result["upper_bound"]
    assert load(result["run"])._simulator.engine == "fast"


def test_valuing_is_not_taken_for_a_change_in_the_problem(valued):
    """A run keeps its gap only while its problem is as it was trained. Otherwise the report evaluates it afresh."""
    assert Path(valued[1]["run"], "gap.json").exists()


def test_risks_match_bumped_optima(valued):
    result = valued[1]
    for row, month in enumerate(["2027-04", "2027-05"]):
        up, down = ([[a, b, p + s * (k == row)] for k, (a, b, p) in enumerate(CURVE)] for s in (0.1, -0.1))
        slope = (optimum(TERMS, up) - optimum(TERMS, down)) / 0.2
        assert result["deltas"][month] == pytest.approx(slope, rel=0.03)
    for name, slope in result["sensitivities"].items():
        given = TERMS["model"][name]
        up, down = (optimum(TERMS | {"model": TERMS["model"] | {name: given * s}}, CURVE) for s in (1.1, 0.9))
        tolerance = 3 * result["sensitivities_stderr"][name] + 0.04 * abs(slope)
        assert slope == pytest.approx((up - down) / (0.2 * given), abs=tolerance)


def test_resuming_before_the_valuation_was_kept_gives_the_same_result(valued, monkeypatch):
    command, result = valued
    shutil.copytree(result["run"], "copy")
    Path("copy/valuation.json").write_text("{")
    monkeypatch.setattr("plfeedback.report", lambda solution: result["report"], raising=False)
    assert json.loads(printed(*command[:-1], "copy", "--resume")) == result | {"run": "copy"}


@pytest.mark.parametrize(
    ("change", "repeated"),
    [(str, False), (lambda text: text[:-9], True), (lambda text: text.replace(", 400, ", ", 300, ", 1), True)],
    ids=["whole", "damaged", "of an earlier policy"],
)
def test_resuming_skips_the_finished_stages(valued, monkeypatch, capsys, change, repeated):
    command, result = [*valued[0][:-1], "copy", "--resume"], valued[1]
    shutil.copytree(result["run"], "copy", ignore=shutil.ignore_patterns("valuation.json"))
    with patch("plfeedback_energy.valuation.risk.deltas", side_effect=KeyboardInterrupt):
        assert main([str(arg) for arg in command]) == 130
    stages = Path("copy/valuation_stages.json")
    stages.write_text(change(stages.read_text()))
    capsys.readouterr()
    monkeypatch.setattr("plfeedback.report", lambda solution: result["report"], raising=False)
    assert json.loads(printed(*command)) == result | {"run": "copy"}
    told = capsys.readouterr().err
    assert [stage in told for stage in ("Solving", "Rolling", "Bounding")] == [repeated] * 3
    assert not stages.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
@pytest.mark.usefixtures("_second_core")
def test_benchmarks_from_another_process_are_those_of_this_one(valued):
    here = Benchmarks(load(valued[1]["run"]).problem.deal, 0)
    with here.in_background() as worked_out:
        there = worked_out()
    assert {"rolled", "bounds"} <= vars(there).keys() - vars(here).keys()
    assert there.bounds.mean() == pytest.approx(valued[1]["upper_bound"])
    assert there.rolled.moves == pytest.approx(here.rolled.moves)


def test_one_simulation_makes_the_moves_of_the_policy_day_by_day(valued):
    solution = load(valued[1]["run"])
    normals = draw_normals(deal := solution.problem.deal, 32, 0, 0)
    assert replayed(solution, normals).moves == pytest.approx(follow(deal, normals, learned(solution)).moves, abs=1e-3)


def test_a_valuation_of_an_earlier_policy_is_not_shown(valued):
    solution = load(valued[1]["run"])
    assert Valuation.stored(solution).upper_bound == valued[1]["upper_bound"]
    solution.iterations += 1
    assert Valuation.stored(solution) is None
    assert [exhibit.name for exhibit in solution.problem.exhibits(solution) if exhibit.leads] == []


def test_the_report_has_each_exhibit_and_no_cell_is_a_formula(valued):
    run, page = Path(valued[1]["run"]), Path(valued[1]["report"]).read_text()
    for title in ("Valuation", "Forward curve", "Inventory", "bought and sold", "Trigger prices", "Monthly deltas"):
        assert title in page
    tables = {path.stem: list(csv.reader(path.read_text("utf-8-sig").splitlines())) for path in run.rglob("*.csv")}
    assert [float(row[1]) for row in tables["deltas"][1:]] == pytest.approx(list(valued[1]["deltas"].values()))
    assert not [cell for rows in tables.values() for row in rows for cell in row if cell.startswith("=")]


def test_the_policy_switches_at_its_trigger_prices(valued):
    solution, step = load(valued[1]["run"]), 13
    level = 50.0
    deal = solution.problem.deal
    below, above = trigger_prices(deal, learned(solution), step, np.array([level]), 0.0, deal.model.scan(601))[:, 0]
    variance = 1.2**2 * -np.expm1(-60 * step / 365) / 60
    shorts = np.log(np.array([0.995 * below, 1.005 * below, 0.995 * above, 1.005 * above]) / 22) + variance / 2
    moves = solution.policy(step / 365, torch.tensor([[level, short, 0] for short in shorts]))[:, 0]
    assert moves[0] > 0.75 > moves[1]
    assert moves[2] > -1 > moves[3]


def test_with_certain_prices_the_run_is_exact_and_ordinary(tmp_path):
    terms = {"start": day(0), "end": day(3), "capacity": 100, "injection": 100, "final_inventory": 0}
    terms |= {"withdrawal": [[0, 30], [50, 50]], "ratchets": "step", "units": {"volume": "MWh", "currency": "EUR"}}
    text = printed("value", *files(tmp_path, terms, [[day(0), day(0), 10], [day(1), day(2), 20]]), "--run_dir", "run")
    assert "The optimum is 1,000.00 EUR." in text
    assert f"Today, {day(0)}: inject 100.000 MWh." in text
    rows = Path("run/intrinsic_schedule.csv").read_text().split()
    assert rows[1:] == [f"{day(0)},0,100", f"{day(1)},100,-50", f"{day(2)},50,-50"]
    assert json.loads(printed("evaluate", "run", "--json"))["value"] == pytest.approx(1000, rel=1e-12)
    printed("export", "run", "policy.pt2")
    states = torch.tensor([[0.0, 0, 0], [100, 0, 0], [50, 0, 0]])
    assert torch.export.load("policy.pt2").module()(torch.arange(3) / 365, states)[:, 0].tolist() == [100, -50, -50]


def test_a_month_without_trades_has_a_delta_of_exactly_zero(tmp_path):
    # The sums of these rates are rounded, which leaves a full store 2e-10 away from its capacity.
    rates = {"injection": 109090.909090909, "withdrawal": 169491.52542373}
    terms = {"start": day(20), "end": day(92), "capacity": 1e6, **rates}
    curve = [[day(20), day(29), 20], [day(30), day(60), 21], [day(61), day(90), 25], [day(91), day(91), 22]]
    deltas = json.loads(printed("value", *files(tmp_path, terms, curve), "--json"))["deltas"]
    assert list(deltas.values()) == [pytest.approx(-1e6), 0, pytest.approx(1e6), 0]


@pytest.mark.parametrize(
    ("terms", "curve", "message"),
    [
        ({"cycles": 1}, CURVE, "cycles is not a known term"),
        ({}, CURVE[:1], f"curve.csv has no price for {day(30)}"),
        ({}, [CURVE[0], [day(31), day(39), 22]], f"no price for {day(30)}: it has a hole"),
        ({}, [CURVE[0], [day(30), day(39), 0]], f"forward for {day(30)} is 0"),
        ({"limits": [{"date": day(22), "min": 90}]}, CURVE, f"limits[0] asks for at least 90 on {day(22)}"),
    ],
)
def test_a_mistake_is_refused_before_training(tmp_path, capsys, terms, curve, message):
    assert main(["value", *files(tmp_path, TERMS | terms, curve), "--json", "--run_dir", "run"]) == 2
    output, errors = capsys.readouterr()
    assert (output, Path("run").exists()) == ("", False)
    assert message in errors


@pytest.mark.slow
def test_the_grid_policy_is_reported_where_it_beats_the_network(valued, tmp_path):
    command, best = (
        ["value", *files(tmp_path, TERMS, CURVE), "--iterations", 1, "--run_dir", "run"],
        optimum(TERMS, CURVE),
    )
    assert "the grid's policy, on 4,096 fresh paths" in printed(*command)
    result = json.loads(Path("run/valuation.json").read_text())
    assert (result["policy"], result["network_value"]) == ("grid", load("run").estimate.value)
    assert f"<strong>{result['value']:.3f} (95% interval" in Path("run/report.html").read_text()
    assert "The network is worth only" in result["notes"][-1]
    assert result["network_value"] < 0.95 * best
    assert result["value"] == pytest.approx(best, rel=1e-3)
    assert result["deltas"] == pytest.approx(valued[1]["deltas"], rel=0.05)


def test_a_valuation_that_names_no_policy_is_of_the_network(valued):
    shutil.copytree(valued[1]["run"], "copy")
    solution, path = load("copy"), Path("copy/valuation.json")
    stored = {
        key: value for key, value in json.loads(path.read_text()).items() if not key.startswith(("policy", "network"))
    }
    path.write_text(json.dumps(stored | {"value": solution.estimate.value}))
    assert Valuation.stored(solution).policy == "network"


def test_the_schedule_shows_an_inventory_that_stops_short_of_a_step(tmp_path):
    terms = {"start": day(0), "end": day(3), "capacity": 1e5, "withdrawal": 1e5, "ratchets": "step"}
    terms |= {"injection": [[0, 5e4], [5e4, 1e3]]}
    printed("value", *files(tmp_path, terms, [[day(0), day(1), 10], [day(2), day(2), 20]]), "--run_dir", "run")
    assert Path("run/intrinsic_schedule.csv").read_text().split()[2] == f"{day(1)},49999.9999,50000"
