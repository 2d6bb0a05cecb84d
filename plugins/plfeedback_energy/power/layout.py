"""Finds a table below its titles, and turns one with its times across into one with a period a row."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.headings import date_role, number_kind, says_published
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, Row, as_text, clean, words
from plfeedback_energy.power.cells import from_count, likely_orders, read_day, read_numbered, time_parts
from plfeedback_energy.power.sheet import Line

_FURTHEST_START = 20_000
_LOOK_AHEAD = 8
_DATE_IN_TEXT = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}")


class Layout(NamedTuple):
    """`subheader` has what stands between each heading and its column, such as a unit.

    The first `added` columns are not the file's own, and so have no number.
    """

    titles: list[str]
    header: list[Cell]
    subheader: list[str]
    body: Iterator[Line]
    added: int = 0


def find_layout(lines: Iterator[Line], source: str, hints: Hints) -> Layout | None:
    """None if no row has a time and a price."""
    above: list[Row] = []
    ahead = list(islice(lines, _LOOK_AHEAD))
    for _ in range(_FURTHEST_START):
        if not ahead:
            return None
        row, ahead = _cleaned(ahead[0]), [*ahead[1:], *islice(lines, 1)]
        if across := _times_across(row):
            return _turned(above, row, across, map(_cleaned, chain(ahead, lines)), source, hints)
        if not row.is_comment and _is_priced(row, above) and not _is_title(row, list(map(_cleaned, ahead))):
            break
        if any(row.cells):
            above.append(row)
    else:
        return None

    body, timed = [row], _timed(row)
    while above and timed and set(timed) <= set(_timed(above[-1])):
        body.insert(0, above.pop())  # The first periods have no price.
    numeric = [index for index, cell in enumerate(row.cells) if is_number(cell)]

    def merit(each: Row) -> tuple[int, ...]:
        cells = each.cells[: len(row.cells)]
        known = sum(number_kind(cell) != "unknown" or bool(date_role(cell)) for cell in cells)
        over_numbers = sum(each.at(index) != "" for index in numeric)
        return over_numbers, not each.is_comment, sum(cell != "" for cell in cells), known, each.number

    named = [
        each
        for each in above
        if any(each.at(index) != "" for index in numeric)
        and len(each.cells) > 1 + each.cells.count("") * (len(numeric) > 3)
        and not _timed(each)
    ]
    head = max(named, key=merit, default=Row(row.number, []))
    below = [each for each in above if each.number > head.number]
    subheader = [" ".join(as_text(each.at(index)) for each in below).strip() for index in range(len(head.cells))]
    titles = _texts([each for each in above if each is not head])
    rest: Iterator[Line] = chain(body, ahead, lines)
    if not _has_day(row) and len(numeric) < 4 and (day := _title_day(titles, source, hints)):
        dated = ((n, [day, *cells]) for n, cells in rest if any(cells))
        return Layout(titles, ["date", *(head.cells or [""] * len(row.cells))], ["", *subheader], dated, 1)
    return Layout(titles, head.cells, subheader, rest)


def _cleaned(line: Line) -> Row:
    return Row(line[0], [clean(cell) if isinstance(cell, str) else cell for cell in line[1]])


def _timed(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row.cells) if any(time_parts(cell))]


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether a row with a time and a number stands above a header, whose rows have their times in other columns."""
    shapes = (_timed(each) for each in below if sum(cell != "" for cell in each.cells) > 1)
    return next(shapes, None) == [] and next(filter(None, shapes), _timed(row)) != _timed(row)


def _is_priced(row: Row, above: list[Row]) -> bool:
    """Whether a row has a number, and a time: in words, as a count, in numbered parts, or as a period's number."""
    numbers = [cell for cell in row.cells if is_number(cell)]
    if not numbers:
        return False
    if any(any(time_parts(cell)) and len(numbers) > is_number(cell) for cell in row.cells):
        return True
    counted = len(numbers) > 1 and any(from_count(cell) != as_text(cell) for cell in numbers)
    first = read_numbered(row.cells[0])
    return counted or len(numbers) > 3 or bool(above and first and first[0] <= 1 and any(map(is_number, row.cells[1:])))


def _has_day(row: Row) -> bool:
    return any(time_parts(from_count(cell))[0] for cell in row.cells)


def _times_across(row: Row) -> list[int]:
    """The columns of a header that are each a period of the day, or each a day."""
    numbered = {index: found[0] for index, cell in enumerate(row.cells) if (found := read_numbered(cell))}
    numbers = list(dict.fromkeys(numbered.values()))
    if len(numbers) >= 23 and numbers[0] <= 1 and numbers[-1] <= len(numbers) + 1 and numbers == sorted(numbers):
        return [] if _has_day(row) else list(numbered)
    if any(is_number(cell) and not time_parts(cell)[0] for cell in row.cells):
        return []
    for kind, fewest in (((False, True), 12), ((True, True), 12), ((True, False), 5)):
        if len(across := [index for index, cell in enumerate(row.cells) if time_parts(cell) == kind]) >= fewest:
            return across
    return []


def _turned(
    above: list[Row], head: Row, across: list[int], rows: Iterator[Row], source: str, hints: Hints
) -> Layout | None:
    priced = (row for row in rows if any(is_number(row.at(index)) for index in across) and row.cells != head.cells)
    if (first := next(priced, None)) is None:
        return None
    titles, labels, body = _texts(above), range(across[0]), chain([first], priced)
    has_days = time_parts(head.cells[across[0]])[0]
    dated = has_days or _has_day(Row(0, first.cells[: across[0]]))
    day = [] if dated else [_title_day(titles, source, hints)]
    name = "date" if has_days else "period" if read_numbered(head.cells[across[0]]) else "time"
    times: list[Cell] = [name, *["date"] * len(day)]
    if not dated and len(labels) == 1 and head.cells[0] == "":  # Each row is a series, and so becomes a column.
        series = list(body)
        turned = ((head.number, [head.cells[i], *day, *(row.at(i) for row in series)]) for i in across)
        return Layout(titles, [*times, *(row.cells[0] for row in series)], [], turned, len(times))
    long = (
        (row.number, [*row.cells[: len(labels)], head.cells[i], *day, row.at(i)])
        for row in body
        for i in across
        if row.at(i) != ""
    )
    return Layout([*titles, *_texts([head])[: len(labels)]], [*head.cells[: len(labels)], *times, "price"], [], long)


def _title_day(titles: list[str], source: str, hints: Hints) -> str:
    """The day of delivery of a table that has only hours. A date of issue helps to tell the day from the month."""
    dates = {found: text for text in titles for found in _DATE_IN_TEXT.findall(text) or [text] if read_day(found)}
    days = [day for day, text in dates.items() if not says_published(text) and "emis" not in words(text)]
    if len(days) > 1:
        raise InputError(f"{source} has both {days[0]} and {days[1]} in its titles. Keep only the day of delivery.")
    if not days:
        return ""
    readings = likely_orders(list(filter(None, map(read_day, dates))), hints.date_order)
    return str(next(iter(readings.values()))[list(dates).index(days[0])]) if len(readings) == 1 else days[0]


def _texts(rows: list[Row]) -> list[str]:
    return [as_text(cell) for row in rows[:50] for cell in row.cells if cell != ""]
