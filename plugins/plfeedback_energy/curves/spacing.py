"""Decides from their spacing whether bare dates stand for days or for months."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

from plfeedback_energy.curves.filters import check_agrees
from plfeedback_energy.curves.frame import Frame, Quote
from plfeedback_energy.curves.labels import Period, months_from, span

_BUSINESS_DAY_SLACK = 6
_PROMPT_DAYS = 8  # From a Monday to the end of a long weekend.


def price_by_period(frame: Frame, quotes: Sequence[Quote]) -> dict[Period, Quote]:
    """The quotes of one trade date by delivery period. A repeated row changes nothing, and a conflict is refused."""
    periods = _periods(sorted({quote.delivery for quote in quotes if isinstance(quote.delivery, date)}))
    found: dict[Period, Quote] = {}
    for quote in quotes:
        period = periods[quote.delivery] if isinstance(quote.delivery, date) else quote.delivery
        first = found.setdefault(period, quote)
        check_agrees(frame, period, (first.row, first.price), (quote.row, quote.price))
    return found


def is_day_ahead(quotes: Sequence[Quote]) -> bool:
    """Whether each trade date prices only the next days, and few of those that another has priced."""
    near = all(q.traded and 0 <= (span(q.delivery).end - q.traded).days <= _PROMPT_DAYS for q in quotes)
    days = [(q.traded, period) for q in quotes if (period := span(q.delivery)).days == 1]
    return near and len({period for _, period in days}) > 0.6 * len(set(days))


def last_traded(quotes: Sequence[Quote]) -> list[Quote]:
    """For each delivery, the quotes of its last trade date."""
    last = {quote.delivery: quote.traded for quote in sorted(quotes, key=lambda quote: quote.traded or date.min)}
    return [quote for quote in quotes if quote.traded == last[quote.delivery]]


def look_like_expiries(days: Sequence[date]) -> bool:
    """Whether dates fall one to a month, a few days short of its end."""

    def ends_month(day: date) -> bool:
        later = (day + timedelta(offset) for offset in range(1, (months_from(day).end - day).days + 1))
        return not any(other.weekday() < 5 for other in later)

    monthly = len({months_from(day) for day in days}) == len(days) > 0 and all(day.day > 20 for day in days)
    same_day = len({day.day for day in days}) == 1 and len(days) > 3
    return monthly and not same_day and 2 * sum(map(ends_month, days)) < len(days)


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
