import json

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import quad

from plfeedback import InputError, PLFeedbackWarning, load
from plfeedback_energy.prices.spikes import Spikes, gain_over
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.bound import upper_bounds
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.sample import draw_normals, follow
from tests.plugins.energy.support import MODEL, day, files, printed, storage

SLOW = {"mean_reversion": 1, "short_vol": 0.1, "spike_rate": 1, "spike_size": 0.25, "spike_decay": 4}
FAST = {"spike_rate": 30, "spike_size": 0.2, "spike_decay": 200}
ALONE = {"mean_reversion": 0, "short_vol": 0} | FAST
STORE = {"capacity": 6, "injection": 1, "withdrawal": 2, "injection_cost": 0.2}


def swing(model, first_day=93, days=31, **terms):
    terms |= {"kind": "swing", "valuation_date": day(-first_day), "start": day(0), "end": day(days), "model": model}
    return Swing(contract={"strike": 30, "daily_max": 1} | terms, curve=[[day(0), day(days), 30.0]])


def jump_by_jump(model, years, paths, seed=0):
    """The spike after so many years, from its definition."""
    generator = np.random.default_rng(seed)
    owners = np.arange(paths).repeat(generator.poisson(model["spike_rate"] * years, paths))
    ages, sizes = generator.uniform(0, years, len(owners)), generator.exponential(model["spike_size"], len(owners))
    return np.bincount(owners, sizes * np.exp(-model["spike_decay"] * ages), paths)


def moment(model, years, power):
    """The mean of exp(power * spike)."""
    size, kept = power * model["spike_size"], np.exp(-model["spike_decay"] * years)
    return ((1 - size * kept) / (1 - size)) ** (model["spike_rate"] / model["spike_decay"])


def strip_of_calls(model, days):
    """Of calls struck at a forward of 30, by the Fourier formula of Lewis (2001)."""
    years, reversion = np.array(days) / 365, model["mean_reversion"]
    variances = model["short_vol"] ** 2 * -np.expm1(-2 * reversion * years) / (2 * reversion)

    def integrand(u):
        power = 0.5 + 1j * u
        spikes = moment(model, years, power) / moment(model, years, 1) ** power
        return (np.exp(variances * power * (power - 1) / 2) * spikes).real.sum() / (u**2 + 0.25)

    return 30 * (len(years) - quad(integrand, 0, np.inf, epsabs=1e-11, epsrel=1e-11, limit=200)[0] / np.pi)


def idle(deal, normals):
    return follow(deal, normals, lambda n, levels, *_: 0 * levels)


def is_near(values, truth, slack=0.0):
    return abs(values.mean() - truth) < 4 * values.std() / len(values) ** 0.5 + slack


@pytest.mark.parametrize(
    ("rate", "size", "decay", "days"),
    [(4, 0.4, 200, 1), (4, 0.9, 200, 365), (365, 0.02, 30, 365), (1e-3, 0.5, 1e-4, 1), (20, 0.1, 1e5, 1)],
)
def test_the_tabulated_gain_has_the_moments_of_the_closed_form(rate, size, decay, days):
    powers, model = np.array([0.1, 0.5, 1.0]), {"spike_rate": rate, "spike_size": size, "spike_decay": decay}
    found = gain_over(Spikes(rate, size, decay), days / 365, 64).means(powers)
    np.testing.assert_allclose(np.log(found), np.log(moment(model, days / 365, powers)), rtol=2e-3)


@pytest.mark.parametrize("model", [SLOW, ALONE, SLOW | {"spike_rate": 40, "spike_size": 0.05}])
def test_simulated_spikes_have_the_law_of_spikes_drawn_jump_by_jump(model):
    deal = swing(model, days=8).deal
    spikes = idle(deal, draw_normals(deal, 40_000, 0)).factors[..., -1]
    for date in (0, 8):
        brute = jump_by_jump(model, (93 + date) / 365, 40_000)
        assert stats.ks_2samp(spikes[date].round(5), brute.round(5)).pvalue > 1e-3


def test_float32_reaches_as_far_into_the_tail():
    problem, z = swing(ALONE), torch.linspace(-3, 8, 200, dtype=torch.float64)[:, None]
    t, x = torch.tensor(problem.start_time), torch.zeros(200, problem.state_dim)
    single, double = (problem.step(t.to(w), t.to(w), x.to(w), x[:, :1].to(w), w) for w in (z.float(), z))
    assert double[-1, -1] > 5
    torch.testing.assert_close(single, double.float(), rtol=1e-5, atol=1e-5)


