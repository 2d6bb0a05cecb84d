"""Dates the rows of a file whose products count from the trade date."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from math import isnan

from plfeedback import InputError
from plfeedback_energy.curves.calendars import is_working_day, last_trading_day
from plfeedback_energy.curves.dates import Time
from plfeedback_energy.curves.frame import Column, Frame
from plfeedback_energy.curves.hints import Hints
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.markets import parse_ticker
from plfeedback_energy.curves.regions import SEASONAL, hubs_of, region_in, seasons_of
from plfeedback_energy.curves.rolls import check_roll, describe_roll
from plfeedback_energy.curves.table import show
from plfeedback_energy.curves.tenors import STRIPS, Conventions, Tenor, delivery_of

_BY_WORKING_DAYS = {"day ahead", "weekend", "balance of week", "working days next week", "balance of month"}
_BALANCE_OF_MONTH = (
    "The balance of the month follows ICE's rule for European gas: it starts two business days after the trade date, "
    "where a weekend or a run of holidays counts as one. If the source has another rule, give a start and an end."
)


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
    kinds_here = {tenor.kind for tenor in tenors}
    implied = _implied_rolls(frame, column, times, hints)
    roll = str(hints.roll or (min(implied) if len(implied) == 1 else "") or "month")
    region = seasons_of(frame, hints) if SEASONAL & kinds_here else "europe"
    if kinds_here & _BY_WORKING_DAYS:
        region = region_in(frame, hints)[0] or region
    rules = Conventions(roll, region, kinds)
    deliveries: dict[int, date | Period] = {}
    nearby: dict[date, dict[int, float]] = defaultdict(dict)
    empty = []
    for row, time in enumerate(times):
        if not isinstance(time, Tenor):
            deliveries[row] = time
            continue
        if time.kind == "spot":
            empty.append(row)
            continue
        if (day := traded[row] or hints.as_of or frame.trade_date) is None:
            raise InputError(
                f"{frame.where(row)}: {show(cells[row])} counts from a trade date, and the file has none. "
                "Pass --as_of with the date of the prices, or add a column of trade dates."
            )
        if (period := delivery_of(time, day, rules)) is None:
            empty.append(row)
            continue
        deliveries[row] = period
        frame.tenors[row] = time.kind
        if time.kind == "day ahead" and not is_working_day(period.start, rules.exchange):
            frame.days_off.add(row)
        if time.kind == "month" and not isnan(prices[row]):
            nearby[day][time.ahead] = prices[row]
    _check_counted(frame, column, times, tenors)
    if empty:
        table.note(
            "rows_read",
            f"Quotes with no set days of delivery were left out: {show(cells[empty[0]])} in {frame.lines_of(empty)}.",
        )
    if "balance of month" in kinds_here:
        table.note("products_read", _BALANCE_OF_MONTH)
    if kinds_here & _BY_WORKING_DAYS and kinds & (_BY_WORKING_DAYS - {"day ahead"}):
        calendar = "NYMEX's" if region == "america" else "England's"
        table.note("products_read", f"The holidays of its prompt products are {calendar}.")
    if kinds_here & STRIPS.keys():
        table.used.add("roll")
        table.note("products_read", f"Nearby contracts roll {describe_roll(roll)}. --roll names another rule.")
        check_roll(table, nearby, roll)
        late = [day for day in nearby if day.day > 20 and day > last_trading_day(months_from(day, 1).start, "3")]
        if "" in implied and hints.roll is None and (hints.as_of in late or (late and not hints.as_of)):
            table.note(
                "doubtful_roll",
                f"futures may have expired by {hints.as_of or late[0]}, and no --roll says so. Pass one.",
            )
    return deliveries


def _implied_rolls(frame: Frame, column: Column, times: list[Time], hints: Hints) -> set[str]:
    """The rules that the names and their hub imply, where an empty one is that of an unknown exchange."""
    rolls = {time.roll for time in set(times) if isinstance(time, Tenor) and time.kind in STRIPS}
    if None in rolls and hints.roll is None:
        row = next(row for row, time in enumerate(times) if isinstance(time, Tenor) and time.roll is None)
        raise InputError(
            f"{frame.where(row)}: the code {show(column.cells[row])} is not known, so neither is its delivery. If it "
            "counts months, pass --roll with the day on which they expire: month, nymex, ice, jkm, or the working days "
            "before delivery. Otherwise write each as a product, such as Q2 27."
        )
    if rolls in ({"month"}, {""}) and (hubs := hubs_of(frame)) in ({"jkm"}, {"hh"}):
        return {"jkm" if "jkm" in hubs else ""}
    return {roll or "" for roll in rolls} - {"month"}


def _check_counted(frame: Frame, column: Column, times: list[Time], tenors: set[Tenor]) -> None:
    """Q1 is the next quarter only where the file plainly counts, and may otherwise be January to March."""
    if any(tenor.kind == "month" or (tenor.kind == "quarter" and tenor.ahead > 4) for tenor in tenors):
        return
    for row, (cell, time) in enumerate(zip(column.cells, times, strict=True)):
        is_bare = str(cell)[-1:].isdigit() and "+" not in str(cell) and not parse_ticker(cell)
        if isinstance(time, Tenor) and time.kind == "quarter" and is_bare:
            raise InputError(
                f"{frame.where(row)}: {show(cell)} may be a quarter of the year, or count from the trade date. "
                f"Write it with its year, as Q{time.ahead} 26, or as Q+{time.ahead}."
            )
