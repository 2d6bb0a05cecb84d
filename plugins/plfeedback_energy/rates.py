"""How much can flow in one step, as a function of the inventory."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


def float32_at_least(value: float) -> float:
    nearest = np.float32(value)
    return float(nearest if float(nearest) >= value else np.nextafter(nearest, np.float32(np.inf)))


def float32_at_most(value: float) -> float:
    return -float32_at_least(-value) + 0.0


def float32_below(value: float) -> float:
    return float(np.nextafter(np.float32(value), np.float32(-np.inf)))


class Rate:
    """A ratchet table, flat beyond its first and last rows.

    Args:
        rows: Sorted pairs of an inventory and a daily rate.
        stepped: Whether a row's rate holds up to the next row, in place of a straight line between them.
        days: The days' worth of flow in one step.
    """

    def __init__(self, rows: Sequence[tuple[float, float]], stepped: bool, days: float) -> None:
        self.stepped = stepped
        # Rounding an edge up keeps "from this inventory, inclusive" exact for float32 inventories.
        self.edges = [float32_at_least(level) if stepped else level for level, _ in rows]
        self.volumes = [rate * days for _, rate in rows]

    @property
    def is_constant(self) -> bool:
        return len(set(self.volumes)) == 1

    def is_concave(self, capacity: float) -> bool:
        if self.stepped:
            return self.is_constant
        levels = sorted({0.0, capacity, *(edge for edge in self.edges if edge < capacity)})
        slopes = np.diff([self.at(level) for level in levels]) / np.diff(levels)
        return bool((np.diff(slopes) <= 1e-12).all())

    def at(self, inventory: float) -> float:
        if self.stepped:
            return self.volumes[max(int(np.searchsorted(self.edges, inventory, side="right")) - 1, 0)]
        return float(np.interp(inventory, self.edges, self.volumes))

    def __call__(self, inventory: Tensor) -> Tensor:
        volume = torch.full_like(inventory, self.volumes[0])
        for (low, before), (high, after) in pairwise(zip(self.edges, self.volumes, strict=True)):
            if after != before and self.stepped:
                volume = torch.where(inventory >= high, after, volume)
            elif after != before:
                volume = volume + (inventory.clamp(low, high) - low) * ((after - before) / (high - low))
        return volume


class Band(NamedTuple):
    """A closed range of inventories on which both rates are straight lines."""

    low: float
    high: float


def bands(capacity: float, *rates: Rate) -> list[Band]:
    """Bands that cover every float32 inventory. One that ends at a jump stops just short of it."""
    jumps = {edge for rate in rates if rate.stepped for edge in rate.edges[1:] if 0 < edge <= capacity}
    levels = sorted({0.0, capacity, *(edge for rate in rates for edge in rate.edges if edge < capacity)})
    covered = [Band(low, max(low, float32_below(high)) if high in jumps else high) for low, high in pairwise(levels)]
    return [*covered, Band(capacity, capacity)] if capacity in jumps else covered
