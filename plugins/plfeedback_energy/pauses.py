"""A rule for stepped rates that gradients cannot find, since its gain is a jump."""

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import MARGIN, float32_at_least, jumps

# The share of tomorrow's extra volume that is worth giving up today, at the same expected price.
_PATIENCE = 0.9


class Pauses(nn.Module):
    """Ends a move just short of an edge beyond which the flow is slower, if it would only just have crossed.

    The next step then still has the faster rate. That is given up where the curve says that the price will be worse.
    """

    overshoots: Tensor

    def __init__(self, deal: Deal) -> None:
        super().__init__()
        capacity, self._edges, overshoots = deal.capacity, [], []
        rise = np.diff(np.log(deal.forward_values.clip(min=1e-300)))
        surprise = math.sqrt(max(deal.variance(0, deal.dt), 1e-18))
        for rates, sign in (([step.injection for step in deal.at], 1), ([step.withdrawal for step in deal.at], -1)):
            patience = _PATIENCE * np.minimum(2 * ndtr(-sign * rise / surprise), 1)
            for edge in sorted(jumps(capacity, *set(rates))):
                lost = sign * np.array([rate.at(edge - MARGIN * capacity) - rate.at(edge) for rate in rates])
                if (lost > 0).any():
                    # Far enough from the edge that float32 cannot round across it.
                    self._edges.append((sign, edge - sign * 2**-22 * capacity, float32_at_least(edge)))
                    overshoots.append(np.append(patience * lost[1:].clip(min=0), 0))
        table = torch.tensor(np.reshape(overshoots, (-1, deal.steps)).T, dtype=torch.float32)
        self.register_buffer("overshoots", table.contiguous(), persistent=False)

    def __len__(self) -> int:
        return len(self._edges)

    def forward(self, level: Tensor, landing: Tensor, overshoots: Tensor) -> Tensor:
        """Where to end in place of `landing`, given this step's row of `overshoots`."""
        for (sign, stop, edge), most in zip(self._edges, overshoots, strict=True):
            if sign > 0:
                pauses, short = (level < edge) & (landing > stop) & (landing < stop + most), level.clamp(min=stop)
            else:
                pauses, short = (level >= edge) & (landing < stop) & (landing > stop - most), level.clamp(max=stop)
            landing = torch.where(pauses, short, landing)
        return landing
