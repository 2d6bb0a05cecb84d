"""How much input the reader accepts. Each limit is well above a 30-year daily history of 60 contracts."""

from datetime import date

from plfeedback import InputError

MAX_FILE_BYTES = 32_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_ROWS = 500_000
MAX_CELLS = 2_000_000
MAX_COLUMNS = 2_000
MAX_SPAN_YEARS = 100
MAX_PRICE = 1e12
YEARS = range(1900, 2200)


def check_size(source: str, rows: int = 0, cells: int = 0, columns: int = 0) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (cells, MAX_CELLS, "cells"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if count > limit:
            raise InputError(f"{source} has more than {limit:,} {what}, the limit. Save only the prices you need.")


def check_span(source: str, first: date, last: date) -> None:
    if first.year not in YEARS or last.year not in YEARS:
        raise InputError(f"{source} runs from {first} to {last}, outside {YEARS[0]} to {YEARS[-1]}. Correct the dates.")
    if (last - first).days > MAX_SPAN_YEARS * 365.25:
        raise InputError(
            f"{source} runs from {first} to {last}, more than the limit of {MAX_SPAN_YEARS} years. "
            "Look for a mistyped year."
        )
