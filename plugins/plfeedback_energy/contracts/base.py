"""What every contract states: its dates, its money and its model of prices."""

import calendar
from collections.abc import Iterator
from datetime import date
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, NonNegativeFloat, Tag, model_validator

from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts import sense
from plfeedback_energy.contracts.model import ModelTerms
from plfeedback_energy.contracts.terms import Day, Share, Terms, one_rate_each, pairs
from plfeedback_energy.delivery import Decisions, DeliveryGrid

MAX_DAYS = 3660
MAX_ROWS = 200

_Rate = Annotated[Share, Field(gt=-1.0, lt=1.0)]
_RateCurve = Annotated[
    list[tuple[Day, _Rate]],
    Field(min_length=1, max_length=MAX_ROWS),
    BeforeValidator(lambda rows: pairs(rows, "date, rate")),
    one_rate_each(lambda day, one, other: f"{day} has two rates, {one:g} and {other:g}. Keep one"),
]
_Interest = Annotated[
    Annotated[_Rate, Tag("<flat>")] | Annotated[_RateCurve, Tag("<curve>")],
    Discriminator(lambda value: "<curve>" if isinstance(value, list | tuple) else "<flat>"),
]


class Units(Terms):
    volume: str = ""
    currency: str = ""


class Contract(Terms):
    """The dates, the money and the price model. `docs/reference/contracts.md` explains each term."""

    earns_seasonal_spreads: ClassVar[bool] = False
    """Whether a curve with no seasons misses much of its value."""
    usual_amounts: ClassVar[dict[str, tuple[float, float]]] = {}
    """For each term that is money for one unit, the least and the most that are usual, as multiples of the price."""

    kind: str
    valuation_date: Day | None = None
    start: Day
    end: Day
    units: Units = Units()
    interest_rate: _Interest = 0
    settlement_day: int | None = Field(None, ge=1, le=31)
    bid_offer: NonNegativeFloat = 0
    model: ModelTerms | None = None

    @property
    def valued_on(self) -> date:
        return self.valuation_date or self.start

    @property
    def is_under_way(self) -> bool:
        return self.valued_on > self.start

    @property
    def first_day(self) -> date:
        """The first gas day that remains."""
        return max(self.start, self.valued_on)

    @property
    def delivery(self) -> DeliveryGrid:
        """The gas days that remain."""
        return DeliveryGrid(self.first_day, self.end, today=self.valued_on)

    def discounts(self, years: Array) -> Array:
        """The worth on the valuation date of money paid so much later."""
        rows = self.interest_rate if isinstance(self.interest_rate, list) else [(self.start, self.interest_rate)]
        days, rates = zip(*rows, strict=True)
        return np.exp(-np.interp(years, list(map(self.delivery.years_to, days)), rates) * years)

    def payment_discounts(self, decisions: Decisions) -> Array:
        """The same, for the day on which the gas of each decision is paid for."""
        if self.settlement_day is None:
            return self.discounts(decisions.times[:-1])
        paid = (_in_next_month(day, self.settlement_day) for day in decisions.days)
        return self.discounts(np.array([decisions.delivery.years_to(day) for day in paid]))

    def amounts(self) -> Iterator[tuple[str, str, float]]:
        """Each stated amount of money for one unit: its name, its entry in `usual_amounts`, and the amount."""
        return ((name, name, getattr(self, name)) for name in self.usual_amounts)

    def mistakes(self, written: dict[str, Any]) -> Iterator[str]:
        """Valid terms that are almost surely not what was meant. `written` shows which numbers had a % sign."""
        yield from ()

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        """Those that may not be what was meant, each with its remedy."""
        yield from sense.about_rates(written)
        yield from sense.about_grouping(written)
        if self.model and (edited := self.model.edited()):
            yield (
                f"model differs from doubts.fitted in {', '.join(edited)}, so its doubts are about another model, and "
                "the range of values is widened to cover both. Calibrate again, or write ranges of your own."
            )
        if self.model and self.model.spike_rate and self.model.spike_size:
            yield from sense.about_spikes(
                self.model.spike_rate, self.model.spike_size, (self.end - self.valued_on).days
            )

    def plain(self) -> dict[str, Any]:
        """Terms that give this contract again."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @model_validator(mode="after")
    def _dates_in_order(self) -> Self:
        if not 0 < (self.end - self.start).days <= MAX_DAYS:
            raise ValueError(
                f"end ({self.end}) must be 1 to {MAX_DAYS:,} days after start ({self.start}). "
                "It is the day after the last gas day"
            )
        if self.valued_on >= self.end:
            raise ValueError(
                f"valuation_date ({self.valued_on}) is not before end ({self.end}), so no gas day is left. Correct one"
            )
        return self


def _in_next_month(day: date, day_of_month: int) -> date:
    year, month = (day.year + 1, 1) if day.month == 12 else (day.year, day.month + 1)
    return date(year, month, min(day_of_month, calendar.monthrange(year, month)[1]))
