"""Fits a value network to a fixed policy, by regression on remaining costs and on their gradients."""

import copy
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.core.objectives import Entropic, Objective
from plfeedback.core.problem import Problem
from plfeedback.simulation.noise import Stream, derive_seed, seeded
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.lookahead import Lookahead, slopes_of
from plfeedback.values.network import ValueNetwork
from plfeedback.values.targets import Targets, inputs_along, remaining, visits

_POINTS, _FEWEST_PATHS, _MOST_PATHS = 1 << 16, 256, 4096
_BATCH, _VALUE_WEIGHT = 512, 0.1
_MOST_FEATURE_SLOPES = 256
"""Features are a hint only while their number times that of the states is no more."""
_OUTLIER = 30.0
"""Gradients over this many times the typical one, as on an unstable path, are cut down to that."""


class Round(NamedTuple):
    draws: int
    """For each surprise. The first round has no value to take surprises from."""
    iterations: int
    rate: float


_ROUNDS = (Round(0, 120, 2e-2), Round(4, 200, 1e-2), Round(8, 380, 6e-3))


def is_recursive(objective: Objective) -> bool:
    """Whether the objective of a path is that of one step's cost plus the objective of the rest."""
    return objective.is_mean or isinstance(objective, Entropic)


def fitted(
    simulator: Simulator, seed: int, *, is_smooth: bool = True, start: ValueNetwork | None = None
) -> ValueNetwork:
    """The objective of the costs that remain under the simulator's policy.

    Args:
        is_smooth: Whether pathwise gradients can be trusted. If not, only the costs are fitted.
        start: The value of a related policy. A copy of it takes the place of all rounds but the last.
    """
    key, objective = (seed, Stream.VALUE), simulator.problem.objective
    generator = torch.Generator().manual_seed(derive_seed(*key))
    paths = _POINTS // simulator.grid.steps // _share(simulator.problem.state_dim)
    paths = min(max(paths, _FEWEST_PATHS), _MOST_PATHS)
    network = start and _copy_of(start)
    for number, (draws, iterations, rate) in list(enumerate(_ROUNDS))[-1 if start else 0 :]:
        seen, is_new = visits(simulator, paths, (*key, number)), network is None
        hints = network.hints if network else usable_hints(simulator, seen.states[:, :_FEWEST_PATHS])
        inputs, gradients = inputs_along(simulator, hints, seen.states)
        if network is None:
            with seeded(*key):
                network = ValueNetwork(simulator.problem, simulator.grid, hints, inputs.shape[2]).to(inputs)
        look = Lookahead(simulator, network.requires_grad_(False))
        targets = remaining(look, seen, draws if look.can_draw and is_recursive(objective) else 0, generator)
        if is_new:
            set_scales(network, inputs, targets)
        points = Points(network, inputs, gradients, generator)
        if not is_recursive(objective):
            targets = points.as_risks(targets, objective, iterations, rate)
        points.fit(network, targets, iterations, rate, is_smooth)
    return cast(ValueNetwork, network)


def _copy_of(network: ValueNetwork) -> ValueNetwork:
    return copy.deepcopy(network, {id(network.problem): network.problem})


def _share(dim: int) -> int:
    """A gradient by many states says more, so fewer points will do."""
    return min(1 + dim // 32, 3)


def usable_hints(simulator: Simulator, states: Tensor) -> tuple[str, ...]:
    problem, usable = simulator.problem, []
    for name in ("terminal_cost", "features"):
        if getattr(type(problem), name) is not getattr(Problem, name):
            try:
                inputs, gradients = inputs_along(simulator, (name,), states[:, :4])
                if name == "terminal_cost" or gradients[0, 0].numel() <= _MOST_FEATURE_SLOPES:
                    inputs, gradients = inputs_along(simulator, (name,), states)
                    usable += [name] * bool(inputs.isfinite().all() and gradients.isfinite().all())
            except Exception:  # A terminal cost need not accept the states of earlier dates.
                continue
    return tuple(usable)


def set_scales(network: ValueNetwork, inputs: Tensor, targets: Targets) -> None:
    spread, mean = torch.std_mean(inputs.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0).cpu().double(), dim=0, correction=0)
    spread = torch.where(spread > 1e-6 * mean.abs() + 1e-30, spread, torch.where(mean != 0, mean.abs(), 1.0))
    network.shift.copy_(mean)
    network.gain.copy_(1 / spread)
    slopes = _tamed(targets.slopes.flatten(0, 1) / network.gain[: targets.slopes.shape[2]])
    size = slopes.norm(dim=1).cpu().double().square().mean().sqrt().item()
    noise = (targets.costs - targets.costs.mean(1, keepdim=True)).abs().mean().item()
    network.unit.fill_(max(size, 0.1 * noise) or 1.0)


