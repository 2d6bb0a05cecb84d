"""Simulates what a problem's side constraints measure, as further channels of cost."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from plfeedback.base.devices import constant, is_seen_to_fail, sent
from plfeedback.base.errors import InputError, TrainingError
from plfeedback.base.precision import full_precision, like, precise, widened
from plfeedback.model.constraints import Always, Chance, Constraint, Expectation, dates_of, margins_at, times_off
from plfeedback.model.conversion import copy_with
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.simulation.formulation import Formulation, Part
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import grid_of
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs, Transition, Wrapper

_NUMBERS_RECORDED = 1 << 22


class HowToConstrain(Part):
    """By default a sort of problem can have no side constraints."""

    def obstacle_to_constraints(self) -> str | None:
        return "this sort of problem has a step of its own. Write it as a DiscreteProblem, or add a penalty to its cost"

    def constraints(self) -> dict[str, Constraint]:
        """The problem's own, with functions that take all of `(t, dt, x, u)` or `(t, x)`."""
        return dict(self.problem.side_constraints())

    def paying(self, stage: Callable[..., Tensor], dt: float) -> Problem:
        """A copy of the problem whose steps of length `dt` pay this `stage(t, dt, x, u)`, and nothing else."""
        nothing = {"realised_cost": lambda t, dt, x, u, z: x.new_zeros(len(x)), "control_variate": lambda *_: None}
        return copy_with(self.problem, {"stage_cost": stage} | nothing)

    def shares(self) -> Tensor | None:
        """What each date after the first counts for in a `Chance`. `None` if a path must keep it on all together."""
        return None


