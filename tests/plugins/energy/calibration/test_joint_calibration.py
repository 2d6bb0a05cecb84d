"""Curves with day-ahead prices, and spikes, against histories simulated from the model's definition."""

import json
from datetime import date, timedelta
from functools import cache

import numpy as np
import pytest
import yaml
from scipy.stats import exponnorm, norm

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.calibration import fit_history, read_history
from plfeedback_energy.calibration.diagnostics import comparison
from plfeedback_energy.calibration.market import read_market
from plfeedback_energy.calibration.spike_likelihood import Dynamics, filter_spikes
from plfeedback_energy.commands.calibrate import calibrate
from plfeedback_energy.contracts.model import ModelTerms
from plfeedback_energy.prices.spikes import Spikes
from scripts.references.gas_histories import as_csv, simulate

TRUTH = {"mean_reversion": 7.0, "short_vol": 0.9, "long_vol": 0.3, "correlation": -0.2}
SPIKES = {"spike_rate": 15.0, "spike_size": 0.3, "spike_decay": 200.0}
FIRST = date(2024, 1, 1)


@cache
def market(days=240, spikes=False, months=4):
    rng = np.random.default_rng(0)
    rows = simulate(TRUTH | SPIKES if spikes else TRUTH, FIRST, FIRST + timedelta(days), rng, months=months)
    return {
        day: (day_ahead, {month: price * np.exp(0.002 * rng.standard_normal()) for month, price in curve.items()})
        for day, (day_ahead, curve) in rows.items()
        if day.weekday() < 5
    }


