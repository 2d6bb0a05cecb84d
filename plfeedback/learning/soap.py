"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of Shampoo's preconditioner, and a short descent with it."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor
from torch.utils._pytree import tree_map_only

from plfeedback.learning.gradients import GradientNormaliser, norm_of
from plfeedback.simulation.engine import gradients_of
from plfeedback.simulation.fast.soap import compiled_step

_DECOMPOSES = ("cpu", "cuda")
"""Devices that are known to have `eigh` and `qr`. For any other, the CPU finds the bases."""
_WARM_UP = 20
_eager_step = torch.no_grad()(inspect.unwrap(SOAP.step))
"""Without the hooks of an optimiser, which torch runs around the step that calls it."""


class MatrixSOAP(SOAP):
    """SOAP that works on matrices by plain products. On small ones, its general `tensordot` is mostly overhead."""

    is_compiled = False
    """Whether the fast path's kernel takes the steps that it can. They differ from the others in rounding."""

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if not (self.is_compiled and not self.maximize and compiled_step(self.param_groups, self.state)):
            _eager_step(self)
        return loss

    @staticmethod
    def get_orthogonal_matrix(mat: Any) -> list[Tensor]:
        device = next((each.device for each in mat if isinstance(each, Tensor)), None)
        if device is None or device.type in _DECOMPOSES:
            return [*map(_eigenbasis, mat)]
        return _moved([*map(_eigenbasis, _moved(mat, "cpu"))], device)

    def get_orthogonal_matrix_qr(self, state: Any, *args: Any, **kwargs: Any) -> Any:
        device = state["exp_avg_sq"].device
        if device.type in _DECOMPOSES:
            return super().get_orthogonal_matrix_qr(state, *args, **kwargs)
        nearby = _moved(dict(state), "cpu")
        bases = super().get_orthogonal_matrix_qr(nearby, *args, **kwargs)
        state["exp_avg_sq"] = nearby["exp_avg_sq"].to(device)
        return _moved(bases, device)

    def project(
        self,
        grad: Tensor,
        state: Any,
        merge_dims: bool = False,
        max_precondition_dim: int = 10000,
        project_type: str = "forward",
    ) -> Tensor:
        if merge_dims or not _is_plain(grad, state):
            return super().project(grad, state, merge_dims, max_precondition_dim, project_type)
        *stack, left, right = state["Q"] if project_type == "forward" else (basis.t() for basis in state["Q"])
        rotated = left.t() @ grad @ right
        return stack[0].t().mm(rotated.flatten(1)).view_as(grad) if stack else rotated

    def update_pre_conditioner(self, grad: Tensor, state: Any, step: int, **options: Any) -> None:  # type: ignore[override]
        if options.get("merge_dims") or not _is_plain(grad, state):
            return super().update_pre_conditioner(grad, state, step, **options)
        kept = state["shampoo_beta"]
        for axis, moments in enumerate(state["GG"]):
            rows = grad.transpose(0, axis).flatten(1)
            moments.addmm_(rows, rows.t(), beta=kept, alpha=1 - kept)
        if step > 0 and step % state["precondition_frequency"] == 0:
            state["Q"] = self.get_orthogonal_matrix_qr(state, options["max_precondition_dim"], False)
        return None


def _eigenbasis(moments: Any) -> Any:
    """In float32, LAPACK now and then gives NaN for a matrix of low rank, and raises no error."""
    (basis,) = SOAP.get_orthogonal_matrix([moments])  # type: ignore[arg-type]
    if isinstance(basis, Tensor) and not basis.isfinite().all():
        return SOAP.get_orthogonal_matrix([moments.double()])[0].to(basis)  # type: ignore[arg-type]
    return basis


def _is_plain(grad: Tensor, state: Any) -> bool:
    """Whether it is a matrix or a stack of them, with a basis for each axis."""
    return grad.ndim in (2, 3) and state["Q"] is not None and all(isinstance(basis, Tensor) for basis in state["Q"])


def descend(
    parameters: Sequence[Tensor], loss: Callable[[int], Tensor], iterations: int, rate: float, *, compiled: bool = False
) -> None:
    """Lower `loss(iteration)` outside any trainer, at a rate that falls to zero. The loss may have any unit."""
    optimizer = MatrixSOAP(parameters, lr=rate, weight_decay=0.0, precondition_frequency=20, max_precondition_dim=512)
    optimizer.is_compiled, normaliser = compiled, GradientNormaliser(clip=20.0, rate=0.02)
    for iteration in range(iterations):
        gradients = gradients_of(loss(iteration), parameters)
        if 0 < (norm := norm_of(gradients)) < torch.inf:
            normaliser.update(norm)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient / normaliser.divisor(norm)
            optimizer.param_groups[0]["lr"] = rate * min((iteration + 1) / _WARM_UP, 1 - iteration / iterations)
            optimizer.step()
    optimizer.zero_grad()


def _moved(tensors: Any, device: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), tensors)
