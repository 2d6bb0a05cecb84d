"""Makes periods of timed prices: each once, with its length, and each starting as the last one ends."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves.frame import flag_for
from plfeedback_energy.curves.numbers import is_number
from plfeedback_energy.power.cells import DAY, HOUR
from plfeedback_energy.power.clocks import shown
from plfeedback_energy.power.columns import listed
from plfeedback_energy.power.sheet import MAX_ROWS, Column, Sheet

# Times are in seconds. `shift` leads from `time` to the market's clock, and `sheet` and `row` back to the file.
PERIOD = np.dtype(
    [("time", "i8"), ("price", "f8"), ("forecast", "f8")]
    + [(name, "i4") for name in ("length", "shift", "sheet", "row", "version")]
)
_LENGTHS = [60 * minutes for minutes in (5, 10, 15, 20, 30, 60)]


def _when(period: np.void) -> str:
    return shown(period["time"] + period["shift"])


def _where(sheets: Sequence[Sheet], period: np.void) -> str:
    return sheets[period["sheet"]].where(period["row"])


def once_each(sheets: Sequence[Sheet], periods: np.ndarray, used: Sequence[Column] = ()) -> np.ndarray:
    """In order of time, in their latest version. Two prices for one time are refused."""
    periods = periods[np.lexsort((-periods["version"], periods["time"]))]
    is_first = np.append(True, np.diff(periods["time"]) > 0)
    if is_first.all():
        return periods
    kept = periods[is_first][is_first.cumsum() - 1]
    superseded = periods["version"] < kept["version"]
    differs = (periods["price"] != kept["price"]) | (abs(periods["forecast"] - kept["forecast"]) > 0)
    if (clashes := differs & ~superseded).any():
        one, other = kept[clashes.argmax()], periods[clashes.argmax()]
        sheet = sheets[one["sheet"]]
        remedy = "Keep one of them, or if the clocks went back then, name their zone with --timezone."
        if one["sheet"] != other["sheet"] or sheet.parts[one["row"]] != sheet.parts[other["row"]]:
            remedy = f"Name only files of one market{', or one sheet with --sheet' * (sheet.row_word == 'row')}."
        elif apart := [c for c in sheet.columns if c not in used and c.at(one["row"]) != c.at(other["row"])]:
            column = min(apart, key=lambda column: (len(column.cells) > 50, column.mostly(is_number)))
            if not column.mostly(is_number) or 2 * len(column.cells) <= len(periods) // 2:
                flag = flag_for("where", column, column.at(one["row"]))
                remedy = f"Column {column.name} has {listed(column)}. Pick the rows of one, as with {flag}."
        name = "price" if one["price"] != other["price"] else "forecast"
        raise InputError(
            f"{_where(sheets, other)}: {_when(one)} has the {name} {other[name]:.10g} here, and {one[name]:.10g} in "
            f"{_where(sheets, one)}. {remedy}"
        )
    for rows, what in (
        (superseded, "that a later version supersedes"),
        (~is_first & ~superseded, "that repeat another"),
    ):
        if rows.any():
            first = periods[rows.argmax()]
            sheets[first["sheet"]].note(
                "rows_read", f"Rows {what} were left out: {rows.sum():,}, the first in {_where(sheets, first)}."
            )
    return periods[is_first]


def with_lengths(sheets: Sequence[Sheet], periods: np.ndarray, ending: bool) -> np.ndarray:
    """The periods of one sheet by their starts, from times that are in order and are all starts or all ends."""
    sheet = sheets[periods["sheet"][0]]
    if ending:  # Ends are starts, seen from the future.
        periods = periods[::-1].copy()
        periods["time"] *= -1
    times, steps = periods["time"], np.diff(periods["time"], append=periods["time"][-1] + DAY)
    if periods["length"].all() and not (times % 60).any():
        if (early := steps < periods["length"]).any():
            first = _where(sheets, periods[early.argmax()])
            sheet.note("doubtful_hours", f"a period that overlaps the next was cut short, the first in {first}.")
        periods["length"] = np.minimum(periods["length"], steps)
    elif len(periods) == 1:
        raise InputError(f"{sheet.source} has one price, for a period of unknown length. Add the next, or an end.")
    else:
        periods["length"] = _lengths(times, steps)
        if periods["length"][0] >= DAY - HOUR:
            raise InputError(f"{sheet.source} has at most one price a day. Read it with `plfeedback curve`.")
        if periods["length"][0] > HOUR:
            hours = periods["length"][0] / HOUR
            sheet.note(
                "doubtful_hours", f"each price was taken to last {hours:g} hours. Check that no rows are missing."
            )
        if (steps < periods["length"]).any() or (times % 60).any():
            periods = _on_the_grid(sheets, periods, steps)
    if ending:
        periods["time"] = -periods["time"] - periods["length"]
    return periods[::-1] if ending else periods


def _lengths(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A step that comes twice running is a resolution, unless it is a few longer steps among short ones: gaps."""
    firsts = np.flatnonzero(np.diff(steps[:-1], prepend=0))
    counts = np.diff(firsts, append=len(steps) - 1)
    steady = (counts > 1) & np.isin(steps[firsts], _LENGTHS)
    runs = zip(firsts[steady].tolist(), steps[firsts[steady]].tolist(), counts[steady].tolist(), strict=True)
    spells = []
    for step, group in groupby(runs, key=lambda run: run[1]):
        alike = list(group)
        spells.append((alike[0][0], step, step * sum(count for *_, count in alike)))
    shortest = int(steps[:-1].min())
    if not spells or (shortest == 60 and np.median(steps) == 60):
        return np.full(len(times), shortest)
    kept = [
        (first, step)
        for i, (first, step, span) in enumerate(spells)
        if span >= DAY - HOUR or i in (0, len(spells) - 1) or step < max(spells[i - 1][1], spells[i + 1][1])
    ]
    starts, sizes = np.array(kept).T
    spell = np.searchsorted(starts, np.arange(len(times)), side="right") - 1
    lengths, following = sizes[spell.clip(min=0)], sizes[(spell + 1).clip(max=len(sizes) - 1)]
    return np.where((steps < lengths) & (steps % following == 0), following, lengths)


