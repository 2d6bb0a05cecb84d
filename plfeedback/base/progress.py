"""Shows the progress of slow work on standard error: a live bar in a terminal, and a few plain lines in a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

_SECONDS_BEFORE_A_BAR, _SECONDS_BEFORE_A_LINE = 2.0, 10.0
"""Quicker work shows nothing. In a log, each later line waits until the time has doubled."""
_SECONDS_BETWEEN_FRAMES = 0.5

_is_hidden: ContextVar[bool] = ContextVar("is_hidden", default=False)
_tasks: ContextVar["list[_Task] | None"] = ContextVar("tasks", default=None)


@contextmanager
def progress(name: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function to call after each of `total` parts of some work, or with the number of parts that were done.

    Nothing is shown of quick work, or of a run whose trainer has `enable_progress_bar=False`. Work that is part of
    other such work takes over its bar. Without a `total`, only the time is shown.

    Example:
        >>> from plfeedback.toolkit import progress
        >>> with progress("squaring", 2) as advance:
        ...     for number in (3, 4):
        ...         print(number**2)
        ...         advance()
        9
        16
    """
    task, tasks = _Task(name, total), _tasks.get()
    if _is_hidden.get():
        yield task.advance
    elif tasks:
        tasks.append(task)
        try:
            yield task.advance
        finally:
            tasks.remove(task)
    else:
        token, has_ended = _tasks.set(tasks := [task]), threading.Event()
        drawing = threading.Thread(target=_draw, args=(tasks, has_ended), daemon=True)
        with suppress(RuntimeError):  # No more threads may be started.
            drawing.start()
        try:
            yield task.advance
            task.done = total or 0
        finally:
            _tasks.reset(token)
            has_ended.set()
            if drawing.is_alive():
                drawing.join()


@contextmanager
def progress_hidden(is_hidden: bool = True) -> Iterator[None]:
    """A context in which no `progress` is shown. With `False`, it changes nothing."""
    token = _is_hidden.set(is_hidden or _is_hidden.get())
    try:
        yield
    finally:
        _is_hidden.reset(token)


@dataclass(eq=False)
class _Task:
    name: str
    total: int | None
    done: int = 0

    def advance(self, parts: int = 1) -> None:
        self.done += parts


def _draw(tasks: list[_Task], has_ended: threading.Event) -> None:
    """One line, with the name of the outermost task and the count of the innermost."""
    began = time.monotonic()
    if has_ended.wait(_SECONDS_BEFORE_A_BAR):
        return
    from rich.console import Console  # Slow to import.
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def line() -> Table:
        (outer, *others), (minutes, seconds) = tasks, divmod(int(time.monotonic() - began), 60)
        inner, row = others[-1] if others else outer, Table.grid(padding=(0, 1))
        done, name = min(inner.done, inner.total or 0), Text(": ".join({outer.name: 0, inner.name: 0}))
        count = (ProgressBar(inner.total, done, width=20), f"{done}/{inner.total}") if inner.total else ()
        row.add_row(name, *count, f"{minutes // 60}:{minutes % 60:02}:{seconds:02}")
        return row

    console = Console(stderr=True)
    with suppress(OSError, ValueError):  # Standard error is closed.
        if console.is_interactive:
            with Live(
                line(), console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
            ) as live:
                while not has_ended.wait(_SECONDS_BETWEEN_FRAMES):
                    live.update(line(), refresh=True)
                live.update(line())
        else:
            due = _SECONDS_BEFORE_A_LINE
            while not has_ended.wait(began + due - time.monotonic()):
                console.print(line())
                due *= 2
