"""The terms of a swing contract."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from plfeedback_energy.contracts import sense
from plfeedback_energy.contracts.base import Contract

_SLACK = 1 + 1e-10


class SwingContract(Contract):
    usual_amounts = {"strike": (1 / 30, 30.0), "bid_offer": (0.0, 0.25)}

    kind: Literal["swing"]
    strike: NonNegativeFloat
    daily_min: NonNegativeFloat = 0
    daily_max: PositiveFloat
    total_min: NonNegativeFloat = 0
    total_max: PositiveFloat | None = None
    taken_so_far: NonNegativeFloat | None = None

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        yield from super().doubts(written)
        for low, high in (("daily_min", "daily_max"), ("total_min", "total_max")):
            if sense.looks_like_a_share(least := getattr(self, low), getattr(self, high) or self.daily_max):
                yield f"{low} is a volume of {least:g}, not a share of {high}. For a share, give its volume."

    @model_validator(mode="after")
    def _knows_today(self) -> Self:
        if self.is_under_way and self.taken_so_far is None and (self.total_min or self.total_max):
            raise ValueError(
                f"valuation_date ({self.valued_on}) is after start ({self.start}), so the contract is under way. "
                f"Give the volume taken before {self.valued_on} as taken_so_far"
            )
        if self.taken_so_far and not self.is_under_way:
            raise ValueError("taken_so_far is for a contract under way. Remove it, or put valuation_date after start")
        return self

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        for low, high in (("daily_min", "daily_max"), ("total_min", "total_max"), ("taken_so_far", "total_max")):
            least, most = getattr(self, low) or 0, getattr(self, high)
            if most is not None and least > most:
                raise ValueError(f"{low} ({least:,.10g}) is above {high} ({most:,.10g}). Correct one")
        taken, left = self.taken_so_far or 0, len(self.delivery)
        days = f"{'taken_so_far and ' if taken else ''}{left} days"
        if self.total_min > (most := taken + left * self.daily_max) * _SLACK:
            raise ValueError(
                f"total_min asks for {self.total_min:,.10g}, but {days} at a daily_max of {self.daily_max:,.10g} give "
                f"only {most:,.10g} by {self.end}. Lower total_min, or raise daily_max"
            )
        if self.total_max and (least := taken + left * self.daily_min) > self.total_max * _SLACK:
            raise ValueError(
                f"total_max allows {self.total_max:,.10g}, but {days} at a daily_min of {self.daily_min:,.10g} give "
                f"{least:,.10g} by {self.end}. Raise total_max, or lower daily_min"
            )
        return self
