"""One step of Bellman's equation: a step's cost plus the learned value after it, under many draws of its noise.

That sum is the Q-value of a state and a control. Its value under the real noise, less its mean under fresh draws, is
a martingale increment. The draws have the law of the real noise, so the increment has mean zero for any state and
control that were settled before the step, however poor the value is and however few the draws are.
"""

import math
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from plfeedback.base.devices import constant
from plfeedback.base.precision import like
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.model.laws import noise_from
from plfeedback.model.scheme import Feedback, Step
from plfeedback.simulation.scan import Scan
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Transition

_EDGE = 2.0**-24
_RUNS = 4
"""About how often the Q-values of a whole path are asked for."""

Rule = Callable[..., Tensor]
"""From the time, the states and any numbers that are given for that read of the policy: the controls, and then any
columns to keep beside them. It is pure, and is traced once for all rules that are equal."""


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
        self._scans: dict[Hashable, Scan] = {}

    def step(self, step: int, x: Tensor, u: Tensor, z: Tensor) -> Step:
        """A step that starts with the control `u`."""
        return self._advance(self.times[step], x, u, noise_from(self.simulator.problem, z, step, x))

    def _advance(self, t: Tensor, x: Tensor, u: Tensor, noise: Tensor, later: Feedback | None = None) -> Step:
        """The same, with noise from the problem's law. Where the scheme reads the policy again, it gets `later`."""
        simulator = self.simulator

        def feedback(time: Tensor, state: Tensor) -> Tensor:
            return u if time is t and state is x else (later or simulator.policy)(time, state)

        transition = Transition(simulator.problem, simulator.scheme, feedback)
        after, _, costs = transition.step(t, self.dt, x, x[:, :0], noise)
        return Step(after, costs["cost"])

    def _reader(self, rule: Rule, given: tuple[Tensor, ...], chosen: list[Tensor]) -> Feedback:
        """Applies the rule to each read's own numbers in turn, and adds what it gives to `chosen`."""
        each = iter(given)

        def read(t: Tensor, x: Tensor) -> Tensor:
            chosen.append(rule(t, x, next(each)) if given else rule(t, x))
            return chosen[-1][:, : self.simulator.problem.controls.dim]

        return read

    def walk(self, rule: Rule, runs: int, x: Tensor, noise: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        """The last states under a rule; and each step's first state, its cost and all that the rule gave, side by side.

        Args:
            runs: About how often this rule will be walked.
            noise: `(steps, paths, any)`, from the problem's own law.
            given: `(steps, paths, any)` for each read of a step, if the rule takes any.
        """

        def one(_: int, t: Tensor, x: Tensor, z: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
            chosen: list[Tensor] = []
            read = self._reader(rule, given, chosen)
            after, cost = self._advance(t, x, read(t, x), z, read)
            return after, torch.cat([x, cost.to(x)[:, None], *chosen], dim=1)

        return self.scan(("walk", rule), one, runs * len(noise))(x, noise, *given)

    def retrace(self, first: int, states: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """What `walk` gives for the policy, but through these `(steps, paths, state)` states, from the step `first` on.

        The gradient by a state includes its effect on all later steps, as far as that is finite.
        """

        def one(_: int, t: Tensor, before: Tensor, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            x = x + (before - before.detach())
            after, cost = self._advance(t, x, u := self.simulator.policy(t, x), z)
            return after, torch.cat([x, cost.to(x)[:, None], u], dim=1)

        scan = self.scan("retrace", one, _RUNS * self.simulator.grid.steps, drops_nan=True)
        return scan(states[0].detach(), states, noise, first=first)

    def choices(self, rule: Rule, runs: int, states: Tensor, given: Tensor) -> Tensor:
        """What a rule gives at the start of each step, in `(steps, paths, state)` states."""
        scan = self.scan(("choices", rule), lambda _, t, carry, *rows: (carry, rule(t, *rows)), runs * len(states))
        return scan.apart(states, given)

    def scan(self, key: Hashable, function: Callable[..., tuple[Tensor, Tensor]], steps: int, **options: Any) -> Scan:
        """The `Scan` of this function, which is traced once for each key."""
        if key not in self._scans:
            self._scans[key] = Scan(self.simulator, function, steps, **options)
        return self._scans[key]

    def draws(self, count: int, paths: int, generator: torch.Generator) -> Tensor:
        """`(count, paths, normals)` of a step's noise, in antithetic pairs.

        Each path has the same Sobol points under a random shift of its own (Cranley and Patterson, 1976).
        """
        shift = torch.rand(paths, self.normals, generator=generator).T.contiguous()
        uniforms = (_sobol(count // 2, self.normals)[..., None] + shift[:, None]).frac_().clamp_(_EDGE, 1 - _EDGE)
        normals = uniforms.mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))
        # Paths stay adjacent in memory, which is how the kernel reads them.
        return like(torch.cat([normals, -normals], dim=1), self._like).permute(1, 2, 0)

    def q_values(self, step: int, x: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        """`(draws, paths)`: the step's cost and the value after it, under `(draws, paths, normals)` noise.

        States and controls are `(paths, any)`, or `(draws, paths, any)`.
        """
        return self.q_values_along(step, x, u, noise[None])[0, :, :, 0]

    def draws_along(self, steps: int, count: int, paths: int, generator: torch.Generator) -> Tensor:
        """`(steps, count, paths, normals)`: `draws` for each of these steps."""
        return self.draws(count, steps * paths, generator).unflatten(1, (steps, paths)).transpose(0, 1)

    def q_values_along(
        self, first: int, x: Tensor, u: Tensor, noise: Tensor, later: Rule | None = None, *given: Tensor
    ) -> Tensor:
        """`q_values` of the steps from `first` on, as `(steps, draws, paths, 1)`. Then comes all that `later` gave.

        Args:
            noise: `(steps, draws, paths, normals)`. The other tensors have those axes too, or one draw for all.
            later: The rule for the scheme's further reads of the policy, each with its `given`.
        """

        def one(step: int, t: Tensor, carry: Tensor, x: Tensor, u: Tensor, z: Tensor, *given: Tensor) -> Any:
            chosen: list[Tensor] = []
            after, cost = self._advance(t, x, u, z, self._reader(later, given, chosen) if later else None)
            return carry, torch.cat([(cost.to(x) + self.network.after(step, after))[:, None], *chosen], dim=1)

        weights, steps = [*self.network.parameters(), *self.network.buffers()], _RUNS * self.simulator.grid.steps
        scan = self.scan(("q_values", later), one, steps, weights=weights, ends_apart=True)
        x, u, z, *rows = (each.expand(*noise.shape[:3], -1).flatten(1, 2) for each in (x, u, noise, *given))
        found = scan.apart(x, u, noise_from(self.simulator.problem, z, first, x[0]), *rows, first=first)
        return found.unflatten(1, noise.shape[1:3])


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
    """`(dim, points)`."""
    with torch.inference_mode(False):
        return SobolEngine(dim).draw(points, dtype=torch.float32).T.contiguous() if dim else torch.empty(0, points)
