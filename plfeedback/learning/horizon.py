"""How a problem's dates enter its learned value. `HowToLearn.horizon` gives the one that suits a problem."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from plfeedback.base.devices import sent
from plfeedback.model.grid import TimeGrid
from plfeedback.model.objectives import Entropic
from plfeedback.model.problem import Problem

_DATES_COMPARED = 4

Places = tuple[Tensor, Tensor]
"""The steps and the paths of some states of a batch of trajectories."""


def places_on(device: torch.device, places: Places) -> Places:
    """A single step stays on the CPU, since indexing reads it."""
    steps, paths = places
    return sent(steps, device) if steps.ndim else steps, sent(paths, device)


class Horizon:
    """A finite horizon: each date has a value of its own, and the last is the terminal cost.

    Tensors are `(steps, paths)`, and `weights` are `(steps, 1)`: how much each date matters. `starts` are
    the first states of the paths, with the state on a last axis.

    Attributes:
        value_grid: The dates of the value network.
        discount: What a cost is multiplied by for each step that it lies ahead.
        lifetime: How many steps' costs make up the objective.
    """

    def __init__(self, problem: Problem, grid: TimeGrid) -> None:
        self.problem, self.value_grid, self.discount, self.lifetime = problem, grid, 1.0, float(grid.steps)

    def date_after(self, step: int) -> int:
        """The date of the value's grid on which a step ends."""
        return step + 1

    def ends_after(self, steps: int) -> bool:
        """Whether a path of so many steps has reached the terminal cost."""
        return steps == self.value_grid.steps

    def continuation(self, values: Tensor, x: Tensor, survival: float | Tensor) -> Tensor:
        """What the states `x`, which have these values, add to the step before. With `1 - survival` the path ends."""
        if not isinstance(survival, Tensor) and survival == 1:
            return values
        ends = self.problem.terminal_cost(x.flatten(0, -2)).view_as(values).to(values)
        return torch.lerp(ends.nan_to_num(0.0, 0.0, 0.0), values, survival)

    def weights_from(self, step: int, steps: int) -> Tensor:
        """What the cost of each step counts for, in a rollout that starts on this one of so many."""
        return torch.ones(steps - step)

    def levels(self, differences: Tensor, counts: Tensor, weights: Tensor, starts: Tensor) -> Tensor:
        """Each date's mean, or entropic mean, of the temporal differences. The critic leaves this constant out."""
        shares = counts / counts.sum(1, keepdim=True)
        if isinstance(objective := self.problem.objective, Entropic):
            return (objective.aversion * differences + shares.log()).logsumexp(1, keepdim=True) / objective.aversion
        return (differences * shares).sum(1, keepdim=True)

    def centred(self, values: Tensor, weights: Tensor, starts: Tensor) -> Tensor:
        """The values less the constants on which no decision depends."""
        return values - values.mean(1, keepdim=True)

    def priorities(self, weights: Tensor, q_values: Tensor, focus: int) -> Tensor:
        """How often to improve the policy on each of `(dates,)` dates: in part where Q-values differ the most.

        Args:
            focus: How strongly to favour those dates.
        """
        spreads = q_values.std(1)[: len(weights)] ** focus
        if not 0 < spreads.sum() < torch.inf:
            return weights
        return weights / weights.sum() + focus**2 * spreads / spreads.sum()

    def groups(
        self, states: int, shape: torch.Size, draw_dates: Callable[[int], Tensor], generator: torch.Generator
    ) -> Iterator[tuple[int, Places]]:
        """About so many states of `(steps, paths)` trajectories, in groups that share a date of the value's grid."""
        steps, paths = shape
        for date in draw_dates(count := min(_DATES_COMPARED, steps)):
            yield int(date), (date, torch.randperm(paths, generator=generator)[: states // count])
