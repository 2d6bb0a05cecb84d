"""Traces a transition into programs for the kernel, and checks that the trace holds for every step.

A trace cannot see a branch on the batch's size or on the gradient mode, nor a counter in an attribute. So the step is
run again in other circumstances, and must take the same course.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from plfeedback.model.controls import Box
from plfeedback.model.grid import TimeGrid
from plfeedback.model.laws import noise_from
from plfeedback.simulation.engine import Unsupported
from plfeedback.simulation.fast.gradient import active_nodes, differentiate, tables_reached
from plfeedback.simulation.fast.graph import ZERO, Graph, Matrix
from plfeedback.simulation.fast.guards import LARGE_INTEGERS
from plfeedback.simulation.fast.kernel import NativeRollout
from plfeedback.simulation.fast.memory import Memory
from plfeedback.simulation.fast.program import Program, assemble, needed
from plfeedback.simulation.fast.tables import Table, Tables
from plfeedback.simulation.fast.trace import Tracer
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.transition import Costs, Transition, by_channel, weights_in
from plfeedback.simulation.watch import WHOLE, Holder, Snapshot

_MOST_STEPS = 2048
"""That are traced one by one."""
_VARIES = "a step depends on the batch's size or order, on the gradient mode, or on state that is kept in Python"
# The large batch has this many paths, or as many as give this many intermediate values.
_MOST_PATHS, _MOST_VALUES = 1 << 14, 1 << 22
_ROUNDING = 5e-7


class _Traced(NamedTuple):
    graph: Graph
    results: list[int]
    tables: list[Table]


class _Step(NamedTuple):
    state: tuple[int, ...]
    """With the memory after it."""
    costs: tuple[int, ...]
    control: tuple[int, ...]
    on_integers: tuple[int, ...]
    """The conditions under which the kernel follows its integers."""


def checked_trace(transition: Transition, grid: TimeGrid) -> "Trace":
    """A trace that holds for every step. Where there is none, the attributes that tracing changed are put back."""
    before = _Attributes(transition)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            trace = Trace(transition, grid, Memory(), paths=2, lane=0)
        after_one = _Attributes(transition)
        with torch.inference_mode(False), torch.no_grad():
            other = Trace(transition, grid, trace.memory.successor(), paths=4, lane=3)
            after_one.check_unchanged()
            _check_alike(trace.program, other.program)
            _check_batch_sizes(transition, grid, other.sample, trace.size // 2)
            trace.check_integers(_sample(transition, grid, 64))
    except Exception:
        before.restore()
        raise
    return trace


def _sample(transition: Transition, grid: TimeGrid, paths: int) -> Batch:
    """The first few steps of a batch, as the kernel reads them."""
    problem, generator = transition.problem, torch.Generator().manual_seed(paths)
    x = problem.initial.transform(torch.randn(paths, problem.initial.noise_dim, generator=generator))
    if (memory := transition.initial_memory(x)).requires_grad:
        raise Unsupported("the initial memory depends on the policy's weights")
    noise = torch.randn(min(grid.steps, 3), transition.normals, paths, generator=generator).transpose(1, 2)
    return Batch(torch.cat([x, memory], dim=1), noise_from(problem, noise))


class Trace:
    """One step and the terminal costs in a single graph, from row `lane` of a batch of `paths`.

    Where Python reads the time, as in `if t < 0.5`, the trace of row 0 takes each step in turn.
    """

    def __init__(self, transition: Transition, grid: TimeGrid, memory: Memory, paths: int, lane: int) -> None:
        self.sample, self.memory = _sample(transition, grid, paths), memory
        start, times = self.sample.initial, grid.times(self.sample.initial)[:-1]
        if start.dtype != torch.float32:
            raise Unsupported(f"the problem or policy computes in {start.dtype}")
        dim = transition.problem.state_dim
        self.tables, self.memory_dim = Tables(times), start.shape[1] - dim
        tracer = Tracer(lane, self.tables, memory)
        tracer.declare_weights(weights_in(transition))

        def inputs(step: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The time, state, memory and noise. Each call gets new ones, and so cannot use what another kept."""
            memory.end_call()
            t, z = times[step].clone(), self.sample.noise[0].clone()
            # With gradients asked for, the tracer can tell where no_grad would have cut them.
            x, carried = (part.detach().contiguous().clone().requires_grad_() for part in start.tensor_split([dim], 1))
            tracer.declare_shared(t, self.tables.clock)
            tracer.declare_input(x, "state")
            tracer.declare_input(carried, "state", first=dim)
            tracer.declare_input(z, "noise")
            return t, x, carried, z

        def guarded(costs: Costs) -> tuple[tuple[int, ...], tuple[int, ...]]:
            """The node of each channel, and the conditions on integers. A broken condition shows in the first."""
            paid = by_channel(transition, costs)
            own, *others = (ZERO if cost is None else tracer.result(cost, (paths,))[0] for cost in paid)
            own, on_integers = tracer.guards.applied_to(own)
            return (own, *others), tuple(on_integers)

        def traced(step: int) -> _Step:
            t, x, carried, z = inputs(step)
            state, kept, costs = tracer.run(transition.step, t, x.new_tensor(grid.dt), x, carried, z)
            after = (*tracer.result(state, x.shape), *tracer.result(kept, carried.shape))
            if (dtype := kept.dtype if state.dtype == torch.float32 else state.dtype) != torch.float32:
                raise Unsupported(f"the next state is in {dtype}")
            paid, on_integers = guarded(costs)
            u = tracer.run(transition.control, *inputs(step)[:3])
            control = tracer.result(u, (paths, u.shape[-1]))
            tracer.guards.applied_to(ZERO)  # The step has the policy's conditions already.
            return _Step(after, paid, tuple(control), on_integers)

        step = traced(-1 if lane else 0)
        self._terminal, self._on_final_integers = guarded(tracer.run(transition.terminal_costs, *inputs(0)[1:3]))
        self._steps, self.size = [step], memory.size
        if tracer.escapes.reads_the_time and not lane:
            if grid.steps > _MOST_STEPS:
                raise Unsupported(f"Python reads the time on over {_MOST_STEPS:,} steps; use torch's functions of t")
            self._steps += map(traced, range(1, grid.steps))
        memory.end_call()
        self._graph, last = tracer.graph, self._steps[-1]
        self.limits_integers = bool(self._on_final_integers or any(each.on_integers for each in self._steps))
        self.trainable = [index for index, shared in enumerate(self.tables.wanted) if shared.trainable]
        self._training: dict[int, tuple[NativeRollout, list[int]]] = {}
        results = [*last.state, *last.costs, *last.control, *self._terminal]
        self.program = _Traced(self._graph, results, self.tables.rehearse())

    def check_integers(self, batch: Batch) -> None:
        """Refuses integers that are too large as a rule, and not only on the odd path."""
        graph = self._graph

        def broken(conditions: Sequence[int]) -> int:
            return graph.sum([graph.apply("eq", condition, ZERO) for condition in conditions])

        if self.limits_integers:
            steps = [
                assemble(graph, [*each.state, broken(each.on_integers)]) for each in self._steps[: len(batch.noise)]
            ]
            count = NativeRollout(steps, assemble(graph, [broken(self._on_final_integers)]))
            if count(batch, self.program.tables).costs.any():
                raise Unsupported(LARGE_INTEGERS)

    def _native(self, build: Callable[[tuple[int, ...]], Program], *, records: bool = False) -> NativeRollout:
        build = cache(build)
        steps = [build((*each.state, *each.costs, *each.control * records)) for each in self._steps]
        control_dim = len(self._steps[0].control) if records else None
        return NativeRollout(steps, build(self._terminal), len(self._terminal), control_dim)

    @cached_property
    def forward(self) -> NativeRollout:
        return self._native(lambda results: assemble(self._graph, results))

    @cached_property
    def recording(self) -> NativeRollout:
        return self._native(lambda results: assemble(self._graph, results), records=True)

    def training(self, weighted: int) -> tuple[NativeRollout, list[int]]:
        """Programs that differentiate the first `weighted` channels, and the tables that their gradient reaches."""
        if weighted not in self._training:
            self._training[weighted] = self._differentiated(weighted)
        return self._training[weighted]

    def _differentiated(self, weighted: int) -> tuple[NativeRollout, list[int]]:
        graph, dim, channels = self._graph, len(self._steps[0].state), len(self._terminal)
        # States that the policy never moves, such as prices, need no gradient.
        moved: set[int] = set()
        while True:
            active = active_nodes(graph, moved, self.trainable)
            reached = {i for step in self._steps for i, node in enumerate(step.state) if node in active}
            if reached == moved:
                break
            moved = reached
        incoming = [graph.node("input", data=("gradient_in", i)) for i in range(dim + channels)]
        tables: set[int] = set()

        def with_gradient(results: tuple[int, ...]) -> Program:
            seeds = list(zip(results, incoming[-len(results) :], strict=True))[: len(results) - channels + weighted]
            used = needed(graph, results)
            by_state, accumulations = differentiate(graph, seeds, active.intersection(used), self.trainable)
            tables.update(tables_reached(graph, accumulations))
            return assemble(graph, results, [by_state.get(i, ZERO) for i in range(dim)], accumulations)

        return self._native(with_gradient), sorted(tables)


