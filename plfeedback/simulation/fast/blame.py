"""Finds the line of the user's code behind a refusal."""

import os
import sys
import sysconfig
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from traceback import walk_stack, walk_tb
from types import CodeType, FrameType

_LIBRARIES = ("plfeedback", "torch", "numpy", "scipy")


def line_of(error: BaseException) -> str:
    """Where the user's code was when the error was raised, as words to append to a reason."""
    return _first_of_the_users(reversed(list(walk_tb(error.__traceback__))))


def line_within(caller: CodeType) -> str:
    """The same for where it is now, under a call of `caller`."""
    return _first_of_the_users(takewhile(lambda each: each[0].f_code is not caller, walk_stack(sys._getframe())))


def _first_of_the_users(frames: Iterable[tuple[FrameType, int]]) -> str:
    for frame, line in frames:
        package, file = frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code.co_filename
        is_standard = package in sys.stdlib_module_names and file.startswith(sysconfig.get_path("stdlib") + os.sep)
        if package not in _LIBRARIES and not is_standard:
            return f" ({Path(file).name}, line {line})"
    return ""
