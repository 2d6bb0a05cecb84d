import math

import torch
from torch import Tensor

from plfeedback import Box, DiscreteProblem, Fixed
from plfeedback.toolkit import require_at_least_zero, require_positive


class Execution(DiscreteProblem):
    """Sell a block of shares by a deadline, weighing price impact against risk, after Almgren and Chriss.

    The cost is the shortfall against the starting price, plus risk_aversion times the variance of what is held.

    Args:
        shares: How many to sell.
        price: The price at the start.
        days: Days to sell in, with one trade on each.
        variance: The variance of a day's price move.
        half_spread: Paid on each share.
        temporary_impact: How much worse a trade fills, for each share a day that it sells.
        permanent_impact: How far the price falls for each share sold.
        risk_aversion: The cost of a unit of variance.
    """

    state_dim, noise_dim = 2, 1
    state_names, control_names = ("holding", "price"), ("shares sold",)
    time_steps: int

    def __init__(
        self,
        shares: float = 1e6,
        price: float = 50.0,
        days: int = 60,
        variance: float = 0.144,
        half_spread: float = 0.0625,
        temporary_impact: float = 2.5e-6,
        permanent_impact: float = 2.5e-7,
        risk_aversion: float = 1e-6,
    ) -> None:
        require_positive(shares=shares, price=price, days=days, temporary_impact=temporary_impact)
        require_at_least_zero(
            variance=variance, half_spread=half_spread, permanent_impact=permanent_impact, risk_aversion=risk_aversion
        )
        self.controls, self.initial = Box(0.0, shares), Fixed([shares, price])
        self.horizon, self.time_steps = float(days), days
        self.price, self.variance, self.half_spread = price, variance, half_spread
        self.temporary_impact, self.permanent_impact = temporary_impact, permanent_impact
        self.risk_aversion = risk_aversion

    @property
    def pathwise_convex(self) -> bool:  # type: ignore[override]
        """All the shares are sold, so the cost is quadratic with this curvature in each trade, plus the risk's."""
        return self.temporary_impact * self.time_steps / self.horizon >= self.permanent_impact / 2

    def admissible(self, t: Tensor, x: Tensor) -> Box:
        holding, is_last = x[:, :1], t > self.horizon * (1 - 1.5 / self.time_steps)
        return Box(holding * is_last, holding)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        move = (self.variance * dt).sqrt() * z - self.permanent_impact * u
        return x + torch.cat([-u, move], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        sold, left = u[:, 0], x[:, 0] - u[:, 0]
        shortfall = self.price - x[:, 1] + self.half_spread + self.temporary_impact * sold / dt
        return sold * shortfall + self.risk_aversion * self.variance * dt * left**2

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """What the shares still held gain from the step's noise."""
        return (x[:, 0] - u[:, 0]) * (self.variance * dt).sqrt() * z[:, 0]

    def _schedule(self, t: Tensor) -> tuple[Tensor, float]:
        """The best share of the holding to sell now, and the cost of a trade for each squared share."""
        dt = self.horizon / self.time_steps
        impact = self.temporary_impact / dt - self.permanent_impact / 2
        if impact <= 0:
            return torch.ones_like(t), impact
        urgency = max(2 * math.asinh(math.sqrt(self.risk_aversion * self.variance * dt / impact) / 2), 1e-9)
        trades = ((self.horizon - t) / dt).round().clamp(min=1)
        # The ratio sinh(urgency (trades - 1)) / sinh(urgency trades), in a form that cannot overflow.
        kept = math.exp(-urgency) * torch.expm1(-2 * urgency * (trades - 1)) / torch.expm1(-2 * urgency * trades)
        return 1 - kept, impact

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        (share, impact), holding = self._schedule(t), x[:, 0]
        return holding * (
            self.price - x[:, 1] + self.half_spread + (self.permanent_impact / 2 + impact * share) * holding
        )

    def exact_control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._schedule(t)[0] * x[:, :1]
