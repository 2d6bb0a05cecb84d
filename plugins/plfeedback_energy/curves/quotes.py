"""A price for a time, and the settings that say how a file writes both."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from plfeedback import InputError
from plfeedback_energy.curves.dates import ORDERS
from plfeedback_energy.curves.labels import Period


class Quote(NamedTuple):
    """`delivery` is a bare date until the spacing of its neighbours says whether it means a day or a month."""

    traded: date | None
    delivery: date | Period
    price: float
    line: int


@dataclass(frozen=True)
class Hints:
    """What the user has settled. The reader works out the rest, or asks."""

    date_order: str | None = None
    decimal: str | None = None
    column: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"--date_order is {self.date_order!r}. Pass one of: {', '.join(ORDERS)}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}. Pass '.' or ','.")
