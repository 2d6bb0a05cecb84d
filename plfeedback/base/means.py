"""The one estimator of a mean that is reported: of a value, a paired difference, a bound or a gap.

A sample that has missed its rare, costly paths has both a low mean and a narrow interval. Two things give it away:
a mean that rests on few paths, and values beyond its extremes, which importance sampling can reach. The first
is the usual limit on skewness for a normal interval (Cochran, 1977). The allowance for the second is a heuristic,
whose coverage is measured in docs/measurements/accuracy.md.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

ROUNDING = 1e-6
"""The share of a value that a simulation in float32 does not resolve."""
_MOST_UNSEEN_PATHS = 6.0
"""Beyond the extremes of n paths lies a probability of about 2 / n, and seldom more than this over n."""
_MOST_SKEW = 0.25
"""The skewness of a mean that rests on 16 equal events."""
_ALLOWANCE, _MOST_UNSEEN = 1.5, 2.0
"""What lies beyond the extremes joins the standard error at the first multiple, and is a doubt at the second."""


class Moments(NamedTuple):
    """What is kept of a sample in place of its values. For several samples, each field is an array or a tensor."""

    size: Any
    mean: Any
    squares: Any
    """The sum of the squared deviations from the mean."""
    cubes: Any
    low: Any
    high: Any

    @classmethod
    def of(cls, values: Any, axis: int = 0) -> Self:
        """Of the values along one axis of an array or a tensor."""
        low, high = values.aminmax(dim=axis) if hasattr(values, "aminmax") else (values.min(axis), values.max(axis))
        with np.errstate(all="ignore"):  # Callers name an overflow.
            squares = (deviations := values - values.mean(axis, keepdims=True)) ** 2
            cubes = (squares * deviations).sum(axis)
            return cls(values.shape[axis], values.mean(axis), squares.sum(axis), cubes, low, high)

    @classmethod
    def joined(cls, samples: Sequence["Moments"]) -> Self:
        """Flat arrays, with an entry for every sample that these hold."""
        return cls(*np.hstack([np.reshape(np.broadcast_arrays(*each), (len(each), -1)) for each in samples]))

    def pooled(self) -> "Moments":
        """Of the values of all these samples together (Chan, Golub and LeVeque, 1979; Pébay, 2008)."""
        size = self.size.sum()
        with np.errstate(all="ignore"):
            gaps = self.mean - (mean := self.size @ self.mean / size)
            squares = self.squares + self.size * gaps**2
            cubes = self.cubes + 3 * gaps * self.squares + self.size * gaps**3
            return Moments(size, mean, squares.sum(), cubes.sum(), self.low.min(), self.high.max())

    @property
    def stderr(self) -> Any:
        """Of the mean of independent values."""
        return (self.squares / max(self.size - 1, 1) / self.size) ** 0.5

    @property
    def skew(self) -> float:
        """The skewness of the mean: one over the root of the number of values on which it rests."""
        with np.errstate(all="ignore"):
            skew = abs(self.cubes) / self.squares**1.5
        return float(np.nan_to_num(skew, nan=0.0, posinf=1.0)) * bool(self.low < self.high)


def mean_and_stderr(values: Any, axis: int = 0) -> tuple[Any, Any]:
    """The mean of independent values along one axis of an array or a tensor, and its standard error.

    Example:
        >>> import numpy as np
        >>> from plfeedback.toolkit import mean_and_stderr
        >>> [float(each) for each in mean_and_stderr(np.array([1.0, 3.0]))]
        [2.0, 1.0]
    """
    moments = Moments.of(values, axis)
    return moments.mean, moments.stderr


class SampleMean(NamedTuple):
    """A mean with its standard error.

    Example:
        >>> from plfeedback.toolkit import SampleMean
        >>> SampleMean(1.0, 3.0).plus(SampleMean(2.0, 4.0))
        SampleMean(value=3.0, stderr=5.0, doubt='')
    """

    value: float
    stderr: float
    doubt: str = ""
    """Why its interval may not cover, as the end of a sentence about it."""

    def plus(self, other: "SampleMean") -> "SampleMean":
        """The sum of independent means."""
        return SampleMean(self.value + other.value, math.hypot(self.stderr, other.stderr), self.doubt or other.doubt)


class TailPaths(NamedTuple):
    """Values on paths from outside a sample, such as extreme ones, and the probabilities that those stand for."""

    values: np.ndarray
    probabilities: np.ndarray


def sample_mean(values: Any, weights: Any = None, *, negligible: float = 0.0) -> SampleMean:
    """The `value`, `stderr` and `doubt` of the mean of independent paths' values.

    The standard error is widened for skewness. The doubt says why it may still be too small, and is otherwise empty.

    Args:
        weights: The relative probability that each path stands for, under importance sampling.
        negligible: A standard error up to this size raises no doubt.

    Example:
        >>> from plfeedback.toolkit import sample_mean
        >>> sample_mean([1.0, 3.0])
        SampleMean(value=2.0, stderr=1.0, doubt='')
        >>> sample_mean([0.0] * 99 + [100.0]).doubt
        'rests on a handful of the 100 paths, as with heavy tails or rare events'
    """
    values = np.asarray(values, dtype=float)
    if not np.isfinite(values).all():
        return SampleMean(float(values[~np.isfinite(values)][0]), math.inf)
    if weights is not None:  # Self-normalised, with its error by the delta method (Owen, 2013, chapter 9).
        shares = np.asarray(weights, dtype=float) / np.asarray(weights, dtype=float).sum()
        values = (mean := shares @ values) + len(values) * shares * (values - mean)
    return replicated_mean(values, Moments.of(values), negligible=negligible)


def scrambled_mean(scrambles: Sequence[np.ndarray]) -> SampleMean:
    """From independent sets of paths, whose own paths may depend on one another."""
    each = Moments.joined([*map(Moments.of, scrambles)])
    return replicated_mean(each.mean, each.pooled(), negligible=ROUNDING * abs(each.mean[0]))


def replicated_mean(
    means: np.ndarray, every: Moments, far: TailPaths | None = None, *, negligible: float = 0.0
) -> SampleMean:
    """From the means of independent replicates, and the moments of all their paths."""
    value, spread = map(float, mean_and_stderr(means - means[0]))  # Equal means then have no spread at all.
    paths, _, _, _, low, high = map(float, every)
    unseen = 0.0 if far is None else _beyond(far, low, high, paths)
    # Where a cost jumps, evenly spread points can give every replicate the same count, and so no spread at all.
    # The error is then about one path's effect on the mean.
    discreteness = math.sqrt(2) * (high - low) / paths if spread < 1e-6 * (high - low) / paths else 0.0
    # If only k replicates differ from the rest, the squared skew is about 1 / k. So this scales the variance by
    # (k + 2) / k, as Agresti and Coull (1998) do for a proportion.
    widened = spread * math.sqrt(1 + 2 * Moments.of(means).skew ** 2)
    doubt = ""
    if unseen > max(_MOST_UNSEEN * math.hypot(spread, discreteness), negligible):
        doubt = f"depends on events too rare for {paths:,.0f} paths to meet"
    elif every.skew > _MOST_SKEW and spread > negligible:
        doubt = f"rests on a handful of the {paths:,.0f} paths, as with heavy tails or rare events"
    return SampleMean(float(means[0]) + value, math.hypot(widened, _ALLOWANCE * unseen, discreteness), doubt)


def _beyond(far: TailPaths, low: float, high: float, paths: float) -> float:
    """How much of the mean lies beyond the extremes of a sample."""
    excess = np.nan_to_num(np.maximum(far.values - high, low - far.values), posinf=0.0).clip(min=0)
    # An ordinary path that happens to pass the extremes would otherwise count for far more than it can.
    probabilities = far.probabilities.clip(max=1 / paths) * (excess > 0)
    return float(probabilities @ excess / max(probabilities.sum() * paths / _MOST_UNSEEN_PATHS, 1.0))
