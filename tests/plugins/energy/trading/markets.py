"""Generated prices, and a replay of a dispatch that shares no code with the product."""

import csv
import math
from collections import Counter
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from plfeedback_energy.contracts.battery import BatteryContract
from plfeedback_energy.power.series import PriceSeries
from plfeedback_energy.trading.walk import walk

QUIET = {"trainer": {"enable_progress_bar": False}}


def battery(**terms):
    usual = {"charge_power": 1.0, "discharge_power": 1.0, "energy": 2.0, "wear_cost": 2.0}
    return BatteryContract(**usual | {"charge_efficiency": 0.95, "discharge_efficiency": 0.9} | terms)


def periods(minutes, first="2024-10-09T22:00", zone="Europe/Berlin"):
    """With prices of zero. By default the clocks go back on the 18th day."""
    minutes = np.asarray(minutes)
    starts = np.datetime64(first, "s") + (minutes.cumsum() - minutes) * np.timedelta64(60, "s")
    return PriceSeries(starts, minutes, np.zeros(len(minutes)), is_utc=True, zone=ZoneInfo(zone))


def clock(series):
    return (series.local - series.days).astype("timedelta64[m]").astype(int) / 60


def two_peaks(series):
    angle = 2 * np.pi * clock(series) / 24
    return 50 - 25 * np.sin(2 * angle + 1) - 15 * np.sin(angle)


def first_of(series, day):
    """The first period of the day with this number, from 0."""
    return int((series.days < series.days[0] + day).sum())


def walked(contract, series, days, folder, **settings):
    return walk(contract, series, [first_of(series, day) for day in days], Path(folder), **QUIET, **settings)


def write(series, file):
    columns = {"price": series.prices} | ({} if series.forecast is None else {"forecast": series.forecast})
    rows = zip(series.labels(), *(each.tolist() for each in columns.values()), strict=True)
    Path(file).write_text("".join(",".join(map(str, row)) + "\n" for row in [("start", *columns), *rows]))


def replayed(text, terms, series):
    """The profit of a `dispatch.csv`, once every term has been asserted."""
    level, profit, stored, slack = terms.initial_energy, 0.0, Counter(), 1e-8 * terms.energy
    rows = list(csv.DictReader(text.splitlines()))
    assert [row["start"] for row in rows] == series.labels()
    for row, hours, day, true_price in zip(rows, series.hours, series.days.tolist(), series.prices, strict=True):
        price, bought, sold, energy = (float(row[name]) for name in ("price", "bought", "sold", "energy"))
        level += bought * terms.charge_efficiency - sold / terms.discharge_efficiency
        stored[day] += bought * terms.charge_efficiency
        profit += sold * (price - terms.sell_fee - terms.wear_cost) - bought * (price + terms.buy_fee)
        assert math.isclose(price, true_price)
        assert min(bought, sold) == 0
        assert bought <= terms.charge_power * hours + slack
        assert sold <= terms.discharge_power * hours + slack
        assert terms.min_energy - slack <= level <= terms.energy + slack
        assert abs(level - energy) <= slack
    assert terms.max_daily_cycles is None or max(stored.values()) <= terms.max_daily_cycles * terms.energy + slack
    assert terms.max_cycles is None or stored.total() <= terms.max_cycles * terms.energy + slack
    assert terms.final_energy is None or abs(level - terms.final_energy) <= slack
    return profit + terms.final_value * level
