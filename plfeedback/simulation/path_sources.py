"""The sources of paths: simulated ones, the same seen on several grids, and recorded ones."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property, partial, singledispatch
from typing import cast

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.quasirandom import SobolEngine

from plfeedback.base.errors import InputError, PLFeedbackWarning
from plfeedback.base.findings import Finding
from plfeedback.base.means import Moments, SampleMean, TailPaths, replicated_mean, sample_mean
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import RecordedNoise, Scenarios, scenarios_of
from plfeedback.model.problem import Problem
from plfeedback.simulation.paths import (
    REPLICATES,
    Batch,
    Key,
    PathSource,
    RepeatsWarning,
    Replicated,
    Selection,
    Stream,
    Wording,
    derive_seed,
    generator_for,
)

# Later components carry too little variance to gain from Sobol points, and a cap keeps the cost linear in steps.
MAX_COMPONENTS = 64
MAX_SOBOL_DIMENSIONS = 1024
# Uniforms are the midpoints of 2^23 cells: exact in float32, and never 0 or 1.
_BITS = 23
_HELD_OUT_BATCHES, _STRETCH = 8, 3.0


def source_of(
    problem: Problem, steps: int = 1, extra_normals: int = 0, *, sobol: bool = True, initial: InitialLaw | None = None
) -> PathSource:
    """The source for the problem's `noise_law`. It is cheap to make. To draw paths, ask a `Simulator` for its own."""
    law = getattr(problem, "noise_law", None)
    return source_for_law(law, initial or problem.initial, steps, problem.noise_dim, extra_normals, sobol)


@singledispatch
def source_for_law(
    law: object, initial: InitialLaw, steps: int, noise_dim: int, extra_normals: int, sobol: bool
) -> PathSource:
    """A class of law with a source of its own registers that here."""
    return SimulatedPaths(initial, steps, noise_dim, extra_normals, sobol)


