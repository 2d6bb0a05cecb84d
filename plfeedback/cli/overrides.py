"""Reads a command line ahead of the parser, whose flags depend on which problem and policy it names.

Configs and flags are merged in their order, and Lightning's spellings are rewritten to the short ones.
"""

import difflib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from plfeedback.base.errors import InputError, PLFeedbackWarning, unknown_name
from plfeedback.base.yaml_text import parse_value, read_config
from plfeedback.cli.arguments import LISTS
from plfeedback.model import sources
from plfeedback.model.problem import Problem
from plfeedback.model.ranges import as_text, parse_ranges
from plfeedback.model.recipe import CHOICES_WITH_OPTIONS
from plfeedback.runs.spec import UNREPEATED
from plfeedback.runs.upgrade import check_format

_NAMED = ("problem", *CHOICES_WITH_OPTIONS)
_OF_THE_DATA = ("batch_size", "noise")
_COUNTS = ("--iterations", "--trainer.max_steps", "--trainer.max_epochs")
_OF_A_CONFIGS_COUNT = ("--stop_early", "true")
"""Told by its identity from the same flag as the user typed it."""
_REWRITES = [
    (r"^model\.(init_args\.)?", ""),
    (r"^lr_scheduler\b", "scheduler"),
    (rf"^({'|'.join(CHOICES_WITH_OPTIONS)})_options\.", r"\1."),
    (rf"^({'|'.join(_NAMED)})\.init_args\.", r"\1."),
    (rf"^({'|'.join(_NAMED)})\.class_path$", r"\1"),
    (r"^optimizer\.lr$", "learning_rate"),
    (r"^seed_everything$", "seed"),
]
GROUPS = re.compile(rf"model|data|trainer|(model\.)?(lr_scheduler|({'|'.join(_NAMED)})(_options)?)(\.init_args)?")
"""Keys whose value may be a mapping of further settings."""


def shortened(key: str) -> str:
    if key in ("model", "data", "model.class_path", "data.class_path"):
        raise InputError(
            f"--{key} cannot name a class here. For a subclass, call LightningCLI(YourModule, TrajectoryDataModule) in "
            "a script of your own, with the callback plfeedback.RunWriter."
        )
    if key.startswith("data.") and (key := key.removeprefix("data.")) not in _OF_THE_DATA:
        raise unknown_name("setting of --data", key, _OF_THE_DATA)
    for pattern, short in _REWRITES:
        key = re.sub(pattern, short, key)
    return key


