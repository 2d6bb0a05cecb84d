"""Tables with one curve a row, under headings such as M1, M2 or Apr-25, May-25."""

import re
from dataclasses import replace
from datetime import date

from plfeedback import InputError
from plfeedback_energy.curves.columns import NoPricesError, label_columns
from plfeedback_energy.curves.dates import read_labels
from plfeedback_energy.curves.headings import date_role, words
from plfeedback_energy.curves.labels import Period, months_from, parse_label
from plfeedback_energy.curves.limits import check_size
from plfeedback_energy.curves.long import is_quoted, read_long, span, stated_unit
from plfeedback_energy.curves.numbers import is_blank, is_number, read_prices
from plfeedback_energy.curves.quotes import Hints, Quote
from plfeedback_energy.curves.table import Cell, Row, Table, show

_MONTHS_AHEAD = re.compile(r"(?P<market>.*?) ?\b(?:m|month|monat|maand|mois) (?P<ahead>\d{1,3})")
_SAMPLE_ROWS = 100


def read_wide(table: Table, hints: Hints) -> list[Quote] | None:
    """The quotes, or None if the table has another layout."""
    for position, header in enumerate(table.rows[:_SAMPLE_ROWS]):
        if any(is_number(cell) and not parse_label(cell) for cell in header.cells):
            continue
        sample = table.rows[position + 1 : position + _SAMPLE_ROWS]
        relative = [index for index, cell in enumerate(header.cells) if _months_ahead(cell)]
        named = [index for index, cell in enumerate(header.cells) if parse_label(cell)]
        if _priced(sample, relative) >= (2 if len(header.cells) > 2 else 1):
            columns = _one_market(table, header, relative, hints.column)
            return _read_rows(table, header, columns, hints)
        if _priced(sample, named) >= 2 and not any(parse_label(row.at(i)) for row in sample[:5] for i in named):
            if label_columns([row for row in sample if any(map(parse_label, row.cells))]):
                return _read_rows(table, header, named, hints)
            return read_long(_transpose(table, position), hints)
    return None


def _months_ahead(heading: Cell) -> re.Match[str] | None:
    return None if re.search(r"(?i)m ?-\d", str(heading)) else _MONTHS_AHEAD.fullmatch(words(heading))


def _priced(rows: list[Row], columns: list[int]) -> int:
    return sum(any(is_number(row.at(index)) for row in rows) for index in columns)


def _one_market(table: Table, header: Row, columns: list[int], name: str | None) -> list[int]:
    markets: dict[str, list[int]] = {}
    for index in columns:
        if match := _months_ahead(header.at(index)):
            markets.setdefault(match["market"], []).append(index)
    if name is None and len(markets) == 1:
        return columns
    if name is not None and words(name) in markets:
        return markets[words(name)]
    if list(markets) == [""]:
        raise InputError(f"{table.source} has one curve a row, so --column has nothing to choose. Leave it out.")
    raise InputError(f"{table.source} holds the curves of {', '.join(map(repr, markets))}. Pass --column with one.")


def _read_rows(table: Table, header: Row, columns: list[int], hints: Hints) -> list[Quote]:
    body = [row for row in table.rows if row.number > header.number]
    dated = [index for index in label_columns(body[:_SAMPLE_ROWS]) if index not in columns]
    if not dated:
        raise InputError(
            f"{table.where(header.number)}: {show(header.at(columns[0]))} counts months from a trade date, "
            "but no column holds one. Add a column of trade dates."
        )
    traded = next((index for index in dated if date_role(header.at(index)) == "traded"), dated[0])
    rows = [row for row in body if is_quoted(table, row, [traded], columns)]
    if not rows:
        raise NoPricesError(table.source)
    for row in rows:
        if table.separator == "," and any(map(is_number, row.cells[len(header.cells) :])):
            raise InputError(
                f"{table.where(row.number)} has more cells than the header, as when a price has a decimal comma. "
                "Separate cells with semicolons, or quote the prices."
            )
    check_size(table.source, cells=len(rows) * len(columns))
    table.unit = stated_unit(table, header, rows, columns[0])
    cells = [(row, index) for row in rows for index in columns if not is_blank(row.at(index))]
    prices = read_prices(table, [(row.number, row.at(index)) for row, index in cells], hints.decimal)
    days = {cell: span(time).start for cell, time in read_labels(table, rows, [traded], hints.date_order).items()}
    ahead = {index: int(match["ahead"]) for index in columns if (match := _months_ahead(header.at(index)))}
    named = read_labels(table, [header], [index for index in columns if index not in ahead], hints.date_order)

    def delivery(day: date, index: int) -> date | Period:
        return months_from(day, ahead[index]) if index in ahead else named[header.at(index)]

    return [
        Quote(days[row.at(traded)], delivery(days[row.at(traded)], index), prices[row.at(index)], row.number)
        for row, index in cells
    ]


def _transpose(table: Table, header_position: int) -> Table:
    rows = table.rows[header_position:]
    width = len(rows[0].cells)
    check_size(table.source, cells=len(rows) * width, columns=len(rows))
    return replace(table, rows=[Row(i + 1, [row.at(i) for row in rows]) for i in range(width)], row_word="column")
