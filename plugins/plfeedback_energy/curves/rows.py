"""Tells quotes from the other rows below a header."""

import re

from plfeedback_energy.curves.frame import PRICE_ROLES, Column, Frame
from plfeedback_energy.curves.header import names_time
from plfeedback_energy.curves.headings import number_kind
from plfeedback_energy.curves.markets import markets_in
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.table import Cell, Row, as_text, show, words
from plfeedback_energy.curves.units import read_unit

SUMMARY = re.compile(
    r"(grand )?(total|average|avg|mean|min|max|count|sum|summe|gesamt|mittelwert|totaal|gemiddelde|moyenne)"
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
            elif row >= last and (footer := Row(frame.lines[row], cells)) not in frame.titles[-1:]:
                frame.titles.append(footer)
        elif any(SUMMARY.fullmatch(words(cell)) for cell in cells):
            table.note("rows_read", f"The summary in {table.row_word} {frame.lines[row]} was left out.")
        else:
            kept[row] = True
    for line, cells in list(strays.items())[:3]:
        text = f"text in {table.row_word} {line}, {show(cells[0])}, was left out"
        if any(
            markets_in(cell) or any(read_unit(as_text(cell))) or number_kind(cell) in ("bid", "ask") for cell in cells
        ):
            table.note(
                "doubtful_rows", f"the {text}. If the rows below it are of another market or unit, save them apart."
            )
        else:
            table.note("rows_read", f"The {text}.")
    frame.keep(kept)
