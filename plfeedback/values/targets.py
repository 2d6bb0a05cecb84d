"""What the value is fitted to: the costs that remain along simulated paths, and their gradients by the state."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from plfeedback.core.objectives import Entropic, Objective
from plfeedback.simulation.noise import Batch, derive_seed
from plfeedback.simulation.simulator import Simulator
from plfeedback.values.lookahead import Lookahead, slopes_of
from plfeedback.values.network import hinted

_MOVED_SHARE = 8
"""One path in this many starts from a state of another date."""
_WILD = 30.0
"""Such a path is left out if its cost is over this many times the largest of an ordinary path."""


class Visits(NamedTuple):
    states: Tensor
    """`(steps + 1, paths, state)`."""
    noise: Tensor
    """`(steps, paths, normals)`."""


class Targets(NamedTuple):
    costs: Tensor
    """`(steps, paths)`."""
    slopes: Tensor
    """`(steps, paths, state)`."""


def visits(simulator: Simulator, paths: int, key: tuple[int, ...]) -> Visits:
    """The policy's paths. Some start where others have been, so that a fixed start gets neighbours."""
    batch = simulator.on_device(simulator.sampler().batch(paths, key))
    moved, generator = paths // _MOVED_SHARE, torch.Generator().manual_seed(derive_seed(*key))
    seen = simulator.paths(batch.rows(slice(moved, 2 * moved)), record=True).states
    dates = torch.randint(len(seen), (moved,), generator=generator)
    starts = torch.cat([seen[dates, torch.arange(moved)], batch.initial[moved:]])
    try:
        found = simulator.paths(Batch(starts, batch.noise), record=True)
    except Exception:  # A sound problem may refuse a state on a date when no path reaches it.
        found = simulator.paths(batch, record=True)
    # A late state can be ruinous on the first date, and its cost would then drown all the others in the fit.
    size = found.costs[moved:].abs().nan_to_num(0.0, 0.0).max()
    kept = found.costs.isfinite() & ((found.costs.abs() <= _WILD * size) | (size == 0))
    return Visits(found.states[:, kept], batch.noise[:, kept])


def inputs_along(simulator: Simulator, hints: tuple[str, ...], states: Tensor) -> tuple[Tensor, Tensor]:
    """The `(steps, paths, inputs)` of a network, and the `(steps, paths, hints, state)` gradients of its hints."""
    inputs, gradients = [], []
    for t, x in zip(simulator.grid.times(states)[:-1], states, strict=False):
        x = x.clone().requires_grad_()
        found = hinted(simulator.problem, hints, t, x)
        columns = [slopes_of(column, x, keep=True)[0] for column in found[:, x.shape[1] :].unbind(1)]
        gradients.append(torch.stack(columns, dim=1) if columns else x.new_empty(len(x), 0, x.shape[1]))
        inputs.append(found.detach())
    return torch.stack(inputs), torch.stack(gradients)


def remaining(look: Lookahead, seen: Visits, draws: int, generator: torch.Generator) -> Targets:
    """With `draws`, each step's surprise is taken out, and with it most of the noise."""
    simulator, average = look.simulator, _average(look.simulator.problem.objective)
    x = seen.states[-1].clone().requires_grad_()
    cost = simulator.problem.terminal_cost(x).to(x)
    costs, slopes = [cost.detach()], [*slopes_of(cost, x)]
    for step in reversed(range(len(seen.noise))):
        x, z = seen.states[step].clone().requires_grad_(), seen.noise[step]
        u = simulator.policy(look.times[step], x)
        after, cost = look.step(step, x, u, z)
        if draws:
            expected = average(look.worths(step, x, u, look.draws(draws, len(x), generator)))
            cost = expected - look.network.at(step + 1, after)
        slopes += slopes_of(cost + (after * slopes[-1].nan_to_num(0.0, 0.0, 0.0)).sum(1), x)
        costs.append(costs[-1] + cost.detach().to(x))
    return Targets(torch.stack(costs[:0:-1]), torch.stack(slopes[:0:-1]))


def _average(objective: Objective) -> Callable[[Tensor], Tensor]:
    if isinstance(objective, Entropic):
        rate = objective.aversion
        return lambda worths: ((rate * worths).logsumexp(0) - math.log(len(worths))) / rate
    return lambda worths: worths.mean(0)
