"""Finds the columns that tell each row's time, and reads it as it is written."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from itertools import count
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves.headings import date_role, says_published
from plfeedback_energy.curves.hints import ORDERS, Hints
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.rows import SUMMARY
from plfeedback_energy.curves.table import Cell, as_text, show, words
from plfeedback_energy.curves.units import find_unit
from plfeedback_energy.power import cells
from plfeedback_energy.power.cells import DAY, HOUR, ZONES, Clock, read_clock, read_day, read_numbered, read_offset
from plfeedback_energy.power.sheet import Column, Sheet

START = r"start|begin|\b(from|von|ab|anfang|van|debut|inicio|hb)\b"
_END = r"\b(interval|hour|period|time)?(end(ing|e|time|date)?|he|to|until|bis|tot|fin|eind\w*)\b"
_HOUR = r"\b(hours?|hr|he|hb|hourending|hora|heure|stunde|uur|ora|godzina|hodina)\b"
_PERIOD = rf"{_HOUR}|period|interval|\b(sp|isp|ptu|mtu|quarter|qh|block|slot|viertelstunde|kwartier)\b|^time$"
_NO_PERIOD = r"pri[cxj]|pre[ic]|lmp|ahead|length|durat"
_PARTS = (r"^(year|yr|jahr|ano|annee|jaar)$", r"^(month|monat|mes|mois|maand)$", r"^(day|tag|dia|jour|dag)$")
_REPEATED = r"\b(dst(flag)?|repeat\w*|duplicate|summer ?time|daylight)\b"
_YES = {"y", "yes", "true", "t", "1", "x", "ja", "wahr"}
_PERIODS_A_DAY = np.array([24, 48, 96, 288])


class TimeColumns(NamedTuple):
    """`days` and `clock` may be one column. `finer` counts minutes or intervals within the hour."""

    days: Column
    clock: Column
    numbered: bool = False
    finer: Column | None = None
    end: Column | None = None
    local: Column | None = None
    others: tuple[Column, ...] = ()


@dataclass
class Written:
    """Each row's time in seconds, on the file's clock. `days` has its midnight, under each order that is likely."""

    days: dict[str, np.ndarray]
    clock: np.ndarray
    lengths: np.ndarray  # 0 where the file does not say.
    repeats: np.ndarray  # As in `Clock`.
    offsets: np.ndarray  # NaN where the file does not say.
    zones: set[str] = field(default_factory=set)  # The abbreviations that it uses.
    zone: ZoneInfo | None = None  # One that it names in full.
    flagged: np.ndarray | None = None  # A column's yes or no, which means either summer time or the repeated hour.
    ending: bool = False
    numbered: bool = False

    def of(self, rows: np.ndarray) -> "Written":
        arrays: dict[str, Any] = {name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, days={order: days[rows] for order, days in self.days.items()}, **arrays)


def is_yes(cell: Cell) -> bool:
    return as_text(cell).lower() in _YES


def find_times(sheet: Sheet) -> TimeColumns:
    """The columns of time. Rows that have none, such as footers, are dropped from the sheet."""
    dated = _dated(sheet)
    clocks = [column for column in sheet.columns if column.mostly(lambda cell: cells.time_parts(cell)[1])]
    clocks += [column for column in dated if column not in clocks and any(map(_has_clock, column.cells[:9]))]
    every = tuple(dict.fromkeys([*dated, *clocks]))
    dated = [column for column in dated if not _is_aside(column)] or dated
    clocks = [column for column in clocks if not _is_aside(column)]
    numbered = _numbered(sheet, every)
    # A time that is the same in every row, such as midnight, belongs to a date.
    clocks = list(filter(_varies, clocks)) or [column for column in clocks if len(column.cells) <= 2 and not numbered]
    days = min(dated, key=lambda c: (c.says(_END), c.says("trad|auction"), c.mostly(is_number)))
    if clocks:
        clock = min(clocks, key=lambda c: (not _is_absolute(c), _is_end(c), c not in dated, not c.says(START)))
        alike = [c for c in clocks if c is not clock and _is_end(c) == _is_end(clock)]
        end = next((c for c in clocks if _is_end(c) and not _is_end(clock)), None)
        local = next((c for c in alike if c in dated and _is_absolute(clock) and not _is_utc(c)), None)
        times = TimeColumns(clock if clock in dated else days, clock, end=end, local=local)
    elif numbered:
        clock = max(numbered, key=lambda column: (len(column.cells) > 13, column.says(_HOUR) * 30 + len(column.cells)))
        minutes = [column for column in sheet.columns if column.says(r"^min(ut\w+)?$")]
        parts = [c for c in numbered if c is not clock and not c.says(_HOUR) and 1 < len(c.cells) <= 13]
        times = TimeColumns(days, clock, True, next(iter(minutes + parts), None) if clock.says(_HOUR) else None)
    else:
        raise InputError(
            f"{sheet.source} has days in column {days.name}, but no time of day. Add a column of times or of hours, "
            "or read daily prices with `plfeedback curve`."
        )
    numbered = [column for column in numbered if column.says(_PERIOD) or not clocks]
    others = (*every, *numbered, *(column for column in sheet.columns if column.says(_REPEATED)))
    return times._replace(others=(*others, *filter(None, [times.finer])))


def _varies(column: Column) -> bool:
    return len({cells.split_stamp(as_text(cell))[1] for cell in column.cells[:300] + column.cells[-300:]} - {""}) > 1


def _has_clock(cell: Cell) -> bool:
    return cells.time_parts(cell)[1]


def _dated(sheet: Sheet) -> list[Column]:
    """The columns with days. Failing any, one is made of a year, a month and a day, or of a count."""
    columns = sheet.columns
    dated = [column for column in columns if column.mostly(lambda cell: cells.time_parts(cell)[0])]
    if [column for column in dated if not _is_aside(column)]:
        return dated
    parts = [next((column for column in columns if column.says(name)), None) for name in _PARTS]
    if not any(column.heading for column in columns) and columns[0].mostly(lambda cell: len(as_text(cell)) == 4):
        parts = list(columns[:3])
    if len(found := list(filter(None, parts))) == 3:
        triples, codes = np.unique(np.stack([part.codes for part in found]), axis=1, return_inverse=True)
        texts = ([as_text(part.cells[code]) for part, code in zip(found, each, strict=True)] for each in triples.T)
        found[0].cells, found[0].codes = ["-".join(filter(None, each)) for each in texts], codes.ravel()
        found[0].joined = True
        sheet.columns = [column for column in columns if column not in found[1:]]
        return found[:1]
    counts = [c for c in columns if c.mostly(lambda cell: cells.from_count(cell) != as_text(cell)) and c.cells]
    timed = f"time|dat|stamp|day|zeit|unix|epoch|utc|mtu|{START}|{_END}"
    counts = [column for column in counts if column.says(timed) or (column.number == 1 and not column.heading)]
    for column in counts:
        column.cells = [cells.from_count(cell) for cell in column.cells]
        sheet.note("dates_read", f"Column {column.name} was read as Unix times, or as a spreadsheet's count of days.")
    if not counts and not dated:
        raise InputError(f"{sheet.source} has no column of dates. Write times such as 2025-04-01 00:00.")
    return counts or dated


def _numbered(sheet: Sheet, taken: tuple[Column, ...]) -> list[Column]:
    """The columns that number the periods of a day: by their heading, or else the first with none."""
    fit = [column for column in sheet.columns if column not in taken and column.mostly(read_numbered)]
    named = [c for c in fit if c.says(_PERIOD) and not c.says(_NO_PERIOD) and not find_unit(c.heading).currency]
    # Under a heading in another language, the numbers of a whole day still tell.
    unnamed = (c for c in fit if not c.heading or {"1", "2", "23"} <= set(map(as_text, c.cells[:300])))
    after_day = taken[0].number + (3 if taken[0].joined else 1)
    return named or [column for column in unnamed if column.number == after_day and column is not sheet.columns[-1]]


def _is_aside(column: Column) -> bool:
    return says_published(column.heading) or date_role(column.heading) == "ignore" or column.says(r"lastchanged|\bid$")


def _is_end(column: Column) -> bool:
    return column.says(_END) and not column.says(START)


def _is_utc(column: Column) -> bool:
    return read_offset(_heading_zone(column)) == 0


def _is_absolute(column: Column) -> bool:
    clock = read_clock(cells.split_stamp(as_text(column.at(len(column.codes) // 2)))[1])
    return read_offset(clock.zone if clock and clock.zone else _heading_zone(column)) is not None


def _heading_zone(column: Column) -> str:
    return _zone_in(f"{column.heading} {column.subheading}", either_case=True)


def _zone_in(text: str, either_case: bool = False) -> str:
    """The offset or the abbreviations in a heading or a title. West and ct are no zones, though WEST and CT may be."""
    if offset := re.search(r"(?i)(utc|gmt) ?[+-]\d\d?(:\d\d)?", text):
        return offset[0].lower()
    found = words(text).split() if either_case else [word.lower() for word in re.findall(r"\b[A-Z]{3,4}\b", text)]
    names = [word for word in found if word in ZONES and (word != "west" or "wet" in found)]
    return " ".join(names) or ("utc" if re.search(r"(utc|gmt)\b|\b(utc|gmt)", " ".join(found)) else "")


def drop_untimed(sheet: Sheet, times: TimeColumns) -> None:
    """Drop footers, totals and repeated headers. Any other row with a number is read or refused."""
    days, clock = _split(times.days)[0].each(lambda cell: bool(read_day(cell))), times.clock
    if times.numbered:
        timed = days & clock.each(lambda cell: bool(read_numbered(cell)))
    else:
        timed = days if clock is times.days else days & _split(clock)[1].each(bool)
    numeric = [column for column in sheet.columns if column not in times.others and column.mostly(is_number)]
    for row in np.flatnonzero(~timed).tolist():
        summary = any(SUMMARY.match(words(column.at(row))) for column in sheet.columns)
        if not summary and any(is_number(column.at(row)) for column in numeric):
            column = clock if days[row] else times.days
            raise InputError(
                f"{sheet.where(row)}: {show(column.at(row))} in column {column.name} is not a "
                f"{'time of day' if days[row] else 'date'}. Write it as the other rows do, or remove the row."
            )
    if not timed.all():
        sheet.note("rows_read", f"Rows with no time were left out: {sheet.some(~timed)}.")
        sheet.keep(timed)


def read_times(sheet: Sheet, times: TimeColumns, hints: Hints, stamps: str | None) -> Written:
    day, clock, end = _split(times.clock) if not times.numbered else (times.days, times.clock, None)
    days = _days(sheet, day if times.days is times.clock else _split(times.days)[0], hints)
    if times.numbered:
        written = _count_periods(sheet, times, days, stamps)
        _read_zones(sheet, times, written)
    else:
        written = _read_clocks(sheet, clock, days)
        written.clock[_closing_midnights(days, written.clock)] = DAY
        _read_zones(sheet, times, written)
        if times.end and (ends := _split(times.end))[1]:
            end = ends[1]
        if end and any(end.cells):
            seconds = end.each(lambda cell: (read_clock(cell or "0:00") or Clock(-1)).seconds, int)
            lengths = -(-((seconds - written.clock) % DAY) // 60) * 60
            lengths += 60 * (lengths % 300 == 240)  # 00:59 ends the hour.
            # Across a change of the clocks, an end seems an hour off.
            written.lengths = np.where(seconds < 0, 0, (lengths - 1) % HOUR + 1) * (np.median(lengths) <= HOUR)
        written.ending = _are_ends(
            sheet, times.clock, written, stamps, hints.zone, has_ends=bool(end and any(end.cells))
        )
    return written


def _split(column: Column) -> list[Column]:
    """A column's days, times of day, and ends of ranges."""
    if column.pieces:
        return column.pieces
    indexes: list[dict[Cell, int]] = [defaultdict(count().__next__) for _ in range(3)]
    (days, clocks, ends), parts = indexes, map(cells.split_stamp, map(as_text, column.cells))
    codes = np.fromiter(((days[day], clocks[clock], ends[end]) for day, clock, end in parts), (np.int32, 3)).T
    day, clock, end = (
        replace(column, cells=list(index), codes=its[column.codes]) for index, its in zip(indexes, codes, strict=True)
    )
    # 00:00-01:00 is a range if its second time follows the first all through the column, and else has an offset.
    halves = [str(cell).partition("-")[::2] for cell in clock.cells]
    pairs = [(read_clock(first), read_clock(last)) for first, last in halves]
    if 2 * sum(0 < (last.seconds - first.seconds) % DAY <= HOUR for first, last in pairs if first and last) > len(
        pairs
    ):
        clock, end = (clock.recoded(half) for half in zip(*halves, strict=True))
    column.pieces = [day, clock, end]
    return column.pieces


