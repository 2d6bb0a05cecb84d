"""The flags that settle what a price file leaves open, shared by every command that reads one."""

import argparse
from datetime import date
from typing import Any

FLAGS: dict[str, dict[str, Any]] = {
    "date_order": {"type": str.lower, "choices": ["dmy", "mdy", "ymd"], "help": "how to read 01/04/2025"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "column": {"metavar": "NAME", "help": "the column of prices, by name or by number from 1"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "where": {"action": "append", "metavar": "COLUMN=VALUE", "help": "read only these rows; may be repeated"},
    "role": {
        "action": "append",
        "metavar": "COLUMN=ROLE",
        "help": "a column's role: delivery, start, end, trade_date, expiry, price, bid, ask or ignore; may be repeated",
    },
    "roll": {
        "type": str.lower,
        "metavar": "RULE",
        "help": "when M1 becomes the next month: month, nymex, ice, jkm, or working days from last trade to delivery",
    },
    "timezone": {"metavar": "ZONE", "help": "the market's time zone, such as Europe/Berlin"},
    "day_start": {"metavar": "HH:MM", "help": "when a day of hourly prices starts: 06:00 for a gas day"},
    "ends": {"choices": ["inclusive", "exclusive"], "help": "whether an end date is a day of delivery"},
    "zeros": {"choices": ["price", "blank"], "help": "whether 0 is a price, or means no quote"},
    "seasons": {"type": str.lower, "choices": ["europe", "america"], "help": "whose seasons and gas years"},
}


def add_file_flags(parser: argparse.ArgumentParser, as_of: str = "the trade date to take from a history") -> None:
    group = parser.add_argument_group("reading the price file")
    group.add_argument("--as_of", type=iso_date, metavar="DATE", help=as_of)
    for name, settings in FLAGS.items():
        group.add_argument(f"--{name}", **settings)


def add_balance_flag(parser: argparse.ArgumentParser) -> None:
    how = "price the rest of the month, where the file does not: a price, day_ahead or front_month"
    parser.add_argument("--balance", metavar="PRICE", help=how)


def file_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `read_curve`."""
    return {name: getattr(parsed, name) for name in ("as_of", *FLAGS)}


def iso_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date. Write it as 2024-03-27.") from None
