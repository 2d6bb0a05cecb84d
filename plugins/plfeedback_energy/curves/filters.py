"""Keeps the rows of one market, and refuses to mix those of several."""

import re
from collections.abc import Mapping, Sequence

from plfeedback import InputError
from plfeedback_energy.curves.frame import Column, Frame, Role, flag_for, shortened
from plfeedback_energy.curves.headings import says_profile, text_kind
from plfeedback_energy.curves.labels import CLOCK
from plfeedback_energy.curves.markets import PART_OF_DAY, markets_in, root_in, ticker_in
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.table import Cell, as_text, fold, show, words
from plfeedback_energy.curves.units import listed_unit
from plfeedback_energy.curves.wide import split_heading

_CALENDAR = re.compile(
    r"[dwmqsy]|(day|dai|week|month|quarter|season|year|annu|cal|prompt|spot|future|forward|summer|winter|sum|win"
    r"|mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
)
_ALL_HOURS = re.compile(r"flat|atc|rtc|band|bl|all( hours)?|24 (7|h)")


def select_rows(frame: Frame, filters: Mapping[str, Sequence[str]]) -> None:
    for name, values in filters.items():
        column, kept = frame.named(name, "where"), set()
        for value in values:
            cells = {cell for cell in set(column.cells) if cell_key(cell) == cell_key(value)}
            if not (cells := cells or {cell for cell in set(column.cells) if _names(cell, value)}):
                raise InputError(
                    f"{frame.table.source} has no row with {value!r} in column {column.name}. "
                    f"Pass --where with one of: {shortened([show(cell) for cell in _values(column) or ['']])}."
                )
            kept |= cells
        rows = [cell in kept for cell in column.cells]
        for row, cell in enumerate(column.cells):
            if cell == "" and not rows[row] and any(is_number(other.cells[row]) for other in frame.columns):
                frame.table.note(
                    "doubtful_rows",
                    f"rows with nothing in column {column.name} were left out, the first in {frame.table.row_word} "
                    f"{frame.lines[row]}. If they belong to the row above, fill the column down.",
                )
                break
        note = f"Rows with {' or '.join(map(repr, values))} in column {column.name} were read"
        others = shortened([show(cell) for cell in _values(column) if cell not in kept])
        frame.table.note(
            "rows_read", f"{note}: {sum(rows):,} of {len(rows):,}{f', and none with {others}' if others else ''}."
        )
        frame.keep(rows)
        # Picking a profile from the names of products may still leave several hubs.
        if len(values) > 1 or len({cell_key(cell) for cell in kept}) == 1:
            frame.selected.add(column.number)


def check_one_market(frame: Frame, intraday: bool) -> None:
    """Refuse rows of several hubs, profiles or units, and name any other column that may set rows apart."""
    for column in frame.having(None, Role.DELIVERY, Role.START, Role.UNIT):
        kind, values = text_kind(column.heading), _values(column)
        if column.number in frame.selected:
            column.role = column.role or Role.FILTER
            continue
        if kind == "remark" and column.role is None:
            continue
        markets = _markets(column, values, intraday)
        if column.role == Role.UNIT:
            markets = list({listed_unit(column.heading, as_text(cell)): cell for cell in values}.values())
        elif column.role is None and kind == "market" and _names_markets(column, values):
            markets = markets if intraday and any(map(markets_in, values)) else values
        if len(markets) > 1:
            raise InputError(
                f"{frame.table.source} mixes {shortened([show(cell) for cell in markets])} in column {column.name}. "
                f"Pick the rows of one, as with {flag_for('where', column, markets[0])}."
            )
        if (
            column.role is None
            and len(values) > 1
            and column.share(_is_quote) < 0.5
            and not all(map(_is_descriptive, values))
        ):
            frame.table.note(
                "rows_read",
                f"Rows that differ in column {column.name} were read together. If they are of several markets, pick "
                f"one, as with {flag_for('where', column, values[0])}.",
            )
            frame.mixed.append(frame.table.notes[-1])


