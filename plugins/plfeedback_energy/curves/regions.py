"""Which market a file is of, and so what its seasons and gas years mean."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from plfeedback import InputError
from plfeedback_energy.curves.dates import Time
from plfeedback_energy.curves.frame import PRICE_ROLES, Frame, Role, shortened
from plfeedback_energy.curves.headings import text_kind
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.markets import markets_in, region_of, ticker_in
from plfeedback_energy.curves.numbers import is_blank
from plfeedback_energy.curves.table import Cell, show
from plfeedback_energy.curves.tenors import strip_from
from plfeedback_energy.curves.units import Unit, is_european

SEASONAL = {"season", "gas year"}
_NO_HUB = re.compile(r"^[Tt]he|(?i:(?<![a-z])ng(?![a-z])|chicago mercantile)")  # NG is also any natural gas.
_MAYBE_AMERICAN = re.compile(r"(?i)(?<![a-z])(nymex|cme|ngx|ng|city ?gates?|basis)(?![a-z])")
_MEANING = {
    "europe": "Europe's: summer is April to September, and winter and the gas year start in October",
    "america": "North America's: summer is April to October, and winter and the gas year start in November",
}


def names_in(frame: Frame) -> Iterator[set[Cell]]:
    """The texts that may name the market of the rows that are read, from the most telling to the least."""
    naming = frame.having(None, Role.DELIVERY, Role.START, Role.FILTER)
    cells = {cell for column in naming if text_kind(column.heading) != "remark" for cell in set(column.cells)}
    yield cells | {text for column in frame.having(*PRICE_ROLES) for text in (column.heading, column.subheading)}
    yield {cell for row in frame.titles for cell in row.cells}
    yield {frame.table.sheet}


def markets_of(frame: Frame) -> Iterator[set[str]]:
    """The hubs and profiles in each of those."""
    for texts in names_in(frame):
        names = {text for text in texts if isinstance(text, str) and re.search("[A-Za-z]{2}|x", text)}
        found = {market for name in names for market in markets_in(_NO_HUB.sub("", name))}
        yield found | {market for name in names if (ticker := ticker_in(name)) for market in ticker.markets}


def hubs_of(frame: Frame) -> set[str]:
    return next(filter(None, map(_hubs, markets_of(frame))), set())


def region_in(frame: Frame, hints: Hints) -> tuple[str | None, str]:
    """The region and the sign of it. It is None if the signs point to no region that is known."""
    if hints.seasons:
        frame.table.used.add("seasons")
        return hints.seasons, "--seasons says so"
    currency, hubs = Unit.parse(frame.unit).currency, hubs_of(frame)
    if not hubs and is_european(currency):
        return "europe", f"its prices are in {currency}"
    if hubs := hubs or _hubs(set(markets_in(_NO_HUB.sub("", Path(frame.table.source).stem)))):
        regions = set(map(region_of, hubs))
        return (regions.pop() or None) if len(regions) == 1 else None, f"it names {_listed(hubs)}"
    if currency:
        return None, f"its prices are in {currency}, and it names no hub that is known"
    if found := next(filter(None, (_MAYBE_AMERICAN.search(str(name)) for name in chain(*names_in(frame)))), None):
        return None, f"it names {found[0]}, but no hub that is known"
    for column in frame.having(None, Role.FILTER):
        unknown = [cell for cell in dict.fromkeys(column.cells) if not is_blank(cell) and not markets_in(cell)]
        if unknown and re.search("(?i)hub|location|point|market", column.heading):
            return None, f"the hub {show(unknown[0])} is not known"
    return "europe", "it names no hub and no currency"


def seasons_of(frame: Frame, hints: Hints) -> str:
    """The region of a file that quotes seasons or gas years, which mean nothing without one."""
    region, sign = region_in(frame, hints)
    if region is None:
        raise InputError(
            f"{frame.table.source} quotes seasons or gas years, whose months differ between markets, and {sign}. Pass "
            "--seasons europe if summer is April to September, or --seasons america if it is April to October. "
            "Otherwise give each row a start and an end."
        )
    frame.table.note("products_read", f"Since {sign}, its seasons are {_MEANING[region]}. --seasons names others.")
    return region


def in_local_seasons(frame: Frame, times: list[Time], hints: Hints) -> list[Time]:
    """A name alone is read as in Europe. This moves the seasons and gas years of another region."""
    kinds = {
        time: kind
        for time in set(times)
        for kind in SEASONAL
        if isinstance(time, Period) and strip_from(time.start, kind, "europe") == time
    }
    if not kinds or seasons_of(frame, hints) == "europe":
        return times
    moved: dict[Time, Period | None] = {
        time: strip_from(months_from(time.start, time.start.month == 10).start, kind, "america")
        for time, kind in kinds.items()
    }
    return [moved.get(time) or time for time in times]


def _hubs(markets: set[str]) -> set[str]:
    return {market for market in markets if region_of(market) is not None}


def _listed(hubs: set[str]) -> str:
    return shortened(sorted(map(str.upper, hubs)))