def _days(sheet: Sheet, column: Column, hints: Hints) -> dict[str, np.ndarray]:
    labels = [read_day(as_text(cell)) or date.min for cell in column.cells]
    if not (readings := cells.likely_orders(labels, hints.date_order)):
        orders = [hints.date_order] if hints.date_order else ["dmy", "mdy"]
        misfits = {o: next(i for i, day in enumerate(labels) if not cells.likely_orders([day], o)) for o in orders}
        causes = "; ".join(
            f"{sheet.where(int((column.codes == code).argmax()))}: {show(column.cells[code])} is no date with the "
            f"{ORDERS[order]}"
            for order, code in misfits.items()
        )
        raise InputError(f"{causes}. Correct it{', or change --date_order' * bool(hints.date_order)}.")
    order, *rivals = readings
    possible = [
        each for each in ("dmy", "mdy") if cells.likely_orders(labels, each) not in ({}, {each: readings[order]})
    ]
    if possible and not rivals and not hints.date_order:
        sheet.note(
            "dates_read", f"Dates were read {ORDERS[order]}, as that fits them best. --date_order overrides this."
        )
    return {o: np.array(days, "datetime64[s]").astype(np.int64)[column.codes] for o, days in readings.items()}


def _read_clocks(sheet: Sheet, column: Column, days: dict[str, np.ndarray]) -> Written:
    clocks = {cell: read_clock(str(cell) or "0:00") for cell in column.cells}  # Spreadsheets leave out midnight.
    if not all(clocks.values()):
        row = int(column.each(lambda cell: not clocks[cell]).argmax())
        raise InputError(f"{sheet.where(row)}: {show(column.at(row))} is not a time of day. Write it as 23:45.")
    found = list(filter(None, clocks.values()))
    seconds, repeats = np.array([(clock.seconds, clock.repeat) for clock in found]).T
    if np.isin(seconds % 60, (0, 1, 59)).all():  # Times that were filled down a spreadsheet drift.
        seconds = (seconds + 1) // 60 * 60
    none = np.zeros(len(column.codes), int)
    written = Written(days, seconds[column.codes], none, repeats[column.codes], none * np.nan)
    _mark_zones(written, column.recoded(clock.zone for clock in found))
    return written


