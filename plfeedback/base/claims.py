"""Gives a run or a study a folder that nothing else is using."""

import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import BaseFileLock, FileLock, Timeout

from plfeedback.base.errors import InputError, PLFeedbackError
from plfeedback.base.files import refuse_url, why_unwritten

_LOCK = ".lock"
_SIGNS_OF_USE = ("config.yaml", "checkpoints/last.ckpt", "result.json", "study.yaml")
_OF_WRITING = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)

_held: list[Path] = []
"""The folders that this process has claimed, the outermost first."""


class Remedies(NamedTuple):
    """How the caller's user carries on with a run, and how they choose another folder."""

    carry_on: str
    elsewhere: str


_FLAGS = Remedies("add --resume (in Python, resume=True)", "name another --run_dir (in Python, run_dir=)")


@contextmanager
def claimed(
    run_dir: str | Path | None,
    name: str,
    root: str | None = None,
    *,
    resume: bool = False,
    marker: str = "config.yaml",
    remedies: Remedies = _FLAGS,
) -> Iterator[Path]:
    """A folder, locked for as long as the context lasts. What it already holds is never overwritten.

    Args:
        run_dir: The folder. By default, the next `root/lightning_logs/name/version_K`.
        resume: Allow a folder that holds `marker`.
        marker: The first file that the work writes. Work that fails before then leaves nothing behind.

    Example:
        >>> from plfeedback.toolkit import claimed
        >>> with claimed(None, "audit") as folder:
        ...     folder.as_posix()
        'lightning_logs/audit/version_0'
    """
    signs = (marker, *_SIGNS_OF_USE)
    if resume and run_dir is None:
        raise InputError("--resume needs --run_dir (in Python, run_dir=), to say which run to carry on with.")
    refuse_url((root or ".") if run_dir is None else run_dir)
    place = Path(root or ".") / "lightning_logs" / name if run_dir is None else Path(run_dir)
    try:
        folder = _next_version(place) if run_dir is None else place
        is_new = run_dir is None or not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{why_unwritten(error, place)}, or {remedies.elsewhere}.") from error
    try:
        lock = _locked(folder, remedies)
    except Timeout:
        raise InputError(f"Another process is using {folder}. Wait for it, or {remedies.elsewhere}.") from None
    except InputError:
        if is_new:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    _held.append(folder)
    try:
        if not (resume and (folder / marker).exists()) and any((folder / sign).exists() for sign in signs):
            carry_on = f" To carry on with it, {remedies.carry_on}." * (folder / marker).exists()
            raise InputError(f"{run_dir} already holds a run.{carry_on} For a new one, {remedies.elsewhere}.")
        for part in (".", "checkpoints", "figures", "tables"):  # What a hard kill left half written.
            for leftover in (folder / part).glob(".*.partial"):
                leftover.unlink(missing_ok=True)
        yield folder
    except Exception:
        if is_new and not any((folder / sign).exists() for sign in signs):
            shutil.rmtree(folder, ignore_errors=True)
        raise
    finally:
        _held.remove(folder)
        lock.release()


@contextmanager
def explaining_writes(folder: Path) -> Iterator[None]:
    """Report a write into the folder that fails inside a library, such as TensorBoard."""
    try:
        yield
    except (OSError, ValueError) as error:
        if why := _failed_write(error, folder):
            raise InputError(f"{why}. What was saved is whole: to carry on, {how_to_resume(folder)}.") from error
        raise


def how_to_resume(folder: Path) -> str:
    """Names the user's own folder, where this one is a start or a study's run inside it."""
    return f"repeat with --run_dir {next(filter(folder.is_relative_to, _held), folder)} --resume"


def _locked(folder: Path, remedies: Remedies) -> BaseFileLock:
    """The system releases this lock when its process ends, however it ends."""
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
        return lock
    except Timeout:
        if _can_lock(folder):  # An older filelock reports every failure as a lock that is taken.
            raise
        cause = ""
    except NotImplementedError:
        cause = ""
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP):
            raise InputError(f"{why_unwritten(error, folder)}, or {remedies.elsewhere}.") from error
        cause = f" ({error.strerror})"
    raise InputError(
        f"{folder} cannot be locked against other runs: its file system has no locks{cause}. Mount it with locks, "
        f"or {remedies.elsewhere}."
    )


def _can_lock(folder: Path) -> bool:
    unused = folder / f".{uuid.uuid4().hex}.partial"
    try:
        with FileLock(unused, timeout=0):
            return True
    except OSError as error:
        return not isinstance(error, Timeout)
    finally:
        with suppress(OSError):
            unused.unlink()


def _failed_write(error: Exception, folder: Path) -> str | None:
    cause = error if isinstance(error, OSError) else error.__cause__  # The logger wraps it in a ValueError.
    if isinstance(error, PLFeedbackError) or not isinstance(cause, OSError) or cause.errno is None:
        return None
    if not isinstance(cause.filename, str | bytes | os.PathLike):
        return why_unwritten(cause, folder) if cause.errno in _OF_WRITING else None
    path = Path(os.fsdecode(cause.filename))
    is_ours = path.resolve().is_relative_to(folder.resolve())
    return why_unwritten(cause, path) if is_ours or cause.errno in _OF_WRITING else None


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
