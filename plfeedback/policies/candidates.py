"""Several sets of amounts and a choice among them, with which a smooth network can jump."""

import torch
from torch import Tensor, nn

from plfeedback.model.controls import ControlSet
from plfeedback.model.discrete_controls import amount_outputs
from plfeedback.model.problem import Problem
from plfeedback.policies.scaled import affine

_APART, _HANDICAP = 0.8, 2.0
"""At the start: the distance between candidates, in units of the raw outputs, and the lead of the first one's score."""


def can_have_candidates(problem: Problem, memory: int) -> bool:
    """Only lookahead ranks them, by a learned value of the state. A `Choice` makes sure that it is the gradient."""
    has_both = 0 < int(amount_outputs(problem.controls).sum()) < problem.controls.raw_dim
    return has_both and not memory and not problem.side_constraints()


class Candidates(nn.Module):
    """The first is the network's own output. The others move its amounts, and start on alternate sides of them.

    All share the scores of the problem's own options. The first is chosen until training prefers another.
    """

    is_amount: Tensor

    def __init__(self, count: int, controls: ControlSet, width: int) -> None:
        super().__init__()
        self.count = count
        self.register_buffer("is_amount", amount_outputs(controls), persistent=False)
        layer = torch.zeros(count - 1, controls.raw_dim + 1, width + 1)  # For each of the others: moves, and a score.
        for number, own in enumerate(layer):
            own[:-1, -1], own[-1, -1] = _APART * (number // 2 + 1) * (-1) ** number * self.is_amount, -_HANDICAP
        self.layer = nn.Parameter(layer.flatten(0, 1))

    def forward(self, outputs: Tensor, hidden: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Each one's `(batch, outputs)` outputs and `(batch, 1)` score, from a network's last two layers."""
        others = [affine(layer, hidden) for layer in self.layer.chunk(self.count - 1)]
        moved = [outputs + self.is_amount * each[:, :-1] for each in others]
        return [outputs, *moved], [torch.zeros_like(outputs[:, :1]), *(each[:, -1:] for each in others)]

    def best(self, outputs: Tensor, hidden: Tensor) -> Tensor:
        """The outputs of the one with the highest score."""
        (best, highest), *others = zip(*self(outputs, hidden), strict=True)
        for own, score in others:
            best, highest = torch.where(score > highest, own, best), torch.maximum(score, highest)
        return best

    @torch.no_grad()
    def rescale(self, factors: Tensor) -> None:
        """Multiply the moves of each output."""
        self.layer.view(self.count - 1, len(factors) + 1, -1)[:, :-1] *= factors[:, None]
