"""The flags that settle what a price file leaves open, shared by every command that reads one."""

import argparse
from datetime import date
from typing import Any

_NAMES = "as_of date_order decimal column sheet where role roll timezone day_start ends zeros seasons".split()


def add_file_flags(parser: argparse.ArgumentParser, as_of: str = "the trade date to take from a history") -> None:
    group = parser.add_argument_group("reading the price file")
    group.add_argument("--as_of", type=iso_date, metavar="DATE", help=as_of)
    group.add_argument("--date_order", type=str.lower, choices=["dmy", "mdy", "ymd"], help="how to read 01/04/2025")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--column", metavar="NAME", help="the column of prices, by name or by number from 1")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--where", action="append", metavar="COLUMN=VALUE", help="read only these rows; may be repeated")
    group.add_argument(
        "--role",
        action="append",
        metavar="COLUMN=ROLE",
        help="a column's role: delivery, start, end, trade_date, expiry, price, bid, ask or ignore; may be repeated",
    )
    group.add_argument(
        "--roll",
        type=str.lower,
        metavar="RULE",
        help="when M1 becomes the next month: month, nymex, ice, jkm, or the working days from last trade to delivery",
    )
    group.add_argument("--timezone", metavar="ZONE", help="the market's zone, such as Europe/Berlin, for times in UTC")
    group.add_argument("--day_start", metavar="HH:MM", help="when a day of hourly prices starts: 06:00 for a gas day")
    group.add_argument("--ends", choices=["inclusive", "exclusive"], help="whether an end date is a day of delivery")
    group.add_argument("--zeros", choices=["price", "blank"], help="whether 0 is a price, or means no quote")
    group.add_argument("--seasons", type=str.lower, choices=["europe", "america"], help="whose seasons and gas years")


def file_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `read_curve`."""
    return {name: getattr(parsed, name) for name in _NAMES}


def iso_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date. Write it as 2024-03-27.") from None
