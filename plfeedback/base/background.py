"""Gives Python-bound work to a core that would be idle. Threads cannot, since they share the interpreter's lock."""

import os
import pickle
import select
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, NoReturn, TypeVar

from threadpoolctl import threadpool_limits

from plfeedback.base.progress import progress_hidden

T = TypeVar("T")

_SECONDS_BETWEEN_LOOKS, _LEAST_SHARE = 0.5, 0.4


@contextmanager
def run_in_background(function: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Starts `function` in a forked process of low priority, and gives a function that returns its result.

    That calls `function` itself where the process fails, warns or is starved, and where there is none: outside Linux,
    or on one thread. So `function` must have no other effect.

    Example:
        >>> from plfeedback.toolkit import run_in_background
        >>> with run_in_background(lambda: sum(range(100))) as total:
        ...     total()
        4950
    """
    pipe = None
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1 and os.environ.get("OMP_NUM_THREADS") != "1":
        with suppress(OSError):  # No more files may be opened.
            pipe = os.pipe()
    if pipe is None:
        yield cache(function)
        return
    reading, writing = pipe
    with open(reading, "rb") as receiver:
        child = None
        with open(writing, "wb") as sender, suppress(OSError), warnings.catch_warnings(action="ignore"):
            if not (child := os.fork()):
                receiver.close()  # Or sending would wait for ever once the parent has died.
                _work(function, sender)

        @cache
        def result() -> T:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                if child and _answers(child, receiver):
                    return pickle.load(receiver)
            return function()

        try:
            yield result
        finally:
            if child:
                with suppress(OSError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)


def _work(function: Callable[[], Any], sender: IO[bytes]) -> NoReturn:
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.nice(19)
        if torch := sys.modules.get("torch"):  # A fork leaves its threads behind.
            torch.set_num_threads(1)
        warnings.resetwarnings()
        with threadpool_limits(1), progress_hidden(), warnings.catch_warnings(record=True) as warned:
            result = function()
        if not warned:
            pickle.dump(result, sender, protocol=5)
            sender.flush()
    finally:
        os._exit(0)


def _answers(child: int, receiver: IO[bytes]) -> bool:
    """Waits for it, unless other programs leave it too little of a core."""

    def seconds_used() -> float:
        fields = Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    waiting = select.poll()  # `select` itself takes no descriptor over 1,023.
    waiting.register(receiver, select.POLLIN)
    while True:
        before = seconds_used()
        if waiting.poll(1000 * _SECONDS_BETWEEN_LOOKS):
            return True
        if seconds_used() - before < _LEAST_SHARE * _SECONDS_BETWEEN_LOOKS:
            return False


aside = run_in_background
"""An alias, which plug-ins may use."""
