"""The curves and day-ahead prices of one market by trade date: read once, then cut into histories."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, TypeVar

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.calibration.day_ahead import by_trade_date, check_same_market, moves_as_deliveries
from plfeedback_energy.calibration.history import History, Window, history_of
from plfeedback_energy.curves.filters import check_agrees
from plfeedback_energy.curves.frame import Frame, Quote, Role
from plfeedback_energy.curves.headings import date_role
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from, span
from plfeedback_energy.curves.prices import readable
from plfeedback_energy.curves.reading import read_quotes
from plfeedback_energy.curves.spacing import is_day_ahead, last_traded, price_by_period
from plfeedback_energy.curves.tenors import Tenor, parse_tenor
from plfeedback_energy.notes import about, warn_of_doubts

_LONG_WEEKEND = 5  # Days from the Thursday before Easter to the next working day.
_DELIVERED = {Role.DELIVERY: True, Role.START: True, Role.TRADED: False}
T = TypeVar("T")


@dataclass(frozen=True)
class Market:
    """Quotes as they stand, in the order of their dates.

    Attributes:
        curves: By trade date, each period's price, without the day-ahead quote.
        day_ahead: By trade date. Spot prices that have no trade dates, and no curves beside them, keep their own.
        spot: The same prices, but by day of delivery where a file of spot prices states it.
        not_positive: For each date with such a price, the message that refuses to fit it.
        gas_days: By day of delivery, where that is known, the price that was set before the day.
        headed_as_delivery: What the heading of a series' only dates says of them, if anything.
    """

    source: str
    notes: list[Finding]
    unit: str
    curves: dict[date, dict[Period, float]] = field(default_factory=dict)
    day_ahead: dict[date, float] = field(default_factory=dict)
    spot: dict[date, float] = field(default_factory=dict)
    not_positive: dict[date, str] = field(default_factory=dict)
    gas_days: dict[date, float] = field(default_factory=dict)
    headed_as_delivery: bool | None = None

    def history(self, since: date | None = None, before: date | None = None) -> History:
        """What a fit needs of the dates from `since`, and of none from `before` on."""

        def cut(by_day: dict[date, T]) -> dict[date, T]:
            return {day: each for day, each in by_day.items() if (since or date.min) <= day < (before or date.max)}

        if refusal := next(iter(cut(self.not_positive).values()), None):
            raise InputError(refusal)
        return history_of(Window(self.source, [*self.notes], cut(self.curves), cut(self.day_ahead), cut(self.spot)))

    def positive(self) -> "Market":
        """Without the prices that a fit refuses."""

        def kept(prices: dict[T, float]) -> dict[T, float]:
            return {key: price for key, price in prices.items() if price > 0}

        curves = {day: kept(curve) for day, curve in self.curves.items()}
        return replace(self, curves=curves, day_ahead=kept(self.day_ahead), spot=kept(self.spot), not_positive={})


def read_history(
    path: Path, *more: Path, since: date | None = None, as_of: date | None = None, **hints: Any
) -> History:
    """The prices from `since` to `as_of`, both included, from a file, or from one of curves and one of spot prices.

    `hints` are the other settings of `read_curve`.
    """
    history = read_market(path, *more, since=since, as_of=as_of, **hints).history()
    warn_of_doubts(history.notes)
    return history


def read_market(*paths: Path, since: date | None = None, as_of: date | None = None, **hints: Any) -> Market:
    """As `read_history`, but the quotes themselves, and with no warning of the doubts among its notes."""
    parts = [part for path in paths for part in _parts(path, Hints(**hints), since or date.min, as_of or date.max)]
    if len(parts) == 1:
        return _aligned(parts[0], has_own_dates=False)
    curves, spots = [part for part in parts if part.curves], [part for part in parts if part.spot]
    for kind, found in (("curves", curves), ("day-ahead prices", spots)):
        if len(found) > 1:
            raise InputError(
                f"{found[0].source} and {found[1].source} both have {kind}. Give one file of curves and one of "
                "day-ahead prices, or one file with both."
            )
    if len(units := {part.unit for part in parts if "/" in part.unit}) > 1:
        raise InputError(f"The prices are in different units, {' and '.join(sorted(units))}. Convert one file's.")
    forward, spot = (curves or parts)[0], (spots or parts)[0]
    # A flag that one file needs is no mistake for the other.
    notes = dict.fromkeys(note for part in parts for note in part.notes if note.code != "idle_flag")
    source, unit = " and ".join(dict.fromkeys(part.source for part in parts)), forward.unit or spot.unit
    refusals = dict(sorted((forward.not_positive | spot.not_positive).items()))
    joined = replace(spot, source=source, notes=list(notes), unit=unit, curves=forward.curves, not_positive=refusals)
    return _aligned(joined, has_own_dates=True)


def _aligned(market: Market, *, has_own_dates: bool) -> Market:
    """With each day-ahead price on the trade date of its curve. How the prices move outweighs a heading."""
    if not (market.curves and market.day_ahead):
        return market
    check_same_market(market.day_ahead, market.curves, market.source)
    if market.gas_days:
        return market
    shown, headed = moves_as_deliveries(market.day_ahead, market.curves), market.headed_as_delivery
    is_delivery = bool(headed if shown is None else shown)
    # The reader of one file could not know this, and took a lone date for a delivery.
    notes = [note for note in market.notes if note.doubts_value or "day of delivery" not in note]
    reading = f"were read as {'deliveries' if is_delivery else 'trade dates'}"
    if shown is not None and (has_own_dates or is_delivery):
        curve = "before" if shown else "of the same date"
        said = f"Day-ahead prices move with the curve {curve}, so their dates {reading}."
        notes.append(about(market.source, "dates_read", said))
    elif has_own_dates:
        why = ", as their heading says." if headed is not None else ". If they are deliveries, head them `gas day`."
        notes.append(about(market.source, "dates_read", f"The dates of the day-ahead prices {reading}{why}"))
    if not is_delivery:
        return replace(market, notes=notes)
    traded = by_trade_date(market.day_ahead, market.curves)
    return replace(market, notes=notes, day_ahead=traded, gas_days=market.day_ahead)


def _parts(path: Path, hints: Hints, first: date, last: date) -> Iterator[Market]:
    """A file's quotes. A column headed `spot` beside its curves names no delivery, and is read as a second file."""
    frame, every = read_quotes(path, hints)
    yield (market := _market(frame, every, first, last))
    spots = [column for column in frame.having(None) if parse_tenor(column.heading) == Tenor("spot")]
    if market.curves and not market.spot and len(spots) == 1 and hints.column is None:
        market.notes[:] = [note for note in market.notes if f"not {spots[0].name}." not in note]
        frame.table.note("columns_read", f"Day-ahead prices are from column {spots[0].name}.")
        spot = _market(*read_quotes(path, replace(hints, column=str(spots[0].number), role=None)), first, last)
        yield replace(spot, notes=[note for note in spot.notes if note.code != "columns_read"])


