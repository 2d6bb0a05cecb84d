"""Each term of a storage contract, alone and with the others, against exact programmes."""

import math
import re
from datetime import date

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from plfeedback import InputError
from plfeedback.analysis.evaluation import evaluate
from plfeedback.policies.time_state import TimeStateNetwork
from plfeedback.toolkit import sample_mean
from plfeedback_energy.schedule import Schedule
from plfeedback_energy.target_levels import TargetLevels
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.bound import upper_bounds
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.rolling import RollingIntrinsic
from plfeedback_energy.valuation.sample import draw_normals, follow
from tests.plugins.energy import exact
from tests.plugins.energy.support import MODEL, START, day, integer_contracts, storage
from tests.support import network, quick, simulator

PRICES = [20, 20, 23, 23, 19, 19, 19, 24, 24, 21, 21, 25]
BASE = {"start": day(0), "end": day(12), "capacity": 10, "injection": 3, "withdrawal": 4, "injection_cost": 0.1}
RANDOM = {"model": {"mean_reversion": 60, "short_vol": 2.0}}
TERMS = {
    "periods": {
        "periods": [
            {"from": day(3), "to": day(8), "injection": 1, "withdrawal_cost": 0.5, "injection_fuel": 0.03},
            {"from": day(6), "to": day(7), "injection": 0, "withdrawal": 0, "inventory_cost": 0.2},
        ]
    },
    "percentages": {"initial_inventory": "20%", "limits": [{"date": day(9), "min": "60%", "max": "90%"}]},
    "final_value": {"final_value": 23.5},
    "inventory_cost": {"inventory_cost": 0.15},
    "inventory_loss": {"inventory_loss": 0.004},
    "max_cycles": {"max_cycles": 1.2},
    "interest": {"interest_rate": [[day(3), 0.01], [day(10), 0.2], [day(90), -0.1]], "settlement_day": 20},
    "under way": {"valuation_date": day(2), "initial_inventory": 5, "limits": [{"date": day(1), "min": 9}]},
}
EVERY = {key: value for name in reversed(TERMS) for key, value in TERMS[name].items()} | {"injected_so_far": 3}
CASES = TERMS | {"all": EVERY, "all but a loss": EVERY | {"inventory_loss": 0}}
each_case = pytest.mark.parametrize("terms", [BASE | terms for terms in CASES.values()], ids=list(CASES))


def unit_for(terms):
    return 1.0 if not terms.get("inventory_loss") else 0.25 if "max_cycles" in terms else 0.125


def worst_breach(terms, levels, moves):
    facts = exact.Facts(terms)
    return max(facts.breach(*path) for path in zip(levels.T.tolist(), moves.T.tolist(), strict=True))


@each_case
def test_with_certain_prices_the_schedule_and_its_simulation_are_exact(terms):
    problem, best = storage(PRICES, **terms), exact.intrinsic(terms, PRICES)
    assert abs(best - exact.intrinsic(BASE, PRICES)) > 0.1
    assert best_schedule(problem.deal).value == pytest.approx(best, rel=1e-8)
    followed = simulator(problem, "exact", Schedule(problem, problem.grid), problem.grid.steps, "eager")
    assert evaluate(followed).value == pytest.approx(best, rel=1e-6)


@each_case
def test_the_grid_its_policy_and_the_bound_close_on_the_optimum(terms):
    terms = terms | RANDOM
    deal, best = storage(PRICES, **terms).deal, exact.optimum(terms, PRICES, unit_for(terms))
    grid, normals = ValueGrid(deal), draw_normals(deal, 200, 0)
    own, rolled = (follow(deal, normals, decide) for decide in (grid.decide, RollingIntrinsic(deal, 2)))
    (value, rolling), bound = (
        map(sample_mean, grid.variance_reduced([own, rolled])),
        sample_mean(upper_bounds(grid, own)),
    )
    doubt = (4e-3 if terms.get("inventory_loss") else 1e-4) * best  # With a loss the exact programme interpolates.
    assert grid.value == pytest.approx(best, abs=0.003 * best + doubt)
    assert 0.997 * best < value.value < best + 3 * value.stderr + doubt
    assert best - 3 * bound.stderr - doubt < bound.value < (1.007 if deal.asset.budget_binds else 1.003) * best
    assert exact.intrinsic(terms, PRICES) < rolling.value < value.value
    assert max(worst_breach(terms, each.levels, each.moves) for each in (own, rolled)) < 1e-7


