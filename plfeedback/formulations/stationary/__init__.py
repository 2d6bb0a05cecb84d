"""Problems with no end date, simulated on runs that are long enough to stand for the long run."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.gap import Bound
from plfeedback.base.errors import InputError, NotMeasured
from plfeedback.base.findings import Finding
from plfeedback.base.validators import count
from plfeedback.formulations.discrete import Discrete
from plfeedback.formulations.stationary.gap import PolicyImprovement
from plfeedback.formulations.stationary.horizon import InfiniteHorizon, WeightedSteps, weighted
from plfeedback.formulations.stationary.run_length import (
    LONGER,
    biases,
    check_run_length,
    steps_to_report,
    with_warm_up,
)
from plfeedback.learning.horizon import Horizon
from plfeedback.model.constraints import Constraint
from plfeedback.model.grid import TimeGrid
from plfeedback.model.objectives import Objective
from plfeedback.model.problem import DiscreteProblem, Problem
from plfeedback.model.recipe import Recipe, Settings
from plfeedback.model.scheme import Feedback, Scheme
from plfeedback.model.stationary import ARGUMENTS, has_own_length, is_average, timeless
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Transition

_A_LONG_RUN, _LONG_RUNS_IN_A_BATCH = 64, 256
_LENGTHENINGS = 2


class Stationary(Discrete):
    """A `StationaryProblem`: a discounted sum of costs, or their long-run average."""

    against_a_runaway = (
        "With no end, the cheapest policy may be one that lets it, as when debt is never repaid. For the best "
        "stable policy, bound the controls, or add a cost that grows with the state."
    )
    depends_on_time, value_is_a_total, _is_closed = False, False, True
    check_grid, with_bias, biases = staticmethod(check_run_length), staticmethod(with_warm_up), staticmethod(biases)

    def transition(self, scheme: Scheme, policy: Feedback) -> Transition:
        return WeightedSteps(self.problem, scheme, policy)

    def check(self) -> None:
        problem = self.problem
        name, discount = type(problem).__name__, getattr(problem, "discount", None)
        if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 < float(discount) <= 1:
            raise InputError(
                f"{name}.discount is {'not set' if discount is None else repr(discount)}. Set it to the factor for "
                "each step, above 0 and below 1, or to 1 for the average cost of a step."
            )
        steps = count(f"{name}.time_steps", problem.time_steps)
        has = {
            "horizon": problem.horizon != steps,
            "start_time": problem.start_time != 0,
            "terminal_cost": type(problem).terminal_cost is not Problem.terminal_cost,
        }
        for member in filter(has.get, has):
            raise InputError(
                f"{name} sets {member}, but a StationaryProblem has no calendar and no end. Remove it, or write a "
                "DiscreteProblem."
            )
        for member, (_, arguments) in ARGUMENTS.items():
            method = inspect.getattr_static(type(problem), member)
            is_optional = method is getattr(DiscreteProblem, member) or member.startswith(("exact_", "observed_"))
            if not (is_optional or hasattr(method, "takes_times")):
                raise InputError(
                    f"{name}.{member} must be a method of ({arguments.replace(' ', ', ')}), since nothing in a "
                    "StationaryProblem depends on time. Keep a season in the state, or write a DiscreteProblem."
                )
        super().check()

    def obstacle_to_constraints(self) -> str | None:
        return None

    def constraints(self) -> dict[str, Constraint]:
        return {name: timeless(name, each) for name, each in super().constraints().items()}

    def shares(self) -> Tensor:
        """Some step of an endless run is bound to fail. So each counts alone, by the weight that its cost has."""
        steps = torch.arange(self.problem.time_steps, dtype=torch.float64)
        return (weights := weighted(self.problem, steps, torch.ones_like(steps))) / weights.sum()

    def recipe(self) -> Recipe:
        # Each long run is worth many paths, since all its steps teach the same policy.
        return Recipe(batch_size=_LONG_RUNS_IN_A_BATCH if self.problem.time_steps >= _A_LONG_RUN else None)

    def check_objective(self, objective: Objective) -> None:
        if is_average(self.problem) and not objective.is_mean:
            raise InputError(
                f"{type(self.problem).__name__} asks for the average cost of a step, which is not random in the long "
                f"run, so {objective} does not apply. Use a discount below 1, or put the aversion into each step's "
                "cost."
            )

    def horizon(self, grid: TimeGrid) -> Horizon:
        return InfiniteHorizon(self.problem)

    def obstacle_to_lookahead(self) -> str | None:
        if (objective := self.problem.objective).is_mean:
            return None
        return f"a stationary problem has no value of the state alone under {objective}. Use the mean"

    @property
    def value_unit(self) -> str:
        return super().value_unit or "a step" * is_average(self.problem)

    @property
    def value_span(self) -> str:
        return "beyond the average" if is_average(self.problem) else super().value_span

    def steps_to_draw(self, steps: int, uncrowded: int) -> int:
        return min(steps, uncrowded)

    def gap_scope(self, steps: int) -> str:
        """It holds for the problem with no end, whatever the length of the runs."""
        return ""

    def check_comparable(self, other: Problem) -> None:
        if is_average(other) != is_average(self.problem):
            raise InputError("An average cost and a discounted sum do not compare. Name the other parameters.")

    def safer_grids(self, first: Settings, is_open: Callable[[str], bool]) -> list[tuple[dict[str, Any], Finding]]:
        """Longer runs, and fewer of them in a batch."""
        if has_own_length(self.problem) or not is_open("time_steps"):
            return []
        may_shrink = is_open("batch_size") and self.problem.objective.is_mean and not first.objective
        found = []
        for n in range(1, _LENGTHENINGS + 1):
            steps, paths = LONGER**n * first.time_steps, first.batch_size >> n * may_shrink
            note = Finding(
                "retrained_on_longer_runs",
                f"Runs of {first.time_steps} steps were too short to stand for the long run. So the policy was "
                f"trained again, on runs of {steps:,}.",
            )
            found.append(({"scheme": first.scheme, "time_steps": steps, "batch_size": paths}, note))
        return found

    def steps_to_report(self, simulator: Simulator, seed: int, reported: Estimate | None) -> int:
        return reported.time_steps if reported else steps_to_report(simulator, seed)

    def bound(self) -> Bound:
        if not (objective := self.problem.objective).is_mean:
            raise NotMeasured(
                f"A stationary problem has a learned value and a gap under the mean, and not {objective}."
            )
        return PolicyImprovement()
