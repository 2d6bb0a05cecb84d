"""From a file to its quotes, and from the quotes of one trade date to a curve."""

import re
from dataclasses import replace
from datetime import date
from itertools import chain, pairwise
from pathlib import Path

from plfeedback import InputError
from plfeedback_energy.curves.balance import with_balance
from plfeedback_energy.curves.delimited import split_text
from plfeedback_energy.curves.forward import ForwardCurve
from plfeedback_energy.curves.frame import Frame, NoPricesError, Quote, Role, role_flag, shortened
from plfeedback_energy.curves.hints import Hints, Pairs
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.curves.layout import to_frame
from plfeedback_energy.curves.markets import PART_OF_DAY, is_other_peak
from plfeedback_energy.curves.overlaps import daily_prices
from plfeedback_energy.curves.prices import check_zeros, readable
from plfeedback_energy.curves.quotes import build_quotes
from plfeedback_energy.curves.regions import markets_of, names_in
from plfeedback_energy.curves.roles import describe_roles
from plfeedback_energy.curves.spacing import is_day_ahead, last_traded, look_like_expiries, price_by_period
from plfeedback_energy.curves.table import Table, as_text, words
from plfeedback_energy.curves.text import decode, read_bytes
from plfeedback_energy.curves.workbook import is_workbook, read_sheets
from plfeedback_energy.notes import warn_of_doubts

_COVER = re.compile(r"contents|cover|notes?|info|about|read ?me|inhalt")
# What a file lacks, if a flag has nothing to settle.
_IDLE = {
    "roll": "no nearby contracts",
    "timezone": "no times in UTC or with an offset",
    "day_start": "no hourly prices",
    "ends": "no end dates that are in doubt",
    "zeros": "no price of 0",
    "seasons": "no seasons or gas years",
}

Reading = tuple[Frame, list[Quote]]


def read_curve(
    path: Path,
    *,
    as_of: date | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    column: str | None = None,
    sheet: str | None = None,
    where: Pairs | None = None,
    role: Pairs | None = None,
    roll: str | int | None = None,
    timezone: str | None = None,
    day_start: str | None = None,
    ends: str | None = None,
    zeros: str | None = None,
    seasons: str | None = None,
    balance: str | float | None = None,
) -> ForwardCurve:
    """Read a forward curve from a CSV, TSV, xlsx or xls file. An ambiguous file raises `InputError` naming the setting.

    Args:
        as_of: The trade date: the one to take from a history of curves, or that of a file which states none. By
            default it is the file's only one, from a column or a title.
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/04/2025. By default, the only valid order, or else the
            only one that spaces the dates evenly. Failing that, dates with dots are read day first.
        decimal: `.` or `,`, for prices such as 1,234. By default the other numbers tell. Failing that, it is a comma
            if semicolons separate the cells, and otherwise a point. A price with the other mark is refused.
        column: The name or number, from 1, of the column of prices. Among headings such as `TTF_M1`, the market.
        sheet: The name of a workbook's sheet. By default, the one visible sheet that holds prices.
        where: The rows to read, as `{"hub": "TTF"}` or `["hub=TTF"]`. Without it, a mix of hubs, profiles or units is
            refused. A second value for one column allows both.
        role: The roles of columns, as `{"date": "trade_date"}` or `["date=trade_date"]`. The others are `delivery`,
            `start`, `end`, `expiry`, `price`, `bid`, `ask` and `ignore`. By default headings decide, then cells.
        roll: When nearby contracts roll: `month`, `nymex`, `ice`, `jkm`, or the working days before delivery.
        timezone: The market's time zone, such as `Europe/Berlin`, for times in UTC or with an offset. Without it,
            times with an offset are taken as written. Those in UTC are refused, unless they make whole UTC days.
        day_start: The time at which a day of hourly prices starts, such as `06:00`. By default it is midnight, unless
            the file runs from 05:00 or 06:00 to the same hour.
        ends: `inclusive` if an end date is a day of delivery, else `exclusive`. By default, an end in the morning is
            not delivered. Nor is one where periods run from a 1st to a 1st, or end where others start. Any other bare
            date is, and one at 00:00 only if some period shows it. A file with signs of both readings is refused.
        zeros: `price` if 0 is a price, or `blank` if it means no quote. By default it is a price in hourly prices or
            among negative ones, is refused among trades or settlements or beside a volume of 0, and else is doubted.
        seasons: `europe` or `america`, for the months of a season or a gas year. By default the hub tells, wherever
            the file, its sheet or its name gives one. With no hub, a European currency or none means `europe`.
        balance: A price for the days before the front month that have none, or `day_ahead` or `front_month`. In a
            month's last seven days, those include the next month if it has expired. A later hole is never filled.
    """
    hints = Hints(
        date_order, decimal, column, sheet, where, role, roll, timezone, day_start, ends, zeros, as_of, seasons
    )
    frame, every = read_quotes(path, hints)
    table = frame.table
    traded, quotes = _traded_on(frame, every, as_of)
    if not (quotes := readable(frame, every, quotes)):
        raise NoPricesError(table.source, f"has no price for {traded}")
    if zeros is None and not frame.intraday and min(quote.price for quote in quotes) == 0:
        check_zeros(frame, [quote.row for quote in quotes if quote.price == 0])
    periods = price_by_period(frame, quotes)
    _explain_months(frame, periods, hints)
    _explain_tenors(frame, periods)
    overlap = any(later.start <= earlier.end for earlier, later in pairwise(sorted(periods)))
    prices = {period: quote.price for period, quote in periods.items()}
    daily = daily_prices(prices, _names(frame, periods), table, weekdays=_is_peak(frame, overlap))
    for note in frame.mixed if overlap else ():
        table.notes.remove(note)
        table.note("doubtful_overlaps", f"its quotes overlap.{note.removeprefix(f'{table.source}:')}")
    warn_of_doubts(table.notes)
    roles, quoted = describe_roles(frame), tuple(sorted(periods))
    curve = ForwardCurve(daily, table.source, tuple(table.notes), traded, frame.unit, roles, frame.intraday, quoted)
    return curve if balance is None else with_balance(curve, balance)


