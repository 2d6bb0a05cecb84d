from typing import TYPE_CHECKING

import torch
from scipy.stats import uniform
from torch import Tensor

from plfeedback import Box, Chance, DiscreteProblem, Exhibit, Fixed, InputError

if TYPE_CHECKING:
    from plfeedback import Solution

_CAPACITY, _MAX_RELEASE, _FINAL_PRICE, _SUMMER = 80.0, 30.0, 40.0, (7.0, 8.0)
_PATHS, _SHOWN = 4096, 150


class Reservoir(DiscreteProblem):
    """Sell a dam's water over a year, and keep its lake high in nine summers out of ten.

    The form is that of Alais, Carpentier and De Lara. Each month's water is released before its inflow is known,
    and what the lake cannot hold is spilled.

    Args:
        summer_level: The least level at the start of both months 7 and 8. The lake holds 80.
        chance: The share of years that must keep it.
    """

    state_dim, noise_dim, horizon, time_steps = 1, 1, 12.0, 12
    state_names, control_names = ("level",), ("release",)
    controls, initial, maximize = Box(0, _MAX_RELEASE), Fixed([40.0]), True
    noise_law = uniform(0, 2)

    def __init__(self, summer_level: float = 50.0, chance: float = 0.9) -> None:
        if not 0 < summer_level < _CAPACITY:
            raise InputError(f"summer_level is {summer_level}. Give a level between 0 and {_CAPACITY:g}.")
        if not 0 < chance < 1:
            raise InputError(f"chance is {chance}. Give a share between 0 and 1, such as 0.9.")
        self.summer_level, self.chance = summer_level, chance
        self.mean_inflows = torch.tensor([10.0, 12, 18, 26, 28, 20, 10, 8, 10, 14, 14, 12])
        self.prices = torch.tensor([48.0, 47, 44, 38, 30, 32, 55, 60, 42, 44, 48, 52])

    def on_grid(self, time_steps: int) -> "Reservoir":
        if time_steps != 12:
            raise InputError(f"Reservoir has one step for each of 12 months, not {time_steps}. Leave time_steps out.")
        return super().on_grid(time_steps)

    def admissible(self, t: Tensor, x: Tensor) -> Box:
        return Box(0, x.clamp(max=_MAX_RELEASE))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return (x - u + self.mean_inflows[_month(t)] * z).clamp(max=_CAPACITY)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return -self.prices[_month(t)] * u[:, 0]

    def terminal_cost(self, x: Tensor) -> Tensor:
        return -_FINAL_PRICE * x[:, 0]

    def side_constraints(self) -> dict[str, Chance]:
        return {"summer": Chance(lambda t, x: x[:, 0] - self.summer_level, at_least=self.chance, when=_SUMMER)}

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from matplotlib.figure import Figure
        from matplotlib.lines import Line2D

        paths = solution.simulate(_PATHS)
        levels, releases = paths.states[..., 0].cpu(), paths.controls[..., 0].cpu()
        kept = (levels[[int(month) for month in _SUMMER]] >= self.summer_level).all(0)
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        keys = []
        for years, colour, label in ((kept, "tab:blue", "summer kept"), (~kept, "tab:red", "summer given up")):
            keys.append(Line2D([], [], color=colour, label=label))
            if years[:_SHOWN].any():
                left.plot(levels[:, :_SHOWN][:, years[:_SHOWN]], color=colour, linewidth=0.6, alpha=0.4)
                right.stairs(releases[:, years].mean(1), range(13), baseline=None, color=colour, linewidth=2)
        keys += left.plot(_SUMMER, [self.summer_level] * 2, "k^-", label="limit")
        left.set(xlabel="month", ylabel="level", title="The lake")
        right.set(xlabel="month", ylabel="mean release", title="Releases")
        figure.legend(handles=keys, frameon=False, ncols=3, loc="outside lower center")
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
        caption = (
            "Prices peak in months 6 and 7, just when the lake must be high. The policy holds back in most years. "
            "In those that it gives up, it sells at the peak."
        )
        return [Exhibit(name="summers", title="Summers", caption=caption, figure=figure, leads=True)]


def _month(t: Tensor) -> Tensor:
    """With an axis, since indexing by a single number would make a GPU wait for it."""
    return t.round().long()[None]
