"""What a column's heading says about its contents, in English, German, Dutch and French."""

import re

from plfeedback_energy.curves.table import Cell, fold

# The first role that fits wins: "last trading day" is an expiry, and "price change" is no price.
_ROLES = {
    role: re.compile(rf"\b({pattern})\b")
    for role, pattern in {
        "ignored": r"expir\w*|last trad(e|ing) (day|date)|verfall\w*|payment|updated?|modified|created|exported",
        "traded": r"(trade|trading|quote|curve|valuation|settlement|business|price|pricing) ?(date|day)|traded|as ?of"
        r"|snapshot|observ\w+|handels(tag|datum|dag)|stichtag|cotation",
        "start": r"start\w*|\w*beginn?\w*|from|first day|von|ab|van|vanaf|debut|du",
        "end": r"end|end(date|datum)|(liefer)?ende|to|until|through|last day|bis|tot|eind\w*|fin|au",
        "delivery": r"delivery|contract|product|maturity|period|strip|tenor|gas ?day|liefer\w+|levering\w*|livraison",
    }.items()
}
_PRICE = re.compile(r"price|preis|prijs|prix|settle|\b(close|last|mid|forward|fwd|kurs|koers|cours|dernier|zuletzt)\b")
_NOT_PRICE = re.compile(
    r"\b(vol|volume|volumen|volatility|open|high|low|change|chg|prev|previous|prior|interest|oi|id|nr|no|row|unnamed"
    r"|year|month|day|days|hours|week|quarter|count|qty|quantity|lots|jahr|monat|jaar|maand|annee|mois)\b"
)
_BARE_PRICE = {"price", "preis", "prijs", "prix"}


def words(heading: Cell) -> str:
    """`lastPrice (EUR)` as `last price eur`."""
    return " ".join(re.findall(r"[a-z]+|\d+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading)[:200]))))


def date_role(heading: Cell) -> str | None:
    text = words(heading)
    return next((role for role, pattern in _ROLES.items() if pattern.search(text)), None)


def price_rank(heading: Cell) -> int:
    """3 for `price` itself, 2 for a name such as `settlement`, 1 for an unknown name, 0 for one such as `volume`."""
    text = words(heading)
    if text in _BARE_PRICE:
        return 3
    if _NOT_PRICE.search(re.sub(r"(day|month) ahead|front month", "", text)):
        return 0
    return 2 if _PRICE.search(text) else 1
