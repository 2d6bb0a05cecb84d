"""`plfeedback backtest`, for a battery."""

import argparse
import hashlib
import json
import sys
from typing import TYPE_CHECKING

from plfeedback import InputError
from plfeedback_energy.commands.backtest_folder import backtest_folder
from plfeedback_energy.commands.prices import price_options

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.contracts.battery import BatteryContract


def backtest_battery(
    parsed: argparse.Namespace, contract: "BatteryContract", doubts: list["Finding"], command: str
) -> None:
    from plfeedback.toolkit import print_notes
    from plfeedback_energy.battery.limits import require_feasible
    from plfeedback_energy.power.reading import read_prices
    from plfeedback_energy.trading.dates import training_starts

    # Mistakes in the flags and the files, and the notes on them, show before torch is imported.
    if parsed.test_from is None:
        raise InputError("Say which day to start trading on, as --test_from 2019-01-01. Earlier prices train.")
    for name, least in (("seed", 0), ("iterations", 1)):
        if (given := getattr(parsed, name)) is not None and not least <= given < 2**32:
            raise InputError(f"--{name} is {given}. Give a whole number from {least} to {2**32 - 1:,}.")
    if parsed.export is not None and parsed.export.suffix.lower() != ".onnx":
        raise InputError(f"--export is {parsed.export}. Give a name that ends in .onnx.")
    series = read_prices(parsed.files, forecast_column=parsed.forecast_column, **price_options(parsed))
    print_notes(on_files := [*doubts, *series.notes], sys.stderr)
    starts = training_starts(series, parsed.test_from, parsed.retrain)
    require_feasible(contract, traded := series[starts[0] :])
    if traded.forecast is not None and (traded.forecast == traded.prices).all():
        raise InputError(
            f"The forecast in {parsed.forecast_column!r} is the traded price itself, which was not known a day ahead. "
            "Name the traded prices with --column, or leave out --forecast_column. plfeedback value gives hindsight."
        )

    from plfeedback_energy.battery.foresight import foresight
    from plfeedback_energy.battery.report import write_run
    from plfeedback_energy.battery.result import Backtest
    from plfeedback_energy.battery.rules import baselines
    from plfeedback_energy.trading.exhibits import bids_exhibit
    from plfeedback_energy.trading.trader import POLICY_FILE
    from plfeedback_energy.trading.walk import walk

    dates, settings = [str(day) for day in series.days[starts]], {"seed": parsed.seed, "iterations": parsed.iterations}
    columns = (series.local, series.minutes, series.prices, *([] if series.forecast is None else [series.forecast]))
    digest = hashlib.sha256(b"".join(each.tobytes() for each in columns)).hexdigest()
    asked = {"terms": contract.plain(), "prices": digest, "dates of training": dates} | settings
    with backtest_folder(parsed, asked) as folder:
        walked = walk(contract, series, starts, folder / "training", **settings)
        walked.trader.save(folder / POLICY_FILE)
        print("Working out foresight and the simple rules.")
        result = Backtest(
            walked.dispatch, foresight(contract, traded), baselines(contract, series, starts[0]), on_files
        )
        print("Writing the report.")
        again = f", and {len(dates)} times in all, up to {dates[-1]}" * (len(dates) > 1)
        trained = f"The policy was trained on the prices before {dates[0]}{again}."
        entries = {"trainings": dates, "seed": parsed.seed, "policy": str(folder / POLICY_FILE)}
        stored = write_run(
            result, folder, command=command, exhibits=[bids_exhibit(walked)], details=[trained], entries=entries
        )
        if parsed.export is not None:
            print(f"Writing {parsed.export}.")
            walked.trader.export(parsed.export)
    print_notes([note for note in result.notes if note not in on_files], sys.stderr)
    if parsed.json:
        print(json.dumps(stored))
    else:
        places = (f"{name.capitalize()}: {stored[name]}" for name in ("run", "report", "dispatch", "policy"))
        print("\n".join([result.summary(), "", trained, *places]))
