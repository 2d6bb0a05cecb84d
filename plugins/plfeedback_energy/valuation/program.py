"""A sparse linear programme, built a row at a time, for HiGHS."""

import ctypes
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from plfeedback_energy.arrays import Array

# Unlike a limit on time, this gives the same result on any machine.
_NODES = 100

Sum = Iterable[tuple[int, float]]
"""Pairs of a variable and its coefficient."""


class Program:
    """Minimises a linear cost over variables that are not negative, some of them whole."""

    def __init__(self) -> None:
        self._variables: list[tuple[float, float, bool]] = []
        self._entries: list[tuple[int, int, float]] = []
        self._sides: list[tuple[float, float]] = []

    def variable(self, cost: float = 0.0, high: float = math.inf, *, whole: bool = False) -> int:
        self._variables.append((cost, high, whole))
        return len(self._variables) - 1

    def require(self, terms: Sum, low: float = -math.inf, high: float = math.inf) -> None:
        self._entries += [(len(self._sides), variable, coefficient) for variable, coefficient in terms]
        self._sides.append((low, high))

    def charge(self, terms: Sum, price: float) -> None:
        """Add a multiple of a sum to the cost."""
        for variable, coefficient in terms:
            cost, high, whole = self._variables[variable]
            self._variables[variable] = cost + price * coefficient, high, whole

    def solve(self) -> tuple[Array | None, bool]:
        """The best values that a bounded search finds, if it finds any, and whether they are proven best."""
        costs, highs, whole = np.array(self._variables).T
        rows, columns, values = np.array(self._entries).T
        matrix = coo_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (len(self._sides), len(costs)))
        with silenced():
            result = milp(
                costs,
                constraints=LinearConstraint(matrix, *np.array(self._sides).T),
                bounds=Bounds(0, highs),
                integrality=whole,
                options={"mip_rel_gap": 1e-7, "node_limit": _NODES},
            )
        return result.x, result.status == 0


@contextmanager
def silenced() -> Iterator[None]:
    """HiGHS prints stray debugging lines from C, which would land among the JSON on standard output."""
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        with suppress(OSError):
            ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
