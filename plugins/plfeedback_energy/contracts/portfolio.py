"""The terms of a portfolio: stores and swings on one hub, under shared limits on the day's net move."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from plfeedback import InputError
from plfeedback_energy.contracts import sense
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.storage import Period, StorageContract
from plfeedback_energy.contracts.swing import SwingContract, SwingPeriod
from plfeedback_energy.contracts.terms import Day, parse_terms, shown

MAX_PARTS = 20
SHARED = [name for name in Contract.model_fields if name != "kind"]
"""The dates, the money and the model. A part that leaves one out takes the portfolio's."""


class SharedTerms(Contract):
    """Those that a portfolio states itself. They are checked first, so that no part is blamed for a mistake in them."""

    kind: str = "portfolio"
    start: Annotated[Day, Field(default=None)]
    end: Annotated[Day, Field(default=None)]

    @model_validator(mode="after")
    def _dates_in_order(self) -> Self:
        return self  # The parts may supply the others.


class PortfolioContract(Contract):
    kind: Literal["portfolio"]
    parts: dict[str, Contract] = Field(alias="contracts")
    injection: NonNegativeFloat | None = None
    withdrawal: NonNegativeFloat | None = None

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        yield from super().doubts(written)
        largest = max(getattr(part, "capacity", 0) or getattr(part, "daily_max", 0) for part in self.parts.values())
        for name in ("injection", "withdrawal"):
            if 0 < (limit := getattr(self, name) or 0) < 1e-4 * largest or sense.looks_like_a_share(limit, largest):
                yield f"{name} is a volume of {limit:g} a day, which is tiny beside the parts. Check its unit."

    def part(self, name: str) -> Contract:
        """Its own terms, on the portfolio's valuation date."""
        return self.parts[name].model_copy(update={"valuation_date": self.valued_on})

    def padded(self, name: str) -> Contract:
        """The same over all the portfolio's days. On those that are not its own, it is shut and costs nothing."""
        part, day = self.part(name), timedelta(1)
        spans = (self.first_day, part.first_day - day), (part.end, self.end - day)
        before, after = ([{"from": first, "to": last}] * (first <= last) for first, last in spans)
        changes: dict[str, Any] = {"start": self.start, "end": self.end}
        if isinstance(part, SwingContract):
            first, last = (part.by_day()[n].money for n in (0, -1))  # So that a fixed strike stays fixed.
            days = [each | {"strike": first} for each in before] + [each | {"strike": last} for each in after]
            shut: list[Any] = [parse_terms(SwingPeriod, each | {"daily_min": 0, "daily_max": 0}, name) for each in days]
        else:
            assert isinstance(part, StorageContract)
            idle = dict.fromkeys(("injection", "withdrawal", "inventory_cost", "inventory_loss"), 0)
            shut = [parse_terms(Period, each | idle, name) for each in before + after]
            due, counted = self.discounts(np.array([self.delivery.years_to(each.end) for each in (part, self)]))
            changes["final_value"] = part.final_value * float(due / counted)
        return part.model_copy(update=changes | {"periods": [*part.periods, *shut]})


def listed_parts(terms: dict[str, Any], source: str) -> list[str | dict[str, Any]]:
    """Each is a file's name, or the terms themselves."""
    listed = terms.get("contracts")
    if not isinstance(listed, list) or not listed or not all(each and isinstance(each, str | dict) for each in listed):
        raise InputError(f"{source}: contracts must list the parts' files. Write it like [cavern.yaml, field.yaml].")
    if len(listed) > MAX_PARTS:
        raise InputError(
            f"{source}: contracts has {len(listed)} parts, over the limit of {MAX_PARTS}. Merge those that are alike."
        )
    return listed


def refuse_clashes(portfolio: PortfolioContract, stated: SharedTerms, source: str) -> None:
    """A shared term that the portfolio has not `stated` is its first part's. Parts may have their own days."""
    for name, part in portfolio.parts.items():
        beyond = {"start": part.start < (stated.start or part.start), "end": part.end > (stated.end or part.end)}
        if term := next(filter(beyond.get, beyond), None):
            raise InputError(
                f"{source}: {term} is {getattr(stated, term)} in the portfolio, but {getattr(part, term)} in {name}. "
                f"A portfolio does not cut a part short. Leave {term} out of the portfolio, or correct one."
            )
    for term in SHARED:
        holder = "the portfolio" if term in stated.model_fields_set else next(iter(portfolio.parts))
        for name, part in portfolio.parts.items():
            ours, theirs = (getattr(each, term) for each in (portfolio, part))
            if term == "valuation_date":
                ours, theirs = ours or portfolio.start, theirs or portfolio.start
            if ours != theirs and term not in ("start", "end"):
                raise InputError(
                    f"{source}: {term} is {_stated(portfolio, term)} in {holder}, but {_stated(part, term)} in {name}. "
                    "The parts share their valuation date, money and model, so state it in the portfolio alone, or "
                    "make them agree."
                )


def _stated(contract: Contract, term: str) -> str:
    return shown(contract.model_dump(mode="json", include={term}, exclude_unset=True).get(term, "left out"))
