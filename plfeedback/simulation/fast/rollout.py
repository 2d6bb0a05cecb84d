"""Traces a problem, a scheme and a policy, and runs them natively."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from plfeedback.core.grid import TimeGrid
from plfeedback.core.laws import noise_from
from plfeedback.core.problem import Problem
from plfeedback.core.scheme import ClosedLoop, Feedback, Scheme
from plfeedback.simulation.fast.build import kernel
from plfeedback.simulation.fast.consistency import Attributes, Traced, check_alike, check_batch_sizes
from plfeedback.simulation.fast.gradient import active_nodes, differentiate, tables_reached
from plfeedback.simulation.fast.graph import ZERO, Unsupported
from plfeedback.simulation.fast.guards import LARGE_INTEGERS
from plfeedback.simulation.fast.memory import Memory
from plfeedback.simulation.fast.native import NativeRollout
from plfeedback.simulation.fast.program import Program, assemble
from plfeedback.simulation.fast.tables import Table, Tables
from plfeedback.simulation.fast.trace import Tracer
from plfeedback.simulation.flagged import as_simulated, started
from plfeedback.simulation.known_gradient import with_gradients
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths, rollout


class FastRollout:
    """What `rollout` computes, for float32 on the CPU. It follows the policy's parameters and buffers as they change.

    A path that indexes a table out of range, for which `rollout` raises an error, gets a cost of NaN.

    Raises:
        Unsupported: With the reason, where the eager rollout must be used.
    """

    def __init__(self, problem: Problem, scheme: Scheme, policy: Feedback, grid: TimeGrid) -> None:
        problem, policy = as_simulated(problem, policy)
        self._started = partial(started, problem)
        kernel()
        self._grid, self._eager = grid, partial(rollout, problem, scheme, policy, grid=grid)
        self._problem, before = problem, Attributes(problem, scheme, policy)
        try:
            with torch.inference_mode(False), torch.enable_grad():
                self._trace = _checked_trace(problem, scheme, policy, grid)
        except Exception as error:
            before.restore()
            if isinstance(error, Unsupported):
                raise
            # Whatever it was, the eager rollout either copes with it or reports it.
            summary = next(iter(str(error).splitlines()), "")
            raise Unsupported(f"tracing a step failed with {type(error).__name__}: {summary}") from error

    @torch.no_grad()
    def paths(self, batch: Batch, *, record: bool, first: int = 0) -> Paths:
        """The batch's steps, taken from step `first` of the grid on, and then the terminal cost."""
        dim, batch = batch.initial.shape[1], Batch(self._started(batch.initial), batch.noise)
        run = self._trace.recording if record else self._trace.forward
        tables = self._tables_for(batch, first)
        outcome = run(_drawn(self._problem, batch, first), tables)
        times = self._grid.times(batch.initial)[first : first + len(batch.noise) + 1]
        if replay := self._replayed(batch, outcome.costs, first, record=record):
            rows, paths = replay
            outcome.costs[rows] = paths.costs
            if record:
                outcome.states[:, rows], outcome.controls[:, rows] = paths.states, paths.controls.float()
        return Paths(times, outcome.states[..., :dim], outcome.controls, outcome.costs)

    def weighted_cost(self, batch: Batch, weights: Tensor, first: int = 0) -> Tensor:
        """The weighted sum of the paths' costs, differentiable once with respect to the policy's parameters."""
        batch = Batch(self._started(batch.initial), batch.noise)
        if weights.shape != batch.initial.shape[:1]:
            raise ValueError(f"A batch of {len(batch.initial)} paths has weights of shape {tuple(weights.shape)}.")
        tables, trainable = self._tables_for(batch, first), self._trace.trainable
        drawn = _drawn(self._problem, batch, first)
        outcome = self._trace.training(drawn, tables, weights.float().contiguous(), trainable)
        if replay := self._replayed(batch, outcome.costs, first, record=False):
            rows, paths = replay
            others = self.weighted_cost(_part(batch, ~rows), weights[~rows], first)
            return others + paths.costs @ weights[rows]
        # Autograd would multiply the zero gradient of a mere threshold by slopes that may be infinite.
        reached = sorted(self._trace.reached) or trainable
        gradients = dict(zip(trainable, outcome.gradients, strict=True))
        inputs = [tables[i].values for i in reached]
        return with_gradients(outcome.costs @ weights, inputs, [gradients[i] for i in reached])

    def _replayed(self, batch: Batch, costs: Tensor, first: int, *, record: bool) -> tuple[Tensor, Paths] | None:
        """The paths whose integers may have been too large for the kernel, and their eager rollout."""
        if not self._trace.limits_integers or not (rows := costs.isnan()).any():
            return None
        try:
            return rows, self._eager(_part(batch, rows), record=record, first=first)
        except (IndexError, RuntimeError):  # An index is out of range, which the NaN reports.
            return None

    def _tables_for(self, batch: Batch, first: int) -> list[Table]:
        """The tables from step `first` on. The kernel trusts its arguments, so they are checked here."""
        (x, z), like, steps = batch, self._trace.sample, self._grid.steps
        fits = x.shape[1:] == like.initial.shape[1:] and z.shape[1:] == (len(x), like.noise.shape[2])
        if not (fits and x.dtype == z.dtype == torch.float32 and 0 <= first <= steps - len(z)):
            raise ValueError(
                f"States {tuple(x.shape)} and noise {tuple(z.shape)} in {x.dtype}, from step {first} of {steps}, "
                "do not fit the problem that was traced."
            )
        tables = self._trace.tables.evaluate()
        return [Table(table.values[first:], True) if first and table.timed else table for table in tables]


