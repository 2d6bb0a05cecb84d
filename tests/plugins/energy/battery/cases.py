"""Batteries and prices for tests, and truths about them that share no code with the product."""

import math
from collections import Counter
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import strategies as st

from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.power.series import PriceSeries


def battery(**terms):
    return read_contract({"kind": "battery", "power": 1, "energy": 1} | terms).contract


def series_of(prices, minutes=60, start="2024-01-01", zone=None, forecast=None):
    lengths = np.full(len(prices), minutes)
    starts = np.datetime64(start, "s") + (np.cumsum(lengths) - lengths) * np.timedelta64(60, "s")
    return PriceSeries(starts, lengths, np.array(prices, float), forecast, zone is not None, zone and ZoneInfo(zone))


@st.composite
def whole_batteries(draw, hours, most_cycles=4):
    """Those whose store moves by whole MWh in a period, and whose bounds and allowances are whole too."""
    energy = draw(st.integers(1, 5))
    least = draw(st.integers(0, energy // 2))
    levels, efficiencies = st.integers(least, energy), st.sampled_from([0.7, 0.9, 1.0])
    charging, discharging = draw(efficiencies), draw(efficiencies)
    daily, total = (draw(st.none() | st.integers(0, most * energy)) for most in (2, most_cycles))
    return BatteryContract(
        charge_power=draw(st.integers(1, 3)) / charging / hours,
        discharge_power=draw(st.integers(1, 3)) * discharging / hours,
        energy=energy,
        charge_efficiency=charging,
        discharge_efficiency=discharging,
        wear_cost=draw(st.sampled_from([0, 4])),
        buy_fee=draw(st.sampled_from([0, 1])),
        sell_fee=draw(st.sampled_from([0, 2])),
        min_energy=least,
        initial_energy=draw(levels),
        final_energy=draw(st.none() | levels),
        final_value=draw(st.sampled_from([0, 35, -10])),
        max_daily_cycles=None if daily is None else daily / energy,
        max_cycles=None if total is None else total / energy,
    )


def by_dynamic_programming(terms, series):
    """The optimum of a whole battery, or `None` if it has no schedule.

    Once each period's direction is chosen, the rest is a flow in a network, whose best moves are whole.
    """
    daily, total = (
        None if each is None else round(each * terms.energy) for each in (terms.max_daily_cycles, terms.max_cycles)
    )
    best, yesterday = {(terms.initial_energy, 0, 0): 0.0}, None
    for price, hours, day in zip(series.prices.tolist(), series.hours.tolist(), series.days.tolist(), strict=True):
        rise = round(terms.charge_power * terms.charge_efficiency * hours)
        fall = round(terms.discharge_power / terms.discharge_efficiency * hours)
        cost = (price + terms.buy_fee) / terms.charge_efficiency
        gain = (price - terms.sell_fee - terms.wear_cost) * terms.discharge_efficiency
        following = {}
        for (level, today, so_far), cash in best.items():
            for move in range(max(-fall, terms.min_energy - level), min(rise, terms.energy - level) + 1):
                in_day = 0 if daily is None else today * (day == yesterday) + max(move, 0)
                in_all = 0 if total is None else so_far + max(move, 0)
                if in_day <= (daily or 0) and in_all <= (total or 0):
                    state, earned = (level + move, in_day, in_all), cash - move * (cost if move > 0 else gain)
                    following[state] = max(following.get(state, -math.inf), earned)
        best, yesterday = following, day
    ends = [
        cash + terms.final_value * level for (level, _, _), cash in best.items() if terms.final_energy in (None, level)
    ]
    return max(ends, default=None)


def replayed(terms, series, text):
    """The profit of a `dispatch.csv`, which must keep every term."""
    header, *rows = text.splitlines()
    assert header == "start,price,bought,sold,energy"
    store, profit, stored, slack = terms.initial_energy, 0.0, Counter(), 1e-8 * terms.energy
    for row, hours, day in zip(rows, series.hours.tolist(), series.days.tolist(), strict=True):
        price, bought, sold, closing = map(float, row.split(",")[1:])
        assert min(bought, sold) == 0
        assert bought <= terms.charge_power * hours + slack
        assert sold <= terms.discharge_power * hours + slack
        store += bought * terms.charge_efficiency - sold / terms.discharge_efficiency
        stored[day] += bought * terms.charge_efficiency
        profit += sold * (price - terms.wear_cost - terms.sell_fee) - bought * (price + terms.buy_fee)
        assert abs(store - closing) <= slack
        assert terms.min_energy <= closing <= terms.energy
    assert terms.final_energy is None or abs(store - terms.final_energy) <= slack
    for cycles, used in ((terms.max_daily_cycles, max(stored.values())), (terms.max_cycles, stored.total())):
        assert cycles is None or used <= cycles * terms.energy + slack
    return profit + terms.final_value * store
