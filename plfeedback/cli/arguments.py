"""The commands' flags, and the plain parser that reads them. They need no torch, so that help comes at once."""

import argparse
import re
from dataclasses import fields
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from plfeedback.base.errors import InputError
from plfeedback.model.recipe import DECLARED, Recipe

_PATHS = "how many to simulate (default: a few seconds' worth)"


class Parser(argparse.ArgumentParser):
    """Reports mistakes like every other error, and reads `-2,0` as a value."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"plfeedback {command}", description=description, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def add_run(self) -> None:
        self.add_argument("run", help="the run's folder")
        self.add_argument("--problem", help="file.py:Class, to trust a run whose code you have not used here before")
        self.add_argument("--policy", help="the same, for a run's own policy class")
        self.add_argument("--member", action="append", metavar="NAME=VALUE", help="for a family: which member")

    def add_start(self, paths: str = _PATHS) -> None:
        self.add_argument("--at", type=point, help="a starting state, such as 2,0 (default: the initial law)")
        self.add_argument("--paths", type=whole_number, help=paths)

    def add_sample(self, *, other_grids: bool = True, paths: str = _PATHS) -> None:
        self.add_start(paths)
        if other_grids:
            self.add_argument("--time_steps", type=whole_number, help="another grid than the run's")
        self.add_argument("--seed", type=whole_number, help="another sample than the run's")
        self.add_argument("--json", action="store_true", help="print JSON alone")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def whole_number(text: object) -> int:
    """A count, which may be written as 1e6."""
    try:
        value = Decimal(str(text))
        if value.is_finite() and abs(value) < 2**63 and value == value.to_integral_value():
            return int(value)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def boolean(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return text.lower() == "true"


def point(text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers between commas, such as 2,0") from None


Flags = dict[str, dict[str, Any]]
"""The options of `add_argument`, by name, for the commands that run a trainer."""

_TYPES = {"int": whole_number, "float": float, "bool": bool, "str": str, "list[str]": str}
_HELP = dict(re.findall(r"^ +(\w+): (.+)$", Recipe.__doc__ or "", flags=re.MULTILINE))
_DECLARED: Flags = {
    each.name: {"type": _TYPES[kind], "help": _HELP.get(each.name)} | ({"nargs": "*"} if "list" in kind else {})
    for each in fields(Recipe)
    if each.name in DECLARED and each.name != "policy" and (kind := str(each.type).partition(" |")[0]) in _TYPES
}
GRID: Flags = {name: _DECLARED[name] for name in ("scheme", "time_steps")}
RECIPE: Flags = {
    "preset": {"type": str, "help": "One of the problem's other recipes, such as paper."},
    **{name: options for name, options in _DECLARED.items() if name not in GRID},
    "seed": {"type": whole_number, "help": "Seeds the whole run; 0 by default."},
}
PLACE: Flags = {
    "run_dir": {"type": str, "help": "The folder to write; by default under lightning_logs."},
    "resume": {"action": "store_true", "help": "Carry on with what --run_dir holds."},
}
_REPORT: Flags = {"report": {"type": bool, "default": True, "help": "Write report.html at the end: true or false."}}
_OUTPUT: Flags = {
    "json": {"action": "store_true", "help": "Print JSON alone."},
    "print_config": {"action": "store_true", "help": "Print the full config, and stop."},
}
_GAP = {"type": bool, "default": True, "help": "Measure how far from optimal the policy is: true or false."}
_TRAINED: Flags = GRID | {"ckpt_path": {"type": str, "help": "The checkpoint to use, in place of a RUN."}}
OWN: dict[str, Flags] = {
    "fit": GRID
    | {
        "ckpt_path": {"type": str, "help": "Carry on from this checkpoint, in a new run."},
        "start_from": {"type": str, "help": "Start a new training from this run's policy, perhaps on another grid."},
        "gap": _GAP,
        "tolerance": {"type": float, "help": "Train on until the gap is under this share of the value, such as 0.001."},
        "starts": {"type": whole_number, "help": "Train from this many different starts, and keep the best."},
    },
    "study": {
        "schemes": {"type": str, "nargs": "+", "help": "Schemes, such as euler platen."},
        "grids": {"type": whole_number, "nargs": "+", "help": "Numbers of time steps, such as 2 4 8."},
        "sweep": {
            "type": str,
            "help": "Train for each value of an argument of the problem, such as limit=0.1,0.2,0.4.",
        },
        "paths": {"type": whole_number, "help": "Fresh paths for each value; by default enough to resolve the errors."},
        "gap": _GAP,
    },
    "check": GRID,
    "validate": _TRAINED,
    "test": _TRAINED,
    "predict": _TRAINED | {"output": {"type": str, "help": "A .npz file for the times, states, controls and costs."}},
}
LISTS = ("--schemes", "--grids", "--skip_rules")
USES_A_POLICY = ("validate", "test", "predict")


def usage_of(command: str) -> str:
    subject = "RUN | --ckpt_path FILE" if command in USES_A_POLICY else "--problem NAME|FILE.py:CLASS [--policy NAME]"
    return f"%(prog)s {subject} [options]"


def flags_of(command: str) -> Flags:
    return OWN[command] | RECIPE | ({} if command in USES_A_POLICY else PLACE | _REPORT) | _OUTPUT


def answer_plain_help(command: str, description: str | None, args: list[str]) -> None:
    """Print help and exit, if help is all that is asked for."""
    if args not in (["--help"], ["-h"]):
        return
    parser = Parser(command, description)
    parser.usage = usage_of(command)
    parser.epilog = (
        "Lightning's spellings work too: --model.NAME, --data.batch_size, --data.noise, --optimizer.lr, --lr_scheduler "
        "and --seed_everything. With --problem NAME, --help also lists that problem's flags and every --trainer flag."
    )
    parser.add_argument("--problem", help="A plug-in, or file.py:Class. Its arguments are --problem.NAME.")
    parser.add_argument("--policy", help=f"{_HELP.get('policy')} Its options are --policy.NAME.")
    parser.add_argument("--config", help="A YAML file of these settings. Later flags override it.")
    for name, options in flags_of(command).items():
        parser.add_argument(f"--{name}", **options)
    parser.add_argument("--optimizer.NAME", metavar="VALUE", help=_HELP.get("optimizer_options"))
    parser.add_argument("--lr_scheduler.NAME", metavar="VALUE", help=_HELP.get("scheduler_options"))
    parser.add_argument("--trainer.NAME", metavar="VALUE", help="Any argument of Lightning's Trainer.")
    parser.parse_args(args)
