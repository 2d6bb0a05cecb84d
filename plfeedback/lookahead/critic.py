"""The learned value, kept up with a policy that is still changing, by temporal differences."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu

from plfeedback.assembly.soap import MatrixSOAP
from plfeedback.core.objectives import Entropic
from plfeedback.core.precision import precise
from plfeedback.core.stationary import StationaryProblem
from plfeedback.lookahead.exploration import Explorer, Visits
from plfeedback.policies.scaled import affine
from plfeedback.simulation.noise import seeded
from plfeedback.values.network import ValueNetwork, hinted
import os
E = lambda n, d: float(os.environ.get(n, d))

_TRACE = E("LAM", 0.9)
"""The λ of TD(λ): a target follows the path for about ten steps, and then trusts the value."""
_RATE, _CLIP = E("VR", 1e-2), 5.0
_MISMATCH = 2.5
_FIRST_ROUNDS, _STEPS_IN_A_ROUND, _POINTS_IN_A_STEP = 3, 30, 2048
_STEEPEST = 4.0


class Critic:
    """The cost of going on, up to a constant on each date. No decision depends on that constant."""

    def __init__(self, explorer: Explorer) -> None:
        self.explorer, self._typical = explorer, 0.0
        self._start(0)

    def follow(self, explorer: Explorer) -> None:
        self.explorer = explorer
        self.network.problem = explorer.problem

    def _start(self, *key: int) -> None:
        explorer = self.explorer
        with seeded(*key):
            self.network = _Value(explorer.problem, explorer.grid, explorer.hints, explorer.inputs)
        self.network.to(explorer.is_amount)
        self._weights, self._typical = list(self.network.parameters()), 0.0
        self._optimizer = MatrixSOAP(
            self._weights, lr=_RATE, weight_decay=0.0, precondition_frequency=20, max_precondition_dim=512
        )

    def state_dict(self) -> dict[str, Any]:
        return {"value": self.network.state_dict(), "optimizer": self._optimizer.state_dict(), "typical": self._typical}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["value"])
        self._optimizer.load_state_dict(state["optimizer"])
        self._typical = state["typical"]

    def after(self, step: int, x: Tensor) -> Tensor:
        """`(batch,)` values of the states that a step ends in, with the discount."""
        return self._discount * self.network.at(0 if self.explorer.is_stationary else step + 1, x)

    @property
    def _discount(self) -> float:
        problem = self.explorer.problem
        return float(problem.discount) if isinstance(problem, StationaryProblem) else 1.0

    def weights(self, seen: Visits) -> Tensor:
        """How much each date matters: `(steps,)` numbers with a mean of 1."""
        weights = (seen.fade * self._discount) ** torch.arange(len(seen.costs)).to(seen.costs)
        return weights / weights.mean()

    def penalty(self, excess: Tensor) -> Tensor:
        """The objective's charge for a surprise. An exponential goes on as a line, so that no path can swamp a batch."""
        if not isinstance(objective := self.explorer.problem.objective, Entropic):
            return excess
        limit = _STEEPEST / objective.aversion
        return objective.penalty(excess.clamp(max=limit)) + math.exp(_STEEPEST) * (excess - limit).relu()

    def values(self, seen: Visits) -> Tensor:
        """`(steps, paths)`."""
        dates = torch.arange(len(seen.inputs), device=seen.inputs.device)
        return self.network.along(0 * dates[:1] if self.explorer.is_stationary else dates, seen.inputs)

    @torch.no_grad()
    def errors(self, seen: Visits, values: Tensor) -> tuple[Tensor, Tensor]:
        """By how much the `(steps, paths)` targets exceed the values, and each date's `(steps,)` constant."""
        problem: Any = self.explorer.problem
        counts = (~seen.is_disturbed).to(values)
        discount, following = seen.fade * self._discount, values.roll(-1, 0)
        if self.explorer.is_stationary or len(values) < self.explorer.grid.steps:
            counts[-1] = 0.0
        else:
            following[-1] = problem.terminal_cost(seen.states[-1])
        differences = seen.costs + discount * following - values
        if self.explorer.is_stationary:
            weights = counts * self.weights(seen)[:, None]
            levels = ((differences * weights).sum() / weights.sum().clamp(min=1e-20)).expand(len(values))
        else:
            levels = self._objective(differences, counts)
        # A disturbed step says nothing about the policy's own value, so the trace stops before it.
        errors, decay = self.penalty(differences - levels[:, None]) * counts, discount * _TRACE * counts
        span = 1
        while span < len(errors):  # A scan, which takes log(steps) passes.
            errors[:-span] += decay[:-span] * errors[span:]
            decay[:-span] = decay[:-span] * decay[span:]
            span *= 2
        return errors, levels

    def _objective(self, differences: Tensor, counts: Tensor) -> Tensor:
        shares = (counts + 1e-20) / (counts + 1e-20).sum(1, keepdim=True)
        if isinstance(objective := self.explorer.problem.objective, Entropic):
            return (objective.aversion * differences + shares.log()).logsumexp(1) / objective.aversion
        return (differences * shares).sum(1)

    def gradients(self, seen: Visits, values: Tensor, errors: Tensor) -> Tensor:
        """Of the squared errors, as one vector."""
        errors = errors * self.weights(seen)[:, None]
        found = torch.autograd.grad(values, self._weights, -errors / errors.numel() / self.network.unit**2)
        return torch.cat([each.flatten() for each in found])

    def descend(self, gradients: Tensor, rate: float) -> None:
        """One step, at this share of the full rate."""
        if not 0 < (norm := gradients.norm().item()) < math.inf:
            return
        self._typical = 0.95 * self._typical + 0.05 * min(norm, _CLIP * self._typical) if self._typical else norm
        parts = (gradients / max(self._typical, norm / _CLIP)).split([each.numel() for each in self._weights])
        for weight, part in zip(self._weights, parts, strict=True):
            weight.grad = part.view_as(weight)
        self._optimizer.param_groups[0]["lr"] = _RATE * rate
        self._optimizer.step()
        self._optimizer.zero_grad()

    def rescale(self, seen: Visits, key: tuple[int, ...]) -> None:
        """Start a new network on these paths, if there is none or they have left its scales far behind."""
        old = self.network
        mean, spread = self._moments(seen, seen.inputs)
        spread = torch.where(spread > 1e-6 * mean.abs() + 1e-30, spread, torch.where(mean != 0, mean.abs(), 1.0))
        is_new = not old.unit.item()
        targets = self._targets(seen)
        unit = self._moments(seen, targets[..., None])[1].item() or 1.0
        ratios = torch.cat([spread * old.gain.cpu(), unit / old.unit.cpu().double()])
        is_near = (ratios.log().abs() < math.log(_MISMATCH)).all() and ((mean - old.shift.cpu()).abs() < _MISMATCH * spread).all()
        if is_near or not math.isfinite(unit):
            return
        if os.environ.get("V"): print("rescale", key, mean, spread, unit)
        self._start(*key)
        self.network.shift.copy_(mean)
        self.network.gain.copy_(1 / spread)
        self.network.unit.fill_(unit)
        generator = torch.Generator().manual_seed(0)
        for number in range(_FIRST_ROUNDS):
            targets = self._targets(seen) if is_new and number else targets
            for step in range(_STEPS_IN_A_ROUND):
                rows = torch.randperm(targets.shape[1], generator=generator)[: max(_POINTS_IN_A_STEP // len(targets), 8)]
                values = self.values(seen._replace(inputs=seen.inputs[:, rows]))
                errors = self._centred(targets[:, rows] - values.detach())
                self.descend(self.gradients(seen, values, errors), 1 if number else min((step + 1) / 5, 2))

    def _moments(self, seen: Visits, amounts: Tensor) -> tuple[Tensor, Tensor]:
        weights, amounts = precise(self.weights(seen))[:, None, None], precise(amounts)
        mean = (weights * amounts).mean((0, 1))
        return mean, (weights * (amounts - mean).square()).mean((0, 1)).sqrt()

    @torch.no_grad()
    def _targets(self, seen: Visits) -> Tensor:
        values = self.values(seen)
        return self._centred(values + self.errors(seen, values)[0])

    def _centred(self, values: Tensor) -> Tensor:
        return values - (values.mean() if self.explorer.is_stationary else values.mean(1, keepdim=True))


class _Value(ValueNetwork):
    def along(self, dates: Tensor, inputs: Tensor) -> Tensor:
        """What `at` gives on `(dates,)` dates at once, from `(dates, paths, any)` inputs. One date may stand for all."""
        (clock, knots), inputs = self._times(dates.to(inputs)), self.standardised(inputs)
        width, dim = inputs.shape[2], self.problem.state_dim
        inner = silu(inputs @ self.first[:, :width].T + affine(self.first[:, width:], clock)[:, None])
        hidden, last, state = silu(affine(self.second, inner)), (knots @ self.last)[:, :, None], inputs[..., :dim]
        curved = (state @ torch.tensordot(knots, self.quadratic, 1) * state).sum(2) / (2 * dim)
        linear = inputs @ last[:, :width] + hidden @ last[:, width:-1] + last[:, -1:]
        return self.unit * (linear[..., 0] + curved)
