"""Unpacks files, and gathers the tables that share a header into one sheet."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.curves.delimited import find_separator, split_lines
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.curves.table import Cell, Table, show
from plfeedback_energy.curves.text import decode, read_bytes
from plfeedback_energy.curves.workbook import is_workbook, read_sheets
from plfeedback_energy.notes import about
from plfeedback_energy.power.cells import time_parts
from plfeedback_energy.power.layout import Layout, find_layout
from plfeedback_energy.power.sheet import Line, Sheet

MAX_BYTES = 250_000_000
_DEEPEST = 3


def read_files(paths: Sequence[Path], hints: Hints) -> list[Sheet]:
    """Files with one header are read as one, so that each helps to settle the others' dates and numbers."""
    groups: dict[tuple[Cell | None, ...], list[tuple[Table, Layout]]] = {}
    skipped: list[Finding] = []
    for path in paths:
        found = [(table, find_layout(lines, table.source, hints)) for table, lines in _tables(path, hints)]
        if not any(layout for _, layout in found):
            raise InputError(
                f"{path} has no row with both a time and a price. Save it as CSV or xlsx, with rows such as "
                "2025-04-01 00:00,27.64."
            )
        for table, layout in found:
            if layout:
                groups.setdefault((table.separator, *layout.header), []).append((table, layout))
            else:
                skipped.append(about(table.source, "rows_read", "It has no prices, and was left out."))
    sheets = [_sheet(group) for group in groups.values()]
    sheets[0].notes += skipped
    return sheets


def _sheet(group: list[tuple[Table, Layout]]) -> Sheet:
    (first, layout), files = group[0], [table.source for table, _ in group]
    source = first.source + f" and {len(group) - 1:,} more" * (len(group) > 1)
    notes = [note for table, _ in group for note in table.notes][:1]
    sheet = Sheet(source, [], first.separator, first.row_word, notes=notes, titles=layout.titles, files=files)
    sheet.fill(layout.header, layout.subheader, [each.body for _, each in group], layout.added)
    for column in sheet.columns[len(layout.header) :] if any(layout.header) else ():
        if (numbers := column.each(is_number)).any():
            row = int(numbers.argmax())
            raise InputError(
                f"{sheet.where(row)}: {show(column.at(row))} stands beyond the last heading. If a comma has split a "
                "price, put the prices in quotation marks. If not, give the column a heading."
            )
    return sheet


def _tables(path: Path, hints: Hints) -> Iterator[tuple[Table, Iterator[Line]]]:
    size = 0
    for source, data in _unpacked(str(path), read_bytes(path, MAX_BYTES), _DEEPEST):
        if (size := size + len(data)) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than {MAX_BYTES // 10**6} MB, the limit. Save the part you need.")
        if is_workbook(data):
            yield from ((table, iter(table.rows)) for table in read_sheets(data, source, hints.sheet).values())
        elif hints.sheet is not None:
            raise InputError(f"{source} is not a workbook, so it has no sheet {hints.sheet!r}. Leave out --sheet.")
        else:
            text, notes = decode(data, source)
            text, separator = find_separator(text, source, 5_000, lambda cell: any(time_parts(cell)))
            yield Table(source, [], separator, notes=notes), split_lines(text, separator, source)


def _unpacked(source: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
    """The files in an archive, or the file itself. The content decides, not the name."""
    try:
        if depth and len(data) <= MAX_BYTES and data.startswith(b"\x1f\x8b"):
            yield from _unpacked(source, gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1), depth - 1)
            return
        if depth and len(data) <= MAX_BYTES and data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # Workbooks are archives too.
                for name in sorted(archive.namelist()):
                    if not name.endswith("/") and not Path(name).name.startswith("."):
                        yield from _unpacked(f"{source}/{name}", archive.open(name).read(MAX_BYTES + 1), depth - 1)
                return
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{source} cannot be unpacked: {error}. Download it again, or unpack it yourself.") from None
    yield source, data
