import json
from pathlib import Path

import numpy as np
import pytest

from plfeedback import InputError, load, solve
from plfeedback.toolkit import sample_mean
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.benchmarks import Benchmarks
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.sample import draw_normals, follow
from scripts.references import swing_reference
from scripts.references.swing_reference import INDEX, ONE_FACTOR, TWO_FACTORS, curve, on_a_lattice, strip
from tests.efforts import LEAST
from tests.plugins.energy.support import files, printed
from tests.support import QUIET

TERMS = {"kind": "swing", "valuation_date": "2027-02-15", "start": "2027-04-25", "end": "2027-05-09", "daily_max": 1}
TERMS |= {"strike": INDEX, "interest_rate": 0.05, "model": TWO_FACTORS}
UNDER_WAY = {"valuation_date": "2027-04-27", "strike": INDEX | {"fixings": {"2027-03": 31, "2027-04": 26}}}
EVERY_FACTOR = TWO_FACTORS | {"seasonal_vol": 0.3, "spike_rate": 20, "spike_size": 0.2, "spike_decay": 60}


def deal_of(terms):
    return Swing(contract=terms, curve=curve(terms)).deal


def in_the_money(deal, paths):
    def decide(step, levels, factors, injected):
        return 1.0 * (deal.asset.gain(step, deal.model.price(step, factors), np.ones(1)) > 0)

    return follow(deal, draw_normals(deal, paths, 0), decide)


def agrees(values, truth, slack=0.0):
    mean = sample_mean(values)
    return abs(mean.value - truth) <= 3.5 * mean.stderr + slack


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"strike": INDEX | {"factor": 0.95, "premium": 1}, "bid_offer": 0.2, "start": "2027-05-01"},
        {"valuation_date": "2027-03-31", "model": {"mean_reversion": 1, "short_vol": 0, "long_vol": 0.6}},
        {"periods": [{"from": "2027-05-01", "to": "2027-05-08", "strike": 28}]},
        UNDER_WAY,
        {"valuation_date": "2027-04-30", "strike": INDEX | {"fixings": {"2027-04": 26, "2027-05": 30}}},
    ],
)
def test_without_totals_it_is_a_strip_of_forward_start_calls(change):
    best, found = strip(TERMS | change), Benchmarks(deal_of(TERMS | change), seed=0)
    assert found.grid.value == pytest.approx(best, rel=0.01)
    assert agrees(found.bounds, best)
    assert sample_mean(found.bounds).stderr < 0.005 * best


def test_a_binding_total_is_valued_between_bounds_that_hold_the_optimum(tmp_path):
    terms = TERMS | {"model": ONE_FACTOR, "total_min": 6, "total_max": 8, "strike": INDEX | {"premium": 0.3}}
    terms |= {"periods": [{"from": "2027-05-03", "to": "2027-05-04", "daily_max": 0}]}
    best = on_a_lattice(terms)
    result = json.loads(printed("value", *files(tmp_path, terms, curve(terms)), "--iterations", 100, "--json"))
    low, high = result["optimum_between"]
    assert 0.98 * best < low < 1.001 * best
    assert 0.999 * best < high < 1.02 * best
    assert "the index at its forward" in Path(result["report"]).read_text()
    assert load(result["run"]).problem.state_names[1] == "index"


def test_the_index_is_the_mean_spot_price_of_its_month_as_seen_when_it_fixes():
    deal = deal_of(TERMS | {"start": "2027-04-01", "end": "2027-06-01", "model": EVERY_FACTOR})
    sample = in_the_money(deal, 20_000)
    margins = sample.prices(deal) / deal.model.discounts[:, None]
    for month in (slice(0, 30), slice(30, 61)):
        index = (sample.spots(deal) - margins)[month]
        assert np.ptp(index, axis=0).max() < 1e-9 < index.std()
        assert agrees(margins[month].mean(0), 0)
        assert agrees(margins[month].mean(0) * (index[0] - index.mean()), 0)
    for before in (3, 20):  # Rolling intrinsic reads these, after the index has fixed and before.
        errors = sample.prices(deal)[40] - deal.model.price(40, sample.factors[40 - before], steps_before=before)
        assert agrees(errors, 0)
        assert agrees(errors * sample.factors[40 - before, :, 1], 0)


def test_the_penalty_has_no_mean_under_any_factor():
    deal = deal_of(TERMS | {"start": "2027-04-29", "end": "2027-05-03", "model": EVERY_FACTOR})
    grid, sample = ValueGrid(deal, cells=4), in_the_money(deal, 4000)
    for date in range(deal.steps):
        assert agrees(grid.values(date)[0] @ grid.increment_weights(date, sample.factors), 0)


@pytest.mark.parametrize("change", [{"strike": INDEX | {"premium": 1}}, UNDER_WAY])
def test_risks_are_the_slopes_of_the_closed_form(change, monkeypatch):
    terms = TERMS | change
    best, sample = strip(terms), in_the_money(deal := deal_of(terms), 20_000)
    slopes, deltas = risk.sensitivities(deal, sample), risk.deltas(deal, sample)
    assert set(slopes) == {"mean_reversion", "short_vol", "long_vol"}
    for name, each in slopes.items():
        assert agrees(each, (strip(terms | {"model": TWO_FACTORS | {name: TWO_FACTORS[name] + 1e-5}}) - best) / 1e-5)
    prices = swing_reference.MONTHLY
    for month in (4, 5):
        monkeypatch.setattr(swing_reference, "MONTHLY", prices + 1e-5 * (np.arange(1, 13) == month))
        assert agrees(deltas[f"2027-0{month}"], (strip(terms) - best) / 1e-5)
    assert deltas["2027-05"].mean() < 0.1 * sample.moves[-8:].sum(0).mean() + 0.1


def test_with_certain_prices_only_a_fixed_month_has_a_delta():
    terms = TERMS | UNDER_WAY | {"model": None, "interest_rate": 0}
    deal = deal_of(terms | {"periods": [{"from": "2027-05-01", "to": "2027-05-05", "premium": -0.5}]})
    assert best_schedule(deal).value == pytest.approx(4 * (28 - 26) + 5 * 0.5)
    deltas = risk.deltas(deal, in_the_money(deal, 1))
    assert (deltas["2027-04"].item(), deltas["2027-05"].item()) == pytest.approx((4, 0))


def test_it_needs_a_decision_a_day():
    with pytest.raises(InputError, match="an indexed strike needs a decision a day"):
        Swing(contract=TERMS, curve=curve(TERMS)).on_grid(7)


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_rounding_in_a_small_margin_is_not_taken_for_a_jump():
    terms = TERMS | {"start": "2027-04-26", "end": "2027-05-05", "total_min": 4, "total_max": 6, "interest_rate": 0}
    terms |= {"model": ONE_FACTOR | {"spike_rate": 4, "spike_size": 0.4, "spike_decay": 200}}
    with LEAST.by_default():
        solution = solve(Swing(contract=terms, curve=curve(terms)), iterations=2, trainer=QUIET)
    assert not [note for note in solution.notes if "jump" in note]
