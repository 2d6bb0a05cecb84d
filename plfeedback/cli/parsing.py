"""Parses the command line of a command that takes a run's settings, with Lightning's parser.

Which flags exist depends on the problem and the policy, so `Overrides` reads their names first. Nothing is built here
but the problem: `solve` builds the rest, which keeps the command line and Python on one path.
"""

import argparse
import inspect
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError, Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from plfeedback.base import registry
from plfeedback.base.errors import InputError, PLFeedbackWarning, call_named
from plfeedback.base.yaml_text import read_config, to_yaml
from plfeedback.checks.probe import validated
from plfeedback.cli.arguments import GRID, OWN, PLACE, RECIPE, USES_A_POLICY, flags_of, usage_of
from plfeedback.cli.output import chatter_to_stderr
from plfeedback.cli.overrides import Overrides, is_known, pairs
from plfeedback.learning.optimizers import check_trusted
from plfeedback.learning.spec import recommended
from plfeedback.lightning.module import PolicyModule
from plfeedback.lightning.trainer import TRAINER_DEFAULTS, with_one_limit
from plfeedback.model import sources
from plfeedback.model.plain import decode_arguments
from plfeedback.model.problem import Problem
from plfeedback.runs.folder import RunFolder, described_beside, read_checkpoint
from plfeedback.runs.spec import RunSpec, study_config


@dataclass(frozen=True)
class Request:
    """What a command line asks for.

    Attributes:
        settings: The arguments of `PolicyModule`. Those that the user left out are `None`.
        arguments: Those, with the other arguments of `solve` or `study`. `trainer` holds what the user set of it.
        flags: Every flag, by its name.
        checkpoint: For a command that uses a trained policy, the file that holds it.
    """

    problem: Problem
    settings: dict[str, Any]
    arguments: dict[str, Any]
    flags: Namespace
    checkpoint: Path | None


def parse(command: str, description: str | None, args: list[str]) -> Request:
    """Exits if the command line asks for help, or for its config to be printed."""
    checkpoint, args = _checkpoint_named(command, args) if command in USES_A_POLICY else (None, args)
    overrides = Overrides(args, _stored_in(checkpoint) if checkpoint else None)
    with chatter_to_stderr():
        problem_class = overrides.problem_class()
        policy: str | type | None = overrides.policy

    def parsed(arguments: list[str], policy: str | type | None) -> Request:
        parser = _parser(command, description, problem_class, set(overrides.stored_arguments), policy)
        known = [option for action in parser._actions for option in action.option_strings]
        try:
            flags = parser.parse_args(arguments)
            if problem_class is None:
                raise InputError(
                    "Say which problem to solve, with --problem NAME or --problem file.py:Class. "
                    f"The installed ones are: {', '.join(registry.names('problem'))}."
                )
            # The parser takes the start of a flag for the whole, but a constructor gets only those written in full.
            written = [each.partition("=")[0] for each in arguments if each.startswith("--")]
            if not all(is_known(flag, known) for flag in written if "." in flag):
                raise ArgumentError(None, "A flag is cut short.")
            given = _constructors_arguments(parser, flags, overrides)
        except (ArgumentError, argparse.ArgumentTypeError) as error:
            raise InputError(overrides.explained(str(error), known, command)) from None
        of_the_problem = decode_arguments(problem_class, overrides.stored_arguments) | given["problem"]
        with chatter_to_stderr():
            problem = call_named(problem_class.__name__, problem_class, **of_the_problem)
        settings = {name: flags.get(name) for name in (*GRID, *RECIPE)} | {"policy": policy}
        settings["policy_options"] = given["policy"]
        settings |= {f"{kind}_options": options or None for kind, options in overrides.options.items()}
        own = {name: flags.get(name) for name in (*OWN[command], *PLACE) if name != "gap"}
        return Request(problem, settings, settings | own | {"trainer": given["trainer"]}, flags, checkpoint)

    if problem_class and not policy and overrides.mentions_policy_options:
        # The default policy is the problem's choice, and the problem needs its own flags first.
        first = parsed(overrides.without_policy_options(), None)
        policy = recommended(validated(first.problem), first.flags.preset).policy
    request = parsed(overrides.arguments(), policy)
    if request.flags.print_config:
        print(to_yaml(_full_config(command, request, overrides)), end="")
        sys.exit(0)
    return request


