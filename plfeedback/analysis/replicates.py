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
from scipy.special import stdtrit
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.moments import Moments
from plfeedback.analysis.tails import Tails, judged, pooled, skew_of, stretched, summary_of
from plfeedback.checks.diagnosis import explain_non_finite
from plfeedback.core.initial import InitialLaw
from plfeedback.core.laws import overlap_of, scenarios_of
from plfeedback.core.precision import precise
from plfeedback.core.validators import count
from plfeedback.errors import PLFeedbackWarning, TrainingError, add_note
from plfeedback.findings import Finding
from plfeedback.simulation.limits import MAX_PATHS, within
from plfeedback.simulation.noise import Batch, Stream, derive_seed
from plfeedback.simulation.recorded import RecordedSampler
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.threads import spread

REPLICATES = 32
_NUMBERS_IN_A_CHUNK, _MOST_BY_DEFAULT = 1 << 22, 1 << 20
_FEWEST_FOR_A_THRESHOLD, _MOST_FOR_THRESHOLDS = 1 << 14, 1 << 21
_BLOCK, _MOST_BLOCKS = 128, 512
_MORE_PATHS, _MOST_GROWTH = 4, 16
"""A doubtful default sample grows by the first factor at a time, up to the second in all."""
_STRETCHED_NUMBERS, _JUDGED_CASES = 1 << 20, 2
_LARGEST_CHUNK, _FEWEST_STRETCHED, _MOST_STRETCHED = 1 << 15, 1 << 6, 1 << 12
_NUMBERS_FAST, _NUMBERS_EAGER, _FEWEST_BY_DEFAULT = 1 << 27, 1 << 26, 1 << 12
"""Budgets for a value. Eager PyTorch is slower."""
_STARTS_OF_RECORDED_PATHS = 1 << 14
_ROWS_FOR_A_SPREAD = 1 << 10


class Case(NamedTuple):
    simulator: Simulator
    initial: InitialLaw


class Replicates(NamedTuple):
    objectives: Tensor
    """`(replicates, cases)` estimates, as costs."""
    paths: int
    time_steps: int
    tails: Sequence[Tails] = ()
    """Of the first cases."""

    def estimate(self, weights: Mapping[int, float]) -> Estimate:
        """A weighted sum of cases, given by their positions."""
        values = torch.stack([weight * self.objectives[:, case] for case, weight in weights.items()]).sum(0)
        mean, stderr = Moments.of(values)
        # Where the spread rests on k odd replicates, this counts k + 2, as the usual interval for a proportion does.
        stderr *= math.sqrt(1 + 2 * skew_of(summary_of(values)) ** 2)
        if len(weights) == 1 and (case := next(iter(weights))) < len(self.tails):
            stderr = math.hypot(stderr, weights[case] * self.tails[case].allowance)
        return Estimate(mean, stderr, self.paths, self.time_steps, len(self.objectives))


