import torch
from torch import Tensor

from plfeedback import DiffusionProblem, Fixed, Recipe, Unbounded
from plfeedback.toolkit import require_positive


class Merton(DiffusionProblem):
    """Choose the amount to hold in one risky asset, for the best exponential utility of final wealth.

    dX = u (excess_return dt + volatility dW), and the utility is -exp(-risk_aversion X).

    Args:
        excess_return: The asset's mean return a year. Cash earns nothing.
        volatility: The asset's volatility.
        risk_aversion: Absolute risk aversion.
        wealth: Wealth at the start.
        horizon: Years.
    """

    state_dim, noise_dim = 1, 1
    controls = Unbounded(1)
    maximize = True
    pathwise_convex = True
    state_names, control_names = ("wealth",), ("amount held",)

    def __init__(
        self,
        excess_return: float = 0.6,
        volatility: float = 1.0,
        risk_aversion: float = 0.5,
        wealth: float = 1.0,
        horizon: float = 1.0,
    ) -> None:
        require_positive(volatility=volatility, risk_aversion=risk_aversion, horizon=horizon)
        self.excess_return, self.volatility, self.risk_aversion = excess_return, volatility, risk_aversion
        self.initial, self.horizon = Fixed([wealth]), horizon

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.excess_return * u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.volatility * u.unsqueeze(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.exp(-self.risk_aversion * x[:, 0])

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        sharpe = self.excess_return / self.volatility
        return -torch.exp(-self.risk_aversion * x[:, 0] - sharpe**2 * (self.horizon - t) / 2)

    def exact_control(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(x, self.excess_return / (self.risk_aversion * self.volatility**2))

    def recipe(self) -> Recipe:
        # Euler is exact for an amount that is held through the step.
        return Recipe(time_steps=20, iterations=1000)
