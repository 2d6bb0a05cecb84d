"""Hubs, load profiles and exchange tickers, as they appear in the names of products."""

import re
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.table import Cell, fold

# The gas hubs of each region whose seasons are known, and other markets.
_REGIONS = {
    "europe": "ttf nbp peg psv ztp cegh ncg gpl gaspool pvb zee zeebrugge vtp etf mibgas",
    "america": "hh aeco waha dawn socal malin sumas hsc katy chicago algonquin transco tetco ngpl panhandle dominion "
    "rockies opal ventura michcon cig tco empress permian",
    "": "jkm pjm ercot caiso miso nyiso isone spp aeso",
}
_REGION_OF = {hub: region for region, hubs in _REGIONS.items() for hub in hubs.split()}
_PROFILES = "base peak offpeak"
_SYNONYMS = {"henry hub": "hh", "henry": "hh", "ng": "hh", "houston ship channel": "hsc"}
_SYNONYMS |= {"off peak": "offpeak", "off-peak": "offpeak", "on peak": "peak", "on-peak": "peak", "onpeak": "peak"}
_SYNONYMS |= dict.fromkeys("7x24|24x7|grundlast|around the clock".split("|"), "base")
_SYNONYMS |= dict.fromkeys("5x16|6x16|7x16|hlh|heavy load|spitzenlast|hochtarif|heures pleines".split("|"), "peak")
_SYNONYMS |= dict.fromkeys(
    "off_peak|1x16|2x16|2x24|5x8|6x8|7x8|llh|light load|wrap|niedertarif|heures creuses".split("|"), "offpeak"
)
# Profiles only as a whole cell: "prix HT" is a price before tax.
_ALONE = {"ht": "peak", "hp": "peak", "nt": "offpeak", "hc": "offpeak"}
# Peaks that are not the usual hours of Monday to Friday.
_OTHER_PEAK = re.compile(r"[67]x16|hlh|heavy load|hochtarif|heures pleines|^h[tp]$|(super|extended|solar)[ _-]?peak")
_MARKET = re.compile(
    rf"(?<![a-z])({'|'.join([*_SYNONYMS, *_REGION_OF, *_PROFILES.split()])}|^the)"
    r"(?:[ _-]?load)?(?![a-z])"
)
_FILLER = re.compile(r"(?<![a-z])(natural gas|dutch|futures?|ice|eex|nymex|comdty|city ?gates?|border|strip)(?![a-z])")
PART_OF_DAY = {"peak", "offpeak"}

MONTH_CODES = "FGHJKMNQUVXZ"
# The roots of monthly gas futures, with their hub and the rule by which each expires.
_ROOTS = {
    root: facts
    for roots, facts in {
        "NG HH RNGC": ("hh", "nymex"),
        "TZT TFM TFMBM": ("ttf", "ice"),
        "FN GWM NGLNM": ("nbp", "ice"),
        "JKM JKL": ("jkm", "jkm"),
        "TTF": ("ttf", ""),
        "NBP": ("nbp", ""),
    }.items()
    for root in roots.split()
}
_MONTHLY = "QG NN HP CL HO RB BZ BRN CO LCO".split()  # Other energy futures, with expiries of their own.
# EEX writes a market, B, P or O for its profile, and the length of delivery. ICE's families also end in that length.
_FAMILY = re.compile(r"(?P<family>[A-Z][A-Z0-9](?P<profile>[BPO])|TFMB|NGLN)(?P<length>[MQSY])")
_LENGTHS = {"M": "month", "Q": "quarter", "S": "season", "Y": "year"}
_TICKER = re.compile(
    r"(?:[A-Z]+[:/](?:[A-Z]+_)?|/E\.|[/@])?(?P<body>[A-Z][A-Za-z0-9 _-]{0,14}?)"
    r"(?P<vendor> (?i:comdty)|!)?(?:\.[A-Z]{2,4}|\^\d)?"
)
_NEARBY = re.compile(r"(?P<root>[A-Z]{1,5}?|[A-Z]\d[BPO][MQSY])(?P<continuous>c)?[ _]?(?P<number>\d\d?)")
_DATED = re.compile(rf"(?P<root>(?:[A-Z][A-Z0-9]{{0,4}})?)[ _-]?(?P<code>[{MONTH_CODES}])(?P<number>\d\d?|20\d\d)")
# Names that merely end in a month code. M12 and TTF_Q1 count ahead, unless they stand among month codes.
_NO_TICKERS = re.compile(
    r"(WK|WEEK|JANV|FEV|MA?E?RZ|MARCH|JUIN|DEZ|[SZ]OM|HIV|.*(JAN|JUN|AUG|NOV|SUM|WIN))\d+|(.*[ _-]|TTF|NBP)?[MQ]\d+"
)


