"""Products that count from the trade date, such as DA, BOM, M1 and Q+2, and the days that they deliver."""

import re
from collections.abc import Collection
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.calendars import is_working_day, last_trading_day
from plfeedback_energy.curves.labels import Label, Period, months_from, parse_label
from plfeedback_energy.curves.markets import parse_ticker, without_market
from plfeedback_energy.curves.table import Cell, fold

_DAY = timedelta(1)
# Each kind, with its length in months and one month in which it starts.
STRIPS = {"month": (1, 1), "quarter": (3, 1), "season": (6, 4), "year": (12, 1), "gas year": (12, 10)}
_COUNTED = {
    "month": "m|months?|monat|maand|mois",
    "quarter": "q|qtr|quarters?|quartal|kwartaal|trimestre",
    "season": "s|seasons?|saison|seizoen",
    "year": "y|yr|years?|cal|cy|jahr|jaar",
    "gas year": "gy|gas year",
    "week": "w|wk|weeks?",
    "day": "d|days?",
}
_PROMPT = {
    "day ahead": "da|d/a|dah|day ?ahead|next day|tomorrow",
    "within day": "wd|w/d|within ?day|today",
    "weekend": "we|w/e|w/end|wkd|wknd|wkend|(next )?week ?end",
    "balance of week": "bow|bal ?week|bal(ance)? of (the )?week",
    "working days next week": "wdnw|wk/dy nw|working days next week",
    "balance of month": "bom|bal ?mo(nth)?|(bal(ance)?|rest) of (the )?month",
    "spot": "spot|cash",
}


class Tenor(NamedTuple):
    """`roll` is the rule that the name implies, and is empty for the futures of an unknown exchange."""

    kind: str
    ahead: int = 1
    roll: str = "month"


@lru_cache(maxsize=4096)
def parse_tenor(cell: Cell) -> Tenor | None:
    if not isinstance(cell, str) or len(cell) > 60 or not re.search("[A-Za-z]", cell):
        return None
    if ticker := parse_ticker(cell):
        if ticker.month is None:
            return Tenor("month", int(ticker.number), ticker.roll)
        return Tenor("month code", 12 * int(ticker.number) + ticker.month - 1)  # Its year has one digit.
    if match := re.fullmatch(r"(natural gas futures )?(?:contract|nearby)[ _]?(\d\d?)", fold(cell)):
        return Tenor("month", int(match[2]), "nymex" if match[1] else "")
    text = re.sub(r"[ _]+|(?<=[a-z])-(?=[a-z])", " ", without_market(fold(cell)))
    for kind, names in _PROMPT.items():
        if re.fullmatch(names, text):
            return Tenor(kind)
    for kind, names in _COUNTED.items():
        # Week 14 and Day 2 are more often numbered within the year or the month.
        plus = r" ?\+ ?" if kind in ("week", "day") else r" ?\+? ?"
        counted = re.fullmatch(rf"(?:{names}){plus}(\d{{1,3}})", text)
        counted = counted or re.fullmatch(rf"(\d\d?)(?:(?:st|nd|rd|th) (?:{names})| ?(?:{names}) ?(?:ahead|a))", text)
        if counted := counted or (re.fullmatch(r"(\d\d?)m", text) if kind == "month" else None):
            return Tenor(kind, int(counted[1])) if kind != "season" or int(counted[1]) < 20 else None
        if re.fullmatch(rf"(front|next|prompt) ?({names})|({names}) ?ahead", text) or text == f"{kind[0]}a" != "sa":
            return Tenor(kind)
    return None


def parse_time(cell: Cell) -> Label | Tenor | None:
    return parse_label(cell) or parse_tenor(cell)


def delivery_of(tenor: Tenor, traded: date, roll: str, quoted: Collection[str]) -> Period | None:
    """None if it has no days. `quoted` are the kinds in the file, since the prompt products share out the next days."""
    if tenor.kind in STRIPS:
        length = STRIPS[tenor.kind][0]
        return months_from(front(tenor.kind, traded, roll), length * (tenor.ahead - 1), length)
    if tenor.kind == "month code":
        ahead = (tenor.ahead - 12 * traded.year - traded.month + 1 + 12) % 120 - 12
        return months_from(traded, ahead)
    monday, day_ahead = traded - traded.weekday() * _DAY, traded + _DAY
    while "weekend" in quoted and not is_working_day(day_ahead, "ice"):
        day_ahead += _DAY
    match tenor.kind:
        case "within day":
            first = last = traded
        case "day":
            first = last = traded + tenor.ahead * _DAY
        case "day ahead":
            first = last = day_ahead
        case "weekend":
            first, last = _weekend(traded)
        case "balance of week":
            first, last = traded + _DAY, monday + 4 * _DAY
        case "week":
            first, last = monday + 7 * tenor.ahead * _DAY, monday + (7 * tenor.ahead + 6) * _DAY
        case "working days next week":
            days = [day for offset in range(7, 12) if is_working_day(day := monday + offset * _DAY, "ice")]
            first, last = days[0], days[-1]
        case "balance of month":
            first, last = (day_ahead if "day ahead" in quoted else traded) + _DAY, months_from(traded).end
        case _:
            return None
    return Period(first, last) if first <= last else None


@lru_cache(maxsize=65_536)
def front(kind: str, traded: date, roll: str) -> date:
    """The first day of the nearest strip of a kind that still trades."""
    length, month = STRIPS[kind]
    start = months_from(traded, (month - traded.month - 1) % length + 1).start
    return months_from(start, length).start if traded > last_trading_day(start, roll) else start


def _weekend(traded: date) -> tuple[date, date]:
    """The next Saturday and Sunday, with the bank holidays that adjoin them."""
    first = last = traded + ((4 - traded.weekday()) % 7 + 1) * _DAY
    while first - _DAY > traded and not is_working_day(first - _DAY, "ice"):
        first -= _DAY
    while not is_working_day(last + _DAY, "ice"):
        last += _DAY
    return first, last
