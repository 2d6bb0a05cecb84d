"""A forward curve with one price a day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.curves.limits import MAX_PRICE, YEARS, check_span
from plfeedback_energy.curves.units import Unit, currency_ratio, volume_ratio
from plfeedback_energy.notes import about

_DAY = timedelta(1)


@dataclass(frozen=True)
class ForwardCurve:
    """Prices by delivery day. Days may be missing.

    `source` names the curve in messages. `notes` say what the reader decided or doubts, and `roles` what it took each
    column for. `trade_date` is the day of the quotes, or None. `unit` is the one that the file states, such as
    `EUR/MWh`, or empty. `is_intraday` says that each price is the mean of a day's hours. `quoted` has the
    delivery periods that the file gives prices for. Notes that are doubts are also raised as warnings when it is read.

    Example:
        >>> curve = ForwardCurve.from_rows([["2025-04-01", "2025-04-30", 27.5]])
        >>> curve.prices(date(2025, 4, 29), date(2025, 5, 1))
        [27.5, 27.5]
    """

    daily: Mapping[date, float] = field(repr=False)
    source: str = field(default="The curve", compare=False)
    notes: tuple[Finding, ...] = field(default=(), compare=False)
    trade_date: date | None = field(default=None, compare=False)
    unit: str = field(default="", compare=False)
    roles: tuple[str, ...] = field(default=(), compare=False, repr=False)
    is_intraday: bool = field(default=False, compare=False, repr=False)
    quoted: tuple[Period, ...] = field(default=(), compare=False, repr=False)

    def prices(self, start: date, end: date) -> list[float]:
        """One price a day from `start` up to, but not including, `end`."""
        try:
            return [self.daily[start + offset * _DAY] for offset in range((end - start).days)]
        except KeyError as missing:
            day, first, last = missing.args[0], min(self.daily), max(self.daily)
            extent = f"starts on {first}" if day < first else f"ends on {last}" if day > last else "has a hole there"
            raise InputError(
                f"{self.source} has no price for {day}: it {extent}. "
                f"Add quotes so that every day from {start} to {end - _DAY} has one."
            ) from None

    def in_units(self, currency: str, volume: str) -> "ForwardCurve":
        """The curve in a contract's units, with a note if prices change. An empty name on either side converts nothing.

        >>> ForwardCurve({date(2025, 4, 1): 30.0}, unit="EUR/MWh").in_units("EUR", "GWh").rows()
        [['2025-04-01', '2025-04-01', 30000.0]]
        """
        old = Unit.parse(self.unit)
        money, size = currency_ratio(old.currency, currency), volume_ratio(old.volume, volume)
        if money is None:
            raise InputError(
                f"{self.source} has prices in {old}, but the contract's currency is {currency}, and no fixed rate "
                f"converts them. Give a curve in {currency}, or state the contract in {old.currency}."
            )
        if size is None:
            raise InputError(
                f"{self.source} has prices per {old.volume}, but the contract's volume is in {volume}, and no fixed "
                f"factor converts them. Give a curve per {volume}, or state the contract's volumes in {old.volume}. "
                "If a column only looks like the unit, give it the --role ignore."
            )
        if (factor := money / size) == 1:
            return self
        new = Unit(old.currency and (currency or old.currency), old.volume and (volume or old.volume))
        message = f"Prices were converted from {old} to the contract's {new}: multiplied by {factor:,.10g}."
        note = about(self.source, "units_read", message)
        daily = {day: float(f"{price * factor:.14g}") for day, price in self.daily.items()}
        return replace(self, daily=daily, notes=(*self.notes, note), unit=str(new))

    def rows(self) -> list[list[Any]]:
        """Plain data: `[first day, last day, price]` for each run of days at one price."""
        runs: list[list[Any]] = []
        for day, price in sorted(self.daily.items()):
            if runs and runs[-1][1:] == [day - _DAY, price]:
                runs[-1][1] = day
            else:
                runs.append([day, day, price])
        return [[start.isoformat(), end.isoformat(), price] for start, end, price in runs]

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[Any]], source: str = "The stored curve") -> "ForwardCurve":
        """The inverse of `rows`."""
        if not isinstance(rows, list | tuple) or not rows:
            raise InputError(f"{source} has no rows. Give a list of [first day, last day, price].")
        runs = sorted(_run(row, f"{source}, row {number}") for number, row in enumerate(rows, 1))
        check_span(source, runs[0][0], max(end for _, end, _ in runs))
        daily: dict[date, float] = {}
        for start, end, price in runs:
            if start in daily:
                raise InputError(f"{source} has two rows that cover {start}. Keep one.")
            daily.update({start + offset * _DAY: price for offset in range((end - start).days + 1)})
        return cls(daily, source)


def _run(row: object, where: str) -> tuple[date, date, float]:
    match row:
        case [str() | date() as first, str() | date() as last, int() | float() as price] if not isinstance(price, bool):
            try:
                start, end = date.fromisoformat(str(first)), date.fromisoformat(str(last))
            except ValueError:
                raise InputError(f"{where} has a day that is not a date. Write days as 2025-04-01.") from None
            if end < start or start.year not in YEARS or end.year not in YEARS:
                raise InputError(
                    f"{where} runs from {start} to {end}. Give days in order, between {YEARS[0]} and {YEARS[-1]}."
                )
            if not abs(price) <= MAX_PRICE:
                raise InputError(f"{where} has a price that is not finite, or beyond {MAX_PRICE:g}. Correct it.")
            return start, end, float(price)
    raise InputError(f"{where} is not [first day, last day, price]. Write it as ['2025-04-01', '2025-04-30', 27.5].")
