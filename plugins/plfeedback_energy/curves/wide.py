"""Turns a table whose headings are times, such as M1, Apr-25 or Hour 1, into one with a quote a row."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.frame import Column, Frame, Role, new_column
from plfeedback_energy.curves.headings import date_role, number_kind
from plfeedback_energy.curves.labels import is_month_name, parse_label
from plfeedback_energy.curves.limits import check_size
from plfeedback_energy.curves.markets import markets_in, parse_ticker
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, Row, Table, as_text, fold, show, words
from plfeedback_energy.curves.tenors import Tenor, parse_tenor, parse_time

_SAMPLE_ROWS = 100
_MOST_WORDS = 16
_HOUR = re.compile(r"(h|he|hr|hour|stunde|uur|heure)[ _]?\d\d?[ab]?|\d\d?:\d\d(:00)?( ?- ?\d\d?:\d\d)?|\d\d ?- ?\d\d")
_FEWEST_HOURS = 20
# After these, m3 is a cubic metre and not the third month.
_BEFORE_VOLUME = re.compile(r"(?i)(00|thousand|/|(?<![a-z])(per|pro|par|je|por|cada|a|of))[ _]$")


class Heading(NamedTuple):
    """`TTF M1 bid` has the time `M1` and the field `TTF bid`."""

    time: str
    field: str


class WideHeader(NamedTuple):
    """`axis` says what the headings name, and heads the column that they become."""

    row: Row
    axis: str
    headings: dict[int, Heading]


def find_wide_header(table: Table) -> WideHeader | None:
    for position, row in enumerate(table.rows[:_SAMPLE_ROWS]):
        if any(is_number(cell) and not parse_label(cell) for cell in row.cells):
            continue
        below = table.rows[position + 1 : position + _SAMPLE_ROWS]
        texts = {index: as_text(cell) for index, cell in enumerate(row.cells)}
        priced = {index for index in texts if any(is_number(other.at(index)) for other in below)}
        hours = {index: Heading(text, "") for index, text in texts.items() if _HOUR.fullmatch(fold(text))}
        if len(priced & hours.keys()) >= _FEWEST_HOURS:
            return WideHeader(row, "hour", hours)
        months = {index: Heading(text, "") for index, text in texts.items() if is_month_name(text)}
        if len(priced & months.keys()) > 2 and "year" in map(words, row.cells):
            return WideHeader(row, "month", months)
        headings = {index: heading for index, text in texts.items() if (heading := split_heading(text))}
        if _are_products(row, below, {index: headings[index] for index in priced & headings.keys()}):
            return WideHeader(row, "", headings)
    return None


@lru_cache(maxsize=4096)
def split_heading(text: str) -> Heading | None:
    """The longest run of words that names a time, and the rest."""
    spans = [match.span() for match in re.finditer(r"[^\s_()\[\],;|]+", text)][:_MOST_WORDS]
    runs = [(start, end) for first, (start, _) in enumerate(spans) for _, end in spans[first : first + 6]]
    # A market may also be joined on, as in TTF-M1 and ttfM1.
    runs += [match.span() for match in re.finditer(r"(?<=[a-z])M\d+$|(?<=[A-Za-z][.-])[Mm]\+?\d+$", text)]
    for start, end in sorted(runs, key=lambda run: run[0] - run[1]):
        time = text[start:end]
        is_unit = text[:start].endswith("per ") or (fold(time) == "m3" and _BEFORE_VOLUME.search(text[:start]))
        if parse_time(time) not in (None, Tenor("spot")) and not is_unit:
            markets = [ticker.family] if (ticker := parse_ticker(time)) else [name.upper() for name in markets_in(time)]
            rest = re.sub(r"\( *\)|\[ *]|_", " ", f"{text[:start]} {text[end:]}").strip(" .-")
            return Heading(time, " ".join([*filter(None, markets), *rest.split()]))
    return None


def is_forward(time: str) -> bool:
    """Whether a heading names more than one day, so that its rows cannot be days of delivery."""
    tenor = parse_tenor(time)
    return tenor is None or tenor.kind not in ("within day", "day ahead", "day", "spot")


def _are_products(row: Row, below: list[Row], headings: dict[int, Heading]) -> bool:
    prices = {i: heading for i, heading in headings.items() if number_kind(heading.field) not in ("volume", "other")}
    times = {heading.time for heading in prices.values()}
    counted = [time for time in times if re.fullmatch(r"(.*[^a-z])?(m|month|monat|maand|mois)[ +_]*\d+", fold(time))]
    if len(counted) >= (2 if len(row.cells) > 2 else 1):
        return True
    # Dates above dates are a title, or a row with no price.
    if any(parse_label(other.at(index)) for other in below[:5] for index in prices if any(map(is_number, other.cells))):
        return False
    beside_a_price = "price" in map(number_kind, row.cells) and all(heading.field for heading in prices.values())
    from_trades = Role.TRADED in map(date_role, row.cells) and not any(heading.field for heading in prices.values())
    return len(times) > 1 and (from_trades or any(map(is_forward, times))) and not beside_a_price


def melt(frame: Frame, header: WideHeader) -> Frame:
    """One row for each row and time, with a column for the time and one for each field."""
    fields = _fields(frame, header)
    times = list(dict.fromkeys(time for columns in fields.values() for time in columns))
    gathered = sorted((column for columns in fields.values() for column in columns.values()), key=lambda c: c.number)
    kept = [column for column in frame.columns if column not in gathered]
    check_size(frame.table.source, cells=len(frame.lines) * len(times) * len(fields))
    rows = range(len(frame.lines))
    columns = [replace(column, cells=[cell for cell in column.cells for _ in times]) for column in kept]
    columns.append(Column(0, header.axis, f"headings {_name(gathered)}", [*times] * len(rows)))
    for field, by_time in fields.items():
        cells = [by_time[time].cells[row] if time in by_time else "" for row in rows for time in times]
        name = _name(list(by_time.values())) + (f" for {show(field)}" if field and len(fields) > 1 else "")
        columns.append(Column(0, field or "price", name, cells))
    return replace(frame, lines=[line for line in frame.lines for _ in times], columns=columns)


def transpose(frame: Frame, header: WideHeader) -> Frame:
    """For a table with no dates in its rows, which are then markets or fields."""
    timed = [column for column in frame.columns if column.number - 1 in header.headings]
    names = [column for column in frame.columns if column not in timed]
    check_size(frame.table.source, columns=len(frame.lines))
    columns = [new_column(1, "", [header.headings[column.number - 1].time for column in timed])]
    for row in range(len(frame.lines)):
        heading = " ".join(text for column in names if isinstance(text := column.cells[row], str)).strip()
        columns.append(new_column(row + 2, heading, [column.cells[row] for column in timed]))
    fields: list[Cell] = [header.headings[column.number - 1].field for column in timed]
    if any(fields):
        columns.append(new_column(len(columns) + 1, "market", fields))
    if unread := [column.name for column in names if column.number > 1 and column.share(is_number)]:
        frame.table.note("columns_read", f"Columns whose headings name no delivery were left out: {', '.join(unread)}.")
    frame.table.row_word = "column"
    frame.selected.clear()
    return replace(frame, lines=[column.number for column in timed], columns=columns)


def _fields(frame: Frame, header: WideHeader) -> dict[str, dict[str, Column]]:
    """The columns by field and time. A merged cell heads the blank ones to its right."""
    fields: dict[str, dict[str, Column]] = {}
    repeats = len(set(header.headings.values())) < len(header.headings)
    above = frame.titles[-1] if repeats and frame.titles else Row(0, [])
    heading, group = None, ""
    for column in frame.columns:
        merged = not column.heading and column.subheading and column.share(is_number)
        heading = header.headings.get(column.number - 1, heading if merged else None)
        group = as_text(above.at(column.number - 1)) or group
        if heading:
            below = split_heading(column.subheading)
            parts = f"{group} {heading.field} {below.field if below else column.subheading}".split()
            field = " ".join(dict.fromkeys(parts))
            field = next((known for known in fields if known.casefold() == field.casefold()), field)
            while heading.time in fields.get(field, {}):
                field += " again"
            fields.setdefault(field, {})[heading.time] = column
    # Often only some headings carry the market or the unit.
    named = [field for field in fields if field and number_kind(field) not in ("volume", "other")]
    if "" in fields and len(named) == 1 and not fields[""].keys() & fields[named[0]].keys():
        fields[named[0]] |= fields.pop("")
    return fields


def _name(columns: list[Column]) -> str:
    first, last = min(columns, key=lambda c: c.number), max(columns, key=lambda c: c.number)
    return first.name if first is last else f"{first.name} to {last.name}"
