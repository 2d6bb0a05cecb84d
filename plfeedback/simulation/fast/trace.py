"""Runs torch code once, and records what it does to one path.

Every tensor is constant, shared by all paths, or symbolic. The batch axis is traced like any other, with the other
paths marked `OTHER`, so code that mixes paths shows in its result.
"""

import sys
from collections.abc import Callable, Iterable
from itertools import takewhile
from traceback import walk_stack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from plfeedback.base.errors import users_line
from plfeedback.simulation.engine import Unsupported
from plfeedback.simulation.fast import formulas
from plfeedback.simulation.fast.escapes import CUTS_GRADIENTS, INNER_GRADIENT, READS_A_VALUE, Escapes
from plfeedback.simulation.fast.graph import MIXES_PATHS, OTHER
from plfeedback.simulation.fast.lowering import lower
from plfeedback.simulation.fast.memory import Memory, Symbols, capacity, key, positions, tensors_in, through
from plfeedback.simulation.fast.tables import Shared, Tables

# These read only the shape of their tensor argument.
_FACTORIES = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
# These pick elements by position, whatever the layout in memory, and pass gradients on.
_VIEWS = set(
    """alias view _unsafe_view _reshape_alias expand select slice split split_with_sizes unbind t transpose permute
    squeeze unsqueeze diagonal unfold lift_fresh""".split()
)
_VIEWS_IN_PLACE = {"squeeze_", "unsqueeze_", "t_", "transpose_"}
_MASKS = (torch.bool, torch.uint8)