@pytest.mark.slow
def test_the_network_learns_the_optimum_on_the_fast_path():
    terms = BASE | EVERY | RANDOM
    problem = storage(PRICES, **terms)
    solution = quick(problem, 300, time_steps=problem.grid.steps, batch_size=256)
    assert solution.estimate.value == pytest.approx(exact.optimum(terms, PRICES, unit_for(terms)), rel=0.015)
    assert solution._simulator.engine == "fast"
    paths = solution.simulate(200)
    assert worst_breach(terms, paths.states[..., 0], paths.controls[..., 0]) < 1e-4


def test_the_delta_under_every_term_is_the_slope_of_the_optimum():
    terms = BASE | CASES["all but a loss"] | RANDOM
    deal = storage(PRICES, **terms).deal
    (delta,) = risk.deltas(deal, follow(deal, draw_normals(deal, 4000, 0), ValueGrid(deal).decide)).values()
    up, down = (exact.optimum(terms, [price + shift for price in PRICES]) for shift in (0.05, -0.05))
    assert delta.mean() == pytest.approx((up - down) / 0.1, abs=4 * sample_mean(delta).stderr)


@st.composite
def further_terms(draw, days):
    rates, dates = st.sampled_from([0, 0, 1, 5]), st.integers(0, days - 1)
    periods = [
        {"from": day(min(span)), "to": day(max(span)), draw(st.sampled_from(["injection", "withdrawal"])): draw(rates)}
        for span in draw(st.lists(st.tuples(dates, dates), max_size=2))
    ]
    cycles = draw(
        st.sampled_from([{}, {"max_cycles": 0}, {"max_cycles": 0.25}, {"max_cycles": 0.5}, {"max_cycles": 1}])
    )
    return cycles | {"periods": periods, "final_value": draw(st.sampled_from([0, 12]))}


def generated(data, **changes):
    days, terms = data.draw(integer_contracts())
    terms = {key: value for key, value in terms.items() if value is not None} | data.draw(further_terms(days))
    prices = data.draw(st.lists(st.integers(5, 15), min_size=days, max_size=days))
    return terms | {"start": day(0), "end": day(days)} | changes, prices


@settings(max_examples=80)
@given(st.data(), st.sampled_from([0, 0.004]), st.integers(0, 6), st.integers(0, 6))
def test_flat_rates_are_refused_or_solved_as_a_linear_programme_does(data, loss, injection, withdrawal):
    terms, prices = generated(data, inventory_loss=loss, injection=injection, withdrawal=withdrawal, inventory_cost=0.1)
    if (best := exact.intrinsic(terms, prices)) is None:
        with pytest.raises(InputError, match=r"2027-04-0\d"):
            storage(prices, **terms)
    else:
        assert best_schedule(storage(prices, **terms).deal).value == pytest.approx(best, abs=1e-5)


@settings(max_examples=60)
@given(st.data(), st.sampled_from([0, 0.004]), st.sampled_from([TargetLevels, TimeStateNetwork]), st.integers(0, 99))
def test_stepped_rates_are_refused_or_every_path_of_any_policy_meets_every_term(data, loss, cls, seed):
    terms, prices = generated(data, inventory_loss=loss)
    try:
        problem = storage(prices, model={"mean_reversion": 100, "short_vol": 10}, **terms)
    except InputError:
        assert loss or exact.optimum(terms, prices) < -exact.FINE / 2
        return
    policy = network(problem, len(prices), cls, seed)
    for layer in policy.layers:
        layer.data.mul_(5)
    sim = simulator(problem, "exact", policy, len(prices), "eager")
    paths = sim.paths(sim.path_source().batch(16, (seed,)), record=True)
    assert worst_breach(terms, paths.states[..., 0], paths.controls[..., 0]) < 1e-4


@settings(max_examples=25)
@given(st.data())
def test_with_stepped_rates_no_schedule_of_whole_units_beats_the_intrinsic_one(data):
    terms, prices = generated(data)
    assume((best := exact.optimum(terms, prices)) > -exact.FINE / 2)
    problem = storage(prices, **terms)
    # It may also stop just under a step, which whole units cannot.
    found = best_schedule(problem.deal)
    assert (found.value >= best - 1e-5, found.gap) == (True, 0)
    assert exact.Facts(terms).breach(found.levels, problem.deal.asset.moves_of(found.levels)) < 1e-5


