"""Calibration against histories simulated day by day, and against dense Gaussian likelihoods."""

import json
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.stats import multivariate_normal

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.calibration import fit_history, read_history
from plfeedback_energy.calibration.curve_likelihood import curve_terms
from plfeedback_energy.calibration.diagnostics import remarks, term_structure
from plfeedback_energy.calibration.spot_likelihood import filter_spot
from plfeedback_energy.commands.calibrate import calibrate
from plfeedback_energy.prices.factors import Factors

PRICES = Path(__file__).parents[5] / "shared" / "prices"
TRUTH = Factors(mean_reversion=4.0, short_vol=0.7, long_vol=0.25, correlation=-0.3)
NAMES = ["mean_reversion", "short_vol", "long_vol", "correlation"]
FIRST_DAY = date(2020, 1, 1)


def factor_paths(model, days, rng, weekend_weight=1.0):
    """Both factors on each calendar day, with the day's shock placed at its middle."""
    x = y = 0.0
    decay = np.exp(-model.mean_reversion / 365)
    for offset in range(days):
        day = FIRST_DAY + timedelta(offset)
        weight = (weekend_weight if day.weekday() > 4 else 1) * 7 / (5 + 2 * weekend_weight)
        first, second = rng.standard_normal(2) * np.sqrt(weight / 365)
        x = decay * x + np.sqrt(decay) * model.short_vol * first
        y += model.long_vol * (model.correlation * first + np.sqrt(1 - model.correlation**2) * second)
        if day.weekday() < 5:
            yield day, x, y


def write_curves(path, model=TRUTH, days=550, seed=0, noise=0.0, months=12, liquid=12, weekend_weight=1.0):
    """Each month is the mean of its daily forwards E[S], on a seasonal curve. Months past `liquid` are filled."""
    rng = np.random.default_rng(seed)
    a, short, long, rho, _ = model

    def variance(t):
        return short**2 * -np.expm1(-2 * a * t) / (2 * a) + 2 * rho * short * long * -np.expm1(-a * t) / a + long**2 * t

    lines = ["date," + ",".join(f"M{k}" for k in range(1, months + 1))]
    for day, x, y in factor_paths(model, days, rng, weekend_weight):
        edges = (np.datetime64(day, "M") + np.arange(1, liquid + 2)).astype("datetime64[D]")
        edges = (edges - np.datetime64(day)).astype(int)
        ahead = np.arange(edges[0], edges[-1]) / 365
        delivery = (day - FIRST_DAY).days / 365 + ahead
        convexity = (variance(ahead) - variance(delivery)) / 2
        daily = (30 + 5 * np.cos(2 * np.pi * delivery)) * np.exp(np.exp(-a * ahead) * x + y + convexity)
        prices = np.add.reduceat(daily, edges[:-1] - edges[0]) / np.diff(edges)
        prices = list(prices * np.exp(noise * rng.standard_normal(liquid)))
        lines.append(",".join([str(day), *(f"{price:.4f}" for price in prices + prices[-1:] * (months - liquid))]))
    path.write_text("\n".join(lines))
    return path


def write_spot(path, model, days, seed=0):
    rows = [
        f"{day},{30 * np.exp(x + y + 0.3 * np.cos(2 * np.pi * (day - FIRST_DAY).days / 365.25)):.5f}"
        for day, x, y in factor_paths(model, days, np.random.default_rng(seed))
    ]
    path.write_text("\n".join(["date,price", *rows]))
    return path


@pytest.fixture
def file(tmp_path):
    return tmp_path / "history.csv"


def assert_recovers(fit, truth, names=NAMES, widest=0.1):
    for name in names:
        error, true = fit.stderr[name], getattr(truth, name)
        assert error < widest * (1 if name == "correlation" else true), name
        assert getattr(fit.factors, name) == pytest.approx(true, abs=3 * error + 0.01 * abs(true)), name
        assert name not in fit.unidentified


@pytest.mark.parametrize(
    "market",
    [{}, {"noise": 0.003}, {"months": 24, "liquid": 6}, {"weekend_weight": 0.02}],
    ids=["exact", "noisy quotes", "filled far months", "quiet weekends"],
)
def test_curves_give_back_known_parameters(file, market):
    fit = fit_history(read_history(write_curves(file, **market)))
    assert_recovers(fit, TRUTH, widest=0.12)
    assert fit.factors.seasonal_vol == 0
    assert fit.weekend_weight == pytest.approx(market.get("weekend_weight", 1), rel=0.3, abs=0.08)


