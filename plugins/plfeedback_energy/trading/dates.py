"""When a backtest starts to trade, and when it trains again."""

import re
from datetime import date

import numpy as np

from plfeedback import InputError
from plfeedback_energy.battery.foresight import MAX_PERIODS
from plfeedback_energy.power.series import PriceSeries

FEWEST_DAYS, MOST_TRAININGS = 7, 400
_UNITS = {"day": (1, "D"), "week": (7, "D"), "month": (1, "M"), "quarter": (3, "M"), "year": (12, "M")}
_WORDS = {"daily": "day", "annually": "year", "mo": "month"} | {f"{unit}ly": unit for unit in list(_UNITS)[1:]}
_WORDS |= {spelling: unit for unit in _UNITS for spelling in (unit, f"{unit}s", unit[0])}


def training_starts(series: PriceSeries, test_from: str, retrain: str | None) -> list[int]:
    """The first period that each policy trades. It is trained on all before it."""
    try:
        first = np.datetime64(date.fromisoformat(test_from))
    except ValueError:
        raise InputError(f"--test_from is {test_from!r}. Give a date, as 2019-01-01.") from None
    days, start = series.days, int((series.days < first).sum())
    span = f"The prices run from {days[0]} to {days[-1]}"
    if start == len(series):
        raise InputError(f"{span}, so none is left to trade from {first}. Give an earlier --test_from, or more prices.")
    # An hour short, since a week may hold a change of the clocks.
    if (hours := series.hours[:start].sum()) < 24 * FEWEST_DAYS - 1:
        raise InputError(
            f"{span}, which leaves {hours / 24:.3g} days to train on before {first}. It takes {FEWEST_DAYS} at least, "
            "and a year is better. Give a later --test_from, or earlier prices."
        )
    if len(series) - start > MAX_PERIODS:
        raise InputError(
            f"There are {len(series) - start:,} periods to trade, over the limit of {MAX_PERIODS:,}. Give a later "
            "--test_from, or fewer prices."
        )
    dates = _dates(first, days[-1], retrain) if retrain is not None else [first]
    if len(dates) > MOST_TRAININGS:
        raise InputError(
            f"--retrain {retrain} asks for {len(dates):,} trainings, over the limit of {MOST_TRAININGS}. Give a longer "
            "interval."
        )
    return np.searchsorted(np.maximum.accumulate(days), dates).tolist()


def _dates(first: np.datetime64, last: np.datetime64, interval: str) -> np.ndarray:
    """Months keep the first date's day, or take their own last."""
    found = re.fullmatch(r"([0-9]{0,6})\s*([a-z]*)", interval.strip().lower())
    if not found or not any(found.groups()) or int(found[1] or 1) < 1 or (found[2] or "d") not in _WORDS:
        raise InputError(f"--retrain is {interval!r}. Give an interval, such as 30d, 2w, monthly, 3months or yearly.")
    size, unit = _UNITS[_WORDS[found[2] or "d"]]
    origin = first.astype(f"datetime64[{unit}]")
    steps = np.arange(origin, last.astype(origin.dtype) + 1, size * int(found[1] or 1))
    dates = np.minimum(
        steps.astype(first.dtype) + (first - origin.astype(first.dtype)), (steps + 1).astype(first.dtype) - 1
    )
    return dates[dates <= last]