def read_quotes(path: Path, hints: Hints) -> Reading:
    """Every quote in a file, with the frame that they came from. The content decides the format, not the name."""
    data, source = read_bytes(path), str(path)
    if is_workbook(data):
        frame, quotes = _read_workbook(read_sheets(data, source, hints.sheet), source, hints)
    elif hints.sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheet {hints.sheet!r}. Leave out --sheet.")
    else:
        text, notes = decode(data, source)
        frame, quotes = _read_table(replace(split_text(text, source), notes=notes), hints)
    for flag, lack in _IDLE.items():
        if getattr(hints, flag) is not None and flag not in frame.table.used:
            frame.table.note("idle_flag", f"The file has {lack}, so --{flag} has no effect.")
    return frame, quotes


def _read_table(table: Table, hints: Hints) -> Reading:
    frame = to_frame(table, hints)
    return frame, build_quotes(frame, hints)


def _read_workbook(sheets: dict[str, Table], source: str, hints: Hints) -> Reading:
    outcomes: dict[str, Reading | InputError] = {}
    for name, table in sheets.items():
        try:
            outcomes[name] = _read_table(table, hints)
        except NoPricesError:
            continue
        except InputError as error:  # A sheet with a mistake in it may still be the one that is meant.
            outcomes[name] = error
    if not outcomes:
        raise InputError(
            f"{NoPricesError(source)} Formulas count once a spreadsheet has saved their values, "
            "and a hidden sheet once --sheet names it."
        )
    # A table of contents may have a date and a number in one row.
    names = [name for name in outcomes if not _COVER.fullmatch(words(name))] or list(outcomes)
    if len(names) > 1:
        raise InputError(f"{source} has prices on the sheets {', '.join(map(repr, names))}. Pass --sheet with one.")
    if isinstance(outcome := outcomes[names[0]], InputError):
        raise outcome
    if len(outcomes) > 1:
        outcome[0].table.note("columns_read", f"Prices are from the sheet {names[0]!r}. --sheet chooses another.")
    return outcome


