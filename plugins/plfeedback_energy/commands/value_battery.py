"""`plfeedback value`, for a battery."""

import argparse
import json
import sys
from typing import TYPE_CHECKING

from plfeedback_energy.commands.prices import price_options

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.contracts.battery import BatteryContract


def value_battery(
    parsed: argparse.Namespace, contract: "BatteryContract", doubts: list["Finding"], command: str
) -> None:
    from plfeedback.toolkit import claimed, print_notes
    from plfeedback_energy.battery.foresight import foresight
    from plfeedback_energy.battery.report import write_run
    from plfeedback_energy.battery.result import Hindsight
    from plfeedback_energy.power.reading import read_prices

    series = read_prices([parsed.curve, *parsed.more], **price_options(parsed))
    print_notes(on_files := [*doubts, *series.notes], sys.stderr)
    with claimed(parsed.run_dir, "battery") as folder:
        result = Hindsight(foresight(contract, series), on_files)
        stored = write_run(result, folder, command=command)
    print_notes(result.dispatch.notes, sys.stderr)
    if parsed.json:
        print(json.dumps(stored))
    else:
        print(f"{result.summary()}\n\nRun: {folder}\nReport: {stored['report']}\nDispatch: {stored['dispatch']}")
