"""`plfeedback curve`."""

import argparse
import sys
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

from plfeedback_energy.commands.file_flags import add_balance_flag, add_file_flags, file_options


def curve(args: list[str]) -> None:
    """Print a forward curve as it was read, one row a day."""
    parser = argparse.ArgumentParser(prog="plfeedback curve", description=curve.__doc__, allow_abbrev=False)
    parser.add_argument("file", type=Path, help="a CSV, TSV, xlsx or xls file of prices")
    add_balance_flag(parser)
    add_file_flags(parser)
    parsed = parser.parse_args(args)

    from plfeedback.toolkit import print_notes
    from plfeedback_energy.curves import read_curve
    from plfeedback_energy.notes import about

    forward = read_curve(parsed.file, balance=parsed.balance, **file_options(parsed))
    days = sorted(forward.daily)
    extent, roles = (
        f"Read {len(days):,} day{'s' * (len(days) > 1)}, from {days[0]} to {days[-1]}.",
        [f"  {role}" for role in forward.roles],
    )
    notes = list(forward.notes)
    if forward.unit:
        unsaid = (
            f"Prices are in {forward.unit}, which the output does not say. If you pass it to another command, head "
            f"its second column 'price ({forward.unit})', or nothing will be converted to a contract's units."
        )
        notes.append(about(forward.source, "units_read", unsaid))
    if holes := [earlier + timedelta(1) for earlier, later in pairwise(days) if (later - earlier).days > 1]:
        missing = (days[-1] - days[0]).days + 1 - len(days)
        lack = (
            f"it has no price for {holes[0]}; days missing in all: {missing:,}. A contract that needs one of them will "
            "be refused."
        )
        notes.append(about(forward.source, "missing_days", lack))
    print(extent, "Columns:", *roles, sep="\n", file=sys.stderr)
    print_notes(notes, sys.stderr)
    print("date,price", *(f"{day},{forward.daily[day]!r}" for day in days), sep="\n")
