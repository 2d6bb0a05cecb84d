"""What training asks of a formulation."""

import warnings
from collections.abc import Callable

from plfeedback.base.errors import PLFeedbackWarning
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.criterion import Criterion, ProblemObjective
from plfeedback.learning.estimators import Estimator
from plfeedback.learning.horizon import Horizon
from plfeedback.model.grid import TimeGrid
from plfeedback.model.recipe import Recipe
from plfeedback.simulation.formulation import Part
from plfeedback.simulation.path_sources import source_of


class HowToLearn(Part):
    def recipe(self) -> Recipe:
        """Settings that suit this sort of problem. They stand between the problem's own and the general defaults."""
        return Recipe()

    def default_scheme(self) -> str:
        return "exact"

    def default_steps(self, scheme: str) -> int:
        """For a problem that does not set `time_steps`."""
        if steps := source_of(self.problem).fixed_steps:
            return steps
        span = float(self.problem.horizon - self.problem.start_time)
        steps = int(span) if span.is_integer() and 1 < span <= 1000 else 32
        warnings.warn(
            f"{type(self.problem).__name__} does not say how many decisions it has, so {steps} are used. "
            "Set time_steps on the class, or pass it.",
            PLFeedbackWarning,
            stacklevel=2,
        )
        return steps

    def criterion(self) -> Criterion:
        """What to minimise. Each training asks once, and so has its own."""
        return Constrained() if self.problem.side_constraints() else ProblemObjective()

    def estimator(self, iteration: Callable[[], int]) -> Estimator | None:
        """An estimator of the gradient in place of the pathwise one. `iteration` counts the optimiser's steps."""
        return None

    def obstacle_to_lookahead(self) -> str | None:
        """Why lookahead cannot train this problem, and what to do. It needs a value of the time and state alone."""
        return "this sort of problem has no learned value. Give it continuous controls, for the pathwise gradient"

    def horizon(self, grid: TimeGrid) -> Horizon:
        """How the dates of this grid enter the value that lookahead learns."""
        return Horizon(self.problem, grid)
