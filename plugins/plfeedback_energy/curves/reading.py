"""From a file to its quotes, and from the quotes of one trade date to a curve."""

from datetime import date
from pathlib import Path

from plfeedback import InputError
from plfeedback_energy.curves.columns import NoPricesError
from plfeedback_energy.curves.delimited import split_text
from plfeedback_energy.curves.forward import ForwardCurve
from plfeedback_energy.curves.long import read_long
from plfeedback_energy.curves.overlaps import daily_prices
from plfeedback_energy.curves.quotes import Hints, Quote
from plfeedback_energy.curves.spacing import price_by_period
from plfeedback_energy.curves.table import Table
from plfeedback_energy.curves.text import decode, read_bytes
from plfeedback_energy.curves.wide import read_wide
from plfeedback_energy.curves.workbook import read_sheets

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_curve(
    path: Path,
    *,
    as_of: date | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    column: str | None = None,
    sheet: str | None = None,
) -> ForwardCurve:
    """Read a forward curve from a CSV, TSV or xlsx file. An ambiguous file raises `InputError` naming the setting.

    Args:
        as_of: The trade date to take from a history of curves.
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/04/2025.
        decimal: `.` or `,`, for prices such as 1,234.
        column: The name or number, from 1, of the column of prices.
        sheet: The name of a workbook's sheet.
    """
    table, quotes = read_quotes(path, Hints(date_order, decimal, column, sheet))
    quotes = _traded_on(table, quotes, as_of)
    periods = price_by_period(table, quotes)
    daily = daily_prices({period: quote.price for period, quote in periods.items()}, table.source)
    if any(isinstance(quote.delivery, date) and period.days > 1 for period, quote in periods.items()):
        table.notes.append("Rows dated a month apart each cover their month.")
    return ForwardCurve(daily, table.source, tuple(table.notes), quotes[0].traded or as_of, table.unit)


def read_quotes(path: Path, hints: Hints) -> tuple[Table, list[Quote]]:
    """Every quote in a file, with the table that they came from. The content decides the format, not the name."""
    data, source = read_bytes(path), str(path)
    if data.startswith(_ZIP):
        return _read_workbook(read_sheets(data, source, hints.sheet), source, hints)
    if data.startswith(_OLD_OFFICE):
        raise InputError(f"{source} is an old xls workbook, or has a password. Save it as plain xlsx or CSV.")
    if hints.sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheet {hints.sheet!r}. Leave out --sheet.")
    table = split_text(decode(data, source), source)
    return table, _quotes(table, hints)


def _quotes(table: Table, hints: Hints) -> list[Quote]:
    if not table.rows:
        raise NoPricesError(table.source, "is empty")
    return read_wide(table, hints) or read_long(table, hints)


def _read_workbook(sheets: dict[str, Table], source: str, hints: Hints) -> tuple[Table, list[Quote]]:
    outcomes: dict[str, list[Quote] | InputError] = {}
    for name, table in sheets.items():
        try:
            outcomes[name] = _quotes(table, hints)
        except NoPricesError:
            continue
        except InputError as error:  # A sheet with a mistake in it may still be the one that is meant.
            outcomes[name] = error
    if not outcomes:
        raise InputError(
            f"{NoPricesError(source)} Formulas count once a spreadsheet has saved their values, "
            "and a hidden sheet once --sheet names it."
        )
    if len(outcomes) > 1:
        raise InputError(f"{source} has prices on the sheets {', '.join(map(repr, outcomes))}. Pass --sheet with one.")
    name, outcome = outcomes.popitem()
    if isinstance(outcome, InputError):
        raise outcome
    return sheets[name], outcome


def _traded_on(table: Table, quotes: list[Quote], as_of: date | None) -> list[Quote]:
    days = sorted({quote.traded for quote in quotes if quote.traded})
    if not days:
        if as_of:
            table.notes.append("The file has no trade dates, so --as_of only dates the curve.")
        return quotes
    if as_of is None and len(days) > 1:
        raise InputError(
            f"{table.source} holds {len(days):,} curves, traded from {days[0]} to {days[-1]}. "
            f"Choose one, as with --as_of {days[-1]}."
        )
    chosen = as_of or days[0]
    if chosen not in days:
        nearest = [day for day in days if day < chosen][-1:] + [day for day in days if day > chosen][:1]
        raise InputError(
            f"{table.source} has no curve traded on {chosen}. "
            f"Pass --as_of with a date that it has, such as {' or '.join(map(str, nearest))}."
        )
    table.notes.append(f"This is the curve traded on {chosen}.")
    return [quote for quote in quotes if quote.traded == chosen]
