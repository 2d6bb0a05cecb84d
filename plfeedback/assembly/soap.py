from typing import Any

from pytorch_optimizer import SOAP
from torch import Tensor
from torch.utils._pytree import tree_map_only

_DECOMPOSES = ("cpu", "cuda")
"""Devices that are known to have `eigh` and `qr`. For any other, the CPU finds the bases."""


class MatrixSOAP(SOAP):
    """SOAP that rotates a matrix by two plain products. On small ones, its general `tensordot` is mostly overhead."""

    @staticmethod
    def get_orthogonal_matrix(mat: Any) -> list[Tensor]:
        device = next((each.device for each in mat if isinstance(each, Tensor)), None)
        if device is None or device.type in _DECOMPOSES:
            return SOAP.get_orthogonal_matrix(mat)
        return _moved(SOAP.get_orthogonal_matrix(_moved(mat, "cpu")), device)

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
        if grad.ndim != 2 or merge_dims or not all(isinstance(basis, Tensor) for basis in state["Q"]):
            return super().project(grad, state, merge_dims, max_precondition_dim, project_type)
        left, right = state["Q"]
        return left.t().mm(grad).mm(right) if project_type == "forward" else left.mm(grad).mm(right.t())


def _moved(tensors: Any, device: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), tensors)
