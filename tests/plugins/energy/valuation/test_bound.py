import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from plfeedback.toolkit import sample_mean
from plfeedback_energy.storage import Storage
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation.bound import upper_bounds
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.lattice import Nodes, Stage
from plfeedback_energy.valuation.rolling import RollingIntrinsic
from plfeedback_energy.valuation.sample import draw_normals, follow
from scripts.references.storage_cases import OPTIMUM, PUBLISHED
from scripts.references.storage_reference import optimum
from tests.plugins.energy.support import MODEL, day, storage

PRICES = [20.0] * 12 + [23.0] * 12
STEPPED = {
    "capacity": 100,
    "injection": [[0, 17], [40, 7]],
    "withdrawal": [[0, 9], [30, 23]],
    "ratchets": "step",
    "final_inventory": 0,
    "injection_cost": 0.3,
    "limits": [{"date": day(15), "min": 55}],
    "model": {"mean_reversion": 30, "short_vol": 1.5},
}


def idle(step, levels, *others):
    return 0 * levels


@st.composite
def tables(draw):
    edges = [0, *draw(st.lists(st.integers(1, 99), max_size=3, unique=True))]
    return [[edge, draw(st.floats(1, 60))] for edge in edges]


@given(tables(), tables(), st.sampled_from(["linear", "step"]), st.integers(0, 99), st.sampled_from([0, 0.1]))
def test_the_inner_maximum_is_never_understated_between_nodes(injection, withdrawal, ratchets, seed, loss):
    terms = {"capacity": 100, "injection": injection, "withdrawal": withdrawal, "ratchets": ratchets}
    terms |= {"inventory_loss": f"{100 * loss}%", "inventory_cost": 2}
    deal = storage([10] * 4, initial_inventory=50, injection_cost=1, withdrawal_fuel=0.1, **terms).deal
    random, later = np.random.default_rng(seed), Nodes(deal.asset, 4, 7)
    values = 10 * later.levels + 60 * random.standard_normal(len(later.levels))
    stage = Stage(later.earlier(values), later)
    nodes, trend = stage.nodes.levels, 10 * stage.nodes.levels + random.standard_normal(len(stage.nodes.levels))
    ceiling = stage.upper_envelope(values[:, None], np.array([10.0]), trend[:, None])[:, 0]

    starts = random.uniform(nodes[0], nodes[-1], 400)
    held = starts * (1 - loss)
    low, high = held - deal.asset.at[3].withdrawal.at_each(starts), held + deal.asset.at[3].injection.at_each(starts)
    ends = np.linspace(low.clip(min=0), high.clip(max=100), 300)
    worth = np.interp(ends, later.levels, values) - (ends - held) * np.where(ends > held, 11, 9) - 2 * starts
    assert (worth.max(0) <= np.interp(starts, nodes, ceiling) + 1e-5).all()


@pytest.mark.parametrize("years", [1 / 365, 0.1])
@pytest.mark.parametrize("terms", [{"injection_cost": 1}, {"final_value": 10, "valuation_date": day(-200)}])
def test_the_penalty_has_mean_zero_whatever_the_values(years, terms):
    deal = storage([10] * 90, capacity=1, injection=1, withdrawal=1, model=MODEL, **terms).deal
    basis, before = deal.model.basis(deal.asset.fixed_amount, coarse=False), np.array([[0.1, -0.2]])
    values = np.random.default_rng(0).standard_normal(len(basis.grid(60)))
    line = np.linspace(-7, 7, 141)
    normals = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    weights = np.exp(-(normals**2).sum(1) / 2)
    after = before * [np.exp(-4 * years), 1] + normals @ np.linalg.cholesky(deal.model.parameters.covariance(years)).T
    by_quadrature = values @ basis.expected(60, after, 0.0) @ weights / weights.sum()
    assert (values @ basis.expected(60, before, years)).item() == pytest.approx(by_quadrature, abs=1e-7)


