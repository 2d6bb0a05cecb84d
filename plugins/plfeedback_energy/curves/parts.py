"""Gives each time one column: joins a year to its quarter or a day to its hour, and splits a range."""

import re
from collections.abc import Callable
from datetime import date

from plfeedback import InputError
from plfeedback_energy.curves.frame import Column, Frame, Role, flag_for
from plfeedback_energy.curves.headings import date_role
from plfeedback_energy.curves.labels import (
    CLOCK,
    OpenDate,
    Period,
    is_month_name,
    parse_label,
    parse_numeric_label,
    split_range,
    without_time,
)
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, as_text, fold, words

_YEAR = "year|yr|jahr|lieferjahr|jaar|annee"
_DAY = "day|tag|dag|jour"
# From the finest, each with the letters that turn its number into a product.
_PARTS = {
    "month|mon|mth|monat|liefermonat|maand|mois": "M",
    "week|wk|kw|woche|semaine": "wk",
    "quarter|qtr|q|quartal|kwartaal|trimestre": "Q",
    "half|semester": "H",
}
_HOUR = r"hour(s| ending| beginning)?|hr|he|stunde|uur|heure|ora|hora"
_INTERVAL = "period|interval|block|ptu|isp|sp|quarter hour"
_PART_OF_HOUR = rf"{_INTERVAL}|\w*(interval|period)\w*|quarter|qh|half|slot|segment|min(ute)?s?|mtu|viertel\w*|kwartier"


def tidy_times(frame: Frame) -> None:
    for column in frame.having(None):
        if column.share(split_range) > 0.5:
            _split(frame, column)
        elif re.fullmatch(r"months? ahead|nearby", words(column.heading)) and column.share(_is_count) > 0.5:
            column.cells = [f"M+{as_text(cell)}" if _is_count(cell) else cell for cell in column.cells]
    _join_year(frame)
    for column in frame.having(None):
        _join_clock(frame, column)


def _is_count(cell: Cell) -> bool:
    return bool(re.fullmatch(r"\d{1,3}", _whole(cell), re.ASCII))


def _counts(cell: Cell) -> bool:
    """Whether a cell is a bare number, or M1, which is no January."""
    return _is_count(as_text(cell).lstrip("Mm+"))


def _whole(cell: Cell) -> str:
    return re.sub(r"[.,]0+$", "", as_text(cell))


def _headed(frame: Frame, names: str, test: Callable[[Cell], object]) -> Column | None:
    fits = (column for column in frame.having(None) if re.fullmatch(rf"(\w+ )?({names})( \w+)?", words(column.heading)))
    return next((column for column in fits if column.share(test) > 0.5), None)


def _split(frame: Frame, column: Column) -> None:
    pairs = [split_range(cell) or (cell, cell) for cell in column.cells]
    ends = Column(column.number, column.heading, column.name, [end for _, end in pairs], Role.END)
    column.cells, column.role = [start for start, _ in pairs], Role.START
    frame.columns.insert(frame.columns.index(column) + 1, ends)


def _absorb(frame: Frame, column: Column, others: list[Column], cells: list[Cell]) -> None:
    column.cells, column.name = cells, " with ".join(part.name for part in (column, *others))
    column.joined, frame.columns = True, [other for other in frame.columns if other not in others]


def _join_year(frame: Frame) -> None:
    year = _headed(frame, _YEAR, lambda cell: re.fullmatch(r"(19|2[01])?\d\d", _whole(cell), re.ASCII))
    if year is None:
        return

    def is_part(cell: Cell) -> bool:
        return not parse_label(cell) and isinstance(parse_label(f"{as_text(cell)} 2025"), Period)

    headed = {letters: _headed(frame, names, lambda c: _is_count(c) or is_part(c)) for names, letters in _PARTS.items()}
    parts = {column: letters for letters, column in headed.items() if column}
    named = (c for c in frame.having(None) if c not in parts and c.share(is_part) > 0.5 and not c.share(_counts))
    parts |= dict.fromkeys(named, "")
    day = _headed(frame, _DAY, _is_count) if headed["M"] else None
    dated = any(column.share(parse_label) > 0.5 for column in frame.columns)
    if dated and date_role(year.heading) != Role.DELIVERY and (day or headed["wk"]):
        return  # They spell out another column.
    unread = _headed(
        frame, "|".join([*_PARTS, "period|season|term"]), lambda cell: _is_count(cell) or not is_number(cell)
    )
    if unread and not parts and not dated:
        raise InputError(
            f"{frame.table.source}: column {unread.name} seems to name parts of a year. Head it 'month', 'quarter' "
            f"or 'week' and number them, or pass {flag_for('role', unread, 'ignore')} if each row is a whole year."
        )
    gas_year = "gas" in words(year.heading)
    if parts and not dated and re.search("gas|fiscal|financial|storage", words(year.heading)):
        raise InputError(
            f"{frame.table.source}: column {year.name} may not hold calendar years, so its months and quarters are "
            "open. Write each as a product, such as Oct-25 or Q4 25."
        )

    def joined(row: int) -> Cell:
        whole = _whole(year.cells[row])
        if not whole.isdigit():
            return year.cells[row]
        for column, letters in parts.items():
            part = _whole(column.cells[row])
            if day and letters == "M":
                number = _whole(day.cells[row])
                return f"{number} {part} {whole}" if is_month_name(part) else f"{whole}-{part}-{number}"
            if part not in ("", "-"):
                return f"{letters if part.isdigit() else ''}{part} {whole}"
        return f"{'GY' if gas_year else 'Cal'} {whole}"

    if parts or (gas_year and not dated):
        _absorb(frame, year, [*parts, *filter(None, [day])], [joined(row) for row in range(len(frame.lines))])


