"""The terms of a storage contract."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from plfeedback_energy.models.prices import PriceModel
from plfeedback_energy.terms import Day, Terms

MAX_DAYS = 3660
MAX_RATE_ROWS = 200

Interpolation = Literal["linear", "step"]


def _sorted_rows(rows: list[tuple[float, float]]) -> list[tuple[float, float]]:
    rates: dict[float, float] = {}
    for inventory, rate in sorted(rows):
        if rates.setdefault(inventory, rate) != rate:
            raise ValueError(
                f"inventory {inventory:,.10g} has two rates, {rates[inventory]:,.10g} and {rate:,.10g}. "
                "Keep one, and use `ratchets: step` for a jump"
            )
    return list(rates.items())


RateRows = Annotated[
    list[tuple[NonNegativeFloat, NonNegativeFloat]],
    Field(min_length=1, max_length=MAX_RATE_ROWS),
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [(0, value)]),
    AfterValidator(_sorted_rows),
]


class Units(Terms):
    volume: str = ""
    currency: str = ""


class Ratchets(Terms):
    injection: Interpolation = "linear"
    withdrawal: Interpolation = "linear"

    @model_validator(mode="before")
    @classmethod
    def _one_for_both(cls, value: Any) -> Any:
        return {"injection": value, "withdrawal": value} if isinstance(value, str) else value


class Limit(Terms):
    """Bounds on the inventory at the start of a day, or of each day in a range."""

    date: Day | None = None
    since: Day | None = Field(None, alias="from")
    to: Day | None = None
    min: NonNegativeFloat | None = None
    max: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = (self.date is not None, self.since is not None, self.to is not None)
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("give either `date`, or both `from` and `to`")
        if self.since and self.to and self.since > self.to:
            raise ValueError(f"from ({self.since}) is after to ({self.to}). Swap them")
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:,.10g}) is above max ({self.max:,.10g}). Swap them")
        return self


def span(limit: Limit) -> tuple[date, date]:
    """The first and last days of a limit."""
    first, last = limit.date or limit.since, limit.date or limit.to
    assert first is not None
    assert last is not None
    return first, last


class Contract(Terms):
    """A storage contract. `docs/storage.md` explains each term."""

    valuation_date: Day | None = None
    start: Day
    end: Day
    units: Units = Units()
    capacity: PositiveFloat
    initial_inventory: NonNegativeFloat = 0
    final_inventory: NonNegativeFloat | None = None
    injection: RateRows
    withdrawal: RateRows
    ratchets: Ratchets = Ratchets()
    injection_cost: NonNegativeFloat = 0
    withdrawal_cost: NonNegativeFloat = 0
    injection_fuel: float = Field(0, ge=0, lt=1)
    withdrawal_fuel: float = Field(0, ge=0, lt=1)
    limits: list[Limit] = []
    interest_rate: float = Field(0, gt=-1, lt=1)
    settlement_day: int | None = Field(None, ge=1, le=31)
    model: PriceModel | None = None

    @property
    def days(self) -> int:
        return (self.end - self.start).days

    @property
    def valued_on(self) -> date:
        return self.valuation_date or self.start

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 < self.days <= MAX_DAYS:
            raise ValueError(
                f"end ({self.end}) must be 1 to {MAX_DAYS:,} days after start ({self.start}). "
                "It is the day after the last gas day"
            )
        if self.valued_on > self.start:
            raise ValueError(
                f"valuation_date ({self.valued_on}) is after start ({self.start}). For a contract that is under way, "
                "set start to the valuation date, and initial_inventory to that day's inventory"
            )
        for name in ("initial_inventory", "final_inventory"):
            if (level := getattr(self, name) or 0) > self.capacity:
                raise ValueError(f"{name} ({level:,.10g}) is above capacity ({self.capacity:,.10g}). Lower it")
        for index, limit in enumerate(self.limits):
            first, last = span(limit)
            if last < self.start or first > self.end:
                raise ValueError(
                    f"limits[{index}] falls outside the contract, {self.start} to {self.end}. Correct or remove it"
                )
        return self