@pytest.mark.parametrize(("cells", "looseness"), [(3, 0.5), (200, 0.003)])
def test_the_bound_holds_on_any_grid_and_is_tight_on_a_fine_one(cells, looseness):
    problem = storage(PRICES, **STEPPED)
    best = optimum({"start": day(0), "end": day(24)} | STEPPED, problem.curve.rows())
    rolled = follow(problem.deal, draw_normals(problem.deal, 200, 0), RollingIntrinsic(problem.deal, 7))
    grid = ValueGrid(problem.deal, cells)
    bound = sample_mean(bounds := upper_bounds(grid, rolled))
    assert best - 3 * bound.stderr - 1e-4 * best <= bound.value <= best * (1 + looseness)
    assert (grid.variance_reduced([rolled])[0] <= bounds + 1e-5).all()


def test_published_optimum_with_correlation_fees_and_an_early_valuation():
    deal = Storage(*PUBLISHED["B"]).deal
    grid, sample = ValueGrid(deal, 200), follow(deal, draw_normals(deal, 32, 0), idle)
    assert grid.value == pytest.approx(OPTIMUM["B"], rel=1e-4)
    assert upper_bounds(grid, sample).mean() == pytest.approx(OPTIMUM["B"], rel=2e-4)


def test_a_short_swing_a_year_ahead_is_a_strip_of_calls():
    model = {"mean_reversion": 4, "short_vol": 0.7, "long_vol": 0.4, "correlation": 0.5}
    deal = Swing(days=10, first_day=365, daily_max=1, total_min=0, total_max=10, **model).deal
    t = np.arange(365, 375) / 365
    variances = 0.7**2 * -np.expm1(-8 * t) / 8 + 2 * 0.5 * 0.7 * 0.4 * -np.expm1(-4 * t) / 4 + 0.4**2 * t
    by_black = 20 * (2 * ndtr(np.sqrt(variances) / 2) - 1).sum()
    grid = ValueGrid(deal, 10)
    bound = sample_mean(upper_bounds(grid, follow(deal, draw_normals(deal, 128, 0), idle)))
    assert grid.value == pytest.approx(by_black, rel=2e-3)
    assert abs(bound.value - by_black) < 3 * bound.stderr < 0.005 * by_black


def test_rolling_solves_the_curve_that_each_path_sees():
    terms = {"capacity": 10, "injection": 2, "withdrawal": 5, "injection_cost": 0.1, "final_inventory": 0}
    deal = storage(PRICES, valuation_date=day(-60), model=MODEL | {"mean_reversion": 20}, **terms).deal
    rolled = follow(deal, draw_normals(deal, 3, 0), RollingIntrinsic(deal, period=24))
    times = np.arange(24) / 365
    halves = [
        (deal.model.parameters.covariance(t).sum() - deal.model.parameters.covariance(t + 60 / 365).sum()) / 2
        for t in times
    ]
    for (short, long), moves in zip(rolled.factors[0], rolled.moves.T, strict=True):
        curve = PRICES * np.exp(short * np.exp(-20 * times) + long + halves)
        by_highs = best_schedule(storage(curve.tolist(), **terms).deal).value
        assert -moves @ curve - 0.1 * moves.clip(min=0).sum() == pytest.approx(by_highs)


def test_rolling_meets_every_term_and_gains_on_the_intrinsic_value():
    deal = storage(PRICES, **STEPPED).deal
    rolled = follow(deal, draw_normals(deal, 2000, 0), RollingIntrinsic(deal, 7, cells=25))
    before = rolled.levels[:-1] + 1e-9
    assert (rolled.moves <= np.where(before < 40, 17, 7) + 1e-7).all()
    assert (rolled.moves >= np.where(before < 30, -9, -23) - 1e-7).all()
    assert rolled.levels[15].min() >= 55 - 1e-7
    np.testing.assert_allclose(rolled.levels[-1], 0, atol=1e-7)
    profit = sample_mean(rolled.profits(deal))
    assert profit.value > best_schedule(deal).value + 3 * profit.stderr
