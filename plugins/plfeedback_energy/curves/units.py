"""Units of price: finding one in text, and converting between two."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from plfeedback_energy.curves.headings import number_kind, text_kind
from plfeedback_energy.curves.markets import markets_in
from plfeedback_energy.curves.table import words

_MMBTU = 1.05505585262  # Gigajoules, by the International Table Btu.
_DOLLARS = "USD CAD AUD NZD SGD"
_EUROPEAN = "EUR GBP CHF DKK NOK SEK ISK PLN CZK HUF RON BGN UAH RSD MDL"
_OTHER_CODES = "RUB KRW MXN SGD ZAR HKD TWD THB MYR IDR PHP VND PKR ILS AED QAR KWD EGP NGN KZT ARS CLP HRK CNH"
# Each name, with what it measures, its size, and its other spellings. "$" and "cents" belong to several currencies.
_CURRENCIES = {code: (code, 1.0, code) for code in f"{_EUROPEAN} {_OTHER_CODES}".split()} | {
    "EUR": ("EUR", 1.0, "€|euros?"),
    "USD": ("USD", 1.0, r"us ?\$|\$ ?us|u\.?s\.? dollars?"),
    "GBP": ("GBP", 1.0, "£|pounds?(?: sterling)?|sterling"),
    "CAD": ("CAD", 1.0, r"(?:ca?|cdn) ?\$|\$ ?(?:cad?|cdn)|canadian dollars?"),
    "AUD": ("AUD", 1.0, r"au?\$|australian dollars?"),
    "NZD": ("NZD", 1.0, r"nz\$"),
    "BRL": ("BRL", 1.0, r"r\$|reais"),
    "PLN": ("PLN", 1.0, "z[łl]|z[łl]otys?"),
    "CZK": ("CZK", 1.0, "k[čc]|koruna"),
    "HUF": ("HUF", 1.0, "(?-i:Ft)|forints?"),
    "RON": ("RON", 1.0, "lei"),
    "INR": ("INR", 1.0, "₹"),
    "JPY": ("JPY", 1.0, "yen"),
    "CNY": ("CNY", 1.0, "yuan|rmb"),
    "$": (_DOLLARS, 1.0, "dollars?"),
    "¥": ("JPY CNY", 1.0, "¥"),
    "kr": ("DKK NOK SEK ISK", 1.0, r"kr\.|kron(?:er?|a|or)"),
    "øre": ("DKK NOK SEK", 0.01, "öre|oe?re"),
    "groszy": ("PLN", 0.01, "grosze?|gr"),
    "Rappen": ("CHF", 0.01, r"rp\.?"),
    "pence": ("GBP", 0.01, "p|gbx|(?-i:GBp)|penny"),
    "cents": (f"EUR {_DOLLARS}", 0.01, "c|¢|cts?|cent"),
    "euro cents": ("EUR", 0.01, "(?:€|euro?) ?-?c(?:t|ents?)?|c(?:t|ents?)? ?(?:€|eur)"),
    "US cents": ("USD", 0.01, "us ?(?:c|¢|cents?)|usd ?(?:¢|cents?)|usx|(?-i:USd)"),
}
_VOLUMES = {
    "kWh": ("energy", 0.0036, "kilowatt[ -]?(?:hours?|stunden?)"),
    "MWh": ("energy", 3.6, "megawatt[ -]?(?:hours?|stunden?)|mw h|mwhrs?|mwhe"),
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
_PER = r" ?(?:/|\bper\b) ?"
_OTHER_PER = re.compile(r"(?i)\b(?:per|pro|par|je|por|pr(?=\.? \w)\.?|za)(?: (?:each|every|cada|chaque|ogni))?(?!\w)")
_COUNT = r"(?:\d[\d ,.']*?|(?:ten|hundred|thousand|million|hundert|tausend|mille|mil|mio\.?)s? )"
_WHOLE = r"(?![a-z0-9]|[ -]h(?:ours?)?\b)"  # A megawatt hour is no megawatt.
_NOT_CT = r"(?!(?<=c)t)"  # Cents, and not cents a tonne.
_FULL = re.compile(rf"(?<![a-z])({CURRENCY}){_NOT_CT}(?:{_PER}|[ -]?)({VOLUME}){_WHOLE}", re.IGNORECASE)
_UNKNOWN_VOLUME = re.compile(rf"(?<![a-z])({CURRENCY}){_PER}((?:1[0 ,.]*)?[^\W\d]\w*)", re.IGNORECASE)
_ONLY_VOLUME = re.compile(rf"{_PER}({_COUNT}?? ?(?:{VOLUME})){_WHOLE}", re.IGNORECASE)
_COUNTED = re.compile(rf"(?<!\w)({_COUNT}?? ?)({VOLUME}){_WHOLE}(?!\w)", re.IGNORECASE)
_JOINED = re.compile(rf"(?: [^\W\d]+){{0,2}}(?:{_PER}| ){_COUNT}?? ?(?:{VOLUME}){_WHOLE}", re.IGNORECASE)
_OF_LOTS = re.compile(
    r"(?i)(?:volum|qty|quantit|\blot|size|menge|umsatz|capacit|storage|inventor)\w*\W+(?:\w+\W+){0,2}$"
)
_OF_PRICES = re.compile(r"(?i)price|preis|prijs|prix|precio|preço|prezz|\bpris|\bcen[ay]\b|settle|quote")
_MULTIPLIER = re.compile(r"(?i)(?<![^\W_])(?:(?:[x\xd7*÷]|(?:divided|multiplied) by) ?10[0,.]*|10+ ?[x\xd7])(?![^\W_])")
# What may stand beside a unit without changing its size.
_HARMLESS = re.compile(
    r"(?i)\b(?:per|an?|of|in|en|for|the|für|pour|voor|de|le|la|el|il|al|na|à|prices?|units?|nominal|net|netto|hhv|gcv"
    r"|(?:excl?|ex)\.? vat)\b"
)
_ONLY_CURRENCY = re.compile(rf"(?<![^\W\d])({CURRENCY})(?![^\W\d])", re.IGNORECASE)
# Short names that are also something else, and so count only in front of a volume, or on their own.
_SHORT = {"p", "c", "ct", "ft", "gr", "rp", "rp.", "kc", "ore", "lei", "ars", "ils"}
_ALSO_PLACES = {"mt", "th", "kr"}
_SCALE = r"thousands?|millions?|mio\.?|mln|mn|tsd\.?|'000|000s?|1[ ,.]?000|100"
_SCALED = re.compile(
    rf"(?<!\w)(?:(?:{_SCALE}|[km](?=[€$£]|eur|usd|gbp)) ?(?:{CURRENCY})|(?:{CURRENCY}) ?(?:x ?)?(?:{_SCALE}))(?!\w)",
    re.IGNORECASE,
)
# Money that is not known, by where it stands: in front of a volume, or as a sign or a code in brackets.
_MONEY = re.compile(
    r"([^\s(\[/,:;]+) ?/ ?$|(?:[(\[]|\bin )([^(\[/,:;]+) per $"
    r"|\b((?-i:[A-Z]{3}))(?: (?-i:[a-z]{1,4}))? $|(?<=price )([a-z]{3}) $",
    re.IGNORECASE,
)
_ANY_VOLUME = re.compile(rf"(?<![a-z])(?:{VOLUME}){_WHOLE}", re.IGNORECASE)
_NO_MONEY = re.compile(r"(?i)value|cost|rate|index|gas|lng|power|per|avg|net|for|ice|eex|cme|otc|[\d.]+|(?-i:[A-Z]{2})")
_OTHER_MONEY = re.compile(
    r"(?:^|(?<=[(\[]))(?:TRY|COP|PEN|SAR|MAD|GEL|Rs\.?|[A-Z]{1,3}\$)(?=$|[)\]])|(?<=[(\[])[^\W\x00-\x7f]+(?=/)"
    r"|\b(?i:dirham|dinar|peso|rupee|rupiah|lira|ro?uble|rand|shekel|franc|hryvnia|tenge|ringgit|baht|riyal|crown)s?\b"
)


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
    text = _plain(text)
    unit = _known_unit(text)
    if not any(unit) and text.isalnum():  # SpotPriceDKK.
        unit = _known_unit(words(text))
    if scaled := _SCALED.search(text):  # Thousands of euros are not euros.
        return Unit(scaled[0], unit.volume)
    return unit if unit.currency else _unknown_money(text, unit)


def _plain(text: str) -> str:
    """With one way to write `per`."""
    text = re.sub(r"(?i)(?<![a-z])ppth?(?![a-z])", "p/therm", " ".join(text[:300].replace("_", " ").split()))
    return re.sub(r"(/ ?|\bper )1 ?(?=[^\W\d])", r"\1", _OTHER_PER.sub("per", text))


def _known_unit(text: str) -> Unit:
    for match in (*_FULL.finditer(text), *_UNKNOWN_VOLUME.finditer(text)):
        # A lone letter is a currency only in front of a real unit: "p/th" is one, "P/L" and "CT" are not.
        lone = match[1].lower() in ("p", "c") or (match[1].lower() in _SHORT and len(match[2]) == 1)
        if not lone or (match.re is _FULL and ("/" in match[0] or len(match[2]) > 2)):
            if match.re is _FULL or not _name(match[2], _CURRENCIES):  # EUR/USD is an exchange rate.
                return Unit(_name(match[1], _CURRENCIES), _name(match[2], _VOLUMES) or match[2])
            return Unit()
    currencies = [
        _name(name, _CURRENCIES)
        for match in _ONLY_CURRENCY.finditer(text)
        if (name := match[1]).lower() not in _SHORT
        or (name != "CT" and re.search(rf"[(\[]{re.escape(name)}[)\]]", text))
        or (name.islower() and _JOINED.match(text, match.end()))
    ]
    if (per := _ONLY_VOLUME.search(text)) and len(per[1]) > 1:
        volume = _name(per[1], _VOLUMES) or per[1]
    else:
        volume = _loose_volume(text) if currencies or _OF_PRICES.search(text) else ""
    return Unit(
        min(currencies, key=lambda name: _CURRENCIES[name][1], default=""),  # "GBP, in pence" is pence.
        volume,
    )


def _volumes_in(text: str) -> list[re.Match[str]]:
    """Those that can be nothing else. A short name may be a place, M3 a month, and MW is the size of a lot."""
    found = (
        m
        for m in _COUNTED.finditer(text)
        if m[2].lower() != "m3" or m[1] or text[: m.start()].endswith((" a ", " of "))
    )
    return [m for m in found if m[2].lower() not in {"t", *_ALSO_PLACES} and not _name(m[2], _VOLUMES).endswith("W")]


def _loose_volume(text: str) -> str:
    """The volume that prices are for, whatever joins it to them. A counted one, such as `10 therms`, keeps its name."""
    for match in _volumes_in(text):
        before, is_counted = text[: match.start()], match[1].strip() not in ("", "1")
        if not _OF_LOTS.search(before) and (
            not is_counted or _OF_PRICES.search(before) or _ONLY_CURRENCY.search(before)
        ):
            return match[0].strip() if is_counted else _name(match[2], _VOLUMES)
    return ""


def mentioned_volume(text: str) -> str:
    """Any volume in a text, be it that of the prices or not."""
    return next((match[0].strip() for match in _volumes_in(_plain(text))), "")


def unknown_volume(heading: str) -> str:
    """The `gallon` of `price per gallon`."""
    match = re.search(r"\bper (?!(?i:day|month|hour|unit|tag|monat|dag|maand|jour|mois)\b)([^\W\d]+)", _plain(heading))
    return match[1] if match else ""


def multiplier_in(text: str) -> str:
    """Such as `x100`. One that belongs to a currency is part of that currency's name."""
    # A star may open a footnote, and "x 10,000 MMBtu" is the size of a lot.
    text = _COUNTED.sub("", _SCALED.sub("", re.sub(r"^\*+ ", "", text[:300])))
    return match[0] if (match := _MULTIPLIER.search(text)) else ""


