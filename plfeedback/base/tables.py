"""Tables as CSV and LaTeX. Text stays text in both."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self, SupportsFloat

Columns = Mapping[str, Sequence[Any]]

_LATEX = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "\n": " ", "\r": " "}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {mark: f"\\{mark}" for mark in "#$%&_{}"}
_PLAIN_NUMBER = re.compile(r"[-+]?[\d,.]+([eE][-+]?\d+)?%?")


class Rounded(float):
    """A number that says how it is rounded, so that it reads the same in a sentence and in a report's table.

    A CSV file still gets every digit.

    Args:
        precision: As in a format: `".2f"` for decimals, or `".3g"` for digits.

    Example:
        >>> from plfeedback.toolkit import Rounded
        >>> f"{Rounded(12345.678, '.1f')} and {Rounded(12345.678, '.3g')}"
        '12,345.7 and 12,300'
    """

    precision: str

    def __new__(cls, number: SupportsFloat, precision: str = ".6g") -> Self:
        rounded = super().__new__(cls, number)
        rounded.precision = precision
        return rounded

    def __str__(self) -> str:
        text = f"{float(self):z,{self.precision}}"
        return f"{float(text.replace(',', '')):,.0f}" if "e+" in text and abs(self) < 1e15 else text


def rows_of(columns: Columns) -> list[tuple[Any, ...]]:
    return list(zip(*columns.values(), strict=True))


def is_numeric(column: Sequence[Any]) -> bool:
    """Whether most of a column is numbers, so that it reads best aligned to the right."""
    cells = [cell for cell in column if cell is not None]
    return 2 * sum(isinstance(cell, Real) or bool(_PLAIN_NUMBER.fullmatch(str(cell))) for cell in cells) >= len(cells)


def shown(columns: Columns) -> dict[str, list[str]]:
    return {str(heading): shown_column(column) for heading, column in columns.items()}


def shown_column(column: Sequence[Any]) -> list[str]:
    """The cells as a reader sees them. A column of large numbers has no decimals."""
    sizes = [abs(float(cell)) for cell in column if isinstance(cell, Real) and cell]
    whole = bool(sizes) and max(sizes) >= 1000 and min(sizes) >= 10
    return [_text(cell, 10 if whole else 1e4) for cell in column]


def _text(cell: Any, whole_from: float) -> str:
    if cell is None or isinstance(cell, bool):
        return {None: "", True: "yes", False: "no"}[cell]
    if isinstance(cell, Rounded) or not isinstance(cell, Real):
        return str(cell)
    number = float(cell) + 0.0
    if isinstance(cell, Integral) or whole_from <= abs(number) < 1e15:
        return f"{number:,.0f}"
    return f"{number:.3e}" if 0 < abs(number) < 1e-2 else f"{number:,.6g}" if math.isfinite(number) else str(number)


def to_csv(columns: Columns) -> str:
    """Numbers keep every digit. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def safe(cell: Any) -> Any:
        if isinstance(cell, Rounded):
            return float(cell)
        if cell is None or isinstance(cell, Real):
            return str(cell).lower() if isinstance(cell, bool) else cell
        text = str(cell)
        formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
        return f"'{text}" if formula and not _PLAIN_NUMBER.fullmatch(text) else text

    def line(cells: Sequence[Any]) -> str:
        buffer = io.StringIO()
        csv.writer(buffer).writerow(map(safe, cells))  # Its own line end makes it quote both kinds.
        return buffer.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, [tuple(columns), *rows_of(columns)]))


def to_latex(columns: Columns) -> str:
    """A `tabular` for the booktabs package."""

    def line(cells: Sequence[Any]) -> str:
        return " & ".join(str(cell).translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    alignment = "".join("r" if is_numeric(column) else "l" for column in columns.values())
    body = [r"\toprule", line(list(columns)), r"\midrule", *map(line, rows_of(shown(columns))), r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}", ""])
