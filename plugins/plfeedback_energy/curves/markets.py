"""Hubs, load profiles and exchange tickers, as they appear in the names of products."""

import re
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.table import Cell, fold

_HUBS = "ttf nbp peg psv ztp cegh hh ng ncg gpl gaspool pvb zee jkm aeco waha"
_PROFILES = "base peak offpeak"
_SYNONYMS = {"henry hub": "hh", "henry": "hh", "ng": "hh", "off peak": "offpeak", "off-peak": "offpeak"}
_SYNONYMS |= {"7x24": "base", "5x16": "peak", "6x16": "peak", "2x16": "offpeak", "7x8": "offpeak"}
_MARKET = re.compile(
    rf"(?<![a-z])({'|'.join([*_SYNONYMS, *_HUBS.split(), *_PROFILES.split()])}|^the)"
    r"(?:[ _-]?load)?(?![a-z])"
)
_FILLER = re.compile(r"(?<![a-z])(natural gas|dutch|futures?|ice|eex|nymex|comdty)(?![a-z])")
PART_OF_DAY = {"peak", "offpeak"}

MONTH_CODES = "FGHJKMNQUVXZ"
# The roots of gas futures, with the rule by which each expires.
_ROOTS = dict.fromkeys(["NG", "HH", "RNGC"], "nymex") | dict.fromkeys(
    ["TZT", "TFM", "TFMBM", "FN", "GWM", "NGLNM"], "ice"
)
_ROOTS |= {"TTF": "", "NBP": ""}
_TICKER = re.compile(
    r"(?:[A-Z]+[:/](?:[A-Z]+_)?|[/@])?(?P<body>[A-Z][A-Za-z0-9 _-]{0,14}?)"
    r"(?P<vendor> (?i:comdty)|!)?(?:\.[A-Z]{2,4}|\^\d)?"
)
_NEARBY = re.compile(r"(?P<root>[A-Z]{1,5}?)(?P<continuous>c)?[ _]?(?P<number>\d\d?)")
_DATED = re.compile(rf"(?P<root>(?:[A-Z][A-Z0-9]{{0,4}})?)[ _-]?(?P<code>[{MONTH_CODES}])(?P<number>\d\d?|20\d\d)")
# M12 and TTF_Q1 count months and quarters ahead, unless they stand among month codes.
_NO_TICKERS = re.compile(r"(WK|WEEK|JAN|JUN|AUG|NOV|SUM|WIN)\d+|(.*[ _-]|TTF|NBP)?[MQ]\d+")


class Ticker(NamedTuple):
    """A dated contract such as NGV27, or with no `month` a nearby one such as NG1. `number` is the year or the rank."""

    root: str
    month: int | None
    number: str

    @property
    def roll(self) -> str:
        return _ROOTS.get(self.root, "")


@lru_cache(maxsize=4096)
def parse_ticker(cell: Cell) -> Ticker | None:
    if isinstance(cell, str) and cell.islower() and (upper := parse_ticker(cell.upper())):
        return upper if upper.root in _ROOTS else None
    if not isinstance(cell, str) or not (ticker := _TICKER.fullmatch(cell)) or _NO_TICKERS.fullmatch(ticker["body"]):
        return None
    nearby, dated = _NEARBY.fullmatch(ticker["body"]), _DATED.fullmatch(ticker["body"])
    if nearby and nearby["root"] in _ROOTS:
        return Ticker(nearby["root"], None, nearby["number"])
    # DK1 is a price area and SIM1 a scenario, so a single digit needs a known root or a vendor's mark.
    if dated and (len(dated["number"]) > 1 or dated["root"] in _ROOTS or (ticker["vendor"] and dated["root"][1:])):
        return Ticker(dated["root"], MONTH_CODES.index(dated["code"]) + 1, dated["number"])
    # A long root may stand for quarters or years.
    if nearby and (ticker["vendor"] or nearby["continuous"]) and (len(nearby["root"]) < 4 or nearby["root"][-1] == "M"):
        return Ticker(nearby["root"], None, nearby["number"])
    return None


def markets_in(cell: Cell) -> list[str]:
    """The hubs and profiles that a cell names."""
    return sorted({_SYNONYMS.get(name, name) for name in _MARKET.findall(fold(str(cell)))})


def without_market(text: str) -> str:
    """`ttf base apr-25` as `apr-25`."""
    return _FILLER.sub("", _MARKET.sub("", text)).replace("()", "").strip(" .,_-/:") if text[:1] not in "+-" else text
