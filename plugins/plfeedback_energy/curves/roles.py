"""Gives every column a role, from its heading and its cells, and leaves only the rows that are quotes."""

import re
from collections.abc import Callable
from datetime import date

from plfeedback import InputError
from plfeedback_energy.curves.frame import Column, Frame, NoPricesError, Role, flag_for, listing, matching
from plfeedback_energy.curves.header import names_time
from plfeedback_energy.curves.headings import date_role, number_kind, subject, text_kind
from plfeedback_energy.curves.labels import OpenDate, parse_numeric_label
from plfeedback_energy.curves.markets import markets_in
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.table import Cell, as_text, show, words
from plfeedback_energy.curves.tenors import parse_tenor, parse_time
from plfeedback_energy.curves.units import read_unit
from plfeedback_energy.curves.wide import is_forward, split_heading

TIME_ROLES = (Role.DELIVERY, Role.START, Role.END, Role.TRADED, Role.EXPIRY)
PRICE_ROLES = (Role.PRICE, Role.BID, Role.ASK)
_RANKS = {"price": 4, "settlement": 3, "traded": 3, "named": 3, "bid": 1, "ask": 1, "unknown": 1}
_SUMMARY = re.compile(
    r"(grand )?(total|average|avg|mean|min|max|count|sum|summe|gesamt|mittelwert|totaal|gemiddelde|moyenne)"
)
_WORDING = {
    None: "left out",
    Role.IGNORED: "left out",
    Role.START: "delivery start",
    Role.END: "delivery end",
    Role.VOLUME: "volume, no part of the price",
}


def time_columns(frame: Frame) -> list[Column]:
    """The columns of dates and products. Plain numbers count if their heading says so, or if nothing else does."""
    numbered = [any(map(is_number, row)) for row in zip(*(column.cells for column in frame.columns), strict=True)]

    def mostly(column: Column, test: Callable[[Cell], object]) -> bool:
        cells = [cell for cell, kept in zip(column.cells, numbered, strict=True) if kept and cell != ""]
        passing = set(filter(test, set(cells)))
        count = sum(cell in passing for cell in cells)
        return count > 0 and 3 * count >= max(len(cells), sum(numbered))

    free = frame.having(None)
    found = [*frame.having(*TIME_ROLES), *(column for column in free if mostly(column, parse_time))]
    plain = [column for column in free if column not in found and mostly(column, names_time)]
    headed = [
        column
        for column in plain
        if (date_role(column.heading) or re.search(r"\b(date|datum|month|year|time\w*)\b", words(column.heading)))
        and not re.search("price|volume|size|value|interest|hours|ahead|last", words(column.heading))
        and column.share(parse_numeric_label) > 0.8
    ]
    only_tags = all(column.number and column.share(parse_tenor) == 1 for column in found)
    found += headed or (plain[:1] if not found or (only_tags and plain[:1] == frame.columns[:1]) else [])
    if not found:
        raise NoPricesError(frame.table.source)
    return [column for column in frame.columns if column in found]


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
        if name is not None or sorted(str(c.role) for c in given) not in (
            ["price"],
            ["ask", "bid"],
            ["ask", "bid", "price"],
        ):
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


def keep_quotes(frame: Frame, times: list[Column]) -> None:
    """Drop titles, totals and repeated headers. A row with a date or a price is then read or refused, never dropped."""
    table, prices = frame.table, frame.having(*PRICE_ROLES)
    times = [column for column in times if column.number] or times  # Headings date a row of totals too.
    kept = [any(map(names_time, row)) for row in zip(*(column.cells for column in times), strict=True)]
    first, last = (kept.index(True), len(kept) - kept[::-1].index(True)) if any(kept) else (0, 0)
    strays: dict[int, list[Cell]] = {}
    for row in (row for row, dated in enumerate(kept) if not dated):
        cells = [column.cells[row] for column in frame.columns if column.number]
        if not any(is_number(column.cells[row]) for column in prices):
            headings = {column.heading for column in frame.columns}
            if first < row < last and (new := [c for c in cells if not is_blank(c) and c not in headings]):
                strays[frame.lines[row]] = new
        elif any(_SUMMARY.fullmatch(words(cell)) for cell in cells):
            table.notes.append(f"The summary in {table.row_word} {frame.lines[row]} was left out.")
        else:
            kept[row] = True
    for line, cells in list(strays.items())[:3]:
        text = f"text in {table.row_word} {line}, {show(cells[0])}, was left out"
        if any(
            markets_in(cell) or any(read_unit(as_text(cell))) or number_kind(cell) in ("bid", "ask") for cell in cells
        ):
            table.warn(f"the {text}. If the rows below it are of another market or unit, save them apart.")
        else:
            table.notes.append(f"The {text}.")
    frame.keep(kept)


def describe_roles(frame: Frame) -> tuple[str, ...]:
    def wording(column: Column) -> str:
        if column.role is None and column.number and all(map(is_blank, column.cells)):
            return "empty"
        return _WORDING.get(column.role, str(column.role))

    return tuple(f"{column.name}: {wording(column)}" for column in frame.columns)


def role_flag(column: Column, role: Role) -> str:
    return flag_for("role", column, role.replace(" ", "_"))
