"""`plfeedback backtest`: parses, and hands over to the module of the contract's kind."""

import argparse
import re
import shlex
from pathlib import Path

from plfeedback import InputError
from plfeedback_energy.commands.backtest_battery import backtest_battery
from plfeedback_energy.commands.backtest_gas import backtest_gas
from plfeedback_energy.commands.file_flags import FLAGS, add_file_flags
from plfeedback_energy.commands.prices import add_price_flags, price_options
from plfeedback_energy.commands.run_flags import TRAINING, add_run_flags, refuse_unused


def backtest(args: list[str]) -> None:
    """Find what a battery, a gas storage or a swing would have earned on past prices, knowing only earlier ones."""
    parser = _parser()
    parsed, command = parser.parse_args(args), shlex.join(["plfeedback", "backtest", *args])

    from plfeedback_energy.contracts.battery import BatteryContract
    from plfeedback_energy.contracts.reading import read_contract
    from plfeedback_energy.contracts.storage import StorageContract
    from plfeedback_energy.contracts.swing import SwingContract
    from plfeedback_energy.notes import about

    contract, source, doubts, written = read_contract(parsed.contract)
    if isinstance(contract, BatteryContract):
        own = ("test_from", "forecast_column", "retrain", "export")
        refuse_unused(parser, parsed, [*own, *price_options(parsed), *TRAINING], contract.kind)
        if written.get("market") is None:
            doubt = (
                "It names no market, so the battery reacts to each price in real time. Add `market: day_ahead` for an "
                "auction's prices, or else `market: real_time`."
            )
            doubts.append(about(source, "market_assumed", doubt))
        backtest_battery(parsed, contract, doubts, command)
    elif isinstance(contract, StorageContract | SwingContract):
        refuse_unused(parser, parsed, ["years", "calibrate", "resume", *FLAGS], contract.kind)
        backtest_gas(parsed, contract, source, doubts, command)
    else:
        raise InputError(f"{source} is a {contract.kind}, which has no backtest. Backtest its contracts one by one.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="plfeedback backtest", description=backtest.__doc__, allow_abbrev=False)
    parser.add_argument("contract", type=Path, help="a YAML file of terms")
    files = "power prices of one market, joined in time; or gas curves by trade date, and day-ahead prices"
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=files)
    add_run_flags(parser, usual_iterations="300 or 100")
    add = parser.add_argument_group("for a battery").add_argument
    add("--test_from", metavar="DATE", help="the first day to trade; earlier prices train the policy")
    add("--forecast_column", metavar="NAME", help="a column of prices that were known a day ahead")
    add("--retrain", metavar="INTERVAL", help="train again this often, such as 30d, 2w or monthly")
    add("--export", type=Path, metavar="FILE.onnx", help="also write the last policy's network as ONNX")
    add = parser.add_argument_group("for storage and swing").add_argument
    add("--years", type=_years, metavar="FIRST:LAST", help="move the contract to start in each of these years")
    add("--calibrate", type=int, metavar="YEARS", help="fit the model to so many years before each start")
    add_file_flags(parser, as_of=argparse.SUPPRESS)
    add_price_flags(parser)
    return parser


def _years(text: str) -> range:
    if not (match := re.fullmatch(r"([12]\d{3})(?::([12]\d{3}))?", text)) or match[1] > (match[2] or match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a year or a range of years. Write it as 2012:2024.")
    return range(int(match[1]), int(match[2] or match[1]) + 1)
