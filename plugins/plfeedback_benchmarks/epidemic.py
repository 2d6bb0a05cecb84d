from typing import TYPE_CHECKING

import torch
from torch import Tensor

from plfeedback import Always, Box, DiscreteProblem, Exhibit, Expectation, Fixed
from plfeedback.toolkit import require_positive

if TYPE_CHECKING:
    from plfeedback import Solution

_SUSCEPTIBLE, _INFECTED, _CONTACTS, _RECOVERY = 0.99, 0.01, 0.5, 0.25


class Epidemic(DiscreteProblem):
    """Flatten an epidemic's curve with the least lockdown, or spend a budget of lockdown for the fewest cases.

    It is an SIR model over 100 days, with no noise, and with the parameters of epirecipes/sir-julia. The control is
    the share of contacts that are cut, up to a half.

    Args:
        max_infected: The share of people who may be infected at once. By default it is 0.1, or has no limit if there
            is a `budget`.
        budget: The most lockdown in all, as the sum of each day's control. With it, the cost is the share of people
            who catch the disease. Without it, the cost is that sum.
    """

    state_dim, noise_dim, horizon, time_steps = 2, 0, 100.0, 100
    state_names, control_names = ("susceptible", "infected"), ("lockdown",)
    controls, initial = Box(0, 0.5), Fixed([_SUSCEPTIBLE, _INFECTED])

    def __init__(self, max_infected: float | None = None, budget: float | None = None) -> None:
        given = {"max_infected": max_infected, "budget": budget}
        require_positive(**{name: value for name, value in given.items() if value is not None})
        self.max_infected, self.budget = 0.1 if max_infected is None and budget is None else max_infected, budget

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        susceptible, infected = x.unbind(1)
        cases = -susceptible * torch.expm1(-_CONTACTS * (1 - u[:, 0]) * infected * dt)
        return torch.stack([susceptible - cases, infected * torch.exp(-_RECOVERY * dt) + cases], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return dt * u[:, 0] * (self.budget is None)

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (_SUSCEPTIBLE - x[:, 0]) * (self.budget is not None)

    def side_constraints(self) -> dict[str, Always | Expectation]:
        limits: dict[str, Always | Expectation] = {}
        if (most := self.max_infected) is not None:
            limits["beds"] = Always(lambda t, x: most - x[:, 1])
        if self.budget is not None:
            limits["budget"] = Expectation(stage=lambda t, dt, x, u: dt * u[:, 0], at_most=self.budget)
        return limits

    def exhibits(self, solution: "Solution") -> list[Exhibit]:
        from matplotlib.figure import Figure

        path = solution.simulate(1)
        times, free = path.times.cpu(), [path.states[0].cpu()]
        for t, dt in zip(times, times.diff(), strict=False):
            free.append(self.step(t, dt, free[-1], torch.zeros(1, 1), torch.zeros(1, 0)))
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(times, torch.cat(free)[:, 1], color="gray", label="no lockdown")
        left.plot(times, path.states[:, 0, 1].cpu(), color="tab:blue", linewidth=2, label="policy")
        if self.max_infected is not None:
            left.axhline(self.max_infected, color="black", linestyle="--", linewidth=1, label="limit")
        left.set(xlabel="day", ylabel="share infected", title="Infections")
        left.legend(frameon=False)
        right.stairs(path.controls[:, 0, 0].cpu(), times, fill=True, color="tab:blue")
        right.set(xlabel="day", ylabel="share of contacts cut", title="Lockdown", ylim=(0, 0.52))
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
        caption = "A lockdown that comes too early only delays the wave, so the policy waits for infections to rise."
        return [Exhibit(name="wave", title="The wave", caption=caption, figure=figure, leads=True)]
