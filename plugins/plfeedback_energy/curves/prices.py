"""Each row's price, from the columns of prices, bids and asks, and the unit that the file states for it."""

from plfeedback import InputError
from plfeedback_energy.curves.frame import PRICE_ROLES, Column, Frame, Role
from plfeedback_energy.curves.headings import number_kind
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.numbers import is_blank, read_prices
from plfeedback_energy.curves.table import as_text
from plfeedback_energy.curves.units import Unit, currency_ratio, find_unit, read_unit, unit_of_price, volume_ratio


def row_prices(frame: Frame, hints: Hints) -> list[float | None]:
    """None for a row with no quote."""
    table, columns = frame.table, frame.having(*PRICE_ROLES)
    cells = [
        (line, cell) for c in columns for line, cell in zip(frame.lines, c.cells, strict=True) if not is_blank(cell)
    ]
    values = read_prices(table, cells, hints.decimal)
    if 0 in values.values():
        table.used.add("zeros")

    def numbers(role: Role, zero_is_blank: bool) -> list[float | None]:
        known = {cell: value for cell, value in values.items() if value or not zero_is_blank}
        column = frame.first(role)
        return [known.get(cell) for cell in column.cells] if column else [None] * len(frame.lines)

    def name(rows: list[int]) -> str:
        return f"{len(rows):,}, the first in {table.row_word} {frame.lines[rows[0]]}"

    prices = numbers(Role.PRICE, hints.zeros == "blank")
    if frame.first(Role.BID):
        # Where prices go below zero, zero is one of them.
        no_quote = hints.zeros == "blank" or (hints.zeros is None and min(values.values(), default=0) >= 0)
        mids, crossed, outside = [], [], []
        for row, (bid, ask) in enumerate(zip(numbers(Role.BID, no_quote), numbers(Role.ASK, no_quote), strict=True)):
            if bid is None or ask is None:
                continue
            if (price := prices[row]) is None or (price == 0 and no_quote):
                prices[row] = float(f"{(bid + ask) / 2:.13g}")
                mids.append(row)
                crossed += [row] * (bid > ask)
            elif not bid <= price <= ask:
                outside.append(row)
        price_column = frame.first(Role.PRICE)
        if price_column is None:
            table.notes.append("Each price is the mid of the bid and the ask.")
        elif mids:
            table.notes.append(f"Rows whose price is blank or 0 take the mid of the bid and the ask: {name(mids)}.")
        if crossed:
            table.warn(f"rows have a bid above their ask: {name(crossed)}. Check them.")
        if outside and price_column and number_kind(price_column.heading) == "traded":
            table.warn(
                f"prices in column {price_column.name} lie outside the bid and the ask, and may be stale: "
                f"{name(outside)}. To take the mids, give that column the --role ignore."
            )
    if unquoted := [row for row, price in enumerate(prices) if price is None]:
        lack = "no price" if frame.first(Role.PRICE) else "no bid or no ask"
        table.notes.append(f"Quotes with {lack} were left out: {name(unquoted)}.")
    return prices


def check_zeros(frame: Frame, rows: list[int]) -> None:
    """Exchanges write 0 for a contract that did not trade. `rows` have that price, where no other is negative."""
    price, volumes = frame.first(Role.PRICE), frame.having(Role.VOLUME)
    remedy = "Pass --zeros blank if it means no quote, or --zeros price if it is one."
    for row in rows:
        idle = any(as_text(volume.cells[row]) in ("0", "") for volume in volumes)
        if idle or (price and number_kind(price.heading) in ("traded", "settlement")):
            raise InputError(f"{frame.where(row)}: the price is 0, as for a contract that did not trade. {remedy}")
    if rows:
        frame.table.warn(f"the 0 in {frame.table.row_word} {frame.lines[rows[0]]} was read as a price. {remedy}")


def stated_unit(frame: Frame) -> str:
    """From the prices' cells, their headings and any column of units, and failing those from the titles."""
    prices: list[Column] = frame.having(*PRICE_ROLES)
    stated = [unit_of_price(cell) for column in prices for cell in set(column.cells) if isinstance(cell, str)]
    stated += [find_unit(text) for column in prices for text in (column.heading, column.subheading)]
    listed = [read_unit(as_text(cell)) for column in frame.having(Role.UNIT) for cell in set(column.cells)]
    # A bare MW or MWh in a column of its own may be the size of a lot.
    sizes = [unit for unit in listed if not unit.currency and not unit.volume.endswith("W")]
    unit = _merged(frame, stated + [unit for unit in listed if unit.currency])
    titles = {find_unit(cell) for row in frame.titles for cell in row.cells if isinstance(cell, str)} - {Unit()}
    titles = {title for title in titles if title.is_complete} or titles
    if len(titles) > 1 and not unit.is_complete:
        frame.table.warn(
            f"its titles name the units {', '.join(sorted(map(str, titles)))}. Head the prices with theirs."
        )
    for fallback in (*sizes, *(titles if len(titles) == 1 else ())):
        if currency_ratio(fallback.currency, unit.currency) == 1:
            unit = Unit(unit.currency or fallback.currency, unit.volume or fallback.volume)
    return str(unit)


def _merged(frame: Frame, units: list[Unit]) -> Unit:
    merged = Unit()
    for unit in sorted(set(units), reverse=True):
        if currency_ratio(unit.currency, merged.currency) != 1 or volume_ratio(unit.volume, merged.volume) != 1:
            kind = "units" if currency_ratio(unit.currency, merged.currency) else "currencies"
            raise InputError(
                f"{frame.table.source} states its prices in different {kind}, {merged} and {unit}. Use one."
            )
        merged = Unit(merged.currency or unit.currency, merged.volume or unit.volume)
    return merged
