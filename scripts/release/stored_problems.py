"""A user's own problems, of the kinds that no small shipped problem has. A stored run keeps its copy of this file."""

import torch

from plfeedback import (
    Allocation,
    Box,
    Chance,
    Choice,
    DiffusionProblem,
    DiscreteProblem,
    Expectation,
    Fixed,
    Normal,
    Product,
    Scenarios,
)


class Tracking(DiscreteProblem):
    """Offset recorded shocks. The state is the error and the last shock."""

    state_dim, noise_dim, horizon = 2, 1, 3.0
    controls, initial = Box(-2, 2), Fixed([1.0, 0.0])

    def __init__(self, shocks):
        self.noise_law = Scenarios(shocks)

    def step(self, t, dt, x, u, z):
        return torch.cat([x[:, :1] + u + z, z], dim=1)

    def stage_cost(self, t, dt, x, u):
        return x[:, 0] ** 2 + 0.2 * u[:, 0] ** 2


class Repair(DiscreteProblem):
    """Pay a fee to move a wandering state, by any amount."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 3.0, 3
    controls, initial = Product(Choice(2), Box(-4, 4)), Normal([0.0], [1.5])

    def step(self, t, dt, x, u, z):
        return x + u[:, :1] * u[:, 1:] + 0.5 * z

    def stage_cost(self, t, dt, x, u):
        return u[:, 0] + x[:, 0] ** 2


class Pumps(DiffusionProblem):
    """Two tanks share a pump."""

    state_dim, noise_dim, horizon, pathwise_convex = 2, 2, 1.0, True
    controls, initial = Allocation([0, 0], 1.5, total=(0, 2)), Normal([1.5, 1.0], 0.3)

    def drift(self, t, x, u):
        return -u

    def diffusion(self, t, x, u):
        return torch.diag_embed(torch.full_like(x, 0.3))

    def running_cost(self, t, x, u):
        return (x**2 + 0.2 * u**2).sum(1)


class Wells(DiscreteProblem):
    """A shallow well at the start, and a deep one that only another start finds."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 3
    controls, initial = Box(-6, 6), Fixed([0.0])

    def step(self, t, dt, x, u, z):
        return x + u * dt + 0.2 * dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return 0.05 * u[:, 0] ** 2 * dt

    def terminal_cost(self, x):
        return 4 - torch.exp(-2 * (x[:, 0] + 0.3) ** 2) - 3 * torch.exp(-2 * (x[:, 0] - 4) ** 2)


class Landing(DiscreteProblem):
    """End near zero, and seldom go under it on the way. Its policy remembers whether it has."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 3
    controls, initial = Box(-4, 4), Fixed([1.0])

    def step(self, t, dt, x, u, z):
        return x + u * dt + 0.4 * dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return (1 + u[:, 0] ** 2) * dt

    def side_constraints(self):
        return {
            "near": Expectation(terminal=lambda x: x[:, 0] ** 2, at_most=0.4),
            "above": Chance(lambda t, x: x[:, 0], at_least=0.9),
        }


class Blurred(DiscreteProblem):
    """Hold a level near zero, seeing it through a noisy sensor."""

    state_dim, noise_dim, horizon, time_steps = 2, 2, 3.0, 3
    controls, initial = Box(-3, 3), Normal([0.0, 0.0], [1.0, 1.0])

    def step(self, t, dt, x, u, z):
        return torch.stack([x[:, 0] + u[:, 0] + 0.3 * z[:, 0], z[:, 1]], dim=1)

    def stage_cost(self, t, dt, x, u):
        return x[:, 0] ** 2 + u[:, 0] ** 2

    def observed_state(self, t, x):
        return x[:, :1] + x[:, 1:]
