"""How a value is described, in the terminal and in reports alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from plfeedback.analysis.estimate import Estimate
    from plfeedback.analysis.optimality.gap import Gap
    from plfeedback.core.problem import Problem


def value_heading(problem: Problem) -> str:
    objective = "" if problem.objective.is_mean else str(problem.objective)
    return f"Value ({', '.join(filter(None, ['gain' if problem.maximize else 'cost', problem.value_unit, objective]))})"


def gap_line(gap: Gap, value: Estimate) -> str:
    """The gap's size, what it is of, and whether it is proven."""
    amount, stderr = (f"{x:,.0f}" if x >= 100 else f"{x:.2g}" for x in (gap.value, gap.stderr))
    share = gap.value / abs(value.value) if value.value else math.inf
    details = [f"{100 * share:.2g}% of the value" * (share < 0.995), f"standard error {stderr}" * (gap.stderr > 0)]
    brackets = f" ({', '.join(filter(None, details))})" * any(details)
    return f"The gap on this grid of {value.time_steps} steps is {amount}{brackets}. {gap.reason}".strip()


def sample_line(estimate: Estimate, scheme: str, iterations: int) -> str:
    stderr = f"{estimate.stderr:,.0f}" if estimate.stderr >= 100 else f"{estimate.stderr:.2g}"
    sample = f"Standard error {stderr}, from {estimate.paths:,} fresh paths"
    return (
        f"{sample if estimate.replicates > 1 else 'Nothing is random: one path'} of {estimate.time_steps} steps "
        f"({scheme}), after {iterations:,} iteration{'s' * (iterations != 1)}."
    )
