"""What a value function is fitted to: states, and the costs that remain from them."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from plfeedback.base.progress import progress
from plfeedback.learning.values.bellman import Bellman, gradients_of
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.model.laws import noise_from
from plfeedback.model.objectives import Entropic, Objective
from plfeedback.model.problem import Problem
from plfeedback.simulation.paths import Batch, generator_for
from plfeedback.simulation.scan import Scan, spans
from plfeedback.simulation.simulator import Simulator

_FEWEST_PATHS, _MOST_PATHS = 256, 4096
_MOST_FEATURE_GRADIENTS = 256
"""Features are an extra input only while their number times that of the states is no more."""
_MOVED_SHARE = 8
"""One path in this many starts from a state of another date."""
_OUTLIER = 30.0
"""Such a path is left out if its cost is over this many times the largest of an ordinary path."""


class Round(NamedTuple):
    draws: int
    """For each conditional mean of the last round's value. The first round has no such value, and takes none."""
    iterations: int
    rate: float
    reach: float = 1.0
    """The expected length of the λ-return, as a share of a path. After that, a target trusts the learned value."""


class Targets(NamedTuple):
    costs: Tensor
    """`(dates, paths)`."""
    gradients: Tensor | None = None
    """`(dates, paths, state)` pathwise gradients of those costs, if they can be trusted."""


