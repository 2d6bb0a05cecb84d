"""The flags of the commands that train. They need no torch, so that plain help comes at once."""

from typing import Any

from plfeedback.cli.arguments import Parser, whole_number

Flags = dict[str, dict[str, Any]]

RECIPE: Flags = {
    "preset": {"type": str, "help": "One of the problem's other recipes, such as paper."},
    "objective": {"type": str, "help": "mean, expected_shortfall:LEVEL, entropic:AVERSION or mean_variance:AVERSION."},
    "iterations": {"type": whole_number, "help": "Optimiser steps. The same as --trainer.max_steps."},
    "batch_size": {"type": whole_number, "help": "Paths in one iteration."},
    "optimizer": {"type": str, "help": "soap or adam."},
    "learning_rate": {"type": float, "help": "The peak learning rate."},
    "scheduler": {"type": str, "help": "decay, plateau or constant."},
    "noise": {"type": str, "help": "sobol or independent."},
    "adaptive": {"type": bool, "help": "Scale from pilot paths, clip gradients, and mend a run that goes wrong."},
    "engine": {"type": str, "help": "auto, fast or eager."},
    "seed": {"type": whole_number, "default": 0, "help": "Seeds the whole run."},
}
PLACE: Flags = {
    "run_dir": {"type": str, "help": "The folder to write; by default under lightning_logs."},
    "resume": {"action": "store_true", "help": "Carry on with what --run_dir holds."},
}
OUTPUT: Flags = {
    "report": {"type": bool, "default": True, "help": "Write report.html at the end: true or false."},
    "json": {"action": "store_true", "help": "Print JSON alone."},
    "print_config": {"action": "store_true", "help": "Print the full config, and stop."},
}
OWN: dict[str, Flags] = {
    "fit": {
        "scheme": {"type": str, "help": "The time-stepping scheme: euler, platen, exact, or a plug-in."},
        "time_steps": {"type": whole_number, "help": "The number of decisions."},
        "ckpt_path": {"type": str, "help": "Carry on from this checkpoint, in a new run."},
        "start_from": {"type": str, "help": "Start a new training from this run's policy, perhaps on another grid."},
    },
    "study": {
        "schemes": {"type": str, "nargs": "+", "help": "Schemes, such as euler platen."},
        "grids": {"type": whole_number, "nargs": "+", "help": "Numbers of time steps, such as 2 4 8."},
        "paths": {
            "type": whole_number,
            "help": "Fresh paths for each value; by default, enough to resolve the errors.",
        },
    },
}
OWN["check"] = {name: OWN["fit"][name] for name in ("scheme", "time_steps")}
USAGE = "%(prog)s --problem NAME|FILE.py:CLASS [--policy NAME] [options]"


def flags_of(command: str) -> Flags:
    return OWN[command] | RECIPE | PLACE | OUTPUT


def answer_plain_help(command: str, description: str | None, args: list[str]) -> None:
    """Print help and exit, if help is all that is asked for."""
    if args not in (["--help"], ["-h"]):
        return
    parser = Parser(command, description)
    parser.usage = USAGE
    parser.epilog = "With --problem NAME, --help also lists that problem's flags and every --trainer flag."
    parser.add_argument("--problem", help="A plug-in, or file.py:Class. Its arguments are --problem.NAME.")
    parser.add_argument(
        "--policy", help="time_state, per_step, lipschitz, or a plug-in. Its options are --policy.NAME."
    )
    parser.add_argument("--config", help="A YAML file of these settings. Later flags override it.")
    for name, options in flags_of(command).items():
        parser.add_argument(f"--{name}", **options)
    parser.add_argument("--trainer.NAME", metavar="VALUE", help="Any argument of Lightning's Trainer.")
    parser.parse_args(args)
