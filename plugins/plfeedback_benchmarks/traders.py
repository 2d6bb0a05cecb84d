from typing import TYPE_CHECKING, Any

from torch import Tensor

from plfeedback import Exhibit, Normal, PopulationProblem, Unbounded

if TYPE_CHECKING:
    from plfeedback import Solution


class Traders(PopulationProblem):
    """A crowd sells off its holdings, and its selling lowers the price of what each trader still holds.

    It is after Carmona and Laurière. Each trader pays for speed, for the risk of its holding, and for what is left.

    Args:
        competitive: Whether each trader acts for itself. Otherwise a planner acts for all.
        impact: How fast the price moves, for a unit of the crowd's mean rate of buying.
    """

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 50
    state_names, control_names = ("holding",), ("rate of buying",)
    controls, initial = Unbounded(1), Normal([2.0], [0.3])

    def __init__(self, competitive: bool = False, impact: float = 1.0) -> None:
        self.competitive, self.impact = competitive, impact

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor, crowd: Any) -> Tensor:
        return x + u * dt + 0.5 * dt.sqrt() * z

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, crowd: Any) -> Tensor:
        return dt * (u**2 / 2 + x**2 - self.impact * x * crowd.mean(u))[:, 0]

    def terminal_cost(self, x: Tensor, crowd: Any) -> Tensor:  # type: ignore[override]
        return 0.15 * x[:, 0] ** 2

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from matplotlib.figure import Figure

        paths, figure = solution.simulate(4096), Figure(figsize=(9, 3.4), layout="constrained")
        times, panels = paths.times.cpu(), {"Holding": paths.states, "Rate of buying": paths.controls}
        for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            dates, values = times[: len(values)], values[..., 0].cpu()
            low, high = values.quantile(values.new_tensor([0.05, 0.95]), dim=1)
            axes.fill_between(dates, low, high, color="tab:blue", alpha=0.2, linewidth=0, label="90% of traders")
            axes.plot(dates, values.mean(1), color="tab:blue", linewidth=2, label="the crowd's mean")
            axes.set(xlabel="time", title=title)
            axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
        caption = (
            "Each trader hurries to sell before the others do, and so all sell into a falling price."
            if self.competitive
            else "The planner sells little, and buys back near the end to lift the price of what the crowd holds."
        )
        return [Exhibit(name="crowd", title="The crowd", caption=caption, figure=figure, leads=True)]
