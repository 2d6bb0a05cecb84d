"""Checks a roll rule against a history of nearby prices, whose columns all shift by one on the day of a roll."""

from collections.abc import Mapping
from datetime import date
from itertools import pairwise
from math import sqrt
from statistics import fmean, median

from plfeedback_energy.curves.hints import ROLLS
from plfeedback_energy.curves.table import Table
from plfeedback_energy.curves.tenors import front

_LONGEST_STEP = 7  # Days. Over more, prices move too far for a shift to show.
_RANKS = range(1, 13)
_LEAST_GAIN = 0.003  # Of the price: less could be rounding.
_LEVEL_WEIGHT = 0.2  # A whole curve often moves at once, so its level says less than its shape.


def describe_roll(roll: str) -> str:
    if roll == "month":
        return "at the turn of the month"
    if roll == "jkm":
        return "after the 15th of the month before delivery, as JKM does"
    return f"after {roll.upper()} expiry" if roll.isalpha() else f"{roll} working days before delivery"


def check_roll(table: Table, curves: Mapping[date, Mapping[int, float]], roll: str) -> None:
    """Warn if another rule explains the prices far better. `curves` has prices by trade date and rank."""
    misfits = {
        (earlier, later): pair
        for earlier, later in pairwise(sorted(curves))
        if (later - earlier).days <= _LONGEST_STEP and (pair := _misfits(curves[earlier], curves[later]))
    }
    if not misfits:
        return

    def rolled(rule: str) -> set[tuple[date, date]]:
        return {step for step in misfits if front("month", step[0], rule) != front("month", step[1], rule)}

    def misfit(rule: str, steps: set[tuple[date, date]]) -> float:
        return sum(misfits[step][step in rolls[rule]] for step in steps)

    rolls = {rule: rolled(rule) for rule in ROLLS}
    best = min(ROLLS, key=lambda rule: round(misfit(rule, rolls[rule]) - sum(misfits[s][0] for s in rolls[rule]), 9))
    if not (disputed := rolls[best] ^ rolls[roll]):
        return
    gains = {step: misfit(roll, {step}) - misfit(best, {step}) for step in disputed}
    noise = max(3 * median(map(min, misfits.values())), _LEAST_GAIN) * sqrt(len(gains))
    # A short history needs a jump that stands out. A long one needs only that most days agree: a sign test.
    stands_out = sum(gains.values()) > max(noise, misfit(roll, disputed) / 3)
    votes = [1 if gain > 0 else -1 for gain in gains.values() if abs(gain) > _LEAST_GAIN / 3]
    if stands_out or sum(votes) > 3 * sqrt(len(votes)):
        day = max(sorted(gains), key=gains.__getitem__)[1]
        table.note(
            "doubtful_roll",
            f"its nearby months were read as rolling {describe_roll(roll)}, but the prices, as on {day}, show a roll "
            f"{describe_roll(best)}. If so, some belong to other months: pass --roll {best}.",
        )


def _misfits(earlier: Mapping[int, float], later: Mapping[int, float]) -> tuple[float, float] | None:
    """How far the curve moved if its columns stayed, and if they shifted."""
    ranks = [rank for rank in _RANKS if rank in later and rank in earlier and rank + 1 in earlier]
    if not ranks or not (scale := fmean(abs(later[rank]) for rank in ranks)):
        return None

    def moved(shift: int) -> float:
        moves = [(later[rank] - earlier[rank + shift]) / scale for rank in ranks]
        level = median(moves)
        return fmean(abs(move - level) for move in moves) + _LEVEL_WEIGHT * abs(level)

    return moved(0), moved(1)
