"""Dispatches to a command, and turns users' mistakes into messages.

A command is a function of its arguments, registered under `plfeedback.commands`. The first line of its docstring
is its summary. It imports torch only once it runs, so that help comes at once.
"""

import atexit
import ctypes
import gc
import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

from plfeedback.base import registry
from plfeedback.base.errors import InputError, PLFeedbackError, PLFeedbackWarning, holding_back
from plfeedback.base.findings import Finding

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def main(args: Sequence[str] | None = None) -> int:
    """Run a command. Exits 2 for a mistake in the input, and 1 for a run that failed."""
    args = list(sys.argv[1:] if args is None else args)
    if not args:
        print(_usage(), file=sys.stderr)
        return 2
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal that lacks a character must not lose a result.
        sys.stdout.reconfigure(errors="backslashreplace")
    _tune_memory()
    atexit.register(_leave_other_processes)
    threading.excepthook = _show_thread_error
    handler = _StandardError()
    logging.getLogger("plfeedback").addHandler(handler)
    logging.getLogger("plfeedback").setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), holding_back() as held:
            warnings.showwarning = partial(_show_warning, held)
            try:
                _dispatch(args)
            finally:  # A closed pipe must show here, and not as Python exits.
                sys.stdout.flush()
    except PLFeedbackError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        logging.getLogger("plfeedback").removeHandler(handler)
    return 0


def _leave_other_processes() -> None:
    """Lightning does so only on GPUs. Threads that outlive Python can abort a process, which stalls torchrun."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()


def _tune_memory() -> None:
    # Importing torch makes a million objects and no garbage, and frequent collections would add seconds to it.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # Nor need they be searched for garbage on the way out.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # glibc returns freed arrays to the system, and fresh pages cost more than the arithmetic on them.
        mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def _dispatch(args: list[str]) -> None:
    if args[0] in ("-h", "--help"):
        print(_usage())
    elif args[0] == "--version":
        print(version("plfeedback"))
    else:
        registry.load("command", args[0])(args[1:])


def _usage() -> str:
    lines = [f"  {name:<14} {registry.summary('command', name)}" for name in registry.names("command")]
    return "\n".join(["usage: plfeedback COMMAND [options]", "", *lines, "", "Each command has its own --help."])


class _StandardError(logging.Handler):
    """Writes to whatever standard error is at the time, which a progress bar may have replaced."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _show_thread_error(failure: threading.ExceptHookArgs) -> None:
    # TensorBoard's writer also hands a failed write to the main thread, which reports it.
    if not (issubclass(failure.exc_type, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
        threading.__excepthook__(failure)


def _show_warning(
    held: list[str], message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    if isinstance(message, PLFeedbackWarning) and message.args and isinstance(message.args[0], Finding):
        held.append(message.args[0])
    elif issubclass(category, PLFeedbackWarning):
        print(f"warning: {message}", file=sys.stderr)
    else:
        print(warnings.formatwarning(message, category, filename, lineno), end="", file=sys.stderr)