def _market(frame: Frame, every: list[Quote], first: date, last: date) -> Market:
    wanted = [quote for quote in every if first <= (quote.traded or _observed_on(frame, quote)) <= last]
    quotes, is_spot = readable(frame, every, wanted), not every[0].traded
    dates = frame.first(Role.DELIVERY) if is_spot else None
    headed = _DELIVERED.get(role) if dates and (role := date_role(dates.heading)) else None
    market = Market(frame.table.source, frame.table.notes, frame.unit, headed_as_delivery=headed)
    series = quotes if is_spot else []
    if is_day_ahead(quotes):
        frame.table.note("dates_read", "Each trade date prices the next days, so they were read as spot prices.")
        is_spot, series = True, quotes
        if set(frame.tenors.values()) != {"day ahead"}:  # A name alone leaves open which day a Friday's price is for.
            series = [quote._replace(traded=None) for quote in last_traded(quotes)]
            market.gas_days.update(_set_before(quotes))
    delivered, traded = _by_day(frame, series), _by_day(frame, quotes)
    for day, same in (*traded, *delivered):
        if wrong := next((quote for quote in same if quote.price <= 0), None):
            market.not_positive[day] = (
                f"{frame.where(wrong.row)}: the price {wrong.price:g} on {day} is not positive, which a lognormal "
                "model cannot produce. Leave it blank, as --zeros blank does for a 0, or choose other dates with "
                "--since and --as_of."
            )
    for day, same in delivered:
        for quote in same:
            check_agrees(frame, day, (same[0].row, same[0].price), (quote.row, quote.price))
        market.spot[day] = same[0].price
    for day, same in traded:
        if not same[0].traded:
            market.day_ahead[day] = same[0].price
            continue
        curve = dict(sorted(price_by_period(frame, same).items()))
        named = [period for period, quote in curve.items() if frame.tenors.get(quote.row) == "day ahead"]
        near = [p for p in curve if p.days == 1 and day < p.start <= day + timedelta(_LONG_WEEKEND)]
        for period in (named or near)[:1]:
            market.day_ahead[day] = curve.pop(period).price
        if curve and not is_spot:
            market.curves[day] = {period: quote.price for period, quote in curve.items()}
    return market if is_spot else replace(market, spot=market.day_ahead)


def _set_before(quotes: list[Quote]) -> dict[date, float]:
    """Each day's last price from before that day. On one trade date, the shorter product wins."""
    ahead = [(each.traded, span(each.delivery), each.price) for each in quotes if each.traded]
    return {
        period.start + timedelta(n): price
        for traded, period, price in sorted(ahead, key=lambda each: (each[0], -each[1].days))
        for n in range(period.days * (traded < period.start))
    }


def _by_day(frame: Frame, quotes: list[Quote]) -> list[tuple[date, list[Quote]]]:
    by_day: dict[date, list[Quote]] = defaultdict(list)
    for quote in quotes:
        by_day[quote.traded or _observed_on(frame, quote)].append(quote)
    return sorted(by_day.items())


def _observed_on(frame: Frame, quote: Quote) -> date:
    if isinstance(quote.delivery, date):
        return quote.delivery
    if quote.delivery.days > months_from(quote.delivery.start).days:
        raise InputError(
            f"{frame.where(quote.row)} quotes {quote.delivery} with no trade date, so this is one curve, not a "
            "history. Give spot prices by date, or curves with a column of trade dates."
        )
    return quote.delivery.start