def test_standard_errors_match_the_scatter_between_histories(file):
    fits = [fit_history(read_history(write_curves(file, days=200, seed=seed, noise=0.002))) for seed in range(8)]
    scores = [(getattr(f.factors, n) - getattr(TRUTH, n)) / f.stderr[n] for f in fits for n in NAMES]
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_spot_prices_give_back_all_but_the_correlation(file):
    truth = Factors(25.0, 1.0, 0.3, 0.0)
    fit = fit_history(read_history(write_spot(file, truth, days=2900)), spikes=False, doubts=False)
    assert_recovers(fit, truth, ["mean_reversion", "short_vol", "long_vol"], widest=0.35)
    assert list(fit.unidentified) == ["correlation"]
    assert (fit.factors.correlation, fit.stderr["correlation"]) == (0, None)


@pytest.mark.parametrize(
    ("truth", "doubtful", "sound"),
    [
        (Factors(4.0, 0.7, 0.0, 0.0), {"long_vol", "correlation"}, ["mean_reversion", "short_vol"]),
        (Factors(4.0, 0.0, 0.3, 0.0), {"mean_reversion", "short_vol", "correlation"}, ["long_vol"]),
    ],
)
def test_a_missing_factor_is_reported(file, truth, doubtful, sound):
    fit = fit_history(read_history(write_curves(file, truth, days=500, noise=0.002)))
    assert set(fit.unidentified) == doubtful
    assert_recovers(fit, truth, sound)


def test_a_long_factor_that_spot_prices_hide_widens_the_other_errors(file):
    fit = fit_history(
        read_history(write_spot(file, Factors(10.0, 0.8, 0.25, 0.0), days=3650, seed=106)), spikes=False, doubts=False
    )
    assert "long_vol" in fit.unidentified
    assert fit.factors.mean_reversion == pytest.approx(10, abs=2 * fit.stderr["mean_reversion"])


def test_a_random_walk_shows_no_mean_reversion(file):
    fit = fit_history(read_history(write_spot(file, Factors(1.0, 0.0, 0.4, 0.0), days=700)))
    assert {"mean_reversion", "short_vol"} <= set(fit.unidentified)


def test_factors_that_cancel_are_not_offered_as_a_model(file):
    fit = fit_history(read_history(write_curves(file, Factors(0.1, 5.0, 4.4, -0.998), days=300, noise=0.01)))
    assert "cancel" in fit.unidentified["mean_reversion"]
    assert fit.factors.short_vol < 1.5


def test_curve_likelihood_is_the_dense_gaussian_one(file):
    history = read_history(write_curves(file, days=45, noise=0.01))
    a, short, long, rho, _ = TRUTH
    nodes = (np.arange(2000) + 0.5) / 2000
    expected = []
    for step, years in enumerate(history.steps.years):
        own = history.step == step
        ahead = history.years_ahead[own, None] + history.years_long[own, None] * nodes
        volatility = short * np.exp(-a * ahead).mean(axis=1)[:, None] * np.exp(-a * years * nodes)
        first, second = volatility + rho * long, (1 - rho**2) * long**2
        covariance = (first @ first.T / len(nodes) + second) * years
        law = multivariate_normal(cov=covariance + 0.01**2 * np.eye(own.sum()))
        expected.append(law.logpdf(history.returns[own]))
    assert curve_terms(history, TRUTH, 1.0, 0.01) == pytest.approx(expected, abs=1e-6)


def test_spot_likelihood_is_the_dense_restricted_one(file):
    model = Factors(12.0, 0.9, 0.3, 0.0)
    history = read_history(write_spot(file, model, days=60))
    time = np.cumsum([0, *history.steps.years])
    levels = 0.9**2 / 24 * np.exp(-12 * np.abs(np.subtract.outer(time, time))) + 0.3**2 * np.minimum.outer(time, time)
    covariance = np.diff(np.diff(levels, axis=0), axis=1)
    weights = np.linalg.solve(covariance, np.diff(time))
    trend = np.diff(time) * (weights @ history.returns) / (weights @ np.diff(time))
    expected = multivariate_normal(trend, covariance).logpdf(history.returns) - np.log(weights @ np.diff(time)) / 2
    assert filter_spot(history, model, 1.0).terms.sum() == pytest.approx(expected, abs=1e-8)


