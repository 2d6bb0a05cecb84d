"""Problems that state their own step, and what they share with diffusions: a value of the time and the state."""

import difflib

from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.gap import Bound
from plfeedback.analysis.optimality.relaxation import InformationRelaxation
from plfeedback.base.errors import InputError
from plfeedback.checks.formulation import HowToCheck
from plfeedback.learning.formulation import HowToLearn
from plfeedback.model.problem import base_of
from plfeedback.simulation.constrained import HowToConstrain
from plfeedback.simulation.formulation import Formulation


class Markov(Formulation, HowToCheck, HowToConstrain, HowToLearn, HowToAnalyse):
    """The state is all that a path carries. So Bellman's equation holds, and gives lookahead and the dual bound."""

    def obstacle_to_lookahead(self) -> str | None:
        return None if self._keeps_the_step else super().obstacle_to_lookahead()

    def obstacle_to_constraints(self) -> str | None:
        is_plain = self._keeps_the_step and type(self).criterion is HowToLearn.criterion
        return None if is_plain else super().obstacle_to_constraints()

    def bound(self) -> Bound:
        return InformationRelaxation() if self._keeps_the_step else super().bound()

    @property
    def _keeps_the_step(self) -> bool:
        """False where a formulation that builds on this one has a transition of its own, perhaps with a memory."""
        return type(self).transition is Formulation.transition

    def _check_costs_are_read(self, per_step: str, *others: str) -> None:
        """A cost under a name that nothing calls would silently be zero."""
        problem, base = self.problem, base_of(self.problem)
        own = [
            name for name in dir(problem) if not hasattr(base, name) and callable(getattr(type(problem), name, None))
        ]
        for cost in (per_step, *others):
            if getattr(getattr(problem, cost), "__func__", None) is getattr(base, cost):
                other_kind = {"running_cost", "stage_cost"}.intersection(own) if cost == per_step else ()
                for stray in (*other_kind, *difflib.get_close_matches(cost, own, cutoff=0.9)):
                    raise InputError(
                        f"{type(problem).__name__}.{stray} is never called: a {base.__name__} states this cost as "
                        f"{cost}. Rename it."
                    )


class Discrete(Markov):
    """A `DiscreteProblem`: a fixed number of decisions, each followed by the problem's own step."""

    def methods(self) -> dict[str, str]:
        costs = {"stage_cost": "t dt x u", "realised_cost": "t dt x u z", "control_variate": "t dt x u z"}
        return {"step": "t dt x u z -> state"} | costs | super().methods()

    def check(self) -> None:
        super().check()
        self._check_costs_are_read("stage_cost", "terminal_cost", "realised_cost")