def test_forward_prices_follow_the_closed_form():
    model = swing(MODEL | FAST).model
    for step in (0, 30):
        assert model.price(step, np.zeros((1, 3)), steps_before=93 + step) == pytest.approx(30, rel=2e-5)
    factors, years = np.array([[0.1, -0.2, 0.8]]), 3 / 365
    by_spikes = np.exp(0.8 * np.exp(-200 * years)) * moment(FAST, years, 1) / moment(FAST, 103 / 365, 1)
    expected = swing(MODEL).model.price(10, factors[:, :2], steps_before=3) * by_spikes
    assert model.price(10, factors, steps_before=3) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("first_day", [1, 93])
def test_the_basis_and_the_price_have_the_means_of_the_very_law_that_is_simulated(first_day):
    deal, z = swing(ALONE, first_day, days=2).deal, np.linspace(-8, 10, 40_001)
    basis, shares = deal.model.basis(30, coarse=False), stats.norm.pdf(z) * (z[1] - z[0])
    values = np.random.default_rng(0).normal(size=len(basis.grid(0)))
    first = idle(deal, np.tile(z[:, None], (3, 1, 1))).factors[0]
    before, after = idle(deal, np.stack([0 * z + 2, z, z])[..., None]).factors[:2]
    for date, start, ends, years in (
        (0, 0 * first, first, deal.decisions.times[0]),
        (1, before, after, deal.decisions.dt),
    ):
        mean = values @ basis.expected(date, ends, 0.0) @ shares
        assert values @ basis.expected(date, start[:1], years) == pytest.approx(mean, abs=2e-5)
    assert deal.model.price(0, first) @ shares == pytest.approx(30, rel=1e-7)
    assert deal.model.price(1, after) @ shares == pytest.approx(
        deal.model.price(1, before[:1], steps_before=1), rel=1e-7
    )


@pytest.mark.parametrize("model", [ALONE, MODEL | FAST, MODEL | FAST | {"seasonal_vol": 0.3}])
def test_the_grid_steps_back_by_the_same_means(model):
    deal = storage([20.0] * 4, model=model, **STORE).deal
    basis = deal.model.basis(0.2, coarse=True)
    values, some = np.random.default_rng(0).normal(size=(2, len(basis.grid(2)))), slice(None, None, 7)
    expected = values @ basis.expected(2, basis.grid(1)[some], deal.decisions.dt)
    np.testing.assert_allclose(basis.stepped_back(2, values)[:, some], expected, atol=1e-7)


def bracket(deal, cells, paths=256):
    grid = ValueGrid(deal, cells)
    sample = follow(deal, draw_normals(deal, paths, 0), grid.decide)
    return grid.variance_reduced([sample])[0], upper_bounds(grid, sample)


def test_a_swing_with_no_limit_is_worth_a_strip_of_calls():
    truth = strip_of_calls(SLOW, range(93, 124))
    assert truth == pytest.approx(40.1289, abs=1e-4)
    for values in bracket(swing(SLOW).deal, 31):
        assert is_near(values, truth, 1e-4 * truth)
        assert values.std() < 0.01 * truth


def test_a_limited_swing_agrees_with_a_dynamic_programme_on_spikes_drawn_jump_by_jump():
    spikes, gains = np.linspace(0, 2, 201) ** 2, np.sort(jump_by_jump(ALONE, 1 / 365, 4_000_000))
    atom = (gains == 0).mean()
    groups = np.array_split(np.exp(gains[gains > 0]), 300)
    jumps, shares = np.log([1, *map(np.mean, groups)]), np.array([atom, *[(1 - atom) / 300] * 300])
    ends, values = np.exp(spikes[:, None] * np.exp(-200 / 365) + jumps), np.zeros((4, len(spikes)))
    for n in reversed(range(20)):
        later = np.array([np.interp(ends, np.exp(spikes), each) @ shares for each in values])
        margin = 30 * np.exp(spikes) / moment(ALONE, n / 365, 1) - 30
        values = np.vstack([later[:1], np.maximum(later[1:], later[:-1] + margin)])
    for found in bracket(swing(ALONE, 0, days=20, total_max=3).deal, 3, 1024):
        assert found.mean() == pytest.approx(values[3, 0], rel=6e-3)