def unread_part(text: str, unit: Unit) -> str:
    """What a cell says beyond the unit that was read in it."""
    text = _plain(text)
    for name in sorted(filter(None, unit), key=len, reverse=True):
        if not any(_bare_unit(name)):
            text = text.replace(_plain(name), " ", 1)
    if _name(unit.volume, _VOLUMES):
        text = _FULL.sub(" ", text, count=1) if _FULL.search(text) else _ANY_VOLUME.sub(" ", text, count=1)
    # GBP may stand beside pence, but not beside euros.
    text = _ONLY_CURRENCY.sub(lambda match: " " if currency_ratio(match[1], unit.currency) else match[0], text)
    return " ".join(word for word in re.findall(r"[\w%]+", _HARMLESS.sub(" ", text)) if word != "1")


def _unknown_money(text: str, unit: Unit) -> Unit:
    """It keeps the name that the file gives it, so that no contract in another currency takes it for its own."""
    for volume in _ANY_VOLUME.finditer(text):
        if len(volume[0]) > 1 and (match := _MONEY.search(text[: volume.start()])):
            name = next(filter(None, match.groups()))
            if number_kind(name) == "unknown" and not markets_in(name) and not _NO_MONEY.fullmatch(name):
                return Unit(name, _name(volume[0], _VOLUMES))
    signs = [
        *_OTHER_MONEY.findall(text),
        *(sign for sign in text if sign != "$" and unicodedata.category(sign) == "Sc"),
    ]
    return Unit(signs[0] if signs else "", unit.volume)


