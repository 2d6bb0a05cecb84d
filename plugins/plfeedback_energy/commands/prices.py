"""`plfeedback prices`, and the flags of every command that reads power prices."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

_FLAGS: dict[str, dict[str, Any]] = {
    "column": {"metavar": "NAME", "help": "the column of prices, by name or by number from 1"},
    "where": {"action": "append", "metavar": "COLUMN=VALUE", "help": "read only these rows; may be repeated"},
    "timezone": {"metavar": "ZONE", "help": "the market's zone, such as Europe/Berlin"},
}


def prices(args: list[str]) -> None:
    """Print power prices as they were read, one row a period."""
    parser = argparse.ArgumentParser(prog="plfeedback prices", description=prices.__doc__, allow_abbrev=False)
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="files of one market, joined in time")
    add_price_flags(parser)
    parsed = parser.parse_args(args)

    from plfeedback.toolkit import print_notes
    from plfeedback_energy.power.reading import read_prices

    series = read_prices(parsed.files, **price_options(parsed))
    print_notes(series.notes, sys.stderr)
    rows = (f"{start},{price!r}" for start, price in zip(series.labels(), series.prices.tolist(), strict=True))
    print("\n".join(["start,price", *rows]))


def add_price_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that a parser lacks. Those that it has from `add_file_flags` mean the same here."""
    group = parser.add_argument_group("reading power prices")
    for name, settings in _FLAGS.items():
        with suppress(argparse.ArgumentError):
            group.add_argument(f"--{name}", **settings)


def price_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `read_prices`."""
    return {name: getattr(parsed, name) for name in _FLAGS}
