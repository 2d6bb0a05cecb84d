import math

import torch
from torch import Tensor, nn

from plfeedback.base.errors import InputError
from plfeedback.base.validators import count, within
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.policies.candidates import Candidates, can_have_candidates
from plfeedback.policies.network import NetworkPolicy

_MAX_KNOTS, _MAX_CANDIDATES = 64, 9


class TimeStateNetwork(NetworkPolicy):
    """One network of time and state.

    A subclass may override `features(t, x)`, `output_dim` or `control(t, x, raw)`, and is still scaled for training.

    Args:
        width: Units in a hidden layer. By default 32, and up to 128 for many features.
        depth: Hidden layers.
        activation: `silu`, `tanh` or `relu`.
        output_map: How outputs are mapped into the control set. By default, the set's first.
        skip: Let the last layer read the features too, so that linear feedback is easy in any dimension.
        cosines: Cosines of time among the inputs, for controls that change quickly.
        knots: Copies of the last layer, spread evenly over time and interpolated. A few let linear feedback on many
            states change with time, which a narrow network cannot otherwise do. By default 3 for unbounded controls
            on eight or more features, and otherwise 1.
        candidates: Sets of amounts that it picks from, so that the amounts beside a `Choice` can jump. A family with
            such controls gets 3 by default.

    Example:
        >>> import torch
        >>> from plfeedback import TimeGrid, TimeStateNetwork
        >>> from plfeedback_benchmarks.radial import Radial
        >>> network = TimeStateNetwork(Radial(), TimeGrid(0.0, 0.5, 4), width=8)
        >>> network(torch.tensor(0.0), torch.ones(5, 2)).shape  # (batch, state) to (batch, control)
        torch.Size([5, 2])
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
        knots: int | None = None,
        candidates: int = 1,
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
        if knots is None:
            knots = 3 if skip and len(self.input_gain) >= 8 and (self.open_sides == 2).all() else 1
        self.knots = count("policy.knots", knots)
        if self.knots > _MAX_KNOTS:
            raise InputError(f"policy.knots is {knots:,}, over the limit of {_MAX_KNOTS}. Use the policy per_step.")
        if self.knots > 1:
            self.layers[-1] = nn.Parameter(self.layers[-1].detach().repeat(self.knots, 1, 1))
        if (candidates := within("policy.candidates", candidates, _MAX_CANDIDATES)) > 1:
            if not can_have_candidates(problem, problem._policy_memory):
                raise InputError(
                    f"policy.candidates is {candidates}, but several need amounts beside a Choice, and neither memory "
                    "nor side constraints. Leave it at 1."
                )
            self.candidates = Candidates(candidates, problem.controls, len(self.layers[0]))

    def _elapsed(self, t: Tensor) -> Tensor:
        return ((t - self.grid.start) / (self.grid.end - self.grid.start)).reshape(1)

    def _weights(self, t: Tensor) -> list[Tensor]:
        *hidden, last = self.layers
        if self.knots > 1:
            offsets = self._elapsed(t).clamp(0, 1) * (self.knots - 1) - torch.arange(self.knots).to(t)
            last = ((1 - offsets.abs()).relu().unsqueeze(0) @ last.flatten(1)).reshape(last.shape[1:])
        return [*hidden, last]

    def _with_time(self, t: Tensor, inputs: Tensor) -> Tensor:
        elapsed = self._elapsed(t)
        time = 2 * elapsed - 1
        if self.cosines:
            frequencies = math.pi * torch.arange(1, self.cosines + 1, dtype=t.dtype, device=t.device)
            time = torch.cat([time, torch.cos(frequencies * elapsed)])
        return torch.cat([inputs, time.expand(inputs.shape[0], -1)], dim=1)
