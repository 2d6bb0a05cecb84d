"""The gas backtest, against sums worked by hand and histories that other code simulated."""

import csv
import json
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from plfeedback import InputError
from plfeedback.cli.main import main
from plfeedback_energy.calibration.market import Market, read_market
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.replay import outcome
from plfeedback_energy.replay.desk import Desk
from plfeedback_energy.replay.outlook import Outlook
from plfeedback_energy.replay.sessions import doubts_about, sessions_of
from plfeedback_energy.replay.years import in_year
from scripts.references.gas_histories import as_csv, simulate
from tests.plugins.energy.support import printed
from tests.reports.rounding import assert_rounded_alike

DAY = timedelta(1)
EVE, LAST = date(2027, 9, 30), date(2027, 12, 31)
MODEL = {"mean_reversion": 6, "short_vol": 0.9, "long_vol": 0.5, "correlation": 0.2}
DATES = {"start": "2027-10-01", "end": "2027-12-01"}
STORE = DATES | {"capacity": 100, "injection": 5, "withdrawal": 8, "model": MODEL}
SWING = DATES | {"kind": "swing", "strike": 30, "daily_min": 1, "daily_max": 4, "total_min": 100, "total_max": 170}
CONTRACTS = {
    "plain": STORE,
    "costs": STORE
    | {"bid_offer": 0.2, "interest_rate": 0.08, "settlement_day": 20, "valuation_date": "2027-09-20"}
    | {"injection_cost": 0.1, "withdrawal_fuel": 0.01, "inventory_cost": 0.002, "inventory_loss": 0.0005}
    | {"initial_inventory": 20, "final_value": 25},
    "limits": STORE
    | {"injection": [[0, 6], [100, 3]], "max_cycles": 1, "final_inventory": 10, "model": MODEL | {"long_vol": 0}}
    | {"limits": [{"date": "2027-10-20", "min": 60}]}
    | {"periods": [{"from": "2027-10-05", "to": "2027-10-08", "injection": 0}]},
    "steps": STORE | {"injection": [[0, 6], [50, 3]], "ratchets": "step", "model": None},
    "under way": STORE | {"valuation_date": "2027-10-17", "initial_inventory": 40},
    "swing": SWING
    | {"bid_offer": 0.1, "model": MODEL | {"long_vol": 0}, "strike": [["2027-10-01", 28], ["2027-11-01", 31]]}
    | {"periods": [{"from": "2027-10-05", "to": "2027-10-08", "daily_max": 2}], "interest_rate": 0.05},
    "spikes": STORE | {"model": MODEL | {"spike_rate": 12, "spike_size": 0.3, "spike_decay": 150}},
}


def market_of(rows):
    curves = {day: {months_from(start): price for start, price in row[1].items()} for day, row in rows.items()}
    return Market("history", [], "", curves, {day: row[0] for day, row in rows.items() if row[0] is not None})


def rough_rows(seed, first=date(2027, 9, 1), last=LAST):
    """Weekdays, with noise on every quote that no model of ours explains."""
    rng = np.random.default_rng(seed)
    return {
        day: (spot * rng.lognormal(0, 0.05), {start: price * rng.lognormal(0, 0.02) for start, price in curve.items()})
        for day, (spot, curve) in simulate(MODEL, first, last, rng, months=6).items()
        if day.weekday() < 5
    }


def traded(terms, market):
    sessions = sessions_of(market, contract := read_contract(terms).contract)
    desk = Desk(contract, sessions[0], "contract")
    return desk, sessions, desk.trade(sessions)


def run(terms, rows, *flags):
    Path("contract.yaml").write_text(json.dumps(terms))
    Path("history.csv").write_text(as_csv(rows))
    return json.loads(printed("backtest", "contract.yaml", "history.csv", "--json", *flags))