@lru_cache(maxsize=4096)
def read_unit(text: str) -> Unit:
    """The unit in text that holds nothing else, where a bare `p` or `MWh` counts too."""
    return bare if any(bare := _bare_unit(text)) else find_unit(text)


def is_unit(text: str) -> bool:
    """Whether a cell names a unit, whatever its column is headed. A short name may be anything."""
    is_telling = text.lower() not in _SHORT | _ALSO_PLACES and (len(text) > 1 or not text.isalpha())
    alone = any(_bare_unit(text)) or is_per_volume(text) or _OTHER_MONEY.fullmatch(text)
    return read_unit(text).is_complete or bool(is_telling and alone)


def is_per_volume(text: str) -> bool:
    """Whether a cell such as `per kWh` says what a price is for, which a bare `kWh` may not."""
    return bool(_ONLY_VOLUME.fullmatch(_plain(text)))


def unit_of_heading(text: str) -> Unit:
    """The unit that heads a column of prices, where a volume on its own or in brackets is what they are for."""
    unit = read_unit(text) if is_unit(text) else find_unit(text)
    volumes = (_name(part, _VOLUMES) for part in re.findall(r"[(\[]([^)\]]{2,})", text))
    return Unit(unit.currency, unit.volume or next(filter(None, volumes), "") or _loose_volume(_plain(text)))


