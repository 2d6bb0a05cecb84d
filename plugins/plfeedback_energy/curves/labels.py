"""What one cell says about time: a day, a named delivery period, or a date whose order is still open."""

import re
from calendar import monthrange
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.limits import YEARS
from plfeedback_energy.curves.markets import parse_ticker, without_market
from plfeedback_energy.curves.table import Cell, as_text, fold


class Period(NamedTuple):
    """Both days are included."""

    start: date
    end: date

    @property
    def days(self) -> int:
        return (self.end - self.start).days + 1

    def __str__(self) -> str:
        return str(self.start) if self.start == self.end else f"{self.start} to {self.end}"


class OpenDate(NamedTuple):
    """A date such as 01/04/2025, which only the rest of its column can settle."""

    parts: tuple[str, ...]
    separator: str

    def read(self, order: str) -> date | None:
        year, month, day = (self.parts[order.index(letter)] for letter in "ymd")
        return _day(year, month, day)


Label = date | Period | OpenDate

_MONTH_NAMES = (
    "january januar januari janvier janner jaenner",
    "february februar februari fevrier",
    "march marz maerz mrz maart mrt mars",
    "april avril",
    "may mai mei",
    "june juni juin",
    "july juli juillet jly",
    "august augustus aout",
    "september septembre",
    "october oktober octobre",
    "november novembre",
    "december dezember decembre",
)
_MONTHS = {
    name[:length]: str(month)
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # June or July.
}
# A product's name, with its first month and its length in months.
_STRIPS = {
    name: shape
    for names, shape in {
        "sum summer som sommer zom zomer ete": (4, 6),
        "win wint winter hiv hiver": (10, 6),
        "cal calendar calendaryear cy y yr year jahr kalenderjahr jaar annee": (1, 12),
        "gy gasyear gwj gasjahr gasjaar": (10, 12),
    }.items()
    for name in names.split()
}
# The parts of a year that are numbered, with their length in months.
_NUMBERED = dict.fromkeys(["q", "qtr", "quarter", "quartal", "k", "kwartaal", "t", "trimestre"], 3) | {"h": 6, "m": 1}
_WEEKS = {"wk", "week", "kw", "woche", "semaine"}
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday mon tue tues wed thu thur thurs fri sat sun "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag mo di mi do fr sa so "
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag ma wo vr za zo "
    "lundi mardi mercredi jeudi vendredi samedi dimanche lun mer jeu ven sam dim"
)
_PREFIX = re.compile(rf"(?:{'|'.join(_WEEKDAYS.split())})[.,_ -]+")
# Hours ahead of UTC. CET and its like are often written all year round, so they count as local time.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1}
CLOCK = (
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)? ?"
    r"\(?(?P<zone>z|utc|gmt|bst|ces?t|cet/cest|mes?z|[ecmp][sd]?t)?"
    r"(?:(?P<sign>[+-])(?P<hours>0\d|1[0-4]):?(?P<minutes>[0-5]\d)?)?\)?"
)
TIME = re.compile(rf"(?:t|,? +){CLOCK}$", re.ASCII)
_NUMERIC_DATE = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d\d?) ?\2 ?(\d{1,4})", re.ASCII)
_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIALS = range(25_569, 73_051)  # 1970 to 2099.


@lru_cache(maxsize=262_144)  # Years of quarter hours, each of which is looked at several times.
def parse_label(cell: Cell) -> Label | None:
    """The time that a cell names, if it cannot be taken for a price."""
    text = _text(cell)
    if len(text) > 60:
        return None
    if (ticker := parse_ticker(cell)) and ticker.month and len(ticker.number) > 1:
        return _months(ticker.number, ticker.month, 1)
    if (both := re.fullmatch(r"(\w+) \((.+)\)", str(cell))) and parse_ticker(both[1]):  # NGV27 (Oct '27).
        return label if (label := parse_label(both[1])) == parse_label(both[2]) else None
    if prefix := _PREFIX.match(text):
        text = text[prefix.end() :]
    text = TIME.sub("", text)
    if re.search("[a-z]", text):
        text = without_market(text)
    if match := _NUMERIC_DATE.fullmatch(text):
        first, separator, second, third = match.groups()
        return _day(first, second, third) if len(first) == 4 else OpenDate((first, second, third), separator)
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text, re.ASCII):
        return _day(*match.groups())
    if match := re.fullmatch(r"(?P<y>\d{4})[-/](?P<m>\d\d?)", text) or re.fullmatch(
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})", text
    ):
        return _months(match["y"], int(match["m"]), 1)
    if not re.fullmatch(r"[a-z0-9 .,/'_-]+", text):
        return None
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", text)
    text = re.sub(r"(gas|calendar) year", r"\1year", text)
    return _named(re.findall(r"[a-z]+|\d+", text))


