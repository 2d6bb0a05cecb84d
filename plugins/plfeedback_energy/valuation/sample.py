"""Paths of a deal under given noise, as arrays in float64."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import AssetProblem, Deal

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

    @classmethod
    def of(cls, deal: Deal, normals: Array, states: Tensor, controls: Tensor) -> Self:
        """From the states and the controls of the deal's problem."""
        levels, factors, _ = _parts(deal, states.cpu().double().numpy())
        levels[0] = deal.asset.opening  # A run in float32 has rounded it.
        moves = deal.asset.moves_of(levels.T).T
        # What is left of a sum's rounding would show as a trade in a month that has none.
        is_trade = (np.abs(moves) > _DUST * deal.asset.capacity) & (controls[..., 0] != 0).cpu().numpy()
        return cls(normals, factors.copy(), levels.copy(), np.where(is_trade, moves, 0.0))

    @property
    def paths(self) -> int:
        return self.levels.shape[1]

    def first(self, paths: int) -> Self:
        return type(self)(*(part[:, :paths].copy() for part in self))

    def injected(self) -> Array:
        """`(steps + 1, paths)` injections before each date."""
        return np.cumsum([0 * self.moves[0], *self.moves.clip(min=0)], axis=0)

    def prices(self, deal: Deal) -> Array:
        """`(steps, paths)` spot prices, discounted from their payment."""
        return np.array([deal.model.price(n, factors) for n, factors in enumerate(self.factors[:-1])])

    def spots(self, deal: Deal) -> Array:
        prices = np.array([deal.model.gas_price(n, factors) for n, factors in enumerate(self.factors[:-1])])
        return prices / deal.model.discounts[:, None]

    def profits(self, deal: Deal) -> Array:
        """`(paths,)` discounted profits, without any hedge."""
        return deal.asset.profit(self.prices(deal).T, self.levels.T)


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM, *key)))


def draw_normals(deal: Deal, paths: int, *key: int) -> Array:
    return generator(*key).standard_normal((deal.steps + 1, paths, deal.model.noise_dim))


def follow(deal: Deal, normals: Array, decide: Decide, opening: Array | None = None) -> Sample:
    """The paths of a rule on arrays, by the problem's own `step`. It needs no run, so it can start before training.

    `opening` has the first date's `(paths, factors)`, if they are not to come from the first normals.
    """
    problem, draws = AssetProblem(*deal), torch.from_numpy(normals)
    states, controls = [problem.initial.transform(draws[0, :, : problem.initial.noise_dim])], []
    states[0][:, 0], dt = deal.asset.opening, draws.new_tensor(problem.grid.dt)
    if opening is not None:
        states[0][:, 1 : 1 + opening.shape[1]] = torch.from_numpy(opening)
    for n, t in enumerate(problem.grid.times(draws)[:-1]):
        controls.append(draws.new_tensor(decide(n, *_parts(deal, states[n].numpy())))[:, None])
        states.append(problem.step(t, dt, states[n], controls[n], draws[n + 1]))
    return Sample.of(deal, normals, torch.stack(states), torch.stack(controls))


def _parts(deal: Deal, x: Array) -> tuple[Array, Array, Array]:
    """The inventories, the factors and the injections so far, which are zero unless `max_cycles` counts them."""
    stop = 1 + len(deal.model.factor_names)
    return x[..., 0], x[..., 1:stop], x[..., stop:].sum(-1)
