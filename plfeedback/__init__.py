"""Learn feedback policies for stochastic control, with honest error bars.

The names in `__all__` are the public API. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plfeedback.analysis.comparison import Comparison
    from plfeedback.analysis.estimate import Estimate
    from plfeedback.analysis.optimality.gap import Gap
    from plfeedback.analysis.sensitivity import Sensitivities
    from plfeedback.analysis.solution import Solution
    from plfeedback.core.allocation import Allocation
    from plfeedback.core.choice import Choice, Product
    from plfeedback.core.controls import Ball, Box, ControlSet, Simplex, Unbounded
    from plfeedback.core.exhibit import Exhibit
    from plfeedback.core.files import write_atomically
    from plfeedback.core.grid import TimeGrid
    from plfeedback.core.initial import Fixed, InitialLaw, Normal, UniformBall, UniformBox, UniformRadius
    from plfeedback.core.integers import Integers
    from plfeedback.core.laws import Empirical, Scenarios
    from plfeedback.core.objectives import Entropic, ExpectedShortfall, Mean, MeanVariance, Objective
    from plfeedback.core.policy import Policy
    from plfeedback.core.problem import DiffusionProblem, DiscreteProblem, Problem, Section
    from plfeedback.core.recipe import Recipe
    from plfeedback.core.scheme import ClosedLoop, Scheme, Step
    from plfeedback.core.stationary import StationaryProblem
    from plfeedback.core.stopping import StoppingProblem
    from plfeedback.errors import InputError, PLFeedbackError, PLFeedbackWarning, TrainingError
    from plfeedback.policies.time_state import TimeStateNetwork
    from plfeedback.reports.writing import report
    from plfeedback.runs.loading import load
    from plfeedback.studies.budget import ErrorBudget, error_budget
    from plfeedback.studies.lipschitz import lipschitz_constant
    from plfeedback.studies.running import Study, study
    from plfeedback.training.data import TrajectoryDataModule
    from plfeedback.training.module import PolicyModule
    from plfeedback.training.solve import solve
    from plfeedback.training.writer import RunWriter

_MODULES = {
    "analysis.comparison": ["Comparison"],
    "analysis.estimate": ["Estimate"],
    "analysis.optimality.gap": ["Gap"],
    "analysis.sensitivity": ["Sensitivities"],
    "core.allocation": ["Allocation"],
    "core.choice": ["Choice", "Product"],
    "core.controls": ["Ball", "Box", "ControlSet", "Simplex", "Unbounded"],
    "core.exhibit": ["Exhibit"],
    "core.grid": ["TimeGrid"],
    "core.initial": ["Fixed", "InitialLaw", "Normal", "UniformBall", "UniformBox", "UniformRadius"],
    "core.integers": ["Integers"],
    "core.laws": ["Empirical", "Scenarios"],
    "core.objectives": ["Entropic", "ExpectedShortfall", "Mean", "MeanVariance", "Objective"],
    "core.policy": ["Policy"],
    "core.problem": ["DiffusionProblem", "DiscreteProblem", "Problem", "Section"],
    "core.recipe": ["Recipe"],
    "core.scheme": ["ClosedLoop", "Scheme", "Step"],
    "core.stopping": ["StoppingProblem"],
    "core.stationary": ["StationaryProblem"],
    "errors": ["InputError", "PLFeedbackError", "PLFeedbackWarning", "TrainingError"],
    "policies.time_state": ["TimeStateNetwork"],
    "reports.writing": ["report"],
    "core.files": ["write_atomically"],
    "runs.loading": ["load"],
    "analysis.solution": ["Solution"],
    "studies.budget": ["ErrorBudget", "error_budget"],
    "studies.lipschitz": ["lipschitz_constant"],
    "studies.running": ["Study", "study"],
    "training.data": ["TrajectoryDataModule"],
    "training.module": ["PolicyModule"],
    "training.solve": ["solve"],
    "training.writer": ["RunWriter"],
}

__all__ = [
    "Allocation", "Ball", "Box", "Choice", "ClosedLoop", "Comparison", "ControlSet", "DiffusionProblem",
    "DiscreteProblem", "Empirical", "Entropic", "ErrorBudget", "Estimate", "Exhibit", "ExpectedShortfall", "Fixed",
    "Gap", "InitialLaw", "InputError", "Integers", "Mean", "MeanVariance", "Normal", "Objective", "PLFeedbackError",
    "PLFeedbackWarning", "Policy", "PolicyModule", "Problem", "Product", "Recipe", "RunWriter", "Scenarios", "Scheme",
    "Section", "Sensitivities", "Simplex", "Solution", "StationaryProblem", "Step", "StoppingProblem", "Study",
    "TimeGrid", "TimeStateNetwork", "TrainingError", "TrajectoryDataModule", "Unbounded", "UniformBall", "UniformBox",
    "UniformRadius", "error_budget", "lipschitz_constant", "load", "report", "solve", "study", "write_atomically",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