def test_a_tiny_case_worked_by_hand():
    """April is 10 throughout. May is 14, and falls to 8 just before any gas moves."""
    terms = {"valuation_date": "2027-03-30", "start": "2027-04-29", "end": "2027-05-03", "capacity": 2}
    terms |= {"injection": 1, "withdrawal": 1, "injection_cost": 0.5, "bid_offer": 0.2}
    rows = {}
    for day in (date(2027, 3, 30) + n * DAY for n in range(33)):
        prices = {3: 10, 4: 10, 5: 14 if day < date(2027, 4, 28) else 8, 6: 8, 7: 8}
        starts = [months_from(day, ahead).start for ahead in (1, 2)]
        rows[day] = prices[(day + DAY).month], {start: prices[start.month] for start in starts}
    result = run(terms, rows)
    locked = 2 * (13.9 - 10.1 - 0.5)
    unwound = locked + 2 * (9.9 + 0.5 - 8.1)
    assert result["initial_value"] == pytest.approx(locked)
    expected = {"intrinsic": locked, "rolling_intrinsic": unwound, "unhedged": 0, "hedged": unwound}
    assert result["strategies"] == pytest.approx(expected, abs=1e-3)
    assert_rounded_alike(printed("backtest", "contract.yaml", "history.csv", "--run_dir", "again"), "again/report.html")
    assert "<strong>11.20</strong>" in Path(result["report"]).read_text()
    ledger = list(csv.DictReader(Path(result["ledger"]).read_text().splitlines()))
    own = [(row["entry"], row["first_day"], float(row["cash"])) for row in ledger if row["strategy"] == "intrinsic"]
    assert own[:3] == [
        ("forward", "2027-04-29", pytest.approx(-20.2)),
        ("forward", "2027-05-01", pytest.approx(27.8)),
        ("move", "2027-04-29", pytest.approx(-0.5)),
    ]
    for name, profit in result["strategies"].items():
        assert sum(float(row["present_value"]) for row in ledger if row["strategy"] == name) == pytest.approx(profit)


@pytest.mark.parametrize("name", CONTRACTS)
def test_every_strategy_keeps_the_terms_and_accounts_for_all_gas(name):
    desk, sessions, books = traded(CONTRACTS[name], market_of(rough_rows(1)))
    asset, slack = desk.deal.asset, 1e-6
    for book in books.values():
        for step, level, move in zip(asset.at, book.levels, book.moves, strict=False):
            assert -step.withdrawal.at(level) - slack <= move <= step.injection.at(level) + slack
        for level, intervals in zip(book.levels, asset.feasible, strict=True):
            assert any(low - slack <= level <= high + slack for low, high in intervals)
        assert book.moves.clip(min=0).sum() <= (asset.budget.total if asset.budget else np.inf) + slack
        delivered = Counter()
        for entry in (entry for entry in book.ledger() if entry.entry in ("forward", "spot")):
            days = (entry.last_day - entry.first_day).days + 1
            assert entry.trade_date < entry.first_day
            delivered.update({entry.first_day + n * DAY: entry.volume / days for n in range(days)})
        bought, sold = asset.traded(book.moves[:, None])
        assert [delivered[day] for day in asset.decisions.days] == pytest.approx((bought - sold)[:, 0], abs=slack)
    spots = np.array([each.price for each in sessions[-asset.steps :]]) * asset.payment_discounts
    assert books["unhedged"].profit == pytest.approx(asset.profit(spots, books["unhedged"].levels))
    assert books["rolling_intrinsic"].profit >= books["intrinsic"].profit


@pytest.mark.parametrize("seed", range(3))
def test_intrinsic_is_locked_and_rolling_adds_to_it(seed):
    rows = {day: row for day, row in rough_rows(seed).items() if day != EVE}
    rows[EVE] = 29.0, dict(zip(rough_rows(0)[EVE][1], (29.0, 32.0, 33.0, 33.0, 33.0, 32.0), strict=True))
    _, _, books = traded(STORE | {"model": None}, market_of(dict(sorted(rows.items()))))
    assert books["intrinsic"].profit == pytest.approx(100 * (32 - 29))
    assert books["rolling_intrinsic"].profit > 301


