"""Sizes past which a request is refused at once, where it would otherwise exhaust the memory or never end."""

from plfeedback.core.validators import count
from plfeedback.errors import InputError

MAX_STEPS = 100_000
MAX_PATHS = 10**10
MAX_NUMBERS = 1 << 28
"""In one batch of noise, or one set of recorded paths: a gigabyte of float32."""


def within(name: str, value: object, limit: int, minimum: int = 1) -> int:
    number = count(name, value, minimum)
    if number > limit:
        raise InputError(f"{name} is {number:,}, over the limit of {limit:,}. Lower it.")
    return number


def check_batch(name: str, paths: int, numbers_a_path: int, remedy: str) -> None:
    if paths * numbers_a_path > MAX_NUMBERS:
        raise InputError(
            f"{name} is {paths:,}, and each path holds {numbers_a_path:,} numbers, which is over the limit of "
            f"{MAX_NUMBERS:,} at once. Lower it to {MAX_NUMBERS // numbers_a_path:,} or less{remedy}."
        )
