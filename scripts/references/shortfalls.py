"""How far any policy falls short of the optimum, on fresh paths. It needs only NumPy, and shares no code with a solver.

A judge solves its problem by dynamic programming, and then sums what each of a policy's decisions gives up against the
best one. That sum is the optimum less the path's profit, with the optimal value's martingale as a control variate. So a
thousand paths tell a shortfall of 0.1% to within a tenth of itself.
"""

import math
from datetime import date, timedelta

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from scripts.references.storage_reference import short_factor

DAY = 1 / 365


def between(nodes, points):
    """The node under each point, and the weight of the next."""
    under = (nodes.searchsorted(points) - 1).clip(0, len(nodes) - 2)
    return under, (points - nodes[under]) / (nodes[under + 1] - nodes[under])


class Store:
    """Flat rates and fees, under the lognormal factors that have a vol. They are independent, and start at zero."""

    def __init__(self, terms, forwards):
        self.terms, self.forwards, self.steps, model = terms, forwards, len(forwards), terms["model"]
        self.vols = np.trim_zeros(
            np.array([model.get(f"{each}_vol", 0) for each in ("short", "long", "seasonal")]), "b"
        )
        self.unit = math.gcd(*(terms[name] for name in ("capacity", "initial_inventory", "injection", "withdrawal")))
        self.levels, self.opening = np.arange(0, terms["capacity"] + 1, self.unit), terms["initial_inventory"]
        self.least, self.most = -terms["withdrawal"], terms["injection"]
        self.decays = np.array([math.exp(-model["mean_reversion"] * DAY), 1, 1])[: len(self.vols)]

    def variances(self, days):
        twice = 2 * self.terms["model"]["mean_reversion"]
        return (
            self.vols**2
            * np.array([-math.expm1(-twice * days * DAY) / twice, days * DAY, days * DAY])[: len(self.vols)]
        )

    def price(self, day, factors):
        since_peak = (date.fromisoformat(self.terms["start"]) + timedelta(day) - date(2021, 2, 1)).days
        weights = np.array([1, 1, math.cos(2 * math.pi * since_peak / 365.25) / 2])[: len(self.vols)]
        return self.forwards[day] * np.exp(factors @ weights - weights**2 @ self.variances(day) / 2)

    def cash(self, price, move):
        fees = (self.terms.get(f"{way}_cost", 0) for way in ("injection", "withdrawal"))
        return -move * (price + np.where(move > 0, next(fees), -next(fees)))

    def simulate(self, paths, generator):
        """`(days, paths, factors)`."""
        factors = generator.standard_normal((self.steps, paths, len(self.vols))) * np.sqrt(self.variances(1))
        factors[0] = 0
        for day in range(1, self.steps):
            factors[day] += self.decays * factors[day - 1]
        return factors

    def best_values(self, later, price):
        """`(levels, ...)` values before a move, from those after it. Some best move ends on a level."""
        values = later.copy()
        for k in range(self.least // self.unit, self.most // self.unit + 1):
            if k:
                here, there = (slice(-k), slice(k, None)) if k > 0 else (slice(-k, None), slice(k))
                np.maximum(values[here], later[there] + self.cash(price, k * self.unit), out=values[here])
        return values

    def solve(self, fresh, slow_nodes=(5, 7)):
        """The optimum, and the `(days, levels, paths)` values after each day's move on the fresh paths.

        The short factor is a Markov chain. Values are smooth in the others, and are polynomials of Hermite in them.
        """
        short, chain, _ = short_factor(self.terms["model"], self.steps)
        slow = [hermegauss(count)[0] for count in slow_nodes[: len(self.vols) - 1]]
        inverses = [np.linalg.inv(hermevander(nodes, len(nodes) - 1)) for nodes in slow]
        points = np.stack(np.meshgrid(short, *slow, indexing="ij"), -1).reshape(len(short), -1, len(self.vols))
        values, seen = np.zeros((len(self.levels), *points.shape[:2])), []
        for day in reversed(range(self.steps)):
            deviations, kept = np.sqrt(self.variances(day)), math.sqrt(day / (day + 1))
            back, reading = np.ones((1, 1)), np.ones((fresh.shape[1], 1))
            for k, (nodes, inverse) in enumerate(zip(slow, inverses, strict=True), 1):
                back = np.kron(back, hermevander(nodes, len(nodes) - 1) * kept ** np.arange(len(nodes)) @ inverse)
                weights = hermevander(fresh[day, :, k] / (deviations[k] or 1), len(nodes) - 1) @ inverse
                reading = (reading[:, :, None] * weights[:, None]).reshape(len(reading), -1)
            later = chain.T @ values @ back.T
            under, share = between(short, fresh[day, :, 0])
            low, high = (np.einsum("lps,ps->lp", later[:, at], reading) for at in (under, under + 1))
            seen.append(low + share * (high - low))
            values = self.best_values(later, self.price(day, points * [1, *deviations[1:]]))
        return values[self.opening // self.unit, len(short) // 2, 0], np.array(seen[::-1])

    def worth(self, later, price, held, moves):
        """Of `(..., paths)` moves. Values are straight between the levels."""
        under, share = between(self.levels, held + moves)
        low, high = (later[at, np.arange(len(held))] for at in (under, under + 1))
        return self.cash(price, moves) + low + share * (high - low)

    def best_moves(self, later, price, held):
        moves = np.vstack([0 * held, (self.levels[:, None] - held).clip(self.least, self.most)])
        return np.take_along_axis(moves, self.worth(later, price, held, moves).argmax(0)[None], 0)[0]

    def shortfalls(self, fresh, seen, moves):
        """`(paths,)`, of the `(days, paths)` moves that a policy made."""
        held, lost, dust = np.full(moves.shape[1], float(self.opening)), 0, 1e-4 * self.levels[-1]
        for day, (later, move) in enumerate(zip(seen, moves, strict=True)):
            allowed = move.clip(self.least, self.most).clip(-held, self.levels[-1] - held)
            assert np.abs(allowed - move).max() < dust, f"The policy breaks a limit on day {day}."
            price = self.price(day, fresh[day])
            best, made = self.worth(later, price, held, np.array([self.best_moves(later, price, held), allowed]))
            held, lost = held + allowed, lost + best - made
        return lost


class Swing(Store):
    """A unit a day up to a total, on a flat curve. The factors are the short one and the spike."""

    unit, opening, least, most = 1, 0, 0, 1

    def __init__(self, terms, forwards):
        self.terms, self.forwards, self.steps, model = terms, forwards, len(forwards), terms["model"]
        self.wait = (date.fromisoformat(terms["start"]) - date.fromisoformat(terms["valuation_date"])).days
        self.rate, self.size, self.decay = (model[f"spike_{name}"] for name in ("rate", "size", "decay"))
        self.short, self.chain, self.variance = short_factor(model, self.wait + self.steps)
        self.levels = np.arange(terms["total_max"] + 1)

    def price(self, day, factors):
        left = math.exp(-self.decay * (self.wait + day) * DAY)
        spikes = self.rate / self.decay * math.log((1 - self.size * left) / (1 - self.size))
        return self.forwards[day] * np.exp(factors.sum(-1) - self.variance(self.wait + day) / 2 - spikes)

    def cash(self, price, move):
        return move * (price - self.terms["strike"])

    def simulate(self, paths, generator):
        decays = np.exp(-DAY * np.array([self.terms["model"]["mean_reversion"], self.decay]))
        factors = [np.zeros((paths, 2))]
        for _ in range(self.wait + self.steps - 1):
            hit = np.repeat(np.arange(paths), generator.poisson(self.rate * DAY, paths))
            jumps = generator.exponential(self.size, len(hit)) * decays[1] ** generator.random(len(hit))
            gains = generator.normal(0, math.sqrt(self.variance(1)), paths), np.bincount(hit, jumps, paths)
            factors.append(decays * factors[-1] + np.column_stack(gains))
        return np.array(factors[self.wait :])

    def _spike_chain(self):
        """Levels that a day's decay moves down by one, and the `(from, to)` chances of a day. Jumps come at noon."""
        kept = math.exp(-self.decay * DAY)
        spikes = np.append(0, 7 * kept ** np.arange(math.ceil(math.log(2e-3 / 7, kept)))[::-1])
        fading, (under, share), rows = np.zeros((len(spikes),) * 2), between(spikes, kept * spikes), range(len(spikes))
        fading[rows, under], fading[rows, under + 1] = 1 - share, share
        # The chances that are exact for values which are straight between levels, from the prices of calls on a jump.
        size, gaps = self.size * math.sqrt(kept), spikes - spikes[:, None]
        slopes = np.diff(size * np.exp(-gaps.clip(min=0) / size) - gaps.clip(max=0)) / np.diff(spikes)
        one = np.eye(len(spikes))
        change = self.rate * DAY * (np.diff(slopes, prepend=-1, append=0) - one)
        return spikes, fading @ (one + change + change @ change / 2)

    def solve(self, fresh):
        spikes, chances = self._spike_chain()
        points = np.stack(np.meshgrid(self.short, spikes, indexing="ij"), -1)
        values, seen = np.zeros((len(self.levels), *points.shape[:2])), []
        for day in reversed(range(self.steps)):
            later = self.chain.T @ values @ chances.T
            (i, a), (j, b) = between(self.short, fresh[day, :, 0]), between(spikes, fresh[day, :, 1])
            low, high = (later[:, at, j] * (1 - b) + later[:, at, j + 1] * b for at in (i, i + 1))
            seen.append(low + a * (high - low))
            values = self.best_values(later, self.price(day, points))
        short, spike = self.short == 0, spikes == 0
        for _ in range(self.wait):
            short, spike = self.chain @ short, spike @ chances
        return short @ values[0] @ spike, np.array(seen[::-1])


class LinearQuadratic:
    """The `Regulator` of `known_optima.py`, from its matrices. Its fresh paths are standard normals."""

    def __init__(self, a, b, steps, dt):
        self.a, self.b, self.steps, self.dt = np.eye(len(a)) + np.array(a) * dt, np.array(b) * dt, steps, dt

    def simulate(self, paths, generator):
        return generator.standard_normal((self.steps + 1, paths, len(self.a)))

    def solve(self, fresh):
        """The optimum, and each step's gain and curvature in the control."""
        a, b, p, constant, steps = self.a, self.b, np.eye(len(self.a)), 0.0, []
        for _ in range(self.steps):
            curvature = 0.5 * self.dt * np.eye(b.shape[1]) + b.T @ p @ b
            steps.append((gain := np.linalg.solve(curvature, b.T @ p @ a), curvature))
            constant, p = constant + 0.25 * self.dt * p.trace(), self.dt * np.eye(len(a)) + a.T @ p @ (a - b @ gain)
        return constant + p.sum() + 0.25 * p.trace(), steps[::-1]

    def follow(self, fresh, policy):
        """The states and the controls of `policy(step, states)`."""
        x = 1 + 0.5 * fresh[0]
        for step, z in enumerate(fresh[1:]):
            yield x, (u := policy(step, x))
            x = x @ self.a.T + u @ self.b.T + 0.5 * math.sqrt(self.dt) * z

    def shortfalls(self, fresh, seen, moves):
        paths = zip(self.follow(fresh, lambda step, _: moves[step]), seen, strict=True)
        return sum(((u + x @ gain.T) @ curvature * (u + x @ gain.T)).sum(1) for (x, u), (gain, curvature) in paths)
