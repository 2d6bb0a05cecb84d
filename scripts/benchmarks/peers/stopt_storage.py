"""Gas storage in StOpt, by its two ways to a conditional expectation: regression on paths, and a tree.

The wheel has no storage optimiser, and one cannot be subclassed in Python. So, as the chapter "The Python API to manage
stocks" of its manual allows, StOpt takes the expectations and NumPy the best move, here on all levels at once. The
levels are the fewest that are exact.
"""

import itertools
import math

import numpy as np
from pystopt.regression import LocalLinearRegression
from pystopt.tree import Tree

from scripts.benchmarks.peers.jobs import serve
from scripts.references.shortfalls import Store, between


def follow(job, store, continuation):
    fresh, moves = job.fresh(), []
    held = np.full(fresh.shape[1], float(store.opening))
    for day, factors in enumerate(fresh):
        moves.append(store.best_moves(continuation(day, factors), store.price(day, factors), held))
        held = held + moves[-1]
    job.hand_in(moves)


def regression(job):
    """By the local linear basis of StOpt's storage examples, on antithetic paths. The effort is paths and meshes.

    Three changes from the examples cut the error several times over: it regresses the next day's value and not the cash
    that a path goes on to earn, on the short factor's exponential, and in units of the long factor's.
    """
    job.start()
    (paths, meshes), store, fits = job.effort, Store(**job.case), {}
    half = store.simulate(paths // 2, np.random.default_rng(job.seed))
    values, meshes = np.zeros((len(store.levels), paths)), np.array([meshes, 1, 1][: half.shape[2]], np.int32)

    def particles_and_unit(factors):
        return np.vstack([np.exp(factors[:, 0]), factors[:, 1:].T]), np.exp(factors[:, 1:2].sum(1))

    for day in reversed(range(store.steps)):
        particles, unit = particles_and_unit(factors := np.vstack([half[day], -half[day]]))
        regressor = LocalLinearRegression(day == 0, particles, meshes)
        fits[day] = regressor, regressor.getCoordBasisFunctionMultiple(values / unit)
        later = np.multiply(regressor.reconstructionMultiple(fits[day][1]), unit, order="C")
        values = store.best_values(later, store.price(day, factors))
    job.stop()

    def continuation(day, factors):
        (regressor, coefficients), (particles, unit) = fits[day], particles_and_unit(factors)
        return np.array([regressor.getValues(particles, each) for each in coefficients]) * unit

    follow(job, store, continuation)


def trinomial(nodes, decay, variance):
    """The three nodes that each one leads to, and the chances that match a day's mean and variance."""
    spacing = nodes[1] - nodes[0]
    middle = np.rint((decay * nodes - nodes[0]) / spacing).astype(int)
    drift = (decay * nodes - nodes[middle]) / spacing
    square = variance / spacing**2 + drift**2
    chances = np.column_stack([(square - drift) / 2, 1 - square, (square + drift) / 2])
    return (middle[:, None] + [-1, 0, 1]).clip(0, len(nodes) - 1), chances


def tree(job):
    """A product of trinomial trees. The short factor has the usual spacing, and the effort is the others' nodes."""
    job.start()
    store = Store(**job.case)
    daily, total = store.variances(1), store.variances(store.steps)
    half = math.ceil(4 * math.sqrt(total[0] / (3 * daily[0])))
    axes = [math.sqrt(3 * daily[0]) * np.arange(-half, half + 1)]
    axes += [np.linspace(-2.5, 2.5, job.effort) * math.sqrt(each) for each in total[1:]]
    targets, chances = np.zeros((1, 1), int), np.ones((1, 1))
    for nodes, decay, variance in zip(axes, store.decays, daily, strict=True):
        to, odds = trinomial(nodes, decay, variance)
        targets = np.kron(len(nodes) * targets, np.ones_like(to)) + np.kron(np.ones_like(targets), to)
        chances = np.kron(chances, odds)
    links = np.stack([targets, np.arange(targets.size).reshape(targets.shape)], -1)
    step = Tree(chances.ravel().tolist(), links.tolist())
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(len(targets), -1)
    values, later = np.zeros((len(store.levels), len(points))), {}
    for day in reversed(range(store.steps)):
        later[day] = np.ascontiguousarray(step.expCondMultiple(values))
        values = store.best_values(later[day], store.price(day, points))
    job.stop()

    def continuation(day, factors):
        """Straight between the nodes, in the price."""
        table, total = later[day].reshape(-1, *map(len, axes)), 0
        under, shares = zip(*map(between, map(np.exp, axes), np.exp(factors.T)), strict=True)
        for corner in itertools.product((0, 1), repeat=len(axes)):
            weight = math.prod(share if up else 1 - share for share, up in zip(shares, corner, strict=True))
            total = total + weight * table[:, *np.add(under, np.array(corner)[:, None])]
        return total

    follow(job, store, continuation)


if __name__ == "__main__":
    serve(regression, tree)
