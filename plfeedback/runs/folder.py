"""The layout of a run: its config, checkpoint, events and result."""

import io
import json
import warnings
import zipfile
from contextlib import AbstractContextManager
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import torch

from plfeedback.analysis.constraints import stored_results
from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.solution import Solution
from plfeedback.base.errors import InputError, PLFeedbackWarning
from plfeedback.base.files import refuse_url, write_atomically
from plfeedback.base.findings import stored_notes
from plfeedback.base.threads import own_turn
from plfeedback.base.yaml_text import read_config, to_yaml
from plfeedback.model import sources
from plfeedback.model.plain import is_stored
from plfeedback.model.problem import Problem
from plfeedback.runs.identity import limits_in
from plfeedback.runs.upgrade import (
    check_format,
    upgraded_checkpoint,
    upgraded_config,
    upgraded_result,
)

RUN_MARKER, STUDY_MARKER = "config.yaml", "study.yaml"
_NUMPY: list[Any] = [
    *(np.dtype, np.ndarray, np.float64(0).__reduce__()[0], np.empty(0).__reduce__()[0]),
    *{type(np.dtype(code)) for code in "?bBhHiIlLqQefdU"},
]
"""What rebuilds NumPy's numbers, text and arrays, which earlier releases let into checkpoints. None of it runs code."""


class RunFolder:
    """The files of one run. The config is written first and the result last, so they mark its start and its end."""

    def __init__(self, path: str | Path) -> None:
        refuse_url(path)
        self.path = Path(path)
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self.previous_checkpoint = self.checkpoint.with_name("previous.ckpt")
        self._config, self._result = self.path / RUN_MARKER, self.path / "result.json"

    @property
    def has_checkpoint(self) -> bool:
        return self.checkpoint.exists() or self.previous_checkpoint.exists()

    def latest_checkpoint(self) -> tuple[Path, dict[str, Any]]:
        """The last checkpoint and its content or, with a warning, the one before it if that is the only whole one."""
        try:
            return self.checkpoint, read_checkpoint(self.checkpoint)
        except InputError as error:
            try:
                previous = read_checkpoint(self.previous_checkpoint)
            except InputError:
                raise error from None
        warnings.warn(
            f"{self.checkpoint} is damaged or missing. "
            f"Using {self.previous_checkpoint}, from iteration {previous['global_step']:,}.",
            PLFeedbackWarning,
            stacklevel=2,
        )
        return self.previous_checkpoint, previous

    def start_over(self) -> None:
        """Drop a training whose result is not to be reported."""
        for path in (self.previous_checkpoint, self.checkpoint, *self.path.glob("events.out.tfevents.*")):
            path.unlink(missing_ok=True)

    def describe(self, problem: Problem, config: dict[str, Any]) -> None:
        """Write what is needed to open or repeat the run."""
        keep_sources(problem, config["policy"]["name"], self.path)
        if unstored := [name for name, value in config["problem"].items() if not is_stored(value)]:
            warnings.warn(
                f"A config cannot hold the problem's {', '.join(unstored)}, so this run will open only with "
                "load(run_dir, problem=...).",
                PLFeedbackWarning,
                stacklevel=2,
            )
        self.write_config(config)
        self._result.unlink(missing_ok=True)

    def write_config(self, config: dict[str, Any]) -> None:
        write_atomically(self._config, to_yaml(config))

    def finish(self, solution: Solution) -> None:
        assert solution.estimate is not None
        result = asdict(solution.estimate) | {
            "iterations": solution.iterations,
            **({"constraints": stored_results(found)} if (found := solution.constraints) else {}),
            **stored_notes(solution.notes),
            "grid_is_checked": True,
            "fingerprint": solution.fingerprint(),
            **limits_in(solution.problem, solution.settings.time_steps),
            "versions": installed_versions(),
        }
        write_atomically(self._result, json.dumps(result, indent=2) + "\n")

    @property
    def is_started(self) -> bool:
        return self._config.exists()

    @property
    def is_finished(self) -> bool:
        return self._result.exists()

    def result(self) -> dict[str, Any]:
        try:
            result = upgraded_result(json.loads(self._result.read_text()))
            required = [*(field.name for field in fields(Estimate)), "iterations", "notes", "fingerprint"]
            return result | {name: result[name] for name in required}
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"{self._result} cannot be read: {error}. Remove it; the policy is kept elsewhere."
            ) from None

    def config(self) -> dict[str, Any]:
        if (self.path / STUDY_MARKER).is_file():
            runs = ", ".join(sorted(path.parent.name for path in self.path.glob(f"*/{RUN_MARKER}")))
            raise InputError(f"{self.path} is a study. Name one of the runs inside it: {runs or 'it has none yet'}.")
        if not self._config.is_file():
            inside = sorted(self.path.glob("version_*/config.yaml"), key=lambda path: path.stat().st_mtime)
            hint = inside[-1].parent if inside else "lightning_logs/radial/version_0"
            raise InputError(
                f"{self.path} is not a run: it has no config.yaml. Name a folder such as {hint}. "
                "A Trainer of your own writes one if it has the callback plfeedback.RunWriter()."
            )
        config = read_config(self._config)
        check_format(config, self._config)
        for part in ("problem", "policy"):
            if not (isinstance(config.get(part), dict) and isinstance(config[part].get("name"), str)):
                raise InputError(f"{self._config} is damaged: '{part}' is missing or wrong. Restore it from a copy.")
        return upgraded_config(config)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """As this release would have written it. Reading it runs no code."""
    refuse_url(path)
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}. A run keeps its own as checkpoints/last.ckpt.")
    return checkpoint_in(path.read_bytes(), str(path))


