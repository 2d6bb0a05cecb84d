"""The best dispatch on known prices, against sums done by hand and against dynamic programming."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plfeedback import InputError, PLFeedbackError
from plfeedback_energy.battery.dispatch import Dispatch
from plfeedback_energy.battery.foresight import MAX_PERIODS, foresight, plan
from tests.plugins.energy.battery.cases import battery, by_dynamic_programming, replayed, series_of, whole_batteries

EACH_WAY = {"charge_efficiency": "90%", "discharge_efficiency": "90%"}
AUTUMN = series_of([10, 10, 90, 90, *[10] * 21], start="2024-10-26T22:00", zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("terms", "series", "right"),
    [
        (EACH_WAY | {"initial_energy": "100%", "final_energy": "100%"}, series_of([-100] * 3), 100 / 0.9 - 90),
        ({"energy": 2}, series_of([10] * 4 + [50] * 4, 15), 40),
        ({"energy": 2, "efficiency": "90%"}, series_of([20, 100]), 70),
        ({}, series_of([5, -20, 5, 60]), 80),
        ({"energy": 2}, AUTUMN, 160),
        ({"initial_energy": 1, "final_value": 60}, series_of([30, 40]), 60),
        ({"wear_cost": 10}, series_of([20, 28]), 0),
        ({"max_cycles": 2}, series_of([20, 50, 10, 80, 30, 60, 15, 90]), 145),
        ({"max_daily_cycles": 2}, series_of([20, 50, 10, 80, 30, 60, 15, 90]), 145),
        ({"buy_fee": 3, "sell_fee": 4, "efficiency": 0.64}, series_of([20, 104]), 64 - 23),
        ({"energy": 3}, series_of([10, 50, 40, 30], [120, 30, 15, 60]), 25 + 10 + 30 - 17.5),
        ({"max_daily_cycles": 1}, series_of([0, 9, 0, 9], start="2024-01-01T21:00", zone="Europe/Berlin"), 18),
        ({"max_daily_cycles": 1}, series_of([0, 9, 0, 9], start="2024-01-01T21:00"), 9),
        ({}, series_of([0]), 0),
    ],
)
def test_small_cases(terms, series, right):
    best = foresight(battery(**terms), series)
    assert best.profit == pytest.approx(right, abs=1e-9)
    assert best.notes == ()


def check_against_the_programme(terms, series, **options):
    right = by_dynamic_programming(terms, series)
    if right is None:
        with pytest.raises(InputError, match=r"final_energy .* cannot be reached"):
            foresight(terms, series, **options)
        return
    best = foresight(terms, series, **options)
    assert replayed(terms, series, best.as_csv()) == pytest.approx(best.profit, abs=1e-8)
    assert best.profit == pytest.approx(right, rel=1e-6, abs=1e-6)
    assert best.notes == ()


@settings(max_examples=200)
@given(whole_batteries(hours=4), st.lists(st.tuples(st.integers(-90, 90), st.integers(1, 4)), min_size=1, max_size=8))
def test_any_short_series_is_solved_exactly(terms, runs):
    check_against_the_programme(terms, series_of(np.repeat(*zip(*runs, strict=True)), 240))


@settings(max_examples=40)
@given(whole_batteries(hours=6, most_cycles=10), st.integers(0, 1000), st.sampled_from([-20, 30, 200]))
def test_a_series_that_is_cut_into_pieces_is_solved_exactly(terms, seed, mean):
    shocks = np.random.default_rng(seed).normal(size=(2, 240))
    prices = (mean + 30 * shocks[0] + 5 * shocks[1].cumsum()).round()
    check_against_the_programme(terms, series_of(prices, 360), piece=1)


def test_a_price_far_beyond_any_window_changes_the_first_decision():
    prices = np.array([10, *np.tile([50, 51], 400), 500])
    assert foresight(battery(wear_cost=100), series_of(prices), piece=1).profit == pytest.approx(390)


@pytest.mark.parametrize(("size", "money"), [(1e-4, 1e-3), (1e4, 1e5)])
def test_units_change_nothing(size, money):
    prices = np.random.default_rng(0).normal(20, 60, 300)
    usual = foresight(battery(energy=2, efficiency=0.8), series_of(prices), piece=1)
    scaled = foresight(battery(power=size, energy=2 * size, efficiency=0.8), series_of(money * prices), piece=1)
    assert scaled.profit == pytest.approx(size * money * usual.profit, rel=1e-7)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ({"final_energy": 4}, "charge_power lets the store rise by only 3 MWh"),
        ({"initial_energy": 4, "final_energy": 0}, "discharge_power lets the store fall by only 3 MWh"),
        ({"final_energy": 3, "max_daily_cycles": 0.5}, "max_daily_cycles lets the store rise by only 2 MWh"),
    ],
)
def test_an_end_out_of_reach_names_the_term_in_the_way(terms, named):
    with pytest.raises(InputError, match=named):
        foresight(battery(energy=4, **terms), series_of([1, 2, 3]))


def test_too_many_periods_are_refused():
    with pytest.raises(InputError, match="1,100,001 periods"):
        foresight(battery(), series_of(np.zeros(MAX_PERIODS + 1), 5))


def test_a_plan_takes_its_ends_and_its_allowance_from_the_caller():
    terms, prices, hours = battery(energy=2, final_energy=2, max_cycles=9), np.array([10.0, 20, 50]), np.ones(3)
    assert plan(terms, prices, hours, 1) == pytest.approx([2, 1, 0])
    assert plan(terms, prices, hours, 0, final_energy=1) == pytest.approx([1, 2, 1])
    assert plan(terms, prices, hours, 0, final_value=60, allowance=1.5) == pytest.approx([1, 1.5, 1.5])


@pytest.mark.parametrize(
    ("terms", "bought", "sold", "breach"),
    [
        ({}, [1, 0.5], [0, 0.5], "01:00, it charges and discharges at once"),
        ({}, [1, -0.5], [0, 0], "01:00, an amount is negative"),
        ({"charge_power": 0.5}, [1, 0], [0, 0], "00:00, charge_power"),
        ({"discharge_power": 0.5}, [1, 0], [0, 1], "01:00, discharge_power"),
        ({}, [1, 0.1], [0, 0], "01:00, the store is above energy, by 0.1"),
        ({}, [0, 0], [0.1, 0], "00:00, the store is below min_energy"),
        ({"max_daily_cycles": 0.5}, [0.3, 0.3], [0, 0], "01:00, max_daily_cycles"),
        ({"max_cycles": 0.5}, [0.3, 0.3], [0, 0], "01:00, max_cycles"),
        ({"final_energy": 0}, [0.3, 0], [0, 0], "01:00, final_energy"),
        ({}, [np.nan, 0], [0, 0], "00:00"),
    ],
)
def test_each_breach_is_found(terms, bought, sold, breach):
    with pytest.raises(PLFeedbackError, match=breach):
        Dispatch(replace(battery(), **terms), series_of([1, 2]), np.array(bought), np.array(sold)).checked()
