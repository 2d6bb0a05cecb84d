"""The size of a gradient: how it is measured, and how it is freed of the cost's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from plfeedback.base.precision import precise


def norm_of(gradients: Sequence[Tensor]) -> float:
    parts = [each.reshape(-1) for each in gradients]
    return torch.linalg.vector_norm(precise(torch.cat(parts))).item() if parts else 0.0


@dataclass
class GradientNormaliser:
    """Divides gradients by a running mean of their norms, and clips outliers (Pascanu, Mikolov and Bengio, 2013).

    Call `update` once for each gradient. A `divisor` that is taken before that does not depend on the gradient unless
    it is clipped, so rare, large gradients keep their weight. One that is taken afterwards damps them a little.
    """

    clip: float
    """No normalised gradient is longer than this."""
    rate: float
    """The weight of the latest norm in the running mean."""
    typical: float = 0.0
    """That mean, or 0 before the first gradient. It is all that a checkpoint must keep."""

    def update(self, norm: float) -> None:
        """An outlier counts as it was clipped."""
        old = self.typical
        self.typical = (1 - self.rate) * old + self.rate * min(norm, self.clip * old) if old else norm

    def divisor(self, norm: float) -> float:
        return max(self.typical or norm, norm / self.clip)
