"""Runs torch code once, and records what it does to one path.

Every tensor is constant, shared by all paths, or symbolic. A storage, not a tensor, holds that knowledge, with one
cell for each element. Views and in-place writes then need no rules of their own. The batch axis is traced like any
other, with the other paths marked `OTHER`, so code that mixes paths shows in its result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from plfeedback.simulation.fast.graph import OTHER, Graph, Matrix, Unsupported
from plfeedback.simulation.fast.lowering import lower
from plfeedback.simulation.fast.tables import Shared, View

Cells = NDArray[np.int64]

# These read only the shape of their tensor argument.
_FACTORIES = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_READS_A_VALUE = "the problem or policy reads a tensor's value in Python (an if, float(), math or numpy call)"


class _Storage(NamedTuple):
    owner: Tensor
    cells: Cells
    """Node numbers; or, for a shared storage, flat indices into `shared`."""
    shared: Shared | None = None
    read_only: bool = False


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _through(cells: Cells, tensor: Tensor) -> Cells:
    """The cells that `tensor` views."""
    strides = [stride * cells.itemsize for stride in tensor.stride()]
    return np.lib.stride_tricks.as_strided(cells[tensor.storage_offset() :], tuple(tensor.shape), strides)


def _blank(tensor: Tensor) -> Cells:
    return np.zeros(tensor.untyped_storage().nbytes() // tensor.element_size(), dtype=np.int64)


class Tracer(TorchDispatchMode):
    """Follows the path in row `lane` of a batch."""

    def __init__(self, lane: int) -> None:
        super().__init__()
        self.graph, self.lane = Graph(), lane
        self.tables: dict[Shared, int] = {}
        self._storages: dict[int, _Storage] = {}
        self._constant_tables: dict[bytes, Shared] = {}

    def run(self, function: Callable[..., Any], *args: Any) -> Any:
        with _Escapes(self), self:
            return function(*args)

    def declare_shared(self, tensor: Tensor, shared: Shared) -> None:
        cells = _blank(tensor)
        _through(cells, tensor)[...] = np.arange(tensor.numel()).reshape(tensor.shape)
        self._storages[_key(tensor)] = _Storage(tensor, cells, shared, read_only=shared.call is None)

    def declare_input(self, tensor: Tensor, bank: str) -> None:
        """A `(batch, n)` tensor that the kernel supplies in `bank`."""
        nodes = np.full(tensor.shape, OTHER)
        nodes[self.lane] = [self.graph.node("input", data=(bank, i)) for i in range(tensor.shape[1])]
        self._store(tensor, nodes, read_only=True)

    def result(self, tensor: Tensor) -> list[int]:
        """The nodes of the followed path in a `(batch, ...)` result."""
        nodes = self.nodes(tensor)[self.lane].reshape(-1).tolist()
        if OTHER in nodes:
            raise Unsupported("one path's result depends on other paths of the batch")
        return nodes

    def is_constant(self, tensor: Tensor) -> bool:
        return _key(tensor) not in self._storages

    def is_symbolic(self, tensor: Tensor) -> bool:
        return not self.is_constant(tensor) and self._storages[_key(tensor)].shared is None

    def nodes(self, tensor: Tensor) -> Cells:
        """The node of each element."""
        if self.is_constant(tensor):
            values, places = np.unique(tensor.detach().double().numpy(), return_inverse=True)
            return np.array([self.graph.constant(v) for v in values], dtype=np.int64)[places].reshape(tensor.shape)
        storage = self._storages[_key(tensor)]
        cells = _through(storage.cells, tensor)
        if storage.shared is None:
            return cells.copy()
        table = self._table(storage.shared)
        loads = [self.graph.node("load", data=(table, offset)) for offset in cells.reshape(-1).tolist()]
        return np.array(loads, dtype=np.int64).reshape(tensor.shape)

    def matrix(self, weights: Tensor, bias: Tensor | None) -> Matrix:
        """A matrix, and perhaps a bias, that all paths share."""
        table, offsets = self._locate(weights)
        rows, columns = offsets[:, 0], offsets[0] - offsets[0, 0]
        if not np.array_equal(rows[:, None] + columns, offsets):
            raise Unsupported("a weight matrix is laid out irregularly")
        matrix = Matrix(table, tuple(rows.tolist()), tuple(columns.tolist()))
        if bias is None:
            return matrix
        bias_table, bias_offsets = self._locate(bias)
        return matrix._replace(bias_table=bias_table, bias=tuple(bias_offsets.tolist()))

    def _locate(self, tensor: Tensor) -> tuple[int, Cells]:
        if self.is_constant(tensor):
            values = tensor.detach().float().contiguous().clone()
            shared = self._constant_tables.setdefault(values.numpy().tobytes(), Shared(source=values))
            return self._table(shared), np.arange(tensor.numel()).reshape(tensor.shape)
        storage = self._storages[_key(tensor)]
        assert storage.shared is not None
        return self._table(storage.shared), _through(storage.cells, tensor)

    def _table(self, shared: Shared) -> int:
        return self.tables.setdefault(shared, len(self.tables))

    def _store(self, tensor: Tensor, nodes: Cells, read_only: bool = False) -> None:
        cells = _blank(tensor)
        _through(cells, tensor)[...] = nodes
        self._storages[_key(tensor)] = _Storage(tensor, cells, read_only=read_only)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported("the problem or policy draws random numbers itself")
        traced = [a for a in tree_leaves((args, kwargs)) if isinstance(a, Tensor) and not self.is_constant(a)]
        if not traced or name in _FACTORIES or (func.is_view and name != "detach"):
            return func(*args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags:
            raise Unsupported(_READS_A_VALUE)
        if not torch.is_grad_enabled() and name != "detach" and any(a.requires_grad for a in traced):
            raise Unsupported("the problem or policy uses no_grad or a custom autograd function")
        if func._schema.is_mutable:
            return self._write(func, name, args, kwargs)

        # A detached tensor gets a storage of its own, because its cells differ.
        result = args[0].clone() if name == "detach" else func(*args, **kwargs)
        outputs = [] if result is None else tree_leaves(result)
        if any(self.is_symbolic(a) for a in traced):
            for output, nodes in zip(outputs, lower(self, func, name, args, kwargs, outputs), strict=True):
                self._store(output, nodes)
            return result
        views = tree_map(self._view, (args, kwargs))
        inputs = [a.shared for a in tree_leaves(views) if isinstance(a, View)]
        for position, output in enumerate(outputs):
            shared = Shared(
                call=(func, views[0], views[1], position),
                timed=any(each.timed for each in inputs),
                mutable=any(each.mutable for each in inputs),
                trainable=name != "detach" and output.is_floating_point() and any(each.trainable for each in inputs),
            )
            self.declare_shared(output, shared)
        return result

    def _view(self, arg: Any) -> Any:
        if not isinstance(arg, Tensor):
            return arg
        if self.is_constant(arg):
            return arg.detach().clone()
        owner, cells, shared, _ = self._storages[_key(arg)]
        assert shared is not None
        index = _through(cells, arg)
        whole = arg.shape == owner.shape and np.array_equal(index.reshape(-1), np.arange(owner.numel()))
        return View(shared, None if whole else torch.from_numpy(index.copy()))

    def _write(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """An in-place operation. Whatever its target was, it is symbolic afterwards."""
        if torch.Tag.inplace_view in func.tags and name != "detach_":
            return func(*args, **kwargs)
        target = args[0]
        storage = self._storages.get(_key(target))
        if not name.endswith("_") or (storage is not None and storage.read_only):
            raise Unsupported(f"{name} changes an input in place")
        (nodes,) = lower(self, func, name.removesuffix("_"), args, kwargs, [target])
        if storage is None or storage.shared is not None:
            whole = storage.owner if storage else target.as_strided((len(_blank(target)),), (1,), 0)
            self._store(whole, self.nodes(whole))
        _through(self._storages[_key(target)].cells, target)[...] = nodes
        return func(*args, **kwargs)


class _Escapes(TorchFunctionMode):
    """Catches the ways of reading a value that never reach the dispatcher."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and not self._tracer.is_constant(args[0]):
            raise Unsupported(_READS_A_VALUE)
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            listed = tree_leaves([arg for arg in args if isinstance(arg, list | tuple)])
            if any(isinstance(item, Tensor) and not self._tracer.is_constant(item) for item in listed):
                raise Unsupported("torch.tensor([...]) copies values out of tensors; torch.stack keeps them traced")
        if name == "__getitem__":
            args = self._without_scalar_indices(*args)
        return func(*args, **(kwargs or {}))

    def _without_scalar_indices(self, source: Tensor, index: Any) -> tuple[Tensor, Any]:
        """Torch would read a 0-dimensional index, as in `table[step]`, as a Python number."""
        parts = list(index) if isinstance(index, tuple) else [index]
        for axis, part in enumerate(parts):
            if isinstance(part, Tensor) and part.ndim == 0 and part.dtype in (torch.int32, torch.int64):
                along: Any = (*[slice(None)] * axis, part.reshape(1))
                source, parts[axis] = source[along], 0
            elif not isinstance(part, int | slice):
                break
        return source, tuple(parts) if isinstance(index, tuple) else parts[0]
