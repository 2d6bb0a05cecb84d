"""The ranges of a constructor's numbers that one training covers, and the members that lie within them."""

import inspect
import itertools
import math
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch.quasirandom import SobolEngine

from plfeedback.base.errors import InputError, call_named, unknown_name
from plfeedback.model.problem import Problem

Values = dict[str, float]
"""A member's numbers, by the names of their arguments."""

_FORM = "each argument with its range, as --vary penalty=4:39, or in Python as vary={'penalty': (4, 39)}"
_MEMBERS = (64, 128, 256)
"""How many members training draws its paths from: for one number, for two, and for more."""
_EDGE = 0.06
"""About this share of the members sit on each end of a range, where a network has neighbours on one side only."""
_WIDE = 4.0
"""A positive range whose ends are this many times apart is wide. The network then reads the logarithm too."""


class Range(NamedTuple):
    low: float
    high: float
    is_whole: bool = False

    def __str__(self) -> str:
        return f"{_text(self.low)}:{_text(self.high)}"

    def at(self, share: float) -> float:
        """The value at this share of the way. In a wide range, values are closer together at the low end."""
        power = 2 if self.is_wide else 1
        low, high = self.low ** (1 / power), self.high ** (1 / power)
        value = self.low if share <= 0 else self.high if share >= 1 else (low + share * (high - low)) ** power
        return round(value) if self.is_whole else float(value)

    @property
    def is_wide(self) -> bool:
        return 0 < _WIDE * self.low <= self.high


def _text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def parse_ranges(vary: Any) -> dict[str, Range]:
    """From a mapping of names to pairs, or from text such as `penalty=4:39,volatility=0.2:0.4`."""
    if isinstance(vary, str):
        pairs = [part.split("=") for part in re.split(r"[,\s]+", vary.strip())]
        try:
            given = {name: [*map(float, ends.split(":"))] for name, ends in pairs}
        except ValueError:
            raise InputError(f"vary is {vary!r}, which cannot be read. Give {_FORM}.") from None
        if len(given) < len(pairs):
            raise InputError(f"vary is {vary!r}, which names an argument twice. Give each one range.")
        vary = given
    if not (isinstance(vary, Mapping) and vary):
        raise InputError(f"vary is {vary!r}. Give {_FORM}.")
    ranges = {}
    for name, ends in vary.items():
        ends = ends.tolist() if hasattr(ends, "tolist") else ends
        if not (isinstance(ends, list | tuple) and len(ends) == 2 and all(map(_is_number, ends))):
            raise InputError(f"The range of {name} is {ends!r}. Give two finite numbers: its lowest and its highest.")
        if not ends[0] < ends[1]:
            raise InputError(
                f"The range of {name} runs from {ends[0]:g} to {ends[1]:g}. Give the lower end first, or for a single "
                "value pass it to the constructor."
            )
        ranges[str(name)] = Range(float(ends[0]), float(ends[1]))
    return dict(sorted(ranges.items()))


def parse_member(text: str) -> Values:
    """From text such as `penalty=9,volatility=0.3`."""
    pairs = [part.split("=") for part in re.split(r"[,\s]+", text.strip())]
    try:
        values = {name: float(value) for name, value in pairs}
    except ValueError:
        raise InputError(f"The member {text!r} cannot be read. Give each number, as --member penalty=9.") from None
    if len(values) < len(pairs):
        raise InputError(f"The member {text!r} names a number twice. Give each one value.")
    return values


def as_text(ranges: Mapping[str, Range]) -> str:
    """As `--vary` reads them, which is also how a run stores them."""
    return ",".join(f"{name}={each}" for name, each in ranges.items())


def shown(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.7g}" for name, value in values.items())


