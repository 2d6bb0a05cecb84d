"""Units of price: finding one in text, and converting between two."""

import re
from functools import lru_cache
from typing import NamedTuple

_MMBTU = 1.05505585262  # Gigajoules, by the International Table Btu.
# Each name, with what it measures, its size, and its other spellings. "$" and "cents" belong to several currencies.
_CURRENCIES = {
    "EUR": ("EUR", 1.0, "€|euros?"),
    "USD": ("USD", 1.0, r"us ?\$|\$ ?us|u\.?s\.? dollars?"),
    "GBP": ("GBP", 1.0, "£|pounds?(?: sterling)?|sterling"),
    "CAD": ("CAD", 1.0, r"ca?\$|canadian dollars?"),
    "AUD": ("AUD", 1.0, r"au?\$|australian dollars?"),
    "$": ("USD CAD AUD NZD SGD", 1.0, "dollars?"),
    "pence": ("GBP", 0.01, "p|gbx|(?-i:GBp)|penny"),
    "euro cents": ("EUR", 0.01, "(?:€|euro?) ?-?c(?:t|ents?)?|c(?:t|ents?)? ?(?:€|eur)"),
    "US cents": ("USD", 0.01, "us ?(?:c|¢|cents?)|usx|(?-i:USd)"),
    "cents": ("EUR USD CAD AUD NZD SGD", 0.01, "c|¢|cts?|cent"),
    "JPY": ("JPY", 1.0, "yen"),
    "¥": ("JPY CNY", 1.0, "¥"),
} | {
    code: (code, 1.0, code)
    for code in "CHF DKK NOK SEK PLN CZK HUF RON BGN UAH RUB CNY KRW INR BRL MXN NZD SGD ZAR".split()
}
_VOLUMES = {
    "kWh": ("energy", 0.0036, "kilowatt[ -]?hours?"),
    "MWh": ("energy", 3.6, "megawatt[ -]?hours?|mw h"),
    "GWh": ("energy", 3.6e3, "gigawatt[ -]?hours?"),
    "TWh": ("energy", 3.6e6, "terawatt[ -]?hours?"),
    "MJ": ("energy", 1e-3, "megajoules?"),
    "GJ": ("energy", 1.0, "gigajoules?"),
    "TJ": ("energy", 1e3, "terajoules?"),
    "PJ": ("energy", 1e6, "petajoules?"),
    "therm": ("energy", _MMBTU / 10, "therms|thm?"),
    "Dth": ("energy", _MMBTU, "de[ck]atherms?"),
    "MMBtu": ("energy", _MMBTU, "million btus?|mmbtus|mm btu|mil btu"),
    "million therms": ("energy", _MMBTU * 1e5, "(?:million|mn) therms?"),
    "m3": ("cubic metres", 1.0, "m³|cubic met(?:re|er)s?"),
    "1000 m3": ("cubic metres", 1e3, "(?:1[ ,.]?000|thousand) ?(?:m3|m³|cubic met(?:re|er)s?)|kcm"),
    "bcm": ("cubic metres", 1e9, "billion cubic met(?:re|er)s?"),
    "Mcf": ("cubic feet", 1.0, "thousand cubic feet"),
    "MMcf": ("cubic feet", 1e3, "million cubic feet"),
    "Bcf": ("cubic feet", 1e6, "billion cubic feet"),
    "kW": ("power", 1e-3, "kilowatts?"),
    "MW": ("power", 1.0, "megawatts?"),
    "GW": ("power", 1e3, "gigawatts?"),
    "bbl": ("barrels", 1.0, "barrels?"),
    "tonne": ("mass", 1.0, "t|tonnes|mt"),
} | {name: (name, 1.0, name) for name in ("Sm3", "Nm3", "scm", "mcm")}  # Their size depends on who writes them.

Names = dict[str, tuple[str, float, str]]


def _any_of(names: Names) -> str:
    return "|".join(f"{re.escape(name)}|{others}" for name, (*_, others) in reversed(names.items()))


