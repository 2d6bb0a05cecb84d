"""Splits text into cells, at whichever separator yields the most dates and numbers."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice

from plfeedback import InputError
from plfeedback_energy.curves.labels import parse_label, split_range
from plfeedback_energy.curves.limits import check_size
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, Row, Table, clean
from plfeedback_energy.curves.tenors import parse_time

# In order of preference: a comma also occurs inside numbers and dates, and a space inside product names.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_WHOLE_ROW = re.compile(r'^"((?:[^"\n]|"")*+)"[,;\t ]*$', re.MULTILINE)
_SAMPLE_CHARACTERS = 50_000


def split_text(text: str, source: str) -> Table:
    check_size(source, rows=text.count("\n") // 2)  # Some exports put an empty line after every row.
    text, separator = find_separator(text, source)
    check_size(source, cells=text.count(separator) if separator != " " else 0)
    rows, cells = [], 0
    for row in _rows(text, separator, source):
        rows.append(row)
        cells += len(row.cells)
        check_size(source, len(rows), cells, len(row.cells))
    return Table(source, rows, separator)


def find_separator(
    text: str, source: str, characters: int = _SAMPLE_CHARACTERS, is_time: Callable[[Cell], object] | None = None
) -> tuple[str, str]:
    """The text as it is to be split, and its separator. `is_time` tells a time, if the labels of curves will not do."""
    hint = re.match(r'"?sep=([,;|\t])"?\n', text)
    scores = {
        (mark, unwrapped): _score(sample, mark, source, is_time)
        for unwrapped, sample in enumerate(dict.fromkeys([text[:characters], _unwrap(text[:characters])]))
        for mark in ([hint[1]] if hint else _SEPARATORS)
    }
    separator, unwrapped = max(scores, key=scores.__getitem__)
    return _unwrap(text) if unwrapped else text, separator


def split_lines(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line, and its cells as they are written."""
    return _spaced(text) if separator == " " else _quoted(text, separator, source)


def _unwrap(text: str) -> str:
    """Undo a spreadsheet that took each row for one cell, and saved it in quotation marks."""
    return _WHOLE_ROW.sub(lambda match: match[1].replace('""', '"'), text)


def _score(sample: str, separator: str, source: str, is_time: Callable[[Cell], object] | None) -> tuple[int, int]:
    labels = numbers = 0
    try:
        for row in islice(_rows(sample, separator, source), 300):
            if len(row.cells) > 1:
                priced = any(map(is_number, row.cells))
                # A name such as Q4 may be the first word of a longer one.
                parse = is_time or (parse_time if priced and separator != " " else parse_label)
                labels += any(parse(cell) or split_range(cell) for cell in row.cells)
                numbers += priced
    except InputError:
        # The full read reports a stray quotation mark, which must not hand the win to a wrong separator.
        if '"' in sample:
            return _score(sample.replace('"', ""), separator, source, is_time)
    return labels + numbers, labels


def _rows(text: str, separator: str, source: str) -> Iterator[Row]:
    for number, cells in split_lines(text, separator, source):
        if any(cleaned := [clean(cell) for cell in cells]):
            yield Row(number, [*cleaned])


def _quoted(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and any(_holds_rows(cell, separator) for cell in cells):
                raise InputError(f"{source}, line {number}: a quotation mark is not closed. Close it or remove it.")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {number}: a cell is far too long. Close its quotation mark, or save the file as CSV."
        ) from None


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines has swallowed rows of prices, as opposed to being a long remark."""
    rows = (line.split(separator) for line in cell.split("\n")[1:4])
    return any(any(map(parse_label, row)) and any(map(is_number, row)) for row in rows)


def _spaced(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        aligned = re.split(r"\s{2,}", line.strip())
        name_and_price = line.rsplit(maxsplit=1)
        if len(aligned) > 1:
            yield number, aligned
        else:
            yield number, name_and_price if name_and_price and parse_time(clean(name_and_price[0])) else line.split()
