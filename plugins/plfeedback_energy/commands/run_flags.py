"""The flags that `value` and `backtest` share, and the refusal of those that a kind of contract does not use."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from plfeedback import InputError

TRAINING = ("seed", "iterations", "resume")


def add_run_flags(parser: argparse.ArgumentParser, *, usual_iterations: str) -> None:
    training = f"how long to train (default: {usual_iterations})"
    parser.add_argument("--json", action="store_true", help="print JSON alone")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same result (default: 0)")
    parser.add_argument("--iterations", type=int, metavar="N", help=training)
    parser.add_argument("--run_dir", type=Path, metavar="DIR", help="the run's folder (default: in lightning_logs)")
    parser.add_argument("--resume", action="store_true", help="carry on with the run in --run_dir")


def refuse_unused(parser: argparse.ArgumentParser, parsed: argparse.Namespace, used: Iterable[str], kind: str) -> None:
    """Refuse each flag that was given but is not among `used`. Every kind uses `--json` and `--run_dir`."""
    flags = {action.dest for action in parser._actions if action.option_strings} - {"help", "json", "run_dir", *used}
    if given := sorted(f"--{name}" for name in flags if getattr(parsed, name) != parser.get_default(name)):
        raise InputError(
            f"{parsed.contract} is a {kind} contract. Leave out {', '.join(given)}, which it does not use."
        )
