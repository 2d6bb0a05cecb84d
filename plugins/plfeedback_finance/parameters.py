"""Validation that the finance problems share."""

import math

from plfeedback import InputError


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive, finite number, but it is {value}.")


def require_at_least_zero(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise InputError(f"{name} must be zero or a positive, finite number, but it is {value}.")
