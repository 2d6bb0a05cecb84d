import json
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

from plfeedback import load
from plfeedback.cli.main import main
from scripts.references.storage_reference import optimum
from tests.plugins.energy.support import day, files, printed
from tests.reports.rounding import assert_rounded_alike

CURVE = [[day(20), day(29), 20.0], [day(30), day(39), 22.0], [day(40), day(49), 21.0]]
MOVED = [[day(20), day(29), 23.0], [day(30), day(39), 24.0], [day(40), day(49), 26.0]]
TERMS = {
    "start": day(20),
    "end": day(50),
    "capacity": 100,
    "final_inventory": 0,
    "injection": 10,
    "withdrawal": 20,
    "injection_cost": 0.2,
    "model": {"mean_reversion": 30, "short_vol": 1.2},
}
LATER = TERMS | {"valuation_date": day(23), "initial_inventory": 30}
SLOW = {"lightning", "scipy.stats"}
STORED = Path(__file__).parents[3] / "runs" / "format_1"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    command = ["value", *files(folder, TERMS, CURVE), "--iterations", 100, "--json", "--run_dir", folder / "run"]
    with patch("plfeedback.report", create=True):
        return json.loads(printed(*command))


@pytest.fixture(scope="module")
def second(first, tmp_path_factory):
    """In a process of its own, to see what it imports."""
    folder = tmp_path_factory.mktemp("second")
    command = ["value", *files(folder, LATER, MOVED), "--start_from", first["run"], "--run_dir", str(folder / "run")]
    code = f"import sys; from plfeedback.cli.main import main; main(); assert not {SLOW} & sys.modules.keys()"
    done = subprocess.run([sys.executable, "-c", code, *command, "--json"], capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    return command, json.loads(done.stdout)


@pytest.fixture
def revalue(tmp_path, monkeypatch):
    monkeypatch.setattr("plfeedback.report", lambda solution: "", raising=False)

    def revalue(terms, curve, run, *flags):
        start = ["--start_from", run] * (run is not None)
        return json.loads(printed("value", *files(tmp_path, terms, curve), *start, "--json", *flags))

    return revalue


def remaining(terms):
    """For the reference, which knows no contract under way."""
    return {key: each for key, each in terms.items() if key != "valuation_date"} | {"start": terms["valuation_date"]}


def test_a_revaluation_reaches_the_optimum_on_a_curve_that_has_moved_far(first, second):
    result, best = second[1], optimum(remaining(LATER), MOVED)
    low, high = result["optimum_between"]
    assert result.keys() == first.keys()
    assert (result["policy"], "not_reused" in result["note_codes"]) == ("network", False)
    assert 0.998 * best < low < 1.0002 * best
    assert 0.9998 * best < high < 1.003 * best
    assert "Change since 2027-04-21" in Path(result["report"]).read_text()


def test_the_parts_of_the_change_match_dynamic_programming(first, second):
    change = second[1]["change"]
    aged = optimum(remaining(LATER), CURVE)
    assert (change["gas_moved"], change["cash"], change["days"]) == pytest.approx((30, -30 * 20.2, 3))
    assert change["time"] == pytest.approx(aged - optimum(TERMS, CURVE) - 30 * 20.2, abs=0.5)
    assert change["curve"] == pytest.approx(optimum(remaining(LATER), MOVED) - aged, abs=0.5)
    assert change["curve"] + change["time"] + change["rest"] == pytest.approx(second[1]["value"] - first["value"])
    assert change["rest"] == pytest.approx(change["terms"] + change["sampling"] - change["cash"])
    assert (change["terms"], change["changed_terms"]) == (0, [])


def test_its_folder_is_an_ordinary_run(second, monkeypatch):
    (command, result), solution = second, load(second[1]["run"])
    assert "problem_differs" not in [note.code for note in solution.notes]
    plain = solution.evaluate(paths=16384)
    assert plain.value == pytest.approx(result["value"], abs=4 * plain.stderr + 4 * result["stderr"])
    monkeypatch.setattr("plfeedback.report", lambda solution: result["report"], raising=False)
    assert json.loads(printed(*command, "--json", "--resume")) == result
    summary = printed(*command, "--resume")
    assert "Change with cash" in summary
    assert_rounded_alike(summary, result["report"])


def test_a_chain_across_a_months_end_does_not_drift(second, revalue):
    result = second[1]
    for today, level in ((29, 90), (30, 100), (37, 40)):
        terms = TERMS | {"valuation_date": day(today), "initial_inventory": level}
        result = revalue(terms, MOVED, result["run"])
        assert (result["change"]["curve"], "not_reused" in result["note_codes"]) == (0, False)
        assert result["network_value"] == pytest.approx(optimum(remaining(terms), MOVED), rel=0.001)


def test_changed_terms_are_named_and_are_neither_curve_nor_time(first, revalue):
    terms = TERMS | {"initial_inventory": 10, "model": {"mean_reversion": 30, "short_vol": 0.8}}
    change = revalue(terms, CURVE, first["run"])["change"]
    assert (change["curve"], change["time"], change["changed_terms"]) == (0, 0, ["initial_inventory", "model"])
    assert change["terms"] == pytest.approx(optimum(terms, CURVE) - optimum(TERMS, CURVE), abs=0.5)


def test_a_network_that_falls_short_is_replaced_by_training(first, revalue, monkeypatch):
    def spoil(policy, *_):
        torch.nn.init.zeros_(policy.layers[-1])

    monkeypatch.setattr("plfeedback_energy.revaluation.reuse.refit", spoil)
    monkeypatch.setattr("plfeedback_energy.revaluation.earlier._stored", lambda path: {})
    result = revalue(TERMS, CURVE, first["run"], "--iterations", 20)
    assert "less than the grid's policy" in result["notes"][result["note_codes"].index("not_reused")]
    assert (result["iterations"], result["value"]) == (20, pytest.approx(first["value"], rel=1e-3))


def test_certain_prices_split_exactly(revalue):
    terms, later = (each | {"model": None} for each in (TERMS, LATER))
    run = revalue(terms, CURVE, None)["run"]
    change = revalue(later, [CURVE[0], [day(30), day(39), 23.0], CURVE[2]], run)["change"]
    assert [change[key] for key in ("curve", "time", "rest")] == pytest.approx([100, 0, 30 * 20.2], abs=1e-6)
    bigger = revalue(later | {"capacity": 200, "initial_inventory": 150}, CURVE, run)
    assert "change_unsplit" in bigger["note_codes"]
    other = revalue(terms | {"end": day(45)}, CURVE, run)
    assert other["change"] is None
    assert f"another contract, which ends on {day(50)}" in other["notes"][-1]


def test_the_days_that_passed_do_not_trade_with_hindsight_and_their_rates_are_checked(revalue):
    terms, flat = TERMS | {"model": None}, [[day(20), day(49), 20.0]]
    run, later = revalue(terms, flat, None)["run"], terms | {"valuation_date": day(23), "initial_inventory": 0}
    result = revalue(later, [[day(20), day(49), 25.0]], run)  # An empty store on a flat curve is worth nothing.
    assert [result["change"][key] for key in ("curve", "time")] == pytest.approx([0, 0], abs=1e-6)
    assert "out_of_reach" not in result["note_codes"]
    notes = revalue(later | {"initial_inventory": 80}, flat, run)["notes"]
    assert "between 0 and 30 today, but initial_inventory is 80" in notes[-1]


def test_an_index_that_fixes_away_from_its_forward_is_a_move_of_prices(revalue):
    strike, curve = {"index": "month_ahead", "fixings": {"2027-04": 20}}, [CURVE[0], [day(30), day(49), 22.0]]
    terms = {"kind": "swing", "start": day(20), "end": day(50), "daily_max": 1, "strike": strike}
    run = revalue(terms, curve, None)["run"]
    later = terms | {"valuation_date": day(30), "strike": strike | {"fixings": {"2027-05": 21.5}}}
    change = revalue(later, curve, run)["change"]
    assert [change[key] for key in ("curve", "time", "terms")] == pytest.approx([20 * 0.5, 0, 0], abs=1e-6)


def test_export_names_the_columns_since_they_vary_with_the_terms(revalue, tmp_path):
    terms = {"kind": "swing", "valuation_date": day(20), "start": day(30), "end": day(33), "daily_max": 1}
    run = revalue(terms | {"strike": {"index": "month_ahead"}}, CURVE, None)["run"]
    assert "The columns of x are: volume taken, index" in printed("export", run, tmp_path / "policy.pt2")


def test_a_run_of_the_release_can_be_started_from(revalue):
    stored = load(STORED / "swing").problem.arguments()
    result = revalue(stored["contract"] | {"valuation_date": "2025-03-04"}, stored["curve"], STORED / "swing")
    assert result["change"]["earlier_value"] == json.loads((STORED / "swing" / "valuation.json").read_text())["value"]
    assert result["change"]["time"] < 0 == result["change"]["curve"]
    assert result["value"] == pytest.approx(result["upper_bound"], rel=0.01)


def test_a_quick_valuation_holds_the_optimum_and_writes_nothing(first, second, revalue, tmp_path, capsys):
    result, best = revalue(LATER, MOVED, first["run"], "--quick"), optimum(remaining(LATER), MOVED)
    assert (result.keys(), result["run"], result["policy"]) == (first.keys(), None, "grid")
    assert result["optimum_between"] == pytest.approx([best, best], rel=0.002)
    assert result["hedges"] == pytest.approx(second[1]["hedges"], abs=5)
    assert result["change"]["curve"] == pytest.approx(second[1]["change"]["curve"])
    certain = files(tmp_path, LATER | {"model": None}, CURVE)
    assert f"The optimum is {2200 - 70 * 20.2:.3f}." in printed("value", *certain, "--quick")
    assert main(["value", *certain, "--quick", "--run_dir", "run"]) == 2
    assert "Leave out --run_dir" in capsys.readouterr().err


def test_a_folder_that_is_no_run_is_refused(tmp_path, capsys):
    assert main(["value", *files(tmp_path, TERMS, CURVE), "--start_from", str(tmp_path)]) == 2
    assert "is no run of a storage or swing contract" in capsys.readouterr().err
