"""Whether an interval can be believed, from the tails of the paths behind it.

A sample that has missed its rare, costly paths has both a low mean and a narrow interval. Two things give it away:
a mean that rests on few paths, and costs beyond its extremes, which importance sampling can reach.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.simulation.noise import Batch

_STRETCH = 3.0
_MOST_UNSEEN_PATHS = 6.0
"""Beyond the extremes of n paths lies a probability of about 2 / n, and seldom more than this over n."""
_MOST_SKEW = 0.25
"""The skewness of a mean that rests on 16 equal events."""
_ALLOWANCE, _MOST_UNSEEN = 1.5, 2.0
"""What lies beyond the extremes joins the standard error at the first multiple, and is a doubt at the second."""
_ROUNDING = 1e-6


def summary_of(values: Tensor) -> Tensor:
    """The count, the mean, the sums of squared and cubed deviations, the least and the greatest."""
    mean = values.mean()
    deviations = values - mean
    squares = deviations.square()
    return torch.stack([mean.new_tensor(len(values)), mean, squares.sum(), squares @ deviations, *values.aminmax()])


def pooled(summaries: Tensor) -> Tensor:
    """One summary from a stack of them."""
    counts, means, squares, cubes, lows, highs = summaries.T
    mean = counts @ means / counts.sum()
    gaps = means - mean
    squares, cubes = squares + counts * gaps**2, cubes + 3 * gaps * squares + counts * gaps**3
    return torch.stack([counts.sum(), mean, squares.sum(), cubes.sum(), lows.min(), highs.max()])


def skew_of(summary: Tensor) -> float:
    """The skewness of the mean: one over the root of the number of values on which it rests."""
    return (summary[3].abs() / summary[2] ** 1.5).nan_to_num(0.0, 1.0).item()


def stretched(paths: int, steps: int, normals: tuple[int, int, int], seed: int) -> tuple[Batch, Tensor]:
    """Normals that are stretched in one direction for each path, and the probability that each path stands for.

    The direction is one step's draw, the end of one noise or a coordinate of the start, or all of those together.

    Args:
        normals: How many there are for the start, for each step's noise, and for the scheme's own use in each step.
    """
    generator, (starts, noises, extras) = torch.Generator().manual_seed(seed), normals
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
    return Batch(flat[:, :starts], noise), 1 / (paths * torch.stack(densities).mean(0))


class Tails(NamedTuple):
    allowance: float
    """What to add to the standard error, in quadrature."""
    doubt: str | None
    """Why the interval may not cover, as the end of a sentence about the value."""


def judged(summary: Tensor, stderr: float, offset: float, far: Tensor, probabilities: Tensor) -> Tails:
    """Judge the paths of a summary, given the values of stretched ones.

    Args:
        offset: What is added to the mean, which sets the size of its rounding.
    """
    paths, mean, _, _, low, high = summary.tolist()
    beyond = torch.maximum(far - high, low - far).nan_to_num(0.0, 0.0, 0.0).relu()
    # An ordinary path that happens to pass the extremes would otherwise count for far more than it can.
    probabilities = probabilities.clamp(max=1 / paths) * (beyond > 0)
    unseen = (probabilities @ beyond).item() / max(probabilities.sum().item() * paths / _MOST_UNSEEN_PATHS, 1.0)
    rounding, sample = _ROUNDING * abs(mean + offset), f"{paths:,.0f} paths"
    # Where a cost jumps, evenly spread points can give every replicate the same count, and so no spread at all.
    lumps = math.sqrt(2) * (high - low) / paths if stderr < 1e-6 * (high - low) / paths else 0.0
    allowance = math.hypot(_ALLOWANCE * unseen, lumps)
    if unseen > max(_MOST_UNSEEN * math.hypot(stderr, lumps), rounding):
        return Tails(allowance, f"depends on events too rare for {sample} to meet")
    if low == high:
        return Tails(allowance, f"is the same on all {sample}, which would miss an event rarer than 3 in that many")
    if skew_of(summary) > _MOST_SKEW and stderr > rounding:
        return Tails(allowance, f"rests on a handful of the {sample}, as with heavy tails or rare events")
    return Tails(allowance, None)