def _closing_midnights(days: dict[str, np.ndarray], clock: np.ndarray) -> np.ndarray:
    """The rows at 00:00, if that is how a file writes 24:00: last in their day, and with its date."""
    same_day = np.diff(next(iter(days.values()))) == 0
    closing = np.append(False, same_day & (clock[:-1] >= DAY - HOUR) & (clock[:-1] < DAY)) & (clock == 0)
    in_order = (np.diff(clock) >= 0).sum() > 0.8 * len(clock)
    return closing & in_order & (closing.sum() == (clock == 0).sum())


def _mark_zones(written: Written, zones: Column) -> None:
    seasons = zones.each(lambda zone: {"summer": 0, "winter": 1}.get(ZONES.get(zone, ("", ""))[1], -1), int)
    # A file that writes CET all year round says nothing of the repeated hour by it.
    written.repeats = np.where((seasons >= 0) & (seasons == 0).any(), seasons, written.repeats)
    written.offsets = np.where(np.isnan(written.offsets), zones.each(read_offset, float), written.offsets)
    written.zones |= {str(zone) for zone in zones.cells if zone in ZONES}


def _read_zones(sheet: Sheet, times: TimeColumns, written: Written) -> None:
    """What other columns, the headings and the titles add about the clock."""
    # A title with a time in it says when the file was made.
    titles = [title for title in sheet.titles if not re.search(r"(?<![+\d-])\d\d?:\d\d", title)]
    texts = [times.clock.heading, times.clock.subheading, *titles]
    for column in sheet.columns:
        if column.says(_REPEATED):
            written.flagged = column.each(is_yes)
        elif column.says(r"\b(time ?zone|tz|offset|zeitzone)\b") and (_is_end(times.clock) or not _is_end(column)):
            texts += map(as_text, column.cells) if len(column.cells) == 1 else []
            _mark_zones(written, column.recoded(as_text(cell).lower() for cell in column.cells))
    for name in re.findall(r"\b[A-Z]\w+/[A-Z][\w+-]+", " ".join(texts)):
        with suppress(KeyError, OSError, ValueError):
            written.zone = written.zone or ZoneInfo(name)
    stated = _heading_zone(times.clock) or _heading_zone(times.days) or next(filter(None, map(_zone_in, titles)), "")
    if (offset := read_offset(stated)) is None:
        written.zones |= set(stated.split())
    elif not written.zones and not written.zone:
        written.offsets = np.where(np.isnan(written.offsets), offset, written.offsets)


