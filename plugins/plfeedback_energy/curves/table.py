"""The cells of a text file or a worksheet."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

Cell = str | float

_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\u00ad]")
_PLAIN = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return str(self.at(0)).startswith(("#", "//"))


@dataclass
class Table:
    """Rows that are not empty, with what a message needs to point at one."""

    source: str
    rows: list[Row]
    separator: str | None = None
    row_word: str = "line"
    notes: list[str] = field(default_factory=list)
    unit: str = ""

    def where(self, number: int) -> str:
        return f"{self.source}, {self.row_word} {number}"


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


def show(cell: Cell) -> str:
    """A cell as a message quotes it."""
    text = cell if isinstance(cell, str) else f"{cell:.12g}"
    return repr(text if len(text) <= 40 else text[:37] + "...")
