import torch
from torch import Tensor

from plfeedback import Choice, InputError, StationaryProblem, UniformBox


class Tiger(StationaryProblem):
    """Listen for a tiger behind one of two doors, and then open the other (Kaelbling, Littman and Cassandra).

    Option 0 listens, which costs 1. Options 1 and 2 open the left door and the right one. That pays 10, or costs 100 if
    the tiger is there, and the tiger is then placed afresh. It is on the left where the first state is negative.

    Args:
        accuracy: How often listening gives the right side.
        discount: The factor for each step.
    """

    state_dim, noise_dim, maximize = 2, 2, True
    state_names, control_names = ("tiger's side", "side heard"), ("listen, left or right",)
    controls, initial = Choice(3), UniformBox([-1.0, 0.0], [1.0, 0.0])

    def __init__(self, accuracy: float = 0.85, discount: float = 0.75) -> None:
        if not 0 <= accuracy <= 1:
            raise InputError(f"accuracy is {accuracy}. Give a probability, from 0 to 1.")
        self.accuracy, self.discount = accuracy, discount

    def step(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        listens, side = u[:, 0] == 0, x[:, 0].sign()
        heard = torch.where(torch.special.ndtr(z[:, 1]) < self.accuracy, side, -side)
        return torch.stack([torch.where(listens, side, z[:, 0].sign()), torch.where(listens, heard, 0.0)], dim=1)

    def observed_state(self, x: Tensor) -> Tensor:  # type: ignore[override]
        return x[:, 1:]

    def stage_cost(self, x: Tensor, u: Tensor) -> Tensor:
        meets_it = (u[:, 0] == 1) == (x[:, 0] < 0)
        return torch.where(u[:, 0] == 0, 1.0, torch.where(meets_it, 100.0, -10.0)).to(x)
