"""The cells of a text file or a worksheet."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from plfeedback.toolkit import Finding
from plfeedback_energy.notes import about

Cell = str | float

_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|NV|#{2,})")
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\u00ad]")
_PLAIN = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return str(self.at(0)).startswith(("#", "//")) and not (
            _SPREADSHEET_ERROR.fullmatch(str(self.at(0))) and len(self.cells) > 1
        )


@dataclass
class Table:
    """Rows that are not empty, with what a message needs to point at one."""

    source: str
    rows: list[Row]
    separator: str | None = None
    row_word: str = "line"
    sheet: str = ""
    notes: list[Finding] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # The flags that had something to settle.

    def where(self, number: int) -> str:
        return f"{self.source}, {self.row_word} {number}"

    def note(self, code: str, message: str) -> None:
        if (note := about(self.source, code, message)) not in self.notes:
            self.notes.append(note)


def clean(text: str) -> str:
    """A cell without padding, typographic variants, or the wrapping that makes a spreadsheet keep it as text."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).translate(_PLAIN)
    text = text.strip()
    if text.startswith(("'", '"', '="')):
        text = text.removeprefix("=").strip("'\" ")
    return text


def fold(text: str) -> str:
    """Lower case without accents."""
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return text.lower()


@lru_cache(maxsize=4096)
def words(heading: Cell) -> str:
    """`lastPrice (EUR)` as `last price eur`."""
    return " ".join(re.findall(r"[a-z]+|\d+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading)[:200]))))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.13g}"


def show(cell: Cell) -> str:
    """A cell as a message quotes it."""
    text = as_text(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