@pytest.fixture
def write(tmp_path):
    def written(text, name="history.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def curves_of(rows):
    return "\n".join(",".join(cells[:1] + cells[2:]) for cells in (line.split(",") for line in as_csv(rows).split()))


def spots_of(days, prices):
    return "\n".join(["date,price", *(f"{day},{price:.3f}" for day, price in zip(days, prices, strict=False))])


def assert_recovers(fit, truth):
    for name, true in truth.items():
        assert fit.parameters[name] == pytest.approx(true, abs=3 * fit.stderr[name] + 0.01 * abs(true)), name


def test_one_model_explains_both_and_matches_their_spreads(write):
    history = read_history(write(as_csv(market())))
    fit = fit_history(history)
    assert_recovers(fit, TRUTH)
    assert (fit.misfit, fit.spikes, fit.doubts["fitted_to"]) == (None, None, "both")
    rows = comparison(history, fit)
    assert {"day-ahead against front month", "front month against the next"} <= rows.keys()
    assert [row["model"] for row in rows.values()] == pytest.approx([row["history"] for row in rows.values()], rel=0.2)


def test_day_ahead_prices_with_a_life_of_their_own_reject_the_model(write, capsys):
    rng = np.random.default_rng(1)
    rows = {day: (spot * np.exp(0.05 * rng.standard_normal()), curve) for day, (spot, curve) in market().items()}
    path = write(as_csv(rows))
    with pytest.warns(PLFeedbackWarning) as warned:
        calibrate([str(path), "--no_spikes", "--plot", str(path.with_suffix(".svg"))])
    assert any("reject one common model" in str(each.message) for each in warned)
    printed = capsys.readouterr()
    doubts = ModelTerms.model_validate(yaml.safe_load(printed.out)["model"]).doubts
    alone = fit_history(read_history(path, column="DA"), spikes=False, doubts=False)
    assert doubts.rejected
    assert doubts.rivals["curves alone"].mean_reversion == pytest.approx(TRUTH["mean_reversion"], rel=0.15)
    assert doubts.rivals["day-ahead prices alone"].short_vol == pytest.approx(alone.factors.short_vol, abs=1e-4)
    # The compromise comes near the spread that the curves alone miss.
    line = next(line for line in printed.err.splitlines() if line.startswith("day-ahead against"))
    seen, model, by_curves = (float(cell.strip("%")) for cell in line.split()[4:7])
    assert by_curves < seen / 2 < model < 1.5 * seen
    assert "against front month" in path.with_suffix(".svg").read_text()


@pytest.mark.parametrize("hints", [{}, {"column": "DA"}], ids=["with curves", "alone"])
def test_spikes_are_found_and_do_not_count_twice(write, hints):
    history = read_history(write(as_csv(market(days=500, spikes=True))), **hints)
    fit = fit_history(history, seasonal=False, doubts=False)
    assert_recovers(fit, SPIKES)
    assert fit.misfit is None
    _, short, long, correlation, _ = fit.factors
    assert np.sqrt(short**2 + 2 * correlation * short * long + long**2) == pytest.approx(0.89, rel=0.15)
    assert np.std(np.diff(np.log([spot for spot, _ in market(days=500, spikes=True).values()]))) * 16 > 1.3


def test_jumps_that_go_both_ways_are_not_taken_for_spikes(write):
    logs = np.cumsum(0.02 * np.random.default_rng(0).standard_normal(300))
    logs[10::20] += 0.3 * (-1) ** np.arange(15)
    history = read_history(write(spots_of((FIRST + timedelta(n) for n in range(300)), 30 * np.exp(logs))))
    fit = fit_history(history, doubts=False)
    assert (fit.spikes, "cannot identify" in fit.spikes_left_out) == (None, True)


@pytest.mark.parametrize("move", [-2.0, -0.1, 0.0, 0.15, 2.0])
def test_a_move_has_the_density_of_a_normal_with_a_rare_exponential(move):
    """A spike that is held as it was adds only its jumps to a move."""
    dynamics, years = Dynamics(np.array([move]), np.array([0.05**2]), held=np.exp(-1e-8)), np.array([0.01])
    chance = 1 - np.exp(-0.04)
    size = 0.04 * 0.3 / chance
    parts = (
        np.log(1 - chance) + norm.logpdf(move, scale=0.05),
        np.log(chance) + exponnorm.logpdf(move, size / 0.05, 0, 0.05),
    )
    assert filter_spikes(dynamics, years, Spikes(4, 0.3, 1e-6)).terms[0] == pytest.approx(
        np.logaddexp(*parts), rel=1e-5
    )


def test_unidentified_parameters_come_with_models_at_the_edge_of_the_data(write, capsys):
    path = write(as_csv(market(days=120)))
    with pytest.warns(PLFeedbackWarning, match="cannot identify"):
        calibrate([str(path), "--column", "DA", "--json", "--plot", str(path.with_suffix(".png"))])
    result = json.loads(capsys.readouterr().out)
    doubts = ModelTerms.model_validate(result["model"]).doubts
    assert not doubts.ranges().keys() & result["unidentified"].keys()
    assert min(each.short_vol for each in doubts.extremes) < 0.9 < max(each.short_vol for each in doubts.extremes)
    assert (result["spike_rate"], "about as well" in result["spikes_left_out"]) == (0, True)


@pytest.mark.parametrize("layout", ["two files", "dated by delivery", "headed spot"])
def test_every_layout_gives_the_same_spreads(write, layout):
    rows = market(days=120)
    days, spots = list(rows), [spot for spot, _ in rows.values()]
    if layout == "headed spot":
        paths = [write(as_csv(rows).replace("DA", "Spot"))]
    else:
        paths = [write(spots_of(days[layout != "two files" :], spots), "spot.csv"), write(curves_of(rows))]
    expected = [np.log(spot / next(iter(curve.values()))) for spot, curve in rows.values()]
    assert read_history(*paths).day_ahead.after[:-1] == pytest.approx(expected[1:-1], abs=1e-4)


def test_a_window_reads_nothing_from_its_end_on(write):
    rows, before = market(days=120), date(2024, 3, 12)
    spoilt = rows | {day: (-1.0, dict.fromkeys(rows[day][1], 5.0)) for day in rows if day >= before}
    one, other = (read_market(write(as_csv(each))).history(None, before) for each in (rows, spoilt))
    assert str(one.steps.end[-1]) == "2024-03-11"
    assert (one.returns.tolist(), one.day_ahead.after.tolist()) == (
        other.returns.tolist(),
        other.day_ahead.after.tolist(),
    )


def test_a_placeholder_curve_is_left_out(write):
    rows = market(days=120)
    history = read_history(
        write(as_csv(rows | {FIRST: (10, dict(zip(rows[FIRST][1], (10, 11, 13, 15), strict=True)))}))
    )
    assert np.abs(history.returns).max() < 0.3


def test_files_that_do_not_belong_together_are_refused(write):
    rows = market(days=120)
    both, curves, spots = write(as_csv(rows)), write(curves_of(rows), "curves.csv"), [s for s, _ in rows.values()]
    with pytest.raises(InputError, match="both have curves"):
        read_history(both, curves)
    with pytest.raises(InputError, match="differ by a factor"):
        read_history(curves, write(spots_of(rows, np.array(spots) / 3.4), "spot.csv"))
    with pytest.warns(PLFeedbackWarning, match="share 9 moves"):
        assert read_history(curves, write(spots_of(rows, spots[:10]), "spot.csv")).day_ahead is None
