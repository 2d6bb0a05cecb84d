"""Gives the columns of numbers their roles: the price, the bid and the ask, or a volume."""

import re
from datetime import date
from itertools import combinations

from plfeedback import InputError
from plfeedback_energy.curves.clock import has_clock
from plfeedback_energy.curves.frame import PRICE_ROLES, Column, Frame, NoPricesError, Role, listing, matching
from plfeedback_energy.curves.header import names_time
from plfeedback_energy.curves.headings import number_kind, subject, text_kind
from plfeedback_energy.curves.labels import OpenDate, parse_numeric_label
from plfeedback_energy.curves.markets import markets_in
from plfeedback_energy.curves.numbers import is_blank, is_number, rough_value
from plfeedback_energy.curves.table import Cell, as_text, words
from plfeedback_energy.curves.tenors import Tenor, parse_time
from plfeedback_energy.curves.units import is_unit
from plfeedback_energy.curves.wide import is_forward, split_heading

_RANKS = {"price": 4, "settlement": 3, "traded": 3, "named": 3, "bid": 1, "ask": 1, "unknown": 1}
_SAMPLE_ROWS, _MOST_PARTS = 50, 8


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
        elif kind == "unknown" and re.fullmatch(r"(currency|ccy)( code)?", words(column.heading)):
            column.role = Role.UNIT  # Even if it holds numeric codes.
        elif any(map(is_number, cells)) or kind == "price":  # A column called "price" is meant even if unreadable.
            numeric.append(column)
        elif text_kind(column.heading) in ("unit", "currency") or all(is_unit(as_text(cell)) for cell in cells):
            column.role = Role.UNIT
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
        frame.table.note(
            "columns_read", f"Prices are from column {used}, not {listing(rivals)}. --column chooses another."
        )
    price = frame.first(Role.PRICE)
    heading = split_heading(price.heading) if price and price.number and len(times) == 1 else None
    if price and heading and is_forward(heading.time) and times[0].share(_is_day) > 0.5:
        frame.table.note(
            "doubtful_columns",
            f"column {price.name} holds the prices of one contract, but each date was read as its own day of "
            "delivery. That suits a history of spot prices, and is no forward curve.",
        )
    elif price and heading and parse_time(heading.time) == Tenor("day ahead") and not times[0].share(has_clock):
        frame.table.note(
            "dates_read",
            f"Column {price.name} holds day-ahead prices, and each date was read as its day of delivery. If they are "
            "trade dates, add a column of delivery dates.",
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
    if parts := [column for column in candidates if kinds[column] == "component"]:
        # Beside congestion or losses, the price of energy is one more part.
        parts += [column for column in candidates if re.search(r"\b(energy|system)\b", words(column.heading))]
        totals = [c for c in candidates if re.search(r"\b(total|lb?mp)\b", words(c.heading)) and ranks[c]]
        ranks |= {column: 0 for column in parts if column not in totals}
        if not totals and max(ranks.values()) < _RANKS["named"]:
            raise _several(frame, "parts of a price, and no column headed as their total", candidates)
    best = [column for column in candidates if ranks[column] == max(ranks.values())]
    if len({subject(column.heading) for column in best}) == 1:
        best = [column for column in best if kinds[column] == "settlement"] or best
    if sided and (ranks[best[0]] == 1 or subject(best[0].heading) in ("", subject(bids[0].heading))):
        bids[0].role, asks[0].role = Role.BID, Role.ASK
        if ranks[best[0]] == 1:
            return
    if len(best) > 1:
        others = [column for column in candidates if ranks[column] and column not in best]
        raise _several(frame, "several columns that could be the price", best + others)
    if total := _total_of(best[0], [column for column in candidates if kinds[column] not in ("bid", "ask", "volume")]):
        raise _several(frame, "a column that is the sum of others, so either could be the price", [total, best[0]])
    if not ranks[best[0]] and best[0].heading and (empty or kinds[best[0]] == "volume"):
        cause = f"nothing in column {listing(empty)}" if empty else "no column of prices"
        raise NoPricesError(frame.table.source, f"has {cause}. If {best[0].name} holds them, pass --column")
    if len(candidates) == 1 and kinds[best[0]] in ("bid", "ask", "other"):
        frame.table.note("columns_read", f"Prices are from column {best[0].name}, the only one with numbers.")
    best[0].role = Role.PRICE


def _several(frame: Frame, what: str, columns: list[Column]) -> InputError:
    return InputError(
        f"{frame.table.source} has {what}: {listing(columns)}. Pass --column with the name or number of the price."
    )


def _total_of(part: Column, columns: list[Column]) -> Column | None:
    """The column, if any, that the first rows show to be this one plus one or two others, whatever its heading."""
    samples = {column: [rough_value(cell) for cell in column.cells[:_SAMPLE_ROWS]] for column in columns}
    others = [c for c in columns if c is not part and number_kind(c.heading) != "other" and any(samples[c])]
    if part not in samples or len(others) > _MOST_PARTS or len(set(samples[part])) < 2:
        return None
    for total in filter(_rank, others):
        rest = [column for column in others if column is not total]
        for added in (*combinations(rest, 1), *combinations(rest, 2)):
            rows = zip(*(samples[column] for column in (total, part, *added)), strict=True)
            if samples[total] != samples[part] and all(abs(whole - sum(terms)) < 0.011 for whole, *terms in rows):
                return total
    return None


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
