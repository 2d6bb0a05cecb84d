from typing import Any

from pytorch_optimizer import SOAP
from torch import Tensor


class MatrixSOAP(SOAP):
    """SOAP that rotates a matrix by two plain products. On small ones, its general `tensordot` is mostly overhead."""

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
