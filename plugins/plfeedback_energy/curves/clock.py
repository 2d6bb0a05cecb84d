"""Times of day and time zones: the local day of a stamp, and the mean of a day's hours."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta, timezone
from functools import lru_cache
from itertools import pairwise
from math import ceil, isnan
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.filters import check_agrees
from plfeedback_energy.curves.frame import Column, Frame, Role
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import TIME, ZONES, counted_time
from plfeedback_energy.curves.table import Cell, as_text, fold, show, words

HOUR, DAY = timedelta(hours=1), timedelta(1)
_MINUTE = timedelta(minutes=1)
SHORTEST_DAY = 22 * HOUR  # A day has 23 hours when the clocks go forward, and may be written to end a minute early.
_FEWEST_HOURS = 20 * HOUR
_GAS_DAY_STARTS = (5 * HOUR, 6 * HOUR)  # In Britain, and on the continent.


class Stamp(NamedTuple):
    """A local day, the time since its midnight, and the offset from UTC if it is known."""

    day: date
    clock: timedelta
    offset: timedelta | None

    @property
    def local(self) -> datetime:
        return datetime.combine(self.day, time()) + self.clock

    @property
    def moment(self) -> datetime:
        return self.local - (self.offset or timedelta(0))

    @classmethod
    def midnight(cls, day: date, like: "Stamp") -> "Stamp":
        return cls(day, timedelta(0), like.offset)

    def until(self, end: "Stamp") -> timedelta | None:
        """The time to an end, to the minute, or None if it is no later. 00:59 ends the hour."""
        minutes = ceil((end.moment - self.moment) / _MINUTE)
        minutes += minutes % 5 == 4
        if self.offset is None and _clocks_change(self.day) and self.clock < 4 * HOUR:
            # On the clock, an interval across the change seems an hour longer or shorter.
            minutes += 60 * (-60 < minutes <= 0 and self.clock >= HOUR) - 60 * (
                60 < minutes <= 120 and self.day.month < 7
            )
        return minutes * _MINUTE if minutes > 0 else None


class Piece(NamedTuple):
    """A price for part of a day. `length` is None where the file gives no end."""

    row: int
    start: Stamp
    length: timedelta | None
    price: float


def has_clock(cell: Cell) -> bool:
    return _clock(cell) is not None


def ends_no_day(cell: Cell) -> bool:
    """Whether a cell has a time at which no day of gas or power ends, such as 11:40."""
    if (found := _clock(cell)) is None:
        return False
    return 7 * HOUR < found[0] < 22 * HOUR or timedelta(0) < found[0] % HOUR < 59 * _MINUTE


def says_utc(column: Column) -> bool:
    heading = f"{column.heading} {column.subheading}"
    return bool(re.search(r"\b(utc|gmt)\b", words(heading))) and not re.search(r"(?i)(utc|gmt) ?[+-] ?0?[1-9]", heading)


def read_stamps(frame: Frame, column: Column, days: Sequence[object], hints: Hints) -> list[Stamp | None]:
    """Each row's local time, or None if it has none."""
    zone, default = hints.zone, timedelta(0) if says_utc(column) else None
    stamps: dict[Cell, Stamp] = {}
    for cell, day in dict(zip(column.cells, days, strict=True)).items():
        if isinstance(day, date) and (found := _clock(cell)):
            stamp = Stamp(day, found[0], default if found[1] is None else found[1])
            if zone and stamp.offset is not None:
                local = stamp.local.replace(tzinfo=timezone(stamp.offset)).astimezone(zone)
                stamp = Stamp(local.date(), _since_midnight(local), local.utcoffset())
                frame.table.used.add("timezone")
            stamps[cell] = stamp
    return [stamps.get(cell) for cell in column.cells]


