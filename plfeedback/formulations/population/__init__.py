"""A crowd of like members, under a planner or in a Nash equilibrium (Carmona and Delarue, 2018)."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from plfeedback.analysis.estimate import Case
from plfeedback.analysis.formulation import Bias
from plfeedback.analysis.gap import Bound
from plfeedback.base.errors import InputError
from plfeedback.base.validators import check_batch, count
from plfeedback.checks.methods import methods_of
from plfeedback.formulations.discrete import Discrete
from plfeedback.formulations.population import finite_crowd
from plfeedback.formulations.population.equilibrium import (
    MOMENTUM,
    ConstrainedEquilibrium,
    Equilibrium,
    check_equilibrium,
)
from plfeedback.formulations.population.gap import Deviation, TolledDeviation
from plfeedback.learning.criterion import Criterion
from plfeedback.model.conversion import copy_with
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import noise_from, scenarios_of
from plfeedback.model.memory import keeps_the_cost
from plfeedback.model.objectives import Objective
from plfeedback.model.population import ARGUMENTS
from plfeedback.model.problem import Problem, hides_state
from plfeedback.model.recipe import Recipe
from plfeedback.simulation.coupling import Coupling, Setting
from plfeedback.simulation.crowd import FixedMeans, MeanField, Recording
from plfeedback.simulation.paths import wave
from plfeedback.simulation.rollout import grid_of
from plfeedback.simulation.simulator import Simulator

_FEWEST_MEMBERS = 64
_NOTICEABLE_SHARE = 0.1
_FOR_AN_EQUILIBRIUM = {
    "starts=4, or more": "other seeds",
    "starts=4": "another seed",
    "use report with --further_iterations or --other_seeds": "solve again with more iterations or other seeds",
}


class Population(Discrete):
    """A `PopulationProblem`: given the crowd's means by date, each member faces a discrete problem."""

    with_bias = staticmethod(finite_crowd.with_error_of_the_crowd)

    def _coupling(self, setting: Setting, parent: Coupling | None, *, is_reported: bool) -> Coupling:
        return MeanField(setting, parent, is_reported=is_reported)

    def check(self) -> None:
        problem, name = self.problem, type(self.problem).__name__
        if not isinstance(problem.competitive, bool):
            raise InputError(
                f"{name}.competitive is {problem.competitive!r}. Set it to True for a Nash equilibrium, or to False "
                "for a planner's optimum."
            )
        for method in ("admissible", "features", "observed_state", "control_variate"):
            if callable(own := getattr(problem, method)) and "crowd" in inspect.signature(own).parameters:
                raise InputError(
                    f"{name}.{method} takes crowd, which only {', '.join(ARGUMENTS)} are given. The crowd's means "
                    "follow from the date, so a policy needs no sight of them. Remove it."
                )
        if scenarios_of(problem):
            raise InputError(
                f"{name} has recorded paths as its noise, but each member needs fresh noise of its own, and none can "
                "be common to the crowd. If the steps are independent, pool them in Empirical."
            )
        super().check()
        if problem.crowd_size is not None:
            size = count(f"{name}.crowd_size", problem.crowd_size, minimum=_FEWEST_MEMBERS)
            check_batch(
                f"{name}.crowd_size", size, (problem.time_steps or 32) * problem.noise_dim + problem.state_dim, ""
            )

    @property
    def value_unit(self) -> str:
        solution = "in a Nash equilibrium" if self.problem.competitive else "under a planner"
        return ", ".join(filter(None, [super().value_unit, solution]))

    def check_objective(self, objective: Objective) -> None:
        if hides_state(self.problem) and keeps_the_cost(copy_with(self.problem, {"objective": objective})):
            raise InputError(
                f"Under {objective} a member must know its cost so far, and it cannot work that out from "
                f"{type(self.problem).__name__}.observed_state and a crowd. Use the mean or the entropic objective."
            )

    def inferred(self, call: Callable[..., Tensor], x: Tensor, u: Tensor) -> dict[str, Any]:
        """A member's distance from a crowd of its own copies is zero, and would hide a leak that it multiplies."""
        problem, grid = self.problem, grid_of(self.problem, self.problem.time_steps or 32)
        x, z = x + 0.05 * (1 + wave(*x.shape).to(x)) * (-x).where(x != 0, 1.0), wave(len(x), problem.noise_dim).to(x)
        at = {"t": x.new_tensor(grid.start), "dt": x.new_tensor(grid.dt), "x": x, "u": u, "z": noise_from(problem, z)}
        recording = Recording()
        try:
            for name in ARGUMENTS:
                methods_of(copy_with(problem, {"_coupling": recording}), at)[name](at)
        except InputError:  # A sound method may refuse a state that no path reaches.
            return {"_coupling": None}
        methods = methods_of(copy_with(problem, {"_coupling": FixedMeans(recording.by_date(), grid)}), at)
        for name in ARGUMENTS:
            methods[name].check(at)
        return {"_coupling": None}  # A solution's problem holds the crowd of its own policy.

    def as_differentiated(self) -> Problem:
        """A planner's gradient passes through each mean, so what is averaged must not jump either."""
        if self.problem.competitive:
            return self.problem
        field = self.problem._coupling
        return copy_with(self.problem, {"_coupling": FixedMeans(field.means, field.grid, _NOTICEABLE_SHARE)})

    def recipe(self) -> Recipe:
        """Each iteration simulates its crowd in eager PyTorch, and a planner's differentiates that too."""
        if self.problem.competitive:
            return Recipe(iterations=1000, batch_size=512, optimizer_options={"betas": [MOMENTUM, 0.99]})
        return Recipe(iterations=700, batch_size=512)

    def criterion(self) -> Criterion:
        if not self.problem.competitive:
            return super().criterion()
        return ConstrainedEquilibrium() if self.problem.side_constraints() else Equilibrium()

    def obstacle_to_constraints(self) -> str | None:
        return None if self._keeps_the_step else super().obstacle_to_constraints()

    def obstacle_to_lookahead(self) -> str | None:
        cause = "a member's learned value does not see how the crowd responds"
        if self.problem.competitive:
            cause = "an equilibrium may then need members to choose at random, and nothing could check it"
        return f"{cause}. Give it continuous controls, such as the probability of each option"

    def require_an_optimum(self, request: str) -> None:
        if self.problem.competitive:
            raise InputError(
                f"{type(self.problem).__name__} asks for an equilibrium, which is not the policy of least cost, so "
                f"{request}. Solve it again with other seeds or parameters, and compare the values and the gaps."
            )

    def advised(self, advice: str) -> str:
        for refused, instead in _FOR_AN_EQUILIBRIUM.items() if self.problem.competitive else ():
            advice = advice.replace(refused, instead)
        return advice

    def with_initial_law(self, simulator: Simulator, initial: InitialLaw) -> Case:
        """A planner's crowd moves too. The policy of an equilibrium is best only against the crowd that it has."""
        if self.problem.competitive:
            return super().with_initial_law(simulator, initial)
        return Case(simulator.derived(problem=copy_with(simulator.problem, {"initial": initial})), initial)

    def check_grid(self, simulator: Simulator, seed: int) -> None:
        if self.problem.competitive:
            check_equilibrium(simulator, seed)

    def biases(self, simulator: Simulator, reported: Simulator, *sample: Any) -> list[Bias]:
        return [*super().biases(simulator, reported, *sample), finite_crowd.bias(reported, *sample)]

    def bound(self) -> Bound:
        if not self._keeps_the_step:
            return super().bound()
        return Deviation() if self.problem.competitive else TolledDeviation()
