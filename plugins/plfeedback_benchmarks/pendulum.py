import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from plfeedback import Box, DiscreteProblem, Exhibit, UniformBox
from plfeedback.toolkit import require_positive

if TYPE_CHECKING:
    from plfeedback import Solution

_MAX_SPEED = 8.0
_CELLS, _PATHS = 120, 12


class Pendulum(DiscreteProblem):
    """Swing a pendulum up and hold it there, with too little torque to lift it directly (Gymnasium's Pendulum-v1).

    The angle is measured from the top. Only the start is random.

    Args:
        gravity: The acceleration of gravity.
        max_torque: The largest torque, either way.
    """

    state_dim, noise_dim, horizon, time_steps = 2, 0, 10.0, 200
    state_names, control_names = ("angle", "speed"), ("torque",)
    initial = UniformBox([-math.pi, -1.0], [math.pi, 1.0])

    def __init__(self, gravity: float = 10.0, max_torque: float = 2.0) -> None:
        require_positive(gravity=gravity, max_torque=max_torque)
        self.gravity, self.controls = gravity, Box(-max_torque, max_torque)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        angle, speed = x.unbind(1)
        speed = (speed + (1.5 * self.gravity * angle.sin() + 3 * u[:, 0]) * dt).clamp(-_MAX_SPEED, _MAX_SPEED)
        return torch.stack([angle + speed * dt, speed], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        # Gymnasium's cost of a step of 0.05, as a rate, so that other grids solve the same problem.
        return (wrapped(x[:, 0]) ** 2 + 0.1 * x[:, 1] ** 2 + 0.001 * u[:, 0] ** 2) * (20 * dt)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([x[:, 0].cos(), x[:, 0].sin(), x[:, 1]], dim=1)

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from matplotlib.figure import Figure

        angles, speeds = torch.meshgrid(
            torch.linspace(-math.pi, math.pi, _CELLS), torch.linspace(-_MAX_SPEED, _MAX_SPEED, _CELLS), indexing="xy"
        )
        torques = solution.policy(0.0, torch.stack([angles, speeds], dim=2).flatten(0, 1)).cpu().view_as(angles)
        paths = solution.simulate(_PATHS)
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        most = torques.abs().max().item()  # White is no torque.
        figure.colorbar(left.pcolormesh(angles, speeds, torques, cmap="RdBu_r", clim=(-most, most), rasterized=True))
        left.set(xlabel="angle from the top", ylabel="speed", title="Torque at the start")
        right.plot(paths.times.cpu(), paths.states[..., 0].cos().cpu(), linewidth=1)
        right.set(xlabel="time", ylabel="height", title=f"Swings from {_PATHS} starts")
        right.spines[["top", "right"]].set_visible(False)
        caption = (
            "Far from the top, the torque pushes with the swing to gain energy. Near it, the torque brakes. "
            "A height of 1 is upright. Paths start slowly, so the policy is untrained at high speeds."
        )
        return [Exhibit(name="swings", title="Swinging up", caption=caption, figure=figure, leads=True)]


def wrapped(angle: Tensor) -> Tensor:
    """The same angle, from -π up to π."""
    return (angle + math.pi) % (2 * math.pi) - math.pi