def _parser(
    command: str, description: str | None, problem: type | None, stored: set[str], policy: str | type | None
) -> LightningArgumentParser:
    """With a flag for each argument of the trainer, of the policy, and of the problem but for those `stored`."""
    parser = LightningArgumentParser(
        prog=f"plfeedback {command}",
        usage=usage_of(command),
        description=f"{description} With --problem or --policy, --help lists their own flags too.",
        print_config=None,
        exit_on_error=False,
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML file of these settings.")
    for name, options in flags_of(command).items():
        parser.add_argument(f"--{name}", **options)
    plainly: dict[str, Any] = {"as_group": False, "instantiate": False, "fail_untyped": False}
    if problem:
        parser.add_class_arguments(problem, "problem", skip={*stored}, **plainly)
    if policy:
        with chatter_to_stderr():
            cls = sources.named(policy, "policy") if isinstance(policy, str) else policy
        parser.add_class_arguments(cls, "policy", skip={*list(inspect.signature(cls).parameters)[:2]}, **plainly)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
    return parser


def _constructors_arguments(
    parser: LightningArgumentParser, flags: Namespace, overrides: Overrides
) -> dict[str, dict[str, Any]]:
    """Only those that the user set, since a constructor's default must not override the problem's recipe."""
    built = parser.instantiate(Namespace(**{key: value for key, value in vars(flags).items() if key != "trainer"}))
    groups = {name: vars(built.get(name) or Namespace()) for name in ("problem", "policy")}
    # Callbacks are not built, but kept as plain data, so that the run's config can repeat them.
    groups |= yaml.safe_load(parser.dump(Namespace(trainer=flags.trainer), skip_validation=True))
    return {
        name: {key: value for key, value in group.items() if overrides.sets(f"{name}.{key}")}
        for name, group in groups.items()
    }


def _full_config(command: str, request: Request, overrides: Overrides) -> dict[str, Any]:
    """A user's own files are named as they were given, since there is no run yet to hold copies of them."""
    flags, (settings, trainer) = request.flags, with_one_limit(request.settings, request.arguments["trainer"])
    if command == "study":
        plan = {name: flags[name] for name in ("schemes", "grids", "sweep", "paths")}
        config = study_config(request.problem, plan | settings, trainer)
    else:
        asked = {name: flags.get(name) for name in ("tolerance", "starts")}
        PolicyModule(request.problem, **settings)  # Some mistakes show only when the policy is built.
        with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # The module has given them.
            config = RunSpec.resolve(request.problem, settings, trainer=trainer, **asked).config()
    config["problem"]["name"] = overrides.problem
    if ":" in str(settings["policy"]):
        config["policy"]["name"] = settings["policy"]
    del config["format"]
    return config


def _checkpoint_named(command: str, args: list[str]) -> tuple[Path, list[str]]:
    """From a leading RUN, from --ckpt_path, or from the run whose config is given; and the other arguments."""
    run, args = (args[0], args[1:]) if args and not args[0].startswith("-") else (None, args)
    flags = dict(pairs(args))
    if run and "--ckpt_path" in flags:
        raise InputError(f"Both the run {run} and --ckpt_path are given. Keep one.")
    config = flags.get("--config") or flags.get("-c")
    settings = read_config(Path(config)) if config else {}
    named = run or flags.get("--ckpt_path") or settings.get("ckpt_path")
    if not (named := named or ("format" in settings and Path(str(config)).parent)):
        raise InputError(f"Say which policy to use, as plfeedback {command} RUN, or with --ckpt_path FILE.")
    if not Path(named).is_dir():
        return Path(named), args
    RunFolder(named).config()  # It explains a folder that is no run.
    return RunFolder(named).latest_checkpoint()[0], args


def _stored_in(path: Path) -> tuple[dict[str, Any], Path | None]:
    """A checkpoint's settings as a config, and the folder of its run."""
    checkpoint, beside = read_checkpoint(path), described_beside(path)
    check_trusted(settings := checkpoint["plfeedback"]["settings"])
    config = settings | {"problem": beside or checkpoint.get("hyper_parameters", {}).get("problem")}
    if any(getattr(each, "dtype", None) == torch.float64 for each in checkpoint["state_dict"].values()):
        config["trainer"] = {"precision": "64-true"}
    return config, path.parent.parent if beside else None
