"""The learned value, kept up with a policy that is still changing, by TD(λ) (Sutton, 1988).

A trace is cut where exploration leaves the policy, as in Watkins's Q(λ) (1989).
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu

from plfeedback.base.devices import sent, unread
from plfeedback.base.precision import precise
from plfeedback.learning.gradients import GradientNormaliser
from plfeedback.learning.lookahead.exploration import Explorer, Trajectories
from plfeedback.learning.scaling import mean_and_spread
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.model.objectives import Entropic
from plfeedback.policies.scaled import affine
from plfeedback.simulation.engine import gradients_of
from plfeedback.simulation.paths import generator_for, seeded
from plfeedback.simulation.scan import Scan

_LAMBDA = 0.9
"""A target follows its path for about ten steps, and then trusts the value."""
_RATE = 1e-2
_FIRST_ROUNDS = 3
_MISMATCH = 2.5
"""A new network takes over when a scale is wrong by this factor."""
_SHARPEST = 8.0
"""The first layer's units bend up to this many times as sharply as usual. Choices and jumps put kinks in a value."""
_STEEPEST = 4.0
"""The exponent beyond which the entropic penalty goes on as a line."""
_ROWS = 1 << 14
"""States that are valued at once."""
_CALLS = 1000
"""A rough count of a training's iterations, which is enough to repay any trace."""


class _Network(ValueNetwork):
    """The same function, in a form for weights that change between any two calls.

    Each weight meets only the rows, so nothing is left for torch to work out again before the kernel runs. `times` may
    be one for each row.
    """

    def of_standardised(self, times: Tensor, inputs: Tensor) -> Tensor:
        return self.unit * self.of_rows(times if times.ndim == inputs.ndim else times.unsqueeze(-2), inputs)

    def of_rows(self, times: Tensor, inputs: Tensor) -> Tensor:
        """Before its unit."""
        (terms, dim, _), width = self.quadratic.shape, inputs.shape[-1]
        clock, chebyshev_terms = times.expand(*inputs.shape[:-1], -1).tensor_split([-terms], dim=-1)
        hidden = silu(affine(self.second, silu(affine(self.first, torch.cat([inputs, clock], dim=-1)))))
        state = inputs[..., :dim]
        curved = ((state @ self.quadratic.flatten(0, 1).T).unflatten(-1, (terms, dim)) * state.unsqueeze(-2)).sum(-1)
        copies = affine(self.last[:, width:], hidden) + inputs @ self.last[:, :width].T + curved / (2 * dim)
        return (copies * chebyshev_terms).sum(-1)


