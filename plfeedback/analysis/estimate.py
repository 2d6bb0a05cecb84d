"""From paths to an estimate with its interval: a value, a paired difference or a derivative.

`SharedPaths` runs several cases on the same paths, in bounded memory, and keeps the `Moments` of each independent
replicate. The `PathSource` says what a replicate is, and turns those moments into a standard error by `base/means.py`.
`Estimate.interval` widens that into Student's interval. Two things may come between: `control_variate.py` may give a
narrower estimate of a value, and `evaluation.as_reported` adds any bias that the formulation knows of.

A risk objective is a plain mean once its threshold is fixed (Rockafellar and Uryasev, 2000; Ben-Tal and Teboulle,
2007), so the threshold comes from paths of its own. The objective is a minimum over thresholds, so an inexact one
can only overstate the cost, and only to second order.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from plfeedback.base.errors import InputError, TrainingError, add_note
from plfeedback.base.findings import Finding
from plfeedback.base.means import ROUNDING, Moments, TailPaths
from plfeedback.base.precision import precise
from plfeedback.base.progress import progress
from plfeedback.base.threads import parallel_map
from plfeedback.base.validators import MAX_PATHS, count, within
from plfeedback.checks.diagnosis import finite_costs
from plfeedback.model.initial import InitialLaw
from plfeedback.model.objectives import Mean, Objective
from plfeedback.simulation.paths import REPLICATES, Batch, PathSource, Replicated, Stream
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import ZeroOrderHold


@dataclass(frozen=True)
class Estimate:
    """The mean of `replicates` independent estimates, which used `paths` paths between them.

    Attributes:
        value: The estimate. It is a gain where the problem sets `maximize`, and otherwise a cost.
        stderr: Its standard error, widened for skew, for tails that no path reached, and for any bias of a warm-up.
        paths: How many paths were simulated in all.
        time_steps: The steps of each.
        replicates: How many independent estimates the standard error comes from.
        doubt: Why the interval may be too narrow, as with rare events or heavy tails. It is empty if no check failed.

    Example:
        >>> from plfeedback import Estimate
        >>> print(Estimate(value=2.5, stderr=0.01, paths=4096, time_steps=8, replicates=32))
        2.500 (95% interval 2.480 to 2.520)
    """

    value: float
    stderr: float
    paths: int
    time_steps: int
    replicates: int
    doubt: str = ""

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Student's confidence interval. It covers sampling error and a warm-up's bias, and not that of the grid."""
        if not 0 < level < 1:
            raise InputError(f"The level of an interval must lie between 0 and 1, such as 0.95, but it is {level}.")
        half = float(stdtrit(self.replicates - 1 or math.inf, (1 + level) / 2)) * self.stderr if self.stderr else 0.0
        return self.value - half, self.value + half

    def __str__(self) -> str:
        low, high = self.interval()
        # Two digits of the error, or what float32 can resolve.
        resolution = max(self.stderr, 1e-6 * abs(self.value) if self.stderr else 1e-5 * abs(self.value)) or 1.0
        decimals = max(0, 1 - math.floor(math.log10(resolution)))
        digits = max(0, 1 + math.floor(math.log10(abs(self.value) or resolution)) - math.floor(math.log10(resolution)))
        spec = f",.{decimals}f" if decimals <= 9 and abs(self.value) < 1e15 else f".{digits}e"
        return f"{self.value:{spec}} (95% interval {low:{spec}} to {high:{spec}})"


_NUMBERS_IN_A_CHUNK, _LARGEST_CHUNK = 1 << 22, 1 << 15
_FEWEST_FOR_A_THRESHOLD, _MOST_FOR_THRESHOLDS = 1 << 14, 1 << 21
_BLOCK, _MOST_BLOCKS = 128, 512
_MORE_PATHS = 4
"""A doubtful default sample grows by this factor at a time."""
_TAIL_NUMBERS, _FEWEST_TAIL_PATHS, _MOST_TAIL_PATHS = 1 << 20, 1 << 6, 1 << 14
_FEWEST_BY_DEFAULT = 1 << 12