def test_a_later_price_changes_no_earlier_trade():
    rows, other, cut = rough_rows(2), rough_rows(3), date(2027, 10, 20)
    changed = {day: row if day <= cut else other[day] for day, row in rows.items()}
    first, second = (traded(CONTRACTS["costs"], market_of(each))[2] for each in (rows, changed))
    for name, book in first.items():
        early = [[entry for entry in each.ledger() if entry.trade_date <= cut] for each in (book, second[name])]
        assert early[0] == early[1] != []
        assert name == "intrinsic" or book.ledger() != second[name].ledger()


def test_in_the_model_the_policy_earns_its_value_and_hedges_cut_the_risk():
    terms, rng = STORE | {"valuation_date": "2027-09-30", "end": "2028-01-01"}, np.random.default_rng(0)
    contract = read_contract(terms | {"injection": 3, "withdrawal": 4}).contract
    histories = [sessions_of(market_of(simulate(MODEL, EVE, LAST, rng, months=6)), contract) for _ in range(40)]
    desk = Desk(contract, histories[0][0], "contract")
    bare, hedged = np.array([[book.profit for book in desk.policy.trade(each)] for each in histories]).T
    error = hedged.std() / len(hedged) ** 0.5
    assert abs(hedged.mean() - desk.value) < 3 * error < desk.value - desk.intrinsic
    assert hedged.std() < bare.std() / 3


def test_the_price_of_a_day_without_a_quote():
    november, december = months_from(date(2027, 11, 1)), months_from(date(2027, 12, 1))
    curves = {date(2027, 10, 29): {november: 30, december: 40}}
    curves |= {date(2027, 11, day): {december: 40 + day} for day in (1, 2, 3, 4, 5)}
    curves[date(2027, 11, 5)][Period(date(2027, 11, 6), date(2027, 11, 7))] = 20
    market = Market("history", [], "", curves, {date(2027, 11, 2): 21, date(2027, 11, 5): 25})
    contract = read_contract(STORE | {"start": "2027-11-01", "end": "2027-11-09"}).contract
    sessions = sessions_of(market, contract)
    prices = [30, 30 * 41 / 40, 21, 21 * 43 / 42, 21 * 44 / 42, 20, 20, 25]
    assert [each.price for each in sessions if each.step >= 0] == pytest.approx(prices)
    assert "day_ahead_missing" in [note.code for note in doubts_about(sessions, contract, market)]


def test_a_quarter_is_traded_at_its_quote():
    quarter, rows = months_from(date(2027, 10, 1), length=3), rough_rows(4)
    market = market_of(rows)
    market.curves[EVE] = {months_from(quarter.start): 27.0, quarter: 31.0}
    _, _, books = traded(STORE | {"end": "2028-01-01", "model": None}, market)
    forwards = {(each.last_day.month, round(each.price, 9)) for each in books["intrinsic"].ledger() if each.price}
    assert {(10, 27.0), (12, 31.0)} <= forwards
    assert books["intrinsic"].profit == pytest.approx(100 * (31 - 27) * 92 / 61, rel=0.1)


def test_every_date_moves_with_the_year():
    periods = [{"from": "2027-02-01", "to": "2027-02-28", "injection": 0}]
    terms = STORE | {"start": "2027-01-01", "periods": periods, "limits": [{"date": "2027-02-28", "min": 5}]}
    moved = in_year(read_contract(terms).contract, 2024)
    assert (moved.start, moved.end) == (date(2024, 1, 1), date(2024, 12, 1))
    assert (moved.periods[0].to, moved.limits[0].date) == (date(2024, 2, 29), date(2024, 2, 28))


