"""One item of a report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Exhibit:
    """A figure, a table or both. The report shows it, and saves it as PDF and PNG, or as CSV and LaTeX.

    Args:
        name: The stem of its files. It replaces a stock exhibit of the same name.
        title: Its heading, as plain text.
        caption: How to read it, as plain text.
        figure: A matplotlib figure.
        table: Columns of equal length, by heading. Cells are numbers, text or `None`.
        leads: Show it with the answer, before the error budget.
        answer: A better result than the trained policy's, to head a run's report. The policy's value then follows it.
        details: With `answer`, lines to show under it, in place of the policy's value and its sample.
        notes: Notes to show under the answer, in place of the solution's.

    Example:
        >>> from plfeedback import Exhibit
        >>> Exhibit(name="fees", title="Fees by year", table={"Year": [1, 2], "Fee": [0.5, 0.7]}).name
        'fees'
    """

    name: str
    title: str
    caption: str = ""
    figure: Figure | None = None
    table: Mapping[str, Sequence[Any]] | None = None
    leads: bool = False
    answer: str = ""
    details: Sequence[str] = ()
    notes: Sequence[str] | None = None