def _are_ends(
    sheet: Sheet, column: Column, written: Written, stamps: str | None, zone: ZoneInfo | None, has_ends: bool
) -> bool:
    """Whether each time is that at which its period ends."""
    if has_ends and stamps == "end":
        raise InputError(f"{sheet.source} gives both ends of each period. Leave out --stamps.")
    if stamps or has_ends or column.says(START) or _is_end(column):
        return stamps == "end" if stamps else _is_end(column) and not has_ends
    times = next(iter(written.days.values())) + written.clock
    if not len(later := times[times > times.min()]):
        return False
    step, first, last = later.min() - times.min(), times.min() % DAY, times.max() % DAY
    whole_days = (first - step) % DAY == last and (last == 0 or (step < HOUR and last % HOUR == 0))
    if (written.clock >= DAY).any():
        reason = "each day runs to midnight"
    elif whole_days and (step < HOUR or (np.isnan(written.offsets).all() and not _is_eastern(zone))):
        reason = f"only then do they cover whole days from {last // HOUR:02}:00"
    elif column.says("settlement") and first:
        reason = "a period is settled when it ends"
    else:
        if first == step:
            doubt = "its times begin one period after midnight, but were read as starts. If they are ends, pass"
            sheet.note("doubtful_hours" if whole_days else "hours_read", f"{doubt} --stamps end.")
        return False
    code = "doubtful_hours" if step == HOUR and not (written.clock >= DAY).any() else "hours_read"
    sheet.note(code, f"Times were read as the ends of their periods, since {reason}. --stamps start overrides this.")
    return True