Contrast = Mapping[int, float]
"""Weights by the index of a case: `{0: 1}` is a value, and `{0: -1, 1: 1}` a paired difference or a derivative."""
Recall = Callable[[str, Callable[[], list[float]]], list[float]]
"""Given the key of a piece of work and a way to compute it, returns its result, perhaps from an earlier attempt."""
Measure = Callable[[Simulator, Batch], Tensor]
"""Gives a number for each path, on the CPU and in float64."""


class Case(NamedTuple):
    simulator: Simulator
    initial: InitialLaw
    view: Callable[[Batch], Batch] | None = None
    """From a shared batch to this case's own, if their grids differ."""
    measure: Measure | None = None
    """What to take the mean of, in place of the problem's objective."""

    @property
    def objective(self) -> Objective:
        return Mean() if self.measure else self.simulator.problem.objective


class Replicates(NamedTuple):
    objectives: Tensor
    """`(replicates, cases)` estimates, as costs."""
    estimates: list[Estimate]
    """Of each contrast."""


def verify(cases: Sequence[Case]) -> None:
    """Check the fast path of each simulator before its values are used. The first gets the closest look."""
    starts = {case.simulator: case.initial for case in reversed(cases)}
    for simulator, initial in starts.items():
        simulator.verify(initial, steps=None if simulator is cases[0].simulator else 1)


def replicate(
    cases: Sequence[Case],
    contrasts: Sequence[Contrast],
    *,
    paths: int | None,
    seed: int,
    chunk_size: int | None = None,
    nearby: bool = False,
) -> Replicates:
    """Simulate cases that share an objective, a grid, a scheme and the number of their noises.

    Where an interval may not cover, a default number of paths is raised. If that is no cure, its estimate says so.

    Args:
        nearby: The cases differ so little that their differences will be magnified into derivatives.
    """
    verify(cases)
    shared, effort = SharedPaths(cases, seed, chunk_size), cases[0].simulator.effort
    source, asked = shared.source, None if paths is None else within("paths", paths, MAX_PATHS, minimum=2)
    is_compiled = all(case.simulator.backend.is_compiled for case in cases)
    budget = (effort.numbers_fast if is_compiled else effort.numbers_eager) // len(cases)
    fewest = _FEWEST_BY_DEFAULT // (1 if len(cases) <= 8 else 4)
    paths = source.reported_size(asked, source.paths_within(budget, fewest, effort.most_paths))
    affordable = source.paths_within(_MORE_PATHS * budget, paths, effort.growth * paths)
    most = paths if asked else source.reported_size(None, affordable)
    found = shared.replicates(contrasts, paths, nearby=nearby)
    while any(each.doubt for each in found.estimates) and _MORE_PATHS * paths <= most:
        found = shared.replicates(contrasts, paths := _MORE_PATHS * paths, nearby=nearby)
    return found