CURRENCY, VOLUME = _any_of(_CURRENCIES), _any_of(_VOLUMES)
_PER = r" ?(?:/|\b(?:per|pro|par)\b) ?"
_FULL = re.compile(rf"(?<![a-z])({CURRENCY})(?:{_PER}|[ -]?)({VOLUME})(?![a-z0-9])", re.IGNORECASE)
_UNKNOWN_VOLUME = re.compile(rf"(?<![a-z])({CURRENCY}){_PER}([a-z]\w*)", re.IGNORECASE)
_ONLY_VOLUME = re.compile(rf"{_PER}({VOLUME})(?![a-z0-9])", re.IGNORECASE)
_ONLY_CURRENCY = re.compile(rf"(?<![a-z])({CURRENCY})(?![a-z])", re.IGNORECASE)


class Unit(NamedTuple):
    """A currency for a volume. Either is empty if it is not stated."""

    currency: str = ""
    volume: str = ""

    def __str__(self) -> str:
        return f"{self.currency}/{self.volume}" if self.volume else self.currency

    @property
    def is_complete(self) -> bool:
        return bool(self.currency and self.volume)

    @classmethod
    def parse(cls, text: str) -> "Unit":
        currency, _, volume = text.partition("/")
        return cls(currency.strip(), volume.strip())


@lru_cache(maxsize=4096)
def find_unit(text: str) -> Unit:
    """The unit that a heading, a title or a cell mentions."""
    text = re.sub(r"(?i)(?<![a-z])ppth?(?![a-z])", "p/therm", text[:300].replace("_", " "))
    for match in (*_FULL.finditer(text), *_UNKNOWN_VOLUME.finditer(text)):
        # A lone letter is a currency only in front of a real unit: "p/th" is one, "P/L" and "CT" are not.
        lone = match[1].lower() in ("p", "c")
        if not lone or (match.re is _FULL and ("/" in match[0] or len(match[2]) > 2)):
            if match.re is _FULL or not _name(match[2], _CURRENCIES):  # EUR/USD is an exchange rate.
                return Unit(_name(match[1], _CURRENCIES), _name(match[2], _VOLUMES) or match[2])
            return Unit()
    currencies = [name for name in _ONLY_CURRENCY.findall(text) if name.lower() not in ("p", "c", "ct")]
    volume = _ONLY_VOLUME.search(text)
    return Unit(
        _name(currencies[0], _CURRENCIES) if currencies else "",
        _name(volume[1], _VOLUMES) if volume and len(volume[1]) > 1 else "",
    )


@lru_cache(maxsize=4096)
def read_unit(text: str) -> Unit:
    """The unit in text that holds nothing else, where a bare `p` or `MWh` counts too."""
    bare = Unit(_name(text, _CURRENCIES), _name(text, _VOLUMES))
    return bare if any(bare) else find_unit(text)


def unit_of_price(cell: str) -> Unit:
    """The unit in a cell such as `€ 27,64` or `85p/th`."""
    text = re.sub(r"(?<=\d)[eE](?=[-+\d])|[-+()\d.,' ]", "", cell)
    return read_unit(text) if text and text != cell else Unit()


def currency_ratio(old: str, new: str) -> float | None:
    """How many of `new` make one of `old`: 1 if either is unstated, None if no fixed number does."""
    return _ratio(old, new, _CURRENCIES)


def volume_ratio(old: str, new: str) -> float | None:
    return _ratio(old, new, _VOLUMES)


def _ratio(old: str, new: str, names: Names) -> float | None:
    if not old or not new:
        return 1.0
    first, second = (names.get(_name(label, names), (label.casefold(), 1.0, "")) for label in (old, new))
    kinds = [set(kind.split()) if names is _CURRENCIES else {kind} for kind, *_ in (first, second)]
    return first[1] / second[1] if kinds[0] & kinds[1] else None


def _name(text: str, names: Names) -> str:
    # From the end, so that GBp is pence before it is GBP in lower case.
    fits = (name for name in reversed(names) if re.fullmatch(f"{re.escape(name)}|{names[name][2]}", text.strip(), re.I))
    return next(fits, "")
