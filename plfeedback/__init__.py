"""Learn feedback policies for stochastic control, with honest error bars.

The names in `__all__` are the public API. They load on first use, so that the command line starts quickly.

Words that the source uses throughout:

- Diffusion, discrete, stationary and stopping are the **sorts** of problem. A **formulation** defines each.
- **Raw outputs** are a network's, before they are mapped into the control set. A **unit** is a useful size of one.
- **Pilot** paths measure scales, **held-out** paths choose the policy, and fresh ones give what is reported.
- A **scramble** is one independent randomisation of a Sobol sequence, and so one replicate of an estimate.
- A **channel** is a named cost that is summed along a path. The first is the problem's own.
- The **fast path** is the compiled engine. **Eager** PyTorch is the definition that it is held to.
- A **revision** counts the changes that a user has made to a problem or a policy, apart from its weights.
- An **amount** is a control that is a number, as against an option of a `Choice`.
"""

import sys
from typing import TYPE_CHECKING, Any

from plfeedback import errors as errors
from plfeedback.base.former_names import FormerModules
from plfeedback.base.imports import imported_quickly

if TYPE_CHECKING:
    from plfeedback.analysis.constraints import ConstraintResult
    from plfeedback.analysis.estimate import Estimate
    from plfeedback.analysis.evaluation import Comparison
    from plfeedback.analysis.family import Family
    from plfeedback.analysis.gap import Gap
    from plfeedback.analysis.sensitivity import Sensitivities
    from plfeedback.analysis.solution import Solution, lipschitz_constant
    from plfeedback.base.errors import InputError, PLFeedbackError, PLFeedbackWarning, TrainingError
    from plfeedback.base.files import write_atomically
    from plfeedback.lightning.data import TrajectoryDataModule
    from plfeedback.lightning.module import PolicyModule
    from plfeedback.lightning.writer import RunWriter
    from plfeedback.model.allocation import Allocation
    from plfeedback.model.constraints import Always, Chance, Expectation
    from plfeedback.model.controls import Ball, Box, ControlSet, Simplex, Unbounded
    from plfeedback.model.discrete_controls import Choice, Integers, Product
    from plfeedback.model.exhibit import Exhibit
    from plfeedback.model.grid import TimeGrid
    from plfeedback.model.initial import Fixed, InitialLaw, Normal, UniformBall, UniformBox, UniformRadius
    from plfeedback.model.laws import Empirical, Scenarios
    from plfeedback.model.objectives import Entropic, ExpectedShortfall, Mean, MeanVariance, Objective
    from plfeedback.model.policy import Policy
    from plfeedback.model.population import PopulationProblem
    from plfeedback.model.problem import DiffusionProblem, DiscreteProblem, Problem, Section
    from plfeedback.model.recipe import AtMost, Recipe
    from plfeedback.model.scheme import ClosedLoop, Scheme, Step
    from plfeedback.model.stationary import StationaryProblem
    from plfeedback.model.stopping import StoppingProblem
    from plfeedback.policies.time_state import TimeStateNetwork
    from plfeedback.reports.page import Page
    from plfeedback.reports.writing import report
    from plfeedback.runs.carrying import carry_over
    from plfeedback.runs.loading import load
    from plfeedback.simulation.formulation import Formulation
    from plfeedback.simulation.transition import Transition
    from plfeedback.solving.budget import ErrorBudget, error_budget
    from plfeedback.solving.solve import solve
    from plfeedback.solving.study import Study, study

_MODULES = {
    "analysis.evaluation": ["Comparison"],
    "analysis.constraints": ["ConstraintResult"],
    "analysis.estimate": ["Estimate"],
    "analysis.family": ["Family"],
    "analysis.gap": ["Gap"],
    "analysis.sensitivity": ["Sensitivities"],
    "model.allocation": ["Allocation"],
    "model.discrete_controls": ["Choice", "Integers", "Product"],
    "model.constraints": ["Always", "Chance", "Expectation"],
    "model.controls": ["Ball", "Box", "ControlSet", "Simplex", "Unbounded"],
    "model.exhibit": ["Exhibit"],
    "model.grid": ["TimeGrid"],
    "model.initial": ["Fixed", "InitialLaw", "Normal", "UniformBall", "UniformBox", "UniformRadius"],
    "model.laws": ["Empirical", "Scenarios"],
    "model.objectives": ["Entropic", "ExpectedShortfall", "Mean", "MeanVariance", "Objective"],
    "model.policy": ["Policy"],
    "model.population": ["PopulationProblem"],
    "model.problem": ["DiffusionProblem", "DiscreteProblem", "Problem", "Section"],
    "model.recipe": ["AtMost", "Recipe"],
    "model.scheme": ["ClosedLoop", "Scheme", "Step"],
    "model.stopping": ["StoppingProblem"],
    "model.stationary": ["StationaryProblem"],
    "base.errors": ["InputError", "PLFeedbackError", "PLFeedbackWarning", "TrainingError"],
    "policies.time_state": ["TimeStateNetwork"],
    "reports.page": ["Page"],
    "reports.writing": ["report"],
    "base.files": ["write_atomically"],
    "simulation.formulation": ["Formulation"],
    "simulation.transition": ["Transition"],
    "runs.carrying": ["carry_over"],
    "runs.loading": ["load"],
    "analysis.solution": ["Solution", "lipschitz_constant"],
    "solving.budget": ["ErrorBudget", "error_budget"],
    "solving.study": ["Study", "study"],
    "lightning.data": ["TrajectoryDataModule"],
    "lightning.module": ["PolicyModule"],
    "solving.solve": ["solve"],
    "lightning.writer": ["RunWriter"],
}

__all__ = [
    "Allocation", "Always", "AtMost", "Ball", "Box", "Chance", "Choice", "ClosedLoop", "Comparison", "ConstraintResult",
    "ControlSet", "DiffusionProblem", "DiscreteProblem", "Empirical", "Entropic", "ErrorBudget", "Estimate", "Exhibit",
    "Expectation", "ExpectedShortfall", "Family", "Fixed", "Formulation", "Gap", "InitialLaw", "InputError", "Integers",
    "Mean", "MeanVariance", "Normal", "Objective", "PLFeedbackError", "PLFeedbackWarning", "Page", "Policy",
    "PolicyModule", "PopulationProblem", "Problem", "Product", "Recipe", "RunWriter", "Scenarios", "Scheme", "Section",
    "Sensitivities", "Simplex", "Solution", "StationaryProblem", "Step", "StoppingProblem", "Study", "TimeGrid",
    "TimeStateNetwork", "TrainingError", "TrajectoryDataModule", "Transition", "Unbounded", "UniformBall", "UniformBox",
    "UniformRadius", "carry_over", "error_budget", "lipschitz_constant", "load", "report", "solve", "study",
    "write_atomically",
]  # fmt: skip

sys.meta_path.insert(0, FormerModules())


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(imported_quickly(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
