"""Chooses the rows of one market and the column of its prices, by what headings and cells mean."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves import numbers, units
from plfeedback_energy.curves.filters import cell_key
from plfeedback_energy.curves.frame import flag_for, listing, shortened
from plfeedback_energy.curves.headings import number_kind, text_kind
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.table import as_text, show, words
from plfeedback_energy.power.sheet import Column, Sheet
from plfeedback_energy.power.times import is_yes

_PRICE = r"price|preis|prijs|prix|precio|preco|prezz|pris\b|hinta|\b(cen[ay]|lb?mp|rrp|spp|mcp|smp|hoep|usep|pun|prc)\b"
_AUCTION = r"\b((el)?spot|rt|da|dam|rtm|real ?time|day ?ahead|intraday|imbalance)\b"
_QUANTITY = r"demand|\b([kmg] ?wh?|load|generation|quantity)\b"
_COMPONENT = r"congest|\b(loss(es)?|mcc|mcl|mlc|mce|cc|ec|m?ghg|component|adder)\b"
_NO_PRICE = (
    r"\b(id|ptid|nr|no|nbr|number|pos|group|index|unnamed|version|revision|sequence|voltage|year|month|day|week(day)?"
    r"|hour|minutes?|resolution|duration|temperature)\b"
)
_MARKET = r"\b(name|p?node|pnodeid|regionid|bzn|bidding|market|mapcode|gebiet)\b"
VERSION = r"\b(version|revision)\b"


def select_rows(sheet: Sheet, filters: Mapping[str, list[str]], times: Sequence[Column]) -> None:
    """Keep the rows that --where names, of whole prices, and not superseded. Refuse those of several markets."""
    chosen = []
    for name, values in filters.items():
        chosen.append(column := sheet.named(name, "where"))
        if missing := [value for value in values if cell_key(value) not in map(cell_key, column.cells)]:
            raise InputError(
                f"{sheet.source} has no row with {missing[0]!r} in column {column.name}. "
                f"Pass --where with one of: {listed(column)}."
            )
        sheet.keep(np.isin(column.each(cell_key, str), [cell_key(value) for value in values]))
    free = [column for column in sheet.columns if column not in (*chosen, *times)]
    for column in free:
        stale = None
        if column.says(r"\b(current|latest|superseded|obsolete)\b") and len(column.cells) == 2:
            stale = column.each(is_yes) == column.says("superseded|obsolete")
            what = "Superseded rows"
        elif 1 < len(column.cells) < 9 and any(re.search(_COMPONENT, words(cell)) for cell in column.cells):
            stale = column.each(lambda cell: bool(re.search(rf"{_COMPONENT}|\b(energy|ene|cong)\b", words(cell))))
            what = "Rows with a part of the price"
        if stale is not None and stale.any() and not stale.all():
            sheet.note("rows_read", f"{what}, by column {column.name}, were left out: {sheet.some(stale)}.")
            sheet.keep(~stale)
    markets = [c for c in free if (text_kind(c.heading) == "market" or c.says(_MARKET)) and not _holds_amounts(c)]
    for column in sorted(markets, key=lambda column: (column.mostly(is_number), column.says("type"))):
        if len({cell_key(cell) for cell in column.cells if not is_blank(cell)}) > 1:
            raise InputError(
                f"{sheet.source} mixes {listed(column)} in column {column.name}. "
                f"Pick the rows of one, as with {flag_for('where', column, column.at(0))}."
            )


def listed(column: Column) -> str:
    return shortened([show(cell) for cell in column.cells[:13]])


def _holds_amounts(column: Column) -> bool:
    """Whether a column that is headed like a place holds something else than its name or number."""
    if column.mostly(is_number):
        return not column.says(r"\b(id|pnodeid|ptid)$")
    of_time = r"\b(load|shape|profile|time|(week)?day|month|hour|period|peak|file)\b"
    return column.says(of_time) and not column.says("load zone")


def _merit(column: Column) -> int:
    """2 for a column that is headed as a price, 1 for one that may hold prices, and 0 for any other."""
    heading = f"{column.heading} {column.subheading}"
    if column.says(_COMPONENT) or column.says(r"volum|forecast|\b(id|flag|code)\b"):
        return 0
    if column.says(_PRICE) or units.unit_of_heading(heading).currency:
        return 2
    if re.search(_QUANTITY, words(heading)):
        return 0
    if column.says(_AUCTION):
        return 2
    counts_rows = column.number == 1 and column.mostly(lambda cell: as_text(cell).isdigit())
    is_id = column.says("id$") and len(column.cells) == 1
    return int(not is_id and not column.says(_NO_PRICE) and number_kind(column.heading) != "volume" and not counts_rows)


def price_columns(
    sheet: Sheet, name: str | None, forecast_name: str | None, times: Sequence[Column]
) -> tuple[Column, Column | None]:
    """The columns of prices and of forecasts."""
    numeric = [column for column in sheet.columns if column not in times and column.mostly(is_number)]
    priced = [column for column in numeric if _merit(column) == 2]
    forecast = None if forecast_name is None else sheet.named(forecast_name, "forecast_column", priced)
    if name is not None:
        column = sheet.named(name, "column", priced)
        if column is forecast:
            raise InputError(f"--column and --forecast_column both name column {column.name}. Name two columns.")
        for each in filter(None, (column, forecast)):
            if each not in numeric:
                raise InputError(
                    f"{sheet.source} has no prices in column {each.name}. Name one of: {listing(numeric)}."
                )
        return column, forecast
    numeric = [column for column in numeric if column is not forecast]
    best = [c for c in priced if c is not forecast] or [column for column in numeric if _merit(column) == 1]
    if any(column.says(_COMPONENT) for column in numeric):  # Beside losses and congestion, energy is the third part.
        best = [column for column in best if not column.says(r"\benergy\b")] or best
    if not best and _rows_say_price(sheet):
        best = [column for column in numeric if not column.says(_NO_PRICE)]
    if not best or any(not np.array_equal(c.each(as_text, object), best[0].each(as_text, object)) for c in best[1:]):
        choices = listing(best or numeric or sheet.columns)
        raise InputError(
            f"{sheet.source} has {'several columns' if best else 'no column that is headed as one'} of prices. "
            f"Pass --column with the name or number of one of: {choices}."
        )
    if others := [column for column in numeric if column is not best[0]]:
        sheet.note("columns_read", f"Prices are from column {best[0].name}, not {listing(others)}. --column chooses.")
    return best[0], forecast


def _rows_say_price(sheet: Sheet) -> bool:
    """Whether the rows are labelled as prices, so that their numbers are, whatever heads them."""
    return any(len(column.cells) == 1 and re.search(_PRICE, words(column.cells[0])) for column in sheet.columns)


def read_column(sheet: Sheet, column: Column, hints: Hints) -> tuple[np.ndarray, str]:
    """Each row's price for a MWh, NaN where it has none, and the currency."""
    _, firsts = np.unique(column.codes, return_index=True)
    filled = [(row, cell) for row, cell in zip(firsts.tolist(), column.cells, strict=True) if not is_blank(cell)]
    values = numbers.read_prices(sheet, filled, hints.decimal)
    prices = column.each(lambda cell: values.get(cell, np.nan), float)
    if (unread := np.isnan(prices) & ~column.each(is_blank)).any():
        raise numbers.not_a_price(sheet, row := int(unread.argmax()), column.at(row))
    unit = _unit(sheet, column)
    currency, factor = units.main_currency(unit.currency)
    if (per_mwh := units.volume_ratio("MWh", unit.volume)) is None and not _rows_say_price(sheet):
        sheet.note("doubtful_units", f"column {column.name} is in {unit}, but was read as money for a MWh.")
    if (factor := factor * (per_mwh or 1)) != 1:
        sheet.note("units_read", f"Prices in {unit} were multiplied by {factor:g}, to be for a MWh.")
        prices = (prices * factor).round(9)
    return prices + 0.0, currency


def _unit(sheet: Sheet, column: Column) -> units.Unit:
    """The nearest statement wins: a price's own cell, its heading, a column of units, or a title."""
    in_cells = {units.unit_of_price(as_text(cell)) for cell in column.cells[:200] if not is_blank(cell)}
    found = [*in_cells, units.unit_of_heading(column.heading), units.unit_of_heading(column.subheading)]
    for other in sheet.columns:
        if text_kind(other.heading) in ("unit", "currency") and not other.mostly(is_number):
            listed_units = {units.read_unit(as_text(cell)) for cell in other.cells if not is_blank(cell)}
            if len(listed_units) > 1:
                raise InputError(
                    f"{sheet.source} mixes {listed(other)} in column {other.name}. "
                    f"Pick the rows of one, as with {flag_for('where', other, other.at(0))}."
                )
            found += listed_units
    found += [unit for title in sheet.titles if (unit := units.find_unit(title)).currency]
    return units.Unit(*(next(filter(None, parts), "") for parts in zip(*found, strict=True)))