def test_the_seasonal_factor_prices_a_spread_option():
    """With one day to inject and one to withdraw, a storage is an option to exchange one forward for another."""
    model = MODEL | {"seasonal_vol": 0.5}
    terms = {"capacity": 1, "injection": 0, "withdrawal": 0, "valuation_date": day(-600)}

    def by_margrabe(buy, sell, seasonal_vol):
        def weight(n):
            return math.cos(2 * math.pi * ((START - date(2027, 2, 1)).days + n) / 365.25) / 2

        years, fading = (600 + buy) / 365, 1 - math.exp(-4 * (sell - buy) / 365)
        short = fading**2 * 0.49 * (1 - math.exp(-8 * years)) / 8
        spread = math.sqrt(short + (seasonal_vol * (weight(sell) - weight(buy))) ** 2 * years)
        return 20 * (2 * norm.cdf(spread / 2) - 1)

    periods = [{"date": day(10), "injection": 1}, {"date": day(39), "withdrawal": 1}]
    problem = storage([20] * 40, periods=periods, model=model, **terms)
    deal, best = problem.deal, by_margrabe(10, 39, 0.5)
    assert best > 2 * by_margrabe(10, 39, 0)
    grid = ValueGrid(deal, cells=2)
    sample = follow(deal, draw_normals(deal, 2000, 0), grid.decide)
    value, slope = (
        sample_mean(grid.variance_reduced([sample])[0]),
        sample_mean(risk.sensitivities(deal, sample)["seasonal_vol"]),
    )
    assert value.value == pytest.approx(best, abs=3 * value.stderr + 0.01 * best)
    assert best * 0.98 < upper_bounds(grid, sample.first(200)).mean() < best * 1.1
    by_bump = (by_margrabe(10, 39, 0.51) - by_margrabe(10, 39, 0.49)) / 0.02
    assert slope.value == pytest.approx(by_bump, abs=4 * slope.stderr)

    def by_the_grid(t, x):
        n, x = round((t.item() - problem.start_time) * 365), x.double().numpy()
        return torch.tensor(grid.decide(n, x[:, 0], x[:, 1:], 0 * x[:, 0])).float()[:, None]

    estimate = evaluate(simulator(problem, "exact", by_the_grid, 40, "eager"), paths=1024)
    assert estimate.value == pytest.approx(best, abs=4 * estimate.stderr)


def test_a_step_of_several_days_adds_up_their_rates_and_losses():
    periods = [{"from": day(1), "to": day(2), "injection": [[0, 4], [5, 2]], "injection_cost": 3}]
    terms = {"capacity": 10, "injection": 1, "withdrawal": 1, "inventory_loss": 0.004, "inventory_cost": 0.5}
    first, second = storage([10] * 4, periods=periods, **terms).on_grid(2).deal.asset.at
    assert [first.injection.at(level) for level in (0, 2.5, 9)] == [5, 4, 3]
    assert (first.kept, first.inventory_cost, second.injection_cost) == pytest.approx((0.996**2, 1, 1.5))


def test_a_grid_too_large_to_keep_gives_the_same_values():
    deal = storage(PRICES, **BASE | RANDOM).deal
    whole = ValueGrid(deal, 20)
    thinned = ValueGrid(deal, 20, memory=0)
    assert len(thinned._kept) == 5
    for n in [*range(13), 7, 2]:
        np.testing.assert_array_equal(thinned.values(n), whole.values(n))


def test_with_a_loss_the_advice_on_max_cycles_works_and_the_schedule_is_followed_exactly():
    terms = {"capacity": 1e5, "injection": [[0, 5e3], ["30%", 9e3], ["90%", 0]], "withdrawal": 1e4, "ratchets": "step"}
    terms |= {"inventory_loss": "0.5%", "final_inventory": "80%"}
    prices = [30 + n / 3 for n in range(30)]
    with pytest.raises(InputError, match="Raise max_cycles by") as refusal:
        storage(prices, max_cycles=0.8, **terms)
    problem = storage(prices, max_cycles=0.8 + float(re.search(r"cycles by ([\d.]+)", str(refusal.value))[1]), **terms)
    for each in (problem, storage(prices, max_cycles=0.83, **terms)):
        followed = evaluate(simulator(each, "exact", Schedule(each, each.grid), 30, "eager"))
        assert followed.value == pytest.approx(best_schedule(each.deal).value, rel=1e-8)
