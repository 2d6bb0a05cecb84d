"""The optima of the constrained benchmarks, in NumPy and SciPy, with no simulation and no code of plfeedback's.

Each function gives the optimum and its price. Run this file to print them all.
"""

import numpy as np
from scipy import ndimage, optimize

STEPS, DT = 20, 0.05


def _best_price(dual, highest):
    """The greatest value of a concave dual function, and the price that gives it."""
    found = optimize.minimize_scalar(lambda price: -dual(price), bounds=(0, highest), options={"xatol": 1e-5 * highest})
    return float(-found.fun), float(found.x)


def _share_above(grid, limit):
    """Of each node's cell, so that a sum over the nodes integrates the jump to second order."""
    return ((grid - limit) / (grid[1] - grid[0]) + 0.5).clip(0, 1)


def walk_in_expectation(limit=0.2):
    """The least mean of the sum of u² dt from 1, with a mean final square of at most `limit`, by Riccati's equation."""

    def dual(price):
        weight, constant = price, 0.0
        for _ in range(STEPS):
            weight, constant = weight / (1 + weight * DT), constant + weight * DT
        return weight + constant - price * limit

    return _best_price(dual, 20.0)


def walk_in_probability(start, every_date, chance=0.95, cell=0.01):
    """The least mean of the sum of u² dt / 2, with x at zero or more on the last date, or on all of them together."""
    grid = cell * np.arange(-round(5 / cell), round(6 / cell) + 1)
    effort, kept, rows = (grid[:, None] - grid) ** 2 / (2 * DT), _share_above(grid, 0), np.arange(len(grid))

    def dual(price):
        values = np.zeros_like(grid)  # Of a path that has not failed. One that has pays the price, and then rests.
        for step in range(STEPS):
            values = kept * values + (1 - kept) * price if every_date or not step else values
            totals = effort + ndimage.gaussian_filter1d(values, DT**0.5 / cell, mode="nearest", truncate=6)
            best = totals.argmin(1).clip(1, len(grid) - 2)
            before, at, after = (totals[rows, best + shift] for shift in (-1, 0, 1))
            values = at - (after - before) ** 2 / (8 * (after - 2 * at + before))  # The least between the nodes.
        return np.interp(start, grid, values) - price * (1 - chance)

    return _best_price(dual, 10.0)


def walk_under_a_ceiling(ceiling=0.5, shock=0.3, cell=0.005):
    """The least mean of the sum of u² dt from 0, where each step adds a uniform shock and x stays under a ceiling."""

    def least(top):
        grid, cells = np.linspace(top - 8, top, round(8 / cell) + 1), round(shock / cell)
        weights, values = np.r_[0.5, np.ones(2 * cells - 1), 0.5] / (2 * cells), np.zeros_like(grid)
        for _ in range(STEPS):
            after = np.convolve(np.pad(values, (cells, 0), "edge"), weights, "valid")
            values = ((grid[:-cells] - grid[:, None]) ** 2 / DT + after).min(1)
        return float(np.interp(0, grid, values))

    return least(ceiling), (least(ceiling - cell) - least(ceiling + cell)) / (2 * cell)


def reservoir(summer_level=50.0, chance=0.9, cell=0.1):
    """By dynamic programming over the level and a flag for having failed, with the chance at its best price."""
    means, prices = [10, 12, 18, 26, 28, 20, 10, 8, 10, 14, 14, 12], [48, 47, 44, 38, 30, 32, 55, 60, 42, 44, 48, 52]
    grid, most = np.linspace(0, 80, round(80 / cell) + 1), round(30 / cell)
    kept = _share_above(grid, summer_level)

    def earlier(values, month):
        cells = round(2 * means[month] / cell)
        weights = np.r_[0.5, np.ones(cells - 1), 0.5] / cells
        held = np.convolve(np.pad(values, (0, cells), "edge"), weights, "valid") - prices[month] * grid
        choices = np.lib.stride_tricks.sliding_window_view(np.pad(held, (most, 0), "edge"), most + 1)
        return prices[month] * grid + choices.max(1)

    def dual(price):
        failed, sound = 40 * grid, 40 * grid + price
        for month in reversed(range(12)):
            failed, sound = earlier(failed, month), earlier(sound, month)
            sound = kept * sound + (1 - kept) * failed if month in (7, 8) else sound
        return price * chance - np.interp(40, grid, sound)

    cost, price = _best_price(dual, 5000.0)
    return -cost, price


def sir(plans):
    """The susceptible and the infected after each day, for `(..., days)` lockdowns."""
    susceptible, infected, days = 0.99, 0.01, []
    for lockdown in np.moveaxis(plans, -1, 0):
        cases = susceptible * (1 - np.exp(-0.5 * (1 - lockdown) * infected))
        susceptible, infected = susceptible - cases, infected + cases - (1 - np.exp(-0.25)) * infected
        days.append((susceptible, infected))
    return np.moveaxis(np.array(days), 0, -1)


def epidemic(max_infected=0.1, budget=None):
    """The best plan that SLSQP finds, which is a local optimum. The price is a difference between two such."""

    def with_slopes(function):  # By a complex step, which is exact to rounding.
        return {"fun": function, "jac": lambda plan: function(plan + 1e-30j * np.eye(100)).imag.T / 1e-30}

    def least(slack, plan):
        if budget is None:
            cost, margin = lambda u: u.sum(-1), lambda u: 100 * (max_infected + slack - sir(u)[1])
        else:
            cost, margin = lambda u: 100 * (0.99 - sir(u)[0][..., -1]), lambda u: budget + slack - u.sum(-1)
        limits = {"bounds": [(0, 0.5)] * 100, "constraints": {"type": "ineq"} | with_slopes(margin)}
        options = {"maxiter": 1000, "ftol": 1e-10}
        found = optimize.minimize(x0=plan, method="SLSQP", options=options, **with_slopes(cost), **limits)
        if not found.success:
            raise RuntimeError(f"SLSQP failed: {found.message}")
        return float(found.fun) / (1 if budget is None else 100), found.x

    cost, plan = least(0.0, np.full(100, 0.1))
    slack = 1e-3 * (budget or max_infected)
    return cost, (cost - least(slack, plan)[0]) / slack


if __name__ == "__main__":
    print("In expectation:", walk_in_expectation())
    print("A chance at the end:", walk_in_probability(0.0, every_date=False))
    print("A chance on every date:", walk_in_probability(1.0, every_date=True))
    print("Always, under bounded noise:", walk_under_a_ceiling())
    print("Reservoir:", reservoir())
    print("Epidemic:", epidemic())
    print("Epidemic on a budget:", epidemic(budget=10.0))
