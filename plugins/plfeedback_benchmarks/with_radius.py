import torch
from torch import Tensor

from plfeedback import TimeStateNetwork


class WithRadius(TimeStateNetwork):
    """A time-state network that also reads the norm of the state, for controls that switch sharply on a sphere."""

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([super().features(t, x), x.norm(dim=1, keepdim=True)], dim=1)
