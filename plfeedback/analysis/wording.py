"""How a value is described, in the terminal and in reports alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from plfeedback.analysis.estimate import Estimate
    from plfeedback.core.problem import Problem


def value_heading(problem: Problem) -> str:
    objective = "" if problem.objective.is_mean else str(problem.objective)
    return f"Value ({', '.join(filter(None, ['gain' if problem.maximize else 'cost', problem.value_unit, objective]))})"


def sample_line(estimate: Estimate, scheme: str, iterations: int) -> str:
    stderr = f"{estimate.stderr:,.0f}" if estimate.stderr >= 100 else f"{estimate.stderr:.2g}"
    sample = f"Standard error {stderr}, from {estimate.paths:,} fresh paths"
    return (
        f"{sample if estimate.replicates > 1 else 'Nothing is random: one path'} of {estimate.time_steps} steps "
        f"({scheme}), after {iterations:,} iteration{'s' * (iterations != 1)}."
    )
