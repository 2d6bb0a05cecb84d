"""The dates on which decisions are made."""

from dataclasses import dataclass

import torch
from torch import Tensor

from plfeedback.base.devices import sent
from plfeedback.base.validators import count

_FLOAT32_EPSILON = 2.0**-23


@dataclass(frozen=True)
class TimeGrid:
    """`steps` equal steps from `start` to `end`.

    Example:
        >>> import torch
        >>> from plfeedback import TimeGrid
        >>> grid = TimeGrid(0.0, 1.0, 4)
        >>> grid.dt, grid.lookup(torch.tensor([10, 20, 30, 40]), torch.tensor(0.5)).item()
        (0.25, 30)
    """

    start: float
    end: float
    steps: int

    def __post_init__(self) -> None:
        count("time_steps", self.steps)

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.steps

    def times(self, like: Tensor) -> Tensor:
        """The `steps + 1` dates, with the dtype and device of `like`. The last is exactly `end`."""
        return sent(
            torch.linspace(self.start, self.end, self.steps + 1, dtype=torch.float64).to(like.dtype), like.device
        )

    def lookup(self, table: Tensor, t: Tensor) -> Tensor:
        """The row of `table` for the step that holds `t`. Earlier and later times get the first and last rows."""
        # A float32 date may fall this share of a step short of the date that it stands for.
        rounding = min(max(1e-2, 2 * _FLOAT32_EPSILON * max(abs(self.start), abs(self.end)) / self.dt), 0.5)
        index = ((t - self.start) / self.dt + rounding).floor().clamp(0, len(table) - 1).long()
        return table.index_select(0, index.reshape(1)).squeeze(0)


def spread_over(total: int, most: int) -> list[int]:
    """At most `most` of `total` indices, evenly from the first to the last."""
    return torch.linspace(0, total - 1, min(total, most)).round().long().tolist()
