"""What every contract states, and the form to which each kind reduces."""

from abc import abstractmethod
from datetime import date, timedelta
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from plfeedback_energy.models.factors import DAYS_A_YEAR
from plfeedback_energy.models.prices import PriceModel
from plfeedback_energy.terms import Day, Share, Terms, one_rate_each, pairs

MAX_DAYS = 3660
MAX_ROWS = 200

Rows = tuple[tuple[float, float], ...]


class DayTerms(NamedTuple):
    """The terms in force on one day."""

    injection: Rows
    withdrawal: Rows
    """A negative rate is the least that must be injected."""
    injection_cost: float = 0.0
    withdrawal_cost: float = 0.0
    injection_fuel: float = 0.0
    withdrawal_fuel: float = 0.0
    inventory_cost: float = 0.0
    inventory_loss: float = 0.0


class Window(NamedTuple):
    """Bounds on the volume at the start of each day from `first` to `last`, and the term that sets them."""

    term: str
    first: date
    last: date
    min: float | None
    max: float | None


class FlowTerms(NamedTuple):
    """What remains of a contract, as a volume that moves within limits."""

    capacity: float
    opening: float
    windows: list[Window]
    days: list[DayTerms]
    stepped: tuple[bool, bool] = (False, False)
    """Whether the tables of injection and of withdrawal step between their rows."""
    final_value: float = 0.0
    budget: float | None = None
    """The most that may still be injected in all."""
    strike: float | None = None
    """With a strike, the holder pays it for each unit and sells the gas. Without one, the holder buys the gas."""


class Words(NamedTuple):
    """What a kind of contract calls its volume and its moves."""

    level: str
    move: str
    rise: str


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
    """The dates, the money and the price model. `docs/contracts.md` explains each term."""

    words: ClassVar[Words]

    kind: str
    valuation_date: Day | None = None
    start: Day
    end: Day
    units: Units = Units()
    interest_rate: _Interest = 0
    settlement_day: int | None = Field(None, ge=1, le=31)
    model: PriceModel | None = None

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
    def days(self) -> int:
        """The gas days that remain."""
        return (self.end - self.first_day).days

    def gas_days(self) -> list[date]:
        return [self.first_day + timedelta(n) for n in range(self.days)]

    def years_to(self, day: date) -> float:
        return (day - self.valued_on).days / DAYS_A_YEAR

    def discounts(self, years: NDArray[np.float64]) -> NDArray[np.float64]:
        """The worth on the valuation date of money paid so much later."""
        rows = self.interest_rate if isinstance(self.interest_rate, list) else [(self.start, self.interest_rate)]
        return np.exp(-np.interp(years, [self.years_to(day) for day, _ in rows], [rate for _, rate in rows]) * years)

    @abstractmethod
    def flow(self) -> FlowTerms: ...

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
