"""Reads columns of dates and products, settling day, month and year from the whole of them."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from plfeedback import InputError
from plfeedback_energy.curves.frame import Column, Frame, Role
from plfeedback_energy.curves.headings import date_role
from plfeedback_energy.curves.hints import ORDERS
from plfeedback_energy.curves.labels import Label, OpenDate, Period, counted_time, parse_label, parse_numeric_label
from plfeedback_energy.curves.markets import MONTH_CODES, parse_ticker
from plfeedback_energy.curves.table import Cell, Table, as_text, show
from plfeedback_energy.curves.tenors import Tenor, parse_time

_LONGEST_HOLIDAY = 5

Time = date | Period | Tenor


def read_times(frame: Frame, columns: Sequence[Column], order: str | None) -> dict[Column, list[Time | None]]:
    """The meaning of each cell, or None. The columns of trade and delivery share one order of day and month."""
    aside = [
        column for column in columns if not column.role and date_role(column.heading) in (Role.EXPIRY, Role.IGNORED)
    ]
    times = _read_together(frame, [column for column in columns if column not in aside], order)
    for column in aside:
        try:
            times |= _read_together(frame, [column], order, quietly=bool(times))
        except InputError:
            if len(aside) == len(columns):
                raise
            times[column] = [None] * len(frame.lines)
    return {column: times[column] for column in columns}


def require_times(frame: Frame, column: Column, times: list[Time | None]) -> list[Time]:
    """The times of a column that is used, in which every cell must have one."""
    if None in times:
        cell = column.cells[row := times.index(None)]
        found = "the date is missing" if cell == "" else f"{show(cell)} is not a date or a product"
        raise InputError(
            f"{frame.where(row)}: {found}. Write it as 2025-04-01, Apr-25, Q2 25, Sum-25 or Cal 26, or remove the row."
        )
    if any((moment := counted_time(cell)) and not moment.tzinfo for cell in set(column.cells)):
        frame.table.note(
            "doubtful_dates", "it has plain numbers for dates. They were read as Excel's day counts, from 1900."
        )
    return [time for time in times if time is not None]


def title_date(frame: Frame, order: str | None) -> date | None:
    """The trade date in a title such as `As of 2025-02-27`."""
    found: set[date] = set()
    for row in frame.titles[:20]:
        pieces = re.split(r"[\s:;]+", " ".join(map(as_text, row.cells))[:200])
        for start in range(1, len(pieces)):
            if date_role(" ".join(pieces[max(start - 3, 0) : start])) != Role.TRADED:
                continue
            for label in (parse_label(" ".join(pieces[start : start + n]).strip("(),.")) for n in (1, 3)):
                if isinstance(label, OpenDate):
                    orders = [order] if order else ["dmy"] if label.separator == "." else ["dmy", "mdy"]
                    found.update(filter(None, map(label.read, orders)))
                elif isinstance(label, date):
                    found.add(label)
    if len(found) > 1:
        frame.table.note("dates_read", f"The titles leave the trade date open: {min(found)} or {max(found)}.")
    return found.pop() if len(found) == 1 else None


def _read_together(
    frame: Frame, columns: Sequence[Column], order: str | None, quietly: bool = False
) -> dict[Column, list[Time | None]]:
    lines: dict[Cell, int] = {}
    for column in columns:
        for cell, line in zip(column.cells, frame.lines, strict=True):
            lines.setdefault(cell, line)
    # Among codes such as J27 and K27, M27 and Q27 are June and August.
    coded = any((ticker := parse_ticker(cell)) and ticker.month for cell in lines)
    labels = {cell: _label(cell, coded) for cell in lines}
    settled: dict[Cell, Time | None] = {
        cell: label for cell, label in labels.items() if not isinstance(label, OpenDate)
    }
    if open_dates := {cell: label for cell, label in labels.items() if isinstance(label, OpenDate)}:
        days = [label for label in settled.values() if isinstance(label, date)]
        table = Table(frame.table.source, []) if quietly else frame.table
        settled.update(_settle(table, open_dates, days, lines, order))
    return {column: [settled[cell] for cell in column.cells] for column in columns}


def _label(cell: Cell, coded: bool) -> Label | Tenor | None:
    if coded and (match := re.fullmatch(r"(?:[A-Z]+[ _-]?)??([MQ])(\d\d|20\d\d)", as_text(cell))):
        return parse_label(f"M{MONTH_CODES.index(match[1]) + 1} {match[2]}")
    return parse_time(cell) or parse_numeric_label(cell)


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
        table.note("dates_read", f"Dates were read {ORDERS[usual[0]]}, since {reason}. --date_order overrides this.")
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
