"""Builds quotes from the columns' roles."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.clock import HOUR, SHORTEST_DAY, Piece, Stamp, check_midnights, daily_means, read_stamps
from plfeedback_energy.curves.codes import whole_contracts
from plfeedback_energy.curves.dates import Time, read_times, require_times, title_date
from plfeedback_energy.curves.filters import check_one_market, check_profiles
from plfeedback_energy.curves.frame import Column, Frame, NoPricesError, Quote, Role, role_flag
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from, span
from plfeedback_energy.curves.periods import between, by_length
from plfeedback_energy.curves.price_columns import assign_prices
from plfeedback_energy.curves.prices import check_scale, row_prices, stated_unit
from plfeedback_energy.curves.regions import in_local_seasons
from plfeedback_energy.curves.relative import from_trade_dates
from plfeedback_energy.curves.roles import time_columns
from plfeedback_energy.curves.rows import keep_quotes
from plfeedback_energy.curves.table import show
from plfeedback_energy.curves.tenors import Tenor, parse_tenor
from plfeedback_energy.curves.timeline import Timeline


class _Dated(NamedTuple):
    """A column of times, each with its local stamp if it has one."""

    column: Column
    times: list[Time]
    stamps: list[Stamp | None]


def build_quotes(frame: Frame, hints: Hints) -> list[Quote]:
    columns = time_columns(frame)
    assign_prices(frame, columns, hints.column)
    keep_quotes(frame, columns)
    prices = row_prices(frame, hints)
    # A row with no price still shows how the dates are spaced, and which prompt products there are.
    times = read_times(frame, columns, hints.date_order)
    kinds = {time.kind for column in times.values() for time in set(column) if isinstance(time, Tenor)}
    kinds |= {tenor.kind for column in frame.columns if (tenor := parse_tenor(column.heading))}
    frame.keep(priced := [price is not None for price in prices])
    if not frame.lines:
        raise NoPricesError(frame.table.source)
    times = {column: [time for time, kept in zip(ts, priced, strict=True) if kept] for column, ts in times.items()}
    Timeline(frame, times).assign()
    frame.trade_date = title_date(frame, hints.date_order)

    def dated(*roles: Role) -> _Dated | None:
        if len(found := frame.having(*roles)) > 1:
            raise InputError(f"--role names several columns as {' or '.join(roles)}. Name one.")
        if not found:
            return None
        read = require_times(frame, found[0], times[found[0]])
        stamps = read_stamps(frame, found[0], read, hints)
        return _Dated(found[0], [s.day if s else time for time, s in zip(read, stamps, strict=True)], stamps)

    traded = _trade_dates(frame, dated(Role.TRADED), hints)
    start, end = dated(Role.DELIVERY, Role.START), dated(Role.END)
    start = start or _after_expiry(frame, dated(Role.EXPIRY), hints)
    quotes = _quotes(frame, traded, start, end, [price for price in prices if price is not None], kinds, hints)
    expired = sum(q.traded > q.delivery.end for q in quotes if q.traded and isinstance(q.delivery, Period))
    if 2 * expired > len(quotes):
        frame.table.note(
            "doubtful_columns",
            "most of its deliveries end before their trade date. Check the roles, and set them with --role.",
        )
    return quotes


def _trade_dates(frame: Frame, dated: _Dated | None, hints: Hints) -> Sequence[date | None]:
    if dated is None:
        return [None] * len(frame.lines)
    check_midnights(frame, dated.column, dated.stamps, hints)
    return [span(time).start for time in _fixed(frame, dated)]


def _fixed(frame: Frame, dated: _Dated) -> list[date | Period]:
    for row, time in enumerate(dated.times):
        if isinstance(time, Tenor):
            raise InputError(f"{frame.where(row)}: {show(dated.column.cells[row])} is no date. Write 2025-04-01.")
    return [time for time in dated.times if not isinstance(time, Tenor)]


def _after_expiry(frame: Frame, expiry: _Dated | None, hints: Hints) -> _Dated:
    if expiry is None:
        raise InputError(f"{frame.table.source} has no column left for the delivery. Name one with --role.")
    if hints.roll is None:
        raise InputError(
            f"{frame.table.source} dates its prices by their expiry, in column {expiry.column.name}, which is not "
            "their delivery. Pass --roll nymex or --roll ice if each delivers in the next month, or "
            f"{role_flag(expiry.column, Role.DELIVERY)} if the dates lie within the delivery."
        )
    frame.table.used.add("roll")
    frame.table.note("products_read", "Each contract delivers in the month after its expiry.")
    return _Dated(
        expiry.column, [months_from(span(t).start, 1) for t in _fixed(frame, expiry)], [None] * len(frame.lines)
    )


def _quotes(
    frame: Frame,
    traded: Sequence[date | None],
    start: _Dated,
    end: _Dated | None,
    prices: list[float],
    kinds: set[str],
    hints: Hints,
) -> list[Quote]:
    pieces = _parts_of_days(traded, start, end, prices)
    partial = {piece.row for group in pieces.values() for piece in group}
    rows = [row for row in range(len(prices)) if row not in partial]
    check_midnights(frame, start.column, [None if r in partial else s for r, s in enumerate(start.stamps)], hints)
    check_one_market(frame, intraday=bool(pieces))
    if not pieces:
        check_profiles(frame)
    check_scale(frame)
    frame.unit = stated_unit(frame)
    start = start._replace(times=in_local_seasons(frame, start.times, hints))
    deliveries: dict[int, date | Period]
    if end is not None:
        end = end._replace(times=in_local_seasons(frame, end.times, hints))
        firsts, lasts = _fixed(frame, start), _fixed(frame, end)
        bounds = {row: ((firsts[row], start.stamps[row]), (lasts[row], end.stamps[row])) for row in rows}
        deliveries = {**between(frame, bounds, hints)}
    elif any(isinstance(time, Tenor) for time in set(start.times)):
        deliveries = from_trade_dates(frame, traded, start.column, start.times, prices, kinds, hints)
    else:
        times = _fixed(frame, start)
        periods = by_length(frame, times, hints) if len(rows) == len(times) else None
        deliveries = {row: (periods or times)[row] for row in rows}
    if end is None and not frame.first(Role.LENGTH):
        deliveries = whole_contracts(frame, start.column, deliveries)
    quotes = [Quote(traded[row], delivery, prices[row], row) for row, delivery in deliveries.items()]
    for day_traded, group in pieces.items():
        means = daily_means(frame, start.column, group, hints)
        quotes += [Quote(day_traded, Period(day, day), price, row) for day, (row, price) in means.items()]
    frame.intraday = bool(pieces)
    hours = {piece.start.clock // HOUR for group in pieces.values() for piece in group}
    if not quotes and 8 <= len(hours) <= 17 and min(hours) >= 6:
        raise InputError(
            f"{frame.table.source} has no whole day of prices: it has only {len(hours)} hours of the daytime, which "
            "look like peak hours. Add the other hours, or to value the peak alone, give its mean as one price a day."
        )
    if not quotes:
        cause = "no whole day of prices. Give all of a day's hours" if pieces else "no product with days left. Add one"
        raise InputError(f"{frame.table.source} has {cause}, or one price a day.")
    return quotes


def _parts_of_days(
    traded: Sequence[date | None], start: _Dated, end: _Dated | None, prices: list[float]
) -> dict[date | None, list[Piece]]:
    """The rows that deliver for less than a day, by trade date."""
    pieces: dict[date | None, list[Piece]] = defaultdict(list)
    stamped = {row: stamp for row, stamp in enumerate(start.stamps) if stamp}
    if end is None:
        moments = {(traded[row], stamp.local) for row, stamp in stamped.items()}
        if len(moments) >= 1.5 * len({(traded[row], stamp.day) for row, stamp in stamped.items()}) > 0:
            # A workbook does not tell midnight from a bare date.
            for row, time in enumerate(start.times):
                if isinstance(time, date):
                    stamp = stamped.get(row) or Stamp.midnight(time, next(iter(stamped.values())))
                    pieces[traded[row]].append(Piece(row, stamp, None, prices[row]))
        return pieces
    for row, (first, last) in enumerate(zip(start.times, end.times, strict=True)):
        opens, closes = start.stamps[row], end.stamps[row]
        if (known := opens or closes) and isinstance(first, date) and isinstance(last, date):
            opens = opens or Stamp.midnight(first, known)
            length = opens.until(closes or Stamp.midnight(last, known))
            if length and length < SHORTEST_DAY:
                pieces[traded[row]].append(Piece(row, opens, length, prices[row]))
    return pieces