def unit_of_title(cells: list[str]) -> set[Unit]:
    """The units in a row of text, which may also be a name and a value, such as `Unit: kWh`."""
    entry = unit_entry(cells)
    return {listed_unit(*entry)} if entry else set(map(find_unit, cells)) - {Unit()}


def unit_entry(cells: list[str]) -> tuple[str, str] | None:
    name, *values = (part.strip() for cell in cells for part in cell.split(":"))
    if (
        len(values) == 1
        and re.fullmatch(r"(price )?\w+( of measure)?", words(name))
        and text_kind(name) in ("unit", "currency")
    ):
        return name, values[0]
    return None


def listed_unit(heading: str, text: str) -> Unit:
    """The unit in a column of units. One that is not known keeps its name."""
    if any(unit := read_unit(text)):
        return unit
    if text_kind(heading) == "currency":
        return Unit(currency=text)
    return Unit.parse(text if "/" in text else f"/{_plain(text).removeprefix('per ')}")


def _bare_unit(text: str) -> Unit:
    return Unit(_name(text, _CURRENCIES), _name(text, _VOLUMES))


def is_european(currency: str) -> bool:
    return bool(owners := _owners(currency)) and owners <= set(_EUROPEAN.split())


def is_shared(currency: str) -> bool:
    """Whether a name, such as `$`, belongs to several currencies."""
    return len(_owners(currency)) > 1


def main_currency(currency: str) -> tuple[str, float]:
    """`GBP` and 0.01 for pence. A fraction that several currencies share gives no name."""
    owners, size, _ = _CURRENCIES.get(currency, ("", 1.0, ""))
    return currency if size == 1 else "" if " " in owners else owners, size


def _owners(currency: str) -> set[str]:
    return set(_CURRENCIES[name][0].split()) if (name := _name(currency, _CURRENCIES)) else set()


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
