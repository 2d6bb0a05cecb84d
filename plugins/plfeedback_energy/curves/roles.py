"""Finds the columns that hold times, and says what each column was taken for."""

import re
from collections.abc import Callable

from plfeedback_energy.curves.frame import Column, Frame, NoPricesError, Role
from plfeedback_energy.curves.header import names_time
from plfeedback_energy.curves.headings import date_role
from plfeedback_energy.curves.labels import parse_numeric_label
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.table import Cell, words
from plfeedback_energy.curves.tenors import parse_tenor, parse_time

_TIME_ROLES = (Role.DELIVERY, Role.START, Role.END, Role.TRADED, Role.EXPIRY)
_WORDING = {
    None: "left out",
    Role.IGNORED: "left out",
    Role.START: "delivery start",
    Role.END: "delivery end",
    Role.VOLUME: "volume, no part of the price",
}


def time_columns(frame: Frame) -> list[Column]:
    """The columns of dates and products. Plain numbers count if their heading says so, or if nothing else does."""
    numbered = [any(map(is_number, row)) for row in zip(*(column.cells for column in frame.columns), strict=True)]

    def mostly(column: Column, test: Callable[[Cell], object]) -> bool:
        cells = [cell for cell, kept in zip(column.cells, numbered, strict=True) if kept and cell != ""]
        passing = set(filter(test, set(cells)))
        count = sum(cell in passing for cell in cells)
        return count > 0 and 3 * count >= max(len(cells), sum(numbered))

    free = frame.having(None)
    found = [*frame.having(*_TIME_ROLES), *(column for column in free if mostly(column, parse_time))]
    plain = [column for column in free if column not in found and mostly(column, names_time)]
    headed = [
        column
        for column in plain
        if (date_role(column.heading) or re.search(r"\b(date|datum|month|year|time\w*)\b", words(column.heading)))
        and not re.search("price|volume|size|value|interest|hours|ahead|last", words(column.heading))
        and column.share(parse_numeric_label) > 0.8
    ]
    only_tags = all(column.number and column.share(parse_tenor) == 1 for column in found)
    found += headed or (plain[:1] if not found or (only_tags and plain[:1] == frame.columns[:1]) else [])
    if not found:
        raise NoPricesError(frame.table.source)
    return [column for column in frame.columns if column in found]


def describe_roles(frame: Frame) -> tuple[str, ...]:
    def wording(column: Column) -> str:
        if column.role is None and column.number and all(map(is_blank, column.cells)):
            return "empty"
        return _WORDING.get(column.role, str(column.role))

    return tuple(f"{column.name}: {wording(column)}" for column in frame.columns)