def unfolded(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A config's entry as single settings. A group's own name comes before its options."""
    if not (isinstance(value, dict) and GROUPS.fullmatch(key)):
        yield key, value
        return
    entries = dict(value)
    if key.removeprefix("model.") in _NAMED and "name" in entries:
        yield key, entries.pop("name")
        if isinstance(nested := entries.get("arguments"), dict) and "name" in nested:
            entries = nested
    for name in sorted(entries, key=lambda name: name not in ("class_path", *_NAMED)):
        yield from unfolded(f"{key}.{name}", entries[name])


_GROUPS = ("problem", "policy", "trainer")
_EXPONENT = re.compile(r"\d+(\.\d*)?[eE]\+?\d\d?")


class Overrides:
    """A command line with its configs unfolded into flags. Later settings win over earlier ones.

    Args:
        stored: The settings of a checkpoint, and its run's folder if it has one. They come before all others.
    """

    def __init__(self, args: list[str], stored: tuple[dict[str, Any], Path | None] | None = None) -> None:
        self.problem: str | None = None
        self.stored_arguments: dict[str, Any] = {}
        """Arguments of the problem that are not flags, such as tensors from a run's config."""
        self.options: dict[str, dict[str, Any]] = {"optimizer": {}, "scheduler": {}}
        self._choices: dict[str, str | None] = {}
        self._runs: dict[str, Path | None] = {}
        """Where the problem's or the policy's name comes from a stored run, whose code must be trusted."""
        self._flags: list[tuple[str, str | None]] = []
        self._trains, self._config_sets_iterations = stored is None, False
        if stored is not None:
            self._take(*stored, from_a_run=True)
        ranges = []
        for flag, value in pairs(args):
            if flag == "--vary" and value:  # Each adds to those before it.
                ranges.append(value)
                value = ",".join(ranges)
            if flag in ("--config", "-c", "--problem", "--policy") and value is None:
                raise InputError(f"{flag} needs a value.")
            if flag in ("--config", "-c"):
                self._read(Path(str(value)))
            elif GROUPS.fullmatch(flag[2:]) and (value or "").lstrip().startswith("{"):
                self._take({flag[2:]: parse_value(flag, str(value))}, None)
            else:
                self._add(f"--{shortened(flag[2:])}" if flag.startswith("--") else flag, value)

    def problem_class(self) -> type[Problem] | None:
        if self.problem is None:
            return None
        is_stored = "problem" in self._runs
        return sources.stored(self.problem, self._runs["problem"]) if is_stored else sources.named(self.problem)

    @property
    def policy(self) -> str | None:
        name = self._choices.get("policy")
        return sources.stored_policy(name, self._runs["policy"]) if name and "policy" in self._runs else name

    @property
    def mentions_policy_options(self) -> bool:
        return any(flag.startswith("--policy.") for flag, _ in self._flags)

    def sets(self, key: str) -> bool:
        return any(re.match(rf"--{re.escape(key)}($|[.+])", flag) for flag, _ in self._flags)

    def arguments(self) -> list[str]:
        arguments = []
        for flag, value in self._flags:
            if flag in LISTS:
                arguments += [flag, *re.findall(r"[^\s,\[\]\"]+", value or "")]
            else:
                arguments.append(flag if value is None else f"{flag}={value}")
        return arguments

    def without_policy_options(self) -> list[str]:
        return [argument for argument in self.arguments() if not argument.startswith("--policy.")]

    def explained(self, message: str, known: list[str], command: str) -> str:
        """The parser's complaint, with the nearest flag for one that it does not know."""
        remedy = f"See plfeedback {command}{f' --problem {self.problem}' if self.problem else ''} --help."
        for flag, _ in self._flags:
            if not is_known(flag, known):
                group = flag.partition(".")[0] if flag.startswith(("--problem.", "--policy.")) else None
                choices = [option for option in known if group is None or option.startswith(f"{group}.")]
                nearest = difflib.get_close_matches(flag, choices, n=1)
                hint = f" Did you mean {nearest[0]}?" if nearest else ""
                return f"Unknown setting {flag}.{hint} {remedy}"
        return f"{message.strip()}\n{remedy}"

    def _add(self, flag: str, value: str | None) -> None:
        group, _, option = flag[2:].partition(".")
        if flag in ("--problem", "--problem.name") and (flag == "--problem" or self.problem is None):
            self.problem = value
            self._runs.pop("problem", None)
        elif group in CHOICES_WITH_OPTIONS and not option:
            self._choose(group, value)
        elif group in self.options:
            if value is None:
                raise InputError(f"{flag} needs a value.")
            self.options[group][option] = parse_value(flag, str(int(float(value))) if _is_count(value) else value)
        elif value is not None and group in ("trainer", "policy") and _is_count(value):
            self._flags.append((flag, str(int(float(value)))))
        else:
            if flag == "--trainer.max_epochs" and self._config_sets_iterations:
                self._flags = [pair for pair in self._flags if pair[0] != "--iterations"]
            if flag in _COUNTS:  # It is exact, even if it replaces one that was a most.
                self._flags = [pair for pair in self._flags if pair is not _OF_A_CONFIGS_COUNT]
            self._config_sets_iterations &= flag != "--iterations"
            self._flags.append((flag, value))

    def _choose(self, kind: str, name: str | None) -> None:
        def short(name: str | None) -> str:
            return re.split("[.:]", name or "")[-1]

        if short(self._choices.get(kind, name)) != short(name):  # The options so far were another class's.
            self._flags = [pair for pair in self._flags if not pair[0].startswith(f"--{kind}.")]
            self.options.get(kind, {}).clear()
        self._choices[kind] = name
        self._runs.pop(kind, None)
        if kind != "policy":
            self._flags.append((f"--{kind}", name))

    def _read(self, path: Path) -> None:
        config = read_config(path)
        if from_a_run := "format" in config:
            check_format(config, path)
            del config["format"]
            if (start := config.pop("start_from", None)) and self._trains:
                config["start_from"] = str(path.parent / str(start))
            for name in () if self._trains else ("tolerance", "starts"):
                config.pop(name, None)
        if (objects := config.pop(UNREPEATED, None)) and self._trains:
            warnings.warn(
                f"The run of {path} also used {', '.join(map(str, objects))}, which a config cannot rebuild. Without "
                "that, the result may differ. A callback can be added with --trainer.callbacks.",
                PLFeedbackWarning,
                stacklevel=2,
            )
        stops_early = config.get("iterations") and config.get("stop_early") is True and config.pop("stop_early")
        self._take(config, path.parent, from_a_run=from_a_run)
        self._flags += [_OF_A_CONFIGS_COUNT] * bool(stops_early)
        self._config_sets_iterations |= config.get("iterations") is not None

    def _take(self, config: dict[str, Any], folder: Path | None, *, from_a_run: bool = False) -> None:
        for key, value in (pair for entry in config.items() for pair in unfolded(str(entry[0]), entry[1])):
            key = shortened(key) if value is not None or key not in ("model", "data") else ""
            if (value is not None or "." in key) and not (key == "seed" and isinstance(value, bool)):
                self._add_from_config(key, value)
                if from_a_run and key in ("problem", "policy"):
                    self._runs[key] = folder

    def _add_from_config(self, key: str, value: Any) -> None:
        if key == "vary" and isinstance(value, dict):
            self._add("--vary", as_text(parse_ranges(value)))
        elif key.startswith("problem.") and "'$" in repr(value) and isinstance(value, dict | list):
            self.stored_arguments[key.removeprefix("problem.")] = value
        elif key.partition(".")[0] in self.options and "." in key:
            self.options[key.partition(".")[0]][key.partition(".")[2]] = value
        elif key in ("resume", "json"):
            self._flags += [(f"--{key}", None)] * bool(value)
        else:
            whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
            is_a_share = key.startswith("trainer.") and key.endswith(("_batches", "_interval"))  # 1.0 is all, 1 is one.
            number = int(value) if whole and not is_a_share else value
            self._add(f"--{key}", value if isinstance(value, str) else json.dumps(number, default=str))


def is_known(flag: str, known: list[str]) -> bool:
    """Whether it is one of a parser's flags in full, or a part of one's value."""
    return any(flag == option or flag.startswith(f"{option}.") for option in known if option[2:] not in _GROUPS)


def _is_count(text: str) -> bool:
    return bool(_EXPONENT.fullmatch(text)) and float(text).is_integer()


def pairs(args: list[str]) -> Iterator[tuple[str, str | None]]:
    pending = list(args)
    while pending:
        flag, equals, value = pending.pop(0).partition("=")
        if not flag.startswith("-"):
            raise InputError(f"{flag!r} follows no flag. To choose a problem, write --problem {flag}.")
        if equals:
            yield flag, value
        elif pending and not re.match(r"--|-[hc]$", pending[0]):
            values = [pending.pop(0)]
            while flag in (*LISTS, "--vary") and pending and not re.match(r"--|-[hc]$", pending[0]):
                values.append(pending.pop(0))
            yield flag, " ".join(values)
        else:
            yield flag, None
