"""Contracts whose ranges are hard to narrow, and their optima on lattices that share no code with the product."""

import math
from datetime import date, timedelta

import numpy as np

from scripts.references.storage_cases import COSTS, SEASONAL, YEAR

_BARRED = -1e30
_SWING = {"kind": "swing", "valuation_date": "2026-12-01", "start": "2027-12-01", "end": "2028-01-01", "strike": 38}
_SWING |= {"daily_max": 1, "model": {"mean_reversion": 4, "short_vol": 0.7, "long_vol": 0.4}}
CASES = {
    "seasonal store, one cycle": YEAR
    | {"injection": 10_000, "withdrawal": 20_000, "max_cycles": 1, "model": {"mean_reversion": 4, "short_vol": 0.8}},
    "cavern, 2.5 cycles": YEAR
    | COSTS
    | {"injection": 50_000, "withdrawal": 100_000, "max_cycles": 2.5}
    | {"model": {"mean_reversion": 25, "short_vol": 1.3}},
    "swing a year ahead, 15 of 31 days": _SWING | {"total_max": 15},
    "swing a year ahead, take or pay": _SWING | {"total_min": 10, "total_max": 25},
}


def optimum(terms):
    return (_swing if terms.get("kind") == "swing" else _store)(terms)


def _forwards(terms):
    first, end = date.fromisoformat(terms["start"]), date.fromisoformat(terms["end"])
    days = [str(first + timedelta(n)) for n in range((end - first).days)]
    return [next(price for low, high, price in SEASONAL if low <= day <= high) for day in days]


class _Factor:
    """An Ornstein-Uhlenbeck factor as a Markov chain. Its middle point is zero."""

    def __init__(self, vol, reversion, days):
        self._vol, self._reversion = vol, reversion
        spacing = math.sqrt(self.variance(1))
        self.middle = math.ceil(5.5 * math.sqrt(self.variance(days)) / spacing)
        self.points = spacing * np.arange(-self.middle, self.middle + 1)

    def variance(self, days):
        return self._vol**2 * -math.expm1(-2 * self._reversion * days / 365) / (2 * self._reversion)

    def growth(self, days):
        return np.exp(self.points - self.variance(days) / 2)

    def chain(self, days):
        means = self.points * math.exp(-self._reversion * days / 365)
        weights = np.exp(-((self.points[:, None] - means) ** 2) / (2 * self.variance(days)))
        return weights / weights.sum(0)


def _store(terms):
    """Empty at both ends, with one factor. Values are by the inventory and the injections left, in whole days."""
    unit, forwards, model = terms["injection"], _forwards(terms), terms["model"]
    short = _Factor(model["short_vol"], model["mean_reversion"], len(forwards))
    full, chain = round(terms["capacity"] / unit), short.chain(1)
    values = np.full((full + 1, round(terms["max_cycles"] * full) + 1, len(short.points)), _BARRED)
    values[0] = 0
    for n, forward in reversed(list(enumerate(forwards))):
        later = (values.reshape(-1, len(chain)) @ chain).reshape(values.shape)
        spot, worth = forward * short.growth(n), unit * math.exp(-terms.get("interest_rate", 0) * n / 365)
        values = later.copy()
        values[:-1, 1:] = np.maximum(later[:-1, 1:], later[1:, :-1] - worth * (spot + terms.get("injection_cost", 0)))
        for out in range(1, round(terms["withdrawal"] / unit) + 1):
            sold = later[:-out] + out * worth * (spot - terms.get("withdrawal_cost", 0))
            np.maximum(values[out:], sold, out=values[out:])
    return values[0, -1, short.middle]


def _swing(terms):
    """One unit a day, with two independent factors. Values are by the volume taken, and the long and short factors."""
    forwards, model = _forwards(terms), terms["model"]
    wait = (date.fromisoformat(terms["start"]) - date.fromisoformat(terms["valuation_date"])).days
    short = _Factor(model["short_vol"], model["mean_reversion"], wait + len(forwards))
    long = _Factor(model["long_vol"], 1e-9, wait + len(forwards))
    taken = np.arange(terms["total_max"] + 1)[:, None, None]
    values = np.where(taken >= terms.get("total_min", 0), 0.0, _BARRED) + np.outer(0 * long.points, short.points)
    for n, forward in reversed(list(enumerate(forwards))):
        margin = forward * np.outer(long.growth(wait + n), short.growth(wait + n)) - terms["strike"]
        values[:-1] = np.maximum(values[:-1], values[1:] + margin)
        values = long.chain(1 if n else wait).T @ values @ short.chain(1 if n else wait)
    return values[0, long.middle, short.middle]
