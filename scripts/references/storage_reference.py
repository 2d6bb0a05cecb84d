"""The optimum of a storage contract by plain dynamic programming. It shares no code with the product.

The short factor is a Markov chain, and every move between levels of an even grid is tried. Flat and stepped rates that
are multiples of the grid's unit make that exact. Sloped rates also get their flat-out move, by interpolation.
"""

import math
from datetime import date, timedelta

import numpy as np

BARRED = -1e30


def optimum(terms, curve):
    is_sloped = terms.get("ratchets") != "step" and any(isinstance(terms[k], list) for k in ("injection", "withdrawal"))
    # Interpolating across a kink loses in proportion to the unit, so two units give the limit.
    return 2 * _solved(terms, curve, 2) - _solved(terms, curve, 1) if is_sloped else _solved(terms, curve, 1)


def short_factor(model, days):
    """Its levels, with zero in the middle, the chances of a day's moves, and its variance after so many days."""
    reversion, vol = model["mean_reversion"], model["short_vol"]

    def variance(elapsed):
        return vol**2 * -math.expm1(-2 * reversion * elapsed / 365) / (2 * reversion)

    spacing = math.sqrt(min(0.6 * variance(1), variance(days) / 60))
    half = math.ceil(5 * math.sqrt(variance(days)) / spacing)
    factor = spacing * np.arange(-half, half + 1)
    chain = np.exp(-((factor[:, None] - factor * math.exp(-reversion / 365)) ** 2) / (2 * variance(1)))
    chain /= chain.sum(0)
    return factor, chain, variance


def _solved(terms, curve, split):
    model, start = terms["model"], date.fromisoformat(terms["start"])
    fees = terms.get("injection_cost", 0), terms.get("withdrawal_cost", 0)
    # An independent long factor has mean one, and without fees it changes no decision.
    assert not (model.get("long_vol") and (any(fees) or model.get("correlation")))
    assert not {"valuation_date", "settlement_day"} & set(terms)
    days = [str(start + timedelta(n)) for n in range((date.fromisoformat(terms["end"]) - start).days + 1)]
    factor, chain, variance = short_factor(model, len(days))

    levels, unit, per_unit, rates = _inventories(terms, split)
    values = _allowed(terms, days[-1], levels)[:, None] + np.zeros(len(factor))
    for n in reversed(range(len(days) - 1)):
        forward = next(price for first, last, price in curve if first <= days[n] <= last)
        spot, later = forward * np.exp(factor - variance(n) / 2), values @ chain
        discount, values = math.exp(-terms.get("interest_rate", 0) * n / 365), later.copy()
        buy = discount * (spot * (1 + terms.get("injection_fuel", 0)) + fees[0])
        sell = discount * (spot * (1 - terms.get("withdrawal_fuel", 0)) - fees[1])
        for order, rate, price in ((slice(None), rates[0], buy), (slice(None, None, -1), rates[1], sell)):
            stock = np.outer(levels, price)
            best = _best_within((later - stock)[order], rate[order] * per_unit / unit)
            values = np.maximum(values, best[order] + stock)
        values = np.maximum(values + _allowed(terms, days[n], levels)[:, None], BARRED)
    return values[np.abs(levels - terms.get("initial_inventory", 0)).argmin(), len(factor) // 2]


def _inventories(terms, split):
    """The levels, their unit, how many there are in a unit, and both rates at each."""
    tables = [rows if isinstance(rows, list) else [[0, rows]] for rows in (terms["injection"], terms["withdrawal"])]
    bounds = [limit.get(side, 0) for limit in terms.get("limits", []) for side in ("min", "max")]
    ends = [terms["capacity"], terms.get("initial_inventory", 0), terms.get("final_inventory") or 0]
    unit = math.gcd(*(int(number) for number in (*np.ravel(tables[0]), *np.ravel(tables[1]), *bounds, *ends)))
    unit /= split
    levels = np.arange(0.0, terms["capacity"] + unit, unit)
    if terms.get("ratchets") != "step":
        return levels, unit, 1, [np.interp(levels, *np.transpose(rows)) for rows in tables]
    # Each level has a twin a hair under it, which still has the rate of the band below.
    levels = np.sort([*levels, *(levels[1:] - 1e-6 * unit)])
    return levels, unit, 2, [np.array([[r for edge, r in rows if edge <= q][-1] for q in levels]) for rows in tables]


def _allowed(terms, day, levels):
    allowed = np.ones(len(levels), bool)
    for limit in terms.get("limits", []):
        if limit.get("from", limit.get("date")) <= day <= limit.get("to", limit.get("date")):
            allowed &= (levels >= limit.get("min", 0)) & (levels <= limit.get("max", np.inf))
    if day == terms["end"] and terms.get("final_inventory") is not None:
        allowed &= levels == terms["final_inventory"]
    return np.where(allowed, 0, BARRED)


def _best_within(worth, reach):
    """For each row, the most that the next `reach` rows are worth. A reach may end between two rows."""
    end = np.minimum(np.arange(len(worth)) + reach, len(worth) - 1)
    whole, share = end.astype(int), (end % 1)[:, None]
    best = worth[whole] * (1 - share) + worth[np.ceil(end).astype(int)] * share
    for offset in range(1, min(int(reach.max()), len(worth) - 1) + 1):
        np.maximum(best[:-offset], worth[offset:], out=best[:-offset], where=(reach[:-offset] >= offset)[:, None])
    return best