def _tamed(slopes: Tensor) -> Tensor:
    slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
    sizes = slopes.abs().amax(1, keepdim=True)
    typical = sizes[sizes > 0].quantile(0.9) if sizes.any() else 1.0
    return slopes * (_OUTLIER * typical / sizes.clamp(min=1e-30)).clamp(max=1.0)


class Points:
    """The dates and states of one round, in the network's units."""

    def __init__(self, network: ValueNetwork, inputs: Tensor, gradients: Tensor, generator: torch.Generator) -> None:
        steps, paths, dim = *inputs.shape[:2], gradients.shape[3]
        self._network, self._generator, self._dim = network, generator, dim
        self._steps = torch.arange(steps, device=inputs.device).repeat_interleave(paths)
        self._inputs = network.standardised(inputs).flatten(0, 1)
        chain = gradients * network.gain[dim:, None] / network.gain[:dim]
        self._chain = chain.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)

    def fit(self, network: ValueNetwork, targets: Targets, iterations: int, rate: float, is_smooth: bool) -> None:
        slopes = _tamed(targets.slopes.flatten(0, 1) / (network.gain[: self._dim] * network.unit))
        self._level(network, targets.costs)
        costs = ((targets.costs - network.levels[:, None]) / network.unit).flatten().nan_to_num(0.0, 0.0, 0.0)

        def loss(rows: Tensor, values: Tensor, by_input: Tensor) -> Tensor:
            misfit = (values - costs[rows]).square().mean()
            if not is_smooth:
                return misfit
            direct, hinted = by_input[:, : self._dim], by_input[:, self._dim :]
            by_state = direct + (hinted[:, :, None] * self._chain[rows]).sum(1)
            return (by_state - slopes[rows]).square().sum(1).mean() + _VALUE_WEIGHT * misfit

        self._minimise(network, loss, iterations, rate)
        self._level(network, targets.costs)

    def as_risks(self, targets: Targets, objective: Objective, iterations: int, rate: float) -> Targets:
        """Targets whose mean is the objective, from a second network that learns its threshold."""
        network = _copy_of(self._network)
        self._level(network, targets.costs)
        costs = (targets.costs - network.levels[:, None]).flatten()

        def loss(rows: Tensor, values: Tensor, _: Tensor) -> Tensor:
            return (values + objective.penalty(costs[rows] - network.unit * values) / network.unit).mean()

        self._minimise(network, loss, iterations, rate)
        thresholds = self._values(network) + network.levels[:, None]
        excess = (targets.costs - thresholds).requires_grad_()
        (weights,) = slopes_of(penalties := objective.penalty(excess), excess)
        return Targets(thresholds + penalties.detach(), weights[:, :, None] * targets.slopes)

    def _minimise(self, network: ValueNetwork, loss: Callable[..., Tensor], iterations: int, rate: float) -> None:
        from plfeedback.assembly.soap import descend  # Slow to import.

        size = _BATCH // _share(self._dim)

        def on_a_batch(_: int) -> Tensor:
            rows = torch.randint(len(self._steps), (size,), generator=self._generator).to(self._steps.device)
            return loss(rows, *network.with_slopes(self._steps[rows], self._inputs[rows]))

        descend(list(network.requires_grad_().parameters()), on_a_batch, iterations, rate)
        network.requires_grad_(False)

    def _values(self, network: ValueNetwork) -> Tensor:
        parts = zip(self._steps.split(8 * _BATCH), self._inputs.split(8 * _BATCH), strict=True)
        return network.unit * torch.cat([network.with_slopes(*part)[0] for part in parts]).view(network.grid.steps, -1)

    def _level(self, network: ValueNetwork, costs: Tensor) -> None:
        network.levels.copy_((costs - self._values(network)).nanmean(1))
