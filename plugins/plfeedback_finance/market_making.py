from typing import TYPE_CHECKING

import torch
from scipy import stats
from torch import Tensor

from plfeedback import Box, DiscreteProblem, Exhibit, Fixed
from plfeedback.toolkit import require_at_least_zero, require_positive

if TYPE_CHECKING:
    from plfeedback import Solution

_TIMES, _PATHS = (0.5, 0.95), 2048


class MarketMaking(DiscreteProblem):
    """Quote a bid and an ask, each of which fills one unit or none in a step.

    The market is that of Avellaneda and Stoikov (2008), and the penalty on inventory that of Cartea and Jaimungal.
    A quote at `depth` from the mid price fills with probability `arrival_rate * exp(-decay * depth) * dt`, and then
    earns that depth. The value is what the fills earn, less the penalty.

    Args:
        arrival_rate: Fills in a unit of time, of a quote at the mid price.
        decay: How quickly that rate falls with the depth.
        inventory_penalty: The cost, in a unit of time, of the squared inventory.
        max_depth: The deepest quote.
    """

    state_dim, noise_dim, horizon, time_steps, maximize = 1, 2, 1.0, 200, True
    state_names, control_names = ("inventory",), ("bid depth", "ask depth")
    initial, noise_law = Fixed([0.0]), stats.uniform()

    def __init__(
        self, arrival_rate: float = 140.0, decay: float = 1.5, inventory_penalty: float = 0.2, max_depth: float = 3.0
    ) -> None:
        require_positive(arrival_rate=arrival_rate, decay=decay, max_depth=max_depth)
        require_at_least_zero(inventory_penalty=inventory_penalty)
        self.arrival_rate, self.decay, self.inventory_penalty = arrival_rate, decay, inventory_penalty
        self.controls = Box([0.0, 0.0], [max_depth, max_depth])

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        fills = self._fills(dt, u, z)
        return x + fills[:, :1] - fills[:, 1:]

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.inventory_penalty * x[:, 0] ** 2 * dt

    def realised_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return -(u * self._fills(dt, u, z)).sum(1)

    def _fills(self, dt: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return (z < self.arrival_rate * torch.exp(-self.decay * u) * dt).to(u)

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        paths = solution.simulate(_PATHS)
        states = paths.states[..., 0].cpu()
        widest = max(int(states.abs().flatten().quantile(0.995)), 1)
        inventory = torch.arange(-widest, widest + 1.0)
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        for t, style in zip(_TIMES, ("-", "--"), strict=True):
            depths = solution.policy(t, inventory[:, None]).cpu()
            for side, colour, depth in zip(("bid", "ask"), ("tab:blue", "tab:orange"), depths.T, strict=True):
                left.plot(inventory, depth, style, color=colour, label=f"{side}, t = {t:g}")
        left.set(xlabel="inventory", ylabel="depth", title="Quotes")
        left.xaxis.set_major_locator(MaxNLocator(integer=True))
        left.legend(frameon=False, ncols=2, loc="upper center")
        left.margins(y=0.25)
        times, (low, high) = paths.times.cpu(), states.quantile(torch.tensor([0.05, 0.95]).to(states), dim=1)
        right.fill_between(times, low, high, color="0.88", step="post", label="90% of paths")
        right.plot(times, states[:, 0], drawstyle="steps-post", color="0.2", linewidth=1, label="one path")
        right.set(xlabel="time", ylabel="inventory", title="Inventory")
        right.legend(frameon=False, ncols=2, loc="upper center")
        right.margins(y=0.25)
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
        caption = (
            "With a long inventory the bid moves away and the ask comes closer, which brings the inventory back. "
            "Near the end there is little penalty left to avoid, so the quotes lean less."
        )
        return [Exhibit(name="quotes", title="Quotes", caption=caption, figure=figure, leads=True)]
