"""Paths that a small sample would miss, by importance sampling.

A gap or a control variate is too dear for a million paths. So its sample adds a few that are chosen for being extreme,
from many cheap ones, by resampling (Talbot, Cline and Egbert, 2005). The two kinds are weighted by the balance
heuristic (Veach and Guibas, 1995).
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.base.precision import precise
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import noise_from
from plfeedback.simulation.path_sources import stretched
from plfeedback.simulation.paths import Batch, derive_seed, generator_for
from plfeedback.simulation.simulator import Simulator

_NUMBERS, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 1 << 21, 1 << 8, 1 << 15
_PILOT_PATHS, _MOST_EXTREME = 512, 512
_QUANTILE, _FENCE = 0.03, 0.5
"""A number is extreme beyond these quantiles, by this share of the distance between them: 3.8 for a normal."""
_SLIGHT = 1e-4
"""A quantity whose mean excess is under this share of that distance gets few of the extreme paths."""


class WeightedPaths(NamedTuple):
    batch: Batch
    weights: Tensor
    """`(paths,)` relative probabilities, on one scale for all the batches of a sample."""
    ordinary: int
    """How many of the first paths were not chosen for being extreme."""

    def with_values(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their weights, without extreme paths on which the arithmetic overflowed."""
        is_finite = (values := precise(values)).isfinite().view(len(values), -1).all(1)
        kept = is_finite | (torch.arange(len(values)) < self.ordinary)
        return values[kept], self.weights[kept]


class ImportanceSample:
    """Independent paths of a policy, and a quarter as many on which its cost, state or noise is extreme."""

    def __init__(self, simulator: Simulator, initial: InitialLaw, paths: int, key: tuple[int, ...]) -> None:
        self._simulator, self._key = simulator, key
        self._source = source = simulator.path_source(sobol=False, initial=initial)
        self.paths = paths if source.is_random else 1
        self._extreme: WeightedPaths | None = None
        if source.is_random:
            problem = simulator.problem
            numbers = source.steps * (problem.state_dim + problem.noise_dim + source.extra_normals)
            self._extreme = self._chosen(min(max(_NUMBERS // numbers, _FEWEST_CANDIDATES), _MOST_CANDIDATES))

    def batches(self, chunk: int) -> Iterator[WeightedPaths]:
        """The ordinary paths, at most `chunk` at a time. The extreme ones follow those of the first batch."""
        extreme, count = self._extreme, -(-self.paths // chunk)
        for index in range(count):
            batch = self._source.batch(size := (self.paths + index) // count, self._key, index)
            if extreme is None:
                yield WeightedPaths(batch, torch.ones(size, dtype=torch.float64), size)
                continue
            weights = 1 / (self.paths + len(extreme.weights) * self._density_ratio(self._excess(batch)))
            if not index:
                initial = torch.cat([batch.initial, extreme.batch.initial])
                batch = Batch(initial, torch.cat([batch.noise, extreme.batch.noise], dim=1))
                weights = torch.cat([weights, extreme.weights])
            yield WeightedPaths(batch, weights, size)

    def extreme_dates(self, states: Tensor) -> Tensor:
        """`(dates, paths)` shares of how extreme each path's states are. They are zero on an ordinary path."""
        if self._extreme is None:
            return torch.zeros(states.shape[:2], dtype=torch.float64)
        excess = _beyond(precise(states), self._fences[1]).nan_to_num(0.0, 0.0) @ self._gains[1 : 1 + states.shape[2]]
        return excess / excess.sum(0).clamp(min=1e-300)

    def _chosen(self, candidates: int) -> WeightedPaths | None:
        """One path from each group of candidates, with a chance that grows with how extreme it is."""
        source, count = self._source, min(self.paths // 4, _MOST_EXTREME, candidates // 8)
        pilot = self._watched(source.batch(min(candidates, _PILOT_PATHS), (*self._key, 3)))
        self._fences = [_fences(each) for each in pilot]
        if not count:
            return None
        batch, probabilities = stretched(source, count * (candidates // count), derive_seed(*self._key, 4))
        try:
            excess = self._excess(batch)
        except Exception:  # They go where no real path does, which a sound problem may refuse.
            return None
        means, widths = probabilities @ excess, torch.cat([(high - low).sum(0) for low, high in self._fences])
        gains = torch.where(means > 0, 1 / (means + _SLIGHT * widths), 0.0)
        if not (total := means @ gains) > 0:
            return None
        self._gains = gains / total
        groups = (probabilities * (oddness := self._density_ratio(excess))).view(-1, count).T
        generator = generator_for(*self._key, 5)
        rows = torch.multinomial(groups + 1e-300, 1, generator=generator)[:, 0] * count + torch.arange(count)
        return WeightedPaths(batch.rows(rows), count * groups.sum(1) / (self.paths + count * oddness[rows]), 0)

    def _watched(self, batch: Batch) -> list[Tensor]:
        """`(dates, paths, any)` costs, states and, where it has a law of its own, noise."""
        problem, paths = self._simulator.problem, self._simulator.paths(batch, record=True)
        watched = [paths.costs[None, :, None], paths.states]
        if getattr(problem, "noise_law", None) is not None:
            watched.append(noise_from(problem, batch.noise, x=batch.initial))
        return [*map(precise, watched)]

    def _excess(self, batch: Batch) -> Tensor:
        """`(paths, any)`: how far each quantity goes beyond its fences, over all dates. Zero on a path that fails."""
        excess = torch.cat([_beyond(*each).sum(0) for each in zip(self._watched(batch), self._fences, strict=True)], 1)
        return torch.where(excess.isfinite().all(1, keepdim=True), excess, 0.0)

    def _density_ratio(self, excess: Tensor) -> Tensor:
        """`(paths,)` densities of the proposal for extreme paths, over that of the paths' own law."""
        return excess @ self._gains


def _fences(values: Tensor) -> tuple[Tensor, Tensor]:
    """`(dates, any)` limits of what is ordinary, from `(dates, paths, any)` values."""
    outer, paths = max(round(_QUANTILE * values.shape[1]), 1), values.shape[1]
    low, high = (values.kthvalue(k, dim=1).values for k in (outer, paths + 1 - outer))
    margin = _FENCE * (high - low) + 1e-6 * high.abs()
    return low - margin, high + margin


def _beyond(values: Tensor, fences: tuple[Tensor, Tensor]) -> Tensor:
    return torch.maximum(values - fences[1][:, None], fences[0][:, None] - values).relu()