class ValueSample(ABC):
    """One round's states, and the targets there. It is all that a sort of problem supplies to `fit_value`.

    Args:
        key: Of this round's paths.
        generator: For any other random numbers.

    Attributes:
        states: `(dates, paths, state)`, on the dates of the network's grid.
    """

    network_class: ClassVar[type[ValueNetwork]] = ValueNetwork
    rounds: ClassVar[tuple[Round, ...]]
    states: Tensor

    def __init__(self, simulator: Simulator, key: tuple[int, ...], generator: torch.Generator) -> None:
        self.simulator, self.generator = simulator, generator
        self.batch_size = 512 // _thinning(simulator.problem)
        self.draw(key)

    @abstractmethod
    def draw(self, key: tuple[int, ...]) -> None:
        """Simulate the round's paths, and set `states`."""

    @abstractmethod
    def targets(self, bellman: Bellman, round: Round, is_smooth: bool) -> Targets:
        """From the value so far. Only where the problem `is_smooth` may they have gradients."""

    def finish(self, bellman: Bellman, round: Round) -> None:  # noqa: B027
        """After the last round, set whatever in the network is not found by regression."""

    def extras(self) -> tuple[str, ...]:
        """The problem's methods that the network reads beside the state."""
        return self._usable(self.states[:, :_FEWEST_PATHS])

    def inputs(self, extras: tuple[str, ...], states: Tensor, with_jacobians: bool) -> tuple[Tensor, Tensor]:
        """The network's `(dates, paths, inputs)`, and the `(dates, paths, any, state)` gradients of its extras."""
        (dates, paths, dim), inputs, jacobians = states.shape, [], []
        if not extras and self.network_class.reads_state:
            return states, states.new_empty(dates, paths, 0, dim)

        def read(_: int, t: Tensor, carry: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            return carry, self.network_class.inputs_at(self.simulator.problem, extras, t, x)

        scan = Scan(self.simulator, read, dates // 2)  # Such a step is a light one.
        for span in spans(dates, paths, dim):
            found = scan.apart(x := states[span].clone().requires_grad_(with_jacobians), first=span.start)
            rows = [gradients_of(each, x, keep=True)[0] for each in found[..., dim:].unbind(2) if with_jacobians]
            jacobians.append(torch.stack(rows, dim=2) if rows else x.new_empty(len(x), paths, 0, dim))
            inputs.append(found.detach())
        return torch.cat(inputs), torch.cat(jacobians)

    def _usable(self, states: Tensor) -> tuple[str, ...]:
        """The extras that the problem defines, and that are finite in these states, with their gradients."""
        usable = []
        for name in ("terminal_cost", "features"):
            if getattr(type(self.simulator.problem), name) is not getattr(Problem, name):
                try:
                    _, jacobians = self.inputs((name,), states[:1, :4], True)
                    if name == "terminal_cost" or jacobians[0, 0].numel() <= _MOST_FEATURE_GRADIENTS:
                        usable += [name] * all(each.isfinite().all() for each in self.inputs((name,), states, True))
                except Exception:  # A terminal cost need not accept the states of earlier dates.
                    continue
        return tuple(usable)


class FittingPaths(ValueSample):
    """The policy's own paths to the horizon, and the costs that remain along them.

    After the first round, the last value's martingale increments are taken out of those, and with them most noise.
    """

    rounds = (Round(0, 120, 2e-2), Round(4, 200, 1e-2), Round(8, 380, 6e-3))

    def draw(self, key: tuple[int, ...]) -> None:
        """Some paths start where others have been, so that a fixed start gets neighbours."""
        simulator = self.simulator
        paths = simulator.effort.value_points // simulator.grid.steps // _thinning(simulator.problem)
        paths = min(max(paths, _FEWEST_PATHS), _MOST_PATHS)
        batch = simulator.on_device(simulator.path_source().batch(paths, key))
        moved, generator = paths // _MOVED_SHARE, generator_for(*key)
        seen = simulator.paths(batch.rows(slice(moved, 2 * moved)), record=True).states
        dates = torch.randint(len(seen), (moved,), generator=generator)
        starts = torch.cat([seen[dates, torch.arange(moved)], batch.initial[moved:]])
        try:
            found = simulator.paths(Batch(starts, batch.noise), record=True)
        except Exception:  # A sound problem may refuse a state on a date when no path reaches it.
            found = simulator.paths(batch, record=True)
        # A late state can be ruinous on the first date, and its cost would then drown all the others in the fit.
        size = found.costs[moved:].abs().nan_to_num(0.0, 0.0).max()
        kept = found.costs.isfinite() & ((found.costs.abs() <= _OUTLIER * size) | (size == 0))
        self.states, self._ends, self._noise = found.states[:-1, kept], found.states[-1, kept], batch.noise[:, kept]

    def targets(self, bellman: Bellman, round: Round, is_smooth: bool) -> Targets:
        problem, x = self.simulator.problem, self._ends.clone().requires_grad_(is_smooth)
        draws = round.draws * (bellman.can_draw and is_recursive(problem.objective))
        (steps, paths, dim), noise = self.states.shape, noise_from(problem, self._noise, 0, self.states[0])
        with torch.set_grad_enabled(is_smooth), self.simulator.threads(), progress("targets", steps) as advance:
            cost = problem.terminal_cost(x).to(x)
            costs, gradients = [cost.detach()[None]], [gradients_of(cost, x)[0][None]]
            for span in reversed([*spans(steps, (1 + draws) * paths, dim)]):
                states = self.states[span].clone().requires_grad_(is_smooth)
                after, found = bellman.retrace(span.start, states, noise[span])
                x, cost, u = found[:, None].tensor_split([dim, dim + 1], dim=3)
                cost = cost[:, 0, :, 0]
                if draws:
                    others = bellman.draws_along(len(x), draws, paths, self.generator).flip(0)
                    q_values = bellman.q_values_along(span.start, x, u, torch.cat([self._noise[span, None], others], 1))
                    real, drawn = q_values[:, 0, :, 0], q_values[:, 1:, :, 0].transpose(0, 1)
                    cost = cost + (_objective_over_draws(problem.objective, drawn) - real)
                later = (after * gradients[-1][0].nan_to_num(0.0, 0.0, 0.0)).sum(1)
                gradients += gradients_of(cost.sum(0) + later, states)
                costs.append(costs[-1][0] + cost.detach().flip(0).cumsum(0).flip(0))
                advance(len(x))
        return Targets(torch.cat(costs[:0:-1]), torch.cat(gradients[:0:-1]) if is_smooth else None)


def is_recursive(objective: Objective) -> bool:
    """Whether the objective of a path is that of one step's cost plus the objective of the rest."""
    return objective.is_mean or isinstance(objective, Entropic)


def _objective_over_draws(objective: Objective, costs: Tensor) -> Tensor:
    if isinstance(objective, Entropic):
        return ((objective.aversion * costs).logsumexp(0) - math.log(len(costs))) / objective.aversion
    return costs.mean(0)


def _thinning(problem: Problem) -> int:
    """A gradient by many states says more, so fewer points will do."""
    return min(1 + problem.state_dim // 32, 3)