def test_years_are_fitted_to_earlier_dates_and_resumed(monkeypatch):
    rows, terms = rough_rows(5, date(2026, 7, 1)), STORE | {"end": "2027-10-20"}
    result = run(terms, rows, "--years", "2026:2027", "--calibrate", "1", "--run_dir", "both")
    years = result["years"]
    assert [year["start"] for year in years] == ["2026-10-01", "2027-10-01"]
    assert result["strategies"]["hedged"] == pytest.approx(sum(year["strategies"]["hedged"] for year in years))
    assert "model_may_look_ahead" not in result["note_codes"]

    Path("both/years/2027.json").write_text("{")
    replayed, replay = [], outcome.replay
    monkeypatch.setattr(outcome, "replay", lambda each, *rest: replayed.append(each.start.year) or replay(each, *rest))
    assert run(terms, rows, "--years", "2026:2027", "--calibrate", "1", "--run_dir", "both", "--resume") == result
    assert replayed == [2027]

    other = rough_rows(6, date(2026, 7, 1))
    changed = {day: row if day <= date(2026, 9, 30) else other[day] for day, row in rows.items()}
    again = run(terms, changed, "--years", "2026", "--calibrate", "1")["years"][0]
    assert (again["model"], again["initial_value"]) == (years[0]["model"], years[0]["initial_value"])


@pytest.mark.parametrize(
    ("terms", "flags", "message"),
    [
        ({}, ["--test_from", "2027-10-01"], "Leave out --test_from"),
        ({}, ["--seed", "1"], "Leave out --seed"),
        ({}, ["--calibrate", "0"], "--calibrate is 0"),
        ({}, ["--years", "2020"], "has no prices from 2020-10-01 or before"),
        ({"end": "2028-03-01"}, [], "Give a history that runs to 2028-02-29"),
        (SWING | {"strike": {"index": "month_ahead"}}, [], "has an indexed strike"),
    ],
)
def test_a_mistake_is_refused(capsys, terms, flags, message):
    Path("contract.yaml").write_text(json.dumps(terms if "kind" in terms else STORE | terms))
    Path("history.csv").write_text(as_csv(rough_rows(0)))
    assert main(["backtest", "contract.yaml", "history.csv", *flags]) != 0
    assert message in capsys.readouterr().err


def test_a_first_curve_that_is_too_short_is_refused():
    rows = {day: (spot, dict(list(curve.items())[:1])) for day, (spot, curve) in rough_rows(0).items()}
    with pytest.raises(InputError, match="does not reach 2027-11-30"):
        sessions_of(market_of(rows), read_contract(STORE).contract)


def test_only_a_sudden_rise_is_a_spike():
    """The day-ahead price creeps to 20% over the months, and then jumps by a half for a day."""
    days, model = [EVE + n * DAY for n in range(31)], CONTRACTS["spikes"]["model"]
    months = {months_from(EVE, ahead).start: 30.0 for ahead in range(2, 6)}
    rows = {day: (30 * (1 + min(n, 20) / 100) * (1.5 if n == 25 else 1), months) for n, day in enumerate(days)}
    sessions = sessions_of(market_of(rows), read_contract(STORE | {"end": "2027-10-30"}).contract)
    outlook, reading, spikes = Outlook(model, sessions[0], "contract"), None, []
    anchor = outlook.anchored(0, outlook.first_view(sessions[0]))
    for session in sessions:
        spikes.append((reading := outlook.read(anchor, session, reading)).factors[-1])
    assert spikes[:25] == [0] * 25
    assert spikes[25] == pytest.approx(np.log(1.5), abs=0.02)


def two_files(rows, heading, day_ahead):
    months = [f"{day},{start:%b-%y},{price}" for day, row in rows.items() for start, price in row[1].items()]
    Path("curves.csv").write_text("\n".join(["trade date,product,price", *months]))
    Path("spot.csv").write_text("\n".join([f"{heading},price", *(f"{key},{price}" for key, price in day_ahead)]))
    return read_market(Path("curves.csv"), Path("spot.csv"))


