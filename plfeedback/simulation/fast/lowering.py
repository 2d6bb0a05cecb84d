"""Turns one ATen operation into scalar nodes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from plfeedback.simulation.fast import formulas
from plfeedback.simulation.fast.graph import OTHER, ZERO, Scalar, Unsupported

if TYPE_CHECKING:
    from plfeedback.simulation.fast.trace import Cells, Tracer

# These only move elements, so running them on tensors of node numbers says where each goes.
# The value lists the positions of the arguments that hold elements; any other tensor is an index.
_MOVES = dict.fromkeys(
    "cat stack clone _unsafe_view repeat flip roll diag_embed tril triu index index_select gather".split(), (0,)
) | {"index_put": (0, 2), "scatter": (0, 3), "constant_pad_nd": (0,)}
_LOGICAL = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_not": "logical_not"}
_MAX_LOOKUP = 256


def lower(tracer: Tracer, func: Any, name: str, args: Any, kwargs: Any, outputs: list[Tensor]) -> list[Cells]:
    """The nodes of each output of `func`. `name` is that of its out-of-place form."""
    if any(output.dtype in (torch.float64, torch.float16, torch.bfloat16) or output.is_complex() for output in outputs):
        raise Unsupported(f"the problem or policy computes in {outputs[0].dtype}")
    named = {a.name: a.default_value for a in func._schema.arguments if a.has_default_value()}
    named |= dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
    results = _nodes(tracer, func, name, args, kwargs, named, outputs[0])
    return [np.reshape(r, o.shape) if r.size == o.numel() else r for r, o in zip(results, outputs, strict=True)]


def _nodes(tracer: Tracer, func: Any, name: str, args: Any, kwargs: Any, named: Any, output: Tensor) -> list[Cells]:
    if output.dtype == torch.bool:
        name = (_LOGICAL | {"add": "logical_or"}).get(name, name)
    if name in formulas.ELEMENTWISE and "decimals" not in kwargs:
        return [_map(tracer, partial(formulas.ELEMENTWISE[name], **kwargs), *args)]
    if name in ("_to_copy", "copy", "fill"):
        return [_converted(tracer, args[0 if name == "_to_copy" else 1], output.dtype)]
    if name == "zero":
        return [np.array(ZERO)]
    if name == "detach":
        return [_map(tracer, lambda x: x.op("detach"), args[0])]
    if name in ("mm", "addmm", "bmm", "mv", "dot"):
        return [_matmul(tracer, name, args, named)]
    if name in ("searchsorted", "bucketize"):
        return [_search(tracer, named)]
    if name in _MOVES:
        return [_move(tracer, func, name, args, kwargs)]
    if name in formulas.ALONG_AN_AXIS:
        nodes = np.moveaxis(tracer.nodes(args[0]), named["dim"], -1)
        rows = [_numbers(formulas.ALONG_AN_AXIS[name](_scalars(tracer, r))) for r in nodes.reshape(-1, nodes.shape[-1])]
        return [np.moveaxis(np.array(rows).reshape(nodes.shape), -1, named["dim"])]
    return [_reduce(tracer, rule, args[0], named.get("dim")) for rule in _reductions(name, named)]


def _reductions(name: str, named: Any) -> list[Callable[[list[Scalar]], Scalar]]:
    if name in formulas.REDUCTIONS:
        return [formulas.REDUCTIONS[name]]
    if name == "linalg_vector_norm":
        return [partial(formulas.norm, order=named["ord"])]
    if name == "var":
        return [partial(formulas.variance, correction=named["correction"])]
    if name == "std":
        return [lambda terms: formulas.variance(terms, named["correction"]).op("norm_root")]
    if name in ("max", "min") and "dim" in named:
        extreme = partial(formulas.first_extreme, largest=name == "max")
        return [lambda terms: extreme(terms)[0], lambda terms: extreme(terms)[1]]
    raise Unsupported(f"it has no operation {name}")


def _scalars(tracer: Tracer, numbers: Cells) -> list[Scalar]:
    return [Scalar(tracer.graph, number) for number in numbers.tolist()]


def _numbers(scalars: list[Scalar]) -> list[int]:
    return [scalar.number for scalar in scalars]


def _map(tracer: Tracer, rule: Callable[..., Scalar], *args: Any) -> Cells:
    places = [i for i, arg in enumerate(args) if isinstance(arg, Tensor | np.ndarray)]
    grids = np.broadcast_arrays(*(tracer.nodes(args[i]) if isinstance(args[i], Tensor) else args[i] for i in places))
    results, filled = [], list(args)
    if not places or places[0] != 0:  # As in 2 ** x: the first argument is a number.
        filled[0] = Scalar(tracer.graph, tracer.graph.constant(args[0]))
    for numbers in zip(*(grid.reshape(-1).tolist() for grid in grids), strict=True):
        for place, number in zip(places, numbers, strict=True):
            filled[place] = Scalar(tracer.graph, number)
        results.append(OTHER if OTHER in numbers else rule(*filled).number)
    return np.array(results, dtype=np.int64).reshape(grids[0].shape)


def _converted(tracer: Tracer, source: Any, dtype: torch.dtype) -> Cells:
    source = torch.as_tensor(source)
    if dtype == torch.bool and source.dtype != torch.bool:
        return _map(tracer, formulas.truth, source)
    if source.is_floating_point() and not dtype.is_floating_point:
        return _map(tracer, formulas.truncated, source)
    return tracer.nodes(source)


def _reduce(tracer: Tracer, rule: Callable[[list[Scalar]], Scalar], tensor: Tensor, dim: Any) -> Cells:
    nodes = np.atleast_1d(tracer.nodes(tensor))
    axes = [dim] if isinstance(dim, int) else list(dim or range(nodes.ndim))
    nodes = np.moveaxis(nodes, axes, range(-len(axes), 0))
    rows = nodes.reshape(int(np.prod(nodes.shape[: nodes.ndim - len(axes)])), -1)
    return np.array([rule(_scalars(tracer, row)).number if row.size else ZERO for row in rows], dtype=np.int64)


def _matmul(tracer: Tracer, name: str, args: Any, named: Any) -> Cells:
    left, right = args[-2:]
    if name == "bmm":
        return np.stack([_product(tracer, a, b) for a, b in zip(left, right, strict=True)])
    if name != "addmm":
        return _product(tracer, torch.atleast_2d(left), right if name == "mm" else right.unsqueeze(1))
    bias, beta, alpha = args[0], named["beta"], named["alpha"]
    fusable = beta == alpha == 1 and bias.shape == right.shape[1:]
    if fusable and not tracer.is_symbolic(bias) and _is_dense(tracer, right):
        matrix = tracer.matrix(right.T, bias)
        return np.array([tracer.graph.dense(matrix, row) for row in tracer.nodes(left).tolist()])
    return _map(tracer, lambda b, p: b * beta + p * alpha, bias, _product(tracer, left, right))


def _is_dense(tracer: Tracer, weights: Tensor) -> bool:
    """Whether the matrix kernel applies, and beats multiplying only the entries that are not zero."""
    if tracer.is_constant(weights):
        return int(weights.count_nonzero()) > max(4, weights.numel() // 8)
    return not tracer.is_symbolic(weights) and weights.numel() > 0


def _product(tracer: Tracer, left: Tensor, right: Tensor) -> Cells:
    graph = tracer.graph
    if _is_dense(tracer, right):
        matrix = tracer.matrix(right.T, None)
        return np.array([graph.dense(matrix, row) for row in tracer.nodes(left).tolist()])
    if _is_dense(tracer, left):
        return _product(tracer, right.T, left.T).T

    def dot(row: Cells, column: Cells) -> int:
        used = (row != ZERO) & (column != ZERO)
        pairs = zip(row[used].tolist(), column[used].tolist(), strict=True)
        return graph.sum([graph.apply("mul", a, b) for a, b in pairs])

    columns = tracer.nodes(right).T
    return np.array([[dot(row, column) for column in columns] for row in tracer.nodes(left)], dtype=np.int64)


def _search(tracer: Tracer, named: Any) -> Cells:
    edges = named.get("sorted_sequence", named.get("boundaries"))
    if edges.ndim != 1 or len(edges) > _MAX_LOOKUP or named.get("sorter") is not None:
        raise Unsupported(f"it searches only one sorted list, of up to {_MAX_LOOKUP} entries")
    op = "le" if named["right"] or named.get("side") == "right" else "lt"
    bounds = _scalars(tracer, tracer.nodes(edges))
    return _map(tracer, lambda x: formulas.total([bound.op(op, x) for bound in bounds]), named["self"])


def _move(tracer: Tracer, func: Any, name: str, args: Any, kwargs: Any) -> Cells:
    data = _MOVES[name]
    indices = [a for i, arg in enumerate(args) if i not in data for a in tree_leaves(arg) if isinstance(a, Tensor)]
    if not all(tracer.is_constant(index) for index in indices):
        return _lookup(tracer, name, args, indices)
    padded = name == "constant_pad_nd" and any(args[2:])
    accumulates = name == "index_put" and any(args[3:])
    if padded or accumulates or (name == "scatter" and (kwargs or not isinstance(args[3], Tensor))):
        raise Unsupported(f"it lacks this form of {name}")
    numbered = [
        tree_map_only(Tensor, lambda tensor: torch.from_numpy(tracer.nodes(tensor)), arg) if i in data else arg
        for i, arg in enumerate(args)
    ]
    return func(*numbered, **kwargs).numpy()


def _lookup(tracer: Tracer, name: str, args: Any, indices: list[Tensor]) -> Cells:
    """Indexing by values that are known only when the kernel runs: each candidate in turn, kept where it matches."""
    source, index = args[0], indices[0]
    if name not in ("index", "index_select", "gather") or len(indices) > 1 or index.dtype == torch.bool:
        raise Unsupported(f"it has no {name} by a mask or by several computed indices")
    axis = (len(args[1]) - 1 if name == "index" else args[1]) % source.ndim
    length = source.shape[axis]
    if length > _MAX_LOOKUP:
        raise Unsupported(f"a table of more than {_MAX_LOOKUP} rows is indexed by the state")
    places = _map(tracer, lambda i: (i < 0).where(i + length, i), index)
    if name != "gather":
        places = places.reshape(*places.shape, *[1] * (source.ndim - axis - 1))
    candidates, result = torch.from_numpy(tracer.nodes(source)), np.array(tracer.graph.constant(np.nan))
    for position in range(length):
        here = torch.full(index.shape, position)
        along: Any = (*[slice(None)] * axis, here)
        picked = candidates.gather(axis, here) if name == "gather" else candidates[along]
        result = _map(tracer, lambda i, a, b, k=position: i.equals(k).where(a, b), places, picked.numpy(), result)
    return result
