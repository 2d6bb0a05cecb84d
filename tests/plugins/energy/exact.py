"""Small exact programmes for every term of a contract. They share no code with the product."""

import math
from datetime import date, timedelta

import numpy as np
from scipy.optimize import linprog

DAILY = (
    "injection withdrawal injection_cost withdrawal_cost injection_fuel withdrawal_fuel inventory_cost inventory_loss"
)
FINE = 1000
"""For each unit by which a limit is broken. It is far above any price, so that no limit is."""


class Facts:
    """A contract, day by day."""

    def __init__(self, terms):
        self.terms, self.capacity = terms, terms["capacity"]
        self.today = date.fromisoformat(terms.get("valuation_date", terms["start"]))
        first = max(self.today, date.fromisoformat(terms["start"]))
        self.dates = [first + timedelta(n) for n in range((date.fromisoformat(terms["end"]) - first).days + 1)]
        self.opening = self.volume(terms.get("initial_inventory", 0))
        self.budget = terms.get("max_cycles", math.inf) * self.capacity - terms.get("injected_so_far", 0)

    def volume(self, value):
        return float(value[:-1]) * self.capacity / 100 if isinstance(value, str) else value

    def covering(self, key, day):
        entries = self.terms.get(key, [])
        return [
            each
            for each in entries
            if each.get("from", each.get("date")) <= str(day) <= each.get("to", each.get("date"))
        ]

    def on(self, day):
        found = {name: self.terms.get(name, 0) for name in DAILY.split()}
        for period in self.covering("periods", day):
            found |= period
        return found

    def rate(self, table, level):
        rows = [(self.volume(edge), rate) for edge, rate in table] if isinstance(table, list) else [(0, table)]
        if self.terms.get("ratchets") == "step":
            return [rate for edge, rate in rows if edge <= level + 1e-9][-1]
        return np.interp(level, *zip(*rows, strict=True))

    def bounds(self, day):
        limits = self.covering("limits", day)
        if day == self.dates[-1] and "final_inventory" in self.terms:
            limits.append(dict.fromkeys(("min", "max"), self.terms["final_inventory"]))
        low = max([0, *(self.volume(limit.get("min", 0)) for limit in limits)])
        return low, min([self.capacity, *(self.volume(limit.get("max", math.inf)) for limit in limits)])

    def discount(self, day):
        rate = self.terms.get("interest_rate", 0)
        if isinstance(rate, list):
            rate = np.interp(
                day.toordinal(), [date.fromisoformat(d).toordinal() for d, _ in rate], [r for _, r in rate]
            )
        return math.exp(-rate * (day - self.today).days / 365)

    def unit_prices(self, day, spot):
        terms, paid = self.on(day), day
        if "settlement_day" in self.terms:
            paid = (day.replace(day=1) + timedelta(32)).replace(day=self.terms["settlement_day"])
        gas, now = spot * self.discount(paid), self.discount(day)
        cost = gas * (1 + terms["injection_fuel"]) + now * terms["injection_cost"]
        return cost, gas * (1 - terms["withdrawal_fuel"]) - now * terms["withdrawal_cost"]

    def breach(self, levels, moves):
        """The most by which one path breaks any term."""
        worst = [abs(levels[0] - self.opening), sum(max(move, 0) for move in moves) - self.budget]
        for day, level, move, after in zip(self.dates, levels, moves, levels[1:], strict=False):
            terms, (low, high) = self.on(day), self.bounds(day + timedelta(1))
            worst += [move - self.rate(terms["injection"], level), -move - self.rate(terms["withdrawal"], level)]
            worst += [low - after, after - high, abs(level * (1 - terms["inventory_loss"]) + move - after)]
        return max(worst)


