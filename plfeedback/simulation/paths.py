"""Batches of starts and noise, the streams of random numbers behind them, and what a source of them must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback.base.devices import sent
from plfeedback.base.errors import PLFeedbackWarning
from plfeedback.base.findings import Finding
from plfeedback.base.means import Moments, SampleMean, TailPaths
from plfeedback.base.threads import own_turn
from plfeedback.model.initial import InitialLaw
from plfeedback.model.problem import Problem

REPLICATES = 32
"""How many independent scrambles a reported figure has."""

Key = tuple[int, ...]


class Stream(IntEnum):
    """Uses of randomness that must never share paths."""

    WEIGHTS = 0
    PILOT = 1
    TRAINING = 2
    VALIDATION = 3
    EVALUATION = 4
    SAMPLES = 5
    NESTED = 6
    VERIFICATION = 7
    TAILS = 8
    DROPOUT = 9
    TEST = 10
    VALUE = 20
    GAP = 21
    IMPROVEMENT = 22
    STARTS = 23
    CONTROL_VARIATE = 24
    LANDING = 25
    EXPLORATION = 30
    CROWD = 40


class Batch(NamedTuple):
    initial: Tensor
    """`(batch, state)` starting points."""
    noise: Tensor
    """`(steps, batch, normals)` standard normals, which `noise_from` turns into noise, or `RecordedNoise`."""

    def first(self, paths: int) -> "Batch":
        return self.rows(slice(paths))

    def rows(self, rows: Tensor | slice) -> "Batch":
        rows = sent(rows, self.initial.device) if isinstance(rows, Tensor) else rows
        return Batch(self.initial[rows], self.noise[:, rows])

    @staticmethod
    def joined(batches: "list[Batch]") -> "Batch":
        return Batch(torch.cat([each.initial for each in batches]), torch.cat([each.noise for each in batches], dim=1))


def derive_seed(*key: int) -> int:
    """A 32-bit seed from a key. Torch's CPU generator ignores higher bits."""
    return int(np.random.SeedSequence(key[0], spawn_key=key[1:]).generate_state(1)[0])


def generator_for(*key: int) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*key))


def wave(*shape: int) -> Tensor:
    """Numbers between -1 and 1 that stand in for noise, and depend on no generator's version."""
    return torch.arange(torch.Size(shape).numel(), dtype=torch.float64).square().sin().reshape(shape)


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed torch's CPU generator for a while. `torch.manual_seed` would reseed every GPU too, and for good."""
    with own_turn(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(*key))
        yield


class Replicated(NamedTuple):
    """Batches whose paths, in order, make up so many independent replicates of equal size."""

    batches: Iterable[Batch]
    replicates: int


class Wording(NamedTuple):
    """How messages speak of a source's paths."""

    paths: str = "paths"
    unseen: str = "fresh paths"
    """Those behind a reported figure."""
    for_more: str = "Use more paths"
    cost_rose: str = "Training diverged by iteration {iteration:,}, and went on from its best policy at half the rate."
    if_no_gain: str = "Lower the learning_rate, or keep the last policy with skip_rules=['best_policy']."
    """The remedy where no iteration of a fit lowered the held-out cost."""


class Selection(NamedTuple):
    """How the held-out paths choose among the policies of one training."""

    early_checks: frozenset[int] = frozenset()
    """Iterations at which to look, besides the usual ones."""
    margin: float = 0.0
    """By how many standard errors a policy must beat the lowest cost so far."""
    prefers_later: bool = True
    """Whether a later policy wins a tie."""
    may_rise: bool = False
    """Whether the held-out cost can rise in a sound training, so that a lower rate is no cure."""


class RepeatsWarning(PLFeedbackWarning):
    """More sample paths were asked for than are set aside."""


