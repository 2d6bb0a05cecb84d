"""The layout of a run: its config, checkpoint, events and result."""

import itertools
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Settings
from plfeedback.errors import InputError
from plfeedback.runs import sources
from plfeedback.runs.files import read_config, to_yaml, write_atomically
from plfeedback.runs.plain import encode
from plfeedback.runs.solution import Solution

FORMAT = 1
_MAY_CHANGE_ON_RESUME = ("iterations", "engine", "trainer")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self._config, self._result = self.path / "config.yaml", self.path / "result.json"

    @classmethod
    def claim(
        cls, problem: Problem, settings: Settings, run_dir: str | Path | None, *, resume: bool, logs: str | None = None
    ) -> Self:
        """A folder for a new run or, with `resume`, the folder of the same run. No other run is ever overwritten."""
        if resume and run_dir is None:
            raise InputError("--resume needs --run_dir, to say which run to carry on with.")
        try:
            if run_dir is None:
                name = sources.identify(type(problem)).name.rpartition(":")[2].rpartition(".")[2]
                return cls._next_version(Path(logs or ".") / "lightning_logs" / name)
            folder = cls(run_dir)
            if folder._config.exists() and resume:
                folder._check_same(config_of(problem, settings, {}))
            elif folder._config.exists() or folder.checkpoint.exists() or folder._result.exists():
                raise InputError(f"{run_dir} already holds a run. Add --resume to carry on, or name another --run_dir.")
            folder.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{error.filename} cannot be made: {error.strerror}. Name another --run_dir.") from error
        return folder

    @classmethod
    def _next_version(cls, parent: Path) -> Self:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [int(p.name[8:]) for p in parent.glob("version_*") if p.name[8:].isdecimal()]
        for number in itertools.count(max(taken, default=-1) + 1):
            try:
                (parent / f"version_{number}").mkdir()
            except FileExistsError:  # Another run has just taken it.
                continue
            break
        return cls(parent / f"version_{number}")

    @contextmanager
    def removed_if_unused(self) -> Iterator[None]:
        """Leave no folder behind for a run that is refused before it starts."""
        was_empty = not any(self.path.iterdir())
        try:
            yield
        except Exception:
            if was_empty and not self._config.exists():
                shutil.rmtree(self.path, ignore_errors=True)
            raise

    def _check_same(self, wanted: dict[str, Any]) -> None:
        stored = self.config()
        for key, value in wanted.items():
            if key not in _MAY_CHANGE_ON_RESUME and stored.get(key) != value:
                change = f"{key} {stored.get(key)!r}, not {value!r}"
                raise InputError(
                    f"{self.path} was started with {change if len(change) < 200 else f'another {key}'}. "
                    "Repeat its command to resume it, or name another --run_dir."
                )

    def describe(self, problem: Problem, settings: Settings, trainer: dict[str, Any]) -> None:
        """Write what is needed to open or repeat the run."""
        if (code := sources.identify(type(problem)).code) is not None:
            copy = self.path / sources.COPY_NAME
            if copy.exists() and copy.read_bytes() != code:
                raise InputError(
                    f"{copy} differs from the problem's file, and is not overwritten. Name another --run_dir."
                )
            write_atomically(copy, code)
        write_atomically(self._config, to_yaml(config_of(problem, settings, trainer)))
        self._result.unlink(missing_ok=True)

    def finish(self, solution: Solution) -> None:
        assert solution.estimate is not None
        result = asdict(solution.estimate) | {
            "iterations": solution.iterations,
            "notes": solution.notes,
            "fingerprint": solution.fingerprint(),
            "versions": {name: version(name) for name in ("plfeedback", "torch", "lightning")},
        }
        write_atomically(self._result, json.dumps(result, indent=2) + "\n")

    @property
    def is_finished(self) -> bool:
        return self._result.exists()

    def result(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._result.read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"{self._result} cannot be read: {error}. Remove it; the policy is kept elsewhere."
            ) from None

    def config(self) -> dict[str, Any]:
        if not self._config.is_file():
            inside = sorted(self.path.glob("version_*/config.yaml"), key=lambda path: path.stat().st_mtime)
            hint = inside[-1].parent if inside else "lightning_logs/radial/version_0"
            raise InputError(f"{self.path} is not a run: it has no config.yaml. Name a folder such as {hint}.")
        config = read_config(self._config)
        check_format(config, self._config)
        return config

    def settings(self) -> Settings:
        config = self.config()
        try:
            options = dict(config["policy"])
            named: dict[str, Any] = config | {"policy": options.pop("name"), "policy_options": options}
            return Settings(**{field.name: named[field.name] for field in fields(Settings) if field.name in named})
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self._config} is damaged: {error} is missing or wrong. Restore it from a copy."
            ) from None


def check_format(config: dict[str, Any], path: Path) -> None:
    if config.get("format") != FORMAT:
        raise InputError(
            f"{path} has format {config.get('format')!r}, and this release reads format {FORMAT}. "
            "If it comes from a newer release, upgrade plfeedback."
        )


def config_of(problem: Problem, settings: Settings, trainer: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, in the form that `--config` reads."""
    name, arguments = sources.identify(type(problem)).name, encode(problem.arguments())
    values = asdict(settings)
    values["policy"] = {"name": settings.policy, **encode(values.pop("policy_options"))}
    plain_trainer = {key: value for key, value in trainer.items() if isinstance(value, bool | int | float | str)}
    described = {"name": name, "arguments": arguments} if "name" in arguments else {"name": name, **arguments}
    return {"format": FORMAT, **values, "trainer": plain_trainer, "problem": described}


def problem_arguments(described: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments in a config. They are nested only where one is itself called `name`."""
    nested = described.get("arguments")
    if isinstance(nested, dict) and "name" in nested:
        return nested
    return {key: value for key, value in described.items() if key != "name"}
