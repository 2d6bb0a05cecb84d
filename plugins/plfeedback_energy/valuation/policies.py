"""The two policies that a valuation can report: the run's network, and the grid's."""

from functools import lru_cache
from typing import TYPE_CHECKING, Literal, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch

from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.inventory import Inventory
from plfeedback_energy.deal import AssetProblem, Deal
from plfeedback_energy.valuation.grid import grid_of
from plfeedback_energy.valuation.sample import Decide, Sample, draw_normals, follow

if TYPE_CHECKING:
    from plfeedback import Solution

PolicyName = Literal["network", "grid"]

_PATHS, _FEWEST_PATHS = 4096, 256
_PATH_STEPS = 1_500_000
_GRID_PRODUCTS, _GRID_WEIGHTS = 1.6e11, 1.5e7
"""How many multiplications the grid's policy may spend on reading its values, and how many weights a date may hold."""
_first_chunks: WeakKeyDictionary["Solution", tuple[Deal, Sample]] = WeakKeyDictionary()
"""The valuation and the report both read them."""


def deal_of(solution: "Solution") -> Deal:
    problem = cast(AssetProblem, solution.problem)
    assert isinstance(problem.asset, Inventory)
    return Deal(problem.asset, problem.model)


def rule_of(solution: "Solution", policy: PolicyName) -> Decide:
    return grid_of(deal_of(solution)).decide if policy == "grid" else learned(solution)


def learned(solution: "Solution") -> Decide:
    """The decisions of a run's policy, carried out by its problem in the precision of the run."""
    problem, (asset, model) = solution.problem, deal_of(solution)
    times, dt = torch.tensor(asset.decisions.times), torch.tensor(asset.decisions.dt)
    assert isinstance(problem, AssetProblem)

    def decide(step: int, levels: Array, factors: Array, injected: Array) -> Array:
        held = levels if step else np.full_like(levels, asset.opening_volumes(exact=not model.noise_dim)[0])
        x = torch.from_numpy(np.column_stack([held, factors, injected])[:, : problem.state_dim])
        u = solution.policy(times[step], x)
        after = problem.step(times[step].to(u), dt.to(u), x.to(u), u, u.new_zeros(len(u), problem.noise_dim))
        moves = after[:, 0].double().numpy() - asset.kept[step] * levels
        return np.where((u[:, 0] == 0).numpy(), 0.0, moves)  # What float32 rounds is no trade.

    return decide


def replayed(solution: "Solution", normals: Array) -> Sample:
    """The paths of a run's policy, from the run's own simulator."""
    initial, draws = solution.problem.initial, torch.from_numpy(normals)
    paths = solution.replay(initial.transform(draws[0, :, : initial.noise_dim]), draws[1:])
    return Sample.of(deal_of(solution), normals, paths.states, paths.controls)


def fresh_sample(solution: "Solution", policy: PolicyName = "network", chunk: int = 0) -> Sample:
    """Paths that neither training nor the choice of the weights saw. The network's first chunk chooses the policy."""
    deal, seed = deal_of(solution), solution.settings.seed
    if policy == "grid":
        return _grid_sample(deal, seed, chunk)
    if chunk:
        return replayed(solution, fresh_normals(deal, seed, chunk))
    if (known := _first_chunks.get(solution)) is None or known[0] != deal:
        known = _first_chunks[solution] = deal, replayed(solution, fresh_normals(deal, seed))
    return known[1]


def fresh_normals(deal: Deal, seed: int, chunk: int = 0) -> Array:
    return draw_normals(deal, _paths(deal), seed, chunk)


@lru_cache(maxsize=1)
def _grid_sample(deal: Deal, seed: int, chunk: int) -> Sample:
    grid = grid_of(deal)
    points = len(grid.basis.grid(0))
    most = min(_GRID_PRODUCTS / sum(len(states.levels) for states in grid.states), _GRID_WEIGHTS) / points
    paths = min(_paths(deal), max(_FEWEST_PATHS * int(most / _FEWEST_PATHS), _FEWEST_PATHS))
    return follow(deal, draw_normals(deal, paths, seed, chunk, 1), grid.decide)


def _paths(deal: Deal) -> int:
    return min(_PATHS, max(_FEWEST_PATHS, _PATH_STEPS // deal.steps)) if deal.model.noise_dim else 1