@pytest.mark.parametrize("heading", ["gas day", "date", "trade date", "trade date,delivery date"])
def test_each_gas_day_gets_its_own_price_however_the_file_dates_it(heading):
    """Dates of delivery show in the heading, or else in how the prices move. Each weekend day has its own price."""
    rows = simulate(MODEL, date(2027, 6, 1), LAST, np.random.default_rng(0), months=4)
    rows = {day: row for day, row in rows.items() if day.weekday() < 5}
    lags = {day: (1, 2, 3) if day.weekday() == 4 else (1,) for day in rows}
    quotes = [(day, day + lag * DAY, round(rows[day][0] + lag / 100, 3)) for day in rows for lag in lags[day]]
    day_ahead = [(f"{day},{gas_day}" if "," in heading else gas_day, price) for day, gas_day, price in quotes]
    sessions = sessions_of(two_files(rows, heading, day_ahead), read_contract(STORE).contract)
    expected = {gas_day: (day, price) for day, gas_day, price in quotes}
    assert [(each.traded, each.price) for each in sessions] == [expected[each.day] for each in sessions]


@pytest.mark.parametrize(("heading", "lag"), [("gas day", 0), ("trade date", 1), ("date", 1)])
def test_a_heading_dates_prices_whose_moves_do_not(heading, lag):
    days = [EVE + n * DAY for n in range(-5, 62)]
    rows = {day: (None, {months_from(day, ahead).start: 30.0 for ahead in (1, 2, 3)}) for day in days}
    prices = {day: 30 + n / 8 for n, day in enumerate(days)}
    market = two_files(rows, heading, prices.items())
    sessions = sessions_of(market, read_contract(STORE).contract)
    assert [each.price for each in sessions] == [prices[each.day - lag * DAY] for each in sessions]
    (note,) = [note for note in market.notes if "read as" in note]
    assert ("trade dates" if lag else "deliveries") in note


def test_day_ahead_prices_of_another_market_are_refused():
    rows = rough_rows(0)
    with pytest.raises(InputError, match="usually differ by a factor"):
        two_files(rows, "date", [(day, row[0] / 10) for day, row in rows.items()])


def test_a_blank_month_is_not_traded_at_the_price_of_its_quarter():
    """No price ever moves, so there is nothing to roll for. The contract has only January of the quarter."""
    december, january = (months_from(date(2027, 12, 1), ahead) for ahead in (0, 1))
    curve = {december: 30.0, january: 33.0, months_from(january.start, length=3): 27.0}
    curves = {date(2027, 11, 1) + n * DAY: dict(curve) for n in range(92)}
    del curves[date(2027, 11, 15)][january]
    terms = STORE | {"valuation_date": "2027-11-10", "start": "2027-12-01", "end": "2028-02-01", "model": None}
    _, _, books = traded(terms, Market("history", [], "", curves))
    assert books["rolling_intrinsic"].profit == pytest.approx(100 * (33 - 30))


def test_notes_tell_of_a_shape_that_is_not_locked_and_of_what_a_fit_lacked():
    rows = rough_rows(1, date(2027, 7, 1))
    rows[date(2027, 8, 10)] = -2.0, rows[date(2027, 8, 10)][1]
    rows[EVE] = 29.0, dict.fromkeys(rows[EVE][1], 33.0) | {EVE + DAY: 29.0}
    terms = STORE | {"periods": [{"from": "2027-10-05", "to": "2027-10-14", "injection": 0}], "end": "2027-11-15"}
    notes = " ".join(run(terms, rows, "--calibrate", "1")["notes"])
    for told in ("so its profit is not locked", "not positive were left out, on 1 of", "the fit has only 91 days"):
        assert told in notes


def test_a_holiday_in_a_file_of_gas_days_is_no_trade_date():
    rows = {day: row for day, row in rough_rows(0).items() if day != date(2027, 10, 11)}
    days = [EVE + n * DAY for n in range(63)]
    prices = [(day, rows[max(each for each in rows if each < day)][0]) for day in days]
    sessions = sessions_of(two_files(rows, "gas day", prices), read_contract(STORE).contract)
    assert {each.traded for each in sessions} <= rows.keys()
