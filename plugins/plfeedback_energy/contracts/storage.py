"""The terms of a storage contract."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationInfo,
    model_validator,
)

from plfeedback_energy.contracts import sense
from plfeedback_energy.contracts.base import MAX_ROWS, Contract
from plfeedback_energy.contracts.terms import Day, Share, Terms, one_rate_each, pairs, percentage

Interpolation = Literal["linear", "step"]


def remember_capacity(capacity: float, info: ValidationInfo) -> float:
    assert info.context is not None
    info.context["capacity"] = capacity
    return capacity


def _of_capacity(value: Any, info: ValidationInfo) -> Any:
    assert info.context is not None
    # A capacity that is missing or wrong has its own message.
    capacity, part = info.context.get("capacity", 1.0), percentage(value)
    return value if part is None else capacity if part == 100 else part * capacity / 100


def _as_rows(value: Any) -> Any:
    return pairs(value, "inventory, rate") if isinstance(value, list | tuple) else [(0, value)]


def _two_rates(inventory: float, one: float, other: float) -> str:
    return (
        f"inventory {inventory:,.10g} has two rates, {one:,.10g} and {other:,.10g}. "
        "Keep one, and use `ratchets: step` for a jump"
    )


Volume = Annotated[NonNegativeFloat, BeforeValidator(_of_capacity)]
Loss = Annotated[Share, Field(ge=0, lt=1.0)]
RateRows = Annotated[
    list[tuple[Volume, Volume]],
    Field(min_length=1, max_length=MAX_ROWS),
    BeforeValidator(_as_rows),
    one_rate_each(_two_rates),
]


class Ratchets(Terms):
    injection: Interpolation = "linear"
    withdrawal: Interpolation = "linear"

    @model_validator(mode="before")
    @classmethod
    def _one_for_both(cls, value: Any) -> Any:
        return {"injection": value, "withdrawal": value} if isinstance(value, str) else value


class Dated(Terms):
    """Terms for one day, or for each day of a range."""

    date: Day | None = None
    since: Day | None = Field(None, alias="from")
    to: Day | None = None

    @model_validator(mode="after")
    def _has_days(self) -> Self:
        given = (self.date is not None, self.since is not None, self.to is not None)
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("give either `date`, or both `from` and `to`")
        if self.since and self.to and self.since > self.to:
            raise ValueError(f"from ({self.since}) is after to ({self.to}). Swap them")
        return self


def span(entry: Dated) -> tuple[date, date]:
    """The first and last days of a limit or a period."""
    first, last = entry.date or entry.since, entry.date or entry.to
    assert first is not None
    assert last is not None
    return first, last


def refuse_days_outside(contract: Contract, limits: Sequence[Dated], periods: Sequence[Dated]) -> None:
    start, end = contract.start, contract.end
    for name, entries in (("limits", limits), ("periods", periods)):
        for index, (first, last) in enumerate(map(span, entries)):
            # A limit can hold on `end`, but no gas moves then.
            if last < start or first > end or (name == "periods" and first == end):
                raise ValueError(f"{name}[{index}] falls outside the contract, {start} to {end}. Correct or remove it")


class Limit(Dated):
    """Bounds on the inventory at the start of a day."""

    min: Volume | None = None
    max: Volume | None = None

    @model_validator(mode="after")
    def _has_bounds(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:,.10g}) is above max ({self.max:,.10g}). Swap them")
        return self


class Period(Dated):
    """Terms that replace the contract's own on some days."""

    injection: RateRows | None = None
    withdrawal: RateRows | None = None
    injection_cost: NonNegativeFloat | None = None
    withdrawal_cost: NonNegativeFloat | None = None
    injection_fuel: Loss | None = None
    withdrawal_fuel: Loss | None = None
    inventory_cost: NonNegativeFloat | None = None
    inventory_loss: Loss | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not daily_terms(self):
            raise ValueError(f"give what changes on those days: any of {', '.join(_DAILY)}")
        return self


_DAILY = [name for name in Period.model_fields if name not in Dated.model_fields]


def daily_terms(terms: "StorageContract | Period") -> dict[str, Any]:
    """Those that a period may replace, and that are given. Tables are tuples, so that they can be hashed."""
    given = {name: value for name in _DAILY if (value := getattr(terms, name)) is not None}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}


class StorageContract(Contract):
    earns_seasonal_spreads = True
    usual_amounts = {
        "final_value": (1 / 30, 30.0),
        "injection_cost": (0.0, 1.0),
        "withdrawal_cost": (0.0, 1.0),
        "inventory_cost": (0.0, 0.1),
        "bid_offer": (0.0, 0.25),
    }

    kind: Literal["storage"] = "storage"
    capacity: Annotated[PositiveFloat, AfterValidator(remember_capacity)]
    initial_inventory: Volume = 0
    final_inventory: Volume | None = None
    final_value: float = 0
    injection: RateRows
    withdrawal: RateRows
    ratchets: Ratchets = Ratchets()
    injection_cost: NonNegativeFloat = 0
    withdrawal_cost: NonNegativeFloat = 0
    injection_fuel: Loss = 0
    withdrawal_fuel: Loss = 0
    inventory_cost: NonNegativeFloat = 0
    inventory_loss: Loss = 0
    max_cycles: NonNegativeFloat | None = None
    injected_so_far: Volume | None = None
    limits: list[Limit] = []
    periods: list[Period] = []

    def mistakes(self, written: dict[str, Any]) -> Iterator[str]:
        return sense.fractions_in(written, self.capacity, self.units.volume)

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        yield from super().doubts(written)
        yield from sense.about_levels(written, self.capacity, self.units.volume)
        yield from sense.about_daily_terms(written, daily_terms(self), self.capacity, "")
        for index, (period, entry) in enumerate(zip(self.periods, written.get("periods") or (), strict=True)):
            yield from sense.about_daily_terms(entry, daily_terms(period), self.capacity, f"periods[{index}].")
        if self.is_under_way and self.max_cycles is not None and self.injected_so_far is None:
            yield (
                f"max_cycles counts only the injections from {self.valued_on} on. Add injected_so_far to count the "
                "earlier ones."
            )

    def plain(self) -> dict[str, Any]:
        return super().plain() | ({"initial_inventory": self.initial_inventory} if self.is_under_way else {})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("initial_inventory", "final_inventory"):
            if (level := getattr(self, name) or 0) > self.capacity:
                raise ValueError(f"{name} ({level:,.10g}) is above capacity ({self.capacity:,.10g}). Lower it")
        refuse_days_outside(self, self.limits, self.periods)
        return self

    @model_validator(mode="after")
    def _knows_today(self) -> Self:
        if self.is_under_way and "initial_inventory" not in self.model_fields_set:
            raise ValueError(
                f"valuation_date ({self.valued_on}) is after start ({self.start}), so the contract is under way. "
                f"Give the inventory at the start of {self.valued_on} as initial_inventory"
            )
        if self.injected_so_far is not None:
            if self.max_cycles is None:
                raise ValueError("injected_so_far counts against max_cycles, which is missing. Add that, or remove it")
            if self.injected_so_far and not self.is_under_way:
                raise ValueError("injected_so_far needs a valuation_date after start. Correct that, or remove it")
            if self.injected_so_far > (most := self.max_cycles * self.capacity):
                raise ValueError(
                    f"injected_so_far ({self.injected_so_far:,.10g}) is above the {most:,.10g} that max_cycles "
                    "allows. Correct one"
                )
        return self
