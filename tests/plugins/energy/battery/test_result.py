"""A backtest's figures and files, and `plfeedback value` on a battery."""

import json
from pathlib import Path

import numpy as np
import pytest

from plfeedback import Exhibit, InputError
from plfeedback_energy.battery.dispatch import Dispatch
from plfeedback_energy.battery.report import write_run
from plfeedback_energy.battery.result import Backtest, Hindsight, resampled_totals
from plfeedback_energy.commands.value import value
from tests.plugins.energy.battery.cases import battery, series_of
from tests.reports.rounding import assert_rounded_alike


def backtest(spreads, policy=0.75, rule=0.5):
    """Each day a share of the store is bought at nothing, and sold at that day's spread."""
    terms, series = battery(power=2), series_of(np.outer(spreads, [0, 1]).ravel(), 720)
    cycling = [Dispatch.of_levels(terms, series, np.tile([share, 0.0], len(spreads))) for share in (policy, 1, rule, 0)]
    return Backtest(cycling[0], cycling[1], {"yesterday": cycling[3], "last_7_days": cycling[2]})


def test_the_figures_of_a_backtest():
    found = backtest(np.arange(1, 74)).as_json()
    total = 73 * 74 / 2
    expected = {
        "profit": 0.75 * total,
        "foresight": total,
        "capture": 0.75,
        "lead": 0.25 * total,
        "cycles": 0.75 * 73,
        "profit_per_mw_year": 0.75 * total / 2 * 5,
        "best_ten_days_share": sum(range(64, 74)) / total,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["baselines"] == {"yesterday": 0, "last_7_days": total / 2}
    assert (found["best_rule"], found["notes"]) == ("last_7_days", [])
    assert found["interval"][0] < found["profit"] < found["interval"][1]
    assert found["capture_interval"] == pytest.approx((0.75, 0.75))
    assert found["lead_interval"] == pytest.approx([end / 3 for end in found["interval"]])


def test_resampling_sees_that_days_come_in_spells():
    noise = np.random.default_rng(0).normal(size=3001)
    totals = resampled_totals(np.stack([noise[1:], noise[1:] + noise[:-1], np.ones(3000)], axis=1))
    # Of a block's 7 days, 6 pairs share a shock. Drawing single days would give a variance of 2 a day.
    assert totals.var(axis=0) / 3000 == pytest.approx([1, 2 + 2 * 6 / 7, 0], rel=0.15)
    assert totals[:, 2] == pytest.approx(3000)


@pytest.mark.parametrize(("days", "has_interval"), [(1, False), (20, True)])
def test_a_short_or_losing_backtest_says_so(days, has_interval):
    result = backtest(np.arange(1, days + 1), policy=0.25)
    assert result.as_json()["note_codes"] == ["short_backtest", "rule_is_ahead"]
    assert ("95% interval" in result.summary()) == has_interval


def test_where_nothing_can_be_earned_there_are_no_shares():
    result = backtest(np.zeros(60))
    found = json.loads(json.dumps(result.as_json(), allow_nan=False))
    assert (found["capture"], found["capture_interval"], found["best_ten_days_share"]) == (None, None, None)
    assert "% of" not in result.summary()


def test_the_report_has_the_stock_exhibits_and_those_it_is_given():
    bids = Exhibit(name="bids", title="Bids by hour", table={"Hour": [0]})
    found = write_run(backtest(np.arange(1, 61)), Path("run"), command="x", exhibits=[bids], entries={"seed": 3})
    page = Path(found["report"]).read_text()
    assert all(f'id="{name}"' in page for name in ("strategies", "cumulative_profit", "week", "months", "bids"))
    assert page.count("<img") == 3
    assert Path("run/tables/months.csv").read_text().splitlines()[1] == "2024-01,31,496.0,372.0,248.0"
    assert json.loads(Path("run/result.json").read_text())["seed"] == 3


@pytest.mark.parametrize("scale", [0.123, 12.3])
def test_the_report_rounds_as_the_terminal_does(scale):
    result = backtest(scale * np.arange(1, 61))
    for each in (result, Hindsight(result.foresight)):
        assert_rounded_alike(each.summary(), write_run(each, Path("run"), command="x")["report"])


@pytest.fixture
def files():
    Path("b.yaml").write_text("kind: battery\npower: 1\nenergy: 2\nefficiency: 90%\n")
    Path("one.csv").write_text("start,price\n2024-01-01T00:00Z,20\n2024-01-01T01:00Z,95\n")
    Path("two.csv").write_text("start,price\n2024-01-01T02:00Z,100\n2024-01-01T03:00Z,100\n")
    return ["b.yaml", "one.csv", "two.csv"]


def test_value_joins_files_and_says_that_it_is_hindsight(files, capsys):
    value([*files, "--json"])
    found = json.loads(capsys.readouterr().out)
    assert (found["value"], found["hindsight"], found["periods"]) == (pytest.approx(70), True, 4)
    assert Path(found["run"], "dispatch.csv").read_text().splitlines()[1] == "2024-01-01T00:00Z,20,1,0,0.9486832981"
    value([*files, "--run_dir", "run"])
    assert "Value with hindsight, 2024-01-01: 70.00" in capsys.readouterr().out
    with pytest.raises(InputError, match="already holds a run"):
        value([*files, "--run_dir", "run"])


@pytest.mark.parametrize("flags", [["--iterations", "5"], ["--seed", "1"], ["--resume"], ["--roll", "ice"]])
def test_a_flag_for_gas_is_refused(files, flags):
    with pytest.raises(InputError, match=f"is a battery contract. Leave out {flags[0]},"):
        value([*files, *flags])


def test_gas_takes_one_curve(files):
    Path("b.yaml").write_text("start: 2024-01-01\nend: 2024-01-03\ncapacity: 2\ninjection: 1\nwithdrawal: 1\n")
    with pytest.raises(InputError, match="Give one file"):
        value(files)
