"""A user's own problem, as a run keeps it."""

import torch

from plfeedback import Box, DiffusionProblem, Normal


class Tank(DiffusionProblem):
    state_dim, noise_dim, horizon = 1, 1, 2.0
    controls, initial = Box(0, 3), Normal([1.0], [0.3])

    def __init__(self, leak: float = 0.5):
        self.leak = leak

    def drift(self, t, x, u):
        return u - self.leak * x

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.2).unsqueeze(-1)

    def running_cost(self, t, x, u):
        return ((x - 2) ** 2 + 0.1 * u**2)[:, 0]
