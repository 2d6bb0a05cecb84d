"""The volumes that may be injected in one step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from plfeedback import ControlSet


def nearest_level(level: Tensor, intervals: Tensor) -> Tensor:
    """The point of a union of `(count, 2)` intervals that is nearest to each level."""
    best = level.clamp(intervals[0, 0], intervals[0, 1])
    for low, high in intervals[1:]:
        other = level.clamp(low, high)
        best = torch.where((other - level).abs() < (best - level).abs(), other, best)
    return best


class Moves(ControlSet):
    """Moves that the rates allow, and that end in one of some intervals of inventory.

    Args:
        inventory: `(batch, 1)` levels before the move, and after the day's loss.
        withdrawal: `(batch, 1)` largest volumes out.
        injection: `(batch, 1)` largest volumes in.
        targets: The two ends of each interval, as numbers or `(batch, 1)`.
        rounding: How far float32 may leave an interval out of reach.
        overspends: For each interval, the `(batch, 1)` injections that it would take beyond `max_cycles`.
    """

    dim = 1
    output_maps = ("sigmoid", "project")

    def __init__(
        self,
        inventory: Tensor,
        withdrawal: Tensor,
        injection: Tensor,
        targets: Sequence[tuple[Tensor, Tensor]],
        rounding: float,
        overspends: Sequence[Tensor] = (),
    ) -> None:
        self.inventory, self._least, self._most = inventory, -withdrawal, injection
        self._targets, self._rounding, self._overspends = targets, rounding, overspends

    def within_rates(self, wanted: Tensor) -> Tensor:
        return wanted.clamp(self._least, self._most)

    def nearest(self, wanted: Tensor) -> Tensor:
        """The allowed move that is nearest to each wanted one."""
        landings = [wanted.clamp(low - self.inventory, high - self.inventory) for low, high in self._targets]
        moves = [self.within_rates(landing) for landing in landings]
        if len(moves) == 1:
            return moves[0]
        # Intervals in reach come first, then the distance from the wanted move.
        misses = [
            ((move - landing).abs() - self._rounding).relu() for move, landing in zip(moves, landings, strict=True)
        ]
        if self._overspends:
            misses = [miss + extra for miss, extra in zip(misses, self._overspends, strict=True)]
        best, best_miss = moves[0], misses[0]
        for move, miss in zip(moves[1:], misses[1:], strict=True):
            better = (miss < best_miss) | ((miss == best_miss) & ((move - wanted).abs() < (best - wanted).abs()))
            best, best_miss = torch.where(better, move, best), torch.where(better, miss, best_miss)
        return best

    def towards(self, level: Tensor) -> Tensor:
        """The allowed move that ends nearest to each level."""
        return self.nearest(level - self.inventory)

    def distance(self, u: Tensor) -> Tensor:
        return ((self.nearest(u) - u).abs()[:, 0] - 2 * self._rounding).relu()

    def extremes(self) -> tuple[Tensor, Tensor]:
        """The smallest and the largest allowed moves."""
        return self.nearest(self._least), self.nearest(self._most)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        share = raw.sigmoid() if output_map == "sigmoid" else ((raw + 1) / 2).clamp(0.0, 1.0)
        move = torch.lerp(*self.extremes(), share)
        return move if len(self._targets) == 1 else self.nearest(move)

    def saturated(self, u: Tensor) -> Tensor:
        low, high = self.extremes()
        return torch.minimum(u - low, high - u) <= 1e-3 * (high - low)
