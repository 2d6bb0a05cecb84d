"""What a column's heading says about its contents, in English, German, Dutch and French."""

import re
from functools import lru_cache

from plfeedback_energy.curves.frame import Role
from plfeedback_energy.curves.table import Cell, words


def _patterns(roles: dict[str, str]) -> dict[str, re.Pattern[str]]:
    return {role: re.compile(rf"\b({pattern})\b") for role, pattern in roles.items()}


# In each, the first that fits wins: "last trading day" is an expiry, and "price change" is no price.
_DATES = _patterns(
    {
        Role.EXPIRY: r"expir\w*|exp|ltd|(last|final) trad\w+( (day|date|dt))?|verfall\w*|letzter handelstag|afloop\w*",
        Role.IGNORED: r"payment|updated?|modified|created|exported|notice|first trad\w+|listing|final settlement",
        Role.TRADED: r"(trade|trading|quote|curve|valuation|settlement|business|price|pricing) ?(date|day)|traded"
        r"|as ?of|snapshot|observ\w+|handels(tag|datum|dag)|stichtag|cotation",
        Role.START: r"start\w*|\w*beginn?\w*|from|first (day|delivery)|von|ab|van|vanaf|debut|du",
        Role.END: r"end|ending|end(date|datum)|(liefer)?ende|to|until|through|last (day|delivery)|bis|tot"
        r"|eind\w*|fin|au",
        Role.DELIVERY: r"delivery|contract|product|maturity|period|strip|tenor|gas ?day|liefer\w+|levering\w*"
        r"|livraison|(applicable|valid) for|(flow|operating) (date|day)",
    }
)
_NUMBERS = _patterns(
    {
        "volume": r"vol|volume|volumen|qty|quantity|lots|size|interest|oi|count|trades|umsatz",
        "other": r"volatility|open|high|low|change|chg|prev|previous|prior|adj|id|nr|no|row|unnamed|spread",
        "component": r"congest\w*|loss(es)?|mcc|mlc|mce|ghg|component",
        "calendar": r"year|month|day|days|hours?|week|quarter|jahr|monat|jaar|maand|annee|mois",
        "bid": r"bid|geld(kurs)?|bied(prijs|koers)?",
        "ask": r"ask|offer|brief(kurs)?|laat(prijs|koers)?",
        "settlement": r"\w*settle\w*|sett|abrechnungspreis",
        "traded": r"close|last|mid|dernier|zuletzt|letzter|laatste",
        "named": r"\w*(price|preis|prijs|prix)\w*|forward|fwd|kurs|koers|cours|lb?mp",
    }
)
_TEXTS = _patterns(
    {
        "currency": r"currency|ccy|curr?|crncy|w(a|ae)hrung|valuta|waluta|devise|moneda|divisa|munt",
        "unit": r"units?|u ?o ?m|\w*einheit|eenheid|unite|unita|unidad|enh?et|jednostka",
        "market": r"hub|profile?|profiel|shape|load|area|zone|location|point|commodity|scenario|region|country|node"
        r"|marktgebiet|lastprofil",
        "remark": r"comments?|notes?|remarks?|weekday|day|id|kommentar|bemerkung|opmerking|commentaire",
    }
)
_PUBLISHED = re.compile(
    r"\b(publi\w+|generat\w+|issued?|released?|report\w*|posted|retriev\w+|download\w*|extract\w+|loaded|received"
    r"|revis\w+|run|erstell\w+|veroffentlich\w+|gepubliceerd)\b"
)
_PROFILE = re.compile(
    r"((load|delivery|product|price|time) )?(shape|profile?|profiel|perfil|load|last(profil|art)|peak|block|tou"
    r"|time of use|tarifzeit)( (type|name|code|flag))?"
)
_SCALE = re.compile(
    r"((price|quote|unit|display|scale|scaling) )?(scale|scaling|mult|multiplier|fa[ck]tor|divisor|divider|exponent)"
    r"|(preis|skalierungs)faktor|skalierung|multiplikator|teiler|facteur|multiplicateur|diviseur|echelle"
    r"|price unit|preiseinheit|per"
)
_BARE_PRICE = {"price", "preis", "prijs", "prix"}


def date_role(heading: Cell) -> Role | None:
    return Role(kind) if (kind := _first(_DATES, words(heading))) else None


def says_published(heading: Cell) -> bool:
    return bool(_PUBLISHED.search(words(heading)))


def says_profile(heading: Cell) -> bool:
    return bool(_PROFILE.fullmatch(words(heading)))


def says_scale(heading: Cell) -> bool:
    return bool(_SCALE.fullmatch(words(heading)))


@lru_cache(maxsize=4096)
def number_kind(heading: Cell) -> str:
    """`price` for that word alone, else a key of `_NUMBERS`, or `unknown`."""
    text = re.sub(r"(day|month) ahead|front month", "", words(heading))
    kind = "price" if text in _BARE_PRICE else _first(_NUMBERS, text) or "unknown"
    if kind == "calendar":  # "Month" holds no price, but "month price" may.
        return "unknown" if _first(_NUMBERS, _NUMBERS[kind].sub("", text)) else "other"
    return kind


def subject(heading: Cell) -> str:
    """What a price is of: `ttf` for both `TTF settlement price` and `TTF last (EUR/MWh)`."""
    text = words(re.sub(r"[(\[].*", "", str(heading)))
    for pattern in (*_NUMBERS.values(), re.compile(r"\b(px|trade|traded|daily|official|best)\b")):
        text = pattern.sub("", text)
    return " ".join(text.split())


def text_kind(heading: Cell) -> str | None:
    return _first(_TEXTS, words(heading))


def _first(patterns: dict[str, re.Pattern[str]], text: str) -> str | None:
    return next((kind for kind, pattern in patterns.items() if pattern.search(text)), None)