def paths_within(numbers: int, simulator: Simulator, low: int, high: int) -> int:
    """The largest power of two from `low` to `high` of paths that hold no more than this many numbers."""
    problem = simulator.problem
    per_path = simulator.grid.steps * max(1, problem.noise_dim + simulator.scheme.extra_normals(problem))
    return min(max(1 << max(numbers // int(per_path + problem.state_dim), 1).bit_length() - 1, low), high)


def finite_costs(simulator: Simulator, batch: Batch) -> Tensor:
    """On the CPU, in float64."""
    costs = simulator.paths(batch).costs
    if costs.isfinite().all():
        return precise(costs)
    if not simulator.fast_path_failed_on(batch):
        explain_non_finite(simulator, batch, gradients=False)
    return finite_costs(simulator, batch)


def verify(cases: Sequence[Case]) -> None:
    """Check the fast path of each simulator before its values are used. The first gets the closest look."""
    starts = dict(reversed(cases))
    for simulator, initial in starts.items():
        simulator.verify(initial, steps=None if simulator is cases[0].simulator else 1)


def replicate(
    cases: Sequence[Case], *, paths: int | None, seed: int, chunk_size: int | None = None, nearby: bool = False
) -> Replicates:
    """Simulate cases that share an objective, a grid, a scheme and the number of their noises.

    Where an interval may not cover, a default number of paths is raised. If that is no cure, it is noted.

    Args:
        nearby: The cases differ so little that their differences will be magnified into derivatives.
    """
    verify(cases)
    if scenarios_of(cases[0].simulator.problem):
        return on_recorded_paths(cases, paths=paths, seed=seed, chunk_size=chunk_size)
    first, shared = cases[0].simulator, _SharedPaths(cases, seed, chunk_size)
    if paths is None:
        budget = (_NUMBERS_FAST if shared.is_fast else _NUMBERS_EAGER) // len(cases)
        fewest = _FEWEST_BY_DEFAULT // (1 if len(cases) <= 8 else 4)
        paths = paths_within(budget, first, fewest, _MOST_BY_DEFAULT)
        most = paths_within(_MORE_PATHS * budget, first, paths, _MOST_GROWTH * paths)
    else:
        paths = most = within("paths", paths, MAX_PATHS, minimum=2)
    if not shared.is_random:
        return Replicates(
            torch.stack([shared.objectives[n](c) for n, c in shared.costs(1, 0)])[None], 1, first.grid.steps
        )
    found = shared.replicates(paths, nearby)
    while any(tails.doubt for tails in found.tails) and _MORE_PATHS * found.paths <= most:
        found = shared.replicates(_MORE_PATHS * found.paths, nearby)
    return _noted(found, first)


def held_out_objectives(cases: Sequence[Case], *, paths: int, seed: int) -> list[float]:
    """For choosing among policies. Of recorded paths, those that give the reported value are left unseen."""
    if not (recorded := scenarios_of(cases[0].simulator.problem)):
        return replicate(cases, paths=paths, seed=seed).objectives.mean(0).tolist()
    objective = cases[0].simulator.problem.objective
    return [objective(_recorded_costs(each, recorded.validation, seed).flatten()).item() for each in cases]


def replicates_of(case: Case, scrambles: Sequence[Tensor], seed: int) -> Replicates:
    """The same, from costs that were simulated elsewhere."""
    if scenarios_of(case.simulator.problem):
        return _from_recorded([case], [torch.cat([*scrambles])[:, None]], seed)
    shared, paths = _SharedPaths([case], seed, None), sum(map(len, scrambles))
    if not shared.is_random:
        return Replicates(shared.objectives[0](scrambles[0]).reshape(1, 1), 1, case.simulator.grid.steps)
    thresholds = shared.thresholds(paths)
    summaries = torch.stack([summary_of(shared.objectives[0].penalty(costs - thresholds[0])) for costs in scrambles])
    return _noted(shared.judged(summaries[:, None], thresholds, paths, 1), case.simulator)


def on_recorded_paths(
    cases: Sequence[Case], *, paths: int | None, seed: int, chunk_size: int | None = None
) -> Replicates:
    """One replicate for each path that is set aside for the value. Running a path again would add no knowledge."""
    recorded = scenarios_of(cases[0].simulator.problem)
    assert recorded is not None
    paths = None if paths is None else within("paths", paths, MAX_PATHS, minimum=2)
    if paths and paths > len(recorded.test):
        message = f"Only {len(recorded.test):,} recorded paths are set aside for the value, so those are used."
        warnings.warn(message, PLFeedbackWarning, stacklevel=2)
    return _from_recorded(
        cases, [_recorded_costs(each, recorded.test[:paths], seed, chunk_size) for each in cases], seed
    )


def _recorded_costs(case: Case, rows: range, seed: int, chunk_size: int | None = None) -> Tensor:
    """`(rows, starts)` costs."""
    simulator, sampler = case.simulator, case.simulator.sampler(initial=case.initial)
    assert isinstance(sampler, RecordedSampler)
    chunk = paths_within(_NUMBERS_IN_A_CHUNK, simulator, 128, _LARGEST_CHUNK) if chunk_size is None else chunk_size
    starts, key = sampler.starts_within(_STARTS_OF_RECORDED_PATHS, rows), (count("seed", seed, 0), Stream.EVALUATION)
    batches = sampler.each(rows, starts, count("chunk_size", chunk), (*key, rows.start))
    return torch.cat([finite_costs(simulator, batch) for batch in batches]).view(len(rows), starts)


def _from_recorded(cases: Sequence[Case], costs: Sequence[Tensor], seed: int) -> Replicates:
    """A risk objective takes its threshold from the validation paths."""
    first, columns, before = cases[0].simulator, [], []
    recorded, objective = scenarios_of(first.problem), first.problem.objective
    assert recorded is not None
    for case, own in zip(cases, costs, strict=True):
        others = own if objective.is_mean else _recorded_costs(case, recorded.validation, seed)
        threshold = objective.threshold(others.flatten())
        columns.append(threshold + objective.penalty(own - threshold).mean(1))
        earlier = _recorded_costs(case, range(recorded.test.start)[-_ROWS_FOR_A_SPREAD:], seed)
        before.append(threshold + objective.penalty(earlier - threshold).mean(1))
    values, nothing = torch.stack(columns, dim=1), torch.zeros(0, dtype=torch.float64)
    if not values.isfinite().all():
        raise TrainingError(f"The objective {objective} overflowed. Lower its aversion, which is per unit of cost.")
    if overlap := overlap_of(first.problem):
        add_note(first.notes, overlap)
    tails: list[Tails] = []
    for each, earlier in zip(columns, before, strict=True):
        allowance, doubt = judged(summary_of(each), stderr := Moments.of(each)[1], 0.0, nothing, nothing)
        missed = math.sqrt(max(_cautious_stderr(each, earlier) ** 2 - stderr**2, 0.0))
        tails.append(Tails(max(allowance, missed), None if tails else doubt))
    return _noted(Replicates(values, len(values), first.grid.steps, tails), first)


def _cautious_stderr(own: Tensor, earlier: Tensor) -> float:
    """Of the mean of `own`. Few paths that miss the costly ones have both a low mean and a small spread.

    The earlier paths still show the spread. A skew moves one end of a 95% interval by Edgeworth's first term.
    """
    spread, every = max(own.std().item(), earlier.std().nan_to_num(0.0, 0.0).item()), torch.cat([own, earlier])
    skew = ((every - every.mean()) / every.std()).pow(3).mean().nan_to_num(0.0, 0.0, 0.0).abs().item()
    quantile, root = float(stdtrit(len(own) - 1, 0.975)), math.sqrt(len(own))
    return spread / root * (1 + skew * (2 * quantile**2 + 1) / (6 * root * quantile))


def _noted(found: Replicates, simulator: Simulator) -> Replicates:
    for name, (_, doubt) in zip(("value", "other policy's value"), found.tails, strict=False):
        if doubt:
            remedy = "Record more paths" if scenarios_of(simulator.problem) else "Use more paths"
            remedy += "" if simulator.problem.objective.is_mean else ", or a milder objective"
            add_note(
                simulator.notes,
                Finding("heavy_tails", f"The {name} {doubt}, so its interval may be too narrow. {remedy}."),
            )
    return found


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
        chunk = paths_within(_NUMBERS_IN_A_CHUNK, first, 128, _LARGEST_CHUNK) if chunk_size is None else chunk_size
        self._cases, self._seed, self._chunk = cases, count("seed", seed, minimum=0), count("chunk_size", chunk)
        self._sampler = first.sampler(initial=_Normals(initial.noise_dim))
        self.is_random, self.is_fast = self._sampler.is_random, all(case.simulator.engine == "fast" for case in cases)
        self.objectives = [case.simulator.problem.objective for case in cases]

    def costs(self, paths: int, scramble: int) -> Iterator[tuple[int, Tensor]]:
        """Chunk by chunk, each case's position and its costs."""
        for normals, noise in self._sampler.scramble(paths, self._chunk, (self._seed, Stream.EVALUATION, scramble)):
            for position, (simulator, initial) in enumerate(self._cases):
                yield position, finite_costs(simulator, Batch(initial.transform(normals), noise))

    def replicates(self, paths: int, nearby: bool) -> Replicates:
        thresholds, replicates = self.thresholds(paths, nearby), min(REPLICATES, paths)

        def one(index: int) -> Tensor:
            """A summary of each case's penalties."""
            summaries: dict[int, Tensor] = {}
            for n, costs in self.costs((paths + index) // replicates, index):
                new = summary_of(self.objectives[n].penalty(costs - thresholds[n]))
                summaries[n] = pooled(torch.stack([summaries[n], new])) if n in summaries else new
            return torch.stack([*summaries.values()])

        # Only the fast path is known to be safe on threads: the eager one runs the user's own code.
        summaries = torch.stack(spread(one, range(replicates), threaded=self.is_fast))
        return self.judged(summaries, thresholds, paths, 1 if nearby else min(len(self._cases), _JUDGED_CASES))

    def judged(self, summaries: Tensor, thresholds: list[float], paths: int, cases: int) -> Replicates:
        """From a summary for each replicate and case, with a verdict on the tails of the first `cases`."""
        if not (self.objectives[0].is_mean or summaries[..., 2].isfinite().all()):
            raise TrainingError(
                f"The objective {self.objectives[0]} overflowed. Lower its aversion, which is per unit of cost."
            )
        means = summaries[..., 1]
        tails = [
            judged(pooled(summaries[:, n]), Moments.of(means[:, n])[1], thresholds[n], *self._far(n, thresholds[n]))
            for n in range(cases)
        ]
        return Replicates(means + means.new_tensor(thresholds), paths, self._sampler.steps, tails)

    def _far(self, position: int, threshold: float) -> tuple[Tensor, Tensor]:
        """A case's penalties on stretched paths, and the probabilities that they stand for."""
        (simulator, initial), sampler = self._cases[position], self._sampler
        (normals, noise), probabilities = stretched(
            paths_within(_STRETCHED_NUMBERS, simulator, _FEWEST_STRETCHED, _MOST_STRETCHED),
            sampler.steps,
            (initial.noise_dim, sampler.noise_dim, sampler.extra_normals),
            derive_seed(self._seed, Stream.TAILS),
        )
        try:
            costs = precise(simulator.paths(Batch(initial.transform(normals), noise)).costs)
        except Exception:  # They go where no real path does, which a sound problem may refuse.
            costs = torch.full_like(probabilities, math.nan)
        return self.objectives[position].penalty(costs - threshold), probabilities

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


class _Normals(InitialLaw):
    """Leaves the normals as they are, for each case's own law to transform."""

    def __init__(self, dim: int) -> None:
        self.dim = self.noise_dim = dim

    def transform(self, z: Tensor) -> Tensor:
        return z
