"""Builds quotes from the columns' roles."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.calendars import last_trading_day
from plfeedback_energy.curves.clock import SHORTEST_DAY, Piece, Stamp, check_midnights, daily_means, read_stamps
from plfeedback_energy.curves.dates import Time, read_times, require_times, title_date
from plfeedback_energy.curves.filters import check_one_market
from plfeedback_energy.curves.frame import Column, Frame, NoPricesError, Role
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from, span
from plfeedback_energy.curves.periods import between, by_length
from plfeedback_energy.curves.prices import row_prices, stated_unit
from plfeedback_energy.curves.roles import assign_prices, keep_quotes, role_flag, time_columns
from plfeedback_energy.curves.rolls import check_roll, describe_roll
from plfeedback_energy.curves.table import show
from plfeedback_energy.curves.tenors import STRIPS, Tenor, delivery_of
from plfeedback_energy.curves.timeline import Timeline


class Quote(NamedTuple):
    """`delivery` is a bare date until the spacing of its neighbours says whether it means a day or a month."""

    traded: date | None
    delivery: date | Period
    price: float
    row: int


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
    frame.unit = stated_unit(frame)
    expired = sum(q.traded > q.delivery.end for q in quotes if q.traded and isinstance(q.delivery, Period))
    if 2 * expired > len(quotes):
        frame.table.warn(
            "most of its deliveries end before their trade date. Check the roles, and set them with --role."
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
    frame.table.notes.append("Each contract delivers in the month after its expiry.")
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
    deliveries: dict[int, date | Period]
    if end is not None:
        firsts, lasts = _fixed(frame, start), _fixed(frame, end)
        bounds = {row: ((firsts[row], start.stamps[row]), (lasts[row], end.stamps[row])) for row in rows}
        deliveries = {**between(frame, bounds, hints)}
    elif any(isinstance(time, Tenor) for time in set(start.times)):
        deliveries = _from_trade_dates(frame, traded, start, prices, kinds, hints)
    else:
        times = _fixed(frame, start)
        days = [time for time in times if isinstance(time, date)]
        periods = by_length(frame, days) if len(days) == len(rows) == len(times) else None
        deliveries = {row: (periods or times)[row] for row in rows}
    check_one_market(frame, intraday=bool(pieces))
    quotes = [Quote(traded[row], delivery, prices[row], row) for row, delivery in deliveries.items()]
    for day_traded, group in pieces.items():
        means = daily_means(frame, start.column, group, hints)
        quotes += [Quote(day_traded, Period(day, day), price, row) for day, (row, price) in means.items()]
    frame.intraday = bool(pieces)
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


def _from_trade_dates(
    frame: Frame, traded: Sequence[date | None], start: _Dated, prices: list[float], kinds: set[str], hints: Hints
) -> dict[int, date | Period]:
    """The deliveries of a column in which some products count from the trade date."""
    table, cells = frame.table, start.column.cells
    tenors = {time for time in set(start.times) if isinstance(time, Tenor)}
    implied = {tenor.roll for tenor in tenors if tenor.kind in STRIPS} - {"month"}
    roll = str(hints.roll or (min(implied) if len(implied) == 1 else "") or "month")
    deliveries: dict[int, date | Period] = {}
    nearby: dict[date, dict[int, float]] = defaultdict(dict)
    empty = []
    for row, time in enumerate(start.times):
        if not isinstance(time, Tenor):
            deliveries[row] = time
            continue
        if (day := traded[row] or hints.as_of or frame.trade_date) is None:
            raise InputError(
                f"{frame.where(row)}: {show(cells[row])} counts from a trade date, and the file has none. "
                "Pass --as_of with the date of the prices, or add a column of trade dates."
            )
        if (period := delivery_of(time, day, roll, kinds)) is None:
            empty.append(row)
            continue
        deliveries[row] = period
        frame.tenors[row] = time.kind
        if time.kind == "month":
            nearby[day][time.ahead] = prices[row]
    _check_counted(frame, start, tenors)
    if empty:
        table.notes.append(
            f"Quotes with no set days of delivery were left out: {len(empty):,}, the first {show(cells[empty[0]])} in "
            f"{table.row_word} {frame.lines[empty[0]]}."
        )
    if any(tenor.kind in STRIPS for tenor in tenors):
        table.used.add("roll")
        table.notes.append(f"Nearby contracts roll {describe_roll(roll)}. --roll names another rule.")
        check_roll(table, nearby, roll)
        late = [day for day in nearby if day.day > 20 and day > last_trading_day(months_from(day, 1).start, "3")]
        if "" in implied and hints.roll is None and (hints.as_of in late or (late and not hints.as_of)):
            table.warn(f"futures may have expired by {hints.as_of or late[0]}, and no --roll says so. Pass one.")
    return deliveries


def _check_counted(frame: Frame, start: _Dated, tenors: set[Tenor]) -> None:
    """Q1 is the next quarter only where the file plainly counts, and may otherwise be January to March."""
    if any(tenor.kind == "month" or (tenor.kind == "quarter" and tenor.ahead > 4) for tenor in tenors):
        return
    for row, (cell, time) in enumerate(zip(start.column.cells, start.times, strict=True)):
        if isinstance(time, Tenor) and time.kind == "quarter" and str(cell)[-1].isdigit() and "+" not in str(cell):
            raise InputError(
                f"{frame.where(row)}: {show(cell)} may be a quarter of the year, or count from the trade date. "
                f"Write it with its year, as Q{time.ahead} 26, or as Q+{time.ahead}."
            )
