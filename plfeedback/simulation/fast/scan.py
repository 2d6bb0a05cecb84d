"""Runs the loop of a `Scan` in the kernel, and differentiates it by each path's own inputs.

The way back is a second program that runs forwards over the reversed steps. It carries the gradient, and works each
step out again from its inputs. So no tape grows with the horizon.
"""

import copy
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from plfeedback.simulation.engine import Unsupported
from plfeedback.simulation.fast.gradient import active_nodes, differentiate
from plfeedback.simulation.fast.graph import ZERO, Node, Scalar
from plfeedback.simulation.fast.kernel import NativeRollout
from plfeedback.simulation.fast.memory import Memory
from plfeedback.simulation.fast.program import assemble
from plfeedback.simulation.fast.tables import Shared, Table, Tables
from plfeedback.simulation.fast.trace import Tracer
from plfeedback.simulation.paths import Batch


class FastScan:
    """One trace of `function(step, t, carry, *rows)`, for float32 on the CPU. It follows changes in `weights`.

    Args:
        times: Of the steps that it may take.
        examples: A `(paths, any)` carry and rows, on the step `first`.
        drops_nan: Whether a gradient that is not finite counts as zero for the steps before.

    Raises:
        Unsupported: With the reason.
    """

    @torch.no_grad()
    def __init__(
        self,
        function: Callable[..., tuple[Tensor, Tensor]],
        weights: Sequence[Tensor],
        times: Tensor,
        first: int,
        examples: Sequence[Tensor],
        drops_nan: bool,
    ) -> None:
        if any(each.dtype != torch.float32 for each in examples):
            raise Unsupported("an input is not in float32")
        self._tables, self._drops_nan, steps = Tables(times), drops_nan, torch.arange(len(times))
        self._widths = [each.shape[1] for each in examples]
        tracer, step, t = Tracer(0, self._tables, Memory()), steps[first].clone(), times[first].clone()
        tracer.declare_shared(t, self._tables.clock)
        tracer.declare_shared(step, Shared(steps, dtype=steps.dtype, timed=True))
        for each in weights:
            tracer.declare_shared(each, Shared(each, None, tuple(each.shape), each.dtype, mutable=True))
        inputs = [each[[0, 0]] for each in examples]
        for each, start in zip(inputs, accumulate(self._widths, initial=0), strict=False):
            tracer.declare_input(each, "state", start)
        carry, outputs = tracer.run(function, step, t, *inputs)
        self._graph, (is_valid, on_integers) = tracer.graph, tracer.guards.applied_to(tracer.graph.one)
        if tracer.escapes.reads_the_time or on_integers:
            raise Unsupported("Python reads the time, or an integer may be too large")
        self._carry = tracer.result(carry, inputs[0].shape)
        self._outputs = [self._graph.apply("mul", n, is_valid) for n in tracer.result(outputs, (2, outputs.shape[1]))]
        self._forward = self._native(self._carry, self._outputs, lambda i: i, len(self._carry))
        self._backward: dict[tuple[bool, ...], NativeRollout] = {}
        self._tables.evaluate()

    def __call__(self, first: int, carry: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor]:
        """The last carry and `(steps, paths, any)` outputs, from `(steps, paths, any)` rows that start on `first`."""
        # The kernel trusts its arguments.
        shapes = [(len(rows[0]), len(carry), width) for width in self._widths[1:]]
        if [each.shape for each in rows] != shapes or carry.shape[1] != self._widths[0]:
            raise ValueError(f"Rows of shapes {[tuple(each.shape) for each in rows]} do not fit the trace.")
        with torch.no_grad():
            steps = slice(first, first + len(rows[0]))
            tables = [Table(each.values[steps], True) if each.timed else each for each in self._tables.evaluate()]
        if any(each.timed and len(each.values) != len(rows[0]) for each in tables):
            raise ValueError(f"The steps from {steps.start} to {steps.stop} go beyond the trace.")
        wanted = tuple(each.requires_grad and torch.is_grad_enabled() for each in rows)
        return _Differentiated.apply(self, tables, wanted, carry.float(), *(each.float() for each in rows))

    @property
    def is_one_number(self) -> bool:
        """Whether each step stands alone and gives one number. Its gradient is then found in the same pass."""
        return not self._carry and len(self._outputs) == 1

    def forward(self, tables: list[Table], carry: Tensor, rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The carries before and after each step, and the outputs."""
        return _run(self._forward, tables, carry, rows)

    def backward(
        self, tables: list[Table], wanted: tuple[bool, ...], by_carry: Tensor, rows: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor | None], Tensor]:
        """The gradients by the first carry and by the `wanted` rows, and then the outputs if they are one number.

        Args:
            rows: The carry before each step, the steps' own rows, and the gradient by their outputs.
        """
        if wanted not in self._backward:
            self._backward[wanted] = self._differentiated(wanted)
        if self._carry:
            tables = [Table(each.values.flip(0), True) if each.timed else each for each in tables]
            rows = [each.flip(0) for each in rows]
        by_carries, found = _run(self._backward[wanted], tables, by_carry, rows)
        widths = [width * is_wanted for width, is_wanted in zip(self._widths[1:], wanted, strict=True)]
        *parts, outputs = (found.flip(0) if self._carry else found).split([*widths, int(self.is_one_number)], dim=2)
        return by_carries[-1], [part if w else None for part, w in zip(parts, wanted, strict=True)], outputs

    def _differentiated(self, wanted: tuple[bool, ...]) -> NativeRollout:
        graph, carried, ends = self._graph, len(self._carry), [*accumulate(self._widths)]
        columns = [i for start, end, w in zip(ends, ends[1:], wanted, strict=False) if w for i in range(start, end)]
        results = [*self._carry, *self._outputs]
        incoming = [graph.node("input", data=("state", ends[-1] + i)) for i in range(len(results))]
        active = active_nodes(graph, {*range(carried), *columns}, ())
        found, _ = differentiate(graph, [*zip(results, incoming, strict=True)], active, ())
        by_carry = [Scalar(graph, found.get(i, ZERO)) for i in range(carried)]
        by_carry = [(each - each).equals(0).where(each, 0) if self._drops_nan else each for each in by_carry]
        recorded = [found.get(i, ZERO) for i in columns] + self._outputs * self.is_one_number

        def place(i: int) -> int:
            """The gradient by the carry moves to the front, where the kernel carries it."""
            return i + carried if i < ends[-1] else i - ends[-1] if i < ends[-1] + carried else i

        return self._native([each.number for each in by_carry], recorded, place, carried)

    def _native(
        self, carry: list[int], recorded: list[int], place: Callable[[int], int], carried: int
    ) -> NativeRollout:
        """The kernel carries the first inputs, as it does a state. It reads the others as it does noise."""

        def placed(node: Node) -> Node:
            i = place(node.data[1])
            return node._replace(data=("state", i) if i < carried else ("noise", i - carried))

        graph = copy.copy(self._graph)
        graph.nodes = [placed(node) if node.op == "input" else node for node in graph.nodes]
        return NativeRollout([assemble(graph, [*carry, *recorded])], assemble(graph, []), 0, len(recorded))


def _run(native: NativeRollout, tables: list[Table], carry: Tensor, rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    outcome = native(Batch(carry, torch.cat([each.transpose(1, 2) for each in rows], dim=1).transpose(1, 2)), tables)
    return outcome.states, outcome.controls


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, scan: FastScan, tables: list[Table], wanted: tuple[bool, ...], carry: Tensor, *rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        context.call = scan, tables, wanted
        if scan.is_one_number and any(wanted):
            ones = carry.new_ones(()).expand(*rows[0].shape[:2], 1)
            _, context.slopes, outputs = scan.backward(tables, wanted, carry, [*rows, ones])
            return carry.clone(), outputs.clone()
        carries, outputs = scan.forward(tables, carry, rows)
        context.save_for_backward(carries[:-1], *rows)
        return carries[-1].clone(), outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, by_carry: Tensor, by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        scan, tables, wanted = context.call
        if scan.is_one_number and any(wanted):
            by_rows = [None if each is None else each * by_outputs for each in context.slopes]
        else:
            by_carry, by_rows, _ = scan.backward(tables, wanted, by_carry, [*context.saved_tensors, by_outputs])
        return None, None, None, by_carry, *by_rows
