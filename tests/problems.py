"""Problems on which a result can go wrong without an error."""

import math

import torch

from plfeedback import Box, Choice, DiffusionProblem, DiscreteProblem, Fixed, Normal, Product, Unbounded, UniformBox


class Pinned(DiffusionProblem):
    """dX = u dt + dW from 0, with cost u² and a steep final cost. The optimum is log(1 + weight)."""

    state_dim, noise_dim, horizon = 1, 1, 1.0
    controls, initial = Unbounded(1), Fixed([0.0])

    def __init__(self, weight: float = 1000.0):
        self.weight = weight

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.ones_like(x).unsqueeze(-1)

    def running_cost(self, t, x, u):
        return u[:, 0] ** 2

    def terminal_cost(self, x):
        return self.weight * x[:, 0] ** 2


class Savings(DiscreteProblem):
    """Consuming nothing costs infinitely much, and wealth that is not consumed grows. The optimum is 0.10683."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 60.0, 60
    controls, initial = Box(0, math.inf), UniformBox([50.0], [250.0])

    def admissible(self, t, x):
        return Box(0, x)

    def step(self, t, dt, x, u, z):
        return 1.05 * (x - u) + 100 + 10 * z

    def stage_cost(self, t, dt, x, u):
        return 1.1**-t / u[:, 0]

    def terminal_cost(self, x):
        return 1.1**-60 / x[:, 0]


class Quoting(DiscreteProblem):
    """An order fills, or does not, with a chance that falls with its depth. The state holds the earnings."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 10
    controls, initial, maximize = Box(0, 3), Fixed([0.0]), True

    def step(self, t, dt, x, u, z):
        return x + u * (torch.special.ndtr(z) < 0.7 * torch.exp(-1.5 * u))

    def terminal_cost(self, x):
        return -x[:, 0]


class Payout(DiscreteProblem):
    """Pay dividends out of a reserve, until it is first below zero. The second state is 1 until then."""

    state_dim, noise_dim, horizon, time_steps = 2, 1, 20.0, 20
    controls, initial, maximize = Box(0, 2), Fixed([2.0, 1.0]), True

    def step(self, t, dt, x, u, z):
        reserve = x[:, 0] + 1 - u[:, 0] + z[:, 0]
        return torch.stack([reserve, x[:, 1] * (reserve > 0)], dim=1)

    def stage_cost(self, t, dt, x, u):
        return -x[:, 1] * u[:, 0]


class Reset(DiscreteProblem):
    """Pay 1 to move the state, which is allowed only above zero. It is then best moved to zero."""

    state_dim, noise_dim, horizon, time_steps = 1, 0, 2.0, 2
    controls, initial = Product(Choice(2), Box(-6, 6)), Normal([0.0], [1.5])

    def admissible(self, t, x):
        return Product(Choice(2, allowed=torch.cat([torch.ones_like(x) > 0, x > 0], dim=1)), Box(-6, 6))

    def step(self, t, dt, x, u, z):
        return torch.where(u[:, :1] == 1, x + u[:, 1:], x)

    def stage_cost(self, t, dt, x, u):
        return u[:, 0]

    def terminal_cost(self, x):
        return x[:, 0] ** 2
