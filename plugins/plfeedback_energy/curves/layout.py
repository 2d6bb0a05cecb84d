"""From a table in any layout to a frame with one quote a row."""

from collections.abc import Container
from itertools import takewhile

from plfeedback import InputError
from plfeedback_energy.curves.filters import select_rows
from plfeedback_energy.curves.frame import Column, Frame, NoPricesError, Role, matching, new_column
from plfeedback_energy.curves.header import find_header, names_time
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.limits import check_size
from plfeedback_energy.curves.numbers import is_blank, is_number
from plfeedback_energy.curves.parts import tidy_times
from plfeedback_energy.curves.table import Row, Table, as_text
from plfeedback_energy.curves.tenors import STRIPS, parse_tenor
from plfeedback_energy.curves.wide import find_wide_header, melt, transpose


def to_frame(table: Table, hints: Hints) -> Frame:
    if not table.rows:
        raise NoPricesError(table.source, "is empty")
    wide = find_wide_header(table)
    header = wide.row if wide else find_header(table)
    frame = _below(table, header, wide.headings if wide else ())
    if wide and hints.column is not None:
        # Naming one of the headings asks for that series alone.
        dated = any(
            column.share(names_time) > 0.5 for column in frame.columns if column.number - 1 not in wide.headings
        )
        if dated and (named := [column for column in matching(frame.columns, hints.column) if column.share(is_number)]):
            heading = wide.headings.get(named[0].number - 1)
            if heading and (tenor := parse_tenor(heading.time)) and tenor.kind not in (*STRIPS, "month code"):
                # The rows are trade dates, from which a prompt product still counts.
                frame.columns.append(Column(0, "", f"heading {named[0].name}", [heading.time] * len(frame.lines)))
            wide = None
    if wide or hints.column is None:
        _check_split_numbers(table, header)
    for name, role in hints.roles.items():
        frame.named(name, "role").role = Role(role)
    select_rows(frame, hints.filters)
    if wide:
        wide = wide._replace(
            headings={i: wide.headings[i] for c in frame.having(None) if (i := c.number - 1) in wide.headings}
        )
        others = [column for column in frame.columns if column.number - 1 not in wide.headings]
        if not wide.headings:
            raise NoPricesError(table.source)
        dated = any(column.share(names_time) >= 1 / 3 for column in others if column.role != Role.IGNORED)
        frame = melt(frame, wide) if dated or wide.axis else transpose(frame, wide)
    tidy_times(frame)
    return frame


def _below(table: Table, header: Row, timed: Container[int]) -> Frame:
    """`timed` are the columns under headings that name a time, and so may have more of it below."""

    def continues_header(row: Row) -> bool:
        return not any(is_number(cell) or (i not in timed and names_time(cell)) for i, cell in enumerate(row.cells))

    rows = [row for row in table.rows if row.number > header.number and not row.is_comment]
    extra = list(takewhile(continues_header, rows))
    rows = rows[len(extra) :]
    used = sorted({index for row in (header, *rows) for index, cell in enumerate(row.cells) if cell != ""})
    check_size(table.source, cells=len(rows) * len(used) // 2)
    columns = [new_column(index + 1, header.at(index), [row.at(index) for row in rows]) for index in used]
    for column in columns if header.cells else ():
        cells = (row.at(column.number - 1) for row in extra)
        column.subheading = " ".join(as_text(cell) for cell in cells if not is_blank(cell))
    top = header.number or (rows[0].number if rows else 0)
    return Frame(table, [row.number for row in rows], columns, [row for row in table.rows if row.number < top])


def _check_split_numbers(table: Table, header: Row) -> None:
    """A decimal comma without quotation marks splits a price in two, and the row outgrows its header."""
    if table.separator != "," or not header.cells:
        return
    for row in table.rows:
        if (
            row.number > header.number
            and any(cell != "" for cell in row.cells[len(header.cells) :])
            and any(str(cell).isdigit() for cell in row.cells[1:])
            and any(map(names_time, row.cells))
            and not row.is_comment
        ):
            raise InputError(
                f"{table.where(row.number)} has more cells than the header, as when a price has a decimal comma. "
                "Separate cells with semicolons, quote the prices, or pass --column if the extra cell is harmless."
            )
