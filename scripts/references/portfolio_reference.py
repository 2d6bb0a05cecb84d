"""The optimum of a small portfolio by plain dynamic programming, and the benchmark's cases. It shares no product code.

The short factor is a Markov chain, and every joint move between whole inventories is tried. That is exact for flat
rates and limits that are whole numbers, since the moves of a day are then flows in a network.
"""

import itertools
from datetime import date, timedelta

import numpy as np

from scripts.references.storage_cases import SEASONAL, TWO_FACTORS
from scripts.references.storage_reference import BARRED, short_factor


def optimum(terms, curve):
    model, start, parts = terms["model"], date.fromisoformat(terms["start"]), list(map(_as_store, terms["contracts"]))
    assert set(terms) <= {"kind", "start", "end", "model", "contracts", "injection", "withdrawal", "bid_offer"}
    assert set(model) == {"mean_reversion", "short_vol"}
    days = [str(start + timedelta(n)) for n in range((date.fromisoformat(terms["end"]) - start).days)]
    factor, chain, variance = short_factor(model, len(days))

    values = np.full([part["capacity"] + 1 for part in parts] + [len(factor)], BARRED)
    values[tuple(part["ends"] for part in parts)] = 0
    for n in reversed(range(len(days))):
        forward = next(price for first, last, price in curve if first <= days[n] <= last)
        spot, later, values = forward * np.exp(factor - variance(n) / 2), values @ chain, np.full_like(values, BARRED)
        is_open = [each.get("start", days[0]) <= days[n] < each.get("end", terms["end"]) for each in terms["contracts"]]
        for moves in itertools.product(
            *(part["moves"] if now else [0] for part, now in zip(parts, is_open, strict=True))
        ):
            net = sum(part["sign"] * move for part, move in zip(parts, moves, strict=True))
            if -terms.get("withdrawal", np.inf) <= net <= terms.get("injection", np.inf):
                fees = sum(abs(move) * part["fees"][move < 0] for part, move in zip(parts, moves, strict=True))
                cash = -net * spot - fees - abs(net) * terms.get("bid_offer", 0) / 2
                before, after = (tuple(slice(max(s * m, 0), min(s * m, 0) or None) for m in moves) for s in (-1, 1))
                np.maximum(values[before], later[after] + cash, out=values[before])
    return values[(*(part["opening"] for part in parts), len(factor) // 2)]


def _as_store(part):
    if part.get("kind") == "swing":
        moves, ends = range(part.get("daily_min", 0), part["daily_max"] + 1), slice(part.get("total_min", 0), None)
        capacity, opening, sign, fees = part["total_max"], 0, -1, (part["strike"], 0)
    else:
        moves, final = range(-part["withdrawal"], part["injection"] + 1), part.get("final_inventory")
        capacity, opening, sign = part["capacity"], part.get("initial_inventory", 0), 1
        ends = slice(None) if final is None else final
        fees = part.get("injection_cost", 0), part.get("withdrawal_cost", 0)
    return {"capacity": capacity, "opening": opening, "moves": moves, "ends": ends, "sign": sign, "fees": fees}


def _store(name, capacity, days_to_fill, days_to_empty, fee, **terms):
    rates = {"injection": round(capacity / days_to_fill), "withdrawal": round(capacity / days_to_empty)}
    return {"name": name, "capacity": capacity, **rates, "injection_cost": fee, "withdrawal_cost": fee / 2, **terms}


YEAR = {"kind": "portfolio", "start": "2027-04-01", "end": "2028-04-01"}
ONE_FACTOR = {"model": {"mean_reversion": 4, "short_vol": 0.7}}
CURVE = SEASONAL
TEN_EQUAL = YEAR | ONE_FACTOR | {"injection": 10_000, "withdrawal": 20_000}
TEN_EQUAL["contracts"] = [_store("store", 100_000, 50, 25, 0.2)] * 10
AS_ONE_STORE = {key: value for key, value in TEN_EQUAL.items() if key not in ("kind", "contracts")}
AS_ONE_STORE |= {"capacity": 1_000_000, "injection_cost": 0.2, "withdrawal_cost": 0.1}
TWO_UNLIKE = YEAR | ONE_FACTOR | {"injection": 2, "withdrawal": 3}
TWO_UNLIKE["contracts"] = [_store("cavern", 30, 15, 10, 0.4), _store("field", 100, 100, 50, 0.1, final_inventory=0)]
# The shared limits are about half of the parts' rates together.
TEN_UNLIKE = YEAR | {"model": TWO_FACTORS, "interest_rate": 0.03, "injection": 14_000, "withdrawal": 22_000}
TEN_UNLIKE["contracts"] = [
    _store("cavern 1", 60_000, 15, 10, 0.5),
    _store("cavern 2", 90_000, 25, 15, 0.4, final_inventory=0),
    _store("cavern 3", 120_000, 30, 20, 0.3, initial_inventory=60_000, final_inventory=60_000),
    _store("cavern 4", 80_000, 40, 20, 0.6),
    _store("aquifer 1", 150_000, 60, 40, 0.25, injection_fuel=0.01),
    _store("aquifer 2", 200_000, 80, 50, 0.2, initial_inventory=50_000, final_inventory=40_000),
    _store("aquifer 3", 100_000, 70, 35, 0.0),
    _store("field 1", 300_000, 110, 70, 0.15, final_inventory=0),
    _store("field 2", 400_000, 150, 90, 0.1),
    _store("field 3", 250_000, 130, 100, 0.05, initial_inventory=25_000, final_inventory=25_000),
]