def check_profiles(frame: Frame) -> None:
    """Doubt a load shape that is not known, since its quotes are read as base load."""
    for column in frame.having(None, Role.FILTER):
        if not says_profile(column.heading) or not _names_markets(column, values := _values(column)):
            continue
        for cell in values:
            if not {"base", *PART_OF_DAY} & set(markets_in(cell)) and not _ALL_HOURS.fullmatch(words(cell)):
                frame.table.note(
                    "doubtful_products",
                    f"{show(cell)} in column {column.name} is no load shape that is known, so its quotes were read as "
                    "for all hours. Write base, peak or off-peak, or if the column means something else, pass "
                    f"{flag_for('role', column, 'ignore')}.",
                )
                break


def _is_quote(cell: Cell) -> bool:
    """A number, which an exchange may mark as an ask or a bid, as in 3.150B."""
    return is_number(cell) or re.fullmatch(r"\d*\.\d+[AB]", as_text(cell)) is not None


def check_agrees(frame: Frame, time: object, first: tuple[int, float], second: tuple[int, float]) -> None:
    """Refuse two prices for one time, each given with its row."""
    (one, price), (other, rival) = first, second
    if price == rival:
        return
    differing = [c for c in frame.having(None, Role.EXPIRY) if c.number and c.cells[one] != c.cells[other]]
    remedy = "Keep one of them."
    if column := min(differing, key=lambda column: column.share(is_number), default=None):
        flag = flag_for("where", column, max(column.cells[one], column.cells[other], key=column.cells.count))
        remedy = f"The rows differ in column {column.name}: pick one kind, as with {flag}, or keep one of them."
    raise InputError(
        f"{frame.where(other)}: {time} has the price {rival:.10g} here and {price:.10g} "
        f"in {frame.table.row_word} {frame.lines[one]}. {remedy}"
    )


def cell_key(cell: Cell) -> str:
    return " ".join(fold(as_text(cell)).split()).strip(".,; ")


def _values(column: Column) -> list[Cell]:
    return list({cell_key(cell): cell for cell in dict.fromkeys(column.cells) if not is_blank(cell)}.values())


def _names(cell: Cell, market: str) -> bool:
    """Whether a product such as `TTF Apr-25` or `NGV27` is of a market."""
    if ticker := ticker_in(cell):
        return market.upper() in (ticker.root, ticker.family)
    wanted, named = set(markets_in(market)), set(markets_in(cell))
    return bool(wanted) and wanted <= named | (set() if named & PART_OF_DAY else {"base"})


def _markets(column: Column, values: list[Cell], intraday: bool) -> list[Cell]:
    """The markets that a column's cells name. One that names none is taken for the base load of the others' hub."""
    found: dict[str, None] = {}
    plain = "" in column.cells
    for cell in values:
        ticker = ticker_in(cell) if column.role else root_in(cell)
        names = [ticker.family] if ticker and ticker.root else markets_in(cell)
        if intraday:  # Hours are often tagged as peak or not.
            names = [name for name in names if name not in ("base", *PART_OF_DAY)]
        plain |= not names
        found[" ".join(names).upper()] = None
    named: list[Cell] = [name for name in found if name]
    return ["BASE", *named] if plain and len(named) == 1 and PART_OF_DAY & set(markets_in(named[0])) else named


def _names_markets(column: Column, values: list[Cell]) -> bool:
    """Whether a column headed like `hub` or `load` holds names or codes, and not measurements."""
    numbers = [as_text(cell) for cell in values if is_number(cell)]
    return not numbers or (all(map(str.isdigit, numbers)) and 2 * len(numbers) <= len(column.cells))


def _is_descriptive(cell: Cell) -> bool:
    """Whether a value says something of a row's time, and so does not set it apart from the others."""
    text = as_text(cell)
    of_time = _CALENDAR.fullmatch(words(cell)) or re.search(CLOCK, text) or split_heading(text) or root_in(cell)
    return bool(is_number(cell) or of_time)
