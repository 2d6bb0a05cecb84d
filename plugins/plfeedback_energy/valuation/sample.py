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

Decide = Callable[[int, Array, Array, Array], Array]
"""The moves of a step, from its `(paths,)` inventories, `(paths, factors)` factors and `(paths,)` injections so far."""

# Keeps these paths apart from those of training and evaluation, whatever the seed.
_STREAM = 1000
_DUST = 1e-13


class Sample(NamedTuple):
    normals: Array
    """`(steps + 1, paths, noise)`. The first row moves the factors from the valuation date to the start."""
    factors: Array
    """`(steps + 1, paths, factors)`."""
    levels: Array
    """`(steps + 1, paths)`."""
    moves: Array
    """`(steps, paths)`."""

    @property
    def paths(self) -> int:
        return self.levels.shape[1]

    def first(self, paths: int) -> Self:
        return type(self)(*(part[:, :paths].copy() for part in self))

    def injected(self) -> Array:
        """`(steps + 1, paths)` injections before each date."""
        return np.cumsum([0 * self.moves[0], *self.moves.clip(min=0)], axis=0)

    def log_prices(self, deal: Deal) -> Array:
        """`(steps, paths)` logs of the spot price over its median."""
        return np.einsum("npf,nf->np", self.factors[:-1], deal.exposures)

    def gas_values(self, deal: Deal) -> Array:
        """`(steps, paths)` spot prices, discounted from their payment."""
        return deal.median_values[:, None] * np.exp(self.log_prices(deal))

    def spots(self, deal: Deal) -> Array:
        return self.gas_values(deal) / deal.settlement_discounts[:, None]

    def profits(self, deal: Deal) -> Array:
        """`(paths,)` discounted profits, without any hedge."""
        return np.asarray(deal.profit(self.gas_values(deal).T, self.levels.T))


def draw_normals(deal: Deal, paths: int, *key: int) -> Array:
    generator = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(_STREAM, *key[1:])))
    return generator.standard_normal((deal.steps + 1, paths, deal.model.noise_dim))


def follow(deal: Deal, normals: Array, decide: Decide) -> Sample:
    model = deal.model
    factors = normals @ model.loadings(deal.dt).T
    factors[0] = normals[0] @ model.loadings(deal.times[0]).T
    levels, injected = np.full(factors.shape[:2], float(deal.terms.opening)), np.zeros(factors.shape[1])
    for n in range(deal.steps):
        move = decide(n, levels[n], factors[n], injected)
        levels[n + 1], injected = deal.kept[n] * levels[n] + move, injected + move.clip(min=0)
        factors[n + 1] += factors[n] * model.decays(deal.dt)
    moves = deal.moves_of(levels.T).T
    # What is left of a sum's rounding would show as a trade in a month that has none.
    return Sample(normals, factors, levels, np.where(np.abs(moves) > _DUST * deal.capacity, moves, 0.0))


def simulated(solution: "Solution", normals: Array) -> Sample:
    """What `follow` gives for the `learned` decisions, from one simulation of all the steps."""
    problem = solution.problem
    assert isinstance(problem, Flow)
    draws = torch.from_numpy(normals)
    paths = solution.replay(problem.initial.transform(draws[0, :, : problem.initial.noise_dim]), draws[1:])
    after, u = paths.states[1:, :, 0].cpu(), paths.controls[..., 0].cpu()
    return follow(problem.deal, normals, lambda n, levels, *_: _moves(problem.deal, n, levels, u[n], after[n]))


def learned(solution: "Solution") -> Decide:
    """The decisions of a run's policy, carried out by its problem in the precision of the run."""
    problem = solution.problem
    assert isinstance(problem, Flow)
    times, dt = torch.tensor(problem.deal.times), torch.tensor(problem.deal.dt)

    def decide(step: int, levels: Array, factors: Array, injected: Array) -> Array:
        held = levels if step else np.full_like(levels, problem.initial_level)
        x = torch.from_numpy(np.column_stack([held, factors, injected])[:, : problem.state_dim])
        u = solution.policy(times[step], x)
        after = problem.step(times[step].to(u), dt.to(u), x.to(u), u, u.new_zeros(len(u), problem.noise_dim))
        return _moves(problem.deal, step, levels, u[:, 0], after[:, 0])

    return decide


def _moves(deal: Deal, step: int, levels: Array, u: torch.Tensor, after: torch.Tensor) -> Array:
    moves = after.double().numpy() - deal.kept[step] * levels
    return np.where((u == 0).numpy() & (deal.kept[step] < 1), 0.0, moves)  # A loss that float32 rounds is no trade.
