"""Finds the header, the columns of dates and the column of prices in a table with one quote a row."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.headings import date_role, price_rank, words
from plfeedback_energy.curves.labels import parse_label, parse_numeric_label
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, Row, Table, show

_SAMPLE_ROWS = 2_000


class NoPricesError(InputError):
    """A table holds nothing like prices, as a workbook's cover sheet does not."""

    def __init__(self, source: str, cause: str = "has no row with both a date and a price") -> None:
        super().__init__(f"{source} {cause}. Write rows such as 2025-04-01,27.64 or Apr-25,27.64.")


class Columns(NamedTuple):
    header: Row
    body: list[Row]
    labels: list[int]
    price: int


def names_time(cell: Cell) -> bool:
    return bool(parse_label(cell) or parse_numeric_label(cell))


def find_columns(table: Table, column: str | None) -> Columns:
    sample = [row for row in table.rows[:_SAMPLE_ROWS] if not row.is_comment]
    labels = label_columns([row for row in sample if any(map(is_number, row.cells))])

    def is_quote(row: Row) -> bool:
        others = (cell for index, cell in enumerate(row.cells) if index not in labels)
        return any(names_time(row.at(index)) for index in labels) and any(map(is_number, others))

    quotes = [row for row in sample if is_quote(row)]
    if not quotes:
        raise NoPricesError(table.source)
    numeric = sorted({i for row in quotes for i, cell in enumerate(row.cells) if is_number(cell)} - set(labels))
    header = _header([row for row in table.rows[:_SAMPLE_ROWS] if row.number < quotes[0].number], labels, numeric)
    labels = [index for index in labels if date_role(header.at(index)) != "ignored"] or labels
    if column is not None:
        price = _named_column(table, header, numeric, column)
    else:
        _check_split_numbers(table, header, quotes)
        price = _price_column(table, header, numeric, quotes)
    return Columns(header, [row for row in table.rows if row.number > header.number], labels, price)


def label_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that mostly hold dates or products. Plain numbers count only where nothing else does."""

    def mostly(test: Callable[[Cell], object]) -> list[int]:
        counts = Counter(index for row in rows for index, cell in enumerate(row.cells) if test(cell))
        filled = Counter(index for row in rows for index, cell in enumerate(row.cells) if cell != "")
        most = max(counts.values(), default=0)
        return sorted(index for index, count in counts.items() if 2 * count >= most and 3 * count >= filled[index])

    return mostly(parse_label) or mostly(names_time)


def _header(above: list[Row], labels: list[int], numeric: list[int]) -> Row:
    """The row above the quotes that names the most of their columns. A row of units may follow it."""

    def merit(row: Row) -> tuple[bool, int, int]:
        named = sum(row.at(index) != "" for index in (*labels, *numeric))
        return not row.is_comment, named, max(price_rank(row.at(index)) for index in numeric)

    candidates = [
        row
        for row in above
        if any(row.at(index) != "" for index in numeric)
        and not any(is_number(row.at(index)) for index in numeric)
        and not any(parse_label(row.at(index)) for index in labels)
        and sum(cell != "" for cell in row.cells) + (row.at(0) == "") > 1
    ]
    return max(reversed(candidates), key=merit, default=Row(0, []))


def _named_column(table: Table, header: Row, numeric: list[int], name: str) -> int:
    exact = [index for index, heading in enumerate(header.cells) if str(heading).casefold() == name.casefold()]
    matches = exact or [index for index in numeric if words(name) and words(header.at(index)) == words(name)]
    matches = matches or [index for index in numeric if str(index + 1) == name]
    if len(matches) != 1:
        raise InputError(
            f"{table.source} has {'several columns' if matches else 'no column of prices'} called {name!r}. "
            f"Pass --column with the name or number of one of: {_listing(header, numeric)}."
        )
    return matches[0]


def _price_column(table: Table, header: Row, numeric: list[int], quotes: list[Row]) -> int:
    def rank(index: int) -> int:
        counts_rows = len(quotes) > 2 and all(
            str(row.at(index)).removesuffix(".0") in (str(position), str(position + 1))
            for position, row in enumerate(quotes)
        )
        ranked = price_rank(header.at(index))
        return 0 if ranked == 1 and counts_rows else ranked

    # A column called "price" is meant even if it is empty or unreadable.
    candidates = sorted({*numeric, *(index for index, heading in enumerate(header.cells) if price_rank(heading) == 3)})
    ranks = {index: rank(index) for index in candidates}
    best = [index for index in candidates if ranks[index] == max(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"{table.source} has several columns that could be the price: {_listing(header, best)}. "
            "Pass --column with the name or number of one."
        )
    if len(candidates) > 1:
        table.notes.append(f"Prices are from column {_listing(header, best)}. --column chooses another.")
    return best[0]


def _check_split_numbers(table: Table, header: Row, quotes: list[Row]) -> None:
    """A decimal comma without quotation marks splits a price in two, and the row outgrows its header."""
    if table.separator != "," or not header.cells:
        return
    for row in quotes:
        split = any(str(cell).isdigit() for cell in row.cells[1:])
        if split and any(cell != "" for cell in row.cells[len(header.cells) :]):
            raise InputError(
                f"{table.where(row.number)} has more cells than the header, as when a price has a decimal comma. "
                "Separate cells with semicolons, quote the prices, or pass --column if the extra cell is harmless."
            )


def _listing(header: Row, columns: list[int]) -> str:
    names = [f"{index + 1} ({show(header.at(index))})" if header.at(index) else str(index + 1) for index in columns]
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