@pytest.mark.parametrize(
    "terms", [{"model": MODEL | FAST | {"seasonal_vol": 0.3}}, {"model": MODEL | FAST, "max_cycles": 0.5}]
)
def test_the_bound_closes_on_a_store_with_other_factors_and_terms(terms):
    values, bounds = bracket(storage([20.0] * 5 + [21.0] * 5, **STORE, **terms).deal, 6, 64)
    assert -0.002 < bounds.mean() / values.mean() - 1 < 0.02


def test_sensitivities_and_deltas_match_those_of_the_strip_of_calls():
    model, days = SLOW | {"spike_rate": 12, "spike_size": 0.1, "spike_decay": 60}, range(10, 18)
    deal = swing(model, 10, days=8).deal
    sample = follow(
        deal, draw_normals(deal, 60_000, 0), lambda n, _, factors, __: 1.0 * (deal.model.price(n, factors) > 30)
    )
    slopes, value = risk.sensitivities(deal, sample), strip_of_calls(model, days)
    assert list(slopes) == list(model)
    for name, slope in slopes.items():
        truth = (strip_of_calls(model | {name: model[name] * 1.0001}, days) - value) / (model[name] * 1e-4)
        assert is_near(slope, truth)
        assert slope.std() / 60_000**0.5 < 0.05 * abs(truth)
    # The value is homogeneous in the forward and the strike.
    assert is_near(30 * sum(risk.deltas(deal, sample).values()) - 30 * sample.moves.sum(0), value)


def test_the_hedge_of_a_jump_has_no_mean():
    problem, z = storage([20.0] * 4, model=ALONE, **STORE), torch.linspace(-8, 10, 40_001, dtype=torch.float64)[:, None]
    x = z.new_tensor([4, 0, 0, 0.3]).expand(len(z), -1)
    gains = problem.control_variate(z.new_tensor(0), z.new_tensor(1 / 365), x, 0 * z, z).numpy()
    shares = stats.norm.pdf(z[:, 0].numpy())
    assert abs(gains @ shares) < 1e-6 * (np.abs(gains) @ shares)


@pytest.mark.parametrize("model", [MODEL | FAST, ALONE, SLOW])
def test_the_first_move_is_for_a_price_at_the_forward(model):
    prices = swing(model).model
    assert prices.price(0, prices.likeliest_at_forward()[None]) == pytest.approx(30)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spike_size": None, "spike_decay": None}, "go together. Add spike_size and spike_decay"),
        ({"spike_size": 40}, "spike_size is 40, but from 1 up the price has no mean"),
        ({"spike_decay": 0}, "spike_decay is 0"),
        ({"spike_rate": 240, "spike_decay": 0.5}, "spikes pile up faster than they fade"),
    ],
)
def test_impossible_spikes_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        swing(SLOW | change)


def test_spikes_alone_need_positive_prices():
    with pytest.raises(InputError, match="needs positive prices"):
        storage([20.0, -1.0], model=ALONE, **STORE)


def test_spikes_that_paths_would_miss_are_doubted_and_a_rate_of_zero_is_none():
    with pytest.warns(PLFeedbackWarning, match="the price has no variance"):
        swing(SLOW | {"spike_size": "50%"})
    with pytest.warns(PLFeedbackWarning, match="too few to measure the sensitivities"):
        swing(SLOW | {"spike_rate": 0.01})
    assert swing(SLOW | {"spike_rate": 0}).state_names == swing(MODEL).state_names


def test_a_valuation_with_spikes_trains_on_the_fast_path_and_reports_them(tmp_path):
    terms = {"start": day(0), "end": day(12), "valuation_date": day(-20), "model": SLOW | FAST} | STORE
    inputs = files(tmp_path, terms, [(day(0), day(5), 20), (day(6), day(11), 21)])
    found = json.loads(printed("value", *inputs, "--json", "--iterations", 30, "--run_dir", tmp_path / "run"))
    low, high = found["optimum_between"]
    assert low * 0.999 < found["grid_value"] < high * 1.001 < low * 1.01
    assert found["sensitivities"]["spike_size"] > 0
    assert (tmp_path / "run" / "tables" / "spike_triggers.csv").exists()
    assert type(load(tmp_path / "run")._simulator.backend).__name__ == "FastEngine"