def checkpoint_in(content: bytes, path: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # Torch does not verify the checksums.
            if sum(entry.file_size for entry in archive.infolist()) > len(content) or archive.testzip():
                raise zipfile.BadZipFile
        with own_turn(), _allowing_numpy():
            checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain data ({type(error).__name__}). "
            "Restore it from a copy, or train again."
        ) from error
    if not isinstance(checkpoint, dict) or "plfeedback" not in checkpoint:
        raise InputError(f"{path} was not written by plfeedback. Pass one from a run's checkpoints folder.")
    return upgraded_checkpoint(checkpoint)


def _allowing_numpy() -> AbstractContextManager[None]:
    """Torch's context removes all that it was given, so it is not given what the user has allowed already."""
    allowed = torch.serialization.get_safe_globals()
    return torch.serialization.safe_globals([each for each in _NUMPY if each not in allowed])


def history_in(checkpoint: dict[str, Any]) -> tuple[list[list[float]], int]:
    """The rows of `History`, and the iteration whose policy is kept."""
    callbacks = checkpoint["callbacks"]
    kept_at = callbacks.get("BestPolicy", {}).get("kept_at", checkpoint["global_step"])
    return callbacks["History"]["rows"], kept_at


def levels_in(checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
    """Under side constraints, the `iteration`, and the held-out `value` and `levels`, at each validation."""
    return checkpoint["callbacks"]["History"].get("levels", [])


def described_beside(checkpoint: Path) -> dict[str, Any] | None:
    """Which problem a checkpoint is of, going by the config of the run that holds it."""
    try:
        return RunFolder(checkpoint.parent.parent).config()["problem"]
    except InputError:
        return None


def installed_versions() -> dict[str, str]:
    return {"python": python_version()} | {name: version(name) for name in ("plfeedback", "torch", "lightning")}


def keep_sources(problem: Problem, policy: str | None, folder: Path) -> None:
    """Copy a user's own files into the folder whose config names them."""
    files = {"problem": sources.identify(type(problem)).code, "policy": sources.code_of(policy or "", "policy")}
    for kind, code in files.items():
        if code is not None:
            if (copy := folder / f"{kind}.py").exists() and copy.read_bytes() != code:
                raise InputError(
                    f"{copy} differs from the {kind}'s file, and is kept. To carry on with this run, make your file "
                    f"the same as that copy again. Otherwise use another folder, as with --run_dir."
                )
            write_atomically(copy, code)
