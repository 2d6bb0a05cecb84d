"""How results are printed. Standard output holds the result alone."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, redirect_stdout
from typing import TYPE_CHECKING, Any

from plfeedback.base.errors import print_notes
from plfeedback.base.findings import Finding, shown_notes
from plfeedback.base.tables import is_numeric, shown

if TYPE_CHECKING:
    from plfeedback import Estimate, Exhibit, Gap, Solution
    from plfeedback.reports.wording import Standing


def chatter_to_stderr() -> AbstractContextManager[Any]:
    """Keeps what a user's code prints out of the result."""
    return redirect_stdout(sys.stderr)


def numbers_of(estimate: Estimate) -> dict[str, Any]:
    return {"value": estimate.value, "stderr": estimate.stderr, "interval": estimate.interval()}


def sample_of(estimate: Estimate) -> dict[str, Any]:
    return {"paths": estimate.paths, "time_steps": estimate.time_steps}


def _numbers_of_gap(gap: Gap | None, why_not: str) -> dict[str, Any]:
    same = ("proven", "optimum_between", "proven_bound")
    attributes = {"gap": "value", "gap_stderr": "stderr"} | {name: name for name in same}
    numbers = {key: getattr(gap, name) if gap else None for key, name in attributes.items()}
    return numbers | {"gap_reason": gap.reason if gap else why_not}


def print_result(numbers: dict[str, Any], lines: Iterable[str], notes: list[Finding], *, as_json: bool) -> None:
    """The numbers as JSON, or else the lines for a reader; and then the notes."""
    print(json.dumps(numbers | shown_notes(notes)) if as_json else "\n".join(lines))
    print_notes(notes, sys.stderr if as_json else sys.stdout)


def print_estimate(
    solution: Solution,
    estimate: Estimate,
    standing: Standing,
    *,
    as_json: bool,
    gap: tuple[Gap | None, str] | None = None,
    **extra: Any,
) -> None:
    """With `gap`, also that, or else the reason why there is none."""
    from plfeedback.analysis.family import Family  # These import torch.
    from plfeedback.reports.wording import gap_line, ranges_line, sample_line, value_heading

    problem = solution.problem
    numbers = numbers_of(estimate) | sample_of(estimate)
    numbers |= {"objective": str(problem.objective), "iterations": solution.iterations}
    sample = sample_line(problem, estimate, solution.settings.scheme, solution.iterations)
    lines = standing.around(f"{value_heading(problem)}: {estimate}", sample)
    if isinstance(solution, Family):
        numbers["vary"] = solution.ranges
        lines.insert(1, f"That is the mean over the members, with {ranges_line(solution)}.")
    if gap:
        numbers |= _numbers_of_gap(*gap)
        lines += [gap[1]] if gap[0] is None else [str(gap[0]), gap_line(problem, gap[0], estimate)]
    print_result(numbers | standing.as_json() | extra, lines, standing.notes, as_json=as_json)


def print_table(exhibit: Exhibit) -> None:
    """Aligned columns, then the caption. Nothing is cut to fit the terminal."""
    columns = []
    for heading, cells in shown(exhibit.table or {}).items():
        texts = [heading.strip(), *cells]
        width = max(map(len, texts))
        columns.append([text.rjust(width) if is_numeric(cells) else text.ljust(width) for text in texts])
    print("", *("  ".join(row).rstrip() for row in zip(*columns, strict=True)), "", exhibit.caption, sep="\n")
