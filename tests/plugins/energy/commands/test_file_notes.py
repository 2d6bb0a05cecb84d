"""What is decided or doubted about a file reaches the terminal once, and the JSON, the report and Python's results."""

import html
import json
import re
from pathlib import Path

import pytest

from plfeedback import load, solve
from plfeedback.base.errors import add_note
from plfeedback.cli.main import main
from plfeedback.toolkit import Finding
from plfeedback_energy.calibration import fit_history, read_history
from plfeedback_energy.storage import Storage
from plfeedback_energy.valuation.wording import for_value

INPUTS, FILES = Path(__file__).parents[1] / "contract_inputs", Path(__file__).parents[1] / "curve_files"
pytestmark = pytest.mark.filterwarnings("always::plfeedback.PLFeedbackWarning")


@pytest.fixture
def run(capsys):
    def run(*args, status=0):
        assert main([str(arg) for arg in args]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def value(run, monkeypatch):
    """Without the report, which takes most of the time."""
    monkeypatch.setattr("plfeedback.report", lambda solution: "report.html", raising=False)

    def value(contract, curve, *flags):
        out, err = run("value", INPUTS / contract, INPUTS / curve, "--json", *flags)
        result = json.loads(out)
        assert [err.count(note) for note in result["notes"]] == [1] * len(result["notes"])
        assert "warning:" not in err
        return result["value"], dict(zip(result["note_codes"], result["notes"], strict=True))

    return value


def shown(page):
    return [html.unescape(note) for note in re.findall(r'<p class="note">(.*?) <code>', Path(page).read_text())]


@pytest.mark.parametrize(
    ("contract", "curve", "worth", "code", "words"),
    [
        ("gwh.yaml", "unit_column.csv", 600_000, "units_read", "unit_column.csv: Prices were converted from EUR/MWh"),
        ("mwh_nok.yaml", "ore.csv", 60_000, "units_read", "ore.csv: Several currencies write øre"),
        ("mwh.yaml", "plain.csv", 4_000, "units_read", "plain.csv: It states no currency or volume"),
        ("battery.yaml", "hourly.csv", 4, "hours_averaged", "hourly.csv: its hours were averaged"),
        ("toll.yaml", "hourly.csv", 0, "hours_averaged", "hourly.csv: its hours were averaged"),
    ],
)
def test_a_value_has_the_notes_on_its_files(value, contract, curve, worth, code, words):
    found, notes = value(contract, curve)
    assert found == pytest.approx(worth)
    assert words in notes[code]


def test_another_currency_is_refused(run):
    assert "prices in PLN/MWh" in run("value", INPUTS / "mwh.yaml", INPUTS / "zloty.csv", status=2).err


def test_parameters_that_were_not_identified_are_named(value):
    _, notes = value("unidentified.yaml", "plain.csv", "--iterations", 20)
    assert "unidentified.yaml: `calibrate` could not identify" in notes["not_identified"]
    assert "mean_reversion, short_vol, long_vol, correlation," in notes["not_identified"]


def test_notes_outlast_a_resume_and_reach_a_later_report(run):
    command = ["value", INPUTS / "battery.yaml", INPUTS / "hourly.csv", "--json", "--run_dir", "run"]
    first = json.loads(run(*command).out)
    assert first["note_codes"] == ["hours_read", "hours_averaged"]
    assert shown("run/report.html") == load("run").notes == first["notes"]
    out, err = run(*command, "--resume")
    assert json.loads(out) == first
    assert [err.count(note) for note in first["notes"]] == [1, 1]
    Path("run/report.html").unlink()
    run("report", "run")
    assert shown("run/report.html") == first["notes"]


def test_a_note_on_training_loses_the_settings_that_value_lacks(run, monkeypatch):
    def solve_with_a_doubt(*args, **kwargs):
        solution = solve(*args, **kwargs)
        add_note(solution.notes, Finding("stuck_on_bound", "Some controls sit on a bound. Lower the learning_rate."))
        return solution

    monkeypatch.setattr("plfeedback.solve", solve_with_a_doubt, raising=False)
    out, err = run("value", INPUTS / "mwh.yaml", INPUTS / "plain.csv", "--json")
    result = json.loads(out)
    assert result["notes"][-1] == "Some controls sit on a bound. More --iterations, or another --seed, may help."
    assert (err.count("sit on a bound"), shown(result["report"])) == (1, result["notes"])


@pytest.mark.parametrize(
    "remedy",
    ["Use more paths.", "Train with starts=4, or more.", "Train with --gradient lookahead.", "Use more time_steps."],
)
def test_only_the_remedies_of_value_are_kept(remedy):
    note = for_value(Finding("stalled", f"It is 1.5 too high. {remedy}", gain=1.5))
    assert note == "Training stalled short of an optimum. More --iterations, or another --seed, may help."
    assert (note.code, note.data) == ("stalled", {"gain": 1.5})
    assert for_value(Finding("heavy_tails", f"It is 1.5 too high. {remedy}")).endswith("may be too narrow.")


def test_a_note_whose_remedy_value_has_keeps_its_words():
    note = Finding("still_falling", "It gained 1.5. Train for more iterations.")
    assert (for_value(note), for_value(note).code) == (note, note.code)


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_a_solution_in_python_has_them_too():
    solution = solve(Storage(INPUTS / "battery.yaml", INPUTS / "hourly.csv"))
    assert [note.code for note in solution.notes] == ["hours_read", "hours_averaged"]


def test_curve_says_a_doubt_once(run):
    assert run("curve", FILES / "stale_year.csv").err.count("may be stale") == 1


def test_calibrate_has_them_in_its_json(run):
    path = FILES / "dayahead_history.csv"
    out, err = run("calibrate", path, "--json")
    result = json.loads(out)
    assert {"dates_read", "not_identified"} <= set(result["note_codes"])
    assert all(err.count(note) == 1 and note.startswith(str(path)) for note in result["notes"])
    assert set(fit_history(read_history(path)).notes) < set(result["notes"])
