"""The sheets of an xlsx workbook as tables."""

import io
import re
import warnings
import zipfile
from datetime import date
from typing import Any

from plfeedback import InputError
from plfeedback_energy.curves.limits import MAX_CELLS, MAX_UNPACKED_BYTES, check_size
from plfeedback_energy.curves.table import Cell, Row, Table, clean

_EXCEL_ROWS = 1_048_576


def read_sheets(data: bytes, source: str, sheet: str | None) -> dict[str, Table]:
    """The named sheet, or else every visible one. Formulas give the values that were saved with them."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{source} unpacks to more than {MAX_UNPACKED_BYTES // 10**6} MB, the limit. "
                    "Save the sheet with the prices on its own."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not affect values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _tables(_select(book.worksheets, sheet, source), source)
    except InputError:
        raise
    except Exception as error:  # A damaged archive can raise nearly anything.
        raise InputError(
            f"{source} is damaged, or is not an xlsx workbook ({type(error).__name__}). Save it as xlsx or CSV."
        ) from None


def _select(sheets: list[Any], name: str | None, source: str) -> list[Any]:
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        if sheet.title.strip().casefold() == name.strip().casefold():
            return [sheet]
    choices = ", ".join(repr(sheet.title) for sheet in sheets)
    raise InputError(f"{source} has no sheet {name!r}. Pass --sheet with one of: {choices}.")


def _tables(sheets: list[Any], source: str) -> dict[str, Table]:
    tables = {}
    cells = visited = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # Writers often declare a wrong size.
        rows: list[Row] = []
        shown_as_months = []
        for number, stored in enumerate(sheet.iter_rows(), 1):
            # Empty cells are cheap but not free, and a tiny file can declare billions of them.
            visited += len(stored) + 4
            if number > _EXCEL_ROWS or visited > 5 * MAX_CELLS:
                raise InputError(f"{source} has cells far outside its table. Copy the prices to a new workbook.")
            filled = {column: cell for column, cell in enumerate(stored) if cell.value is not None}
            if not filled:
                continue
            values: list[Cell] = [""] * (max(filled) + 1)
            for column, cell in filled.items():
                values[column] = _value(cell.value)
                if isinstance(cell.value, date) and _hides_day(cell.number_format):
                    shown_as_months.append((values, column, cell.value))
            cells += len(values)
            check_size(source, len(rows), cells, len(values))
            rows.append(Row(number, values))
        # Excel stores a typed "Apr-25" as the first of April.
        if all(day.day == 1 for *_, day in shown_as_months):
            for values, column, day in shown_as_months:
                values[column] = f"{day:%Y-%m}"
        tables[sheet.title] = Table(f"{source}, sheet {sheet.title!r}", rows, row_word="row")
    return tables


def _value(value: object) -> Cell:
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return clean(str(value))


def _hides_day(number_format: str) -> bool:
    codes = re.sub(r'\[[^]]*]|"[^"]*"', "", number_format).lower()
    return "m" in codes and "y" in codes and "d" not in codes
