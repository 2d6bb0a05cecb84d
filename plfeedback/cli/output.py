"""How a value is printed."""

from __future__ import annotations

import json
import sys
from contextlib import AbstractContextManager, redirect_stdout
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plfeedback import Estimate, Solution


def chatter_to_stderr() -> AbstractContextManager[Any]:
    """Keeps what a user's code prints out of the result."""
    return redirect_stdout(sys.stderr)


def print_estimate(solution: Solution, estimate: Estimate, *, as_json: bool, **extra: Any) -> None:
    if as_json:
        numbers = {name: getattr(estimate, name) for name in ("value", "stderr", "paths", "time_steps")}
        numbers |= {"interval": estimate.interval(), "iterations": solution.iterations, "notes": solution.notes}
        print(json.dumps(numbers | extra))
    else:
        problem = solution.problem
        kind = ("gain" if problem.maximize else "cost") + (f", {problem.value_unit}" if problem.value_unit else "")
        print(f"Value ({kind}): {estimate}")
        stderr = f"{estimate.stderr:,.0f}" if estimate.stderr >= 100 else f"{estimate.stderr:.2g}"
        sample = f"Standard error {stderr}, from {estimate.paths:,} fresh paths"
        print(
            f"{sample if estimate.replicates > 1 else 'Nothing is random: one path'} of {estimate.time_steps} steps "
            f"({solution.settings.scheme}), after {solution.iterations:,} iterations."
        )
    for note in solution.notes:
        print(f"Note: {note}", file=sys.stderr if as_json else sys.stdout)
