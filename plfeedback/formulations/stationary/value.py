"""The value of a stationary problem's policy: one function of the state, from Bellman's equation.

With a `rate` g, the relative value h solves h(x) = E[cost - g + discount h(next state)], for any discount up to 1
(Puterman, 1994).
"""

import math
from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from plfeedback.learning.values.bellman import Bellman, gradients_of
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.learning.values.samples import Round, Targets, ValueSample
from plfeedback.model.grid import TimeGrid
from plfeedback.model.laws import noise_from
from plfeedback.model.policy import Policy
from plfeedback.model.problem import Problem
from plfeedback.model.stationary import StationaryProblem
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.scan import Scan, spans

_FEWEST_PATHS, _MOST_PATHS = 64, 2048
_LIFETIMES = 4
"""Runs end after this many times 1 / (1 - discount) steps. Later states carry almost none of the value."""
_EXPLORING, _PERTURBATION = 0.25, 0.5
"""How often every second run leaves the policy, and by what share of the controls' spread."""
_FEWEST_DRAWS_COUNTED = 16
"""In the size of a span. The policy and the value in each state stay in torch, and so need the room of several."""


class StationaryValue(ValueNetwork):
    """The discounted cost-to-go or, for an average cost, what starting here adds to that of the long run."""

    problem: StationaryProblem
    rate: Tensor

    def __init__(self, problem: Problem, grid: TimeGrid, extras: tuple[str, ...], inputs: int) -> None:
        super().__init__(problem, TimeGrid(0.0, 1.0, 1), extras, inputs)
        self.discount = float(self.problem.discount)
        self.register_buffer("rate", torch.zeros(1))

    def relative(self, x: Tensor) -> Tensor:
        """`(batch,)` values without the constant, which would drown their differences in float32."""
        return super().at(0, x)

    def at(self, step: int, x: Tensor) -> Tensor:
        return self.relative(x) + (self.rate / (1 - self.discount) if self.discount < 1 else 0.0)

    def after(self, step: int, x: Tensor) -> Tensor:
        return self.discount * self.relative(x)


