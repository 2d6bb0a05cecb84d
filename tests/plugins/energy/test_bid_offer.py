import math

import numpy as np
import pytest

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation.benchmarks import Benchmarks
from plfeedback_energy.valuation.intrinsic import best_schedule
from tests.plugins.energy.support import MODEL, day, storage

STORE = {"capacity": 100, "injection": 100, "withdrawal": 100}


def test_fuel_bears_the_spread_and_it_is_paid_with_the_gas():
    terms = {"injection_fuel": "2%", "withdrawal_fuel": "1%", "interest_rate": 0.1, "settlement_day": 20}
    problem = storage([10, 20], bid_offer=1, injection_cost=0.25, **STORE, **terms)
    by_hand = (99 * 19.5 - 102 * 10.5) * math.exp(-0.1 * 49 / 365) - 25
    assert best_schedule(problem.deal).value == pytest.approx(by_hand)


@pytest.mark.parametrize(("spread", "best"), [(0.9, 10), (1.1, 0)])
def test_a_rise_under_the_spread_is_left(spread, best):
    assert best_schedule(storage([10, 11], bid_offer=spread, **STORE).deal).value == pytest.approx(best)


def test_every_method_takes_it_as_the_equal_fees():
    prices, terms = [20, 21, 19, 23, 22, 25], STORE | {"injection": 40, "model": MODEL, "interest_rate": 0.05}
    found = []
    for costs in ({"bid_offer": 0.6}, {"injection_cost": 0.3, "withdrawal_cost": 0.3}, {}):
        each = Benchmarks(deal := storage(prices, **terms, **costs).deal, seed=0)
        found.append(np.array([each.bounds, each.rolled.profits(deal), each.by_grid.profits(deal)]))
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    assert (found[0].mean(1) < found[2].mean(1) - 30).all()


def test_a_swing_sells_at_the_bid():
    terms = {"kind": "swing", "start": day(0), "end": day(3), "strike": 20, "daily_max": 2, "bid_offer": 1}
    problem = Swing(contract=terms, curve=[[day(n), day(n), price] for n, price in enumerate([20.4, 23, 19])])
    assert best_schedule(problem.deal).value == pytest.approx(2 * 2.5)
    assert not problem.asset.has_spread


def test_a_spread_that_makes_no_sense_is_named():
    with pytest.raises(InputError, match=r"bid_offer is -0\.1"):
        storage([10, 11], bid_offer=-0.1, **STORE)
    with pytest.warns(PLFeedbackWarning, match="bid_offer is 10, but the curve's prices are about"):
        storage([10, 11], bid_offer=10, **STORE)
