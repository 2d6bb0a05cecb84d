"""`plfeedback prices`, and the flags of every command that reads power prices."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from plfeedback_energy.commands.file_flags import FLAGS

_SHARED = "column where timezone date_order decimal sheet zeros".split()


def prices(args: list[str]) -> None:
    """Print power prices as they were read, one row a period."""
    parser = argparse.ArgumentParser(prog="plfeedback prices", description=prices.__doc__, allow_abbrev=False)
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="files of one market, joined in time")
    add_price_flags(parser)
    parsed = parser.parse_args(args)

    from plfeedback.toolkit import print_notes
    from plfeedback_energy.power.reading import read_prices

    series = read_prices(parsed.files, **price_options(parsed))
    labels, minutes = series.labels(), " or ".join(map(str, dict.fromkeys(series.minutes.tolist())))
    print(
        f"Read {len(series):,} periods of {minutes} minutes, starting from {labels[0]} to {labels[-1]}. "
        f"Their mean is {series.prices @ series.hours / series.hours.sum():.4f} {series.currency or 'money'}/MWh.",
        file=sys.stderr,
    )
    print_notes(series.notes, sys.stderr)
    rows = (f"{start},{price!r}" for start, price in zip(labels, series.prices.tolist(), strict=True))
    print("\n".join(["start,price", *rows]))


def add_price_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that a parser lacks. Those that it has from `add_file_flags` mean the same here."""
    group = parser.add_argument_group("reading power prices")
    for name in _SHARED:
        with suppress(argparse.ArgumentError):
            group.add_argument(f"--{name}", **FLAGS[name])
    group.add_argument("--stamps", choices=["start", "end"], help="whether a time is its period's start or its end")
    group.add_argument("--gaps", choices=["refuse", "fill"], help="fill repeats the last price (default: refuse)")


def price_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags as keyword arguments of `read_prices`."""
    return {name: getattr(parsed, name) for name in (*_SHARED, "stamps", "gaps")}