def check_midnights(frame: Frame, column: Column, stamps: Sequence[Stamp | None], hints: Hints) -> None:
    """For stamps that each stand for a day. Late in the evening, they may be the next day's midnight in UTC."""
    late = [(row, stamp) for row, stamp in enumerate(stamps) if stamp and stamp.clock in (22 * HOUR, 23 * HOUR)]
    for row, stamp in late:
        if stamp.offset == timedelta(0) and hints.timezone is None:
            raise InputError(
                f"{frame.where(row)}: {show(column.cells[row])} is midnight of the next day in Europe, so either day "
                "may be meant. Pass the market's time zone, as with --timezone Europe/Berlin, or --timezone UTC."
            )
    if column.role in (Role.TRADED, Role.END) or not any(stamps):
        return
    if len(late) == len(stamps) and late[0][1].offset is None:
        frame.table.note(
            "doubtful_dates",
            f"{show(column.cells[0])} was read as local time. If it is UTC, and so midnight of the next day, add "
            "'(UTC)' to its heading and pass --timezone.",
        )
    elif hints.timezone is None and all(s and s.offset == timedelta(0) and s.clock > 12 * HOUR for s in stamps):
        frame.table.note("dates_read", "Days are those of UTC. --timezone names another zone.")


def daily_means(frame: Frame, column: Column, pieces: list[Piece], hints: Hints) -> dict[date, tuple[int, float]]:
    """Each day's first row, or its first unreadable one, and its mean price, weighted by time."""
    pieces = _with_lengths(_distinct(frame, pieces, "numbered" in column.subheading))
    shift = _day_start(frame, column, pieces, hints)
    by_day: dict[date, list[Piece]] = defaultdict(list)
    for piece in pieces:
        by_day[(piece.start.local - shift).date()].append(piece)
    means, short = {}, []
    for day, parts in by_day.items():
        lengths = [piece.length or DAY for piece in parts]
        covered, slack = (
            sum(lengths, timedelta(0)),
            HOUR * (_clocks_change(day) or _clocks_change(day + DAY * bool(shift))),
        )
        if covered > DAY + slack:
            raise InputError(
                f"{frame.where(parts[0].row)}: the rows of {day} add up to {covered / HOUR:g} hours, so they overlap. "
                "Keep one series, as with --where."
            )
        if covered < DAY - slack * (day.month < 7):
            short.append((day, covered))
        if covered >= _FEWEST_HOURS:
            mean = sum(piece.price * (length / covered) for piece, length in zip(parts, lengths, strict=True))
            means[day] = next((p for p in parts if isnan(p.price)), parts[0]).row, float(f"{mean:.13g}")
    if short:
        day, covered = short[0]
        others = f", and is one of {len(short):,} days that lack some" if short[1:] else ""
        frame.table.note(
            "doubtful_hours",
            f"{day} has prices for only {covered / HOUR:g} hours{others}. A day with "
            f"{_FEWEST_HOURS / HOUR:g} or more takes their mean, and any other is left out. "
            "Check --timezone and --day_start.",
        )
    return means


def _distinct(frame: Frame, pieces: list[Piece], numbered: bool) -> list[Piece]:
    """In order, and each time once, but for the hour that repeats when the clocks go back."""
    if numbered:
        pieces = _on_the_clock(pieces)
    seen: dict[tuple[datetime, timedelta | None], list[Piece]] = defaultdict(list)
    for piece in pieces:
        twins, start = seen[piece.start.moment, piece.length], piece.start
        repeats = (
            start.offset is None
            and _clocks_change(start.day)
            and start.day.month > 7
            and HOUR <= start.clock < 4 * HOUR
        )
        if len(twins) > repeats:
            first = next((twin for twin in twins if twin.price == piece.price), twins[0])
            check_agrees(frame, f"{start.local:%Y-%m-%d %H:%M}", (first.row, first.price), (piece.row, piece.price))
        else:
            twins.append(piece)
    return sorted((piece for twins in seen.values() for piece in twins), key=lambda piece: piece.start.moment)


