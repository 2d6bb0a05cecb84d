import json
import math
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

from plfeedback.toolkit import SampleMean
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.prices.building import price_model
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.hedging import Hedger, expected
from plfeedback_energy.valuation.sample import draw_normals, follow
from tests.plugins.energy.support import day, files, printed

MODEL = {"mean_reversion": 6, "short_vol": 0.6}
MONTHS = [[day(0), day(29), 20.0], [day(30), day(60), 20.0]]


def swing(first, end, **terms):
    """A swing on a flat curve, valued a month before April, and its hedger in April and May."""
    dates = {"valuation_date": day(-30), "start": day(first), "end": day(end)}
    terms = {"kind": "swing", **dates, "strike": 20, "daily_max": 1, "model": MODEL} | terms
    problem = Swing(contract=terms, curve=MONTHS)
    quoted = tuple(Period(*map(date.fromisoformat, row[:2])) for row in MONTHS)
    return problem.deal, Hedger(problem.contract, replace(problem.curve, quoted=quoted), price_model)


def outcomes(deal, hedger, decide, hedges=None):
    sample = follow(deal, draw_normals(deal, 2048, 0), decide)
    hedges = hedges or risk.means(deal, [sample], hedger.measure)[2]
    return hedges, hedger.profits(deal, hedges, sample, decide, 0)


def always(step, levels, factors, injected):
    return np.ones(len(levels))


def test_a_flat_volume_is_hedged_exactly_whatever_the_interest_and_pays_half_the_spread():
    deal, hedger = swing(0, 61, interest_rate="30%", bid_offer=0.1)
    exact = {name: SampleMean(volume, 0) for name, volume in hedger.volumes(deal.model.discounts).items()}
    assert {name: mean.value for name, mean in exact.items()} == pytest.approx({"2027-04": 30, "2027-05": 31})
    _, found = outcomes(deal, hedger, always, exact)
    spread = 0.05 * np.exp(-0.3 * np.arange(30, 91) / 365).sum()
    assert found["hedged"]["deviation"] < 1e-9 * found["unhedged"]["deviation"]
    assert found["hedged"]["spread_paid"] == pytest.approx(spread)
    assert found["hedged"]["mean"] == pytest.approx(-2 * spread)  # The gas pays it too.


def test_products_that_outlast_the_contract_leave_the_risk_of_the_closed_form():
    deal, hedger = swing(20, 40)
    _, found = outcomes(deal, hedger, always, {"2027-04": SampleMean(10, 0), "2027-05": SampleMean(10, 0)})
    days = np.arange(61)
    net = ((days >= 20) & (days < 40)) - np.where(days < 30, 10 / 30, 10 / 31)
    # Days after the last are closed on it, so their prices stop moving then.
    years, known = (30 + days) / 365, (30 + days.clip(max=39)) / 365
    both = np.minimum.outer(known, known)
    logs = 0.6**2 / 12 * np.exp(-6 * np.add.outer(years, years)) * np.expm1(12 * both)
    assert found["hedged"]["deviation"] == pytest.approx(20 * np.sqrt(net @ np.expm1(logs) @ net), rel=0.05)


def test_rebalancing_a_strip_of_calls_cuts_its_risk_and_keeps_blacks_value():
    deal, hedger = swing(0, 61, valuation_date=day(0))
    hedges, found = outcomes(deal, hedger, lambda step, _, factors, __: 1.0 * (deal.model.price(step, factors) > 20))
    deviations = np.sqrt(0.6**2 / 12 * -np.expm1(-12 * np.arange(61) / 365))
    assert hedges["2027-05"].value == pytest.approx(ndtr(deviations[30:] / 2).sum(), abs=4 * hedges["2027-05"].stderr)
    black = 20 * (2 * ndtr(deviations / 2) - 1).sum()
    assert all(abs(each["mean"] - black) < 4 * each["mean_stderr"] for each in found.values())
    unhedged, held, rebalanced = (each["deviation"] for each in found.values())
    assert rebalanced < held / 1.8 < unhedged / 3


def test_no_path_is_hedged_with_knowledge_of_its_own_future():
    states, outcome = np.random.default_rng(0).normal(size=(400, 2)), np.zeros((1, 400))
    outcome[0, 7] = 1
    assert expected(outcome, states)[0, 7] == 0


def test_value_gives_hedges_in_the_quoted_products_and_the_report_is_drawn_again_from_the_run(tmp_path):
    terms = {"start": day(20), "end": day(40), "capacity": 100, "injection": 10, "withdrawal": 10, "model": MODEL}
    terms["valuation_date"], curve = day(0), [[day(0), day(29), 20], [day(0), day(90), 24]]
    result = json.loads(printed("value", *files(tmp_path, terms, curve), "--iterations", 60, "--json"))
    april, may = result["deltas"].values()
    # May is hedged by the quarter, whose April is bought back.
    assert result["hedges"] == pytest.approx({"2027-04": april - may * 30 / 61, "2027-Q2": may * 91 / 61})
    assert result["hedge_products"]["2027-Q2"] == {"first_day": day(0), "last_day": day(90), "price": 24}
    assert list(result["profits"]) == ["unhedged", "hedged", "rebalanced"]
    (page := Path(result["report"])).unlink()
    printed("report", result["run"])
    assert all(words in page.read_text() for words in ("2027-Q2", "Rebalanced every 7 days"))


def test_with_certain_prices_the_hedges_are_the_schedule_and_days_with_no_quote_are_named(tmp_path):
    terms = {"start": day(28), "end": day(61), "capacity": 20, "injection": 10, "withdrawal": 10}
    text = printed("value", *files(tmp_path, terms, MONTHS[1:]), "--balance", 15)
    assert "  2027-05  20.0000   sell, quoted at 20\nNo product is quoted for 2027-04-29 to 2027-04-30, so" in text


def test_a_gap_between_products_is_named_and_a_product_with_nothing_to_hedge_is_not(tmp_path):
    terms = {"start": day(20), "end": day(50), "capacity": 20, "injection": 10, "withdrawal": 10}
    curve = [[day(20), day(21), 18.0], MONTHS[1], [day(30), day(90), 21.0]]
    text = printed("value", *files(tmp_path, terms, curve), "--balance", 19, "--quick")
    assert "quoted at 20\nNo product is quoted for 2027-04-23 to 2027-04-30, so" in text
    assert "to 2027-06" not in text
    within = printed("value", *files(tmp_path, terms | {"end": day(28)}, curve[1:]), "--balance", 19, "--quick")
    assert "No product is quoted for 2027-04-21 to 2027-04-28, so" in within
    assert "Deviation" not in text


@pytest.mark.parametrize(("first", "left"), [(0, 0.4), (3, 0.7)])
def test_an_indexed_month_is_hedged_only_once_its_index_has_fixed(first, left):
    deal, hedger = swing(first, 61, strike={"index": "month_ahead"})
    hedges, found = outcomes(deal, hedger, always)
    assert [mean.value for mean in hedges.values()] == pytest.approx([0, 0], abs=0.3)
    assert found["rebalanced"]["deviation"] < left * found["unhedged"]["deviation"]
    # Given the fixing, the month's mean price has a variance of about vol^2 t / 3, less what reverts.
    assert found["unhedged"]["deviation"] == pytest.approx(20 * 30.5 * 0.6 * 0.84 * math.sqrt(2 / 36), rel=0.08)
