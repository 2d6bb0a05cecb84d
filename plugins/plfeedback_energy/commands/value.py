"""`plfeedback value`: parses, and hands over to the module of the contract's kind."""

import argparse
import shlex
from pathlib import Path

from plfeedback_energy.commands.file_flags import add_balance_flag, add_file_flags, file_options
from plfeedback_energy.commands.prices import add_price_flags, price_options
from plfeedback_energy.commands.run_flags import TRAINING, add_run_flags, refuse_unused
from plfeedback_energy.commands.value_battery import value_battery
from plfeedback_energy.commands.value_gas import value_gas
from plfeedback_energy.commands.value_portfolio import value_portfolio


def value(args: list[str]) -> None:
    """Value a storage, a swing or a portfolio on a forward curve, or a battery on known prices, with a report."""
    parser = _parser()
    parsed = parser.parse_args(args)

    from plfeedback_energy.contracts.battery import BatteryContract
    from plfeedback_energy.contracts.reading import read_contract

    contract, source, doubts, _ = read_contract(parsed.contract)
    if isinstance(contract, BatteryContract):
        refuse_unused(parser, parsed, price_options(parsed), contract.kind)
        value_battery(parsed, contract, doubts, shlex.join(["plfeedback", "value", *args]))
    elif contract.kind == "portfolio":
        refuse_unused(parser, parsed, [*file_options(parsed), *TRAINING, "balance"], contract.kind)
        value_portfolio(parsed, contract, source, doubts)
    else:
        refuse_unused(
            parser, parsed, [*file_options(parsed), *TRAINING, "balance", "start_from", "quick"], contract.kind
        )
        value_gas(parsed, contract, source, doubts)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="plfeedback value", description=value.__doc__, allow_abbrev=False)
    parser.add_argument("contract", type=Path, help="a YAML file of terms")
    parser.add_argument("curve", type=Path, help="a CSV, TSV, xlsx or xls file of forward prices, or of power prices")
    parser.add_argument("more", type=Path, nargs="*", default=[], help="for a battery, further files of that market")
    add_run_flags(parser, usual_iterations="800 or 1500")
    parser.add_argument("--start_from", type=Path, metavar="RUN", help="reuse an earlier day's run of the contract")
    parser.add_argument("--quick", action="store_true", help="value by the grid alone, with no training and no folder")
    add_balance_flag(parser)
    add_file_flags(parser)
    add_price_flags(parser)
    return parser
