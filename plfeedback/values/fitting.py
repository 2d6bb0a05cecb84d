"""Fits a value network to a fixed policy, in rounds: each one's targets are less noisy for the value of the last."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.core.objectives import Entropic, Objective
from plfeedback.core.problem import Problem
from plfeedback.simulation.noise import Stream, derive_seed, seeded
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.lookahead import Lookahead
from plfeedback.values.network import ValueNetwork
from plfeedback.values.regression import Points, copy_of, set_scales, thinning
from plfeedback.values.targets import inputs_along, remaining, visits

_POINTS, _FEWEST_PATHS, _MOST_PATHS = 1 << 16, 256, 4096
_MOST_FEATURE_SLOPES = 256
"""Features are a hint only while their number times that of the states is no more."""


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
        start: The value of a related policy. A copy of it is refitted, by half of the last round.
    """
    key, objective = (seed, Stream.VALUE), simulator.problem.objective
    generator = torch.Generator().manual_seed(derive_seed(*key))
    paths = _POINTS // simulator.grid.steps // thinning(simulator.problem.state_dim)
    paths = min(max(paths, _FEWEST_PATHS), _MOST_PATHS)
    network = start and copy_of(start)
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
        points = Points(look, inputs, gradients, generator)
        if not is_recursive(objective):
            targets = points.as_risks(targets, objective, iterations, rate)
        points.fit(targets, iterations // 2 if start else iterations, rate, is_smooth)
    return cast(ValueNetwork, network)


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
