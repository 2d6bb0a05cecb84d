"""The flags that settle what a price file leaves open, shared by every command that reads one."""

import argparse
from datetime import date
from typing import Any

_NAMES = ("as_of", "date_order", "decimal", "column", "sheet")


def add_file_flags(parser: argparse.ArgumentParser, as_of: str = "the trade date to take from a history") -> None:
    group = parser.add_argument_group("reading the price file")
    group.add_argument("--as_of", type=iso_date, metavar="DATE", help=as_of)
    group.add_argument("--date_order", type=str.lower, choices=["dmy", "mdy", "ymd"], help="how to read 01/04/2025")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--column", metavar="NAME", help="the column of prices, by name or by number from 1")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def file_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `read_curve`."""
    return {name: getattr(parsed, name) for name in _NAMES}


def iso_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date. Write it as 2024-03-27.") from None
