"""Tables with one quote a row: a date or product, or a start and an end, and perhaps a trade date."""

import re
import warnings
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.curves.columns import Columns, NoPricesError, find_columns, names_time
from plfeedback_energy.curves.dates import read_labels
from plfeedback_energy.curves.headings import date_role, words
from plfeedback_energy.curves.labels import Period, parse_label
from plfeedback_energy.curves.numbers import is_blank, is_number, read_prices
from plfeedback_energy.curves.quotes import Hints, Quote
from plfeedback_energy.curves.table import Row, Table
from plfeedback_energy.curves.units import Unit, find_unit, read_unit

_SUMMARY = re.compile(
    r"(grand )?(total|average|avg|mean|min|max|count|sum|summe|gesamt|mittelwert|totaal|gemiddelde|moyenne)"
)
_DATE_PARTS = ({"day", "tag", "dag", "jour"}, {"month", "monat", "maand", "mois"}, {"year", "jahr", "jaar", "annee"})

Times = list[date | Period]


def read_long(table: Table, hints: Hints) -> list[Quote]:
    original, table = table, _join_date_parts(table)
    columns = find_columns(table, hints.column)
    rows = [row for row in columns.body if is_quoted(table, row, columns.labels, [columns.price])]
    if not rows:
        raise NoPricesError(table.source)
    prices = read_prices(table, [(row.number, row.at(columns.price)) for row in rows], hints.decimal)
    original.unit = stated_unit(table, columns.header, rows, columns.price)
    unquoted = [
        row
        for row in columns.body
        if is_blank(row.at(columns.price)) and all(parse_label(row.at(index)) for index in columns.labels)
    ]
    if unquoted:
        table.notes.append(
            f"Rows with no price were left out: {len(unquoted):,}, the first in {table.row_word} {unquoted[0].number}."
        )
    # A row with no price still shows how the dates are spaced.
    meanings = read_labels(table, rows + unquoted, columns.labels, hints.date_order)
    times = {index: [meanings[row.at(index)] for row in rows] for index in columns.labels}
    traded, start, end = _assign_roles(table, columns, times)
    deliveries = times[start] if end is None else _periods(table, rows, times[start], times[end])
    return [
        Quote(
            None if traded is None else span(times[traded][i]).start,
            deliveries[i],
            prices[row.at(columns.price)],
            row.number,
        )
        for i, row in enumerate(rows)
    ]


def is_quoted(table: Table, row: Row, labels: list[int], prices: list[int]) -> bool:
    """Whether a row claims to be a quote. One that does is then read or refused, never dropped."""
    if row.is_comment:
        return False
    if any(names_time(row.at(index)) for index in labels):
        return not all(is_blank(row.at(index)) for index in prices)
    if not any(is_number(row.at(index)) for index in prices):
        return False
    if any(_SUMMARY.fullmatch(words(cell)) for cell in row.cells[: prices[0]]):
        table.notes.append(f"The summary in {table.row_word} {row.number} was left out.")
        return False
    return True


def stated_unit(table: Table, header: Row, rows: list[Row], price: int) -> str:
    above = [row for row in table.rows if row.number < rows[0].number]
    named = [i for i, heading in enumerate(header.cells) if words(heading) in ("unit", "units", "currency", "uom")]
    units = [find_unit(str(row.at(price))) for row in (rows[0], *reversed(above))]
    units += [read_unit(str(rows[0].at(index))) for index in named]
    units += [find_unit(str(cell)) for row in above if row.number < header.number for cell in row.cells]
    return str(Unit(*(next(filter(None, part), "") for part in zip(*units, strict=True))))


def span(time: date | Period) -> Period:
    return time if isinstance(time, Period) else Period(time, time)