class ExploringRuns(ValueSample):
    """Runs that sometimes leave the policy, so that the value is also known where other controls lead.

    The targets are λ-returns (Sutton, 1988), cut off where a run leaves the policy, as in Watkins's Q(λ) (1989).
    """

    network_class = StationaryValue
    rounds = (
        Round(0, 120, 2e-2, reach=1 / 8),
        Round(8, 150, 1e-2, reach=1 / 8),
        Round(16, 200, 1e-2, reach=1 / 16),
        Round(32, 200, 6e-3, reach=1 / 16),
        Round(64, 300, 4e-3, reach=1 / 32),
    )

    @torch.no_grad()
    def draw(self, key: tuple[int, ...]) -> None:
        simulator, policy = self.simulator, cast(Policy, self.simulator.policy)
        problem = cast(StationaryProblem, simulator.problem)
        steps = min(simulator.grid.steps, math.ceil(_LIFETIMES / max(1 - problem.discount, 1e-9)))
        paths = min(max(simulator.effort.value_points // 2 // steps, _FEWEST_PATHS), _MOST_PATHS)
        batch = simulator.on_device(simulator.path_source().batch(paths, key))
        times, own, controls, _ = simulator.paths(batch, record=True)
        t, x, noise = times[0], batch.initial, batch.noise[:steps]
        moves = policy.control_near_centre(t, x, 1.0) - policy.control_near_centre(t, x)
        spread = _PERTURBATION * torch.maximum(controls[:steps].flatten(0, 1).std(0), 0.2 * moves.std(0))
        never_explores = torch.arange(paths, device=x.device) % 2 == 0
        on_policy = (torch.rand(steps, paths, generator=self.generator) > _EXPLORING).to(x.device) | never_explores
        normals = torch.randn(steps, *controls.shape[1:], generator=self.generator).to(x)

        def explore(_: int, __: Tensor, x: Tensor, z: Tensor, follows: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
            u = policy(t, x)
            return problem.step(x, torch.where(follows > 0, u, _perturbed(policy, t, x, u, moves, spread)), z), x

        try:
            draws = noise_from(problem, noise), on_policy[..., None].to(x), normals
            _, seen = Scan(simulator, explore, steps)(x, *draws)
        except Exception:  # A sound problem may refuse a state that its policy never reaches.
            seen, on_policy = own[:steps], torch.ones_like(on_policy)
        # The second half of a run that never explores stands for the policy's long run.
        is_long_run = (torch.arange(steps, device=x.device)[:, None] >= steps // 2) & never_explores
        kept = seen.isfinite().all(2).all(0)
        self._runs, self._noise, self._on_policy, self._is_long_run = (
            each[:, kept] for each in (seen, noise, on_policy, is_long_run)
        )
        self.states = self._runs.flatten(0, 1)[None]

    def extras(self) -> tuple[str, ...]:
        return self._usable(self.states[:, ::64])

    def targets(self, bellman: Bellman, round: Round, is_smooth: bool) -> Targets:
        """Each state's value, plus the Bellman errors ahead of it, with weights that decay."""
        network, values, errors, slopes, error_slopes = cast(StationaryValue, bellman.network), [], [], [], []
        decay = network.discount * (1 - 1 / max(round.reach * self.simulator.grid.steps, 2))
        decays, shape = decay * self._on_policy.to(self._runs), self._runs.shape
        with torch.set_grad_enabled(is_smooth):
            for x, value, q_value in self._one_step_ahead(bellman, round, self.states[0], self._noise.flatten(0, 1)):
                slopes.append(gradients_of(value, x)[0])
                error_slopes.append(gradients_of(q_value, x)[0] - slopes[-1])
                values.append(value.detach())
                errors.append((q_value - value).detach().nan_to_num(0.0, 0.0, 0.0))
        excess = torch.cat(errors).view(shape[:2])
        excess -= excess[self._is_long_run].mean()
        for step in reversed(range(len(excess) - 1)):
            excess[step] += decays[step] * excess[step + 1]
        costs = (torch.cat(values) + excess.flatten())[None]
        if not is_smooth:
            return Targets(costs)
        ahead = self._summed_backwards(bellman, torch.cat(error_slopes).view(shape), decays)
        return Targets(costs, (torch.cat(slopes) + ahead.flatten(0, 1))[None])

    @torch.no_grad()
    def finish(self, bellman: Bellman, round: Round) -> None:
        """In the long run, the relative value has mean zero, and Bellman's equation holds on average."""
        network, x = cast(StationaryValue, bellman.network), self._runs[self._is_long_run]
        network.levels -= network.relative(x).mean()
        parts = self._one_step_ahead(bellman, round, x, self._noise[self._is_long_run])
        network.rate.fill_(torch.cat([q_value - value for _, value, q_value in parts]).nanmean())

    def _one_step_ahead(
        self, bellman: Bellman, round: Round, states: Tensor, normals: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Many states at a time, since all dates are alike: those, their values and the policy's mean Q-values.

        The mean is over fresh draws if there are any, and otherwise under the run's own `normals`.
        """
        network, draws = cast(StationaryValue, bellman.network), round.draws * bellman.can_draw
        for span in spans(len(states), max(draws, _FEWEST_DRAWS_COUNTED), states.shape[1]):
            x = states[span].clone().requires_grad_(torch.is_grad_enabled())
            noise = bellman.draws(draws, len(x), self.generator) if draws else normals[None, span]
            u = self.simulator.policy(bellman.times[0], x)
            yield x, network.relative(x), bellman.q_values(0, x, u, noise).mean(0)

    @torch.enable_grad()
    def _summed_backwards(self, bellman: Bellman, slopes: Tensor, decays: Tensor) -> Tensor:
        """Each state's `(steps, paths, state)` slope, plus those of the states that it leads to, as they decay."""
        simulator = self.simulator

        def one(_: int, t: Tensor, before: Tensor, x: Tensor, z: Tensor, slope: Tensor, decay: Tensor) -> Any:
            x = x + (before - before.detach())
            after = cast(StationaryProblem, simulator.problem).step(x, simulator.policy(bellman.times[0], x), z)
            return decay * after, (slope * x).sum(1, keepdim=True)

        scan = bellman.scan("slopes", one, 2 * len(self.rounds) * len(slopes), drops_nan=True)
        states = self._runs.clone().requires_grad_()
        noise = noise_from(simulator.problem, self._noise, 0, self._runs[0])
        return gradients_of(scan(self._runs[0], states, noise, slopes, decays[..., None])[1], states)[0]


def _perturbed(policy: Policy, t: Tensor, x: Tensor, u: Tensor, normals: Tensor, spread: Tensor) -> Tensor:
    allowed = policy.admissible(t, x)
    if (near := allowed.nearest(u + normals * spread.clamp(min=float(allowed.relaxed() is not allowed)))) is not None:
        return near
    if isinstance(policy, ScaledPolicy) and policy.output_dim == u.shape[1]:
        return policy.control(t, x, policy.raw(t, x) + _PERTURBATION * normals * policy.output_unit)
    return u
