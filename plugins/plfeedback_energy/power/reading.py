"""From files of power prices to one series."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves.frame import matching
from plfeedback_energy.curves.hints import Hints, Pairs
from plfeedback_energy.curves.numbers import rough_value
from plfeedback_energy.curves.table import words
from plfeedback_energy.curves.units import currency_ratio
from plfeedback_energy.power.cells import HOUR, ZONES
from plfeedback_energy.power.clocks import Placed, place, shown
from plfeedback_energy.power.columns import VERSION, price_columns, read_column, select_rows
from plfeedback_energy.power.files import read_files
from plfeedback_energy.power.periods import PERIOD, once_each, with_forecasts, with_lengths, without_gaps
from plfeedback_energy.power.series import PriceSeries, utc_offsets
from plfeedback_energy.power.sheet import Sheet
from plfeedback_energy.power.times import Written, drop_untimed, find_times, local_clock, read_times


class _Part(NamedTuple):
    """The periods of one sheet. `has_days` is whether their shifts lead to the market's clock."""

    periods: np.ndarray
    is_utc: bool
    zone: ZoneInfo | None
    has_days: bool
    currency: str


def read_prices(
    files: str | Path | Sequence[str | Path],
    *,
    column: str | None = None,
    where: Pairs | None = None,
    timezone: str | None = None,
    forecast_column: str | None = None,
    stamps: str | None = None,
    gaps: str | None = None,
    zeros: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> PriceSeries:
    """Read one market's power prices. A gap or an ambiguity raises `InputError`, naming the setting that resolves it.

    Args:
        files: Text files or workbooks, which may be gzipped or zipped. They are joined in time.
        column: The column of prices: its heading, words from it, or its number from 1.
        where: The rows to read, as `{"zone": "WEST"}` or `["zone=WEST"]`.
        timezone: The market's time zone, which parts its days. Times are read in it unless the file states theirs.
        forecast_column: A column of prices that were known a day ahead.
        stamps: `start` or `end`, for what a time marks in its period.
        gaps: `fill` to repeat the last price, or the last forecast, through a gap. The default is `refuse`.
        zeros: `price` if 0 is a price, or `blank` if it marks a gap. By default it is a price, and many get a warning.
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/04/2025. By default, the order that keeps the days
            closest together. A single day follows the custom of its time zone, with a warning.
        decimal: `.` or `,`, for prices such as 1,234. By default the other prices tell.
        sheet: The name of a workbook's sheet. The default is to join them all.
    """
    hints = Hints(date_order, decimal, column, sheet, where, timezone=timezone, zeros=zeros)
    for flag, given, choices in (("stamps", stamps, ("start", "end")), ("gaps", gaps, ("refuse", "fill"))):
        if given not in (None, *choices):
            raise InputError(f"--{flag} is {given!r}. Pass {' or '.join(choices)}.")
    if not (paths := [Path(file) for file in ([files] if isinstance(files, str | Path) else files)]):
        raise InputError("No file of prices was named. Name at least one.")
    sheets = read_files(paths, hints)
    parts = [_read_sheet(sheets, index, hints, forecast_column, stamps) for index in range(len(sheets))]
    _check_alike(sheets, parts)
    periods = once_each(sheets, np.concatenate([part.periods for part in parts])) if parts[1:] else parts[0].periods
    periods = without_gaps(sheets, with_forecasts(sheets, periods, gaps == "fill"), gaps == "fill")
    _explain(sheets[0], periods, hints)
    is_utc, zones = parts[0].is_utc, [part.zone for part in parts if part.zone]
    zone, origin = next(iter(zones), None), 0 if is_utc else int(periods["shift"][0])
    shifts = periods["shift"] - origin if not zone and all(part.has_days for part in parts) else None
    if not zone and shifts is None:
        sheets[0].note("hours_read", "Its days are taken to be those of UTC. --timezone names the market's zone.")
    return PriceSeries(
        starts=(periods["time"] + origin).astype("datetime64[s]"),
        minutes=periods["length"].astype(np.int64) // 60,
        prices=periods["price"].copy(),
        forecast=None if forecast_column is None else periods["forecast"].copy(),
        is_utc=is_utc,
        zone=zone,
        currency=max((part.currency for part in parts), key=len) or None,
        notes=tuple(note for each in sheets for note in each.notes),
        shifts=shifts if shifts is not None and shifts.any() else None,
    )


def _read_sheet(
    sheets: list[Sheet], index: int, hints: Hints, forecast_column: str | None, stamps: str | None
) -> _Part:
    sheet = sheets[index]
    times = find_times(sheet)
    drop_untimed(sheet, times)
    # Files from before a publisher added a column have nothing to choose by it.
    having = {name: [i for i, each in enumerate(sheets) if matching(each.columns, name)] for name in hints.filters}
    filters = {name: values for name, values in hints.filters.items() if index in having[name] or not having[name]}
    for name in sorted(hints.filters.keys() - filters):
        sheet.note("doubtful_rows", f"it has no column {name!r} for --where to choose by, so all its rows were read.")
    select_rows(sheet, filters, times.others)
    price, forecast = price_columns(sheet, hints.column, forecast_column, times.others)
    periods = np.zeros(len(sheet.lines), PERIOD)
    periods["sheet"], periods["row"] = index, np.arange(len(periods))
    periods["price"], currency = read_column(sheet, price, hints)
    if forecast:
        periods["forecast"], other = read_column(sheet, forecast, hints)
        if currency_ratio(other, currency) is None:
            raise InputError(f"{sheet.source} has prices in {currency} and forecasts in {other}. Convert one of them.")
    if version := next((column for column in sheet.columns if column.says(VERSION)), None):
        periods["version"] = np.unique(np.nan_to_num(version.each(rough_value, float)), return_inverse=True)[1]
    for name in ("price", "forecast")[: 1 + bool(forecast)] if hints.zeros == "blank" else ():
        periods[name][periods[name] == 0] = np.nan
    blank = np.isnan(periods["price"])
    if blank.all():
        raise InputError(f"{sheet.source} has no price in column {price.name}. Check --column and --where.")
    if blank.any():
        sheet.note("rows_read", f"Rows with no price were left out: {sheet.some(blank)}.")

    written = read_times(sheet, times, hints, stamps)  # Rows with no price still show how the periods are named.
    local = local_clock(sheet, times.local, hints) if times.local else None
    sheet.keep(~blank)
    periods, written, local = periods[~blank], written.of(~blank), local and local.of(~blank)
    periods["row"] = np.arange(len(periods))
    placed = place(sheet, written, hints.zone, sheet.parts.astype(int) * len(blank) + periods["version"])
    periods["time"], periods["length"] = placed.moments, written.lengths
    zone = hints.zone or (placed.zone if placed.is_utc else None)
    shifts = None if zone or placed.zone else _shifts(written, local, placed)
    periods["shift"] = 0 if shifts is None else shifts
    for name in local.zones if local and shifts is not None else ():
        if (utc_offsets(placed.moments, named := ZoneInfo(ZONES[name][0])) == shifts).all():
            zone = named
    if clock := zone or placed.zone:
        periods["shift"] = utc_offsets(placed.moments - written.ending, clock)
    periods = once_each(sheets, periods[placed.real], [*filter(None, (price, forecast, times.days, times.clock))])
    has_days = bool(clock) or shifts is not None
    return _Part(with_lengths(sheets, periods, written.ending), placed.is_utc, zone, has_days, currency)


def _shifts(written: Written, local: Written | None, placed: Placed) -> np.ndarray | None:
    """How far the market's clock is ahead of UTC, by the times' own offsets or by a column of local times."""
    for days in local.days.values() if local else ():
        assert local
        if np.ptp(shifts := days + local.clock - placed.moments) <= HOUR and abs(shifts).max() <= 14 * HOUR:
            return shifts
    return written.offsets if written.offsets.any() else None


def _check_alike(sheets: list[Sheet], parts: list[_Part]) -> None:
    """Files with different headers must still be of one market."""
    for (one, first), (other, second) in pairwise(zip(sheets, parts, strict=True)):
        if first.is_utc != second.is_utc:
            raise InputError(f"Only one of {one.source} and {other.source} states its time zone. Pass --timezone.")
        if currency_ratio(first.currency, second.currency) is None:
            raise InputError(
                f"{one.source} is in {first.currency}, and {other.source} in {second.currency}. Keep to one market."
            )
        ours, theirs = ({words(column.heading) for column in each.columns} - {""} for each in (one, other))
        if ours - theirs and theirs - ours:
            other.note("doubtful_columns", f"its headings differ from those of {one.source}. Are both of one market?")


def _explain(sheet: Sheet, periods: np.ndarray, hints: Hints) -> None:
    lengths, prices = periods["length"] // 60, periods["price"]
    if len(changes := np.flatnonzero(np.diff(lengths)) + 1):
        at = periods[changes[0]]
        sheet.note(
            "hours_read",
            f"Periods change from {lengths[0]} to {lengths[changes[0]]} minutes at {shown(at['time'] + at['shift'])}"
            f"{f', and {len(changes) - 1:,} more times' * (len(changes) > 1)}.",
        )
    # A true zero lies among low prices. One that marks a gap lies among ordinary ones.
    priced = np.flatnonzero(prices)
    if hints.zeros is None and len(priced) > 200:
        ordinary = prices[priced] > np.median(prices[priced]) / 2
        sudden = (np.diff(priced) - 1) * (ordinary[:-1] & ordinary[1:])
        if sudden.sum() >= 12 and 2 * sudden.sum() > len(prices) - len(priced):
            at = periods[priced[(sudden > 0).argmax()] + 1]
            sheet.note(
                "doubtful_prices",
                f"{len(prices) - len(priced):,} prices are exactly 0, most of them among ordinary prices, as at "
                f"{shown(at['time'] + at['shift'])}. They were read as prices. If they mark gaps, pass --zeros blank "
                "--gaps fill, and if not, --zeros price.",
            )