class Critic:
    """The policy's cost-to-go, up to a constant on each date. No decision depends on that constant.

    Args:
        is_smooth: Whether only its gradient is read, which sharp units would make noisy.
    """

    _optimizer: Any

    def __init__(self, explorer: Explorer, state: dict[str, Any] | None, *, is_smooth: bool) -> None:
        self.explorer, self.is_smooth = explorer, is_smooth
        self._horizon, self._effort = explorer.horizon, explorer.simulator.effort
        self.network = self._new_network(0)
        self._weights = list(self.network.parameters())
        self._times = self.network.times(torch.arange(self.network.grid.steps).to(explorer.is_amount))
        self._valuing = self.scan(lambda _, t, carry, *rows: (carry, self.network.of_standardised(*rows)[:, None]))
        self._weighted_mean: Callable[[Tensor], Tensor] | None = None
        self._start_optimizer()
        if state:
            self.network.load_state_dict(state["value"])
            self._optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
            self._normaliser.typical = state["typical"]

    def _new_network(self, *key: int) -> _Network:
        explorer = self.explorer
        with seeded(*key):
            network = _Network(explorer.problem, self._horizon.value_grid, explorer.extras, explorer.inputs)
        if not self.is_smooth:
            sharpen(network)
        return network.to(explorer.is_amount)

    def _start_optimizer(self) -> None:
        self._normaliser = GradientNormaliser(clip=5.0, rate=0.05)
        from plfeedback.learning.soap import MatrixSOAP  # Slow to import.

        self._optimizer = MatrixSOAP(
            self._weights, lr=_RATE, weight_decay=0.0, precondition_frequency=20, max_precondition_dim=512
        )

    def state_dict(self) -> dict[str, Any]:
        typical = float(self._normaliser.typical)
        return {"value": self.network.state_dict(), "optimizer": self._optimizer.state_dict(), "typical": typical}

    def scan(self, function: Callable[..., tuple[Tensor, Tensor]], ends_apart: int = 0) -> Scan:
        """One that follows the value as it is learned. The levels stay at zero."""
        weights = [*self._weights, self.network.shift, self.network.gain, self.network.unit]
        return Scan(self.explorer.simulator, function, _CALLS, weights=weights, ends_apart=ends_apart)

    def continuation(self, step: int, x: Tensor, survival: float | Tensor) -> Tensor:
        """`(batch,)` continuation values of the states that a step ends in."""
        return self._horizon.continuation(self.network.at(self._horizon.date_after(step), x), x, survival)

    def penalty(self, excess: Tensor) -> Tensor:
        """What the objective charges for a cost above the expected one.

        An exponential goes on as a line, so that no path swamps a batch.
        """
        if not isinstance(objective := self.explorer.problem.objective, Entropic):
            return excess
        limit = _STEEPEST / objective.aversion
        return objective.penalty(excess.clamp(max=limit)) + math.exp(_STEEPEST) * (excess - limit).relu()

    def learn(
        self, paths: Trajectories, rate: float, generator: torch.Generator, shared: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """One step on these paths. Returns the `(steps, paths)` Q-values that it expected of the policy's controls.

        Args:
            shared: Averages a gradient over all processes.
        """
        values = self._values(paths.inputs)
        targets, q_values = self._targets(paths, values)
        self._step(shared(self._gradient(paths, targets, generator, values)), rate)
        return q_values

    def rescale(self, paths: Trajectories, key: tuple[int, ...]) -> None:
        """Fit a new network to these paths, if there is none or they have left its scales far behind."""
        old, targets = self.network, self._targets(paths, self._values(paths.inputs))[0]
        mean, spread = mean_and_spread(paths.inputs, paths.weights)
        unit = (precise(paths.weights) * precise(targets).square()).mean().sqrt().item() or 1.0  # They are centred.
        ratios = torch.cat([spread * precise(old.gain), unit / precise(old.unit)])
        is_centred = ((mean - precise(old.shift)).abs() < _MISMATCH * spread).all()
        if (is_centred and (ratios.log().abs() < math.log(_MISMATCH)).all()) or not math.isfinite(unit):
            return
        is_first = not old.unit.item()
        self.network.load_state_dict(self._new_network(*key).state_dict())  # In place, so that its traces hold.
        self._start_optimizer()
        self.network.shift.copy_(mean)
        self.network.gain.copy_(1 / spread)
        self.network.unit.fill_(unit)
        generator = generator_for(*key)
        for number in range(_FIRST_ROUNDS):
            if number and is_first:  # The first targets had no value to end in.
                targets = self._targets(paths, self._values(paths.inputs))[0]
            for step in range(self._effort.critic_warm_up):
                self._step(self._gradient(paths, targets, generator), 1 if number else min((step + 1) / 5, 2))

    @torch.no_grad()
    def _targets(self, paths: Trajectories, values: Tensor) -> tuple[Tensor, Tensor]:
        """`(steps, paths)` λ-returns, less each date's constant; and the Q-value that was expected of each step."""
        horizon, counts = self._horizon, (~paths.is_exploring).to(paths.costs)
        following = values.roll(-1, 0)
        if horizon.ends_after(len(values)):
            following[-1] = horizon.problem.terminal_cost(paths.states[-1])
        else:
            counts[-1] = 0.0
        differences = paths.costs + horizon.continuation(following, paths.states[1:], paths.survival) - values
        levels = horizon.levels(differences, counts + 1e-20, paths.weights, paths.states[0])
        # An exploring step says nothing about the policy's own value, so the trace stops before it.
        errors = self.penalty(differences - levels) * counts
        decay, span = paths.survival * horizon.discount * _LAMBDA * counts, 1
        while span < len(errors):  # A parallel scan (Hillis and Steele, 1986), which takes log(steps) passes.
            errors[:-span] += decay[:-span] * errors[span:]
            decay[:-span] = decay[:-span] * decay[span:]
            span *= 2
        return horizon.centred(values + errors, paths.weights, paths.states[0]), values + levels

    @torch.no_grad()
    def _values(self, inputs: Tensor) -> Tensor:
        """For `(steps, paths, any)` inputs."""
        rows = (each[None].split(_ROWS, dim=1) for each in self._rows(inputs))
        return torch.cat([self._valuing.apart(*part) for part in zip(*rows, strict=True)], dim=1).view(inputs.shape[:2])

    def _rows(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each one's times and standardised inputs. Where the value has a single date, that one stands for all."""
        times = self._times[: len(inputs)].T[..., None].expand(-1, *inputs.shape[:2])
        return times.contiguous().flatten(1).T, self.network.standardised(inputs).flatten(0, 1)

    @torch.enable_grad()
    def _gradient(
        self, paths: Trajectories, targets: Tensor, generator: torch.Generator, values: Tensor | None = None
    ) -> Tensor:
        """Of the squared errors at a few states of each date, as one vector. The `values` of all may be known."""
        steps, count = targets.shape
        rows = torch.randint(count, (steps, max(self._effort.critic_points // steps, 4)), generator=generator)
        rows = sent(rows, targets.device)
        inputs = paths.inputs.gather(1, rows[..., None].expand(-1, -1, paths.inputs.shape[2]))
        errors = (self._values(inputs) if values is None else values.gather(1, rows)) - targets.gather(1, rows)
        errors = paths.weights * self._horizon.centred(errors, paths.weights, paths.states[0][rows])
        points = torch.cat([errors.view(-1, 1) / self.network.unit, *self._rows(inputs)], dim=1)
        if self._weighted_mean is None:
            self._weighted_mean = self.explorer.backend.mean_over_rows(self._weighted, self._weights, points)
        return torch.cat([each.flatten() for each in gradients_of(self._weighted_mean(points), self._weights)])

    def _weighted(self, points: Tensor) -> Tensor:
        return points[:, 0] * self.network.of_rows(*points[:, 1:].tensor_split([self._times.shape[1]], dim=1))

    def _step(self, gradient: Tensor, rate: float) -> None:
        """One step of the optimiser, at this share of the full rate."""
        if isinstance(norm := unread(gradient.norm()), Tensor):  # On a device, a failed gradient counts as zero.
            gradient, norm = (each.where(norm.isfinite(), 0.0) for each in (gradient, norm))
        elif not 0 < norm < math.inf:
            return
        self._normaliser.update(norm)
        parts = (gradient / self._normaliser.divisor(norm)).split([each.numel() for each in self._weights])
        for weight, part in zip(self._weights, parts, strict=True):
            weight.grad = part.view_as(weight)
        self._optimizer.param_groups[0]["lr"] = _RATE * rate
        self._optimizer.is_compiled = self.explorer.simulator.backend.is_compiled
        self._optimizer.step()


def sharpen(network: ValueNetwork) -> None:
    """Steepen the first layer. Training would not do so in time, and the policy would follow the blurred value."""
    sharpness = _SHARPEST ** torch.linspace(0, 1, len(network.first))[:, None]
    network.first.data[:, [*range(len(network.gain)), -1]] *= sharpness.to(network.first)
