"""Gives a run or a study a folder that nothing else is using."""

import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from plfeedback.errors import InputError

_LOCK = ".lock"
_SIGNS_OF_USE = ("config.yaml", "checkpoints/last.ckpt", "result.json", "study.yaml")


class Remedies(NamedTuple):
    """How the caller's user carries on with a run, and how they choose another folder."""

    carry_on: str
    elsewhere: str


_FLAGS = Remedies("add --resume (in Python, resume=True)", "name another --run_dir (in Python, run_dir=)")


@contextmanager
def claimed(
    run_dir: str | Path | None, name: str, root: str | None, *, resume: bool, marker: str, remedies: Remedies = _FLAGS
) -> Iterator[Path]:
    """A folder, locked for as long as the context lasts. What it already holds is never overwritten.

    Args:
        run_dir: The folder. By default, the next `root/lightning_logs/name/version_K`.
        resume: Allow a folder that holds `marker`.
        marker: The first file that the work writes. Work that fails before then leaves nothing behind.
    """
    if resume and run_dir is None:
        raise InputError("--resume needs --run_dir (in Python, run_dir=), to say which run to carry on with.")
    try:
        folder = _next_version(Path(root or ".") / "lightning_logs" / name) if run_dir is None else Path(run_dir)
        is_new = run_dir is None or not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        # The system releases this lock when its process ends, however it ends.
        lock = FileLock(folder / _LOCK)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another process is using {run_dir}. Wait for it, or {remedies.elsewhere}.") from None
    except OSError as error:
        remedy = f"Make it writable, or {remedies.elsewhere}."
        raise InputError(f"{error.filename} cannot be written: {error.strerror}. {remedy}") from error
    try:
        if not (resume and (folder / marker).exists()) and any((folder / sign).exists() for sign in _SIGNS_OF_USE):
            carry_on = f" To carry on with it, {remedies.carry_on}." * (folder / marker).exists()
            raise InputError(f"{run_dir} already holds a run.{carry_on} For a new one, {remedies.elsewhere}.")
        for part in (".", "checkpoints", "figures", "tables"):  # What a hard kill left half written.
            for leftover in (folder / part).glob(".*.partial"):
                leftover.unlink(missing_ok=True)
        yield folder
    except Exception:
        if is_new and not any((folder / sign).exists() for sign in _SIGNS_OF_USE):
            shutil.rmtree(folder, ignore_errors=True)
        raise
    finally:
        lock.release()


def _next_version(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    taken = [int(path.name[8:]) for path in parent.glob("version_*") if path.name[8:].isdecimal()]
    for number in itertools.count(max(taken, default=-1) + 1):
        try:
            (parent / f"version_{number}").mkdir()
        except FileExistsError:  # Another run has just taken it.
            continue
        break
    return parent / f"version_{number}"
