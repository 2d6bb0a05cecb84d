from functools import cached_property

import numpy as np
import torch
from scipy.integrate import OdeSolution, solve_ivp
from torch import Tensor

from plfeedback import DiffusionProblem, InputError, Normal, Recipe, Unbounded


class LinearQuadratic(DiffusionProblem):
    """A ring of coupled states, each with a control whose effect is uncertain, against the Riccati solution.

    dX_i = (a_i X_i + coupling X_(i+1) + u_i) dt + sqrt(noise^2 + control_noise^2 u_i^2) dW_i, where the a_i are
    spread evenly from -0.5 to 0.5. The running cost is |X|^2 + |u|^2, and the final cost is |X|^2 / 2.

    Args:
        dim: The number of states, controls and noises.
        coupling: How strongly each state is driven by the next.
        noise: The volatility without control.
        control_noise: The volatility that a unit of control adds.
    """

    horizon = 1.0
    diagonal_noise = True

    def __init__(self, dim: int = 2, coupling: float = 0.5, noise: float = 0.5, control_noise: float = 0.5) -> None:
        if dim < 1 or not noise > 0:
            raise InputError(f"dim must be at least 1 and noise positive, but they are {dim} and {noise}.")
        self.state_dim = self.noise_dim = dim
        self.controls, self.initial = Unbounded(dim), Normal([0.0] * dim, 1.0)
        self.noise, self.control_noise = noise, control_noise
        self._a = np.diag(np.linspace(-0.5, 0.5, dim)) + coupling * np.roll(np.eye(dim), 1, axis=1)
        self.dynamics = torch.tensor(self._a)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return x @ self.dynamics.T + u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (self.noise**2 + (self.control_noise * u).square()).sqrt()

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return (x.square() + u.square()).sum(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x.square().sum(-1) / 2

    def _gain(self, p: np.ndarray) -> np.ndarray:
        return p / (1 + self.control_noise**2 * p.diagonal())[:, None]

    @cached_property
    def _riccati(self) -> OdeSolution:
        """The value is x'Px + c. This gives the entries of P, then c, as a function of time."""
        identity = np.eye(self.state_dim)

        def slope(t: float, y: np.ndarray) -> np.ndarray:
            p = y[:-1].reshape(identity.shape)
            return -np.append(self._a.T @ p + p @ self._a + identity - p @ self._gain(p), self.noise**2 * p.trace())

        return solve_ivp(
            slope, (self.horizon, 0), np.append(identity / 2, 0), rtol=1e-9, atol=1e-11, dense_output=True
        ).sol

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        y = x.new_tensor(self._riccati(float(t)))
        return (x @ y[:-1].reshape(self._a.shape) * x).sum(-1) + y[-1]

    def exact_control(self, t: Tensor, x: Tensor) -> Tensor:
        return -x @ x.new_tensor(self._gain(self._riccati(float(t))[:-1].reshape(self._a.shape))).T

    def recipe(self) -> Recipe:
        # A path's gradient averages over its states, so larger problems need fewer paths.
        batch_size = 512 if self.state_dim <= 8 else 128
        return Recipe(iterations=1000, batch_size=batch_size, policy_options={"width": 16, "knots": 3})
