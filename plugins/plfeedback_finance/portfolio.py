from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from plfeedback import DiffusionProblem, Fixed, InputError, Recipe, Simplex
from plfeedback.toolkit import require_positive


class MertonPortfolio(DiffusionProblem):
    """Share wealth among cash and several assets, with no borrowing or short sales, for the best power utility.

    The state is log wealth, and the utility is wealth^(1 - risk_aversion) / (1 - risk_aversion), or its log at 1.

    Args:
        excess_returns: Each asset's mean return a year. Cash earns nothing.
        volatilities: Each asset's volatility.
        correlation: The correlation of any two assets.
        risk_aversion: Relative risk aversion.
        horizon: Years.
    """

    state_dim = 1
    initial = Fixed([0.0])
    maximize = True
    state_names = ("log wealth",)

    def __init__(
        self,
        excess_returns: Sequence[float] = (0.01, 0.04, 0.06, 0.08),
        volatilities: Sequence[float] = (0.2, 0.15, 0.2, 0.3),
        correlation: float = 0.3,
        risk_aversion: float = 3.0,
        horizon: float = 5.0,
    ) -> None:
        assets = len(excess_returns)
        if len(volatilities) != assets or not assets:
            raise InputError(f"There are {assets} excess_returns but {len(volatilities)} volatilities. Give one each.")
        require_positive(volatilities=min(volatilities), risk_aversion=risk_aversion, horizon=horizon)
        if not (least := -1 / max(assets - 1, 1)) < correlation < 1:
            raise InputError(f"correlation must lie between {least:.3g} and 1, but it is {correlation}.")
        self.noise_dim, self.controls = assets, Simplex(assets + 1)
        self.control_names = ("cash", *(f"asset {n + 1}" for n in range(assets)))
        self.risk_aversion, self.horizon = risk_aversion, horizon
        self.pathwise_convex = risk_aversion >= 1  # Log wealth is concave in the weights.
        factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(assets))
        self.returns = torch.tensor([0.0, *excess_returns], dtype=torch.float64)
        self.loadings = torch.tensor(np.vstack([np.zeros(assets), np.diag(volatilities) @ factor]))

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u @ self.returns - (u @ self.loadings).square().sum(-1) / 2).unsqueeze(-1)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (u @ self.loadings).unsqueeze(1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        power = 1 - self.risk_aversion
        return -torch.exp(power * x[:, 0]) / power if power else -x[:, 0]

    @cached_property
    def _best(self) -> tuple[list[float], float]:
        """The best weights, which are constant, and the sure growth rate that is worth as much."""
        returns, loadings = self.returns.cpu().double().numpy(), self.loadings.cpu().double().numpy()
        best = minimize(
            lambda w: self.risk_aversion * np.square(w @ loadings).sum() / 2 - w @ returns,
            np.full(len(returns), 1 / len(returns)),
            bounds=[(0, 1)] * len(returns),
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-14,
        )
        return best.x.tolist(), -float(best.fun)

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return -self.terminal_cost(x + self._best[1] * (self.horizon - t))

    def exact_control(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_tensor(self._best[0]).expand(len(x), -1)

    def recipe(self) -> Recipe:
        # In log wealth, Euler is exact for weights that are held through the step.
        return Recipe(time_steps=20, iterations=1000)
