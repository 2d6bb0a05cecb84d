"""Gives the columns of numbers their roles: the price, the bid and the ask, or a volume."""

from datetime import date

from plfeedback import InputError
from plfeedback_energy.curves.frame import PRICE_ROLES, Column, Frame, NoPricesError, Role, listing, matching
from plfeedback_energy.curves.header import names_time
from plfeedback_energy.curves.headings import number_kind, subject, text_kind
from plfeedback_energy.curves.labels import OpenDate, parse_numeric_label
from plfeedback_energy.curves.markets import markets_in
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.table import Cell, as_text, words
from plfeedback_energy.curves.tenors import parse_time
from plfeedback_energy.curves.units import read_unit
from plfeedback_energy.curves.wide import is_forward, split_heading

_RANKS = {"price": 4, "settlement": 3, "traded": 3, "named": 3, "bid": 1, "ask": 1, "unknown": 1}


def assign_prices(frame: Frame, times: list[Column], name: str | None) -> None:
    """Choose the price, and the bid and ask whose mid stands in for it."""
    dated = [any(map(names_time, row)) for row in zip(*(column.cells for column in times), strict=True)]
    numeric, empty = [], []
    for column in frame.having(None):
        if column in times:
            continue
        cells = {cell for cell, kept in zip(column.cells, dated, strict=True) if kept and not is_blank(cell)}
        kind = number_kind(column.heading)
        if not cells:
            empty += [column] if _RANKS.get(kind, 0) > 1 else []
        elif any(map(is_number, cells)) or kind == "price":  # A column called "price" is meant even if unreadable.
            numeric.append(column)
        elif text_kind(column.heading) == "unit" or all(read_unit(as_text(cell)).is_complete for cell in cells):
            column.role = Role.UNIT if any(any(read_unit(as_text(cell))) for cell in cells) else None
    # Beside headings that name their delivery, a column that names none cannot be placed.
    candidates = [column for column in numeric if not column.number] or numeric
    if given := frame.having(*PRICE_ROLES):
        roles = [column.role for column in given]
        if name is not None or len(set(roles)) < len(roles) or (Role.BID in roles) != (Role.ASK in roles):
            raise InputError("Name one price with --column or --role, or a bid and an ask with --role, and no more.")
    elif not candidates:
        raise NoPricesError(frame.table.source)
    elif name is None:
        _choose(frame, candidates, empty)
    else:
        _choose_named(frame, candidates, name)
    for column in numeric:
        if column.role is None and number_kind(column.heading) == "volume":
            column.role = Role.VOLUME
    rivals = [
        column
        for column in numeric
        if column.role is None and (_rank(column) or (column.number and candidates != numeric))
    ]
    if rivals and (name is None or candidates != numeric) and not given:
        used = listing(frame.having(Role.PRICE) or frame.having(Role.BID, Role.ASK))
        frame.table.notes.append(f"Prices are from column {used}, not {listing(rivals)}. --column chooses another.")
    price = frame.first(Role.PRICE)
    heading = split_heading(price.heading) if price and price.number and len(times) == 1 else None
    if price and heading and is_forward(heading.time) and times[0].share(_is_day) > 0.5:
        frame.table.warn(
            f"column {price.name} holds the prices of one contract, but each date was read as its own day of "
            "delivery. That suits a history of spot prices, and is no forward curve."
        )


def _is_day(cell: Cell) -> bool:
    return isinstance(parse_time(cell) or parse_numeric_label(cell), date | OpenDate)


def _rank(column: Column) -> int:
    rank = _RANKS.get(number_kind(column.heading), 0)
    numbers = [as_text(cell) for cell in column.cells if is_number(cell)] if rank == 1 else []
    counts_rows = len(numbers) > 2 and all(text in (str(row), str(row + 1)) for row, text in enumerate(numbers))
    return 0 if counts_rows or (rank == 1 and text_kind(column.heading) == "market" and _are_codes(numbers)) else rank


def _are_codes(numbers: list[str]) -> bool:
    return all(map(str.isdigit, numbers)) and len(set(numbers)) < len(numbers)


def _choose(frame: Frame, candidates: list[Column], empty: list[Column]) -> None:
    kinds = {column: number_kind(column.heading) for column in candidates}
    bids, asks = ([column for column in candidates if kinds[column] == kind] for kind in ("bid", "ask"))
    sided = len(bids) == len(asks) == 1 and subject(bids[0].heading) == subject(asks[0].heading)
    ranks = {column: _rank(column) for column in candidates}
    best = [column for column in candidates if ranks[column] == max(ranks.values())]
    if len({subject(column.heading) for column in best}) == 1:
        best = [column for column in best if kinds[column] == "settlement"] or best
    if sided and (ranks[best[0]] == 1 or subject(best[0].heading) in ("", subject(bids[0].heading))):
        bids[0].role, asks[0].role = Role.BID, Role.ASK
        if ranks[best[0]] == 1:
            return
    if len(best) > 1:
        raise InputError(
            f"{frame.table.source} has several columns that could be the price: {listing(best)}. "
            "Pass --column with the name or number of one."
        )
    if not ranks[best[0]] and best[0].heading and (empty or kinds[best[0]] == "volume"):
        cause = f"nothing in column {listing(empty)}" if empty else "no column of prices"
        raise NoPricesError(frame.table.source, f"has {cause}. If {best[0].name} holds them, pass --column")
    if len(candidates) == 1 and kinds[best[0]] in ("bid", "ask", "other"):
        frame.table.notes.append(f"Prices are from column {best[0].name}, the only one with numbers.")
    best[0].role = Role.PRICE


def _choose_named(frame: Frame, candidates: list[Column], name: str) -> None:
    exact = matching(candidates, name)
    market = [column for column in candidates if words(name) and f" {words(name)} " in f" {words(column.heading)} "]
    if not exact and not market:
        market = [
            column for column in candidates if markets_in(name) and markets_in(name) == markets_in(column.heading)
        ]
    if len(exact) == 1:
        exact[0].role = Role.PRICE
    elif market and not exact:
        _choose(frame, market, [])
    else:
        raise InputError(
            f"{frame.table.source} has {'several columns' if exact else 'no column of prices'} called {name!r}. "
            f"Pass --column with the name or number of one of: {listing(candidates)}."
        )
