"""What having no end date means for a simulated run, and for the value that lookahead learns."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from plfeedback.learning.horizon import Horizon, Places
from plfeedback.model.grid import TimeGrid
from plfeedback.model.problem import Problem
from plfeedback.model.stationary import StationaryProblem, warm_up_of
from plfeedback.simulation.family.joint import Joint
from plfeedback.simulation.transition import Costs, Transition

_NEGLIGIBLE = 0.02


def weighted(problem: Problem, t: Tensor, cost: Tensor, x: Tensor | None = None) -> Tensor:
    """What a step's cost adds to the value. The mean cost after the warm-up stands for every step beyond the run.

    Args:
        x: The states, which in a family tell each path's own discount.
    """
    assert isinstance(problem, StationaryProblem)
    discount, steps, warm_up = float(problem.discount), problem.time_steps, warm_up_of(problem)
    share = (t > warm_up - 0.5).to(t.dtype) / (steps - warm_up)
    if discount == 1:
        return cost * share
    if isinstance(problem, Joint) and problem.members.decays and x is not None:
        own = problem.members.discounts(x)  # The cost already holds (own / discount) ** t.
        return cost * torch.exp(t * math.log(discount)) * (1 + share * torch.exp((steps - t) * own.log()) / (1 - own))
    return cost * (torch.exp(t * math.log(discount)) + share * (discount**steps / (1 - discount)))


class WeightedSteps(Transition):
    """The problem's own step, whose cost counts by its discount, and for the steps beyond the run's end."""

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        after, memory, costs = super().step(t, dt, x, memory, z)
        return after, memory, {name: weighted(self.problem, t, cost, x) for name, cost in costs.items()}


class InfiniteHorizon(Horizon):
    """All dates are alike: they share one value and one level, and no path reaches an end."""

    def __init__(self, problem: StationaryProblem) -> None:
        super().__init__(problem, TimeGrid(0.0, 1.0, 1))
        self.discount = float(problem.discount)
        self.lifetime = 1 / ((1 - self.discount) or 1)

    def date_after(self, step: int) -> int:
        return 0

    def ends_after(self, steps: int) -> bool:
        return False

    def continuation(self, values: Tensor, x: Tensor, survival: float | Tensor) -> Tensor:
        return survival * self.discount * values

    def weights_from(self, step: int, steps: int) -> Tensor:
        """One that ends before the rest is negligible fades out, so that it never pays to put a cost off."""
        weights = self.discount ** torch.arange(max(steps // 2, 2))
        if weights[-1] < _NEGLIGIBLE:
            return weights[weights >= self.discount * _NEGLIGIBLE]
        return weights * torch.linspace(2, 0, len(weights) + 1)[:-1].clamp(max=1)

    def levels(self, differences: Tensor, counts: Tensor, weights: Tensor, starts: Tensor) -> Tensor:
        if isinstance(self.problem, Joint):  # Each member has an average cost of its own, and no path leaves it.
            return self.problem.members.means(differences, counts * weights, starts)
        return (differences * counts * weights).sum() / (counts * weights).sum()

    def centred(self, values: Tensor, weights: Tensor, starts: Tensor) -> Tensor:
        if isinstance(self.problem, Joint):
            return values - self.problem.members.means(values, weights, starts)
        return values - (weights * values).mean()

    def priorities(self, weights: Tensor, q_values: Tensor, focus: int) -> Tensor:
        return weights

    def groups(
        self, states: int, shape: torch.Size, draw_dates: Callable[[int], Tensor], generator: torch.Generator
    ) -> Iterator[tuple[int, Places]]:
        yield 0, (draw_dates(states), torch.arange(states) % shape[1])