def parse_numeric_label(cell: Cell) -> date | Period | None:
    """The time that a plain number names in a column of dates: 2026, 202604, 04.2026, or a spreadsheet's day count."""
    text = _text(cell)
    if match := re.fullmatch(r"(?P<y>\d{4})(?P<m>\d\d)", text) or re.fullmatch(r"(?P<m>\d\d)\.(?P<y>\d{4})", text):
        return _months(match["y"], int(match["m"]), 1)
    if re.fullmatch(r"\d{4}(\.0)?", text):
        return _months(text[:4], 1, 12)
    return moment.date() if (moment := counted_time(cell)) else None


def counted_time(cell: Cell) -> datetime | None:
    """A spreadsheet's day count that falls on a quarter of an hour, or a Unix time, which is in UTC."""
    text = _text(cell)
    if match := re.fullmatch(r"([1-3]\d{8}0)(000)?", text, re.ASCII):
        return datetime.fromtimestamp(int(match[1]), UTC)
    if re.fullmatch(r"\d{5}([.,]\d+)?", text, re.ASCII) and int(text[:5]) in _SERIALS:
        quarters = 96 * float(text.replace(",", "."))
        if abs(quarters - round(quarters)) < 0.006:  # Four decimals are enough.
            return _SERIAL_ZERO + timedelta(minutes=15 * round(quarters))
    return None


@lru_cache(maxsize=65_536)
def split_range(cell: Cell) -> tuple[str, str] | None:
    """The two ends of `2025-04-01 - 2025-04-30`."""
    if not isinstance(cell, str) or not 10 < len(cell) < 100:
        return None
    ends = re.split(r" (?:-|to|bis|tot|au) |(?<=[\dZ])/(?=\d{4}-)|(?<=\.\d{4})-", cell)
    return (ends[0], ends[1]) if len(ends) == 2 and all(map(parse_label, ends)) else None


def without_time(text: str) -> str:
    return TIME.sub("", fold(text))


def is_month_name(text: str) -> bool:
    return fold(text).rstrip(".") in _MONTHS


def span(time: date | Period) -> Period:
    return time if isinstance(time, Period) else Period(time, time)


@lru_cache(maxsize=65_536)
def months_from(day: date, ahead: int = 0, length: int = 1) -> Period:
    """`length` whole months, starting `ahead` months after the month of `day`."""
    first = 12 * day.year + day.month - 1 + ahead
    (year, month), (last_year, last_month) = divmod(first, 12), divmod(first + length - 1, 12)
    last_day = monthrange(last_year, last_month + 1)[1]
    return Period(date(year, month + 1, 1), date(last_year, last_month + 1, last_day))


def _text(cell: Cell) -> str:
    return fold(as_text(cell))


def _named(tokens: list[str]) -> date | Period | None:
    words = [token for token in tokens if token.isalpha()]
    if len(words) != 1:
        return None
    word, numbers = words[0], [token for token in tokens if token.isdigit()]
    year_first = len(tokens[0]) == 4 and tokens[0].isdigit()
    if year_first:
        numbers.reverse()
    match numbers:
        case [day, year] if word in _MONTHS:
            return _day(year, _MONTHS[word], day)
        case [year] if word in _MONTHS and (year_first or tokens[0] == word):  # 25-Apr may be a day with no year.
            return _months(year, int(_MONTHS[word]), 1)
        case [year] if word in _STRIPS:
            return _months(year, *_STRIPS[word])
        case [year, following] if (
            word in _STRIPS and _STRIPS[word][0] == 10 and (int(following) - int(year)) % 100 == 1
        ):
            return _months(year, *_STRIPS[word])
        case [joined] if word == "q" and len(joined) in (3, 5):
            return _named([word, joined[0], joined[1:]])
        case [index, year] if word in _NUMBERED:
            return _months(year, (int(index) - 1) * _NUMBERED[word] + 1, _NUMBERED[word])
        case [index, year] if word in _WEEKS and (january := _day(year, "1", "4")) and 1 <= int(index) <= 53:
            monday = january + timedelta(7 * (int(index) - 1) - january.weekday())
            return Period(monday, monday + timedelta(6))
    return None


def _months(year: str, month: int, length: int) -> Period | None:
    start = _day(year, str(month), "1")
    return months_from(start, length=length) if start else None


def _day(year: str, month: str, day: str) -> date | None:
    full_year = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 80 else 1900)
    if full_year not in YEARS or len(month) > 2 or len(day) > 2:
        return None
    try:
        return date(full_year, int(month), int(day))
    except ValueError:
        return None
