"""Batches of recorded paths. The stream decides which part of them may be seen."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch

from plfeedback.core.initial import InitialLaw
from plfeedback.core.laws import FIRST_ROW, Scenarios, scenarios_of
from plfeedback.core.problem import Problem
from plfeedback.errors import PLFeedbackWarning
from plfeedback.simulation.noise import Batch, PathSampler, Sampler, Stream, derive_seed

_REPORTED = (Stream.EVALUATION, Stream.TEST, Stream.NESTED, Stream.SAMPLES)


class RecordedSampler(Sampler):
    """Its batches hold the number of a path in place of normals, and `noise_from` looks the path up."""

    def __init__(self, initial: InitialLaw, recorded: Scenarios, extra_normals: int) -> None:
        self.initial, self.recorded, self.extra_normals = initial, recorded, extra_normals
        _, self.steps, self.noise_dim = recorded.paths.shape
        self._starts = PathSampler(initial, self.steps, 0, extra_normals, sobol=False)

    def batch(self, paths: int, key: tuple[int, ...], index: int = 0) -> Batch:
        """No path comes twice until every one has come."""
        recorded, stream = self.recorded, key[1] if len(key) > 1 else None
        part = recorded.validation if stream == Stream.VALIDATION else recorded.training
        part = recorded.test if stream in _REPORTED else part
        chosen = np.random.default_rng(derive_seed(*key, index)).choice(len(part), min(paths, len(part)), replace=False)
        return self._named(part.start + np.resize(chosen, paths), key, index)

    def scramble(self, paths: int, chunk: int, key: tuple[int, ...]) -> Iterator[Batch]:
        return (self.batch(min(chunk, paths - done), key, done) for done in range(0, paths, chunk))

    def each(self, rows: range, starts: int, chunk: int, key: tuple[int, ...]) -> Iterator[Batch]:
        """These paths in order, each from so many starts, `chunk` at a time."""
        for done in range(0, total := len(rows) * starts, chunk):
            yield self._named(rows.start + np.arange(done, min(done + chunk, total)) // starts, key, done)

    def starts_within(self, paths: int, rows: range) -> int:
        """From how many starts to follow each of these rows, for about so many paths in all."""
        return max(paths // len(rows), 1) if self.initial.noise_dim else 1

    def _named(self, rows: np.ndarray, key: tuple[int, ...], index: int) -> Batch:
        initial, extra = self._starts.batch(len(rows), key, index)
        names = torch.from_numpy(FIRST_ROW + rows).float()[None, :, None].expand(self.steps, -1, self.noise_dim)
        return Batch(initial, torch.cat([names, extra], dim=2))


class RepeatsWarning(PLFeedbackWarning):
    """More sample paths were asked for than are set aside."""


def without_repeats(problem: Problem, paths: int) -> int:
    """So many sample paths, or all the recorded ones that may be shown if those are fewer."""
    return min(paths, len(recorded.test)) if (recorded := scenarios_of(problem)) else paths


def warn_of_repeats(problem: Problem, paths: int) -> None:
    if (distinct := without_repeats(problem, paths)) < paths:
        message = f"Only {distinct:,} recorded paths are set aside, so these {paths:,} repeat their noise."
        warnings.warn(message, RepeatsWarning, stacklevel=3)
