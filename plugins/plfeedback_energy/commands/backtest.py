"""`plfeedback backtest`."""

import argparse
import hashlib
import json
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plfeedback import InputError, write_atomically
from plfeedback_energy.commands.prices import add_price_flags, price_options
from plfeedback_energy.commands.run_flags import add_run_flags

if TYPE_CHECKING:
    from plfeedback.toolkit import Finding
    from plfeedback_energy.contracts.battery import BatteryContract

_MARKER = "backtest.json"


def backtest(args: list[str]) -> None:
    """Train a battery's policy on past prices, and find what it would have earned on later ones."""
    parsed = _parser().parse_args(args)

    from plfeedback_energy.contracts.battery import BatteryContract
    from plfeedback_energy.contracts.reading import read_contract

    contract, source, doubts, _ = read_contract(parsed.contract)
    if not isinstance(contract, BatteryContract):
        raise InputError(
            f"{source} is a {contract.kind} contract, and only a battery has a backtest. Use plfeedback value for it."
        )
    _backtest_battery(parsed, contract, doubts, shlex.join(["plfeedback", "backtest", *args]))


def _backtest_battery(
    parsed: argparse.Namespace, contract: "BatteryContract", doubts: list["Finding"], command: str
) -> None:
    from plfeedback.toolkit import claimed, print_notes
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
    from plfeedback_energy.trading.market import BacktestFolder
    from plfeedback_energy.trading.trader import POLICY_FILE
    from plfeedback_energy.trading.walk import walk

    dates, settings = [str(day) for day in series.days[starts]], {"seed": parsed.seed, "iterations": parsed.iterations}
    columns = (series.local, series.minutes, series.prices, *([] if series.forecast is None else [series.forecast]))
    digest = hashlib.sha256(b"".join(each.tobytes() for each in columns)).hexdigest()
    with (
        claimed(parsed.run_dir, "backtest", resume=parsed.resume, marker=_MARKER) as folder,
        redirect_stdout(sys.stderr),
    ):
        _keep_or_compare(folder, {"terms": contract.plain(), "prices": digest, "dates of training": dates} | settings)
        write_atomically(folder / "config.yaml", BacktestFolder.config())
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


def _keep_or_compare(folder: Path, asked: dict[str, Any]) -> None:
    """Record what a new run is of. Refuse to resume one that is of something else."""
    if not (marker := folder / _MARKER).exists():
        return write_atomically(marker, json.dumps(asked, indent=2) + "\n")
    try:
        stored = dict(json.loads(marker.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{marker} is damaged, so the run cannot be resumed. Name another --run_dir.") from None
    if differing := [name for name in asked if stored.get(name) != asked[name]]:
        raise InputError(
            f"{folder} was started with other inputs: {', '.join(differing)}. Repeat its command to resume it, or name "
            "another --run_dir."
        )
    return None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="plfeedback backtest", description=backtest.__doc__, allow_abbrev=False)
    parser.add_argument("contract", type=Path, help="a YAML file of terms")
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="prices of one market, joined in time")
    parser.add_argument("--test_from", metavar="DATE", help="the first day to trade; earlier prices train the policy")
    parser.add_argument("--forecast_column", metavar="NAME", help="a column of prices that were known a day ahead")
    parser.add_argument("--retrain", metavar="INTERVAL", help="train again this often, such as 30d, 2w or monthly")
    parser.add_argument("--export", type=Path, metavar="FILE.onnx", help="also write the last policy's network as ONNX")
    add_run_flags(parser, usual_iterations="300 or 100")
    add_price_flags(parser)
    return parser
