import math

import torch
from torch import Tensor

from plfeedback import Box, DiscreteProblem, Fixed, Recipe
from plfeedback.toolkit import require_positive


class UncertainVolatility(DiscreteProblem):
    """The lowest price of a butterfly spread, when the volatility is known only to lie in a band.

    The control is the volatility, held through each exact lognormal step. The payoff is max(wing - |S - strike|, 0).

    Args:
        spot: The asset's price at the start.
        strike: The middle strike.
        wing: The distance to the outer strikes.
        low_volatility: The band's lower edge.
        high_volatility: The band's upper edge.
        rate: The interest rate, continuously compounded.
        horizon: Years to expiry.
    """

    state_dim, noise_dim, time_steps = 1, 1, 32
    state_names, control_names = ("price",), ("volatility",)

    def __init__(
        self,
        spot: float = 100.0,
        strike: float = 100.0,
        wing: float = 10.0,
        low_volatility: float = 0.15,
        high_volatility: float = 0.25,
        rate: float = 0.1,
        horizon: float = 0.25,
    ) -> None:
        require_positive(spot=spot, strike=strike, wing=wing, low_volatility=low_volatility, horizon=horizon)
        self.controls, self.initial = Box(low_volatility, high_volatility), Fixed([spot])
        self.strike, self.wing, self.rate, self.horizon = strike, wing, rate, horizon

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return x * torch.exp((self.rate - u**2 / 2) * dt + u * dt.sqrt() * z)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return math.exp(-self.rate * self.horizon) * (self.wing - (x[:, 0] - self.strike).abs()).relu()

    def recipe(self) -> Recipe:
        # The volatility acts only through the payoff's curvature, so its gradient is faint against the noise.
        return Recipe(batch_size=2048)