def intrinsic(terms, prices):
    """By a linear programme over (inventories, injections, withdrawals), for flat rates. `None` if terms clash."""
    facts = Facts(terms)
    days = len(facts.dates) - 1
    costs, balance = np.zeros(3 * days + 1), np.zeros((days + 1, 3 * days + 1))
    bounds = [facts.bounds(day) for day in facts.dates] + [None] * (2 * days)
    balance[days, 0] = 1
    for n, (day, price) in enumerate(zip(facts.dates, prices[-days:], strict=False)):
        today, into, out = facts.on(day), days + 1 + n, 2 * days + 1 + n
        cost, revenue = facts.unit_prices(day, price)
        costs[[n, into, out]] = facts.discount(day) * today["inventory_cost"], cost, -revenue
        balance[n, [n, n + 1, into, out]] = 1 - today["inventory_loss"], -1, 1, -1
        bounds[into], bounds[out] = (0, today["injection"]), (0, today["withdrawal"])
    costs[days] = -facts.discount(facts.dates[-1]) * terms.get("final_value", 0)
    if any(low > high for low, high in bounds):
        return None
    total = [[0] * (days + 1) + [1] * days + [0] * days], [min(facts.budget, 1e9)]
    result = linprog(costs, *total, balance, [0] * days + [facts.opening], bounds)
    return -result.fun if result.status == 0 else None


def optimum(terms, prices, unit=1.0):
    """By dynamic programming over (inventory, injections left, short factor), with certain prices if there is no model.

    It tries every move that ends on a multiple of `unit`, waiting, and both flat-out moves. Without a loss those stay
    on the grid. With one, values between its points are interpolated, so the unit must be small.
    """
    facts, model = Facts(terms), terms.get("model")
    levels = np.arange(0, facts.capacity + unit / 2, unit)
    left = np.arange(0, facts.budget + unit / 2, unit) if facts.budget < math.inf else np.array([math.inf])

    def variance(days):
        return (
            model["short_vol"] ** 2
            * -math.expm1(-2 * model["mean_reversion"] * days / 365)
            / (2 * model["mean_reversion"])
            if model
            else 0
        )

    def chain(days):
        if not (model and days):
            return np.eye(len(factor))
        weights = np.exp(
            -((factor[:, None] - factor * math.exp(-model["mean_reversion"] * days / 365)) ** 2) / (2 * variance(days))
        )
        return weights / weights.sum(0)

    def between(values, place):
        place = np.clip(place, 0, len(values) - 1)
        lower, share = np.floor(place).astype(int), np.reshape(place % 1, (*np.shape(place), *[1] * (values.ndim - 1)))
        return values[lower] * (1 - share) + values[np.ceil(place).astype(int)] * share

    factor = np.linspace(-5, 5, 81 if model else 1) * math.sqrt(variance((facts.dates[-1] - facts.today).days))
    final = facts.discount(facts.dates[-1]) * terms.get("final_value", 0) * levels
    values = final[:, None, None] + np.zeros((len(left), len(factor)))
    for day, price in zip(facts.dates[-2::-1], prices[::-1], strict=False):
        today, later, (low, high) = facts.on(day), values @ chain(1), facts.bounds(day + timedelta(1))
        cost, revenue = facts.unit_prices(day, price * np.exp(factor - variance((day - facts.today).days) / 2))
        values = np.full_like(later, -np.inf)
        for row, level in enumerate(levels):
            held = level * (1 - today["inventory_loss"])
            least = max(held - facts.rate(today["withdrawal"], level), 0)
            most = min(held + facts.rate(today["injection"], level), facts.capacity)
            for end in {least, held, most, *levels[(levels > least) & (levels < most)]}:
                move, worth = end - held, between(later, end / unit)
                if move > 0 and left[0] < math.inf:
                    worth = between(worth, (left - move) / unit) - FINE * (move - left).clip(min=0)[:, None]
                worth = worth - move * (cost if move > 0 else revenue) - FINE * max(low - end, end - high, 0)
                np.maximum(values[row], worth, out=values[row])
            values[row] -= facts.discount(day) * today["inventory_cost"] * level
    return (values @ chain((facts.dates[0] - facts.today).days))[round(facts.opening / unit), -1, len(factor) // 2]
