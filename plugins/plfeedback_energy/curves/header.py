"""Finds the header of a table with one quote a row, below any titles."""

from collections import Counter
from collections.abc import Callable, Sequence

from plfeedback_energy.curves.frame import NoPricesError
from plfeedback_energy.curves.headings import number_kind
from plfeedback_energy.curves.labels import parse_label, parse_numeric_label, split_range
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, Row, Table
from plfeedback_energy.curves.tenors import parse_time

_SAMPLE_ROWS = 2_000
_KINDS_BY_MERIT = {"price": 3, "named": 2, "settlement": 2, "traded": 2, "volume": 0, "other": 0, "component": 0}


def names_time(cell: Cell) -> bool:
    return bool(parse_time(cell) or split_range(cell) or parse_numeric_label(cell))


def find_header(table: Table) -> Row:
    """The row above the quotes that names the most of their columns, or an empty row 0."""
    sample = [row for row in table.rows[:_SAMPLE_ROWS] if not row.is_comment]
    labels = _label_columns([row for row in sample if any(map(is_number, row.cells))])

    def is_quote(row: Row) -> bool:
        others = (cell for index, cell in enumerate(row.cells) if index not in labels)
        return any(names_time(row.at(index)) for index in labels) and any(map(is_number, others))

    quotes = [row for row in sample if is_quote(row)]
    if not quotes:
        raise NoPricesError(table.source)
    numeric = sorted({i for row in quotes for i, cell in enumerate(row.cells) if is_number(cell)} - set(labels))

    def merit(row: Row) -> tuple[bool, int, int]:
        named = sum(row.at(index) != "" for index in (*labels, *numeric))
        return not row.is_comment, named, max(_KINDS_BY_MERIT.get(number_kind(row.at(i)), 1) for i in numeric)

    candidates = [
        row
        for row in table.rows[:_SAMPLE_ROWS]
        if row.number < quotes[0].number
        and any(row.at(index) != "" for index in numeric)
        and not any(is_number(row.at(index)) for index in numeric)
        and not any(parse_label(row.at(index)) for index in labels)
        and sum(cell != "" for cell in row.cells) + (row.at(0) == "") > 1
    ]
    return max(reversed(candidates), key=merit, default=Row(0, []))


def _label_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that mostly hold dates or products. Plain numbers count only where nothing else does."""

    def mostly(test: Callable[[Cell], object]) -> list[int]:
        counts = Counter(index for row in rows for index, cell in enumerate(row.cells) if test(cell))
        filled = Counter(index for row in rows for index, cell in enumerate(row.cells) if cell != "")
        most = max(counts.values(), default=0)
        return sorted(index for index, count in counts.items() if 2 * count >= most and 3 * count >= filled[index])

    return mostly(lambda cell: parse_time(cell) or split_range(cell)) or mostly(names_time)[:1]
