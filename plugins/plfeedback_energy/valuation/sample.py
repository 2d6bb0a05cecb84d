"""Paths of a policy under given noise, in float64."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import torch

from plfeedback_energy.deal import Deal
from plfeedback_energy.flow import Flow
from plfeedback_energy.rates import Array

if TYPE_CHECKING:
    from plfeedback import Solution

Decide = Callable[[int, Array, Array], Array]
"""The moves of a step, from its `(paths,)` inventories and `(paths, 2)` factors."""

# Keeps these paths apart from those of training and evaluation, whatever the seed.
_STREAM = 1000
_DUST = 1e-13


class Sample(NamedTuple):
    normals: Array
    """`(steps + 1, paths, noise)`. The first row moves the factors from the valuation date to the start."""
    factors: Array
    """`(steps + 1, paths, 2)`."""
    levels: Array
    """`(steps + 1, paths)`."""
    moves: Array
    """`(steps, paths)`."""

    def first(self, paths: int) -> Self:
        return type(self)(*(part[:, :paths].copy() for part in self))

    def gas_values(self, deal: Deal) -> Array:
        """`(steps, paths)` spot prices, discounted from their payment."""
        return deal.median_values[:, None] * np.exp(self.factors[:-1].sum(2))

    def spots(self, deal: Deal) -> Array:
        return self.gas_values(deal) / deal.settlement_discounts[:, None]

    def profits(self, deal: Deal) -> Array:
        """`(paths,)` discounted profits, without any hedge."""
        return deal.gain(slice(None), self.gas_values(deal).T, self.moves.T).sum(1)


def draw_normals(deal: Deal, paths: int, *key: int) -> Array:
    generator = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(_STREAM, *key[1:])))
    return generator.standard_normal((deal.steps + 1, paths, deal.model.noise_dim))


def follow(deal: Deal, normals: Array, decide: Decide) -> Sample:
    model = deal.model
    factors = normals @ model.loadings(deal.dt).T
    factors[0] = normals[0] @ model.loadings(deal.times[0]).T
    levels = np.full(factors.shape[:2], float(deal.contract.initial_inventory))
    for n in range(deal.steps):
        levels[n + 1] = levels[n] + decide(n, levels[n], factors[n])
        factors[n + 1] += factors[n] * (model.decay(deal.dt), 1.0)
    moves = np.diff(levels, axis=0)
    # What is left of a sum's rounding would show as a trade in a month that has none.
    return Sample(normals, factors, levels, np.where(np.abs(moves) > _DUST * deal.contract.capacity, moves, 0.0))


def learned(solution: "Solution") -> Decide:
    """The decisions of a run's policy, carried out by its problem in the precision of the run."""
    problem = solution.problem
    assert isinstance(problem, Flow)
    times, dt = torch.tensor(problem.deal.times), torch.tensor(problem.deal.dt)

    def decide(step: int, levels: Array, factors: Array) -> Array:
        held = levels if step else np.full_like(levels, problem.initial_level)
        x = torch.from_numpy(np.column_stack([held, factors]))
        u = solution.policy(times[step], x)
        after = problem.step(times[step].to(u), dt.to(u), x.to(u), u, u.new_zeros(len(u), problem.noise_dim))
        return after[:, 0].double().numpy() - levels

    return decide
