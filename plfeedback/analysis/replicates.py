"""Independent, unbiased estimates of several objectives, all from the same paths and in bounded memory.

Sobol points are not independent of one another, so errors come from the spread of independent scrambles. A risk
objective is a plain mean once its threshold is fixed, so the threshold comes from paths of its own. Its error then
enters the value only squared, and only as caution.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.moments import Moments
from plfeedback.core.checks import count
from plfeedback.core.initial import InitialLaw
from plfeedback.errors import PLFeedbackWarning, TrainingError
from plfeedback.simulation.diagnosis import explain_non_finite
from plfeedback.simulation.limits import MAX_PATHS, within
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.threads import spread

REPLICATES = 32
_NUMBERS_IN_A_CHUNK, _MOST_BY_DEFAULT = 1 << 22, 1 << 20
_FEWEST_FOR_A_THRESHOLD, _MOST_FOR_THRESHOLDS = 1 << 14, 1 << 21
_BLOCK, _MOST_BLOCKS = 128, 512
_DOMINANT_SHARE = 0.25


class Case(NamedTuple):
    simulator: Simulator
    initial: InitialLaw


class Replicates(NamedTuple):
    objectives: Tensor
    """`(replicates, cases)` estimates, as costs."""
    paths: int
    time_steps: int

    def estimate(self, weights: Mapping[int, float]) -> Estimate:
        """A weighted sum of cases, given by their positions."""
        values = torch.stack([weight * self.objectives[:, case] for case, weight in weights.items()]).sum(0)
        return Estimate(*Moments.of(values), self.paths, self.time_steps, len(self.objectives))


def paths_within(numbers: int, simulator: Simulator, low: int, high: int) -> int:
    """The largest power of two from `low` to `high` of paths that hold no more than this many numbers."""
    problem = simulator.problem
    per_path = simulator.grid.steps * max(1, problem.noise_dim + simulator.scheme.extra_normals(problem))
    return min(max(1 << max(numbers // (per_path + problem.state_dim), 1).bit_length() - 1, low), high)


def finite_costs(simulator: Simulator, batch: Batch) -> Tensor:
    costs = simulator.paths(batch).costs
    if not costs.isfinite().all():
        explain_non_finite(simulator, batch, gradients=False)
    return costs


def replicate(
    cases: Sequence[Case], *, paths: int | None, seed: int, chunk_size: int | None = None, nearby: bool = False
) -> Replicates:
    """Simulate cases that share an objective, a grid, a scheme and the number of their noises.

    Args:
        nearby: The cases differ so little that their differences will be magnified into derivatives.
    """
    first, fast = cases[0].simulator, all(case.simulator.engine == "fast" for case in cases)
    if paths is None:
        # Eager PyTorch gets a smaller budget, and needs wide chunks to be worth its dispatch.
        budget, fewest = 1 << (27 if fast else 26), 1 << (12 if len(cases) <= 8 else 10)
        paths = paths_within(budget // len(cases), first, fewest, _MOST_BY_DEFAULT)
    paths, shared = within("paths", paths, MAX_PATHS, minimum=2), _SharedPaths(cases, seed, chunk_size)
    if not shared.is_random:
        return Replicates(
            torch.stack([shared.objectives[n](c) for n, c in shared.costs(1, 0)])[None], 1, first.grid.steps
        )
    thresholds, replicates = shared.thresholds(paths, nearby), min(REPLICATES, paths)

    def one(index: int) -> Tensor:
        """For each case: the mean penalty, the sum of squared penalties, and the largest penalty."""
        size, totals = (paths + index) // replicates, torch.zeros(3, len(cases), dtype=torch.float64)
        for n, costs in shared.costs(size, index):
            penalties = shared.objectives[n].penalty(costs - thresholds[n])
            totals[0, n] += penalties.sum() / size
            totals[1, n] += penalties.square().sum()
            totals[2, n] = totals[2, n].maximum(penalties.max())
        return totals

    # Only the fast path is known to be safe on threads: the eager one runs the user's own code.
    means, squares, largest = torch.stack(spread(one, range(replicates), threaded=fast)).unbind(1)
    if not first.problem.objective.is_mean:
        _check_tails(str(first.problem.objective), means.mean(0), squares.sum(0), largest.amax(0), paths)
    return Replicates(means + means.new_tensor(thresholds), paths, first.grid.steps)


def scoring(case: Case, *, paths: int, seed: int) -> Callable[[Tensor], Tensor]:
    """A function from the costs of fresh paths to one number for each, whose plain mean is the objective.

    Args:
        paths: About how many will be scored.
    """
    (threshold,) = _SharedPaths([case], seed, None).thresholds(paths)
    return lambda costs: threshold + case.simulator.problem.objective.penalty(costs - threshold)


class _SharedPaths:
    def __init__(self, cases: Sequence[Case], seed: int, chunk_size: int | None) -> None:
        first, initial = cases[0]
        chunk = paths_within(_NUMBERS_IN_A_CHUNK, first, 128, 1 << 15) if chunk_size is None else chunk_size
        self._cases, self._seed, self._chunk = cases, count("seed", seed, minimum=0), count("chunk_size", chunk)
        self._sampler = first.sampler(initial=_Normals(initial.noise_dim))
        self.is_random = self._sampler.is_random
        self.objectives = [case.simulator.problem.objective for case in cases]

    def costs(self, paths: int, scramble: int) -> Iterator[tuple[int, Tensor]]:
        """Chunk by chunk, each case's position and its costs."""
        for normals, noise in self._sampler.scramble(paths, self._chunk, (self._seed, Stream.EVALUATION, scramble)):
            for position, (simulator, initial) in enumerate(self._cases):
                yield position, finite_costs(simulator, Batch(initial.transform(normals), noise)).cpu()

    def thresholds(self, paths: int, nearby: bool = False) -> list[float]:
        """From one more scramble than the replicates use."""
        cases = len(self._cases)
        if self.objectives[0].is_mean:
            return [0.0] * cases
        size = max(min(paths // 4, _MOST_FOR_THRESHOLDS // cases), _FEWEST_FOR_A_THRESHOLD)
        chunks = [costs for _, costs in self.costs(size, REPLICATES)]
        pilots = list(zip(self.objectives, (torch.cat(chunks[n::cases]) for n in range(cases)), strict=True))
        if not nearby:
            return [objective.threshold(costs).item() for objective, costs in pilots]
        # A quantile moves as the single path that sits on it does, and that noise would bias a derivative.
        # So the first case sets the level, and many blocks of paths set how far the others lie from it.
        blocks = min(size // _BLOCK, _MOST_BLOCKS)
        rough = [torch.stack([*map(each.threshold, costs.tensor_split(blocks))]).mean() for each, costs in pilots]
        level = self.objectives[0].threshold(pilots[0][1])
        return [(level + (each - rough[0])).item() for each in rough]


def _check_tails(objective: str, mean: Tensor, squares: Tensor, largest: Tensor, paths: int) -> None:
    if not math.isfinite(squares.sum()):
        raise TrainingError(f"The objective {objective} overflowed. Lower its aversion, which is per unit of cost.")
    # Whether one path makes much of the variance. The last term allows for rounding, where nothing varies.
    if ((largest - mean).square() > _DOMINANT_SHARE * (squares - paths * mean.square()) + 1e-12 * squares).any():
        warnings.warn(
            f"The objective {objective} rests on a handful of the {paths:,} paths, so its interval may be too "
            "narrow. Use more paths, or a milder objective.",
            PLFeedbackWarning,
            stacklevel=2,
        )


class _Normals(InitialLaw):
    """Leaves the normals as they are, for each case's own law to transform."""

    def __init__(self, dim: int) -> None:
        self.dim = self.noise_dim = dim

    def transform(self, z: Tensor) -> Tensor:
        return z
