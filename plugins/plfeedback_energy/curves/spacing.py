"""Decides from their spacing whether bare dates stand for days or for months."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from plfeedback import InputError
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.quotes import Quote
from plfeedback_energy.curves.table import Table

_BUSINESS_DAY_SLACK = 6


def price_by_period(table: Table, quotes: Sequence[Quote]) -> dict[Period, Quote]:
    """The quotes of one trade date by delivery period. A repeated row changes nothing, and a conflict is refused."""
    periods = _periods(sorted({quote.delivery for quote in quotes if isinstance(quote.delivery, date)}))
    found: dict[Period, Quote] = {}
    for quote in quotes:
        period = periods[quote.delivery] if isinstance(quote.delivery, date) else quote.delivery
        check_agrees(table, period, found.setdefault(period, quote), quote)
    return found


def check_agrees(table: Table, period: Period | date, first: Quote, second: Quote) -> None:
    if first.price != second.price:
        raise InputError(
            f"{table.where(second.line)}: {period} has the price {second.price:.10g} here and {first.price:.10g} "
            f"in {table.row_word} {first.line}. Keep one of them."
        )


def _periods(days: list[date]) -> dict[date, Period]:
    months = {day: months_from(day) for day in days}
    rows_in = Counter(months.values())
    if len(rows_in) == len(days) and any((later - earlier).days >= 25 for earlier, later in pairwise(days)):
        if all(day.day == 1 for day in days[1:]):
            return months | {days[0]: Period(days[0], months[days[0]].end)}  # The balance of the first month.
        if max(day.day for day in days) - min(day.day for day in days) <= _BUSINESS_DAY_SLACK:
            return months
    # A curve may start with days and go on in months.
    alone = {day for day in days if day.day == 1 and rows_in[months[day]] == 1}
    monthly = {day for day in alone if any(months_from(day, step).start in alone for step in (-1, 1))}
    return {day: months[day] if day in monthly else Period(day, day) for day in days}
