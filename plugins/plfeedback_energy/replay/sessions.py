"""What the desk knew before each gas day. No session reads a later trade date than its own."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.arrays import Array
from plfeedback_energy.calibration.market import Market
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.overlaps import repriced
from plfeedback_energy.notes import about
from plfeedback_energy.valuation.products import Product, tradable

_DAY = timedelta(1)
_MONTHS_BEYOND = 3  # Their quotes still tell the factors apart in the contract's last month.
_WARM_UP = timedelta(40)  # Reaches back to the last quote of the month under way.
_EXPIRY = 7  # A month stops trading at most so many days before it starts.
_HOLIDAYS, _MONTH, _LONGEST_GAP = 5, 28, 31


@dataclass(frozen=True)
class Session:
    """The trading for one gas day, at the prices of the last trade date before it.

    Attributes:
        step: The gas day, counted from the contract's first. It is negative while only forwards trade.
        curve: The quoted price of each day from this one on, or NaN. The first is never NaN.
        products: Those that can be traded, cut to the contract's days.
        quoted: The trade date of the curve, which may be older than the day-ahead price.
    """

    step: int
    day: date
    traded: date
    quoted: date
    curve: Array
    products: list[Product]
    has_day_ahead: bool

    @property
    def price(self) -> float:
        return float(self.curve[0])

    def days_of(self, product: Product) -> slice:
        """Its steps in the contract."""
        first = self.step + (product.start - self.day).days
        return slice(first, first + product.days)

    def quote(self, product: Product) -> float:
        return float(self.curve[(product.start - self.day).days :][: product.days].mean())


def sessions_of(market: Market, contract: Contract) -> list[Session]:
    """One for each day, from the first on which the contract is held to its last gas day."""
    dates, last = sorted({*market.curves, *market.day_ahead}), contract.end - _DAY
    opening = _opening(market, dates, contract)
    first = min(max(opening - _WARM_UP, dates[0] + _DAY), opening)
    days = (months_from(last, _MONTHS_BEYOND).end - first).days + 1
    known, found, curve_dates, seen = np.full(days, np.nan), [], list(market.curves), set[Period]()
    for n in range((contract.end - first).days):
        day = first + n * _DAY
        traded = dates[max(bisect_left(dates, day) - 1, 0)]
        quoted = max(curve_dates[: bisect_right(curve_dates, traded)][-1:], default=traded)
        quotes = _quotes(market, quoted, traded, day, day + (days - n - 1) * _DAY)
        curve = _daily(quotes, day, days - n, market.source)
        seen |= {each for each in quotes if each.days >= _MONTH}
        is_quoted = not np.isnan(curve[0])
        curve[0] = _carry(known[n:], curve, months_from(day).end.day - day.day + 1)
        if day < opening:
            continue
        if (day - quoted).days > _LONGEST_GAP or (day - dates[-1]).days > _HOLIDAYS or np.isnan(curve[0]):
            raise InputError(
                f"{market.source} has no prices for {day}: its last curve is from {quoted}. Give a history that runs "
                f"to {last}, with no gap of over {_LONGEST_GAP} days, or replay a contract that it covers."
            )
        start = max(day, contract.first_day)
        cut = _cut(quotes, seen - quotes.keys() if day > opening else set(), day, Period(start, last))
        # A curve that is older than the day-ahead price still informs, but no one would trade at it.
        products = tradable(cut, start, Period(start, last)) if quoted == traded or day == opening else []
        has_day_ahead = is_quoted and any(each.start <= day <= each.end and each.days <= _EXPIRY for each in quotes)
        found.append(Session((day - contract.first_day).days, day, traded, quoted, curve, products, has_day_ahead))
    if np.isnan(found[0].curve[max((last - opening).days, 1) :]).all():
        raise InputError(
            f"{market.source}: the curve of {found[0].traded} does not reach {last}, so the contract cannot be valued "
            "on it. Give a history of forward curves that cover every month of the contract."
        )
    return found


def _cut(quotes: Iterable[Period], blanks: set[Period], day: date, held: Period) -> list[Period]:
    """The parts of the products that lie within the days `held`. `blanks` were quoted before, and are not today.

    A part of a quarter with a blank month has no price. The quarter's would pass for a move of that part.
    """
    cut = []
    for each in quotes:
        part = Period(max(each.start, held.start), min(each.end, held.end))
        has_price = part == each or not any(each.start <= blank.start and blank.end <= each.end for blank in blanks)
        if has_price and each.start >= day and part.start <= part.end and part.end > day:
            cut.append(part)
    return cut


def _opening(market: Market, dates: list[date], contract: Contract) -> date:
    """The day of the first session. With no valuation date, it is the last on which the first month still trades."""
    first_day = contract.first_day
    opening = min(first_day, contract.valued_on + _DAY)
    if not market.curves:
        raise InputError(f"{market.source} has no forward curves. Give a history with a curve for each trade date.")
    if dates[0] > contract.valued_on:
        raise InputError(
            f"{market.source} has no prices from {contract.valued_on} or before, when the contract is valued. Give a "
            "history that starts earlier, or a contract that starts later."
        )
    recent = [day for day in dates if 0 < (first_day - day).days <= _EXPIRY and not contract.valuation_date]
    for traded in reversed(recent):
        if any(each.start <= first_day < each.end for each in market.curves.get(traded, ())):
            return traded + _DAY
    return opening


def _quotes(market: Market, quoted: date, traded: date, day: date, horizon: date) -> dict[Period, float]:
    """The curve of `quoted`, less any product in delivery, which may average the past. Then the day-ahead price."""
    eve, quotes = min(quoted, day - _DAY), {}
    for period, price in market.curves.get(quoted, {}).items():
        if quoted <= period.start <= horizon and period.end > eve:
            quotes[Period(max(period.start, eve + _DAY), period.end)] = price
    is_prompt = any(each.start <= day <= each.end and each.days <= 2 for each in quotes)
    if (own := market.gas_days.get(day, market.day_ahead.get(traded))) is not None and not is_prompt:
        quotes[Period(day, day)] = own
    return quotes


def _daily(quotes: dict[Period, float], day: date, count: int, source: str) -> Array:
    first = min([day, *(each.start for each in quotes)])
    spans = {each: slice((each.start - first).days, (each.end - first).days + 1) for each in quotes}
    skipped, by_length = (day - first).days, dict(sorted(spans.items(), key=lambda pair: (pair[0].days, pair[0])))
    length = max([skipped + count, *(span.stop for span in spans.values())])
    return repriced(quotes, by_length, length, source)[skipped:][:count]


def _carry(known: Array, curve: Array, rest_of_month: int) -> float:
    """Updates each day's latest price, and gives today's. Days before the first quote move in proportion to it."""
    is_quoted = ~np.isnan(curve)
    if is_quoted[0]:
        known[:rest_of_month] = curve[0]
    if is_quoted[1:].any():
        front = 1 + int(is_quoted[1:].argmax())
        moved = known[rest_of_month * is_quoted[0] : front]
        moved *= curve[front] / known[front] if known[front] > 0 else 1.0
        moved[np.isnan(moved)] = curve[front]
    known[is_quoted] = curve[is_quoted]
    return float(known[0])


def doubts_about(sessions: list[Session], contract: Contract, market: Market) -> Iterator[Finding]:
    """Where the history falls short of what a desk could have traded."""
    delivered, first, source = [each for each in sessions if each.step >= 0], sessions[0], market.source
    if lacking := [each.day for each in delivered if not each.has_day_ahead]:
        yield about(
            source,
            "day_ahead_missing" if len(lacking) > len(delivered) / 10 else "prices_read",
            f"{len(lacking):,} gas days from {lacking[0]} have no day-ahead price. Each took its last quoted price, "
            "moved in proportion to the front month. So the profits leave out what daily prices would have offered.",
        )
    if (oldest := max(sessions, key=lambda each: each.day - each.traded)).day - oldest.traded > _HOLIDAYS * _DAY:
        yield about(source, "gaps_filled", f"the prices of {oldest.traded} were traded until {oldest.day}.")
    elif (oldest := max(sessions, key=lambda each: each.day - each.quoted)).day - oldest.quoted > _HOLIDAYS * _DAY:
        yield about(source, "gaps_filled", f"it has no curve after {oldest.quoted}, so no hedge moved to {oldest.day}.")
    if first.traded == first.day:
        yield about(source, "dates_read", f"It starts on {first.day}, so that day was traded at its own prices.")
    if unquoted := int(np.isnan(first.curve[-first.step :][: len(delivered)]).sum()):
        yield about(
            source,
            "not_locked",
            f"the curve of {first.traded} does not quote {unquoted:,} days of the contract. Their first prices were "
            "interpolated, and `intrinsic` trades them day by day, so its profit is not locked.",
        )
    quoted = market.curves.get(first.quoted, {})
    starts, ends = {each.start for each in quoted}, {each.end + _DAY for each in quoted}
    if {contract.first_day, contract.end} - starts - ends:
        yield about(source, "products_read", "A product that the contract only partly covers trades for that part.")
