"""The terms of a portfolio: stores and swings on one hub, under shared limits on the day's net move."""

from collections.abc import Iterator
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat

from plfeedback import InputError
from plfeedback_energy.contracts.base import Contract

MAX_PARTS = 20
SHARED = [name for name in Contract.model_fields if name != "kind"]
"""The dates, the money and the model, which all parts have in common."""


class PortfolioContract(Contract):
    kind: Literal["portfolio"]
    parts: dict[str, Contract] = Field(alias="contracts")
    injection: NonNegativeFloat | None = None
    withdrawal: NonNegativeFloat | None = None

    def doubts(self, written: dict[str, Any]) -> Iterator[str]:
        yield from super().doubts(written)
        largest = max(getattr(part, "capacity", 0.0) for part in self.parts.values())
        for name in ("injection", "withdrawal"):
            if 0 < (limit := getattr(self, name) or 0) < 1e-4 * largest:
                yield f"{name} is a volume of {limit:g} a day, which is tiny beside the parts. Check its unit."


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


def refuse_clashes(portfolio: PortfolioContract, stated: dict[str, Any], source: str) -> None:
    """A shared term that the portfolio has not `stated` is its first part's."""
    for term in SHARED:
        holder, attribute = "the portfolio" if term in stated else next(iter(portfolio.parts)), term
        if term == "valuation_date":
            attribute = "valued_on"
        for name, part in portfolio.parts.items():
            if getattr(part, attribute) != getattr(portfolio, attribute):
                ours, theirs = (each.plain().get(term, "left out") for each in (portfolio, part))
                raise InputError(
                    f"{source}: {term} is {ours} in {holder}, but {theirs} in {name}. The parts share their dates, "
                    "money and model, so state it in the portfolio alone, or make them agree."
                )
