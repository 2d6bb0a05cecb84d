"""The sheets of an xlsx or xls workbook as tables."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.limits import MAX_CELLS, MAX_UNPACKED_BYTES, check_size
from plfeedback_energy.curves.table import Cell, Row, Table, clean

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXCEL_ROWS = 1_048_576


class _Sheet(NamedTuple):
    """Each cell is its value and, for a date, its number format."""

    title: str
    visible: bool
    rows: Iterable[list[tuple[object, str]]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def read_sheets(data: bytes, source: str, sheet: str | None) -> dict[str, Table]:
    """The named sheet, or else every visible one. Formulas give the values that were saved with them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not affect values.
            sheets = _xlsx_sheets(data, source) if data.startswith(_ZIP) else _xls_sheets(data)
            return _tables(_select(sheets, sheet, source), source)
    except InputError:
        raise
    except Exception as error:  # A damaged file can raise nearly anything.
        raise InputError(
            f"{source} is damaged, has a password, or is not an Excel workbook ({type(error).__name__}). "
            "Save it as plain xlsx or CSV."
        ) from None


def _xlsx_sheets(data: bytes, source: str) -> list[_Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{source} unpacks to more than {MAX_UNPACKED_BYTES // 10**6} MB, the limit. "
                "Save the sheet with the prices on its own."
            )

    def rows(sheet: Any) -> Iterator[list[tuple[object, str]]]:
        sheet.reset_dimensions()  # Writers often declare a wrong size.
        for row in sheet.iter_rows():
            yield [(cell.value, cell.number_format if isinstance(cell.value, date) else "") for cell in row]

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    return [_Sheet(sheet.title, sheet.sheet_state == "visible", rows(sheet)) for sheet in book.worksheets]


def _xls_sheets(data: bytes) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def read(cell: Any) -> tuple[object, str]:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return moment if cell.value > 1 else moment.time(), shown
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value], ""
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else None if cell.value == "" else cell.value, ""

    return [
        _Sheet(sheet.name, not sheet.visibility, ([*map(read, row)] for row in sheet.get_rows()))
        for sheet in book.sheets()
    ]


def _select(sheets: list[_Sheet], name: str | None, source: str) -> list[_Sheet]:
    if name is None:
        return [sheet for sheet in sheets if sheet.visible]
    for sheet in sheets:
        if sheet.title.strip().casefold() == name.strip().casefold():
            return [sheet]
    choices = ", ".join(repr(sheet.title) for sheet in sheets)
    raise InputError(f"{source} has no sheet {name!r}. Pass --sheet with one of: {choices}.")


def _tables(sheets: list[_Sheet], source: str) -> dict[str, Table]:
    tables = {}
    cells = visited = 0
    for sheet in sheets:
        rows: list[Row] = []
        shown_as_months = []
        for number, stored in enumerate(sheet.rows, 1):
            # Empty cells are cheap but not free, and a tiny file can declare billions of them.
            visited += len(stored) + 4
            if number > _EXCEL_ROWS or visited > 5 * MAX_CELLS:
                raise InputError(f"{source} has cells far outside its table. Copy the prices to a new workbook.")
            filled = {column: cell for column, cell in enumerate(stored) if cell[0] is not None}
            if not filled:
                continue
            values: list[Cell] = [""] * (max(filled) + 1)
            for column, (value, number_format) in filled.items():
                values[column] = _value(value)
                if isinstance(value, date) and _hides_day(number_format):
                    shown_as_months.append((values, column, value))
            cells += len(values)
            check_size(source, len(rows), cells, len(values))
            rows.append(Row(number, values))
        # Excel stores a typed "Apr-25" as the first of April.
        if all(day.day == 1 for *_, day in shown_as_months):
            for values, column, day in shown_as_months:
                values[column] = f"{day:%Y-%m}"
        tables[sheet.title] = Table(f"{source}, sheet {sheet.title!r}", rows, row_word="row", sheet=sheet.title)
    return tables


def _value(value: object) -> Cell:
    if isinstance(value, datetime):  # Hours that were filled down drift by milliseconds.
        value = (value + timedelta(milliseconds=500)).replace(microsecond=0)
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return clean(str(value))


def _hides_day(number_format: str) -> bool:
    codes = re.sub(r'\[[^]]*]|"[^"]*"', "", number_format).lower()
    return "m" in codes and "y" in codes and "d" not in codes
