"""A long table held by column, each distinct cell once, so that millions of rows cost few parses."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice, zip_longest
from typing import Any

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves import frame
from plfeedback_energy.curves.limits import check_size
from plfeedback_energy.curves.numbers import is_blank
from plfeedback_energy.curves.table import Cell, Table, clean, words

MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000

Line = tuple[int, Sequence[Cell]]


@dataclass(eq=False)
class Column(frame.Column):
    """`cells` has the distinct cells, and `codes` each row's index among them. `pieces` are parts of its cells."""

    codes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))
    pieces: list["Column"] = field(default_factory=list)

    def at(self, row: int) -> Cell:
        return self.cells[self.codes[row]]

    def each(self, read: Callable[[Any], object], dtype: type = bool) -> np.ndarray:
        """What a function makes of each row's cell."""
        return np.array([read(cell) for cell in self.cells], dtype)[self.codes]

    def recoded(self, cells: Iterable[Cell]) -> "Column":
        """The column with another cell for each of its distinct ones."""
        index: dict[Cell, int] = defaultdict(count().__next__)
        codes = np.fromiter(map(index.__getitem__, cells), np.int32)[self.codes]
        return replace(self, cells=list(index), codes=codes, pieces=[])

    def mostly(self, test: Callable[[Cell], object]) -> bool:
        """Whether most of the cells that are not blank pass a test, judged by rows from all along the column."""
        rows = self.codes[:: len(self.codes) // 60 + 1].tolist()
        sample = [cell for code in rows if not is_blank(cell := self.cells[code])]
        sample = sample or [cell for cell in self.cells[:60] if not is_blank(cell)]
        return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)

    def says(self, pattern: str) -> bool:
        return bool(re.search(pattern, words(self.heading)))


@dataclass
class Sheet(Table):
    """The rows of all the files that share a header. Row `r` is line `lines[r]` of the file `files[parts[r]]`."""

    columns: list[Column] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    parts: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def where(self, number: int) -> str:
        return f"{self.files[self.parts[number]]}, {self.row_word} {self.lines[number]}"

    def some(self, rows: np.ndarray) -> str:
        """`line 3`, or `line 3 and 2 more`, for a mask of rows."""
        first, others = int(rows.argmax()), int(rows.sum()) - 1
        line = self.where(first) if self.files[1:] else f"{self.row_word} {self.lines[first]}"
        return line + f" and {others:,} more" * bool(others)

    def keep(self, rows: np.ndarray) -> None:
        if rows.all():
            return
        self.parts, self.lines = self.parts[rows], self.lines[rows]
        for column in (each for whole in self.columns for each in (whole, *whole.pieces)):
            used, column.codes = np.unique(column.codes[rows], return_inverse=True)
            column.cells = [column.cells[code] for code in used.tolist()]

    def named(self, name: str, flag: str, preferred: Sequence[Column] = ()) -> Column:
        """A column by its heading, its number, or words that only its heading has."""
        found: Sequence[Any] = frame.matching(self.columns, name)
        if not found and words(name):
            found = [column for column in self.columns if f" {words(name)} " in f" {words(column.heading)} "]
            found = [column for column in found if column in preferred] or found
        if len(found) != 1:
            raise InputError(
                f"{self.source} has {'several columns' if found else 'no column'} called {name!r}. "
                f"Pass --{flag} with the name or number of one of: {frame.listing(found or self.columns)}."
            )
        return found[0]

    def fill(
        self, header: Sequence[Cell], subheader: Sequence[str], bodies: Sequence[Iterator[Line]], added: int
    ) -> None:
        """Take the rows of each file, a few at a time, since rows held as lists take ten times the memory."""
        indexes: list[dict[Cell, int]] = []
        codes: list[list[np.ndarray]] = []
        lines, parts, size = [], [], 0
        for part, body in enumerate(bodies):
            while chunk := list(islice(body, 500)):
                numbers, rows = zip(*chunk, strict=True)
                columns = list(zip_longest(*rows, fillvalue=""))
                check_size(self.source, columns=len(columns))
                while len(indexes) < max(len(columns), len(header)):
                    indexes.append(defaultdict(count(1).__next__, {"": 0}))
                    codes.append([np.zeros(size, np.int32)])
                for index, column, cells in zip_longest(indexes, codes, columns):
                    column.append(np.fromiter(map(index.__getitem__, cells or [""] * len(rows)), np.int32))
                lines.append(np.array(numbers, np.int32))
                parts.append(np.full(len(rows), part, np.int32))
                if (size := size + len(rows)) > MAX_ROWS or size * len(indexes) > MAX_CELLS:
                    raise InputError(
                        f"{self.source} has more than {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, the limit. "
                        "Save only the prices you need."
                    )
        self.lines, self.parts = np.concatenate(lines), np.concatenate(parts)
        for number, (index, column) in enumerate(zip(indexes, codes, strict=True)):
            named = frame.new_column(max(number + 1 - added, 0), header[number] if number < len(header) else "", [])
            raw = Column(**vars(named), codes=np.concatenate(column))
            raw.name = raw.name if raw.number else repr(raw.heading)
            raw.subheading = subheader[number] if number < len(subheader) else ""
            raw.cells = list(index)
            index.clear()
            cleaned = [clean(cell) if isinstance(cell, str) else cell for cell in raw.cells]
            self.columns.append(raw if cleaned == raw.cells else raw.recoded(cleaned))
        for each in self.columns:  # The blank that stands ready for short rows, if no row needed it.
            if each.codes.all():
                each.cells, each.codes = each.cells[1:], each.codes - 1
        self.keep(np.logical_or.reduce([each.each(lambda cell: cell != "") for each in self.columns]))
