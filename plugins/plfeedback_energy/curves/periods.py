"""Delivery periods from a start and an end, or from a start and a length."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from plfeedback import InputError
from plfeedback_energy.curves.clock import DAY, HOUR, Stamp
from plfeedback_energy.curves.frame import Frame, Role
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from, span
from plfeedback_energy.curves.markets import root_in
from plfeedback_energy.curves.regions import SEASONAL, seasons_of
from plfeedback_energy.curves.table import Cell, words
from plfeedback_energy.curves.tenors import STRIPS, parse_tenor, strip_from

_LENGTHS = {
    "day": "d|day|daily|tag",
    "weekend": "weekend",
    "week": "w|week|weekly|woche",
    "month": "m|month|monthly|monat|maand|mois",
    "quarter": "q|quarter|quarterly|quartal|kwartaal|trimestre",
    "season": "s|season|seasonal|saison|seizoen",
    "year": "y|year|yearly|annual|cal|calendar|calendar year|jahr|jaar|annee",
    "gas year": "gy|gas year",
}
_NOON = 12 * HOUR

Bound = tuple[date | Period, Stamp | None]


def between(frame: Frame, rows: dict[int, tuple[Bound, Bound]], hints: Hints) -> dict[int, Period]:
    """The days of each row, from its start and its end."""
    written, doubtful = {}, {}
    for row, ((start, opens), (end, closes)) in rows.items():
        written[row] = period = Period(span(start).start, span(end).end)
        if period.days < 1:
            raise InputError(
                f"{frame.where(row)}: the period ends on {period.end}, before it starts on {period.start}. "
                "Correct the dates."
            )
        if opens and closes and HOUR < (closes.clock - opens.clock) % DAY < DAY - HOUR and closes.clock < 23 * HOUR:
            raise InputError(
                f"{frame.where(row)}: delivery from {opens.local:%H:%M} to {closes.local:%H:%M} is not for whole days, "
                "as with a peak product. Remove the row, or pick the others with --where."
            )
        # An end in the evening, and one that is a product, leave no doubt.
        if isinstance(end, date) and not (closes and closes.clock > _NOON and not (opens and opens.clock > _NOON)):
            doubtful[row] = closes
    if not doubtful:
        return written
    frame.table.used.add("ends")
    stamps = [stamp for stamp in doubtful.values() if stamp]
    ends = hints.ends or _infer_ends(frame, {written[row]: row for row in doubtful}, stamps)
    for row in doubtful if ends == "exclusive" else ():
        if written[row].days == 1:
            raise InputError(
                f"{frame.where(row)}: the period ends as it starts, on {written[row]}. "
                "Correct it, or pass --ends inclusive."
            )
        written[row] = Period(written[row].start, written[row].end - DAY)
    return written


def _infer_ends(frame: Frame, periods: dict[Period, int], stamps: list[Stamp]) -> str:
    table, starts = frame.table, {period.start for period in periods}
    closed = [p for p in periods if p.days == 1 or (p.start.day == 1 and p.end == months_from(p.end).end)]
    if morning := next((stamp for stamp in stamps if stamp.clock), None):
        if len(closed) == len(periods):
            table.note(
                "doubtful_dates",
                f"each end at {morning.local:%H:%M} was read as naming the last gas day. --ends overrides this.",
            )
            return "inclusive"
        table.note(
            "dates_read", f"Delivery stops at {morning.local:%H:%M} on each end date, so that day is not included."
        )
        return "exclusive"
    opened = [p for p in periods if p.days > 1 and p.start.day == p.end.day == 1]
    if not closed and not opened:
        closed = [p for p in periods if p.end + DAY in starts and p.end not in starts]
        opened = [p for p in periods if p.end in starts]
    if closed and opened:
        raise InputError(
            f"{frame.where(periods[opened[0]])}: {opened[0]} seems to stop before its end date, but {closed[0]} in "
            f"{table.row_word} {frame.lines[periods[closed[0]]]} to include it. "
            "Pass --ends inclusive or --ends exclusive."
        )
    if opened and stamps:
        table.note("dates_read", "Delivery stops at 00:00 on each end date, so that day is not included.")
        return "exclusive"
    if opened or (stamps and not closed):
        cause = "periods end on a day that starts another" if opened else "periods end at midnight"
        table.note(
            "doubtful_dates",
            f"{cause}, so each end was read as the day after the last. --ends exclusive or inclusive settles it.",
        )
        return "exclusive"
    return "inclusive"


def by_length(frame: Frame, times: Sequence[date | Period], hints: Hints) -> list[Period] | None:
    """The periods, if a column gives each row's kind of product and every time is the start of one."""
    starts, are_days = [span(time).start for time in times], all(isinstance(time, date) for time in times)
    for column in frame.having(None):
        # Beside a month, Q2 may only say which quarter it is in.
        if column.share(_kind) < 1 or "" in column.cells or (not are_days and column.share(parse_tenor)):
            continue
        kinds = [_kind(cell) or "" for cell in column.cells]
        region = seasons_of(frame, hints) if SEASONAL & set(kinds) else ""
        periods = [_starting(start, kind, region) for start, kind in zip(starts, kinds, strict=True)]
        if all(period and period.days == 1 for period in periods):
            continue  # Bare dates say as much, and a history may hold one such day a month.
        if all(period and period.days >= span(time).days for period, time in zip(periods, times, strict=True)):
            column.role = Role.LENGTH
            return [period for period in periods if period]
        tagged = column.share(parse_tenor) and len(set(column.cells)) < len(starts)  # As months are with Q2.
        if (
            not tagged
            and None in periods
            and len(set(starts)) == len(starts)
            and 2 * sum(bool(p and p.days > 31) for p in periods) > periods.count(None)
        ):
            row = periods.index(None)
            frame.table.note(
                "doubtful_columns",
                f"column {column.name} was left out, since {starts[row]} in {frame.table.row_word} {frame.lines[row]} "
                f"starts no {_kind(column.cells[row])}. If the rows are such products, add a column of end dates.",
            )
    return None


def _kind(cell: Cell) -> str | None:
    if root := root_in(cell):
        return root.kind
    if (tenor := parse_tenor(cell)) and tenor.kind in (*_LENGTHS, "balance of month", "day ahead", "within day"):
        return tenor.kind
    return next((kind for kind, names in _LENGTHS.items() if re.fullmatch(f"({names})s?", words(cell))), None)


def _starting(day: date, kind: str, region: str) -> Period | None:
    if kind in STRIPS:
        return strip_from(day, kind, region)
    if kind == "balance of month":
        return Period(day, months_from(day).end)
    weekday, days = {"week": (0, 7), "weekend": (5, 2)}.get(kind, (day.weekday(), 1))
    return Period(day, day + timedelta(days - 1)) if day.weekday() == weekday else None
