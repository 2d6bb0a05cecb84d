"""Swings with dated or indexed strikes, and their optima by methods that share no code with the product."""

import calendar
import math
from datetime import date, timedelta

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.stats import norm

MONTHLY = [30.0, 31.5, 29.0, 28.0, 28.5, 30.0, 33.0, 36.0, 38.0, 39.0, 37.5, 34.0]
"""By the month of the year."""
ONE_FACTOR = {"mean_reversion": 4, "short_vol": 0.7}
TWO_FACTORS = ONE_FACTOR | {"long_vol": 0.25, "correlation": -0.2}
INDEX = {"index": "month_ahead"}
_QUARTER = {"kind": "swing", "valuation_date": "2027-02-15", "start": "2027-04-01", "end": "2027-07-01"}
_QUARTER |= {"daily_max": 1, "interest_rate": 0.03}
_SEASON = {
    "periods": [
        {"from": "2027-04-12", "to": "2027-04-18", "daily_max": 0},
        {"from": "2027-06-01", "to": "2027-06-30", "daily_max": 2},
        {"from": "2027-05-03", "to": "2027-05-07", "daily_min": 1},
    ],
    "limits": [{"date": "2027-05-01", "min": 8}],
    "total_min": 40,
    "total_max": 70,
    "bid_offer": 0.1,
    "model": ONE_FACTOR,
}
CASES = {
    "dated strike": _QUARTER | _SEASON | {"strike": [["2027-04-01", 27], ["2027-05-01", 28.5], ["2027-06-01", 31]]},
    "indexed, with totals": _QUARTER | _SEASON | {"strike": INDEX | {"premium": 0.3}},
    "indexed quarter": _QUARTER | {"strike": INDEX | {"factor": 0.98, "premium": 0.8}, "model": TWO_FACTORS},
    "indexed year": _QUARTER | {"end": "2028-04-01", "strike": INDEX, "model": TWO_FACTORS},
}


def curve(terms):
    """Rows of a first day, a last day and a price."""
    return [[str(day), str(day), MONTHLY[day.month - 1]] for day in _days(terms)]


def optimum(terms):
    has_totals = {"total_min", "total_max", "limits"} & set(terms)
    return on_a_lattice(terms) if has_totals else strip(terms)


def _days(terms):
    first, end = date.fromisoformat(max(terms["start"], terms["valuation_date"])), date.fromisoformat(terms["end"])
    return [first + timedelta(n) for n in range((end - first).days)]


def _years(terms, day):
    return (day - date.fromisoformat(terms["valuation_date"])).days / 365


def _covariance(model, years):
    a, short, long = model["mean_reversion"], model["short_vol"], model.get("long_vol", 0)
    cross = model.get("correlation", 0) * short * long * -math.expm1(-a * years) / a
    return np.array([[short**2 * -math.expm1(-2 * a * years) / (2 * a), cross], [cross, long**2 * years]])


def _forward(terms, day, seen, short, long):
    """The forward price of a day, on the day `seen`, at these factors."""
    model, ahead = terms["model"], (day - seen).days / 365
    drift = _covariance(model, ahead).sum() - _covariance(model, _years(terms, day)).sum()
    return MONTHLY[day.month - 1] * np.exp(short * math.exp(-model["mean_reversion"] * ahead) + long + drift / 2)


def _fixing_day(terms, day):
    return max(day.replace(day=1) - timedelta(1), date.fromisoformat(terms["valuation_date"]))


def _terms_on(terms, day):
    found = {"daily_min": 0} | terms
    for period in terms.get("periods", []):
        found |= period if period["from"] <= str(day) <= period["to"] else {}
    return found


def _cost(terms, day, short, long):
    """The strike and half the spread, at these factors on the day when the month's index fixes."""
    strike = _terms_on(terms, day)["strike"]
    if isinstance(strike, list):
        strike = [price for since, price in strike if since <= str(day)][-1]
    elif isinstance(strike, dict):
        month = [day.replace(day=1 + n) for n in range(calendar.monthrange(day.year, day.month)[1])]
        index = strike.get("fixings", {}).get(f"{day:%Y-%m}")
        index = index or np.mean([_forward(terms, each, _fixing_day(terms, day), short, long) for each in month], 0)
        strike = strike.get("factor", 1) * index + strike.get("premium", 0)
    return strike + terms.get("bid_offer", 0) / 2 + 0 * short


def strip(terms):
    """With no total to meet, each day is a forward-start call: Black's formula, averaged over the fixing's factors."""
    nodes, weights = hermegauss(24)
    normals, weights = np.reshape(np.meshgrid(nodes, nodes), (2, -1)), np.outer(weights, weights).ravel() / (2 * np.pi)
    total = 0.0
    for day in _days(terms):
        fixing = _fixing_day(terms, day)
        factors = np.linalg.cholesky(_covariance(terms["model"], _years(terms, fixing)) + 1e-14 * np.eye(2)) @ normals
        forward, strike = _forward(terms, day, fixing, *factors), _cost(terms, day, *factors)
        spread = math.sqrt(_covariance(terms["model"], (day - fixing).days / 365).sum()) + 1e-12
        d = np.log(forward / strike) / spread + spread / 2
        call, own = forward * norm.cdf(d) - strike * norm.cdf(d - spread), _terms_on(terms, day)
        gain = own["daily_min"] * (forward - strike) + (own["daily_max"] - own["daily_min"]) * call
        total += math.exp(-terms.get("interest_rate", 0) * _years(terms, day)) * weights @ gain
    return total


def on_a_lattice(terms, points=201):
    """For one factor and whole volumes, valued before the first index fixes.

    Values are by the volume taken, the factor when the index fixed, and the factor now.
    """
    model, days = terms["model"], _days(terms)
    short = np.linspace(-5, 5, points) * math.sqrt(_covariance(model, _years(terms, days[-1]))[0, 0])

    def chain(years):
        means = short * math.exp(-model["mean_reversion"] * years)
        weights = np.exp(-((short[:, None] - means) ** 2) / (2 * _covariance(model, years)[0, 0]))
        return weights / weights.sum(0)

    taken = np.arange(terms["total_max"] + 1)[:, None, None]
    later = np.where(taken >= terms.get("total_min", 0), 0.0, -1e9) + np.zeros((points, points))
    for day in reversed(days):
        own, margin = _terms_on(terms, day), _forward(terms, day, day, short, 0) - _cost(terms, day, short, 0)[:, None]
        margin *= math.exp(-terms.get("interest_rate", 0) * _years(terms, day))
        values = np.full_like(later, -1e9)
        for take in range(own["daily_min"], own["daily_max"] + 1):
            stop = len(values) - take
            np.maximum(values[:stop], later[take:] + take * margin, out=values[:stop])
        for limit in (each for each in terms.get("limits", []) if each["date"] == str(day)):
            values = np.where((taken >= limit.get("min", 0)) & (taken <= limit.get("max", np.inf)), values, -1e9)
        before = _fixing_day(terms, day) if day == days[0] else day - timedelta(1)
        later = values @ chain((day - before).days / 365)
        if before.month != day.month:
            later = np.diagonal(later, axis1=1, axis2=2)[:, None] + np.zeros((points, 1))
    return (later[0, 0] @ chain(_years(terms, before)))[points // 2]