class _Attributes(Snapshot):
    """The attributes of a transition, its problem, scheme and policy, with their lists and buffers."""

    def __init__(self, transition: Transition) -> None:
        policy = transition.policy
        owners = [transition, transition.problem, transition.scheme, policy, getattr(policy, "problem", None)]
        modules = [module for owner in owners if isinstance(owner, nn.Module) for module in owner.modules()]
        spaces = [vars(owner) for owner in (*owners, *modules) if isinstance(getattr(owner, "__dict__", None), dict)]
        self._buffers = {id(module._buffers) for module in modules}
        spaces += [module._buffers for module in modules]
        lists = [(name, value) for space in spaces for name, value in space.items() if isinstance(value, list | deque)]
        self._names = {id(value): name for name, value in lists}
        holders = [Holder(space, space, list(space)) for space in spaces]
        super().__init__(holders + [Holder(value, value, list(range(len(value)))) for _, value in lists])

    def check_unchanged(self) -> None:
        """Refuses a counter, a growing list or a replaced buffer, which may matter only many steps later."""
        for holder, key, old in self.differences():
            if name := self._names.get(id(holder.owner)):
                matters = key is WHOLE
            else:
                is_number = isinstance(old, int | float) and not math.isnan(old)
                name, matters = key, is_number or (id(holder.owner) in self._buffers and key is not WHOLE)
            if matters:
                raise Unsupported(f"a method changes {name}, which is state that is kept in Python; put it in x")


