from typing import TYPE_CHECKING

import torch
from torch import Tensor

from plfeedback import DiscreteProblem, Exhibit, Normal, Unbounded
from plfeedback.toolkit import require_positive

if TYPE_CHECKING:
    from plfeedback import Solution


class Tracking(DiscreteProblem):
    """Steer a drifting mass to rest at zero, seeing only a noisy position. Kalman and Riccati give the optimum.

    Args:
        sensor_noise: The deviation of the error in each sighting.
    """

    state_dim, noise_dim, horizon, time_steps = 3, 2, 5.0, 50
    state_names, control_names = ("position", "velocity", "sensor error"), ("force",)
    controls = Unbounded(1)

    def __init__(self, sensor_noise: float = 0.3) -> None:
        require_positive(sensor_noise=sensor_noise)
        self.sensor_noise, self.initial = sensor_noise, Normal([0.0, 0.0, 0.0], [1.0, 1.0, sensor_noise])

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        position, velocity, _ = x.unbind(1)
        pushed = velocity + dt * u[:, 0] + dt.sqrt() * z[:, 0]
        return torch.stack([position + dt * velocity, pushed, self.sensor_noise * z[:, 1]], dim=1)

    def observed_state(self, t: Tensor, x: Tensor) -> Tensor:
        return x[:, :1] + x[:, 2:]

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return dt * (self.terminal_cost(x) + 0.1 * u[:, 0] ** 2)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return x[:, 0] ** 2 + x[:, 1] ** 2

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from matplotlib.figure import Figure

        times, states, controls, _ = (each.cpu() for each in solution.simulate(1))
        position, velocity, error = states[:, 0].unbind(1)
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(times, position + error, ".", color="0.5", label="seen")
        left.plot(times, position, label="true")
        left.set(xlabel="time", ylabel="position", title="What the policy sees")
        right.plot(times, velocity, label="velocity, never seen")
        right.stairs(controls[:, 0, 0], times, baseline=None, color="C1", label="force")
        right.set(xlabel="time", ylabel="velocity and force", title="What it does")
        for axes in (left, right):
            axes.legend(frameon=False, ncols=2, loc="upper center")
            axes.set_ylim(top=axes.get_ylim()[1] + 0.15 * axes.viewLim.height)
            axes.spines[["top", "right"]].set_visible(False)
        caption = "One path. The force opposes a velocity that the policy can only infer from the sightings so far."
        return [Exhibit(name="sightings", title="Filtering", caption=caption, figure=figure, leads=True)]