def _on_the_clock(pieces: list[Piece]) -> list[Piece]:
    """Numbered hours run to 23 or 25 on the days that the clocks change, in the night."""
    last: dict[date, timedelta] = defaultdict(timedelta)
    for piece in pieces:
        last[piece.start.day] = max(last[piece.start.day], piece.start.clock)

    def moved(start: Stamp) -> Stamp:
        if last[start.day] >= DAY and start.clock >= 3 * HOUR:
            return start._replace(clock=start.clock - HOUR)
        forward = _clocks_change(start.day) and start.day.month < 7 and last[start.day] // HOUR == 22
        return start._replace(clock=start.clock + HOUR) if forward and start.clock >= 2 * HOUR else start

    return [piece._replace(start=moved(piece.start)) for piece in pieces]


def _with_lengths(pieces: list[Piece]) -> list[Piece]:
    """A row with no end lasts as long as is usual on its day."""
    gaps: dict[date | None, Counter[timedelta]] = defaultdict(Counter)
    for earlier, later in pairwise(pieces):
        if timedelta(0) < (gap := later.start.moment - earlier.start.moment) < SHORTEST_DAY:
            gaps[None][gap] += 1
            gaps[earlier.start.day][gap] += earlier.start.day == later.start.day
    usual = {day: counts.most_common(1)[0][0] for day, counts in gaps.items() if day is None or counts.total() > 2}
    return [p._replace(length=p.length or usual.get(p.start.day, usual.get(None, HOUR))) for p in pieces]


def _day_start(frame: Frame, column: Column, pieces: list[Piece], hints: Hints) -> timedelta:
    """How long after midnight the first stamp of a day falls."""
    table, first, last = frame.table, pieces[0], pieces[-1]
    step, opens = first.length or HOUR, first.start.clock
    whole_days = (last.start.clock + (last.length or HOUR)) % DAY == opens
    in_utc = hints.timezone is None and all(piece.start.offset == timedelta(0) for piece in pieces)
    ending = frame.first(Role.END) is None and (
        bool(re.search(r"\b(end|ending|he|bis)\b", words(f"{column.heading} {column.subheading}")))
        or any(piece.start.clock == DAY for piece in pieces)
        or (whole_days and opens == step and "timezone" not in table.used)
    )
    if ending and "numbered" not in column.subheading:
        table.note("hours_read", "Each time was read as the end of its interval.")
    else:
        step = timedelta(0)
    if in_utc and hints.day_offset is None and opens != step:
        raise InputError(
            f"{frame.where(first.row)}: the hours are in UTC, so their days depend on the market. Pass its time zone, "
            "as with --timezone Europe/Berlin, or --timezone UTC."
        )
    start = hints.day_offset
    if start is None:
        start = opens - step if whole_days and opens - step in _GAS_DAY_STARTS else timedelta(0)
    table.used.add("day_start")
    table.note(
        "hours_read",
        f"Each day's price is the mean of its hours, from {datetime.min + start:%H:%M}{' UTC' * in_utc}. "
        "--day_start and --timezone set another day.",
    )
    if in_utc:
        table.note(
            "doubtful_hours",
            "its hours were averaged over the days of UTC. Pass the market's zone, or UTC, with --timezone.",
        )
    return start + step


def _clocks_change(day: date) -> bool:
    """Whether a day may have 23 or 25 hours, in Europe or North America."""
    return day.weekday() == 6 and day.month in (3, 4, 10, 11)


def _since_midnight(moment: datetime) -> timedelta:
    return timedelta(hours=moment.hour, minutes=moment.minute, seconds=moment.second)


@lru_cache(maxsize=65_536)
def _clock(cell: Cell) -> tuple[timedelta, timedelta | None] | None:
    if moment := counted_time(cell):
        return (_since_midnight(moment), moment.utcoffset()) if moment.tzinfo or moment.time() != time() else None
    if not (match := TIME.search(fold(as_text(cell)))):
        return None
    hour = int(match["hour"]) % 12 + 12 * (match["half"] == "pm") if match["half"] else int(match["hour"])
    clock = timedelta(hours=hour, minutes=int(match["minute"]), seconds=int(match["second"] or 0))
    if match["sign"]:
        return clock, int(match["sign"] + "1") * timedelta(
            hours=int(match["hours"]), minutes=int(match["minutes"] or 0)
        )
    return clock, ZONES[match["zone"]] * HOUR if match["zone"] in ZONES else None
