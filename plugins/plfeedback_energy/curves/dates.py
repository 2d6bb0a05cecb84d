"""Reads columns of dates and products, settling day, month and year from the whole of them."""

import re
import warnings
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.curves.labels import Label, OpenDate, Period, parse_label, parse_numeric_label
from plfeedback_energy.curves.table import Cell, Row, Table, show

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LATE_UTC = re.compile(r"2[23]:00(:00(\.0+)?)? ?(Z|UTC|\+00(:?00)?)$")
_LONGEST_HOLIDAY = 5


def read_labels(
    table: Table, rows: Sequence[Row], columns: Sequence[int], order: str | None
) -> dict[Cell, date | Period]:
    """The meaning of each distinct cell in these columns."""
    lines: dict[Cell, int] = {}
    for row in rows:
        for column in columns:
            lines.setdefault(row.at(column), row.number)
    labels = {cell: _label(table, cell, line) for cell, line in lines.items()}
    if any(isinstance(label, date) and not parse_label(cell) for cell, label in labels.items()):
        message = f"{table.source} has plain numbers for dates. They were read as Excel's day counts, from 1900."
        warnings.warn(message, PLFeedbackWarning, stacklevel=2)
    settled = {cell: label for cell, label in labels.items() if not isinstance(label, OpenDate)}
    if open_dates := {cell: label for cell, label in labels.items() if isinstance(label, OpenDate)}:
        days = [label for label in settled.values() if isinstance(label, date)]
        settled.update(_settle(table, open_dates, days, lines, order))
    return settled


def _label(table: Table, cell: Cell, line: int) -> Label:
    label = parse_label(cell) or parse_numeric_label(cell)
    if label is None:
        found = "the date is missing" if cell == "" else f"{show(cell)} is not a date or a product"
        raise InputError(
            f"{table.where(line)}: {found}. Write it as 2025-04-01, Apr-25, Q2 25, Sum-25 or Cal 26, or remove the row."
        )
    if _LATE_UTC.search(str(cell)):
        raise InputError(
            f"{table.where(line)}: {show(cell)} is midnight of the next day in Europe, so either day may be meant. "
            "Write local dates, without a time."
        )
    return label


def _settle(
    table: Table, dates: dict[Cell, OpenDate], others: list[date], lines: dict[Cell, int], order: str | None
) -> dict[Cell, date]:
    readings: dict[str, dict[Cell, date]] = {}
    misfits: dict[str, Cell] = {}
    for candidate in [order] if order else ORDERS:
        reading = {}
        for cell, label in dates.items():
            if (day := label.read(candidate)) is None:
                misfits[candidate] = cell
                break
            reading[cell] = day
        else:
            if reading not in readings.values():
                readings[candidate] = reading
    if not readings:
        causes = "; ".join(
            f"{table.row_word} {lines[cell]}: {show(cell)} is no date with the {ORDERS[name]}"
            for name, cell in list(misfits.items())[:2]
        )
        remedy = "Correct it, or change --date_order." if order else "Correct the date, or write all as 2025-04-01."
        raise InputError(f"{table.source}, {causes}. {remedy}")
    if len(readings) == 1:
        return next(iter(readings.values()))

    separators = {label.separator for label in dates.values()}
    even = [name for name, reading in readings.items() if _evenly_spaced([*reading.values(), *others])]
    # Nobody writes 04.01.2025 for the first of April, and few write 25/04/01.
    unusual = {"mdy", "ymd"} if separators == {"."} else set() if separators == {"-"} else {"ymd"}
    plausible = even or list(readings)
    usual = [name for name in plausible if name not in unusual] or plausible
    if len(usual) == 1:
        reason = "only that spaces them evenly" if len(even) == 1 else "that is usual for their form"
        table.notes.append(f"Dates were read {ORDERS[usual[0]]}, since {reason}. --date_order overrides this.")
        return readings[usual[0]]
    first, second = usual[:2]
    cell = next(cell for cell in dates if readings[first][cell] != readings[second][cell])
    raise InputError(
        f"{table.where(lines[cell])}: {show(cell)} could be {readings[first][cell]} or {readings[second][cell]}, "
        f"and the other dates do not settle it. Pass --date_order {first} or --date_order {second}."
    )


def _evenly_spaced(days: list[date]) -> bool:
    """Whether these are trading days, weeks, months or quarters in a row."""
    gaps = {(later - earlier).days for earlier, later in pairwise(sorted(set(days)))}
    steps = (range(1, _LONGEST_HOLIDAY + 1), range(7, 8), range(26, 36), range(89, 93))
    return bool(gaps) and any(all(gap in step for gap in gaps) for step in steps)