def _join_date_parts(table: Table) -> Table:
    """Turn separate columns for the year, the month and perhaps the day into one."""
    for position, header in enumerate(table.rows[:50]):
        names = [words(cell) for cell in header.cells]
        day, month, year = (next((i for i, name in enumerate(names) if name in part), None) for part in _DATE_PARTS)
        body = table.rows[position + 1 :]
        if month is None or year is None or any(parse_label(cell) for row in body[:20] for cell in row.cells):
            continue
        joined = [header]
        for row in body:
            parts = [str(row.at(index)).removesuffix(".0") for index in (year, month, day) if index is not None]
            cells = ["" if index in (day, month) else cell for index, cell in enumerate(row.cells)]
            joined.append(Row(row.number, [*cells[:year], "-".join(parts).strip("-"), *cells[year + 1 :]]))
        return replace(table, rows=joined)
    return table


def _assign_roles(table: Table, columns: Columns, times: dict[int, Times]) -> tuple[int | None, int, int | None]:
    """The columns of the trade date, of the delivery or its start, and of its end."""
    left = list(times)
    if len(left) == 1:
        return None, left[0], None

    def take(role: str) -> int | None:
        index = next((index for index in left if date_role(columns.header.at(index)) == role), None)
        if index is not None:
            left.remove(index)
        return index

    def all_days(index: int) -> bool:
        return all(isinstance(time, date) for time in times[index])

    def never_after(first: int, second: int) -> bool:
        return all(span(a).start <= span(b).start for a, b in zip(times[first], times[second], strict=True))

    def repeats(index: int) -> bool:
        return 2 * len(set(times[index])) <= len(times[index])

    traded, start, end = take("traded"), take("start"), take("end")
    if start is not None and end is not None:
        if traded is None:
            traded = next((i for i in left if all_days(i) and repeats(i) and never_after(i, start)), None)
        return traded, start, end
    left = sorted(index for index in (*left, start, end) if index is not None)
    if len(left) == 1:
        return traded, left[0], None
    days = [index for index in left if all_days(index)]
    products = [index for index in left if index not in days]
    if len(days) == 1 and products:
        pairs = zip(times[days[0]], map(span, times[products[0]]), strict=True)
        if all(period.start <= span(day).start <= period.end for day, period in pairs):
            # Either each day is tagged with its month, or each product with its first day.
            return traded, max(products[0], days[0], key=lambda index: len(set(times[index]))), None
        is_history = repeats(days[0]) or repeats(products[0])
        return days[0] if traded is None and is_history else traded, products[0], None
    if len(pair := days or products) == 2:
        first, second = pair
        is_delivery = second == start or date_role(columns.header.at(second)) == "delivery"
        if traded is None and never_after(first, second) and second != end and (repeats(first) or is_delivery):
            return first, second, None
        if len(set(times[second])) == 1 < len(set(times[first])) and second != end and traded is None:
            return second, first, None
        if times[first] == times[second]:
            return traded, first, None
        if never_after(first, second) or second == end:
            return traded, first, second
    raise InputError(
        f"{table.source} has dates in columns {', '.join(str(index + 1) for index in times)}, and their roles are "
        "unclear. Head them 'trade date', 'delivery', 'start' or 'end', and remove the others."
    )


def _periods(table: Table, rows: list[Row], starts: Times, ends: Times) -> Times:
    periods = [Period(span(start).start, span(end).end) for start, end in zip(starts, ends, strict=True)]
    for row, period in zip(rows, periods, strict=True):
        if period.days < 1:
            raise InputError(
                f"{table.where(row.number)}: the period ends on {period.end}, before it starts on {period.start}. "
                "Correct the dates."
            )
    distinct = sorted(set(periods))
    chained = len(distinct) > 2 and all(earlier.end == later.start for earlier, later in pairwise(distinct))
    firsts = len(distinct) > 1 and all(period.start.day == period.end.day == 1 for period in distinct)
    if (chained or firsts) and all(period.days > 1 for period in distinct):
        warnings.warn(
            f"{table.source}: every period ends on a day that starts another, so each end was read as the day after "
            "the last. Write the last day of delivery to be explicit.",
            PLFeedbackWarning,
            stacklevel=2,
        )
        return [Period(period.start, period.end - timedelta(1)) for period in periods]
    return [*periods]
