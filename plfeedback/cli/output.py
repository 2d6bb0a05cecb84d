"""How a value is printed."""

from __future__ import annotations

import json
import sys
from contextlib import AbstractContextManager, redirect_stdout
from typing import TYPE_CHECKING, Any

from plfeedback.analysis.wording import sample_line, value_heading

if TYPE_CHECKING:
    from plfeedback import Estimate, Solution


def chatter_to_stderr() -> AbstractContextManager[Any]:
    """Keeps what a user's code prints out of the result."""
    return redirect_stdout(sys.stderr)


def numbers_of(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value, "stderr": estimate.stderr, "interval": estimate.interval()}


def print_estimate(solution: Solution, estimate: Estimate, *, as_json: bool, **extra: Any) -> None:
    if as_json:
        numbers = numbers_of(estimate) | {"paths": estimate.paths, "time_steps": estimate.time_steps}
        numbers |= {"objective": str(solution.problem.objective), "iterations": solution.iterations}
        numbers |= {"notes": solution.notes}
        print(json.dumps(numbers | extra))
    else:
        print(f"{value_heading(solution.problem)}: {estimate}")
        print(sample_line(estimate, solution.settings.scheme, solution.iterations))
    for note in solution.notes:
        print(f"Note: {note}", file=sys.stderr if as_json else sys.stdout)
