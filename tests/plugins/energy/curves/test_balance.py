from datetime import date, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.commands.curve import curve as curve_command
from plfeedback_energy.commands.value import value
from plfeedback_energy.curves import ForwardCurve, read_curve
from plfeedback_energy.curves.balance import balance_rule, with_balance

MONTHS = "trade date,contract,settlement\n2027-06-15,Jul-27,25\n2027-06-15,Aug-27,28\n2027-06-15,Oct-27,30\n"
PROMPT = MONTHS + "2027-06-15,DA,23\n2027-06-15,WE,21\n"
TERMS = (
    "valuation_date: 2027-06-16\nstart: 2027-06-01\nend: 2027-09-01\n"
    "capacity: 1000\ninitial_inventory: 400\ninjection: 100\nwithdrawal: 100\n"
)


@pytest.fixture
def write(tmp_path):
    def write(text, name="curve.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(("rule", "price"), [("24.5", 24.5), ("day_ahead", 23), ("Front-Month", 25)])
def test_only_the_unquoted_days_before_the_front_month_are_filled(write, rule, price):
    curve = read_curve(write(PROMPT), balance=rule)
    assert curve.prices(date(2027, 6, 15), date(2027, 7, 2)) == [price, 23, price, price, 21, 21, *[price] * 10, 25]
    assert date(2027, 9, 1) not in curve.daily
    assert curve.notes[-1].code == "balance_filled"
    assert f"2027-06-15, 2027-06-17 to 2027-06-18, 2027-06-21 to 2027-06-30. --balance gave {price}," in curve.notes[-1]


@pytest.mark.parametrize(("traded", "fills"), [("2027-06-29", True), ("2027-06-15", False)])
def test_the_next_month_is_filled_only_once_it_has_expired(write, traded, fills):
    curve = read_curve(write(f"date,M1,M2,M3\n{traded},,28,29\n"), balance=26)
    assert (date(2027, 7, 31) in curve.daily) == fills
    assert curve.daily[date(2027, 6, 30)] == 26


def test_a_rule_without_its_quote_is_refused_and_so_is_a_file_without_a_date(write):
    with pytest.raises(InputError, match=r"no day-ahead quote. Pass --balance front_month \(25\) or --balance PRICE"):
        read_curve(write(MONTHS), balance="day_ahead")
    with pytest.raises(InputError, match="--as_of"):
        read_curve(write("Jul-27,25\nAug-27,28\n"), balance=24)


@pytest.mark.parametrize("price", [245, 2.45, -3])
def test_a_price_far_from_the_front_month_is_used_with_a_warning(write, price):
    with pytest.warns(PLFeedbackWarning, match=f"--balance is {price}, but the front month is 25"):
        assert read_curve(write(MONTHS), balance=price).daily[date(2027, 6, 30)] == price


@pytest.mark.parametrize("flags", [[], ["--balance", "24"]])
def test_a_valuation_date_that_was_not_moved_on_is_named_as_the_cause(write, flags):
    stale = write(TERMS.replace("06-16", "06-14"), "terms.yaml")
    with pytest.raises(InputError, match="give it `valuation_date: 2027-06-15`, and that day's inventory"):
        value([str(stale), str(write(MONTHS)), *flags])


def test_a_flag_with_nothing_to_fill_says_so(write):
    curve = with_balance(read_curve(write(MONTHS)), 24, date(2027, 7, 1))
    assert (min(curve.daily), curve.notes[-1].code) == (date(2027, 7, 1), "idle_flag")


def test_the_commands_name_the_flag_and_take_it(write, tmp_path, capsys):
    files = [str(write(TERMS, "terms.yaml")), str(write(MONTHS))]
    with pytest.raises(InputError, match=r"lacks the balance of the month. Pass --balance front_month \(25\)"):
        value(files)
    curve_command([files[1], "--balance", "20"])
    assert "2027-06-30,20.0\n2027-07-01,25.0" in capsys.readouterr().out
    value([*files, "--balance", "20", "--json", "--run_dir", str(tmp_path / "run")])
    assert f'"intrinsic": {1000 * 28 - 600 * 20}' in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:.*but the front month is")
@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text(max_size=8) | st.floats(), st.integers(0, 70), st.sets(st.integers(0, 150), min_size=1))
def test_no_price_changes_and_no_far_day_is_filled(rule, traded, quoted):
    start = date(2027, 1, 1)
    curve = ForwardCurve({start + timedelta(n): 1.0 + n for n in quoted}, trade_date=start + timedelta(traded))
    try:
        balance_rule(rule)
    except InputError:
        rule = 7
    filled = with_balance(curve, rule).daily
    assert curve.daily.items() <= filled.items()
    assert all(0 <= (day - curve.trade_date).days < 38 for day in filled.keys() - curve.daily.keys())
