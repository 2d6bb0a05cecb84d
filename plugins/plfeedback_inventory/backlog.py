import math
from statistics import NormalDist

import torch
from torch import Tensor

from plfeedback import Box, Fixed, InputError, StationaryProblem
from plfeedback.toolkit import require_positive

_MOST_LEAD_TIME = 1000


class Backlog(StationaryProblem):
    """Order amounts that arrive after a lead time, where demand that finds no stock waits (Karlin and Scarf, 1958).

    The state is the stock, which is negative under a backlog, and then the orders on their way, the oldest first. The
    value is the average cost of a period. The optimum is known for all numbers, which makes it a test for a family.

    Args:
        lead_time: Periods from an order to its arrival.
        penalty: The cost of a unit that is short at the end of a period.
        holding_cost: The cost of a unit that is left then.
        mean_demand: The mean of a period's normal demand.
        deviation: Its standard deviation.
    """

    noise_dim, discount = 1, 1.0
    control_names, value_unit = ("order",), "a period"

    def __init__(
        self,
        lead_time: int = 4,
        penalty: float = 9.0,
        holding_cost: float = 1.0,
        mean_demand: float = 5.0,
        deviation: float = 1.6,
    ) -> None:
        require_positive(penalty=penalty, holding_cost=holding_cost, mean_demand=mean_demand, deviation=deviation)
        if lead_time not in range(1, _MOST_LEAD_TIME + 1):
            raise InputError(f"lead_time must be a whole number from 1 to {_MOST_LEAD_TIME}, but it is {lead_time!r}.")
        self.state_dim = int(lead_time)
        self.penalty, self.holding_cost = penalty, holding_cost
        self.mean_demand, self.deviation = mean_demand, deviation
        self.state_names = ["stock", *(f"due in {n}" for n in range(1, self.state_dim))]
        self.controls, self.initial = Box(0, 2 * mean_demand + 6 * deviation), Fixed([mean_demand] * self.state_dim)

    def _left(self, x: Tensor, z: Tensor) -> Tensor:
        return x[:, :1] - self.mean_demand - self.deviation * z

    def step(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        due = torch.cat([x[:, 1:], u], dim=1)
        return torch.cat([self._left(x, z) + due[:, :1], due[:, 1:]], dim=1)

    def realised_cost(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        left = self._left(x, z)[:, 0]
        return self.holding_cost * left.relu() + self.penalty * (-left).relu()

    def optimum(self) -> float:
        """The newsvendor's cost over the lead time and one period more. It neglects that demand may be negative."""
        both, normal = self.penalty + self.holding_cost, NormalDist()
        return both * self.deviation * math.sqrt(self.state_dim + 1) * normal.pdf(normal.inv_cdf(self.penalty / both))
