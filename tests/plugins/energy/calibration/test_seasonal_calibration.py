"""The seasonal factor, against curves simulated from its definition and against a dense Gaussian likelihood."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import yaml
from scipy.stats import multivariate_normal

from plfeedback_energy.calibration import fit_history
from plfeedback_energy.calibration.curve_likelihood import curve_terms
from plfeedback_energy.calibration.diagnostics import annual_waves, remarks, term_structure
from plfeedback_energy.calibration.history import CurveHistory, Steps
from plfeedback_energy.calibration.seasonality import lacking_data
from plfeedback_energy.commands.calibrate import calibrate
from plfeedback_energy.prices.factors import Factors

TRUTH = Factors(mean_reversion=4.0, short_vol=0.7, long_vol=0.25, correlation=-0.3, seasonal_vol=0.19)
TWO_FACTORS = TRUTH._replace(seasonal_vol=0.0)
FIRST_DAY = np.datetime64("2022-01-03")


def wave(days, delay=0):
    return np.cos(2 * np.pi * ((days - np.datetime64("2021-02-01")).astype(int) - delay) / 365.25) / 2


def fast_factor(years_ahead):
    return 1.5 * np.exp(-25 * years_ahead)


def hump(years_ahead):
    return 0.2 * np.exp(-(((years_ahead - 0.5) / 0.2) ** 2))


def quotes(model=TRUTH, days=365, seed=0, contracts=12, months_each=1, noise=0.002, other=None, weekend_weight=1.0):
    """Every day's forward is a martingale, and a contract is the mean of its days. `other` is a fourth factor's vol."""
    rng = np.random.default_rng(seed)
    a, short, long, rho, seasonal = model
    deliveries = FIRST_DAY + np.arange(days + 31 * months_each * (contracts + 1))
    shape = wave(deliveries)
    forwards = 30 + 10 * shape
    for day in deliveries[:days]:
        ahead = np.maximum((deliveries - day).astype(int) + 0.5, 0) / 365
        vols = [short * np.exp(-a * ahead) + rho * long, np.sqrt(1 - rho**2) * long + 0 * ahead, seasonal * shape]
        vols = np.array([*vols, other(ahead)] if other else vols)
        years = (1 if np.is_busday(day) else weekend_weight) * 7 / (5 + 2 * weekend_weight) / 365
        forwards *= np.exp(np.sqrt(years) * rng.standard_normal(len(vols)) @ vols - years * (vols**2).sum(0) / 2)
        if np.is_busday(day):
            months = (
                day.astype("datetime64[M]").astype(int) // months_each + np.arange(1, contracts + 2)
            ) * months_each
            edges = (months.astype("datetime64[M]").astype("datetime64[D]") - FIRST_DAY).astype(int)
            prices = np.diff(np.cumsum(forwards)[edges - 1]) / np.diff(edges)
            prices *= np.exp(noise * rng.standard_normal(contracts))
            yield day, deliveries[edges[:-1]], np.diff(edges), prices


def simulate(*args, **settings):
    """A history without the cost of reading a file."""
    days, starts, lengths, prices = map(np.array, zip(*quotes(*args, **settings), strict=True))
    step, before, after = np.nonzero(starts[:-1, :, None] == starts[1:, None, :])
    returns = np.log(prices[step + 1, after] / prices[step, before])
    ahead = ((starts[step, before] - days[step + 1]).astype(int) - 0.5) / 365
    return CurveHistory("", [], Steps(days[:-1], days[1:]), step, returns, ahead, lengths[step, before] / 365)


def write(path, *args, **settings):
    rows = [
        f"{day},{start},{start + length - 1},{price:.6f}"
        for day, *curve in quotes(*args, **settings)
        for start, length, price in zip(*curve, strict=True)
    ]
    path.write_text("\n".join(["trade_date,delivery_start,delivery_end,price", *rows]))
    return path


@pytest.fixture(scope="module")
def seasonal():
    history = simulate(weekend_weight=0.1)
    return history, fit_history(history)


def test_curves_give_back_all_five_parameters(seasonal):
    history, fit = seasonal
    for name, true in TRUTH._asdict().items():
        assert getattr(fit.factors, name) == pytest.approx(true, abs=3 * fit.stderr[name]), name
    assert fit.stderr["seasonal_vol"] < 0.015
    assert (fit.unidentified, fit.seasonal_left_out, remarks(history, fit)) == ({}, None, [])


def test_the_plotted_model_follows_the_plotted_history(seasonal):
    waves = annual_waves(*seasonal)
    assert waves.model == pytest.approx(waves.observed, rel=0.1)
    assert set(waves.peak[np.argsort(waves.observed)[-2:]]) == {2, 8}
    assert waves.observed.max() == pytest.approx(TRUTH.seasonal_vol, rel=0.15)


def test_the_plotted_volatility_counts_the_seasonal_factor(seasonal):
    history, fit = seasonal
    alone = replace(fit, factors=Factors(4.0, 0.0, 0.0, 0.0, 1.0))
    assert term_structure(history, alone).model[:-1] == pytest.approx(np.sqrt(1 / 8), rel=0.06)  # A year of cos / 2.


def test_standard_errors_match_the_scatter_between_histories():
    """Six right errors fail these bounds less than once in a hundred."""
    fits = [fit_history(simulate(days=200, seed=seed, contracts=5, months_each=3)) for seed in range(6)]
    scores = [(fit.factors.seasonal_vol - TRUTH.seasonal_vol) / fit.stderr["seasonal_vol"] for fit in fits]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.9


@pytest.mark.parametrize("noise", [0, 0.002, 0.01])
def test_two_factors_stay_two(noise):
    history = simulate(TWO_FACTORS, days=200, seed=1, noise=noise)
    fit = fit_history(history)
    assert "without a seasonal factor" in fit.seasonal_left_out or "next to no" in fit.seasonal_left_out
    assert replace(fit, seasonal_left_out="it was not asked for") == fit_history(history, seasonal=False)


@pytest.mark.parametrize(("other", "days"), [(fast_factor, 270), (hump, 365), (hump, 112)])
def test_a_wrong_term_structure_is_not_taken_for_seasons(other, days):
    """In the shortest history the hump sits on August for most of the time."""
    fit = fit_history(simulate(TWO_FACTORS, days=days, other=other))
    assert "may not be the seasons" in fit.seasonal_left_out
    assert fit.factors.seasonal_vol == 0


def test_a_wrong_term_structure_that_inflates_the_factor_is_named():
    history = simulate(TRUTH._replace(seasonal_vol=0.25), days=730, other=hump)
    fit = fit_history(history)
    assert fit.factors.seasonal_vol > 0.265
    assert fit.purely_seasonal_vol == pytest.approx(0.25, abs=0.035)
    assert f"about {fit.purely_seasonal_vol:.2g}, not" in " ".join(remarks(history, fit))


@pytest.mark.parametrize(
    ("layout", "lack"),
    [
        ({"contracts": 3, "months_each": 3}, "fewer than 4 contracts"),
        ({"contracts": 5}, "under 6 months"),
        ({"contracts": 4, "months_each": 12}, "whole years"),
        ({"days": 80}, "too little of the year"),
    ],
)
def test_layouts_that_cannot_show_the_factor_are_told_what_would(layout, lack):
    reason = lacking_data(simulate(**{"days": 200} | layout))
    assert lack in reason
    assert "6 months or 4 quarters" in reason


@pytest.mark.parametrize("layout", [{"contracts": 6}, {"contracts": 4, "months_each": 3}])
def test_six_months_or_four_quarters_are_enough(layout):
    assert lacking_data(simulate(days=182, **layout)) is None


@pytest.mark.parametrize(("contracts", "months_each"), [(12, 1), (4, 3), (2, 1), (1, 3)])
@pytest.mark.parametrize("placebo_vol", [0, 0.3])
def test_the_likelihood_is_the_dense_gaussian_one(contracts, months_each, placebo_vol):
    layout = {"days": 40, "contracts": contracts, "months_each": months_each, "noise": 0.01}
    a, short, long, rho, seasonal = TRUTH
    nodes, expected = (np.arange(500) + 0.5) / 500, []
    for (before, old_starts, _, old), (day, starts, lengths, new) in pairwise(quotes(**layout)):
        kept = np.isin(starts, old_starts)
        periods = [start + np.arange(length) for start, length in zip(starts[kept], lengths[kept], strict=True)]
        years = (day - before).astype(int) / 365
        loading = np.array([np.exp(-a * (days - day).astype(int) / 365).mean() for days in periods])
        first = short * loading[:, None] * np.exp(-a * years * nodes) + rho * long
        weights = np.array([[seasonal * wave(d).mean(), placebo_vol * wave(d, 91.3125).mean()] for d in periods])
        covariance = (first @ first.T / len(nodes) + (1 - rho**2) * long**2 + weights @ weights.T) * years
        law = multivariate_normal(cov=covariance + 0.01**2 * np.eye(len(periods)))
        expected.append(law.logpdf(np.log(new[kept] / old[np.isin(old_starts, starts)])))
    assert curve_terms(simulate(**layout), TRUTH, 1.0, 0.01, placebo_vol) == pytest.approx(expected, abs=1e-4)


def test_the_command_prints_the_factor_unless_told_not_to(tmp_path, capsys):
    file, plot = write(tmp_path / "history.csv", days=200, contracts=5, months_each=3), tmp_path / "fit.svg"

    def run(*flags):
        calibrate([str(file), "--plot", str(plot), *flags])
        printed = capsys.readouterr()
        assert "left out" not in printed.err
        return printed.out

    result = json.loads(run("--json"))
    assert result["seasonal_vol"] == pytest.approx(TRUTH.seasonal_vol, abs=3 * result["seasonal_vol_stderr"])
    assert result["seasonal_left_out"] is None
    block = yaml.safe_load(run())["model"]
    assert all(block[name] == pytest.approx(result[name], abs=1e-4) for name in Factors._fields)
    assert "seasonal factor and noise" in plot.read_text()
    assert "seasonal_vol" not in run("--no_seasonal")
