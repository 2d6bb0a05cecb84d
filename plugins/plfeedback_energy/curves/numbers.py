"""Reads prices, settling the decimal mark from all of them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from math import nan
from statistics import median

from plfeedback import InputError
from plfeedback_energy.curves.limits import MAX_PRICE
from plfeedback_energy.curves.table import Cell, Table, show

_NO_QUOTE = {"", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "#n/b", "nan", "null", "none", "\\n"}
_NO_QUOTE |= {"#n/a n/a", "n/e"}  # As Bloomberg and ENTSO-E write it.
_CURRENCY = r"[€$£¥]|eur|euro|usd|gbp|gbx|chf|p|ct"
_NUMBER = re.compile(
    rf"(?P<sign>[-+(]?) ?(?P<before>{_CURRENCY})? ?(?P<inner_sign>-?)"
    r"(?P<digits>[.,]?\d[\d.,' ]{0,40}?)(?P<exponent>e[-+]?\d{1,3})?(?P<last_sign>-?)"
    rf" ?(?P<after>{_CURRENCY})?(?: ?/ ?(?:[kmg]wh|th|therm|mmbtu|dth|gj))?(?P<close>\)?)",
    re.ASCII,
)
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?"),
}
_PLAIN = re.compile(r"-?\d{1,12}\.(\d{1,2}|\d{4,20})", re.ASCII)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _NO_QUOTE


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_readings(cell))


def read_prices(table: Table, cells: Sequence[tuple[int, Cell]], decimal: str | None) -> dict[Cell, float]:
    """The value of each distinct cell. `cells` pairs a row's number with a cell that is not blank.

    A stray cell that is no number gets NaN, since it matters only if its date is asked for.
    """
    lines = {cell: line for line, cell in reversed(cells)}
    texts = {cell: _readings(cell) for cell in dict.fromkeys(cell for _, cell in cells) if isinstance(cell, str)}
    unreadable = [text for text, readings in texts.items() if not readings]
    if 2 * len(unreadable) > len(lines):
        raise not_a_price(table, lines[unreadable[0]], unreadable[0])
    for text in unreadable:
        del texts[text], lines[text]
    mark = decimal or _decimal_mark(table, texts, lines)
    prices: dict[Cell, float] = {}
    for cell, line in lines.items():
        if isinstance(cell, str) and mark not in texts[cell]:
            remedy = "Change --decimal" if decimal else "Use one decimal mark throughout"
            raise InputError(
                f"{table.where(line)}: {show(cell)} is not a number with the decimal mark {mark!r}. {remedy}."
            )
        prices[cell] = texts[cell][mark] if isinstance(cell, str) else cell
        if not abs(prices[cell]) <= MAX_PRICE:
            raise InputError(f"{table.where(line)}: {show(cell)} is too large for a price. Correct it.")
    if not decimal:
        _check_thousands(table, texts, prices, lines)
    return prices | dict.fromkeys(unreadable, nan)


def not_a_price(table: Table, line: int, cell: Cell) -> InputError:
    return InputError(
        f"{table.where(line)}: {show(cell)} is not a price. Correct it, or leave it blank if there is no quote."
    )


def rough_value(cell: Cell) -> float:
    """Before the decimal mark is settled. NaN for a cell that is no number."""
    return min(_readings(cell).values(), key=abs, default=nan) if isinstance(cell, str) else cell


@lru_cache(maxsize=65_536)
def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that fits."""
    if _PLAIN.fullmatch(text):
        return {".": float(text)}
    match = _NUMBER.fullmatch(text.lower())
    if not match or (match["sign"] == "(") != bool(match["close"]):
        return {}
    minuses = (match["sign"] in ("-", "(")) + bool(match["inner_sign"]) + bool(match["last_sign"])
    digits = match["digits"].strip()
    if digits[-1] in ".," and match["last_sign"]:  # "28,-" is a round 28.
        minuses -= 1
    return {
        mark: (-1) ** minuses * float(re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + (match["exponent"] or ""))
        for mark, pattern in _DIGITS.items()
        if minuses <= 1 and pattern.fullmatch(digits)
    }


def _decimal_mark(table: Table, texts: dict[str, dict[str, float]], lines: dict[Cell, int]) -> str:
    if telling := [mark for readings in texts.values() if len(readings) == 1 for mark in readings]:
        return max(".,", key=telling.count)
    doubtful = [text for text, readings in texts.items() if readings["."] != readings[","]]
    if not doubtful:
        return "."
    mark = "." if "." in doubtful[0] else ","
    # Semicolons separate cells where the comma is the decimal mark.
    if mark == "." and table.separator != ";":
        return mark
    if mark == "," and table.separator == ";" and len(doubtful) == len(texts):
        table.note(
            "prices_read", f"The comma in {show(doubtful[0])} was read as a decimal mark. --decimal overrides this."
        )
        return mark
    elsewhere = (
        _readings(cell.rstrip("%KM")) for row in table.rows[:1000] for cell in row.cells if isinstance(cell, str)
    )
    if len(marks := {mark for readings in elsewhere if len(readings) == 1 for mark in readings}) == 1:
        return marks.pop()
    readings = texts[doubtful[0]]
    raise InputError(
        f"{table.where(lines[doubtful[0]])}: {show(doubtful[0])} could be {readings['.']:g} or {readings[',']:g}, "
        "and the other prices do not settle it. Pass --decimal . or --decimal , to name the decimal mark."
    )


def _check_thousands(
    table: Table, texts: dict[str, dict[str, float]], prices: dict[Cell, float], lines: dict[Cell, int]
) -> None:
    """Refuse a 27,735 among prices like 27.64, which would otherwise come out a thousand times too large."""
    grouped = {text for text, readings in texts.items() if abs(prices[text]) > min(map(abs, readings.values()))}
    others = [abs(price) for cell, price in prices.items() if cell not in grouped]
    if grouped and others:
        largest = max(grouped, key=lambda text: abs(prices[text]))
        if abs(prices[largest]) > 100 * median(others):
            raise InputError(
                f"{table.where(lines[largest])}: {show(largest)} reads as {prices[largest]:g} among prices near "
                f"{median(others):g}. Use one decimal mark throughout, or pass --decimal to confirm it."
            )
