"""What one cell says about time: a day, a time of day, a zone, or the number of a period."""

import re
from collections.abc import Collection
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.hints import ORDERS
from plfeedback_energy.curves.labels import OpenDate, parse_label
from plfeedback_energy.curves.table import Cell, as_text

HOUR, DAY = 3_600, 86_400

# Each zone's abbreviations: for winter, for summer, and for whichever prevails.
_ABBREVIATIONS = {
    "Europe/Brussels": ("cet mez", "cest mesz", ""),
    "Europe/Athens": ("eet", "eest", ""),
    "Europe/Lisbon": ("wet", "west", ""),
    "Europe/London": ("", "bst", ""),
    "America/New_York": ("est", "edt", "ept et"),
    "America/Chicago": ("cst", "cdt", "cpt ct"),
    "America/Denver": ("mst", "mdt", "mpt"),
    "America/Los_Angeles": ("pst", "pdt", "ppt"),
    "Australia/Sydney": ("aest", "aedt", ""),
    "Pacific/Auckland": ("nzst", "nzdt", ""),
    "Asia/Tokyo": ("jst", "", ""),
}
ZONES = {
    name: (zone, season)
    for zone, seasons in _ABBREVIATIONS.items()
    for season, names in zip(("winter", "summer", "any"), seasons, strict=True)
    for name in names.split()
}
_OFFSET = r"(?:z|utc|gmt)|(?:utc|gmt)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?"
_TIME = r"(\d\d?)[:.h]([0-5]\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?|uhr|h)?"
_CLOCK = re.compile(rf"{_TIME} ?([abx*]?) ?\(?((?:{_OFFSET}|{'|'.join(ZONES)})?)\)?(?: ?\[[\w/]+\])?")
_CLOCK_START = re.compile(r"(?<![\d:.+])\d\d?[:h]\d\d|(?<=\d\d )\d\d?\.\d\d(?!\d|\.\d{4})|(?<=\d{4}:)\d\d:\d\d")
_RANGE = re.compile(r" (?:-|to|bis|tot) |/(?=\d{4}-)|-(?=\d\d?[./]\d\d?[./]\d)")
_HOURS = re.compile(r"h?(\d\d?) ?- ?h?(\d\d?) ?([abx*]?)")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T ]?(\d\d)(\d\d)?(\d\d)?(Z|[+-]\d{4})?")
_WHOLE_HOUR = re.compile(r"(\d+[-./]\d+[-./]\d+)[T ](\d\d?) ?((?i:[ap]m|[xz*])?)")
_NUMBERED = re.compile(
    r"(?:he|h|hr|hour(?: ending)?|hora|heure|stunde|period|sp|p)?[ _]?(\d{1,3})(?:\.0+)?(?: ?q([1-4]))? ?([abx*]?)"
)
_REPEATS = {"": -1, "a": 0}


class Clock(NamedTuple):
    """`repeat` is 1 in the second of two like hours, 0 in the first, and -1 if the cell does not say."""

    seconds: int
    zone: str = ""
    repeat: int = -1


def split_stamp(text: str) -> tuple[str, str, str]:
    """The day, the time of day, and the time of day at which a range ends. Any may be empty."""
    if not (found := _CLOCK_START.search(text)):
        if match := _HOURS.fullmatch(text.lower()):
            return "", f"{match[1]}:00{match[3]}", f"{match[2]}:00"
        if match := _COMPACT.fullmatch(text):
            return match[1], f"{match[2]}:{match[3] or '00'}:{match[4] or '00'}{match[5] or ''}", ""
        if match := _WHOLE_HOUR.fullmatch(text):
            return match[1], f"{match[2]}:00{match[3]}", ""
        return text, "", ""
    day, clock = text[: found.start()].rstrip(" ,-:T_"), text[found.start() :]
    if len(clock) > 12 and (dash := _RANGE.search(clock)):
        return day, clock[: dash.start()], split_stamp(clock[dash.end() :])[1]
    return day, clock, ""


@lru_cache(maxsize=65_536)
def read_day(text: str) -> date | OpenDate | None:
    return label if isinstance(label := parse_label(text), date | OpenDate) else None


@lru_cache(maxsize=65_536)
def read_clock(text: str) -> Clock | None:
    if not (match := _CLOCK.fullmatch(text.lower())):
        return None
    hour = int(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else int(match[1])
    seconds = hour * HOUR + int(match[2]) * 60 + round(float((match[3] or "0").replace(",", ".")))
    return Clock(seconds, match[6], _REPEATS.get(match[5], 1)) if seconds <= DAY + HOUR else None


def read_offset(zone: str) -> int | None:
    """The seconds ahead of UTC of `Z`, `+01:00` or `GMT-5`."""
    if not (match := re.fullmatch(_OFFSET, zone.lower())):
        return None
    return int(match[1] + "1") * (int(match[2]) * HOUR + int(match[3] or 0) * 60) if match[1] else 0


def read_numbered(cell: Cell) -> tuple[int, int, int] | None:
    """The number, the quarter (or 0) and the repeat of a period such as `7`, `HE 02X`, `Hour 3B` or `H1Q4`."""
    if not (match := _NUMBERED.fullmatch(as_text(cell).lower())) or int(match[1]) > 300:
        return None
    return int(match[1]), int(match[2] or 0), _REPEATS.get(match[3], 1)


def from_count(cell: Cell) -> str:
    """A Unix time or a spreadsheet's count of days as an ISO time. Any other cell is left as it is."""
    text = as_text(cell)
    if match := re.fullmatch(r"([1-3]\d{8}0)(?:000){0,3}(?:\.0)?", text):
        return f"{datetime(1970, 1, 1) + timedelta(seconds=int(match[1])):%Y-%m-%d %H:%M}Z"
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):
        minutes = round(1_440 * float(text.replace(",", ".")))
        return f"{datetime(1899, 12, 30) + timedelta(minutes=minutes):%Y-%m-%d %H:%M}"
    return text


def time_parts(cell: Cell) -> tuple[bool, bool]:
    """Whether a cell has a day, and whether it has a time of day. Neither, if it has anything else."""
    day, clock, _ = split_stamp(as_text(cell)[:100])
    if (day and not read_day(day)) or (clock and not (read_clock(clock) or read_clock(clock.partition("-")[0]))):
        return False, False
    return bool(day), bool(clock)


def likely_orders(labels: Collection[date | OpenDate], given: str | None) -> dict[str, list[date]]:
    """The days under each order of day and month that brings them closest together, as power prices have no gaps."""
    readings: dict[str, list[date]] = {}
    for order in [given] if given else ORDERS:
        days = [label.read(order) if isinstance(label, OpenDate) else label for label in labels]
        if all(days) and days not in readings.values():
            readings[order] = list(filter(None, days))
    spans = {order: max(days) - min(days) for order, days in readings.items()}
    best = {order: days for order, days in readings.items() if spans[order] == min(spans.values())}
    # Nobody writes 04.01.2025 for the first of April, and few write 25/04/01.
    separators = {label.separator for label in labels if isinstance(label, OpenDate)}
    unusual = {"mdy", "ymd"} if separators == {"."} else set() if separators == {"-"} else {"ymd"}
    return {order: days for order, days in best.items() if order not in unusual} or best
