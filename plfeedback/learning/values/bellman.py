"""One step of Bellman's equation: a step's cost plus the learned value after it, under many draws of its noise.

That sum is the Q-value of a state and a control. Its value under the real noise, less its mean under fresh draws, is
a martingale increment. The draws have the law of the real noise, so the increment has mean zero for any state and
control that were settled before the step, however poor the value is and however few the draws are.
"""

import math
from functools import cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from plfeedback.base.devices import constant
from plfeedback.base.precision import like
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.model.laws import noise_from
from plfeedback.model.scheme import Feedback, Step
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Transition

_EDGE = 2.0**-24


class Bellman:
    """A problem's own step, followed by a learned value.

    The value is of the state alone, so the step is the plain `Transition`, with no memory and no discount.
    """

    def __init__(self, simulator: Simulator, network: ValueNetwork) -> None:
        self.simulator, self.network = simulator, network
        self._like = torch.empty(0, dtype=simulator.dtype, device=simulator.device)
        self.times, self.dt = simulator.grid.times(self._like), constant(simulator.grid.dt, self._like)
        self.normals = simulator.transition.normals
        self.can_draw = self.normals > 0 and simulator.path_source().can_redraw

    def step(self, step: int, x: Tensor, u: Tensor, z: Tensor, later: Feedback | None = None) -> Step:
        """A step that starts with the control `u`. Where the scheme reads the policy again, it gets `later`."""
        simulator, t = self.simulator, self.times[step]

        def feedback(time: Tensor, state: Tensor) -> Tensor:
            return u if time is t and state is x else (later or simulator.policy)(time, state)

        transition = Transition(simulator.problem, simulator.scheme, feedback)
        after, _, costs = transition.step(t, self.dt, x, x[:, :0], noise_from(simulator.problem, z, step, x))
        return Step(after, costs["cost"])

    def draws(self, count: int, paths: int, generator: torch.Generator) -> Tensor:
        """`(count, paths, normals)` of a step's noise, in antithetic pairs.

        Each path has the same Sobol points under a random shift of its own (Cranley and Patterson, 1976).
        """
        shift = torch.rand(paths, self.normals, generator=generator)
        uniforms = (_sobol(count // 2, self.normals)[:, None] + shift).frac_().clamp_(_EDGE, 1 - _EDGE)
        normals = uniforms.mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))
        return like(torch.cat([normals, -normals]), self._like)

    def q_values(self, step: int, x: Tensor, u: Tensor, noise: Tensor, later: Feedback | None = None) -> Tensor:
        """`(draws, paths)`: the step's cost and the value after it, under `(draws, paths, normals)` noise.

        States and controls are `(paths, any)`, or `(draws, paths, any)`.
        """
        x, u = (each.expand(len(noise), -1, -1).flatten(0, 1) for each in (x, u))
        after, cost = self.step(step, x, u, noise.flatten(0, 1), later)
        return (cost.to(x) + self.network.after(step, after)).reshape(noise.shape[:2])


def martingale_increment(amounts: Tensor) -> Tensor:
    """From `(1 + draws, paths, ...)` amounts, of which the first is under the real noise."""
    amounts = amounts.nan_to_num(0.0, 0.0, 0.0)  # The same rule for every draw keeps the mean at zero.
    return (amounts[:1] - amounts[1:]).mean(0)


def gradients_of(outputs: Tensor, *inputs: Tensor, keep: bool = False) -> tuple[Tensor, ...]:
    """Each path's gradient. It is zero by an input that the outputs ignore."""
    if not outputs.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(outputs.sum(), inputs, retain_graph=keep, materialize_grads=True)


@cache
def _sobol(points: int, dim: int) -> Tensor:
    with torch.inference_mode(False):
        return SobolEngine(dim).draw(points, dtype=torch.float32) if dim else torch.empty(points, 0)
