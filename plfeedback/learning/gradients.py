"""The size of a gradient: how it is measured, and how it is freed of the cost's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from plfeedback.base.devices import Number, chosen, larger, or_else, smaller
from plfeedback.base.precision import precise, widened


def norm_of(gradients: Sequence[Tensor]) -> float:
    parts = [each.reshape(-1) for each in gradients]
    return torch.linalg.vector_norm(precise(torch.cat(parts))).item() if parts else 0.0


def unread_norm_of(gradients: Sequence[Tensor]) -> Number:
    """The same, without waiting for a device."""
    if not gradients or gradients[0].is_cpu:
        return norm_of(gradients)
    joined = widened(torch.cat([each.reshape(-1) for each in gradients]))
    largest = or_else(joined.abs().max(), 1.0)  # The squares of a finite gradient may overflow float32.
    return largest * (joined / largest).norm()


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
    typical: Number = 0.0
    """That mean, or 0 before the first gradient. It is all that a checkpoint must keep."""

    def update(self, norm: Number) -> None:
        """An outlier counts as it was clipped, and a gradient of zero does not count."""
        old = self.typical
        mean = (1 - self.rate) * old + self.rate * smaller(norm, self.clip * old)
        self.typical = chosen(norm == 0, old, chosen(old != 0, mean, norm))

    def divisor(self, norm: Number) -> Number:
        return or_else(larger(or_else(self.typical, norm), norm / self.clip), 1.0)
