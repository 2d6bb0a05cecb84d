"""Cuts a history into the windows that train, choose and check a policy. No period lies in two of those parts."""

import math
from typing import NamedTuple

import numpy as np

_FEWEST = 4
"""`Scenarios` needs this many paths in each of its two smaller parts."""
_AMPLE = 400
"""Of this many windows, a tenth is enough to choose a policy, and the rest is better spent on training."""


class Windows(NamedTuple):
    """The numbers of consecutive windows, by part.

    They are dealt in turn from the latest back, so each part has every season and the latest ones train.
    """

    training: np.ndarray
    selection: np.ndarray
    held_out: np.ndarray

    @classmethod
    def dealt(cls, count: int) -> "Windows":
        numbers = np.arange(count)
        cycle = 10 if count >= _AMPLE else 5
        turn = (count - 1 - numbers) % cycle
        return cls(numbers[turn < cycle - 2], numbers[turn == cycle - 2], numbers[turn == cycle - 1])

    def in_order(self) -> np.ndarray:
        """As `Scenarios` splits them: three fifths, a fifth and a fifth. A part that is short repeats its own."""
        fifth = max(math.ceil(len(self.training) / 3), _FEWEST)
        return np.concatenate([np.resize(part, share * fifth) for part, share in zip(self, (3, 1, 1), strict=True)])
