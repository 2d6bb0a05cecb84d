import math
from typing import TYPE_CHECKING

from scipy import stats
from torch import Tensor

from plfeedback import Choice, Exhibit, Fixed, Integers, Product, StationaryProblem
from plfeedback.toolkit import require_at_least_zero, require_positive

if TYPE_CHECKING:
    from plfeedback import Solution


class Reorder(StationaryProblem):
    """Decide whether to order, and how many units, where each order has a fixed cost (Veinott and Wagner, 1965).

    An order arrives at once, before the period's demand. Demand that finds no stock waits, as a negative stock. The
    value is the average cost of a period.

    Args:
        order_cost: The cost of placing an order, of any size.
        penalty: The cost of a unit that is short at the end of a period.
        holding_cost: The cost of a unit that is left then.
        mean_demand: The mean of a period's Poisson demand.
    """

    state_dim, noise_dim, discount = 1, 1, 1.0
    state_names, control_names, value_unit = ("stock",), ("whether to order", "units"), "a period"

    def __init__(
        self, order_cost: float = 64.0, penalty: float = 9.0, holding_cost: float = 1.0, mean_demand: float = 21.0
    ) -> None:
        require_positive(penalty=penalty, holding_cost=holding_cost, mean_demand=mean_demand)
        require_at_least_zero(order_cost=order_cost)
        self.order_cost, self.penalty, self.holding_cost = order_cost, penalty, holding_cost
        self.noise_law, self.initial = stats.poisson(mean_demand), Fixed([0.0])
        # Well over the economic order quantity with backlog, so that the limit does not bind.
        economic = math.sqrt(2 * order_cost * mean_demand * (1 / holding_cost + 1 / penalty))
        most = math.ceil(economic + 2 * mean_demand + 6 * math.sqrt(mean_demand))
        self.controls = Product(Choice(2), Integers(1, most))

    def step(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return x + u[:, :1] * u[:, 1:] - z

    def realised_cost(self, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        left = self.step(x, u, z)[:, 0]
        return self.order_cost * u[:, 0] + self.holding_cost * left.relu() + self.penalty * (-left).relu()

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from plfeedback_inventory.figures import reorder_rule

        return [reorder_rule(solution)]
