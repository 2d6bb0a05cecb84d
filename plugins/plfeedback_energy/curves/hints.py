"""The settings by which a user settles what a file leaves open."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from zoneinfo import ZoneInfo

from plfeedback import InputError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
ROLES = ("delivery", "start", "end", "trade_date", "expiry", "price", "bid", "ask", "ignore")
ROLLS = ("month", "nymex", "ice", "jkm", *map(str, range(1, 16)))

Pairs = Mapping[str, str | Sequence[str]] | Sequence[str]


@dataclass(frozen=True)
class Hints:
    """The flags of the same names. The reader works out the rest, or asks."""

    date_order: str | None = None
    decimal: str | None = None
    column: str | None = None
    sheet: str | None = None
    where: Pairs | None = None
    role: Pairs | None = None
    roll: str | int | None = None
    timezone: str | None = None
    day_start: str | None = None
    ends: str | None = None
    zeros: str | None = None
    as_of: date | None = None
    seasons: str | None = None

    def __post_init__(self) -> None:
        _check("date_order", self.date_order, list(ORDERS))
        _check("ends", self.ends, ["inclusive", "exclusive"])
        _check("seasons", self.seasons, ["europe", "america"])
        _check("zeros", self.zeros, ["price", "blank"])
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}. Pass '.' or ','.")
        if self.roll is not None and str(self.roll) not in ROLLS:
            raise InputError(f"--roll is {self.roll!r}. Pass month, nymex, ice, jkm, or 1 to {ROLLS[-1]} working days.")
        _ = self.filters, self.roles, self.zone, self.day_offset  # A mistake shows whatever the file holds.

    @property
    def filters(self) -> dict[str, list[str]]:
        return _pairs(self.where, "where", "hub=TTF")

    @property
    def roles(self) -> dict[str, str]:
        named = _pairs(self.role, "role", "date=trade_date")
        for column, roles in named.items():
            _check(f"role for {column!r}", " and ".join(roles).replace("trade date", "trade_date"), ROLES)
        return {column: roles[0].replace("_", " ") for column, roles in named.items()}

    @property
    def zone(self) -> ZoneInfo | None:
        try:
            return None if self.timezone is None else ZoneInfo(self.timezone)
        except (KeyError, OSError, TypeError, ValueError):
            raise InputError(f"--timezone is {self.timezone!r}. Pass a name such as Europe/Berlin or UTC.") from None

    @property
    def day_offset(self) -> timedelta | None:
        if self.day_start is None:
            return None
        if not (match := re.fullmatch(r"(0?\d|1[0-2])(?::([0-5]\d))?", str(self.day_start))):
            raise InputError(f"--day_start is {self.day_start!r}. Pass a time in the morning, such as 06:00.")
        return timedelta(hours=int(match[1]), minutes=int(match[2] or 0))


def _check(flag: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"--{flag} is {value!r}. Pass one of: {', '.join(choices)}.")


def _pairs(given: Pairs | None, flag: str, example: str) -> dict[str, list[str]]:
    def listed(values: object) -> list[str]:
        return [str(value) for value in values] if isinstance(values, list | tuple) else [str(values)]

    if isinstance(given, Mapping):
        return {str(column): listed(values) for column, values in given.items()}
    pairs: dict[str, list[str]] = {}
    for text in [] if given is None else listed(given):
        column, equals, value = text.partition("=")
        if not equals or not column.strip():
            raise InputError(f"--{flag} is {text!r}. Write a column and a value, as in --{flag} {example}.")
        pairs.setdefault(column.strip(), []).append(value.strip())
    return pairs
