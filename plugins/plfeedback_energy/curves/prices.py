"""Each row's price, from the columns of prices, bids and asks, and the unit that the file states for it."""

import re
from math import isnan

from plfeedback import InputError
from plfeedback_energy.curves.frame import PRICE_ROLES, Column, Frame, Quote, Role, role_flag
from plfeedback_energy.curves.headings import number_kind, says_scale, text_kind
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.numbers import is_blank, is_number, not_a_price, read_prices
from plfeedback_energy.curves.table import Cell, as_text, show
from plfeedback_energy.curves.units import (
    Unit,
    currency_ratio,
    find_unit,
    is_per_volume,
    is_shared,
    listed_unit,
    mentioned_volume,
    multiplier_in,
    unit_entry,
    unit_of_heading,
    unit_of_price,
    unit_of_title,
    unknown_volume,
    unread_part,
    volume_ratio,
)

# What a vendor's add-in leaves in a cell for which it has no data.
_STILL_LOADING = re.compile(r"(?i)(retrieving|requesting|loading)\b|#n/a ")
_UNSCALED = re.compile(r"(?i)[x\xd7*]? ?1([.,]0+)?x?|100 ?%|units?|ones?")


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

    prices = numbers(Role.PRICE, hints.zeros == "blank")
    if frame.first(Role.BID):
        # Where prices go below zero, zero is one of them.
        no_quote = hints.zeros == "blank" or (hints.zeros is None and not any(value < 0 for value in values.values()))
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
            table.note("prices_read", "Each price is the mid of the bid and the ask.")
        elif mids:
            table.note(
                "prices_read",
                f"The price is blank or 0 in {frame.lines_of(mids)}, so the mid of the bid and the ask stands in.",
            )
        if crossed:
            table.note("doubtful_prices", f"the bid is above the ask in {frame.lines_of(crossed)}. Check both.")
        if outside and price_column and number_kind(price_column.heading) == "traded":
            table.note(
                "doubtful_prices",
                f"the price in column {price_column.name} lies outside the bid and the ask in "
                f"{frame.lines_of(outside)}, and may be stale. To take the mids, give that column the --role ignore.",
            )
    if unquoted := [row for row, price in enumerate(prices) if price is None]:
        lack = "no price" if frame.first(Role.PRICE) else "no bid or no ask"
        table.note("rows_read", f"Quotes with {lack} were left out, in {frame.lines_of(unquoted)}.")
    return prices


def readable(frame: Frame, quotes: list[Quote], wanted: list[Quote]) -> list[Quote]:
    """The wanted quotes. A cell that is no price is refused among them, and only noted among the others."""

    def cell_of(quote: Quote) -> Cell:
        cells = (column.cells[quote.row] for column in frame.having(*PRICE_ROLES))
        return next(cell for cell in cells if not is_blank(cell) and not is_number(cell))

    for quote in wanted:
        if isnan(quote.price) and not _STILL_LOADING.match(as_text(cell_of(quote))):
            raise not_a_price(frame.table, frame.lines[quote.row], cell_of(quote))
    if strays := [quote for quote in quotes if isnan(quote.price)]:
        frame.table.note(
            "rows_read",
            f"Cells that are no price were left out: {show(cell_of(strays[0]))} in "
            f"{frame.lines_of([quote.row for quote in strays])}.",
        )
    return [quote for quote in wanted if not isnan(quote.price)]


def check_zeros(frame: Frame, rows: list[int]) -> None:
    """Exchanges write 0 for a contract that did not trade. `rows` have that price, where no other is negative."""
    price, volumes = frame.first(Role.PRICE), frame.having(Role.VOLUME)
    remedy = "Pass --zeros blank if it means no quote, or --zeros price if it is one."
    for row in rows:
        idle = any(as_text(volume.cells[row]) in ("0", "") for volume in volumes)
        if idle or (price and number_kind(price.heading) in ("traded", "settlement")):
            raise InputError(f"{frame.where(row)}: the price is 0, as for a contract that did not trade. {remedy}")
    if rows:
        frame.table.note(
            "doubtful_prices", f"the 0 in {frame.table.row_word} {frame.lines[rows[0]]} was read as a price. {remedy}"
        )


def check_scale(frame: Frame) -> None:
    """Refuse prices that are said to be scaled, since `x100` tells neither whether that was done nor is yet to be."""
    cause = "may scale the prices, but does not say whether to multiply or divide. Write the prices at their true size"
    for column in frame.having(None, Role.UNIT, Role.FILTER):
        is_scale = column.role != Role.UNIT and says_scale(column.heading)
        for text in (as_text(cell) for cell in dict.fromkeys(column.cells) if not is_blank(cell)):
            factor = multiplier_in(text)
            if (is_scale and not _UNSCALED.fullmatch(text)) or (
                factor and (factor == text or column.role == Role.UNIT)
            ):
                raise InputError(
                    f"{frame.table.source}: {show(text)} in column {column.name} {cause} and remove it, or pass "
                    f"{role_flag(column, Role.IGNORED)} if they already are."
                )
    for text in _captions(frame):
        if factor := multiplier_in(text):
            raise InputError(f"{frame.table.source}: {show(factor)} in {show(text)} {cause} and remove it.")


