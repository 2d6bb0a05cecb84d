"""The policy against known optima, its terms, and what it may know."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch

from plfeedback import InputError, solve
from plfeedback_energy.battery.foresight import foresight, plan
from plfeedback_energy.battery.limits import Operator
from plfeedback_energy.trading.outlook import Outlook
from plfeedback_energy.trading.store import BANDS, Store, total_worth
from plfeedback_energy.trading.trader import MARKETS, Trader
from plfeedback_energy.trading.windows import Windows
from tests.plugins.energy.trading.markets import (
    QUIET,
    battery,
    clock,
    first_of,
    periods,
    replayed,
    two_peaks,
    walked,
)

EVERY_TERM = {"min_energy": 0.3, "initial_energy": 1.0, "final_energy": 1.7, "max_daily_cycles": 1.1, "max_cycles": 6.0}
EVERY_TERM |= {"buy_fee": 1.0, "sell_fee": 0.5, "discharge_power": 0.7}
each_market = pytest.mark.parametrize("market", MARKETS)


def noisy(minutes, seed=0, **where):
    """Some prices are negative."""
    series, random = periods(minutes, **where), np.random.default_rng(seed)
    forecast = two_peaks(series) + random.normal(0, 12, len(series))
    return replace(series, prices=forecast + random.normal(0, 12, len(series)), forecast=forecast)


@each_market
def test_no_later_price_changes_an_earlier_decision_and_every_term_is_kept(market, tmp_path):
    """It trains twice, across a change of the clocks and one of resolution, with its cycles rationed."""
    contract, series = battery(market=market, **EVERY_TERM), noisy([60] * (19 * 24 + 1) + [30] * 48 * 4)

    def traded(name, prices, forecast):
        changed = replace(series, prices=prices, forecast=forecast)
        return walked(contract, changed, [12, 16], tmp_path / name, iterations=4, learning_rate=0.05)

    base, start = traded("base", series.prices, series.forecast), first_of(series, 12)
    assert replayed(base.dispatch.as_csv(), contract, series[start:]) == pytest.approx(base.dispatch.profit)
    # Once before the second training, and once after it.
    for day in (14, 19):
        cut, tomorrow = first_of(series, day) + 9, first_of(series, day + 1)
        prices, forecast = series.prices.copy(), series.forecast.copy()
        prices[cut:], forecast[tomorrow:] = 900 - 7 * prices[cut:], -5 * forecast[tomorrow:]
        if market == "day_ahead":  # None of the day's own prices is known.
            prices[first_of(series, day) : cut], cut = -300, tomorrow
        other, known = traded(str(day), prices, forecast), cut - start
        assert np.array_equal(other.dispatch.energy[:known], base.dispatch.energy[:known])
        assert not np.allclose(other.dispatch.energy[known:], base.dispatch.energy[known:])
        bid_before = known + (market == "real_time")  # A bid is made before its own price.
        assert np.array_equal(other.bids[:, :bid_before], base.bids[:, :bid_before])


def test_real_time_comes_near_the_optimum_of_independent_prices(tmp_path):
    """The truth is dynamic programming on the three levels of a store that takes two hours to fill."""
    contract = battery(charge_efficiency=1.0, discharge_efficiency=1.0, wear_cost=6.0)
    series = periods([60] * 24 * 300)
    series = replace(series, prices=20 + np.random.default_rng(0).exponential(30, len(series)))
    law, value = 20 - 30 * np.log(np.linspace(0, 1, 4001)[1::2]), np.zeros(3)

    def choices(prices, level):
        return {to: value[to] + {-1: prices - 6, 0: 0 * prices, 1: -prices}[to - level] for to in reach(level)}

    def reach(level):
        return range(max(level - 1, 0), min(level + 2, 3))

    for _ in range(100):
        value = np.array([np.max([*choices(law, level).values()], axis=0).mean() for level in range(3)])
    level, best = 0, 0.0
    for price in series.prices[first_of(series, 200) :]:
        options = choices(price, level)
        level = max(options, key=options.get)
        best += options[level] - value[level]
    profit = walked(contract, series, [200], tmp_path).dispatch.profit
    assert 0.95 * best < profit < 1.01 * best  # Seeds give 96% to 97.5%.


def test_day_ahead_comes_near_the_best_plan_for_the_true_means(tmp_path):
    """Weekends peak at other hours, which a plan on the last 7 days gets wrong."""
    contract, series = battery(market="day_ahead"), periods([60] * 24 * 150)
    is_weekend = ~np.is_busday(series.days)
    means = np.where(is_weekend, 50 + 30 * np.cos(2 * np.pi * clock(series) / 24), two_peaks(series))
    series = replace(series, prices=means + np.random.default_rng(0).normal(0, 8, len(series)))
    start = first_of(series, 110)
    best = foresight(contract, replace(series, prices=means)[start:])
    ours = walked(contract, series, [110], tmp_path).dispatch
    assert 0.95 * best.profit < replace(ours, series=best.series).profit <= best.profit


@each_market
def test_scarce_cycles_go_to_the_best_spreads_and_last_to_the_end(market, tmp_path):
    """There is a small swing each morning and a large one each evening, and cycles for the large ones alone."""
    contract, series = battery(market=market, max_cycles=30.0), periods([60] * (24 * 60 + 1))
    shape = np.repeat([40, 65, 35, 35, 140, 50], 4)[clock(series).astype(int)]
    series = replace(series, prices=shape + np.random.default_rng(0).normal(0, 3, len(series)))
    ours = walked(contract, series, [30], tmp_path, iterations=20).dispatch
    # Foresight of the noise would add 5%, which no policy can earn. Spending cycles as they come earns about 60%.
    assert ours.profit > 0.96 * foresight(contract, replace(ours.series, prices=shape[-len(ours.series) :])).profit
    assert ours.stored[-5 * 24 :].sum() > 3 * contract.energy


@pytest.mark.parametrize(("final_value", "left"), [(0.0, 0.0), (500.0, 2.0)])
def test_real_time_ends_as_the_final_value_asks(final_value, left):
    contract, series = battery(final_value=final_value), noisy([60] * 24 * 10)
    series = replace(series, prices=series.prices.clip(min=10))
    assert untrained(contract, series, 8).energy[-1] == pytest.approx(left, abs=1e-9)


@each_market
def test_the_units_of_money_and_energy_change_no_decision(market):
    series, small = noisy([30] * 48 * 12), battery(market=market)
    large = battery(market=market, charge_power=300.0, discharge_power=300.0, energy=600.0, wear_cost=2000.0)
    dear = replace(series, prices=1000 * series.prices, forecast=1000 * series.forecast)
    assert untrained(large, dear, 8).profit == pytest.approx(3e5 * untrained(small, series, 8).profit, rel=1e-3)


def untrained(contract, series, day):
    outlook, kind = Outlook(series), MARKETS[contract.market]
    market, model = kind(Store.of(contract), outlook, outlook.prior), kind.new_model(outlook.prior)
    operator = Operator(contract, series[outlook.first[day] :])
    for each in range(day, len(outlook.dates)):
        market.trade(model, each, 0.0, operator, series[outlook.first[each] :])
    return operator.dispatch().checked()


def test_the_worths_are_the_slopes_of_the_linear_programme():
    contract = battery(charge_power=0.5 / 0.95, discharge_power=0.75 * 0.9)  # Whole numbers of bands.
    store, prices = Store.of(contract), np.random.default_rng(0).uniform(10, 90, 24)
    *_, worth = store.worths(*store.terms(torch.tensor(prices[None])), torch.zeros(1, BANDS, dtype=torch.float64))

    def best(energy):
        moves = np.diff(plan(contract, prices, np.ones(24), energy), prepend=energy)
        return -(
            moves * np.where(moves > 0, contract.cost_of_storing(prices), contract.gain_of_releasing(prices))
        ).sum()

    for charge in (0.25, 0.6, 1.0):
        assert 2 * total_worth(worth, torch.tensor([charge])).item() == pytest.approx(best(2 * charge) - best(0))


@each_market
@pytest.mark.parametrize("days", [7, 30, 61])
def test_no_price_is_traded_in_two_parts(market, days):
    """A price is changed in one window of each part in turn, and only that part's paths may pay another amount."""
    series, kind, store = noisy([60] * 24 * days), MARKETS[market], Store.of(battery())
    outlook = Outlook(series)
    edges = kind.windows(store, outlook, 1)
    parts = Windows.dealt(len(edges) - 1)

    def paid(prices):
        law = kind(store, Outlook(replace(series, prices=prices)), outlook.prior).problem(edges, parts, 0.0).noise_law
        traded = law.paths[..., 3] if market == "real_time" else law.paths[:, 1]
        return [bool((traded[part] > 1e3).any()) for part in (law.training, law.validation, law.test)]

    for number, part in enumerate(parts):
        for period in (edges[part[-1]], edges[part[-1] + 1] - 1):
            assert paid(series.prices + 1e9 * (np.arange(len(series)) == period)) == [n == number for n in range(3)]


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_the_engine_trains_on_the_moves_that_are_traded(tmp_path):
    contract, series = battery(max_daily_cycles=0.8), noisy([60] * 24 * 30)
    outlook = Outlook(series)
    market = MARKETS["real_time"](Store.of(contract), outlook, outlook.prior)
    edges = outlook.first[2:-1:1]
    problem = market.problem(edges[:15], parts := Windows.dealt(14), 0.0)
    paths = solve(problem, iterations=1, learning_rate=1e-12, gap=False, **QUIET).simulate(4)
    charges = paths.states[1:, :, 0].T.double().numpy()
    for window in parts.held_out:
        opening = 2 * (edges[window] * 0.6180339887 % 1)
        traded = untrained(replace(contract, initial_energy=opening), series, 2 + window).energy[:24]
        assert abs(2 * charges - np.append(opening, traded)).max(1).min() < 1e-3


