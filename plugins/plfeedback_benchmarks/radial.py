import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from plfeedback import Ball, DiffusionProblem, Exhibit, Recipe, Section, Solution, UniformBall, UniformRadius
from plfeedback_benchmarks.published import ray

_NETWORK = {"width": 20, "depth": 3, "activation": "tanh", "skip": False, "cosines": 0}


class Radial(DiffusionProblem):
    """Steer a noisy rotation onto the unit circle.

    dX = u dt + (-X2, X1) dB with |u| <= 1, and a final cost of (|X| - 1)^2. The noise is degenerate.
    """

    state_dim, noise_dim, horizon = 2, 1, 0.5
    controls = Ball(dim=2, radius=1.0)
    # Starts that are uniform on the disc seldom visit the centre, where the control turns fastest.
    initial = UniformRadius(dim=2, radius=2.5)
    noise_depends_on = "state"
    time_steps: int = 16

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack([-x[:, 1], x[:, 0]], dim=-1).unsqueeze(-1)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x.norm(dim=-1) - 1) ** 2

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor:
        # The circle can be reached exactly from the radii between these two.
        decay = torch.exp((t - self.horizon) / 2)
        radius = x.norm(dim=-1)
        return ((radius - radius.clamp(3 * decay - 2, 2 - decay)) / decay) ** 2

    def section(self) -> Section:
        return ray([1.0, 0.0])

    def exhibits(self, solution: Solution) -> list[Exhibit]:
        from plfeedback_benchmarks.figures import radial_paths_and_value  # Slow to import.

        decay = math.exp(-self.horizon / 2)
        return [radial_paths_and_value(solution, reachable=(3 * decay - 2, 2 - decay))]

    def study_exhibits(self, solutions: Sequence[Solution]) -> list[Exhibit]:
        return self.exhibits(solutions[-1])

    def on_grid(self, time_steps: int) -> Self:
        copied = copy.copy(self)
        copied.time_steps = time_steps
        return copied

    def recipe(self) -> Recipe:
        # The scheme's error falls fourfold with each halving of the step, and training has to keep under it.
        is_fine = self.time_steps > 16
        short_run_rate = 4e-2 if self.time_steps > 8 else 3e-2  # On few steps, the higher one spoils some seeds.
        return Recipe(
            scheme="platen",
            policy="with_radius",
            policy_options=_NETWORK | {"width": 16, "depth": 4},
            iterations=min(max(100 * self.time_steps, 2500), 6400) if is_fine else 1200,
            batch_size=512,
            learning_rate=1e-2 if is_fine else short_run_rate,
        )

    def presets(self) -> dict[str, Recipe]:
        paper = Recipe(
            scheme="platen",
            time_steps=16,
            policy_options=_NETWORK | {"output_map": "project"},
            initial=UniformBall(dim=2, radius=2.5),
            optimizer="adam",
            learning_rate=1e-3,
            scheduler="constant",
            iterations=100_000,
            batch_size=100_000,
            noise="independent",
            adaptive=False,
        )
        return {"paper": paper}