def across_grids(
    simulators: Sequence[Simulator],
    start: InitialLaw,
    contrasts: Sequence[Contrast] = (),
    *,
    paths: int,
    seed: int,
    scrambles: range = range(REPLICATES),
    recall: Recall | None = None,
    measures: Sequence[Measure | None] = (None,),
) -> Replicates:
    """The same for simulators whose grids or schemes differ, on the same Brownian paths.

    Args:
        paths: It is rounded up to whole replicates.
        scrambles: A number for each replicate. Calls that share none are independent.
        measures: Each gives a case for every simulator, in turn.
    """
    grids, extra_normals = zip(*map(_finest, simulators), strict=True)
    source = simulators[0].path_source(initial=StartNormals(start)).nested(set(grids), max(extra_normals))
    cases = [Case(each, start, partial(_on_its_grid, source, each), what) for what in measures for each in simulators]
    if not scrambles.start:  # Later calls of a series have the same simulators.
        verify(cases)
    paths = source.reported_size(None, -(-paths // len(scrambles)) * len(scrambles))
    return SharedPaths(cases, seed, None, source, Stream.NESTED, scrambles).replicates(contrasts, paths, recall=recall)


def _on_its_grid(source: PathSource, simulator: Simulator, batch: Batch) -> Batch:
    own, transition = source.on_grid(batch, *_finest(simulator)), simulator.transition
    return transition.grouped(own) if isinstance(transition, ZeroOrderHold) else own


def _finest(simulator: Simulator) -> tuple[int, int]:
    """How many steps use the normals, and how many each takes after the problem's own."""
    transition = simulator.transition
    parts = transition.parts if isinstance(transition, ZeroOrderHold) else 1
    return simulator.grid.steps * parts, transition.normals // parts - simulator.problem.noise_dim


def held_out_objectives(cases: Sequence[Case], *, paths: int, seed: int) -> list[float]:
    """For choosing among policies, on paths that no reported contrast uses."""
    verify(cases)
    objective = cases[0].simulator.problem.objective
    return [objective(costs).item() for costs in SharedPaths(cases, seed).calibration_costs(paths)]


def noted(simulator: Simulator, name: str, estimate: Estimate) -> Estimate:
    """Give the doubt about an estimate that is reported a note. `name` starts its sentence."""
    if estimate.doubt:
        remedy = simulator.path_source().wording.for_more
        remedy += "" if simulator.problem.objective.is_mean else ", or a milder objective"
        message = f"{name} {estimate.doubt}, so its interval may be too narrow. {remedy}."
        add_note(simulator.notes, Finding("heavy_tails", message))
    return estimate


def combined(contrast: Contrast, columns: Sequence[Tensor]) -> Tensor:
    return torch.stack([weight * columns[case] for case, weight in contrast.items()]).sum(0)


def rounding_of(contrast: Contrast, values: Sequence[float]) -> float:
    return ROUNDING * sum(abs(weight * values[case]) for case, weight in contrast.items())


class StartNormals(InitialLaw):
    """The normals behind a law's starts, left as they are for each case's own law to transform."""

    def __init__(self, law: InitialLaw) -> None:
        self.dim, self.noise_dim = law.dim, law.noise_dim

    def transform(self, z: Tensor) -> Tensor:
        return z


class SharedPaths:
    """Runs several cases on each path: common random numbers.

    Args:
        source: One whose starts are `StartNormals`. By default, that of the first case.
        scrambles: A number for each replicate. The next one sets the thresholds.
    """

    def __init__(
        self,
        cases: Sequence[Case],
        seed: int,
        chunk_size: int | None = None,
        source: PathSource | None = None,
        stream: Stream = Stream.EVALUATION,
        scrambles: range = range(REPLICATES),
    ) -> None:
        self._cases, self._first, self._scrambles = cases, cases[0].simulator, scrambles
        self.source = source or self._first.path_source(initial=StartNormals(cases[0].initial))
        chunk = self.source.paths_within(_NUMBERS_IN_A_CHUNK, 128, _LARGEST_CHUNK) if chunk_size is None else chunk_size
        self._key, self._chunk = (count("seed", seed, minimum=0), stream), count("chunk_size", chunk)
        self._objectives = [case.objective for case in cases]

    def costs(self, shared: Batch, *, may_fail: bool = False) -> list[Tensor]:
        """Of each case, on one of the source's batches. With `may_fail`, a failure gives NaN and raises nothing."""
        return [
            costs_or_nan(case.simulator, batch, case.measure)
            if may_fail
            else (case.measure or finite_costs)(case.simulator, batch)
            for case in self._cases
            for batch in [self.own_batch(case, shared)]
        ]

    def own_batch(self, case: Case, shared: Batch) -> Batch:
        normals, noise = self.source.for_problem(shared, case.simulator.problem)
        batch = Batch(case.initial.transform(normals), noise)
        return case.view(batch) if case.view else batch

    def all_costs(self, batches: Iterable[Batch]) -> list[Tensor]:
        return _joined(map(self.costs, batches))

    def calibration_costs(self, paths: int) -> list[Tensor]:
        return self.all_costs(self.source.calibration(paths, self._chunk, (*self._key, self._scrambles.stop)))

    def replicates(
        self, contrasts: Sequence[Contrast], paths: int, *, nearby: bool = False, recall: Recall | None = None
    ) -> Replicates:
        if not self.source.is_random:
            exact = [each(costs) for each, costs in zip(self._objectives, self.calibration_costs(1), strict=True)]
            estimates = [
                Estimate(combined(each, exact).item(), 0.0, 1, self._first.grid.steps, 1) for each in contrasts
            ]
            return Replicates(torch.stack(exact)[None], estimates)
        thresholds = self._thresholds(paths, nearby)
        pieces = self.source.reported(paths, self._chunk, self._key, self._scrambles)

        def simulate(piece: Replicated) -> list[float]:
            return (
                self._moments(map(self.costs, piece.batches), piece.replicates, contrasts, thresholds).ravel().tolist()
            )

        def one(advance: Callable[[], None], index: int) -> np.ndarray:
            work = partial(simulate, pieces[index])
            found = recall(f"summaries/{paths}/{self._scrambles[index]}", work) if recall else work()
            advance()
            return np.reshape(found, (len(self._cases) + len(contrasts), len(Moments._fields), -1))

        threaded = all(case.simulator.backend.is_thread_safe for case in self._cases)
        with progress("simulating", len(pieces)) as advance:
            moments = parallel_map(partial(one, advance), range(len(pieces)), threaded=threaded)
        return self._estimates_from_moments(moments, contrasts, thresholds)

    def from_costs(self, contrast: Contrast, batches: Sequence[Tensor]) -> Estimate:
        """For one case, from the costs of the source's `test` batches, which were simulated elsewhere."""
        if not self.source.is_random:
            return self.replicates([contrast], 1).estimates[0]
        thresholds = self._thresholds(sum(map(len, batches)), nearby=False)
        pieces = [
            self._moments([[each]], self.source.replicates_in(len(each)), [contrast], thresholds) for each in batches
        ]
        return self._estimates_from_moments(pieces, [contrast], thresholds).estimates[0]

    def _moments(
        self, chunks: Iterable[list[Tensor]], replicates: int, contrasts: Sequence[Contrast], thresholds: list[float]
    ) -> np.ndarray:
        """`(cases + contrasts, moments, replicates)`, of the penalties in one piece of work."""

        def of_columns(costs: list[Tensor]) -> list[Moments]:
            penalties = self._penalties(costs, thresholds)
            columns = [*penalties, *(combined(contrast, penalties) for contrast in contrasts)]
            return [Moments.of(column.numpy().reshape(replicates, -1), axis=1) for column in columns]

        if replicates > 1:
            return np.array([Moments.joined([column]) for column in of_columns(_joined(chunks))])
        # A single replicate can have any number of paths, so only one chunk of its costs is held at a time.
        by_column = zip(*map(of_columns, chunks), strict=True)
        return np.array([Moments.joined(column).pooled() for column in by_column])[..., None]

    def _estimates_from_moments(
        self, pieces: list[np.ndarray], contrasts: Sequence[Contrast], thresholds: list[float]
    ) -> Replicates:
        columns, cases = [Moments(*each) for each in np.concatenate(pieces, axis=2)], len(self._cases)
        if not (self._objectives[0].is_mean or all(np.isfinite(each.squares).all() for each in columns)):
            raise TrainingError(
                f"The objective {self._objectives[0]} overflowed. Lower its aversion, which is per unit of cost."
            )
        for caveat in self.source.caveats():
            add_note(self._first.notes, caveat)
        objectives, estimates = np.stack([each.mean for each in columns[:cases]], axis=1) + thresholds, []
        penalties, probabilities = self._tail_penalties(thresholds) if contrasts else ([], np.empty(0))
        for contrast, own in zip(contrasts, columns[cases:], strict=True):
            outside = TailPaths(combined(contrast, penalties).numpy(), probabilities)
            mean, paths = self.source.mean(own, outside, rounding_of(contrast, objectives[0]))
            value = mean.value + sum(weight * thresholds[case] for case, weight in contrast.items())
            # With no noise in the steps, a cost that is constant even from extreme starts is truly constant.
            is_settled = not (self.source.noise_dim or self.source.extra_normals) and np.isfinite(outside.values).all()
            # A random problem's cost that never varies is suspect. A difference is not: the cases may be alike.
            is_suspect = len(contrast) == 1 and own.low.min() >= own.high.max() and not is_settled
            constant = f"is the same on all {paths:,} paths, which would miss an event rarer than 3 in that many"
            doubt = mean.doubt or (constant if is_suspect else "")
            estimates.append(Estimate(value, mean.stderr, paths, self._first.grid.steps, len(own.mean), doubt))
        return Replicates(torch.from_numpy(objectives), estimates)

    def _penalties(self, costs: Sequence[Tensor], thresholds: list[float]) -> list[Tensor]:
        return [
            each.penalty(cost - level) for each, cost, level in zip(self._objectives, costs, thresholds, strict=True)
        ]

    def _tail_penalties(self, thresholds: list[float]) -> tuple[list[Tensor], np.ndarray]:
        """Each case's penalties on the source's outside sample, and the probabilities that those stand for."""
        paths = self.source.paths_within(
            _TAIL_NUMBERS // (1 + len(self._cases) // 8), _FEWEST_TAIL_PATHS, _MOST_TAIL_PATHS
        )
        (batches, replicates), probabilities = self.source.tail_sample(paths, self._chunk, self._key[0])
        penalties = self._penalties(_joined(self.costs(batch, may_fail=True) for batch in batches), thresholds)
        return [each.view(replicates, -1).mean(1) for each in penalties], probabilities.numpy()

    def _thresholds(self, paths: int, nearby: bool) -> list[float]:
        if self._objectives[0].is_mean:
            return [0.0] * len(self._cases)
        size = max(min(paths // 4, _MOST_FOR_THRESHOLDS // len(self._cases)), _FEWEST_FOR_A_THRESHOLD)
        pilots = list(zip(self._objectives, self.calibration_costs(size), strict=True))
        if not nearby:
            return [objective.threshold(costs).item() for objective, costs in pilots]
        # A quantile moves as the single path that sits on it does, and that noise would bias a derivative.
        # So the first case sets the level, and many blocks of paths set how far the others lie from it.
        blocks = min(max(self.source.reported_size(None, size) // _BLOCK, 1), _MOST_BLOCKS)
        rough = [torch.stack([*map(each.threshold, costs.tensor_split(blocks))]).mean() for each, costs in pilots]
        level = self._objectives[0].threshold(pilots[0][1])
        return [(level + (each - rough[0])).item() for each in rough]


def costs_or_nan(simulator: Simulator, batch: Batch, measure: Measure | None = None) -> Tensor:
    """For paths that may go where no real path does, which a sound problem may refuse."""
    try:
        return measure(simulator, batch) if measure else precise(simulator.paths(batch).costs)
    except Exception:
        return torch.full((len(batch.initial),), math.nan, dtype=torch.float64)


def _joined(chunks: Iterable[list[Tensor]]) -> list[Tensor]:
    """Each case's costs in all these chunks."""
    return [*map(torch.cat, zip(*chunks, strict=True))]