class Ranges:
    """A problem's class over ranges of its arguments. The other arguments stay as the problem has them."""

    def __init__(self, problem: Problem, vary: Any) -> None:
        self.cls, self.arguments, self.by_name = type(problem), problem.arguments(), parse_ranges(vary)
        for name, each in self.by_name.items():
            if name not in self.arguments:
                refusal = unknown_name(f"argument of {self.cls.__name__}", name, self.arguments)
                raise InputError(f"{refusal} To vary a number, make it an argument of the problem's constructor.")
            if isinstance(own := self.arguments[name], bool) or not (own is None or isinstance(own, Real)):
                raise InputError(
                    f"{name} is a {type(own).__name__}, and only single numbers can vary. Give the constructor a "
                    "number from which it builds that."
                )
            if self._is_whole(name):
                if not (each.low.is_integer() and each.high.is_integer()):
                    raise InputError(
                        f"{self.cls.__name__} takes {name} as an int, but its range is {each}. Give whole ends, or "
                        "declare it as a float."
                    )
                self.by_name[name] = Range(int(each.low), int(each.high), is_whole=True)

    def _is_whole(self, name: str) -> bool:
        """As it is declared. Where it is not, `penalty=9` may stand for a real number, so the constructor is asked."""
        declared, each = inspect.signature(self.cls.__init__).parameters.get(name), self.by_name[name]
        if words := {"int", "float"} & set(re.findall(r"\w+", str(declared.annotation) if declared else "")):
            return words == {"int"}
        if not (isinstance(self.arguments[name], Integral) and each.low.is_integer() and each.high.is_integer()):
            return False
        try:
            problem = self.cls(**self.arguments | {name: each.low + 0.5})
        except Exception:
            return True
        return any(isinstance(getattr(problem, size, 0), float) for size in ("state_dim", "noise_dim", "time_steps"))

    def member(self, values: Mapping[str, float]) -> Problem:
        """The user's own class, built with these numbers."""
        return call_named(f"{self.cls.__name__}({shown(values)})", self.cls, **self.arguments | dict(values))

    def checked(self, values: Mapping[str, Any]) -> Values:
        """A user's choice of a member, if it is one."""
        for name in values.keys() - self.by_name.keys():
            raise InputError(
                f"{unknown_name('varied number', name, self.by_name)} To change another argument, train again."
            )
        if missing := [name for name in self.by_name if name not in values]:
            example = shown({name: each.at(0.5) for name, each in self.by_name.items()})
            raise InputError(f"A member needs a value for {', '.join(missing)}. Give every one, as in {example}.")
        found: Values = {}
        for name, (low, high, is_whole) in self.by_name.items():
            value = values[name].item() if getattr(values[name], "ndim", None) == 0 else values[name]
            if not _is_number(value) or (is_whole and value != round(value)):
                raise InputError(f"{name} is {value!r}. Give a {'whole' if is_whole else 'finite'} number.")
            if not low - 1e-9 * (high - low) <= value <= high + 1e-9 * (high - low):
                raise InputError(
                    f"{name}={value:.7g} is outside the range that was trained, {low:.7g} to {high:.7g}, so the policy "
                    "says nothing about it. Train again with a wider range."
                )
            found[name] = round(value) if is_whole else float(value)
        return found

    def inputs(self, values: Mapping[str, float]) -> list[float]:
        """What the network reads of a member: its numbers, and then the logarithms of those with wide ranges."""
        logarithms = [math.log(values[name]) for name, each in self.by_name.items() if each.is_wide]
        return [*(float(values[name]) for name in self.by_name), *logarithms]

    def along(self, name: str, count: int) -> list[Values]:
        """Members from one end of a range to the other, with the other numbers in the middle of theirs."""
        middle = {other: each.at(0.5) for other, each in self.by_name.items()}
        each = self.by_name[name]
        digits = 2 - math.floor(math.log10(each.high - each.low))
        between = (round(each.at(n / (count - 1)), digits) for n in range(1, count - 1))
        values = dict.fromkeys([each.low, *between, each.high])
        return [middle | {name: value} for value in values]

    def design(self) -> list[Values]:
        """The members of training, in order: Sobol points, and the corners if those are few. Some come twice."""
        dim = len(self.by_name)
        count = _MEMBERS[min(dim, len(_MEMBERS)) - 1]
        corners = [*itertools.product((0.0, 1.0), repeat=dim)] if dim > 1 and 2**dim <= count // 8 else []
        points = SobolEngine(dim).draw(count - len(corners), dtype=torch.float64) + 0.5 / count
        rows = sorted([*map(tuple, ((points - _EDGE) / (1 - 2 * _EDGE)).tolist()), *corners])
        return [{name: each.at(s) for (name, each), s in zip(self.by_name.items(), row, strict=True)} for row in rows]
