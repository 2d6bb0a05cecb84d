"""Reads config files and names ahead of the parser, whose flags depend on them."""

import difflib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from plfeedback.core.problem import Problem
from plfeedback.errors import InputError
from plfeedback.runs import sources
from plfeedback.runs.files import read_config
from plfeedback.runs.folder import check_format, problem_arguments

_GROUPS = ("problem", "policy", "trainer")
_LISTS = ("--schemes", "--grids")
_EXPONENT = re.compile(r"\d+(\.\d*)?[eE]\+?\d\d?")


class Overrides:
    """A command line with its configs unfolded into flags. Later settings win over earlier ones."""

    def __init__(self, args: list[str]) -> None:
        self.problem: str | None = None
        self.policy: str | None = None
        self.stored_arguments: dict[str, Any] = {}
        """Arguments of the problem that are not flags, such as tensors from a run's config."""
        self._run: Path | None = None
        self._flags: list[tuple[str, str | None]] = []
        for flag, value in _pairs(args):
            if flag in ("--config", "-c", "--problem", "--policy") and value is None:
                raise InputError(f"{flag} needs a value.")
            if flag in ("--config", "-c"):
                self._read(Path(str(value)))
            else:
                self._add(flag, value)

    def problem_class(self) -> type[Problem] | None:
        if self.problem is None:
            return None
        return sources.stored(self.problem, self._run) if self._run else sources.named(self.problem)

    @property
    def mentions_policy_options(self) -> bool:
        return any(flag.startswith("--policy.") for flag, _ in self._flags)

    def sets(self, key: str) -> bool:
        return any(re.match(rf"--{re.escape(key)}($|[.+])", flag) for flag, _ in self._flags)

    def arguments(self) -> list[str]:
        arguments = []
        for flag, value in self._flags:
            if flag in _LISTS:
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
            if not any(
                flag == option or flag.startswith(f"{option}.") for option in known if option[2:] not in _GROUPS
            ):
                group = flag.partition(".")[0] if flag.startswith(("--problem.", "--policy.")) else None
                choices = [option for option in known if group is None or option.startswith(f"{group}.")]
                nearest = difflib.get_close_matches(flag, choices, n=1)
                hint = f" Did you mean {nearest[0]}?" if nearest else ""
                return f"Unknown setting {flag}.{hint} {remedy}"
        return f"{message.strip()}\n{remedy}"

    def _add(self, flag: str, value: str | None) -> None:
        if flag in ("--problem", "--problem.name") and (flag == "--problem" or self.problem is None):
            self.problem, self._run = value, None
        elif flag == "--policy":
            if self.policy not in (None, value):  # The options so far were another policy's.
                self._flags = [pair for pair in self._flags if not pair[0].startswith("--policy.")]
            self.policy = value
        elif value is not None and flag.startswith(("--trainer.", "--policy.")) and _is_count(value):
            self._flags.append((flag, str(int(float(value)))))
        else:
            self._flags.append((flag, value))

    def _read(self, path: Path) -> None:
        config = read_config(path)
        from_a_run = "format" in config
        if from_a_run:
            check_format(config, path)
            del config["format"]
        for key, value in config.items():
            if key in _GROUPS and isinstance(value, dict):
                if key != "trainer" and "name" in value:
                    self._add(f"--{key}", str(value["name"]))
                for name, item in (value if key == "trainer" else problem_arguments(value)).items():
                    self._add_from_config(f"{key}.{name}", item)
            elif key == "start_from" and from_a_run:
                self._add("--start_from", str(path.parent / str(value)))
            elif value is not None:
                self._add_from_config(str(key), value)
        if from_a_run:
            self._run = path.parent

    def _add_from_config(self, key: str, value: Any) -> None:
        if key.startswith("problem.") and "'$" in repr(value) and isinstance(value, dict | list):
            self.stored_arguments[key.removeprefix("problem.")] = value
        elif key in ("resume", "json"):
            self._flags += [(f"--{key}", None)] * bool(value)
        else:
            whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
            text = value if isinstance(value, str) else json.dumps(int(value) if whole else value, default=str)
            self._add(f"--{key}", text)


def _is_count(text: str) -> bool:
    return bool(_EXPONENT.fullmatch(text)) and float(text).is_integer()


def _pairs(args: list[str]) -> Iterator[tuple[str, str | None]]:
    pending = list(args)
    while pending:
        flag, equals, value = pending.pop(0).partition("=")
        if not flag.startswith("-"):
            raise InputError(f"{flag!r} follows no flag. To choose a problem, write --problem {flag}.")
        if equals:
            yield flag, value
        elif pending and not re.match(r"--|-[hc]$", pending[0]):
            values = [pending.pop(0)]
            while flag in _LISTS and pending and not re.match(r"--|-[hc]$", pending[0]):
                values.append(pending.pop(0))
            yield flag, " ".join(values)
        else:
            yield flag, None
