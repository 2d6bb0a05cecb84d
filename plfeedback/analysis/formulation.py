"""What the analysis of a trained policy asks of a formulation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from plfeedback.analysis.estimate import Case, Contrast, Estimate
from plfeedback.analysis.gap import Bound
from plfeedback.base.errors import NotMeasured
from plfeedback.base.findings import Finding
from plfeedback.base.validators import Numbers
from plfeedback.model.initial import InitialLaw
from plfeedback.model.problem import Problem
from plfeedback.model.recipe import Settings
from plfeedback.simulation.formulation import Part
from plfeedback.simulation.simulator import Simulator


class GridError(NamedTuple):
    """What the same policy on a finer grid, or on longer runs, showed about a value."""

    is_worth_retraining: bool
    is_mild: bool = True
    """Whether the next of the `safer_grids` is likely to be enough."""


class Bias(NamedTuple):
    """An error that the time grid causes: one row of an error budget."""

    name: str
    meaning: str
    estimate: Estimate | None = None
    is_unmeasured: bool = False
    """Without an estimate: whether there may be such an error all the same."""
    attribute: str = ""
    """The attribute of `ErrorBudget` that holds the estimate, if one does."""
    cause: str = "time-step bias"
    """What the budget's advice calls it."""


class HowToAnalyse(Part):
    """By default the time grid is the problem's own, and so adds no error, and there is no learned value or gap."""

    depends_on_time = True
    """If not, the policy and the learned value ignore the time, and so hold on any grid."""
    value_is_a_total = True
    """Whether the learned value is a mean of paths' total costs, and is not measured from an average."""

    @property
    def value_unit(self) -> str:
        return self.problem.value_unit

    @property
    def value_span(self) -> str:
        """Which costs the learned value counts, as in "cost still to come"."""
        return "still to come"

    def steps_to_draw(self, steps: int, uncrowded: int) -> int:
        """How many of a path's first steps a picture needs, if it is clearest with no more than `uncrowded`."""
        return steps

    def gap_scope(self, steps: int) -> str:
        """What a gap holds for, as in "The gap on this grid of 8 steps"."""
        return f"on this grid of {steps} steps"

    def check_comparable(self, other: Problem) -> None:
        """Raise an `InputError` if the value of the same problem with other parameters means something else."""

    def require_an_optimum(self, request: str) -> None:
        """Raise an `InputError` if a lower cost does not make a better solution. `request` says what then fails."""

    def advised(self, advice: str) -> str:
        """General advice, with another remedy in place of any that `require_an_optimum` refuses."""
        return advice

    def with_initial_law(self, simulator: Simulator, initial: InitialLaw) -> Case:
        """The case in which the problem's own initial law has become this one."""
        return Case(simulator, initial)

    # The error of the time grid.

    def check_grid(self, simulator: Simulator, seed: int) -> GridError | None:
        """Add a note to the simulator's if its grid distorts the value."""
        return None

    def check_grid_at(self, simulator: Simulator, at: Numbers, seed: int) -> None:
        """The same for the value from one start."""

    def safer_grids(self, first: Settings, is_open: Callable[[str], bool]) -> list[tuple[dict[str, Any], Finding]]:
        """The settings to try in turn if training has exploited its grid, each with the note that explains it.

        Args:
            is_open: Whether a setting was left to the defaults, and so may be changed.
        """
        return []

    def steps_to_report(self, simulator: Simulator, seed: int, reported: Estimate | None) -> int:
        """The grid that values are taken on. `reported` is the run's own value, if it has one yet."""
        return simulator.grid.steps

    def with_bias(
        self, estimates: Sequence[Estimate], cases: Sequence[Case], contrasts: Sequence[Contrast], seed: int
    ) -> list[Estimate]:
        """The estimates of these contrasts, with any bias that an interval must cover in their standard errors."""
        return list(estimates)

    def biases(
        self, simulator: Simulator, reported: Simulator, initial: InitialLaw, paths: int | None, seed: int
    ) -> list[Bias]:
        """The grid's rows of an error budget. Its advice weighs the first against the other errors.

        Args:
            reported: The same simulator, on the grid of `steps_to_report`.
            paths: How many the user asked for.
        """
        return [Bias("Time-step bias", "The steps are the problem's own. A study shows what more decisions gain.")]

    # The learned value, and the gap.

    def bound(self) -> Bound:
        """How the value is learned and the gap is measured. Raise `NotMeasured`, with the reason, if they cannot be."""
        raise NotMeasured("This sort of problem has no learned value, and so no gap. Compare it with a rule of yours.")
