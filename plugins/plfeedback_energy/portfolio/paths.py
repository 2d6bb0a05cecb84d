"""Fresh paths of a portfolio's policy, and what they show."""

from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from plfeedback_energy.arrays import Array
from plfeedback_energy.portfolio.joint import JointProblem
from plfeedback_energy.valuation.sample import draw_normals

if TYPE_CHECKING:
    from plfeedback import Solution

_NUMBERS, _MOST_PATHS, _FEWEST_PATHS = 8_000_000, 4096, 128


class PoolPaths:
    """Each chunk has paths of its own, which neither training nor the choice of the weights saw.

    Attributes:
        levels, moves: `(parts, paths, dates)`.
    """

    def __init__(self, solution: "Solution", chunk: int = 0) -> None:
        self._problem = problem = cast(JointProblem, solution.problem)
        pool, count = problem.pool, len(problem.pool.parts)
        self.count = (
            int(np.clip(_NUMBERS // (count * pool.steps), _FEWEST_PATHS, _MOST_PATHS)) if problem.noise_dim else 1
        )
        self._normals = draw_normals(problem.net, self.count, solution.settings.seed, chunk)
        draws = torch.from_numpy(self._normals)
        paths = solution.replay(problem.initial.transform(draws[0, :, : problem.initial.noise_dim]), draws[1:])
        self._states, self._controls = paths.states.cpu(), paths.controls.cpu()
        self.factors = self._states[..., count : problem.state_dim - len(pool.counters)].double().numpy()
        self.levels, self.moves = self._states[..., :count].double().numpy().T, self._controls.double().numpy().T

    @property
    def net_moves(self) -> Array:
        """`(steps, paths)` injections."""
        return self.moves.T @ self._problem.pool.signs

    def profits(self) -> Array:
        """`(parts, paths)`, each less the profit of its rough hedge, which only removes noise."""
        problem, times = self._problem, self._problem.grid.times(self._states)
        prices = np.array([problem.model.price(n, each) for n, each in enumerate(self.factors[:-1])])
        profits, dt = problem.pool.profits(prices.T, self.levels), times.new_tensor(problem.grid.dt)
        for n, z in enumerate(torch.from_numpy(self._normals[1:]).to(times) if problem.noise_dim else []):
            profits -= problem.hedge_profits(times[n], dt, self._states[n], self._controls[n], z).numpy().T
        return profits

    def risks(self) -> tuple[Array, dict[str, Array]]:
        """`(steps, paths)` deltas and, by parameter, `(paths,)` sensitivities, as for a single contract."""
        pool, model = self._problem.pool, self._problem.model
        sold = -pool.bought(self.moves).sum(0).T
        deltas = sold * model.curve_slopes(self.factors)
        if not model.noise_dim:
            return deltas, {}
        held = torch.from_numpy(self.levels[..., 1:]).transpose(1, 2)
        hedges = sum(
            np.stack(part.hedges(own, model.scales.mean_reversion)) for part, own in zip(pool.parts, held, strict=True)
        )
        return deltas, model.sensitivities(self._normals, self.factors, sold, np.asarray(hedges))
