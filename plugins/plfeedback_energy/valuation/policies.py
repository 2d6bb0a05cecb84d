"""The two policies that a valuation can report: the run's network, and the grid's."""

from functools import lru_cache
from typing import TYPE_CHECKING, Literal

from plfeedback_energy.deal import Deal
from plfeedback_energy.flow import Flow
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.grid import grid_of
from plfeedback_energy.valuation.sample import Decide, Sample, draw_normals, follow, learned, simulated

if TYPE_CHECKING:
    from plfeedback import Solution

PolicyName = Literal["network", "grid"]

_PATHS, _FEWEST_PATHS = 4096, 256
_PATH_STEPS = 1_500_000
_GRID_PRODUCTS = 1.6e11
"""How many multiplications the grid's policy may spend on reading its values."""


def deal_of(solution: "Solution") -> Deal:
    assert isinstance(solution.problem, Flow)
    return solution.problem.deal


def decisions(solution: "Solution", policy: PolicyName) -> Decide:
    return grid_of(deal_of(solution)).decide if policy == "grid" else learned(solution)


def fresh_sample(solution: "Solution", policy: PolicyName = "network", chunk: int = 0) -> Sample:
    """Paths that neither training nor the choice of the weights saw. The network's first chunk chooses the policy."""
    deal, seed = deal_of(solution), solution.settings.seed
    if policy == "grid":
        return _grid_sample(deal, seed, chunk)
    return simulated(solution, fresh_normals(deal, seed, chunk))


def fresh_normals(deal: Deal, seed: int, chunk: int = 0) -> Array:
    return draw_normals(deal, _paths(deal), seed, chunk)


@lru_cache(maxsize=1)
def _grid_sample(deal: Deal, seed: int, chunk: int) -> Sample:
    grid = grid_of(deal)
    products = sum(len(states.levels) for states in grid.states) * len(grid.basis.grid(0))
    paths = min(_paths(deal), max(_FEWEST_PATHS * int(_GRID_PRODUCTS / products / _FEWEST_PATHS), _FEWEST_PATHS))
    return follow(deal, draw_normals(deal, paths, seed, chunk, 1), grid.decide)


def _paths(deal: Deal) -> int:
    return min(_PATHS, max(_FEWEST_PATHS, _PATH_STEPS // deal.steps)) if deal.model.noise_dim else 1