class Tracer(TorchDispatchMode):
    """Follows the path in row `lane` of a batch."""

    def __init__(self, lane: int, tables: Tables, memory: Memory) -> None:
        super().__init__()
        self.symbols, self.lane, self.tables, self.memory = Symbols(tables, memory), lane, tables, memory
        self.graph, self.guards = self.symbols.graph, self.symbols.guards
        self.escapes, self._mixed_at = Escapes(memory), ""
        self._with_gradients = torch.is_grad_enabled()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing is compiled here. Torch would import its compiler, which takes a second, only to switch it off."""
        return False

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            with self.escapes, self:
                result = function(*args)
        except Exception as error:
            self.escapes.remember(error)
        if self.escapes.error is not None:
            raise self.escapes.error
        return result

    def declare_shared(self, tensor: Tensor, shared: Shared) -> None:
        """The time, or one of the policy's weights."""
        self.memory.add_input(tensor, positions(tensor), shared)

    def declare_weights(self, tensors: Iterable[Tensor]) -> None:
        """Parameters and buffers, which may change between two runs of the kernel."""
        for tensor in tensors:
            if not self.memory.is_constant(tensor):
                raise Unsupported("two of the policy's parameters share memory")
            shared = Shared(tensor, None, tuple(tensor.shape), tensor.dtype, mutable=True)
            shared.trainable = tensor.requires_grad
            self.declare_shared(tensor, shared)

    def declare_input(self, tensor: Tensor, bank: str, first: int = 0) -> None:
        """A `(batch, n)` tensor that the kernel supplies in `bank`, from row `first` on."""
        nodes = np.full(tensor.shape, OTHER)
        nodes[self.lane] = [self.graph.node("input", data=(bank, first + i)) for i in range(tensor.shape[1])]
        self.memory.add_input(tensor, nodes)

    def result(self, tensor: Tensor, shape: tuple[int, ...]) -> list[int]:
        """The nodes of the followed path in a `(batch, ...)` result."""
        if not isinstance(tensor, Tensor) or tensor.shape != shape:
            raise Unsupported("a state, control or cost does not have one row for each path")
        self.escapes.check(tensor)
        nodes = self.symbols.nodes(tensor)[self.lane].reshape(-1).tolist()
        if OTHER in nodes:
            raise Unsupported(MIXES_PATHS + self._mixed_at)
        return nodes

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            with torch._C.DisableTorchFunction():
                name = "view(dtype)" if func is torch.ops.aten.view.dtype else func.overloadpacket.__name__
                return self._dispatch(func, name, args, kwargs or {})
        except Exception as error:
            self.escapes.remember(error)
            raise

    def _dispatch(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        tensors = list(tensors_in((args, kwargs)))
        self.escapes.dispatched.update(map(key, tensors))
        for tensor in tensors:
            self.memory.check_read(tensor)
        if name == "_is_all_true":  # How `torch.distributions` validates. It raises an error otherwise.
            self.guards.require(self.symbols.nodes(args[0]).reshape(-1).tolist())
            return self.memory.add(func(*args)).owner
        if read := self._values_needed(func, name, args, tensors):
            args, kwargs = tree_map_only(Tensor, lambda each: read.get(id(each), each), (args, kwargs))
            tensors = list(tensors_in((args, kwargs)))
        traced = [] if name in _FACTORIES else [tensor for tensor in tensors if not self.memory.is_constant(tensor)]
        self._check_operation(func, name, traced)
        if func._schema.is_mutable:
            return self._write(func, name, args, kwargs, traced)
        if not traced or name in _VIEWS:
            result = func(*args, **kwargs)
            for output in tensors_in(result):
                # lift_fresh presents a tensor that was just made from Python's numbers.
                if all(key(output) != key(tensor) for tensor in tensors) or (name == "lift_fresh" and not traced):
                    self.memory.add(output)
                elif name in _VIEWS or name == "detach":
                    self.memory.add_view(output)
            return result

        # A detached tensor gets a storage of its own, because its cells differ.
        result = args[0].clone() if name == "detach" else func(*args, **kwargs)
        outputs = list(tensors_in(result))
        if result is not None and not outputs:
            raise Unsupported(READS_A_VALUE)
        if any(self.memory.find(output) is not None for output in outputs):
            raise Unsupported(f"it cannot follow {name}, which shares memory in a way of its own")
        if any(self.memory.is_symbolic(tensor) for tensor in traced):
            for output, nodes in zip(outputs, lower(self.symbols, func, name, args, kwargs, outputs), strict=True):
                self.memory.add(output, nodes)
                if not self._mixed_at and nodes.size and (nodes == OTHER).all():
                    self._mixed_at = _users_line_in_the_trace()
        else:
            self.symbols.share(func, args, kwargs, outputs, differentiable=name != "detach")
        if name == "detach":
            self.memory.add_alias(result, args[0])
        return result

    def _values_needed(self, func: Any, name: str, args: Any, tensors: list[Tensor]) -> dict[int, Tensor]:
        """Constant copies, by `id`, of the traced tensors whose values become a number or a shape."""
        if torch.Tag.data_dependent_output in func.tags:
            self.escapes.read(tensors, READS_A_VALUE)
        elif torch.Tag.dynamic_output_shape in func.tags:
            tensors = [index for index in tensors_in(args[1]) if index.dtype in _MASKS] if name == "index" else tensors
            self.escapes.read(
                tensors, f"a shape depends on values, through a mask or {name}; torch.where keeps shapes fixed"
            )
        else:
            return {}
        return {id(each): each.clone() for each in tensors if not self.memory.is_constant(each)}

    def _check_operation(self, func: Any, name: str, traced: list[Tensor]) -> None:
        if torch.Tag.nondeterministic_seeded in func.tags or "sobol" in name:
            raise Unsupported("the problem or policy draws random numbers itself; take them from z")
        if torch._C._current_graph_task_id() != -1:
            raise Unsupported(INNER_GRADIENT)
        # Batch normalisation updates its running statistics, though its schema does not say so.
        if func.namespace != "aten" or "batch_norm" in name:
            raise Unsupported(f"it has no operation {name}")
        cut = self._with_gradients and not torch.is_grad_enabled() and name != "detach"
        if cut and any(tensor.requires_grad for tensor in traced):
            raise Unsupported(CUTS_GRADIENTS)

    def _write(self, func: Any, name: str, args: Any, kwargs: Any, traced: list[Tensor]) -> Any:
        """An in-place operation. If it involves anything traced, its target is symbolic afterwards."""
        named = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
        written = [named.get(a.name) for a in func._schema.arguments if a.alias_info and a.alias_info.is_write]
        if name in _VIEWS_IN_PLACE and self.memory.is_made(args[0]):
            return func(*args, **kwargs)
        for tensor in tensors_in(written):
            self.memory.before_write(tensor)
        if not traced and name != "set_":
            return func(*args, **kwargs)
        target = args[0]
        if not name.endswith("_") or torch.Tag.inplace_view in func.tags or not isinstance(target, Tensor):
            raise Unsupported(f"it has no {name} that writes into a given tensor; use the result instead")
        if not self.memory.is_made(target):
            raise Unsupported("a method writes through an alias that is no view; clone() it first")
        name = name.removesuffix("_")
        _check_overlap(target, list(tensors_in((args[1:], kwargs))), name == "copy" or name in formulas.ELEMENTWISE)
        (nodes,) = lower(self.symbols, func, name, args, kwargs, [target])
        storage = self.memory.find(target)
        assert storage is not None
        if storage.cells is None:
            self.memory.forget_detached(target)
            storage.cells = self.symbols.nodes(target.as_strided((capacity(target),), (1,), 0))
        elif storage.shared is not None:
            storage.cells, storage.shared = self.symbols.loads(storage.shared, storage.cells.clip(min=0)), None
        through(storage.cells, target)[...] = nodes
        return func(*args, **kwargs)


def _users_line_in_the_trace() -> str:
    frames = walk_stack(sys._getframe())
    return users_line(takewhile(lambda each: each[0].f_code is not Tracer.run.__code__, frames))


def _check_overlap(target: Tensor, sources: list[Tensor], elementwise: bool) -> None:
    """Eager PyTorch reads and writes in one pass, so what an overlap gives depends on the order of that pass."""
    places = np.arange(capacity(target))
    written = through(places, target)
    read = [through(places, source) for source in sources if key(source) == key(target)]
    shifted = [each for each in read if not (elementwise and np.array_equal(each, written))]
    if np.unique(written).size < written.size or any(np.isin(each, written).any() for each in shifted):
        raise Unsupported("a write overlaps its own source or itself; clone() the source first")
