"""Torch functions that are traced as a few simpler ones. Keys are their names, and the arguments are theirs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _cosine_similarity(x1: Tensor, x2: Tensor, dim: int = 1, eps: float = 1e-8) -> Tensor:
    def unit(x: Tensor) -> Tensor:
        length = torch.linalg.vector_norm(x, dim=dim, keepdim=True)
        return x / (length + (length.clamp(min=eps) - length).detach())

    first, second = torch.broadcast_tensors(x1, x2)
    return (unit(first) * unit(second)).sum(dim)


def _layer_norm(
    input: Tensor, normalized_shape: Any, weight: Tensor | None = None, bias: Tensor | None = None, eps: float = 1e-5
) -> Tensor:
    if input.shape[-len(normalized_shape) :] != tuple(normalized_shape):
        raise ValueError("the normalised shape is not that of the last axes")
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    result = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    result = result if weight is None else result * weight
    return result if bias is None else result + bias


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    if num_classes < 0:
        return torch.nn.functional.one_hot(tensor)
    return torch.eye(num_classes, dtype=torch.int64).index_select(0, tensor.flatten()).view(*tensor.shape, -1)


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, dim=-1)


def _cross(input: Tensor, other: Tensor, dim: int | None = -1) -> Tensor:
    dim = input.shape.index(3) if dim is None else dim
    return input.roll(-1, dim) * other.roll(1, dim) - input.roll(1, dim) * other.roll(-1, dim)


def _solve_triangular(input: Tensor, B: Tensor, *, left: bool = True, **form: bool) -> Tensor:
    """By the inverse, which stays in torch if all paths share the matrix."""
    inverse = torch.linalg.solve_triangular(input, torch.eye(input.shape[-1]).to(input), **form)
    return inverse @ B if left else B @ inverse


EQUIVALENTS: dict[str, Callable[..., Tensor]] = {
    "cosine_similarity": _cosine_similarity,
    "layer_norm": _layer_norm,
    "one_hot": _one_hot,
    "cdist": _cdist,
    "linalg_cross": _cross,
    "cross": lambda input, other, dim=None: _cross(input, other, dim),
    "linalg_solve_triangular": _solve_triangular,
}
