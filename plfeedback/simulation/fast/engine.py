"""The engine that runs a transition in the kernel."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch.nn.functional import pad

from plfeedback.base.errors import line_of
from plfeedback.base.threads import torch_threads
from plfeedback.model.grid import TimeGrid
from plfeedback.model.laws import noise_from
from plfeedback.simulation.engine import Engine, Unsupported, weighted_sum, with_gradients
from plfeedback.simulation.fast.gradient import active_nodes, differentiate
from plfeedback.simulation.fast.kernel import NativeRollout, kernel
from plfeedback.simulation.fast.memory import Memory
from plfeedback.simulation.fast.program import assemble
from plfeedback.simulation.fast.steps import checked_trace
from plfeedback.simulation.fast.tables import Table, Tables
from plfeedback.simulation.fast.trace import Tracer
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Rollout, rollout
from plfeedback.simulation.transition import Transition


class FastEngine(Engine):
    """The fast path, for float32 on the CPU. To the kernel, the memory is more coordinates after the state.

    A path that indexes a table out of range, for which eager PyTorch raises an error, gets a cost of NaN.
    """

    name, is_compiled, is_thread_safe = "fast", True, True

    def __init__(self, transition: Transition, grid: TimeGrid) -> None:
        super().__init__(transition, grid)
        kernel()
        try:
            self._trace = checked_trace(transition, grid)
        except Exception as error:
            if isinstance(error, Unsupported):
                raise Unsupported(f"{error}{line_of(error)}") from error
            if "numpy()" in str(error):  # Torch's advice to detach would hide the gradient.
                raise Unsupported(f"a tensor is handed to NumPy{line_of(error)}") from error
            # Whatever it was, the eager engine either copes with it or reports it.
            summary = next(iter(str(error).splitlines()), "")
            raise Unsupported(
                f"tracing a step failed with {type(error).__name__}: {summary}{line_of(error)}"
            ) from error

    @classmethod
    def check_supports(cls, dtype: torch.dtype, device: torch.device) -> None:
        if (dtype, device.type) != (torch.float32, "cpu"):
            raise Unsupported(f"it needs float32 on the CPU, and this is {dtype} on {device.type}")

    def threads(self) -> AbstractContextManager[None]:
        return torch_threads(1)  # Torch's idle threads would compete with the kernel's own.

    @torch.no_grad()
    def run(self, batch: Batch, *, record: bool = False, first: int = 0, memory: Tensor | None = None) -> Rollout:
        native, given = self._trace.recording if record else self._trace.forward, self._input(batch, first, memory)
        costs, carried, controls, _ = native(given, self._tables_from(first), first=first)
        dim, times = batch.initial.shape[1], self.grid.times(batch.initial)[first : first + len(batch.noise) + 1]
        result = Rollout(times, carried[..., :dim], carried[..., dim:], controls, costs)
        if replay := self._replayed(batch, costs, first, memory, record=record):
            rows, eager = replay
            costs[rows] = eager.costs
            if record:
                carried[:, rows], controls[:, rows] = torch.cat([eager.states, eager.memory], 2), eager.controls.float()
        return result

    def through_first_steps(self, steps: int, batch: Batch, weights: Tensor, first: int, memory: Tensor) -> Tensor:
        if self._trace.limits_integers:  # Some paths may need the eager rollout.
            return super().through_first_steps(steps, batch, weights, first, memory)
        return self.weighted_cost(batch, weights, first, memory, steps if steps < len(batch.noise) else None)

    def weighted_cost(
        self, batch: Batch, weights: Tensor, first: int = 0, memory: Tensor | None = None, trained: int | None = None
    ) -> Tensor:
        self._check_weights(batch, weights)
        given, tables, trainable = self._input(batch, first, memory), self._tables_from(first), self._trace.trainable
        paths, channels = weights.shape[0], len(self.transition.channels)
        native, reached = self._trace.training(1 if weights.ndim == 1 else channels)
        seeds = (weights.T if weights.ndim == 2 else weights).float().contiguous()
        if missing := channels * paths - seeds.numel():  # The kernel reads a weight for every channel.
            seeds = pad(seeds, (0, missing))
        outcome = native(given, tables, seeds, trainable, first, trained)
        if replay := self._replayed(batch, outcome.costs, first, memory, record=False):
            rows, eager = replay
            others = self.weighted_cost(batch.rows(~rows), weights[~rows], first, _rows_of(memory, ~rows))
            return others + weighted_sum(eager.costs, weights[rows])
        gradients = dict(zip(trainable, outcome.gradients, strict=True))
        # Autograd would multiply the zero gradient of a mere threshold by slopes that may be infinite.
        reached = reached or trainable
        inputs = [tables[i].values for i in reached]
        return with_gradients(weighted_sum(outcome.costs, weights), inputs, [gradients[i] for i in reached])

    def mean_over_rows(
        self, losses: Callable[[Tensor], Tensor], parameters: Sequence[Tensor], example: Tensor
    ) -> Callable[[Tensor], Tensor]:
        try:
            return FastMean(losses, parameters, example)
        except Unsupported:
            return super().mean_over_rows(losses, parameters, example)

    def _input(self, batch: Batch, first: int, memory: Tensor | None) -> Batch:
        """The batch as the kernel reads it. The kernel trusts its arguments, so they are checked here."""
        (x, z), like, steps = batch, self._trace.sample, self.grid.steps
        if self._trace.memory_dim:
            x = torch.cat([x, self.transition.initial_memory(x) if memory is None else memory], dim=1)
        fits = x.shape[1:] == like.initial.shape[1:] and z.shape[1:] == (len(x), like.noise.shape[2])
        if not (fits and x.dtype == z.dtype == torch.float32 and 0 <= first <= steps - len(z)):
            raise ValueError(
                f"States {tuple(x.shape)} and noise {tuple(z.shape)} in {x.dtype}, from step {first} of {steps}, "
                "do not fit the problem that was traced."
            )
        return Batch(x, noise_from(self.transition.problem, z, first, x))

    def _tables_from(self, first: int) -> list[Table]:
        tables = self._trace.tables.evaluate()
        return [Table(table.values[first:], True) if first and table.timed else table for table in tables]

    def _replayed(
        self, batch: Batch, costs: Tensor, first: int, memory: Tensor | None, *, record: bool
    ) -> tuple[Tensor, Rollout] | None:
        """The paths whose integers may have been too large for the kernel, and their eager rollout."""
        if not self._trace.limits_integers or not (rows := costs[:, 0].isnan()).any():
            return None
        part, start = batch.rows(rows), _rows_of(memory, rows)
        try:
            return rows, rollout(self.transition, part, self.grid, record=record, first=first, memory=start)
        except (IndexError, RuntimeError):  # An index is out of range, which the NaN reports.
            return None


def _rows_of(memory: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if memory is None else memory[rows]


class FastMean:
    """`losses(rows).mean()` for float32 rows on the CPU, differentiable once by the parameters.

    The kernel runs it as the terminal cost of paths that take no step. Every other tensor that `losses` reads is taken
    as a constant. Nothing compares the result with eager PyTorch.

    Raises:
        Unsupported: With the reason.
    """

    def __init__(self, losses: Callable[[Tensor], Tensor], parameters: Sequence[Tensor], example: Tensor) -> None:
        self._tables, rows = Tables(example.new_zeros(1)), example[:2].clone()
        tracer = Tracer(0, self._tables, Memory())
        tracer.declare_weights(parameters)
        tracer.declare_input(rows, "state")
        graph, (loss,) = tracer.graph, tracer.result(tracer.run(losses, rows), (2,))
        loss, _ = tracer.guards.applied_to(loss)
        self._trainable = [index for index, shared in enumerate(self._tables.wanted) if shared.trainable]
        seeds = [(loss, graph.node("input", data=("gradient_in", rows.shape[1])))]
        _, accumulations = differentiate(graph, seeds, active_nodes(graph, (), self._trainable), self._trainable)
        self._native = NativeRollout([assemble(graph, [])], assemble(graph, [loss], (), accumulations))

    def __call__(self, rows: Tensor) -> Tensor:
        tables, weights = self._tables.evaluate(), torch.full((len(rows),), 1 / len(rows), dtype=torch.float32)
        outcome = self._native(Batch(rows, rows.new_empty(0, len(rows), 0)), tables, weights, self._trainable)
        return with_gradients(outcome.costs.mean(), [tables[i].values for i in self._trainable], outcome.gradients)