def _drawn(problem: Problem, batch: Batch, first: int = 0) -> Batch:
    """The batch as the kernel reads it, with the problem's noise in place of normals."""
    return Batch(batch.initial, noise_from(problem, batch.noise, first))


def _part(batch: Batch, rows: Tensor) -> Batch:
    return Batch(batch.initial[rows], batch.noise[:, rows])


def _checked_trace(problem: Problem, scheme: Scheme, policy: Feedback, grid: TimeGrid) -> "_Trace":
    trace = _Trace(problem, scheme, policy, grid, Memory(), paths=2, lane=0)
    after_one = Attributes(problem, scheme, policy)
    with torch.no_grad():
        other = _Trace(problem, scheme, policy, grid, trace.memory.successor(), paths=4, lane=3)
        after_one.check_unchanged()
        check_alike(trace.program, other.program)
        check_batch_sizes(problem, scheme, policy, grid, other.sample, trace.memory.size // 2)
        trace.check_integers(_sample(problem, scheme, grid, 64))
    return trace


def _sample(problem: Problem, scheme: Scheme, grid: TimeGrid, paths: int) -> Batch:
    """The first few steps of a batch, as the kernel reads them."""
    generator = torch.Generator().manual_seed(paths)
    x = problem.initial.transform(torch.randn(paths, problem.initial.noise_dim, generator=generator))
    normals = problem.noise_dim + scheme.extra_normals(problem)
    noise = torch.randn(min(grid.steps, 3), normals, paths, generator=generator).transpose(1, 2)
    return _drawn(problem, Batch(x, noise))


class _Trace:
    """One step and the terminal cost in a single graph, from row `lane` of a batch of `paths`."""

    def __init__(
        self, problem: Problem, scheme: Scheme, policy: Feedback, grid: TimeGrid, memory: Memory, paths: int, lane: int
    ) -> None:
        self.sample, self.memory = _sample(problem, scheme, grid, paths), memory
        start, times = self.sample.initial, grid.times(self.sample.initial)[:-1]
        if start.dtype != torch.float32:
            raise Unsupported(f"the problem or policy computes in {start.dtype}")
        self.tables = Tables(times)
        tracer = Tracer(lane, self.tables, memory)
        tracer.declare_weights((*policy.parameters(), *policy.buffers()) if isinstance(policy, nn.Module) else ())

        def inputs() -> tuple[Tensor, Tensor, Tensor]:
            """New ones for each call, so that no call can use what an earlier one kept."""
            memory.end_call()
            t, z = times[-1 if lane else 0].clone(), self.sample.noise[0].clone()
            # With gradients asked for, the tracer can tell where no_grad would have cut them.
            x = start.detach().contiguous().clone().requires_grad_()
            tracer.declare_shared(t, self.tables.clock)
            tracer.declare_input(x, "state")
            tracer.declare_input(z, "noise")
            return t, x, z

        t, x, z = inputs()
        state, cost = tracer.run(scheme.step, ClosedLoop(problem, policy), t, x.new_tensor(grid.dt), x, z)
        self._state, (cost,) = tracer.result(state, x.shape), tracer.result(cost, (paths,))
        if state.dtype != torch.float32:
            raise Unsupported(f"the next state is in {state.dtype}")
        self._cost, self._on_integers = tracer.guards.applied_to(cost)
        self._control = tracer.result(tracer.run(policy, *inputs()[:2]), (paths, problem.controls.dim))
        tracer.guards.applied_to(ZERO)  # The step has the policy's conditions already.
        (cost,) = tracer.result(tracer.run(problem.terminal_cost, inputs()[1]), (paths,))
        cost, self._on_final_integers = tracer.guards.applied_to(cost)
        self._terminal = [cost]
        memory.end_call()
        self._graph, self.limits_integers = tracer.graph, bool(self._on_integers or self._on_final_integers)
        self.trainable = [index for index, shared in enumerate(self.tables.wanted) if shared.trainable]
        self.reached: set[int] = set()
        """The tables that a gradient reaches, once `training` has been built."""
        results = [*self._state, self._cost, *self._control, *self._terminal]
        self.program = Traced(self._graph, results, self.tables.rehearse())

    def check_integers(self, batch: Batch) -> None:
        """Refuses integers that are too large as a rule, and not only on the odd path."""
        if self.limits_integers:
            graph = self._graph
            step, final = (
                graph.sum([graph.apply("eq", condition, ZERO) for condition in conditions])
                for conditions in (self._on_integers, self._on_final_integers)
            )
            count = NativeRollout(assemble(graph, [*self._state, step]), assemble(graph, [final]))
            if count(batch, self.program.tables).costs.any():
                raise Unsupported(LARGE_INTEGERS)

    def _native(self, build: Callable[[list[int]], Program], extra: list[int]) -> NativeRollout:
        return NativeRollout(build([*self._state, self._cost, *extra]), build(self._terminal), len(extra))

    @cached_property
    def forward(self) -> NativeRollout:
        return self._native(lambda results: assemble(self._graph, results), [])

    @cached_property
    def recording(self) -> NativeRollout:
        return self._native(lambda results: assemble(self._graph, results), self._control)

    @cached_property
    def training(self) -> NativeRollout:
        graph, dim = self._graph, len(self._state)
        # States that the policy never moves, such as prices, need no gradient.
        moved: set[int] = set()
        while True:
            active = active_nodes(graph, moved, self.trainable)
            reached = {i for i, node in enumerate(self._state) if node in active}
            if reached == moved:
                break
            moved = reached
        incoming = [graph.node("input", data=("gradient_in", i)) for i in range(dim + 1)]

        def with_gradient(results: list[int]) -> Program:
            seeds = list(zip(results, incoming[-len(results) :], strict=True))
            by_state, accumulations = differentiate(graph, seeds, active, self.trainable)
            self.reached |= tables_reached(graph, accumulations)
            return assemble(graph, results, [by_state.get(i, ZERO) for i in range(dim)], accumulations)

        return self._native(with_gradient, [])
