"""Two small problems as users would write them, whose horizons grow with their steps."""

import math

import torch

from plfeedback import Box, DiffusionProblem, DiscreteProblem, Fixed, Unbounded


class Reservoir(DiscreteProblem):
    """Each day, release water to meet a seasonal demand, and keep the level near its target. Inflows persist."""

    state_dim, noise_dim = 2, 1
    controls, initial = Box(0.0, 2.0), Fixed([0.0, 0.0])
    pathwise_convex = True

    def __init__(self, days: int = 365):
        self.horizon, self.time_steps = float(days), days

    def step(self, t, dt, x, u, z):
        level, wetness = x.unbind(1)
        return torch.stack([0.98 * level + 1 + wetness - u[:, 0], 0.8 * wetness + 0.2 * z[:, 0]], dim=1)

    def stage_cost(self, t, dt, x, u):
        demand = 1 + 0.3 * torch.sin(2 * math.pi * t / 365)
        return (u[:, 0] - demand) ** 2 + 0.1 * x[:, 0] ** 2


class Room(DiffusionProblem):
    """Heat or cool a room against the weather, with a decision each hour. Time is in days."""

    state_dim, noise_dim, noise_depends_on = 2, 2, "time"
    controls, initial = Unbounded(1), Fixed([0.0, 0.0])
    diagonal_noise = True

    def __init__(self, hours: int = 365):
        self.horizon, self.time_steps = hours / 24, hours

    def drift(self, t, x, u):
        inside, outside = x.unbind(1)
        return torch.stack([2 * (outside - inside) + u[:, 0], -0.5 * outside], dim=1)

    def diffusion(self, t, x, u):
        return torch.tensor([0.5, 2.0]).to(x).expand_as(x)

    def running_cost(self, t, x, u):
        return torch.sqrt(1 + x[:, 0] ** 2) + 0.05 * u[:, 0] ** 2