def _check_alike(ours: _Traced, theirs: _Traced) -> None:
    """Two traces must be the same operations on the same numbers, even in branches that few paths take."""
    pending, seen = list(zip(ours.results, theirs.results, strict=True)), set()
    entries: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    while pending:
        if (pair := pending.pop()) in seen:
            continue
        seen.add(pair)
        a, b = ours.graph.nodes[pair[0]], theirs.graph.nodes[pair[1]]
        if (a.op, len(a.args)) != (b.op, len(b.args)):
            raise Unsupported(_VARIES)
        if a.op in ("load", "dense"):
            for (our_table, here), (their_table, there) in zip(_entries(a.data), _entries(b.data), strict=True):
                entries[our_table, their_table].append(np.stack([here, there]))
        elif repr(a.data) != repr(b.data):  # Unlike ==, this equates NaNs and tells zeros apart.
            raise Unsupported(_VARIES)
        pending += zip(a.args, b.args, strict=True)
    for (our_table, their_table), offsets in entries.items():
        here, there = np.concatenate(offsets, axis=1)
        # Torch may round a function differently at different places in a tensor.
        values = _columns(ours.tables[our_table], here), _columns(theirs.tables[their_table], there)
        if not torch.allclose(*values, rtol=1e-6, atol=0, equal_nan=True):
            raise Unsupported(_VARIES)


def _entries(data: Matrix | tuple[int, int]) -> list[tuple[int, np.ndarray]]:
    """The tables that a load or a layer reads, each with the offsets that it reads."""
    if not isinstance(data, Matrix):
        return [(data[0], np.array(data[1:]))]
    weights = (data.table, np.add.outer(data.rows, data.columns).reshape(-1))
    return [weights, (data.bias_table, np.array(data.bias))] if data.bias else [weights]


def _columns(table: Table, offsets: np.ndarray) -> Tensor:
    return table.values.reshape(len(table.values) if table.timed else 1, -1)[:, torch.from_numpy(offsets)]


def _check_batch_sizes(transition: Transition, grid: TimeGrid, sample: Batch, values_per_path: int) -> None:
    """A path's eager step must be the same alone, in the sample, and anywhere in a batch too large to trace."""
    problem, z = transition.problem, sample.noise[0]
    x, memory = sample.initial.tensor_split([problem.state_dim], dim=1)
    t, dt = grid.times(x)[-2], x.new_tensor(grid.dt)

    def outcome(rows: Tensor, transition: Transition = transition) -> Tensor:
        state, kept, paid = transition.step(t, dt, x[rows], memory[rows], z[rows])
        costs = (*paid.values(), *transition.terminal_costs(x[rows], memory[rows]).values())
        return torch.cat([state, kept, *(each.expand(len(rows))[:, None] for each in costs)], dim=1).double()

    expected = outcome(torch.arange(len(x)))
    allowed = 1e-3 * expected.nan_to_num(0, 0, 0).abs().amax(0) + 1e-6
    if isinstance(box := problem.controls, Box) and box.relaxed() is box:
        # A control is rounded to a share of its bounds, which counts where a small state is a difference.
        rounding = _ROUNDING * (box.high - box.low).nan_to_num(0, 0, 0).to(x)
        nudged = transition.with_control(lambda *at: transition.control(*at) + rounding)
        with suppress(RuntimeError, IndexError):
            allowed = allowed + (outcome(torch.arange(len(x)), nudged) - expected).nan_to_num(0, 0, 0).abs().amax(0)
    for paths in (1, min(_MOST_PATHS, max(_MOST_VALUES // max(values_per_path, 1), 16)) | 1):
        rows = torch.arange(paths) % len(x)
        try:
            found = outcome(rows)
        except (RuntimeError, IndexError):
            if paths > 1:
                raise
            continue  # As after squeeze(). The eager rollout has no result here to differ from.
        near = (found - expected[rows]).abs() <= allowed
        if not (near | ~(found.isfinite() | expected[rows].isfinite())).all():
            raise Unsupported(_VARIES)
