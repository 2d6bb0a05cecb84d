"""A rule for stepped rates that gradients cannot find, since its gain is a jump."""

import math
from itertools import pairwise

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor, nn

from plfeedback_energy.deal import Deal
from plfeedback_energy.rates import float32_at_least

# The share of tomorrow's extra volume that is worth giving up today, at the same expected price.
_PATIENCE = 0.9


class Pauses(nn.Module):
    """Ends a move just short of an edge beyond which the flow is slower, if it would only just have crossed.

    The next step then still has the faster rate. That is given up where the curve says that the price will be worse.
    """

    overshoots: Tensor

    def __init__(self, deal: Deal) -> None:
        super().__init__()
        capacity, self._edges, overshoots = deal.contract.capacity, [], []
        rise = np.diff(np.log(deal.forward_values.clip(min=1e-300)))
        surprise = math.sqrt(max(deal.model.covariance(deal.dt).sum(), 1e-18))
        for rate, sign in ((deal.reach.injection, 1), (deal.reach.withdrawal, -1)):
            patience = _PATIENCE * np.append(np.minimum(2 * ndtr(-sign * rise / surprise), 1), 0)
            for edge, (below, above) in zip(rate.edges[1:], pairwise(rate.volumes), strict=True):
                if rate.stepped and (lost := sign * (below - above)) > 0 and 0 < edge <= capacity:
                    # Far enough from the edge that float32 cannot round across it.
                    self._edges.append((sign, edge - sign * 2**-22 * capacity, float32_at_least(edge)))
                    overshoots.append(patience * lost)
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
