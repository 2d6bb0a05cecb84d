"""A table below its header, held by column so that each can be given a role."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum
from itertools import compress
from typing import NamedTuple

from plfeedback import InputError
from plfeedback.toolkit import Finding
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.curves.table import Cell, Row, Table, as_text, show, words

_LISTED = 12


class NoPricesError(InputError):
    """A table holds nothing like prices, as a workbook's cover sheet does not."""

    def __init__(self, source: str, cause: str = "has no row with both a date and a price") -> None:
        super().__init__(f"{source} {cause}. Write rows such as 2025-04-01,27.64 or Apr-25,27.64.")


class Role(StrEnum):
    DELIVERY = "delivery"
    START = "start"
    END = "end"
    LENGTH = "length of delivery"
    TRADED = "trade date"
    EXPIRY = "expiry"
    PRICE = "price"
    BID = "bid"
    ASK = "ask"
    VOLUME = "volume"
    UNIT = "unit"
    FILTER = "filter"
    IGNORED = "ignore"


PRICE_ROLES = (Role.PRICE, Role.BID, Role.ASK)


class Quote(NamedTuple):
    """`delivery` is a bare date until the spacing of its neighbours says whether it means a day or a month."""

    traded: date | None
    delivery: date | Period
    price: float
    row: int


@dataclass(eq=False)
class Column:
    """`name` is for messages. `number` counts from 1, and is 0 for a column gathered from a table's headings."""

    number: int
    heading: str
    name: str
    cells: list[Cell]
    role: Role | None = None
    subheading: str = ""
    joined: bool = False

    def share(self, test: Callable[[Cell], object]) -> float:
        """The share of the distinct cells, blanks aside, that pass a test."""
        filled = set(self.cells) - {""}
        return sum(bool(test(cell)) for cell in filled) / max(len(filled), 1)


@dataclass
class Frame:
    """`lines` has each row's number in the file. `titles` are the rows above the header, and any footers."""

    table: Table
    lines: list[int]
    columns: list[Column]
    titles: list[Row] = field(default_factory=list)
    selected: set[int] = field(default_factory=set)  # The numbers of the columns that --where names.
    mixed: list[Finding] = field(default_factory=list)  # Notes that matter more if quotes overlap.
    tenors: dict[int, str] = field(default_factory=dict)  # The kind of each row that counts from its trade date.
    days_off: set[int] = field(default_factory=set)  # The rows whose day ahead is no working day.
    intraday: bool = False
    trade_date: date | None = None
    unit: str = ""

    def having(self, *roles: Role | None) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def first(self, *roles: Role) -> Column | None:
        return next(iter(self.having(*roles)), None)

    def keep(self, rows: Sequence[bool]) -> None:
        if not all(rows):
            self.lines = list(compress(self.lines, rows))
            for column in self.columns:
                column.cells = list(compress(column.cells, rows))

    def where(self, row: int) -> str:
        return self.table.where(self.lines[row])

    def lines_of(self, rows: Sequence[int]) -> str:
        """`line 3`, or `line 3 and 2 more`."""
        return f"{self.table.row_word} {self.lines[rows[0]]}" + (f" and {len(rows) - 1:,} more" if rows[1:] else "")

    def named(self, name: str, flag: str) -> Column:
        if len(matches := matching(self.columns, name)) != 1:
            raise InputError(
                f"{self.table.source} has {'several columns' if matches else 'no column'} called {name!r}. "
                f"Pass --{flag} with the name or number of one of: {listing(self.columns)}."
            )
        return matches[0]


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """The columns that a user may mean by a name or a number."""
    return (
        [column for column in columns if column.heading.casefold() == name.casefold()]
        or [column for column in columns if words(name) and words(column.heading) == words(name)]
        or [column for column in columns if column.number and str(column.number) == name]
    )


def new_column(number: int, heading: Cell, cells: list[Cell]) -> Column:
    return Column(number, as_text(heading), f"{number} ({show(heading)})" if heading != "" else str(number), cells)


def listing(columns: Iterable[Column]) -> str:
    return shortened([column.name for column in columns])


def shortened(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")


def flag_for(flag: str, column: Column, value: Cell) -> str:
    """`--where hub=TTF`, ready for a shell."""
    pair = f"{column.heading or column.number}={as_text(value)}"
    return f"--{flag} {pair}" if all(c.isalnum() or c in "=_-./" for c in pair) else f"--{flag} {pair!r}"


def role_flag(column: Column, role: Role) -> str:
    return flag_for("role", column, role.replace(" ", "_"))