def _on_the_grid(sheets: Sequence[Sheet], periods: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A market that dispatches every five minutes sometimes does so in between. Such prices are averaged over time."""
    into = periods["time"] % periods["length"]
    is_first = np.append(True, np.diff(periods["time"] - into) > 0)
    if (
        misfits := (is_first & (into > 0)) | (~is_first & (periods["length"] > 300)) | (periods["length"] % 60 > 0)
    ).any():
        odd = periods[misfits.argmax()]
        raise InputError(
            f"{_where(sheets, odd)}: the time does not fit among periods of {odd['length'] / 60:g} minutes. "
            "Correct it, or add a column with the end of each period."
        )
    merged, index = periods[is_first], is_first.cumsum() - 1
    weights = np.minimum(steps, periods["length"] - into) / periods["length"]
    for name in ("price", "forecast"):
        merged[name] = np.bincount(index, weights * periods[name]).round(9)
    first = periods[(~is_first).argmax()]
    sheets[first["sheet"]].note(
        "hours_read",
        f"Prices for parts of a period were averaged over it, by time: {(~is_first).sum():,}, such as that in "
        f"{_where(sheets, first)}.",
    )
    return merged


def with_forecasts(sheets: Sequence[Sheet], periods: np.ndarray, fill: bool) -> np.ndarray:
    """Refuse a period that has a price but no forecast, or give it the last forecast before it."""
    if not (missing := np.isnan(periods["forecast"])).any():
        return periods
    first = periods[missing.argmax()]
    found = f"no forecast for {_when(first)}" + f", and {missing.sum() - 1:,} more periods" * int(missing.sum() > 1)
    if not fill or missing[0]:
        remedy = "remove the rows before the first" if missing[0] else "pass --gaps fill to repeat the last one"
        raise InputError(f"{_where(sheets, first)}: there is {found}. Add the forecasts, or {remedy}.")
    periods["forecast"] = periods["forecast"][~missing][(~missing).cumsum() - 1]
    sheets[first["sheet"]].note("gaps_filled", f"it has {found}. The last forecast before each was repeated.")
    return periods


def without_gaps(sheets: Sequence[Sheet], periods: np.ndarray, fill: bool) -> np.ndarray:
    """Refuse a gap, or fill it with the last price before it, which is one that a trader would have known."""
    missing = np.diff(periods["time"]) - periods["length"][:-1]
    if not missing.any():
        return periods
    if (missing < 0).any():
        one, other = periods[missing.argmin() :][:2]
        raise InputError(
            f"{_where(sheets, other)}: the period from {_when(other)} overlaps that in {_where(sheets, one)}. "
            "Keep the prices of one resolution for each time."
        )
    gaps = np.flatnonzero(missing)
    before, after = periods[gaps[0] :][:2]
    opens = before["time"] + before["length"] + before["shift"]
    found = f"no price for the {_duration(missing[gaps[0]])} from {shown(opens)}"
    found += f", the first of {len(gaps):,} gaps that last {_duration(missing.sum())} in all" * (len(gaps) > 1)
    sizes = np.gcd(missing[gaps], periods["length"][gaps])
    counts = np.ones(len(periods), int)
    counts[gaps] += missing[gaps] // sizes
    if not fill or counts.sum() > MAX_ROWS or (sizes % 60).any():
        remedy = "Add the rows, or pass --gaps fill to repeat the last price." if not fill else "Check the dates."
        if missing[gaps[0]] == HOUR and opens // DAY % 7 == 3 and opens % DAY <= 4 * HOUR:  # A Sunday night.
            remedy += " If the clocks changed then, --timezone is not the zone of the file's times: change or omit it."
        raise InputError(f"{_where(sheets, after)}: there is {found}. {remedy}")
    filled = np.repeat(periods, counts)
    is_added = np.append(False, np.diff(filled["time"]) == 0)
    filled["length"][is_added] = np.repeat(sizes, counts[gaps] - 1)
    filled["time"] = periods["time"][0] + filled["length"].cumsum(dtype=np.int64) - filled["length"]
    sheets[after["sheet"]].note("gaps_filled", f"it has {found}. The last price before each gap was repeated.")
    return filled


def _duration(seconds: int) -> str:
    size, name = next(
        each for each in ((DAY, "day"), (HOUR, "hour"), (60, "minute"), (1, "second")) if not seconds % each[0]
    )
    return f"{seconds // size:,} {name}{'s' * int(seconds > size)}"