class Ticker(NamedTuple):
    """A dated contract such as NGV27, or with no `month` a nearby one such as NG1. `number` is the year or the rank."""

    root: str
    month: int | None
    number: str

    @property
    def family(self) -> str:
        """What the months, quarters and years of one market share."""
        return match["family"] if (match := _FAMILY.fullmatch(self.root)) else self.root

    @property
    def kind(self) -> str | None:
        """How long it delivers for, or None if its root is not known."""
        if match := _FAMILY.fullmatch(self.root):
            return _LENGTHS[match["length"]]
        monthly = ("", *_ROOTS, *map(str.upper, _REGION_OF), *(_MONTHLY if self.month else ()))
        return "month" if self.root in monthly else None

    @property
    def roll(self) -> str:
        return self._facts[1]

    @property
    def markets(self) -> list[str]:
        profile = (match := _FAMILY.fullmatch(self.root)) and {"P": "peak", "O": "offpeak"}.get(match["profile"])
        return [name for name in (self._facts[0], profile) if name]

    @property
    def _facts(self) -> tuple[str, str]:
        return _ROOTS.get(self.root) or _ROOTS.get(f"{self.family}M", ("", ""))


@lru_cache(maxsize=4096)
def parse_ticker(cell: Cell) -> Ticker | None:
    if isinstance(cell, str) and cell.islower() and (upper := parse_ticker(cell.upper())):
        return upper if _is_known(upper.root) else None
    if not isinstance(cell, str) or not (ticker := _TICKER.fullmatch(cell)) or _NO_TICKERS.fullmatch(ticker["body"]):
        return None
    nearby, dated = _NEARBY.fullmatch(ticker["body"]), _DATED.fullmatch(ticker["body"])
    if nearby and nearby["root"] in _ROOTS:
        return Ticker(nearby["root"], None, nearby["number"])
    # DK1 is a price area and SIM1 a scenario, so a single digit needs a known root or a vendor's mark.
    if dated and (len(dated["number"]) > 1 or _is_known(dated["root"]) or (ticker["vendor"] and dated["root"][1:])):
        return Ticker(dated["root"], MONTH_CODES.index(dated["code"]) + 1, dated["number"])
    if nearby and (ticker["vendor"] or nearby["continuous"]):
        return Ticker(nearby["root"], None, nearby["number"])
    return None


def _is_known(root: str) -> bool:
    return root in _ROOTS or bool(_FAMILY.fullmatch(root))


def ticker_in(cell: Cell) -> Ticker | None:
    """The same, also where a name follows it, as in `NGV27 (Oct '27)`, or for a root alone, such as `G3BQ`."""
    return root_in(cell) or parse_ticker(str(cell).partition(" (")[0])


def root_in(cell: Cell) -> Ticker | None:
    match = _FAMILY.fullmatch(str(cell))
    return Ticker(match[0], None, "") if match and match["profile"] != "O" else None  # FROM is a word.


def region_of(market: str) -> str | None:
    """`europe`, `america`, empty for a market with other seasons, or None for a profile."""
    return "europe" if market == "the" else _REGION_OF.get(market)


def markets_in(cell: Cell) -> list[str]:
    """The hubs and profiles that a cell names."""
    if (text := fold(str(cell))) in _ALONE:
        return [_ALONE[text]]
    return sorted({_SYNONYMS.get(name, name) for name in _MARKET.findall(text)})


def is_other_peak(cell: Cell) -> bool:
    return bool(_OTHER_PEAK.search(fold(str(cell))))


def without_market(text: str) -> str:
    """`ttf base apr-25` as `apr-25`."""
    return _FILLER.sub("", _MARKET.sub("", text)).replace("()", "").strip(" .,_-/:") if text[:1] not in "+-" else text