def _captions(frame: Frame) -> list[str]:
    """The headings of the prices, and the titles and footers."""
    headings = [text for column in frame.having(*PRICE_ROLES) for text in (column.heading, column.subheading)]
    return headings + [cell for row in frame.titles for cell in row.cells if isinstance(cell, str)]


def _check_understood(frame: Frame, heading: str, text: str, column: Column | None = None) -> None:
    if text_kind(heading) in ("unit", "currency") and (rest := unread_part(text, listed_unit(heading, text))):
        raise InputError(
            f"{frame.table.source}: {show(rest)} in the unit {show(text)} is not understood, and may change what a "
            "price means. Write a currency and a volume alone, such as EUR/MWh"
            + (f", or pass {role_flag(column, Role.IGNORED)} if the prices are in the contract's." if column else ".")
        )


def stated_unit(frame: Frame) -> str:
    """From the prices' cells, their headings and any column of units, and failing those from titles and footers."""
    prices: list[Column] = frame.having(*PRICE_ROLES)
    stated = [unit_of_price(cell) for column in prices for cell in set(column.cells) if isinstance(cell, str)]
    stated += [unit_of_heading(text) for column in prices for text in (column.heading, column.subheading)]
    listed = set()
    for column in frame.having(Role.UNIT):
        if not (of_lots := number_kind(column.heading) == "volume"):
            stated.append(Unit(volume=find_unit(column.heading).volume))
        for text in (as_text(cell) for cell in dict.fromkeys(column.cells) if not is_blank(cell)):
            _check_understood(frame, column.heading, text, column)
            if (unit := listed_unit(column.heading, text)).currency or is_per_volume(text):
                stated.append(unit)
            else:
                listed.add((unit, of_lots))
    unit = _merged(frame, stated)
    texts = [cells for row in frame.titles if (cells := [cell for cell in row.cells if isinstance(cell, str) and cell])]
    for entry in filter(None, map(unit_entry, texts)):
        _check_understood(frame, *entry)
    titles = {title for cells in texts for title in unit_of_title(cells)}
    titles = {title for title in titles if title.is_complete} or titles
    if len(titles) == 2 and (both := Unit(*map(max, zip(*titles, strict=True)))).is_complete:
        titles = {both}
    if len(titles) > 1 and not unit.is_complete:
        names = ", ".join(sorted(map(str, titles)))
        frame.table.note("doubtful_units", f"its titles name the units {names}. Head the prices with theirs.")
    elif len(titles) == 1:
        (title,) = titles
        if currency_ratio(title.currency, unit.currency) == 1 or _is_minor(title, unit):
            currency = title.currency if _is_minor(title, unit) else unit.currency or title.currency
            unit = Unit(currency, unit.volume or title.volume)
        elif title.is_complete:
            frame.table.note("doubtful_units", f"its title says {title}, but its prices were read as in {unit}.")
    # A bare volume in a column of its own may be that of a lot, as MW always is. So it comes last.
    for of_lots in (False, True):
        sizes = [u for u, lots in listed if lots == of_lots and not u.volume.endswith("W")]
        if not unit.volume:
            unit = unit._replace(volume=_merged(frame, sizes).volume)
            if unit.volume and of_lots:
                frame.table.note(
                    "doubtful_units", f"its prices were read as per {unit.volume}, the unit of its volumes."
                )
    mentions = [*map(mentioned_volume, _captions(frame)), *(unknown_volume(column.heading) for column in prices)]
    if not unit.volume and (volume := next(filter(None, mentions), "")):
        frame.table.note(
            "doubtful_units",
            f"it mentions {volume}, but the volume that its prices are for is not clear. Head them with their unit, as "
            "in 'price (EUR/MWh)'.",
        )
    return str(unit)


def _is_minor(unit: Unit, other: Unit) -> bool:
    """Whether a unit such as pence/therm says more exactly what a bare GBP does."""
    return unit.is_complete and not other.volume and (currency_ratio(unit.currency, other.currency) or 1) < 1


def _merged(frame: Frame, units: list[Unit]) -> Unit:
    merged = Unit()
    for unit in sorted(set(units), key=lambda unit: (unit.is_complete, unit), reverse=True):
        if _is_minor(merged, unit):
            continue
        if currency_ratio(unit.currency, merged.currency) != 1 or volume_ratio(unit.volume, merged.volume) != 1:
            kind = "units" if currency_ratio(unit.currency, merged.currency) else "currencies"
            raise InputError(
                f"{frame.table.source} states its prices in different {kind}, {merged} and {unit}. Use one."
            )
        currency = unit.currency if is_shared(merged.currency) and unit.currency else merged.currency or unit.currency
        merged = Unit(currency, merged.volume or unit.volume)
    return merged
