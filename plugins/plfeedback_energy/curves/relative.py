"""Dates the rows of a file whose products count from the trade date."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

from plfeedback import InputError
from plfeedback_energy.curves.calendars import last_trading_day
from plfeedback_energy.curves.dates import Time
from plfeedback_energy.curves.frame import Column, Frame
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.rolls import check_roll, describe_roll
from plfeedback_energy.curves.table import show
from plfeedback_energy.curves.tenors import STRIPS, Tenor, delivery_of


def from_trade_dates(
    frame: Frame,
    traded: Sequence[date | None],
    column: Column,
    times: list[Time],
    prices: list[float],
    kinds: set[str],
    hints: Hints,
) -> dict[int, date | Period]:
    """The deliveries of a column in which some products count from the trade date."""
    table, cells = frame.table, column.cells
    tenors = {time for time in set(times) if isinstance(time, Tenor)}
    implied = {tenor.roll for tenor in tenors if tenor.kind in STRIPS} - {"month"}
    roll = str(hints.roll or (min(implied) if len(implied) == 1 else "") or "month")
    deliveries: dict[int, date | Period] = {}
    nearby: dict[date, dict[int, float]] = defaultdict(dict)
    empty = []
    for row, time in enumerate(times):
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
    _check_counted(frame, column, times, tenors)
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


def _check_counted(frame: Frame, column: Column, times: list[Time], tenors: set[Tenor]) -> None:
    """Q1 is the next quarter only where the file plainly counts, and may otherwise be January to March."""
    if any(tenor.kind == "month" or (tenor.kind == "quarter" and tenor.ahead > 4) for tenor in tenors):
        return
    for row, (cell, time) in enumerate(zip(column.cells, times, strict=True)):
        if isinstance(time, Tenor) and time.kind == "quarter" and str(cell)[-1].isdigit() and "+" not in str(cell):
            raise InputError(
                f"{frame.where(row)}: {show(cell)} may be a quarter of the year, or count from the trade date. "
                f"Write it with its year, as Q{time.ahead} 26, or as Q+{time.ahead}."
            )
