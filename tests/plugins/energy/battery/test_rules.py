"""The simple rules: what they earn, that they keep the terms, and that they never look ahead."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from plfeedback_energy.battery.limits import follow
from plfeedback_energy.battery.rules import baselines
from tests.plugins.energy.battery.cases import battery, by_dynamic_programming, replayed, series_of, whole_batteries


def day(cheap, dear):
    prices = np.full(24, 50.0)
    prices[cheap], prices[dear] = 10, 90
    return prices


def test_each_plan_follows_its_own_expectation():
    prices = np.concatenate([*[day(3, 18)] * 6, day(5, 20), day(3, 20)])
    forecast = np.concatenate([prices[:-24], day(1, 3)])
    rules = baselines(battery(wear_cost=7, max_daily_cycles=1), series_of(prices, forecast=forecast), 7 * 24)
    profits = {name: each.profit for name, each in rules.items()}
    assert profits == pytest.approx({"yesterday": 33, "last_7_days": 33, "forecast": -47, "threshold": 73})
    assert [rules[name].bought.argmax() for name in ("yesterday", "last_7_days")] == [5, 3]


def test_a_day_ahead_battery_cannot_react_and_a_forecast_must_be_given():
    rules = baselines(battery(market="day_ahead"), series_of(np.tile(day(3, 18), 2)), 24)
    assert list(rules) == ["yesterday", "last_7_days"]


@pytest.mark.parametrize(("start", "hours"), [("2024-03-28T23:00", 119), ("2024-10-24T22:00", 121)])
def test_plans_go_by_the_clock_when_it_changes(start, hours):
    series = series_of(np.zeros(hours), start=start, zone="Europe/Berlin")
    series = replace(series, prices=day(5, 18)[series.local.astype("datetime64[h]").astype(int) % 24])
    for name, dispatch in baselines(battery(wear_cost=45, market="day_ahead"), series, 24).items():
        assert dispatch.daily_profit == pytest.approx([35] * 4), name


@pytest.mark.parametrize(("before", "after"), [(1, 4), (4, 1)])
def test_plans_carry_over_a_change_of_resolution(before, after):
    prices = np.concatenate([day(5, 18).repeat(before), day(5, 18).repeat(after)])
    minutes = [60 // before] * 24 * before + [60 // after] * 24 * after
    assert baselines(battery(wear_cost=45), series_of(prices, minutes), 24 * before)[
        "yesterday"
    ].profit == pytest.approx(35)


def test_without_history_a_rule_rests_and_says_so():
    rules = baselines(battery(wear_cost=45), series_of(np.tile(day(5, 18), 2)), 0)
    assert rules["last_7_days"].daily_profit == pytest.approx([0, 35])
    assert [note.code for note in rules["last_7_days"].notes] == ["short_history"]


def test_plans_spread_the_cycles_of_the_whole_period():
    rules = baselines(battery(max_cycles=2), series_of(np.tile(day(5, 18), 5)), 24)
    assert rules["yesterday"].daily_profit == pytest.approx([40] * 4)


@settings(max_examples=60)
@given(whole_batteries(hours=4), st.integers(0, 1000), st.integers(0, 20), st.integers(0, 19), st.booleans())
def test_rules_keep_the_terms_and_no_later_price_changes_a_decision(terms, seed, first, changed, is_day_ahead):
    terms = replace(terms, market="day_ahead" if is_day_ahead else "real_time")
    prices, forecast, others = np.random.default_rng(seed).normal(20, 50, (3, first + 20))
    series = series_of(prices, 240, start="2024-01-01T08:00", forecast=forecast)
    optimum = by_dynamic_programming(terms, series[first:])
    assume(optimum is not None)
    from_then = np.arange(len(series)) >= first + changed
    later_days = series.days > series.days[first + changed]
    other = replace(series, prices=np.where(from_then, others, prices), forecast=np.where(later_days, others, forecast))
    seen = baselines(terms, other, first)
    for name, dispatch in baselines(terms, series, first).items():
        assert replayed(terms, series[first:], dispatch.as_csv()) <= optimum + 1e-6
        fixed = ~(from_then if name == "threshold" else later_days)[first:]
        assert np.array_equal(dispatch.energy[fixed], seen[name].energy[fixed]), name


@settings(max_examples=150)
@given(whole_batteries(hours=4), st.lists(st.floats(-1, 6), min_size=1, max_size=20))
def test_any_wishes_are_followed_within_the_terms(terms, wishes):
    series = series_of(np.ones(len(wishes)), 240, start="2024-01-01T16:00")
    assume(by_dynamic_programming(terms, series) is not None)
    replayed(terms, series, follow(terms, series, np.array(wishes), np.array(wishes)).as_csv())