def _join_clock(frame: Frame, column: Column) -> None:
    if column not in frame.columns or _minutes(column) or not (clocks := _clocks(column)):
        return
    days = [
        other
        for other in frame.having(None, Role.DELIVERY, Role.START, Role.END, Role.TRADED)
        if other.share(lambda cell: isinstance(parse_label(cell), date | OpenDate)) > 0.5
    ]
    if _is_count(next(iter(clocks))) or not column.number:
        days = [other for other in days if date_role(other.heading) != Role.TRADED] or days
    before = [other for other in days if frame.columns.index(other) < frame.columns.index(column)]
    if not (day := next(iter(before[::-1] or days), None)) or day.share(_has_clock):
        return
    if date_role(day.heading) == Role.END != date_role(column.heading) and not any(other.joined for other in days):
        return  # The time of the quote, which merely follows the end date.
    times, numbered = [clocks.get(cell) for cell in column.cells], ":" not in as_text(next(iter(clocks)))
    parts = [other for other in frame.having(None) if _minutes(other)][:1]
    if parts and all(re.fullmatch(r"\d+:00(:00)?", clock) for clock in clocks.values()):
        ending = not numbered and ("24:00" in clocks.values() or re.search(r"\b(end|he\b)", words(column.heading)))
        minutes, numbered = _minutes(parts[0]), True
        times = [
            time and f"{int(time.partition(':')[0]) - bool(ending)}:{minutes.get(cell, 0):02}"
            for time, cell in zip(times, parts[0].cells, strict=True)
        ]
    else:
        parts = []
    cells: list[Cell] = [
        f"{without_time(as_text(cell))} {time}" if time and parse_label(cell) else cell
        for cell, time in zip(day.cells, times, strict=True)
    ]
    # A heading may say UTC, or that each time ends its hour.
    day.subheading += " numbered" if numbered else f" {column.heading}"
    _absorb(frame, day, [column, *parts], cells)


def _minutes(column: Column) -> dict[Cell, int]:
    """The minute at which each cell starts, if the column numbers the parts of an hour or gives their minutes."""
    if not re.search(rf"\b({_PART_OF_HOUR})\b", words(column.heading)):
        return {}
    counted = {cell: re.fullmatch(r"[A-Za-z]{0,2}(\d\d?)", _whole(cell), re.ASCII) for cell in set(column.cells)}
    numbers = {cell: int(match[1]) for cell, match in counted.items() if match}
    found = sorted(set(numbers.values()))
    if len(found) not in (2, 4, 6, 12):
        return {}
    step = 60 // len(found)
    patterns = ([(n + first) * size for n in range(len(found))] for first in (0, 1) for size in (1, step))
    return {cell: found.index(number) * step for cell, number in numbers.items()} if found in patterns else {}


def _has_clock(cell: Cell) -> bool:
    return bool(re.search(r"[T ](?!0?0:00)\d\d?:\d\d", as_text(cell))) and not parse_numeric_label(cell)


def _clocks(column: Column) -> dict[Cell, str]:
    """The time of day that each cell stands for, if the column holds times or numbers the parts of a day."""
    cells = set(column.cells) - {""}
    if len(cells) > 1_500:
        return {}
    firsts = {cell: re.split(r" ?- ?(?=\d\d?:\d\d$)|(?<=\d) - ", fold(as_text(cell)))[0] for cell in cells}
    clocks = {cell: text for cell, text in firsts.items() if re.fullmatch(CLOCK, text)}
    if 2 * len(clocks) > len(cells):
        return clocks
    counted = re.compile(r"[a-z _]{0,7}(\d{1,3})(?:[.,]0+| ?[ab*]| ?- ?\d+)?", re.ASCII)
    numbers = {cell: int(match[1]) for cell, text in firsts.items() if (match := counted.fullmatch(text))}
    if len(set(numbers.values())) < 4 or (most := max(numbers.values())) > 100:
        return {}
    # Period 1 to 24 may as well count months.
    names = f"{_HOUR}|{_INTERVAL}" if most in (46, 47, 48, 50, 95, 96, 100) else _HOUR
    if not re.fullmatch(rf"(\w+ )?({names})( \w+)*", words(column.heading)):
        return {}
    minutes, first = 60 if most <= 25 else 30 if most <= 50 else 15, min(1, *numbers.values())
    return {cell: "{}:{:02}".format(*divmod((number - first) * minutes, 60)) for cell, number in numbers.items()}