class Limit(NamedTuple):
    """A constraint as plain numbers, which says what the outcomes of paths mean.

    The outcome of an `Expectation` is `(paths,)` amounts. That of the others is `(paths, dates, k)` margins.
    """

    kind: type
    bound: float
    sign: float
    """1 if the level may be at most the bound, and -1 if it must be at least that."""
    shares: Tensor | None = None

    def events(self, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The least margin of each of `(paths, events)` that pass or fail, and what each event counts for."""
        if self.shares is None:
            return margins.flatten(1).amin(1, keepdim=True), margins.new_ones(1)
        return margins.amin(2), like(self.shares, margins)

    def levels(self, outcome: Tensor) -> Tensor:
        """`(paths,)` numbers whose mean is the exact level."""
        if self.kind is Expectation:
            return outcome
        least, shares = self.events(outcome)
        return 1 - (least < 0).to(outcome) @ shares

    def excess(self, outcome: Tensor) -> Tensor:
        """By how much these paths' level breaks the limit. It is negative where there is slack."""
        return self.sign * (self.levels(outcome).mean() - self.bound)


def limits_of(problem: Problem) -> dict[str, Limit]:
    how = HowToConstrain.of(problem)

    def limit(each: Constraint) -> Limit:
        if isinstance(each, Expectation):
            return Limit(Expectation, each.limit, -1.0 if each.at_most is None else 1.0)
        return Limit(Chance, each.limit, -1.0, how.shares()) if isinstance(each, Chance) else Limit(Always, 1.0, -1.0)

    return {name: limit(each) for name, each in how.constraints().items()}


def channel(name: str) -> str:
    """The key of a constraint's outcome. It cannot be that of the problem's own cost."""
    return f"constraint {name}"


def check_dates(problem: Problem, grid: TimeGrid) -> None:
    for name, each in HowToConstrain.of(problem).constraints().items():
        for time in () if isinstance(each, Expectation) else times_off(each, grid):
            remedy = "Give its times in the problem's own unit, from start_time to the horizon"
            if grid.start < time < grid.end:
                before = grid.start + (time - grid.start) // grid.dt * grid.dt
                remedy = f"Use {before:.7g} or {before + grid.dt:.7g}, or choose time_steps so that it is one"
            raise InputError(
                f"The constraint {name!r} of {type(problem).__name__} counts at t = {time:.7g}, which is not a date of "
                f"the {grid.steps:,} steps from {grid.start:g} to {grid.end:g}. {remedy}."
            )


def steps_through_dates(problem: Problem, steps: int) -> int:
    """The fewest from this many on whose dates include every time that a constraint names, if a few more will do."""
    timed = [each for each in HowToConstrain.of(problem).constraints().values() if not isinstance(each, Expectation)]
    grids = (grid_of(problem, each) for each in range(steps, 4 * steps))
    return next((grid.steps for grid in grids if not any(times_off(each, grid) for each in timed)), steps)


class Tally(Wrapper):
    """Pays each `Expectation` into a channel, and each margin at the horizon into another.

    The margins at the start of a step go into the memory, where a recorded rollout shows them. With `is_weighted` they
    are instead multiplied by further columns of the noise, and paid into the last channel. Any function of the
    outcomes then has the gradient of a weighted sum of channels, which is all that an engine can differentiate.
    """

    def __init__(self, inner: Transition, grid: TimeGrid, columns: dict[str, int], *, is_weighted: bool) -> None:
        super().__init__(inner)
        how = HowToConstrain.of(self.problem)
        self._grid, self._is_weighted, constraints = grid, is_weighted, how.constraints()
        self.means = {name: each for name, each in constraints.items() if isinstance(each, Expectation)}
        margins = {name: each for name, each in constraints.items() if not isinstance(each, Expectation)}
        self.early = {name: each for name, each in margins.items() if dates_of(each, grid)[0] < grid.steps}
        self.final = {name: each for name, each in margins.items() if dates_of(each, grid)[-1] == grid.steps}
        self.width = sum(columns[name] for name in self.early)
        finals = [f"{channel(name)} [{k}]" for name in self.final for k in range(columns[name])]
        self._finals, self.channels = finals, (inner.channels[0], *map(channel, self.means), *finals, "margins")
        self._paying = {
            name: Formulation.of(how.paying(each.stage, grid.dt)).transition(self.scheme, self.policy)
            for name, each in self.means.items()
            if each.stage
        }

    @property
    def normals(self) -> int:
        return self.inner.normals + self.width * self._is_weighted

    def initial_memory(self, x: Tensor) -> Tensor:
        return torch.cat([self.inner.initial_memory(x), x.new_zeros(len(x), self.width * (not self._is_weighted))], 1)

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        return self.inner.control(t, x, self._inner(memory))

    def with_control(self, control: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Self:
        """The control is given a memory as wide as this transition's, and not the inner one's."""
        return super().with_control(
            lambda t, x, inner: control(t, x, pad(inner, (0, self.width * (not self._is_weighted))))
        )

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        controls, (z, weights) = [], z.tensor_split([self.inner.normals], 1)

        def recording(*place: Tensor) -> Tensor:
            controls.append(self.inner.control(*place))
            return controls[-1]

        after, memory, costs = self.inner.with_control(recording).step(t, dt, x, self._inner(memory), z)
        for name, paying in self._paying.items():  # The same step, so that the scheme adds it up as it does the cost.
            replayed = paying.with_control(partial(_next_of, iter(controls)))
            costs = costs | {channel(name): replayed.step(t, dt, x, x[:, :0], z)[2][paying.channels[0]]}
        if not self.early:
            return after, memory, costs
        margins = torch.cat([margins_at(each, self._grid, t, x) for each in self.early.values()], 1)
        if self._is_weighted:
            return after, memory, costs | {"margins": (weights * margins).sum(1)}
        return after, torch.cat([memory, margins], 1), costs

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        costs, end = self.inner.terminal_costs(x, self._inner(memory)), constant(self._grid.end, x)
        costs = costs | {channel(name): each.terminal(x) for name, each in self.means.items() if each.terminal}
        margins = [column for each in self.final.values() for column in margins_at(each, self._grid, end, x).unbind(1)]
        return costs | dict(zip(self._finals, margins, strict=True))

    def _inner(self, memory: Tensor) -> Tensor:
        return memory if self._is_weighted else memory[:, : memory.shape[1] - self.width]


def _next_of(controls: Any, *_: Tensor) -> Tensor:
    return next(controls)


class Outcomes:
    """A simulator's paths, as its problem's cost and the outcome of each constraint. `outcomes_of` keeps one."""

    def __init__(self, simulator: Simulator) -> None:
        problem, grid = simulator.problem, simulator.grid
        check_dates(problem, grid)
        constraints = HowToConstrain.of(problem).constraints()
        margins = {name: each for name, each in constraints.items() if not isinstance(each, Expectation)}
        x = problem.initial.transform(torch.ones(2, problem.initial.noise_dim)).to(simulator.dtype).to(simulator.device)
        with torch.no_grad():
            columns = {
                name: margins_at(each, grid, x.new_tensor(grid.start), x).shape[1] for name, each in margins.items()
            }
        self._columns, self._dates = columns, {name: dates_of(each, grid) for name, each in margins.items()}
        self._wrap = partial(Tally, grid=grid, columns=columns)
        self._is_training = getattr(simulator.policy, "training", False)
        self.simulator = simulator.derived(wrap=partial(self._wrap, is_weighted=False), training=self._is_training)
        self.simulator.verify(steps=grid.steps)

    @cached_property
    def _weighted(self) -> Simulator:
        weighted = self.simulator.derived(wrap=partial(self._wrap, is_weighted=True), training=self._is_training)
        weighted.verify(steps=weighted.grid.steps, gradients=True)
        return weighted

    def __call__(self, batch: Batch) -> Costs:
        """On the CPU and in float64, with the paths on the first axis."""
        return {key: precise(each) for key, each in self.unread(batch).items()}

    def unread(self, batch: Batch) -> Costs:
        """The same, left on the simulator's device."""
        simulator = self.simulator
        tally: Any = simulator.transition
        numbers = simulator.grid.steps * (simulator.problem.state_dim + simulator.problem.controls.dim + tally.width)
        size = max(_NUMBERS_RECORDED // numbers, 64) if tally.early else len(batch.initial)
        runs = (
            simulator.run(batch.rows(slice(first, first + size)), record=bool(tally.early))
            for first in range(0, len(batch.initial), size)
        )
        parts = [
            self._gathered(each.costs, each.memory[1:, :, -tally.width :] if tally.early else None) for each in runs
        ]
        return parts[0] if len(parts) == 1 else {key: torch.cat([each[key] for each in parts]) for key in parts[0]}

    def finite(self, batch: Batch) -> Costs:
        """The same, where the problem's own cost is known to be finite. An error names a constraint that is not."""
        for key, outcome in (found := self(batch)).items():
            if not outcome.isfinite().all():
                raise TrainingError(
                    f"The {key} of {type(self.simulator.problem).__name__} is not finite on some paths. Look in its "
                    "function for a division by zero, or a log or root of a negative number, and clamp its argument."
                )
        return found

    def differentiable(self, function: Callable[[Costs], Tensor], outcomes: Costs, batch: Batch) -> Tensor:
        """A function of a batch's outcomes, differentiable by the policy's parameters."""
        with full_precision(self.simulator.device):
            if is_seen_to_fail(total := total_of(outcomes)) or not torch.is_grad_enabled():
                return function(outcomes) + 0 * total
            leaves = {key: each.detach().requires_grad_() for key, each in outcomes.items()}
            if not (value := function(leaves)).requires_grad:
                return value
            slopes = torch.autograd.grad(value, [*leaves.values()], materialize_grads=True)
        weights, by_date = self._scattered(dict(zip(leaves, slopes, strict=True)))
        batch = self.simulator.on_device(batch)
        noise = (
            torch.cat([batch.noise.mT, *(each.to(batch.noise) for each in by_date)], 1).mT if by_date else batch.noise
        )
        weighted = self._weighted.weighted_cost(Batch(batch.initial, noise), weights)
        return value.detach().to(weighted) + (weighted - weighted.detach())

    def _gathered(self, costs: Tensor, early: Tensor | None) -> Costs:
        """From `(paths, channels)` costs, and the `(steps, paths, width)` margins at the start of each step."""
        tally: Any = self.simulator.transition
        costs, sums = widened(costs), 1 + len(tally.means)
        found = dict(zip(tally.channels[:sums], costs[:, :sums].unbind(1), strict=True))
        last = dict(zip(tally.final, costs[:, sums:-1].split(self._sizes(tally.final), 1), strict=False))
        before = dict(zip(tally.early, () if early is None else early.split(self._sizes(tally.early), 2), strict=True))
        for name, dates in self._dates.items():
            steps = _index(dates[: len(dates) - (name in last)], costs)
            parts = [widened(before[name][steps]).transpose(0, 1)] if name in before else []
            found[channel(name)] = torch.cat(parts + ([last[name][:, None]] if name in last else []), 1)
        return found

    def _scattered(self, slopes: Costs) -> tuple[Tensor, list[Tensor]]:
        """The reverse: the weights of the channels, and `(steps, k, paths)` weights of each constraint's margins."""
        tally: Any = self.simulator.transition
        sums = [slopes[key][:, None] for key in tally.channels[: 1 + len(tally.means)]]
        weights = torch.cat(
            [*sums, *(slopes[channel(name)][:, -1] for name in tally.final), torch.ones_like(sums[0])], 1
        )
        by_date = []
        for name in tally.early:
            dates = self._dates[name][: len(self._dates[name]) - (name in tally.final)]
            by_date.append(weights.new_zeros(self.simulator.grid.steps, self._columns[name], len(weights)))
            by_date[-1][_index(dates, weights)] = slopes[channel(name)][:, : len(dates)].permute(1, 2, 0)
        return weights, by_date

    def _sizes(self, names: dict[str, Any]) -> list[int]:
        return [self._columns[name] for name in names] or [0]


def _index(dates: list[int], into: Tensor) -> Tensor:
    return sent(torch.tensor(dates, dtype=torch.long), into.device)


def total_of(outcomes: Costs) -> Tensor:
    """A number that is finite only if they all are."""
    return torch.stack([each.sum() for each in outcomes.values()]).sum()


_kept: WeakKeyDictionary[Simulator, tuple[object, Outcomes]] = WeakKeyDictionary()


def outcomes_of(simulator: Simulator) -> Outcomes:
    """The same object for as long as the simulator is unchanged, since a new one needs a new trace."""
    if simulator not in _kept or _kept[simulator][0] != (simulator.revision, simulator.engine):
        _kept[simulator] = (simulator.revision, simulator.engine), Outcomes(simulator)
    return _kept[simulator][1]
