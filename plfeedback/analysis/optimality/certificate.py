"""A floor under each inner minimum of a convex problem, from any controls, however far from the best they are.

A convex cost lies above its tangent. Going back from the last control, each is moved to the end of its set that the
tangent favours. Where the set moves with the state, that end's value is convex in the earlier controls, so its own
tangent joins the cost's.
"""

from typing import Any, cast

import torch
from torch import Tensor

from plfeedback.analysis.optimality.relaxation import Penalty, Relaxation
from plfeedback.values.lookahead import slopes_of


def floor_under(relaxation: Relaxation, penalty: Penalty, controls: Tensor) -> Tensor:
    """`(paths,)` lower bounds. A path without one gets minus infinity.

    Args:
        penalty: Linear in the controls.
        controls: `(steps, reads, paths, control)`, all admissible.
    """
    controls, slacks = controls.clone().requires_grad_(), []
    each = iter(controls.flatten(0, 1).unbind())

    class Tangent(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
            context.save_for_backward(t, x, u)
            return u.clone()

        @staticmethod
        def backward(context: Any, *slopes: Tensor) -> tuple[None, Tensor, Tensor]:
            (t, x, u), (slope,) = context.saved_tensors, slopes
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                end = cast(Tensor, relaxation.admissible(t, x).extreme(slope))
                slacks.append((slope * (u - end)).sum(1).detach())
                return None, slopes_of(slope * end, x)[0], slope

    costs = relaxation.cost(penalty, lambda step, t, x: Tangent.apply(t, x, next(each)))[0]
    slopes_of(costs, controls)
    return (costs.detach() - torch.stack(slacks).sum(0)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
