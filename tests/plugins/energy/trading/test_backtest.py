"""The command."""

import doctest
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from plfeedback import InputError
from plfeedback.cli.main import main
from plfeedback_energy.trading import trader
from plfeedback_energy.trading.dates import training_starts
from tests.plugins.energy.trading.markets import battery, first_of, periods, replayed, two_peaks, walked, write

CONTRACT = battery(min_energy=0.2, initial_energy=1.0, final_energy=1.0, max_daily_cycles=1.5)
YEAR = periods([60] * 24 * 400, first="2023-12-31T23:00")


@pytest.fixture
def series():
    series = periods([60] * (24 * 24 + 1))
    series = replace(series, prices=(two_peaks(series) + np.random.default_rng(0).normal(0, 9, len(series))).round(2))
    write(series, "prices.csv")
    Path("battery.yaml").write_text(yaml.safe_dump(CONTRACT.plain()))
    return series


def run(*flags):
    return main(["backtest", "battery.yaml", "prices.csv", "--timezone", "Europe/Berlin", *flags])


def test_a_run_replays_and_resumes_to_the_same_result(series, capsys):
    flags = ["--test_from", "2024-10-24", "--retrain", "weekly", "--iterations", "5", "--run_dir", "run"]
    assert run(*flags, "--json") == 0
    result, text = json.loads(capsys.readouterr().out), Path("run/dispatch.csv").read_text()
    assert replayed(text, CONTRACT, series[first_of(series, 14) :]) == pytest.approx(result["profit"])
    assert 0.5 < result["capture"] == result["profit"] / result["foresight"] < 1
    assert result["trainings"] == ["2024-10-24", "2024-10-31"]
    assert {"little_training", "prior_is_later"} <= set(result["note_codes"])
    assert "market_assumed" not in result["note_codes"]
    for words in ("What the policy would bid", "Each bid was drawn from earlier", "to 365 days from 10.04."):
        assert words in Path("run/report.html").read_text()

    assert run(*flags) == run(*flags, "--resume", "--seed", "1") == 2
    assert "started with other inputs: seed" in capsys.readouterr().err
    # As if it had been killed twice: before the first policy was saved, and before the second training.
    shutil.rmtree("run/training/2024-10-31")
    for file in ("training/2024-10-24/policy.json", "dispatch.csv", "result.json"):
        Path("run", file).unlink()
    assert run(*flags, "--resume") == 0
    assert Path("run/dispatch.csv").read_text() == text
    write(replace(series, prices=series.prices + 1), "prices.csv")
    assert run(*flags, "--resume") == 2
    assert "started with other inputs: prices" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Say which day to start trading on"),
        ("--test_from 24/10/2024", "Give a date, as 2019-01-01"),
        ("--test_from 2024-10-13", "leaves 3 days to train on"),
        ("--test_from 2025-01-01", "none is left to trade"),
        ("--test_from 2024-10-24 --retrain 12h", "--retrain is '12h'"),
        ("--test_from 2024-10-24 --iterations 0", "--iterations is 0"),
        ("--test_from 2024-10-24 --export policy.pt2", "ends in .onnx"),
        ("--test_from 2024-10-24 --resume", "--resume needs --run_dir"),
    ],
)
def test_bad_flags_are_refused_before_training(series, capsys, flags, message):
    assert run(*flags.split()) == 2
    assert message in capsys.readouterr().err
    assert not Path("lightning_logs").exists()


def test_the_examples_run_and_export_says_how_to_export_a_backtest(capsys):
    result = doctest.testmod(trader, report=False)
    assert result.attempted
    assert not result.failed, capsys.readouterr().out
    assert main(["export", "offer", "policy.onnx"]) == 2
    assert "--resume --export policy.onnx" in capsys.readouterr().err
    flags = "--test_from 2026-01-09 --iterations 2 --run_dir offer --resume --export policy.onnx"
    assert main(["backtest", "battery.yaml", "prices.csv", *flags.split()]) == 0
    assert [each.name for each in onnxruntime.InferenceSession("policy.onnx").get_outputs()] == ["volume"]


@pytest.mark.parametrize("line", ["", "market:"])
def test_a_market_that_is_left_to_its_default_is_noted(series, capsys, line):
    Path("battery.yaml").write_text(f"kind: battery\npower: 1\nenergy: 2\n{line}")
    assert run("--test_from", "2025-01-01") == 2  # The note comes before the dates are refused, so nothing trains.
    assert "[market_assumed]" in capsys.readouterr().err


@pytest.mark.parametrize(("day", "is_noted"), [("2024-12-31", True), ("2025-01-01", False)])
def test_the_prior_is_noted_up_to_the_last_of_its_prices(day, is_noted):
    series = periods([60] * 24 * 10, first="2024-12-22T23:00")
    series, days = replace(series, prices=two_peaks(series)), [(np.datetime64(day) - series.days[0]).astype(int)]
    notes = walked(battery(market="day_ahead"), series, days, "run", iterations=1).dispatch.notes
    assert ("prior_is_later" in [note.code for note in notes]) == is_noted


@pytest.mark.parametrize("honest_days", [0, 14])
def test_a_forecast_that_is_the_traded_price_is_refused(series, capsys, honest_days):
    errors = np.arange(len(series)) < first_of(series, honest_days)
    write(replace(series, forecast=series.prices + errors), "prices.csv")
    assert run("--test_from", "2024-10-24", "--forecast_column", "forecast") == 2
    assert "is the traded price itself" in capsys.readouterr().err


def test_another_kind_of_contract_is_refused(series, capsys):
    shutil.copy(Path(__file__).parents[4] / "plugins/plfeedback_energy/data/contract.yaml", "battery.yaml")
    assert run("--test_from", "2024-10-24") == 2
    assert "is a storage contract" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "interval", "dates"),
    [
        ("2024-10-31", "monthly", ["2024-10-31", "2024-11-30", "2024-12-31", "2025-01-31"]),
        ("2024-08-15", "3 Months", ["2024-08-15", "2024-11-15"]),
        ("2025-01-06", "2w", ["2025-01-06", "2025-01-20", "2025-02-03"]),
        ("2025-01-01", "30", ["2025-01-01", "2025-01-31"]),
        ("2024-02-01", "1y", ["2024-02-01", "2025-02-01"]),
    ],
)
def test_trainings_fall_on_the_markets_midnights(first, interval, dates):
    assert YEAR.local[training_starts(YEAR, first, interval)].tolist() == np.array(dates, "datetime64[s]").tolist()


@given(st.text(max_size=6) | st.from_regex(r"[0-9]{0,8} ?[dwmqyh]?", fullmatch=True))
def test_any_interval_gives_rising_starts_or_a_refusal(interval):
    try:
        starts = training_starts(YEAR, "2024-03-01", interval)
    except InputError:
        return
    assert starts[0] == 60 * 24
    assert (np.diff([*starts, len(YEAR)]) > 0).all()