class PathSource(ABC):
    """Where a problem's starts and noise come from. `source_of` chooses one, and every whole path comes from it.

    A source gives batches, keeps the paths of training apart from those that judge it, and says how sure a mean over
    its paths is. Callers never ask which source they have. The defaults suit one whose paths never run out.

    A key is the seed, then a `Stream`, then any further numbers. A batch is a pure function of its key and its index.
    """

    initial: InitialLaw
    steps: int
    noise_dim: int
    extra_normals: int
    """Those that the scheme uses in each step, after the problem's own."""

    fixed_steps: int | None = None
    """The length of its paths, if they can have no other."""
    can_redraw = True
    """Whether other draws of a step's noise exist, as bounds, control variates and importance sampling need."""
    wording, selection = Wording(), Selection()

    @property
    def is_random(self) -> bool:
        return self.initial.noise_dim + self.noise_dim + self.extra_normals > 0

    def paths_within(self, numbers: int, low: int, high: int) -> int:
        """The largest power of two from `low` to `high` of paths that hold no more than this many numbers."""
        per_path = self.steps * max(1, self.noise_dim + self.extra_normals) + self.initial.dim
        return min(max(1 << max(numbers // int(per_path), 1).bit_length() - 1, low), high)

    def caveats(self) -> list[Finding]:
        """What a reader of any figure from these paths should know."""
        return []

    # Batches.

    @abstractmethod
    def batch(self, paths: int, key: Key, index: int = 0) -> Batch:
        """Batch `index` of the stream `key`. No stream of training or of its checks meets a reported path."""

    def batches(self, paths: int, key: Key, indices: Sequence[int]) -> list[Batch]:
        """Several of those. Drawn together, they may differ from them in their rounding."""
        return [self.batch(paths, key, index) for index in indices]

    def scramble(self, paths: int, chunk: int, key: Key) -> Iterator[Batch]:
        """One sample whose mean is unbiased, `chunk` paths at a time."""
        return (self.batch(min(chunk, paths - done), key, done) for done in range(0, paths, chunk))

    def nested(self, grids: Collection[int], extra_normals: int) -> "PathSource":
        """A source of the same paths for all these numbers of steps, which `on_grid` then shows to each."""
        return self

    def on_grid(self, batch: Batch, steps: int, extra_normals: int) -> Batch:
        return batch

    def for_problem(self, batch: Batch, problem: Problem) -> Batch:
        """The paths of a batch that it drew, for a problem whose parameters may differ. Normals serve every law."""
        return batch

    # The splits. Where paths are few, a number of them that is asked for is an upper limit.

    def training_size(self, paths: int) -> int:
        """The size of a training batch. A path that comes twice in one would add nothing."""
        return paths if self.is_random else 1

    @abstractmethod
    def held_out(self, paths: int, seed: int, *, is_mean: bool) -> list[Callable[[], Batch]]:
        """The batches that judge a policy during training. Each is independent of the others, and the same each time.

        Args:
            is_mean: Whether the objective is. Any other is misjudged by a batch of few paths.
        """

    @abstractmethod
    def test(self, paths: int, seed: int) -> list[Callable[[], Batch]]:
        """Batches that neither training nor its checks have seen, for a caller that simulates them itself."""

    def distinct_samples(self, paths: int) -> int:
        """So many, or as many as `samples` can give without a repeat."""
        return paths

    def samples(self, paths: int, key: Key) -> Batch:
        """Unseen paths to show to the user."""
        return self.batch(paths, key)

    def overfitting(
        self, problem: Problem, costs: Callable[[Batch], Tensor], negligible: float, iteration: int
    ) -> Finding | None:
        """What to tell the user, if the policy with these costs does better on the training paths than on others."""
        return None

    # Reported figures.

    def reported_size(self, asked: int | None, default: int) -> int:
        """How many paths a figure gets, where the user may have asked for a number."""
        return asked or default

    @abstractmethod
    def reported(self, paths: int, chunk: int, key: Key, scrambles: range) -> list[Replicated]:
        """The paths behind a figure, as pieces of work that can be done in any order.

        Args:
            scrambles: A number for each replicate, where the source is free to choose how many it has.
        """

    def replicates_in(self, paths: int) -> int:
        """How many a batch of `test` holds."""
        return 1

    def calibration(self, paths: int, chunk: int, key: Key) -> Iterable[Batch]:
        """Unseen paths besides the reported ones. They set a risk's threshold, and choose among trained policies."""
        return self.scramble(paths if self.is_random else 1, chunk, key)

    @abstractmethod
    def tail_sample(self, paths: int, chunk: int, seed: int) -> tuple[Replicated, Tensor]:
        """Paths that show what the reported ones may have missed, and the probability that each stands for."""

    @abstractmethod
    def mean(self, replicates: Moments, outside: TailPaths, negligible: float) -> tuple[SampleMean, int]:
        """A figure with its error bar, and how many paths it rests on.

        Args:
            replicates: The moments of the figure's values in each replicate.
            outside: Its values on the `tail_sample`.
            negligible: A standard error up to this size raises no doubt.
        """
