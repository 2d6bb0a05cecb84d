"""The same contract in other years."""

import calendar
import re
from contextlib import suppress
from datetime import date
from typing import Any, cast

from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.contracts.reading import read_contract


def in_year(contract: Contract, year: int) -> Contract:
    """The contract that starts in this year. Every date among its terms moves by as many years."""
    years = year - contract.start.year

    def moved(term: Any, name: str = "") -> Any:
        if isinstance(term, dict):
            return {moved(key): moved(value, key) for key, value in term.items()}
        if isinstance(term, list):
            return [moved(each) for each in term]
        if isinstance(term, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", term):
            return str(years_after(date.fromisoformat(term), years, is_last=name == "to"))
        return term

    return cast(Contract, read_contract(moved(contract.plain()) | {"kind": contract.kind}).contract)


def years_after(day: date, years: int, *, is_last: bool = False) -> date:
    """A last day that ends February still ends it."""
    if not (is_last and day.day == calendar.monthrange(day.year, day.month)[1]):
        with suppress(ValueError):
            return day.replace(year=day.year + years)
    return date(day.year + years, day.month, calendar.monthrange(day.year + years, day.month)[1])