class SimulatedPaths(PathSource):
    """Randomised quasi-Monte Carlo, whose error comes from the spread of independent scrambles (Owen, 1995).

    Sobol points set each Brownian path's end, and then the leading principal components of its bridge (Caflisch,
    Morokoff and Owen, 1997; Acworth, Broadie and Glasserman, 1998). The end comes first, since terminal costs
    depend most on it. Torch's scramble is Matoušek's (1998) linear one.

    Args:
        initial: The law of the starting point. It takes the first Sobol coordinates.
        steps: Steps in a path.
        noise_dim: Brownian motions.
        extra_normals: Further normals in each step, always independent.
        sobol: Whether to use Sobol points at all.
    """

    def __init__(self, initial: InitialLaw, steps: int, noise_dim: int, extra_normals: int, sobol: bool) -> None:
        self.initial, self.steps, self.noise_dim, self.extra_normals = initial, steps, noise_dim, extra_normals
        budget = MAX_SOBOL_DIMENSIONS if sobol else 0
        self._leading = min(initial.noise_dim, budget)
        self._components = min(steps, MAX_COMPONENTS, (budget - self._leading) // noise_dim) if noise_dim else 0
        self._dimensions = self._leading + self._components * noise_dim
        self._nets: dict[Key, Tensor] = {}

    def batch(self, paths: int, key: Key, index: int = 0) -> Batch:
        return self.batches(paths, key, [index])[0]

    def batches(self, paths: int, key: Key, indices: Sequence[int]) -> list[Batch]:
        """One scrambled net, under a fresh digital shift (L'Ecuyer and Lemieux, 2002) for each index."""
        net, generators = self._net(paths, key), [generator_for(*key, index) for index in indices]
        shifts = [torch.randint(2**_BITS, (len(net), 1), generator=each, dtype=torch.int32) for each in generators]
        return self._assemble(net ^ torch.stack(shifts), generators)

    def scramble(self, paths: int, chunk: int, key: Key) -> Iterator[Batch]:
        """The first `paths` points of one independently scrambled sequence, `chunk` at a time."""
        engine = self._engine(key)
        for done in range(0, paths, chunk):
            yield from self._assemble(self._digits(engine, min(chunk, paths - done))[None], [generator_for(*key, done)])

    def nested(self, grids: Collection[int], extra_normals: int) -> PathSource:
        return NestedPaths(self.initial, grids, self.noise_dim, extra_normals)

    def held_out(self, paths: int, seed: int, *, is_mean: bool) -> list[Callable[[], Batch]]:
        def unshifted(key: Key) -> Batch:
            return self._assemble(self._net(self.training_size(paths), key)[None], [generator_for(*key, 0)])[0]

        return [partial(unshifted, (seed, Stream.VALIDATION, index)) for index in range(_HELD_OUT_BATCHES)]

    def test(self, paths: int, seed: int) -> list[Callable[[], Batch]]:
        def whole(index: int) -> Batch:
            return next(self.scramble(self.training_size(paths), paths, (seed, Stream.TEST, index)))

        return [partial(whole, index) for index in range(REPLICATES if self.is_random else 1)]

    def reported(self, paths: int, chunk: int, key: Key, scrambles: range) -> list[Replicated]:
        chosen = scrambles[:paths]
        return [
            Replicated(self.scramble((paths + n) // len(chosen), chunk, (*key, scramble)), 1)
            for n, scramble in enumerate(chosen)
        ]

    def tail_sample(self, paths: int, chunk: int, seed: int) -> tuple[Replicated, Tensor]:
        batch, probabilities = stretched(self, paths, derive_seed(seed, Stream.TAILS))
        return Replicated([batch], paths), probabilities

    def mean(self, replicates: Moments, outside: TailPaths, negligible: float) -> tuple[SampleMean, int]:
        every = replicates.pooled()
        return replicated_mean(replicates.mean, every, outside, negligible=negligible), int(every.size)

    def _net(self, paths: int, key: Key) -> Tensor:
        if (paths, *key) not in self._nets:
            self._nets[paths, *key] = self._digits(self._engine(key), paths)
        return self._nets[paths, *key]

    def _engine(self, key: Key) -> SobolEngine | None:
        return SobolEngine(self._dimensions, scramble=True, seed=derive_seed(*key)) if self._dimensions else None

    @staticmethod
    def _digits(engine: SobolEngine | None, paths: int) -> Tensor:
        """`(dimensions, paths)` points as integers."""
        if engine is None:
            return torch.empty(0, paths, dtype=torch.int32)
        # The engine rounds its first point to float32, which can make it exactly 1.
        cells = engine.draw(paths, dtype=torch.float64).mul_(2**_BITS).clamp_(max=2**_BITS - 1)
        return cells.to(torch.int32).T.contiguous()

    @cached_property
    def _basis(self) -> Tensor:
        """`(steps, components)` orthonormal increments: the cosine basis."""
        middles = (torch.arange(self.steps, dtype=torch.float64) + 0.5) / self.steps
        cosines = (math.pi * middles.outer(torch.arange(self._components, dtype=torch.float64))).cos()
        return (cosines / cosines.norm(dim=0)).float()

    def _assemble(self, digits: Tensor, generators: Sequence[torch.Generator]) -> list[Batch]:
        """A batch for each generator, from `(batches, dimensions, paths)` digits."""
        count, _, paths = digits.shape

        def independent(*shape: int) -> Tensor:
            drawn = torch.empty(count, *shape, dtype=torch.float32)
            for part, generator in zip(drawn, generators, strict=True):
                part.normal_(generator=generator)
            return drawn

        normals = digits.float().mul_(2.0 ** (1 - _BITS)).add_(2.0**-_BITS - 1).erfinv_().mul_(math.sqrt(2))
        start = normals[:, : self._leading]
        if self._leading < self.initial.noise_dim:
            start = torch.cat([start, independent(self.initial.noise_dim - self._leading, paths)], dim=1)
        scores = normals[:, self._leading :].view(count, self._components, self.noise_dim * paths)
        basis = self._basis.expand(count, -1, -1)
        if self._components == self.steps:
            noise = basis.bmm(scores)
        else:
            noise = independent(self.steps, self.noise_dim * paths)
            if self._components:  # Swap the leading components of independent noise for the Sobol ones.
                noise.baddbmm_(basis, scores - basis.mT.bmm(noise))
        noise = noise.view(count, self.steps, self.noise_dim, paths)
        if self.extra_normals:
            noise = torch.cat([noise, independent(self.steps, self.extra_normals, paths)], dim=2)
        initial = self.initial.transform(start.mT.double().contiguous().flatten(0, 1))
        # Paths stay adjacent in memory, which is how the fast path reads them.
        return [*map(Batch, initial.split(paths) if count > 1 else [initial], noise.mT)]


class NestedPaths(SimulatedPaths):
    """Draws paths on the dates of all the grids together, so the grids need not divide one another."""

    def __init__(self, initial: InitialLaw, grids: Collection[int], noise_dim: int, extra_normals: int) -> None:
        dates = sorted({Fraction(n, steps) for steps in grids for n in range(steps + 1)})
        super().__init__(initial, len(dates) - 1, noise_dim, extra_normals, sobol=True)
        self._dates = torch.tensor([float(date) for date in dates], dtype=torch.float64)
        self._holders = {steps: torch.tensor([math.floor(date * steps) for date in dates[:-1]]) for steps in grids}

    @cached_property
    def _basis(self) -> Tensor:
        lengths, frequencies = self._dates.diff(), math.pi * torch.arange(self._components, dtype=torch.float64)
        cosines = (self._dates[:-1] + lengths / 2).outer(frequencies).cos()
        return torch.linalg.qr(cosines * lengths.sqrt()[:, None]).Q.float()

    def on_grid(self, batch: Batch, steps: int, extra_normals: int) -> Batch:
        """The batch, with its increments summed over each of `steps` steps."""
        noise = batch.noise.transpose(1, 2)
        normals, extra = noise[:, : self.noise_dim], noise[:steps, self.noise_dim : self.noise_dim + extra_normals]
        if steps < self.steps:
            weighted = normals * (self._dates.diff() * steps).sqrt().float()[:, None, None]
            normals = normals.new_zeros(steps, *normals.shape[1:]).index_add_(0, self._holders[steps], weighted)
        return Batch(batch.initial, (torch.cat([normals, extra], dim=1) if extra_normals else normals).transpose(1, 2))


def stretched(source: PathSource, paths: int, seed: int) -> tuple[Batch, Tensor]:
    """Paths whose normals are stretched in one direction each, and the probability that each path stands for.

    The direction is one step's draw, the end of one noise or a coordinate of the start, or all of those together.
    The weights are those of a mixture of these laws (Owen and Zhou, 2000). The source must be able to redraw.
    """
    starts, steps, noises, extras = source.initial.noise_dim, source.steps, source.noise_dim, source.extra_normals
    if not noises:  # The transition's own draws are then all that a step has.
        noises, extras = extras, 0
    generator = torch.Generator().manual_seed(seed)
    flat = torch.randn(paths, starts + steps * noises, generator=generator, dtype=torch.float64)
    coordinates = torch.arange(flat.shape[1])
    ends = torch.where(coordinates < starts, coordinates, starts + (coordinates - starts) % max(noises, 1))
    # A direction is the sum of the normals that share a label.
    families = [coordinates, ends, torch.zeros_like(coordinates)]

    def scores(rows: Tensor, labels: Tensor) -> Tensor:
        sizes = labels.bincount()
        return rows.new_zeros(len(rows), len(sizes)).index_add_(1, labels, rows) / sizes.sqrt()

    for rows, labels in zip(flat.tensor_split(len(families)), families, strict=True):
        sizes = labels.bincount()
        chosen = torch.randint(len(sizes), (len(rows), 1), generator=generator)
        rows += (labels == chosen) * ((_STRETCH - 1) * scores(rows, labels).gather(1, chosen) / sizes[chosen].sqrt())
    densities = [((1 - _STRETCH**-2) / 2 * scores(flat, labels) ** 2).exp().mean(1) / _STRETCH for labels in families]
    noise = flat[:, starts:].reshape(paths, steps, noises).transpose(0, 1).float()
    noise = torch.cat([noise, torch.randn(steps, paths, extras, generator=generator, dtype=torch.float32)], dim=2)
    return Batch(source.initial.transform(flat[:, :starts]), noise), 1 / (paths * torch.stack(densities).mean(0))


_UNSEEN = (Stream.EVALUATION, Stream.TEST, Stream.NESTED, Stream.SAMPLES)
_STARTS_IN_ALL, _MOST_ROWS, _CHUNK = 1 << 14, 1 << 14, 1 << 10
"""How many random starts the paths of a figure share; and for a check, how many paths it reads, and at a time."""
_STANDARD_ERRORS = 2.5
"""Training paths that do this much better than validation paths mean overfitting."""


class RecordedPaths(PathSource):
    """The paths of `Scenarios`, split once and for all. Each test path is one replicate, from however many starts."""

    can_redraw = False  # A recorded path does not say what else might have followed its past.
    wording = Wording(
        paths="recorded paths",
        unseen="recorded test paths",
        for_more="Record more paths",
        cost_rose="The cost of the validation paths ran away, and training went back to an earlier policy at a lower "
        "rate.",
        if_no_gain="More iterations only fit the training paths more closely. Record more paths.",
    )
    # A later policy has had more time to overfit, and few paths judge it.
    selection = Selection(
        early_checks=frozenset([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 80, 125, 150, 250]),
        margin=1.0,
        prefers_later=False,
        may_rise=True,
    )

    def __init__(self, law: Scenarios, initial: InitialLaw, extra_normals: int) -> None:
        self.law, self.initial, self.extra_normals = law, initial, extra_normals
        _, self.steps, self.noise_dim = law.paths.shape
        self.fixed_steps = self.steps
        self._starts = SimulatedPaths(initial, self.steps, 0, extra_normals, sobol=False)

    def caveats(self) -> list[Finding]:
        """That the paths are windows which slide over one history, if they are."""
        paths, steps = self.law.paths, self.steps
        for stride in range(1, steps) if np.ptp(paths[:, -1], axis=0).any() else ():
            if all(np.array_equal(some[1:, :-stride], some[:-1, stride:]) for some in (paths[:2], paths)):
                message = (
                    f"The recorded paths are overlapping windows: each repeats {steps - stride:,} of the {steps:,} "
                    "steps of the one before. The interval takes them as independent, and may be about "
                    f"{math.sqrt(steps / stride):.1f} times too narrow. Use windows that do not overlap."
                )
                return [Finding("overlapping_paths", message)]
        return []

    def batch(self, paths: int, key: Key, index: int = 0) -> Batch:
        """The stream decides which part may be seen. No path comes twice until every one has come."""
        law, stream = self.law, key[1] if len(key) > 1 else None
        part = law.test if stream in _UNSEEN else law.validation if stream == Stream.VALIDATION else law.training
        chosen = np.random.default_rng(derive_seed(*key, index)).choice(len(part), min(paths, len(part)), replace=False)
        return self._batch_of(part.start + np.resize(chosen, paths), key, index)

    def for_problem(self, batch: Batch, problem: Problem) -> Batch:
        """A parameter may reach the record itself, as one that scales it does. Paths then pair up by position."""
        if (law := scenarios_of(problem)) is self.law:
            return batch
        if law is None or law.paths.shape != self.law.paths.shape:
            raise InputError(
                f"A change in {type(problem).__name__} alters how many paths are recorded, so they cannot be paired. "
                "Leave out the parameter that selects them."
            )
        extra = batch.noise[..., self.noise_dim :]
        return Batch(batch.initial, _recorded(law, cast(RecordedNoise, batch.noise).positions, extra))

    def training_size(self, paths: int) -> int:
        return paths if self.initial.noise_dim or self.extra_normals else min(paths, len(self.law.training))

    def held_out(self, paths: int, seed: int, *, is_mean: bool) -> list[Callable[[], Batch]]:
        rows = self.law.validation[: (total := _HELD_OUT_BATCHES * paths)]
        count = min(len(rows), _HELD_OUT_BATCHES) if is_mean else 1
        parts = (rows[k * len(rows) // count : (k + 1) * len(rows) // count] for k in range(count))
        return [
            partial(self._batch_of, np.repeat(part, self._starts_for(rows, total)), (seed, Stream.VALIDATION, k), 0)
            for k, part in enumerate(parts)
        ]

    def test(self, paths: int, seed: int) -> list[Callable[[], Batch]]:
        rows, key = np.array(self.law.test), (seed, Stream.TEST)
        return [partial(self._batch_of, rows[done : done + paths], key, done) for done in range(0, len(rows), paths)]

    def distinct_samples(self, paths: int) -> int:
        return min(paths, len(self.law.test))

    def samples(self, paths: int, key: Key) -> Batch:
        if (distinct := self.distinct_samples(paths)) < paths:
            message = f"Only {distinct:,} recorded paths are set aside, so these {paths:,} repeat their noise."
            warnings.warn(message, RepeatsWarning, stacklevel=3)
        return self.batch(paths, key)

    def overfitting(
        self, problem: Problem, costs: Callable[[Batch], Tensor], negligible: float, iteration: int
    ) -> Finding | None:
        law, objective, sign = self.law, problem.objective, -1 if problem.maximize else 1
        seen, unseen = (
            torch.cat([*map(costs, self._in_order(rows[:_MOST_ROWS], 1, _CHUNK, (0, Stream.PILOT)))])
            for rows in (law.training, law.validation)
        )
        # The spread on unseen paths grows with the overfitting itself, and would hide it.
        spread = objective.penalty(seen - objective.threshold(seen)).std().item()
        luck = _STANDARD_ERRORS * spread * math.sqrt(1 / len(seen) + 1 / len(unseen))
        ours, theirs = objective(seen).item(), objective(unseen).item()
        if theirs - ours <= max(luck, negligible):
            return None
        return Finding(
            "overfitted",
            f"Training overfitted its {len(law.training):,} recorded paths: by iteration {iteration:,} its value was "
            f"{sign * ours:.4g} on them, but {sign * theirs:.4g} on the {len(law.validation):,} validation paths. "
            "The reported value is from other paths again, and is not flattered. For a better policy, record more "
            "paths, give the policy fewer features, or fit a law to the data. Paths that change in kind from the "
            "first to the last have the same effect.",
        )

    def reported_size(self, asked: int | None, default: int) -> int:
        """Running a path again would add no knowledge."""
        if asked and asked > len(self.law.test):
            message = f"Only {len(self.law.test):,} recorded paths are set aside for the value, so those are used."
            warnings.warn(message, PLFeedbackWarning, stacklevel=2)
        return len(self.law.test[:asked])

    def reported(self, paths: int, chunk: int, key: Key, scrambles: range) -> list[Replicated]:
        return [self._replicated(self.law.test[:paths], chunk, key[0])]

    def replicates_in(self, paths: int) -> int:
        return paths

    def calibration(self, paths: int, chunk: int, key: Key) -> Iterable[Batch]:
        return self._replicated(self.law.validation, chunk, key[0]).batches

    def tail_sample(self, paths: int, chunk: int, seed: int) -> tuple[Replicated, Tensor]:
        """The paths before the test ones. They may flatter the mean, but still show the spread."""
        rows = range(self.law.test.start)[-_MOST_ROWS:]
        return self._replicated(rows, chunk, seed), torch.full((len(rows),), 1 / len(rows))

    def mean(self, replicates: Moments, outside: TailPaths, negligible: float) -> tuple[SampleMean, int]:
        mean = sample_mean(own := replicates.mean, negligible=negligible)
        return mean._replace(stderr=max(mean.stderr, _cautious_stderr(own, outside.values))), len(own)

    def _starts_for(self, rows: range, paths: int) -> int:
        """From how many starts to follow each of these rows, for about so many paths in all."""
        return max(paths // len(rows), 1) if self.initial.noise_dim or self.extra_normals else 1

    def _replicated(self, rows: range, chunk: int, seed: int) -> Replicated:
        starts = self._starts_for(rows, _STARTS_IN_ALL)
        return Replicated(self._in_order(rows, starts, chunk, (seed, Stream.EVALUATION, rows.start)), len(rows))

    def _in_order(self, rows: range, starts: int, chunk: int, key: Key) -> Iterator[Batch]:
        """These paths, each from so many starts, `chunk` at a time."""
        for done in range(0, total := len(rows) * starts, chunk):
            yield self._batch_of(rows.start + np.arange(done, min(done + chunk, total)) // starts, key, done)

    def _batch_of(self, rows: np.ndarray, key: Key, index: int) -> Batch:
        initial, extra = self._starts.batch(len(rows), key, index)
        return Batch(initial, _recorded(self.law, rows, extra))


def _recorded(law: Scenarios, rows: np.ndarray, extra: Tensor) -> RecordedNoise:
    """The noise of these paths, followed by the scheme's own normals."""
    own = torch.from_numpy(law.paths[rows]).transpose(0, 1)
    noise = (torch.cat([own, extra], 2) if extra.numel() else own).as_subclass(RecordedNoise)
    noise.positions = rows
    return noise


@source_for_law.register
def _(law: Scenarios, initial: InitialLaw, steps: int, noise_dim: int, extra_normals: int, sobol: bool) -> PathSource:
    return RecordedPaths(law, initial, extra_normals)


def _cautious_stderr(own: np.ndarray, earlier: np.ndarray) -> float:
    """Of the mean of `own`. Few paths that miss the costly ones have both a low mean and a small spread.

    The earlier paths still show the spread. A skew moves one end of a 95% interval by the first term of the Edgeworth
    expansion of Student's statistic (Hall, 1992).
    """
    every, root = Moments.of(np.concatenate([own, earlier])), math.sqrt(len(own))
    spread = max(np.nan_to_num(Moments.of(each).stderr * math.sqrt(len(each)), posinf=0.0) for each in (own, earlier))
    skew, quantile = every.skew * (every.size - 1) ** 1.5 / every.size, float(stdtrit(len(own) - 1, 0.975))
    return float(spread / root * (1 + skew * (2 * quantile**2 + 1) / (6 * root * quantile)))