def _traded_on(frame: Frame, quotes: list[Quote], as_of: date | None) -> tuple[date | None, list[Quote]]:
    table, days = frame.table, sorted({quote.traded for quote in quotes if quote.traded})
    if not days:
        if frame.trade_date and as_of not in (None, frame.trade_date):
            table.note(
                "doubtful_dates",
                f"its title dates it {frame.trade_date}, but it was read as traded on {as_of}. Check --as_of.",
            )
        elif frame.trade_date:
            table.note("dates_read", f"This is the curve traded on {frame.trade_date}, by its title.")
        elif as_of and not frame.tenors:
            table.note("dates_read", "The file has no trade dates, so --as_of only dates the curve.")
        return as_of or frame.trade_date, quotes
    if as_of is None and len(days) > 1 and is_day_ahead(quotes):
        table.note(
            "dates_read", "Each trade date prices the next days, so they were read as one series of spot prices."
        )
        return None, last_traded(quotes)
    if as_of is None and len(days) > 1:
        raise InputError(
            f"{table.source} holds {len(days):,} curves, traded from {days[0]} to {days[-1]}. "
            f"Choose one, as with --as_of {days[-1]}."
        )
    chosen = as_of or days[0]
    if chosen not in days:
        nearest = [day for day in days if day < chosen][-1:] + [day for day in days if day > chosen][:1]
        raise InputError(
            f"{table.source} has no curve traded on {chosen}. "
            f"Pass --as_of with a date that it has, such as {' or '.join(map(str, nearest))}."
        )
    table.note("dates_read", f"This is the curve traded on {chosen}.")
    return chosen, [quote for quote in quotes if quote.traded == chosen]


def _names(frame: Frame, periods: dict[Period, Quote]) -> dict[Period, str]:
    """Each quote as the file names it, or by its days."""
    column = frame.first(Role.DELIVERY)
    return {
        period: as_text(column.cells[quote.row]) if column and period.days > 1 else str(period)
        for period, quote in periods.items()
    }


def _is_peak(frame: Frame, overlap: bool) -> bool:
    """Whether the quotes are for the peak hours of weekdays. Other parts of the week have no weights that are known."""
    profiles = next(filter(None, (markets & {"base", *PART_OF_DAY} for markets in markets_of(frame))), {"base"})
    if frame.intraday or "base" in profiles or len(profiles) > 1:
        return False
    is_peak = profiles == {"peak"} and not any(map(is_other_peak, chain(*names_in(frame))))
    if overlap and not is_peak:
        raise InputError(
            f"{frame.table.source} has overlapping quotes for part of each day, whose hours differ between markets, so "
            "their averages are not known. Keep quotes that do not overlap."
        )
    frame.table.note(
        "products_read", f"These are {min(profiles)} prices, but every day takes its period's price, weekends included."
    )
    return is_peak


def _explain_months(frame: Frame, periods: dict[Period, Quote], hints: Hints) -> None:
    days = [quote.delivery for period, quote in periods.items() if isinstance(quote.delivery, date) and period.days > 1]
    if days:
        frame.table.note("dates_read", "Rows dated a month apart each cover their month.")
    if look_like_expiries(days) and (column := frame.first(Role.DELIVERY)) and "delivery" not in hints.roles.values():
        frame.table.note(
            "doubtful_dates",
            f"the dates in column {column.name} look like expiries, but each was read as within its month of delivery. "
            f"If each delivers in the next month, pass {role_flag(column, Role.EXPIRY)} and --roll.",
        )


def _explain_tenors(frame: Frame, periods: dict[Period, Quote]) -> None:
    """Say which days the nearest product of each kind was taken for."""
    column, nearest = frame.first(Role.DELIVERY, Role.START), {}
    for period, quote in sorted(periods.items()):
        if column and (kind := frame.tenors.get(quote.row)) and kind not in nearest:
            nearest[kind] = f"{as_text(column.cells[quote.row])} is {period}"
    if column and (off := [period for period, quote in periods.items() if quote.row in frame.days_off]):
        frame.table.note(
            "doubtful_products",
            f"{as_text(column.cells[periods[off[0]].row])} is {off[0]}, a day off, since the file quotes no weekend. "
            "Gas markets mean the next working day by it, such as Monday on a Friday. If so, write the date.",
        )
    if nearest:
        frame.table.note("products_read", f"Counted from the trade date, {shortened(list(nearest.values()))}.")