@each_market
def test_a_saved_policy_bids_what_the_backtest_traded(market, tmp_path):
    contract, series = (
        battery(market=market, min_energy=0.2, initial_energy=0.2, max_daily_cycles=1.2),
        noisy([60] * 600),
    )
    result = walked(contract, series, [15], tmp_path, iterations=8, learning_rate=0.05)
    result.trader.save("copy.json")
    trader, dispatch, start = Trader.load("copy.json"), result.dispatch, first_of(series, 15)
    net, opening = dispatch.bought - dispatch.sold, np.append(contract.initial_energy, dispatch.energy)
    first, last = first_of(series, 17), first_of(series, 18)
    assert last - first == 25
    assert abs(net[first - start : last - start]).sum() > 1
    trader.export("policy.onnx")
    session = onnxruntime.InferenceSession("policy.onnx")
    with pytest.raises(InputError, match="timezone="):
        trader.inputs(replace(series[:first], zone=None), forecast=series.forecast[first:last])
    with pytest.raises(InputError, match="stored_today" if market == "real_time" else "Call schedule"):
        trader.bid(series[:first], 1.0, forecast=series.forecast[first:last])
    if market == "day_ahead":
        ((prices,),) = session.run(["prices"], trader.inputs(series[:first], forecast=series.forecast[first:last]))
        assert prices == pytest.approx(trader.market_on(series).shapes(trader.model)[17], abs=1e-3)
        schedule = trader.schedule(series[:first], opening[first - start], forecast=series.forecast[first:last])
        assert list(schedule) == series[first:last].labels()
        assert list(schedule.values()) == pytest.approx(net[first - start : last - start], abs=1e-6)
    for now in range(first, last) if market == "real_time" else ():
        stored = dispatch.stored[first - start : now - start].sum()
        bid = trader.bid(series[:now], opening[now - start], forecast=series.forecast[now:last], stored_today=stored)
        assert bid.start == series.labels()[now]
        assert bid.at(series.prices[now]) == pytest.approx(net[now - start], abs=1e-4)
        given = {"energy": [opening[now - start]], "stored_today": [stored], "price": [series.prices[now], -900, 900]}
        inputs = trader.inputs(series[:now], forecast=series.forecast[now:last])
        (volumes,) = session.run(["volume"], inputs | {name: np.float32(each) for name, each in given.items()})
        assert volumes == pytest.approx([net[now - start], bid.volumes[0], bid.volumes[-1]], abs=1e-3)

    ask, other = (trader.bid, trader.schedule) if market == "real_time" else (trader.schedule, trader.bid)
    for call, arguments, message in [
        (other, (series[:first], 1.0), f"trades in the {market} market"),
        (ask, (series[:first], 1.0), "Give 25 numbers, for the periods from 2024-10-26T22:00Z"),
        (ask, (series[:first], 50.0), "energy is 50"),
        (ask, (series[:5], 1.0), "at least a day"),
        (ask, (replace(series[:first], forecast=None), 1.0), "trained with a forecast"),
        (trader.export, ("policy.pt2",), "End it in .onnx"),
        (Trader.load, (tmp_path / "state",), "holds no battery's policy"),
        (Trader.load, (next(tmp_path.glob("*/result.json")),), "cannot be read"),
    ]:
        with pytest.raises(InputError, match=message):
            call(*arguments)
