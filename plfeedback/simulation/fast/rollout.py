"""Traces a problem, a scheme and a policy, and runs them natively."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from plfeedback.core.grid import TimeGrid
from plfeedback.core.problem import Problem
from plfeedback.core.scheme import ClosedLoop, Feedback, Scheme
from plfeedback.simulation.fast.build import kernel
from plfeedback.simulation.fast.gradient import active_nodes, differentiate
from plfeedback.simulation.fast.graph import ZERO, Unsupported
from plfeedback.simulation.fast.native import NativeRollout
from plfeedback.simulation.fast.program import Program, assemble
from plfeedback.simulation.fast.tables import Shared, Table, Tables
from plfeedback.simulation.fast.trace import Tracer
from plfeedback.simulation.known_gradient import with_gradients
from plfeedback.simulation.noise import Batch
from plfeedback.simulation.rollout import Paths


class FastRollout:
    """What `rollout` computes, for float32 on the CPU. It follows the policy's parameters and buffers as they change.

    Raises:
        Unsupported: With the reason, where the eager rollout must be used.
    """

    def __init__(self, problem: Problem, scheme: Scheme, policy: Feedback, grid: TimeGrid) -> None:
        kernel()
        self._grid = grid
        try:
            with torch.inference_mode(False), torch.enable_grad():
                self._trace = _Trace(problem, scheme, policy, grid, paths=2, lane=0)
                self._check_against(_Trace(problem, scheme, policy, grid, paths=3, lane=2))
        except Unsupported:
            raise
        except Exception as error:  # Whatever it was, the eager rollout either copes with it or reports it.
            raise Unsupported(f"tracing a step failed with {type(error).__name__}: {error}") from error

    def _check_against(self, other: "_Trace") -> None:
        """A second trace, of another row at another time, differs if Python code did what tracing cannot see."""
        ours, theirs = (t.recording(other.sample, t.tables.evaluate())[:3] for t in (self._trace, other))
        if not all(torch.allclose(a, b, rtol=0, atol=0, equal_nan=True) for a, b in zip(ours, theirs, strict=True)):
            raise Unsupported("a step depends on the batch's size or order, or on state that is kept in Python")

    @torch.no_grad()
    def paths(self, batch: Batch, *, record: bool, first: int = 0) -> Paths:
        """The batch's steps, taken from step `first` of the grid on, and then the terminal cost."""
        run = self._trace.recording if record else self._trace.forward
        outcome = run(batch, self._tables_from(first))
        times = self._grid.times(batch.initial)[first : first + len(batch.noise) + 1]
        return Paths(times, outcome.states, outcome.controls, outcome.costs)

    def weighted_cost(self, batch: Batch, weights: Tensor, first: int = 0) -> Tensor:
        """The weighted sum of the paths' costs, differentiable once with respect to the policy's parameters."""
        tables, trainable = self._tables_from(first), self._trace.trainable
        outcome = self._trace.training(batch, tables, weights.float().contiguous(), trainable)
        return with_gradients(outcome.costs @ weights, [tables[i].values for i in trainable], outcome.gradients)

    def _tables_from(self, first: int) -> list[Table]:
        tables = self._trace.tables.evaluate()
        return [Table(table.values[first:], True) if first and table.timed else table for table in tables]


class _Trace:
    """One step and the terminal cost in a single graph, from row `lane` of a batch of `paths`."""

    def __init__(
        self, problem: Problem, scheme: Scheme, policy: Feedback, grid: TimeGrid, paths: int, lane: int
    ) -> None:
        generator = torch.Generator().manual_seed(paths)
        x = problem.initial.transform(torch.randn(paths, problem.initial.noise_dim, generator=generator))
        normals = problem.noise_dim + scheme.extra_normals(problem)
        self.sample = Batch(x.clone(), torch.randn(min(grid.steps, 3), paths, normals, generator=generator))
        times = grid.times(x)[:-1]
        t, z = times[-1 if lane else 0].clone(), self.sample.noise[0].clone()
        # With gradients asked for, the tracer can tell where no_grad would have cut them.
        x = x.contiguous().clone().requires_grad_()

        tracer, clock = Tracer(lane), Shared(timed=True)
        tracer.declare_shared(t, clock)
        tracer.declare_input(x, "state")
        tracer.declare_input(z, "noise")
        for tensor in (*policy.parameters(), *policy.buffers()) if isinstance(policy, nn.Module) else ():
            if not tracer.is_constant(tensor):
                raise Unsupported("two of the policy's parameters share memory")
            tracer.declare_shared(tensor, Shared(source=tensor, mutable=True, trainable=tensor.requires_grad))

        state, cost = tracer.run(scheme.step, ClosedLoop(problem, policy), t, x.new_tensor(grid.dt), x, z)
        self._state, (self._cost,) = tracer.result(state), tracer.result(cost)
        self._control = tracer.result(tracer.run(policy, t, x))
        self._terminal = tracer.result(tracer.run(problem.terminal_cost, x))
        self._graph = tracer.graph
        self.tables = Tables(tracer.tables, clock, times)
        self.trainable = [index for shared, index in tracer.tables.items() if shared.trainable]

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
            return assemble(graph, results, [by_state.get(i, ZERO) for i in range(dim)], accumulations)

        return self._native(with_gradient, [])
