import math
from collections.abc import Sequence

import torch
from torch import Tensor

from plfeedback import Ball, DiffusionProblem, Exhibit, InputError, Recipe, Section, Solution, UniformRadius
from plfeedback_benchmarks.published import ray


class HJB(DiffusionProblem):
    """The Hamilton-Jacobi-Bellman benchmark of Han, Jentzen and E, in any dimension.

    dX = 2 m dt + sqrt(2) dW with |m| <= 1, a running cost of |m|^2, and a final cost of log((1 + |X|^2) / 2).

    Args:
        dim: The number of states, controls and noises.
    """

    horizon = 1.0
    diagonal_noise = True
    noise_depends_on = "time"

    def __init__(self, dim: int = 6) -> None:
        if dim < 1:
            raise InputError(f"hjb: dim must be at least 1, but it is {dim}.")
        self.state_dim = self.noise_dim = dim
        self.controls = Ball(dim, radius=1.0)
        # The starts cover the section, which ends at |x| = 2 sqrt(dim).
        self.initial = UniformRadius(dim, radius=math.ceil(2 * math.sqrt(dim)))

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return 2 * u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(x, math.sqrt(2))

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u.square().sum(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return torch.log((1 + x.square().sum(-1)) / 2)

    def _hopf_cole(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The terms of exp(-v) = 2 * integral of exp(-s - s |x|^2 / k) k^(-d/2) ds, and s / k at each.

        Here k = 1 + 4 s (T - t). In log s the integrand is smooth and dies quickly, so equal steps are very accurate.
        """
        spacing = 0.125
        s = torch.arange(-36.0, 4.0, spacing, dtype=torch.float64, device=x.device).exp()
        k = 1 + 4 * s * (self.horizon - t.double())
        squared = x.double().square().sum(-1, keepdim=True)
        return 2 * spacing * s * torch.exp(-s - squared * s / k) * k ** (-self.state_dim / 2), s / k

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        return -self._hopf_cole(t, x)[0].sum(-1).log().to(x)

    def exact_control(self, t: Tensor, x: Tensor) -> Tensor:
        terms, rate = self._hopf_cole(t, x)
        return -2 * x * ((terms * rate).sum(-1) / terms.sum(-1)).unsqueeze(-1).to(x)

    def section(self) -> Section:
        return ray([1.0] * self.state_dim)

    def exhibits(self, solution: Solution) -> list[Exhibit]:
        return self.study_exhibits([solution])

    def study_exhibits(self, solutions: Sequence[Solution]) -> list[Exhibit]:
        from plfeedback_benchmarks.figures import hjb_control_norms  # Slow to import.

        # The published grids where the study has them, and otherwise its coarsest and finest.
        grids = sorted({solution.settings.time_steps for solution in solutions})
        shown = {4, 16} if {4, 16} <= set(grids) else {grids[0], grids[-1]}
        chosen = [solution for solution in solutions if solution.settings.time_steps in shown]
        return [hjb_control_norms([chosen[n : n + len(shown)] for n in range(0, len(chosen), len(shown))])]

    def recipe(self) -> Recipe:
        network = {"width": 48, "depth": 3, "activation": "silu", "cosines": 0}
        usual = Recipe(scheme="platen", time_steps=16, policy_options=network, iterations=1200, batch_size=256)
        # Less momentum bears a higher rate. That is measured only in few dimensions.
        brisk = Recipe(iterations=1000, learning_rate=2e-2, optimizer_options={"betas": [0.8, 0.99]})
        return brisk.over(usual) if self.state_dim <= 6 else usual

    def presets(self) -> dict[str, Recipe]:
        network = {"width": 80, "depth": 5, "activation": "silu", "output_map": "sine", "skip": False, "cosines": 0}
        paper = Recipe(
            scheme="platen",
            time_steps=16,
            policy_options=network,
            initial=UniformRadius(self.state_dim, radius=2.5),
            optimizer="adam",
            learning_rate=1e-3,
            scheduler="plateau",
            iterations=10_000,
            batch_size=10_000,
            noise="independent",
            adaptive=False,
        )
        return {"paper": paper}
