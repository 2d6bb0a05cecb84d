"""How long a contract with an exchange's code delivers for. Its month code gives only the first month."""

from collections import defaultdict
from datetime import date

from plfeedback import InputError
from plfeedback_energy.curves.frame import Column, Frame
from plfeedback_energy.curves.labels import Period, span
from plfeedback_energy.curves.markets import Ticker, ticker_in
from plfeedback_energy.curves.table import show
from plfeedback_energy.curves.tenors import strip_from

Deliveries = dict[int, date | Period]

_REMEDY = (
    "Write each as a product, such as Q2 27. If its month is its first, a column of month, quarter or year also does."
)


def whole_contracts(frame: Frame, column: Column, deliveries: Deliveries) -> Deliveries:
    """The deliveries, with each code's first month stretched to its whole period."""
    codes = {cell: ticker for cell in set(column.cells) if (ticker := ticker_in(cell)) and ticker.month}
    coded = {row: codes[column.cells[row]] for row in deliveries if column.cells[row] in codes}
    _check_monthly(frame, column, {row: ticker for row, ticker in coded.items() if ticker.kind is None})
    whole = dict(deliveries)
    for row, ticker in coded.items():
        if ticker.kind and ticker.kind != "month":
            start = span(deliveries[row]).start
            if (period := strip_from(start, ticker.kind, "europe")) is None:
                raise InputError(
                    f"{frame.where(row)}: {show(column.cells[row])} has the root of a {ticker.kind}, but none starts "
                    f"on {start}. Correct it, or give each row a start and an end."
                )
            whole[row] = period
            frame.table.note("products_read", f"Each contract with the root {ticker.root} covers a {ticker.kind}.")
    return whole


def _check_monthly(frame: Frame, column: Column, unknown: dict[int, Ticker]) -> None:
    """A root that is not known is monthly unless its months could all start quarters, or all end them."""
    rows: dict[str, list[int]] = defaultdict(list)
    for row, ticker in unknown.items():
        rows[ticker.root].append(row)
    for root, group in rows.items():
        places = {(unknown[row].month or 0) % 3 for row in group}
        if root[-1].isdigit() or places in ({0}, {1}):  # A closing digit numbers the weeks or the days of a month.
            raise InputError(
                f"{frame.where(group[0])}: the root {root} of {show(column.cells[group[0]])} is not known, and the "
                f"file does not show how long its contracts deliver for. {_REMEDY}"
            )
        frame.table.note(
            "products_read",
            f"The root {root} is not known. Its contracts were read as months, since they fit no quarters.",
        )