def test_returns_follow_a_contract_through_rolls_and_blanks(file):
    """Every contract gains 1% a day on a steep curve, so any mismatch of contracts shows."""
    rows = []
    for offset in range(70):
        day = FIRST_DAY + timedelta(offset)
        prices = [f"{10 * (day.month + k) * np.exp(0.01 * offset):.8f}" for k in (1, 2, 3)]
        rows.append(",".join([str(day), "" if day.day > 27 else prices[0], *prices[1:]]))
    file.write_text("\n".join(["date,M1,M2,M3", *reversed(rows)]))
    assert read_history(file).returns == pytest.approx(0.01, abs=1e-8)


def test_a_spike_is_kept_and_named(file):
    lines = write_spot(file, Factors(25.0, 1.0, 0.3, 0.0), days=400).read_text().split("\n")
    day, price = lines[100].split(",")
    lines[100] = f"{day},{3 * float(price)}"
    file.write_text("\n".join(lines))
    history = read_history(file)
    assert history.returns.max() > 0.9
    assert day in " ".join(remarks(history, fit_history(history, doubts=False)))


def test_the_plotted_model_follows_the_plotted_history(file):
    history = read_history(write_curves(file))
    curve = term_structure(history, fit_history(history))
    assert curve.model == pytest.approx(curve.observed, rel=0.08)
    assert curve.model[-1] == pytest.approx(TRUTH.long_vol, rel=0.12)


def test_the_window_includes_both_ends(file):
    steps = read_history(write_curves(file, days=120), since=date(2020, 2, 3), as_of=date(2020, 3, 31)).steps
    assert (str(steps.start[0]), str(steps.end[-1])) == ("2020-02-03", "2020-03-31")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2024-01-01,10\n2024-01-02,11", "at least 20"),
        ("\n".join(f"2024-01-{day:02},10" for day in range(1, 32)), "0 usable"),
        ("2024-01-01,10\n2024-01-02,-1", "line 2: the price -1 on 2024-01-02 is not positive"),
        ("Apr-25,10\nQ3 25,11", "one curve, not a history"),
    ],
)
def test_unusable_histories_are_refused(file, text, message):
    file.write_text(text)
    with pytest.raises(InputError, match=message):
        read_history(file)


def test_the_command_prints_a_model_block_or_json(file, capsys, monkeypatch):
    monkeypatch.chdir(file.parent)
    write_curves(file, days=200)
    calibrate([str(file)])
    block = yaml.safe_load(capsys.readouterr().out)["model"]
    assert Path("history_fit.png").read_bytes().startswith(b"\x89PNG")
    calibrate([str(file), "--json", "--plot", "fit.svg"])
    result = json.loads(capsys.readouterr().out)
    assert block.pop("doubts") == result["model"]["doubts"]
    assert list(block) == NAMES
    assert block == pytest.approx({name: result[name] for name in block}, abs=1e-4)
    assert all(result[f"{name}_stderr"] > 0 for name in block)
    assert Path("fit.svg").exists()
    assert (result["seasonal_vol"], result["seasonal_vol_stderr"], result["unidentified"]) == (0, None, {})
    assert "seasonal factor" in result["seasonal_left_out"]


def test_the_command_warns_of_what_it_cannot_identify(file, capsys):
    write_spot(file, TRUTH, days=100)
    with pytest.warns(PLFeedbackWarning, match="cannot identify"):
        calibrate([str(file), "--plot", str(file.with_suffix(".png"))])
    printed = capsys.readouterr()
    assert "NOT IDENTIFIED" in printed.out.splitlines()[4]
    assert "seasonal_vol is left out: spot prices cannot" in printed.err


def test_help_needs_no_heavy_import():
    commands = "import sys, plfeedback_energy.commands.calibrate, plfeedback_energy.commands.curve"
    subprocess.run([sys.executable, "-c", f"{commands}; assert 'numpy' not in sys.modules"], check=True)


@pytest.mark.skipif(not PRICES.is_dir(), reason="needs the real price files")
@pytest.mark.parametrize(
    ("name", "since"),
    [
        ("curve_ttf_wide_m1_m24.csv", None),
        ("history_eia_henry_hub_daily.csv", date(2014, 1, 1)),
        ("history_ng_bom_quoted.csv", date(2024, 1, 1)),
        ("history_ttf_semicolon_monthly_ambiguous.csv", None),
    ],
)
def test_real_histories_give_a_model_with_their_volatility(name, since):
    history = read_history(PRICES / name, since=since)
    fit = fit_history(history, doubts=False)
    curve = term_structure(history, fit)
    assert curve.model[0] == pytest.approx(curve.observed[0], rel=0.25)
    assert max(fit.factors.short_vol, fit.factors.long_vol) < 2