def _is_eastern(zone: ZoneInfo | None) -> bool:
    """Whether Europe's auctions, which keep Central European days, start their day at 01:00 in a zone."""
    return zone is not None and zone.utcoffset(datetime(2024, 1, 1)) == timedelta(hours=2)


def _count_periods(sheet: Sheet, times: TimeColumns, days: dict[str, np.ndarray], stamps: str | None) -> Written:
    """Periods that are numbered from 1 are named by their ends, and those from 0 by their starts."""
    column, finer = times.clock, times.finer
    numbers, quarters, repeats = column.each(read_numbered, int).T
    numbers[_closing_midnights(days, numbers * HOUR)] = 24
    in_minutes = bool(finer and finer.says("^min"))
    ending = stamps == "end" if stamps else numbers.min() > 0 and not column.says(START) and not in_minutes
    _, day_of = np.unique(next(iter(days.values())), return_inverse=True)
    most = np.zeros(day_of.max() + 1, int)
    np.maximum.at(most, day_of, numbers + (not ending))
    # The last day may be cut short, so the periods of a day are no longer than those of the day before.
    counts = np.maximum.accumulate(_PERIODS_A_DAY[np.searchsorted(_PERIODS_A_DAY * 25 // 24, most).clip(max=3)])
    if not column.says(_HOUR) and not quarters.any() and not (24 * most >= 23 * counts).any():
        raise InputError(
            f"{sheet.source} has no whole day, so the periods in column {column.name} may be of any length. Add the "
            "rest of a day, or head the column 'hour' if they are hours."
        )
    lengths = DAY // counts[day_of]
    clock = numbers * lengths
    if finer:
        quarters = finer.each(lambda cell: (read_numbered(cell) or [0])[0], int)
    if in_minutes:
        clock, lengths = clock + 60 * quarters, 0 * lengths
    elif quarters.any():
        quarters += quarters.min() == 0
        lengths = lengths // (12 if quarters.max() > 4 else 4 if quarters.max() > 2 else 2)
        clock += quarters * lengths - (HOUR if ending else lengths)
    if not stamps and not _is_end(column) and not column.says(START):
        first = f"Number {int(ending)} in column {column.name} was read as the first of the day."
        sheet.note("hours_read", f"{first} --stamps {'start' if ending else 'end'} overrides this.")
    return Written(days, clock, lengths, repeats, np.full(len(clock), np.nan), ending=bool(ending), numbered=True)


def local_clock(sheet: Sheet, column: Column, hints: Hints) -> Written | None:
    """The times of a column that repeats those of UTC on the market's clock, if all of them can be read."""
    day, clock, _ = _split(column)
    if not all(read_day(cell) for cell in day.cells):
        return None
    try:
        written = _read_clocks(sheet, clock, _days(sheet, day, hints))
    except InputError:
        return None
    written.zones |= set(_heading_zone(column).split()) & set(ZONES)
    return written
