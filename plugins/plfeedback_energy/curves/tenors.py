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
# The months in which each kind of strip starts. Each runs up to the next.
STRIPS = {"month": tuple(range(1, 13)), "quarter": (1, 4, 7, 10), "season": (4, 10), "year": (1,), "gas year": (10,)}
_AMERICAN_STRIPS = STRIPS | {"season": (4, 11), "gas year": (11,)}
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
    "spot": r"(spot|cash|physical)( price| index| market)?|\w*y00|.*\((spot|cash)\)",
}


class Tenor(NamedTuple):
    """`roll` is the rule that the name implies: empty if its exchange is not known, and None if its code is not."""

    kind: str
    ahead: int = 1
    roll: str | None = "month"


@lru_cache(maxsize=4096)
def parse_tenor(cell: Cell) -> Tenor | None:
    if not isinstance(cell, str) or len(cell) > 60 or not re.search("[A-Za-z]", cell):
        return None
    if ticker := parse_ticker(cell):
        if ticker.month is None:
            return Tenor(ticker.kind or "month", int(ticker.number), ticker.roll if ticker.kind else None)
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


class Conventions(NamedTuple):
    """How a file counts from its trade dates. The prompt products that are `quoted` share out the next days."""

    roll: str
    region: str
    quoted: Collection[str]

    @property
    def exchange(self) -> str:
        """Whose holidays count."""
        return "nymex" if self.region == "america" else "ice"

    def working_day(self, day: date, step: int = 1) -> date:
        """This day, or the nearest working day in the direction of `step`."""
        while not is_working_day(day, self.exchange):
            day += step * _DAY
        return day


def delivery_of(tenor: Tenor, traded: date, rules: Conventions) -> Period | None:
    """None if it has no days."""
    if tenor.kind in STRIPS:
        return _nearby(tenor.kind, front(tenor.kind, traded, rules.roll, rules.region), tenor.ahead, rules.region)
    if tenor.kind == "month code":
        ahead = (tenor.ahead - 12 * traded.year - traded.month + 1 + 12) % 120 - 12
        return months_from(traded, ahead)
    monday, tomorrow = traded - traded.weekday() * _DAY, traded + _DAY
    match tenor.kind:
        case "within day":
            first = last = traded
        case "day":
            first = last = traded + tenor.ahead * _DAY
        case "day ahead":
            first = last = rules.working_day(tomorrow) if "weekend" in rules.quoted else tomorrow
        case "weekend":  # With the holidays that adjoin it.
            saturday = tomorrow + (4 - traded.weekday()) % 7 * _DAY
            first, last = max(rules.working_day(saturday, -1) + _DAY, tomorrow), rules.working_day(saturday) - _DAY
        case "balance of week":
            first, last = rules.working_day(tomorrow), rules.working_day(monday + 4 * _DAY, -1)
        case "week":
            first, last = monday + 7 * tenor.ahead * _DAY, monday + (7 * tenor.ahead + 6) * _DAY
        case "working days next week":
            first, last = rules.working_day(monday + 7 * _DAY), rules.working_day(monday + 11 * _DAY, -1)
        case "balance of month":  # ICE's rule: two business days ahead, where a weekend or holidays count as one.
            first, last = max(rules.working_day(tomorrow), tomorrow + _DAY), months_from(traded).end
        case _:
            return None
    return Period(first, last) if first <= last else None


def strip_from(day: date, kind: str, region: str) -> Period | None:
    """The strip of a kind that starts on a day, if one does."""
    starts = _starts(kind, region)
    if day.day != 1 or day.month not in starts:
        return None
    return months_from(day, length=min((month - day.month - 1) % 12 + 1 for month in starts))


@lru_cache(maxsize=65_536)
def front(kind: str, traded: date, roll: str, region: str = "europe") -> date:
    """The first day of the nearest strip of a kind that still trades."""
    start = _next_start(traded, kind, region)
    return _next_start(start, kind, region) if traded > last_trading_day(start, roll) else start


@lru_cache(maxsize=65_536)
def _nearby(kind: str, front: date, rank: int, region: str) -> Period | None:
    starts = _starts(kind, region)
    years, index = divmod(starts.index(front.month) + rank - 1, len(starts))
    return strip_from(date(front.year + years, starts[index], 1), kind, region)


def _next_start(day: date, kind: str, region: str) -> date:
    return months_from(day, min((month - day.month - 1) % 12 + 1 for month in _starts(kind, region))).start


def _starts(kind: str, region: str) -> tuple[int, ...]:
    return (_AMERICAN_STRIPS if region == "america" else STRIPS)[kind]
