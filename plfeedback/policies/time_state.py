import math

import torch
from torch import Tensor

from plfeedback.core.checks import count
from plfeedback.core.grid import TimeGrid
from plfeedback.core.problem import Problem
from plfeedback.policies.network import NetworkPolicy


class TimeStateNetwork(NetworkPolicy):
    """One network of time and state.

    Args:
        width: Units in a hidden layer. By default 32, and more for many features.
        depth: Hidden layers.
        activation: `silu`, `tanh` or `relu`.
        output_map: How outputs are mapped into the control set. By default, the set's first.
        skip: Let the last layer read the features too, so that linear feedback is easy in any dimension.
        cosines: Cosines of time among the inputs, for controls that change quickly.
    """

    def __init__(
        self,
        problem: Problem,
        grid: TimeGrid,
        width: int | None = None,
        depth: int = 2,
        activation: str = "tanh",
        output_map: str | None = None,
        skip: bool = True,
        cosines: int = 8,
    ) -> None:
        self.cosines = count("policy.cosines", cosines, minimum=0)
        super().__init__(
            problem,
            grid,
            width=width,
            depth=depth,
            activation=activation,
            output_map=output_map,
            skip=skip,
            time_inputs=1 + self.cosines,
            copies=(),
        )

    def _weights(self, t: Tensor) -> list[Tensor]:
        return list(self.layers)

    def _with_time(self, t: Tensor, inputs: Tensor) -> Tensor:
        elapsed = ((t - self.grid.start) / (self.grid.end - self.grid.start)).reshape(1)
        time = 2 * elapsed - 1
        if self.cosines:
            frequencies = math.pi * torch.arange(1, self.cosines + 1, dtype=t.dtype, device=t.device)
            time = torch.cat([time, torch.cos(frequencies * elapsed)])
        return torch.cat([inputs, time.expand(inputs.shape[0], -1)], dim=1)
