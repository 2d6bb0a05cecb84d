"""The files of a battery's run: its dispatch, its report and its result."""

import json
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from plfeedback import Exhibit, Page, write_atomically
from plfeedback.toolkit import Rounded
from plfeedback_energy.battery.dispatch import Dispatch, day_edges
from plfeedback_energy.battery.result import Backtest, Hindsight, amount, best_days_share, per_mw_year, percent
from plfeedback_energy.battery.rules import TITLES
from plfeedback_energy.exhibits.drawing import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    by_months,
    dated,
    held,
    legend_above,
    panel,
    styled,
)

_RULE_COLOURS = dict(zip(TITLES.values(), ("#2e8b57", ORANGE, "#8659b5", RED), strict=True))
_KNOWN = {
    "real_time": "Each bid was drawn from earlier periods' prices",
    "day_ahead": "Each day's volumes were fixed from earlier days' prices",
}
_WEEK = 7


def write_run(
    result: Hindsight | Backtest,
    folder: Path,
    *,
    command: str,
    exhibits: Sequence[Exhibit] = (),
    details: Sequence[str] = (),
    entries: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Write `dispatch.csv`, `report.html` and, last, `result.json`. Returns what that holds.

    Args:
        command: The command line that repeats the run.
        exhibits, details, entries: More figures for the report, lines under its answer, and entries for the JSON.
    """
    dispatch, is_backtest = result.dispatch, isinstance(result, Backtest)
    strategies = result.strategies() if isinstance(result, Backtest) else {"Foresight": dispatch}
    write_atomically(folder / "dispatch.csv", dispatch.as_csv())
    page = Page(
        title="Backtest of a battery" if is_backtest else "A battery with hindsight",
        heading=result.heading,
        answer=result.answer,
        details=[line.replace("`", "") for line in (*result.details(), *details, *_method(result))],
        notes=result.notes,
        exhibits=[
            *([_comparison(result)] if isinstance(result, Backtest) else []),
            _cumulative(strategies),
            _week(dispatch),
            _months(dict(list(strategies.items())[:3])),
            *exhibits,
        ],
        command=command,
        config=yaml.safe_dump(dispatch.contract.plain(), sort_keys=False),
        versions={"python": python_version()}
        | {name: version(name) for name in ("plfeedback", "scipy", *["torch", "lightning"] * is_backtest)},
    ).write(folder)
    places = {"run": str(folder), "report": str(page), "dispatch": str(folder / "dispatch.csv")}
    stored = result.as_json() | dict(entries or {}) | places
    write_atomically(folder / "result.json", json.dumps(stored, indent=2) + "\n")
    return stored


def _method(result: Hindsight | Backtest) -> Iterator[str]:
    """What a reader who has only the report needs to know of its figures."""
    series = result.dispatch.series
    if isinstance(result, Backtest):
        forecast = " and the day's own forecast" * (series.forecast is not None)
        yield f"{_KNOWN[result.dispatch.contract.market]}{forecast}. Trades clear in full, and do not move the price."
        if result.intervals["profit"]:
            yield (
                "The profit on these dates is exact. Its interval resamples them, up to a week at a time, to show how "
                "much is luck, so its top can exceed foresight."
            )
    yield f"The figure for each MW and year is scaled to 365 days from {series.hours.sum() / 24:,.4g}."


def _comparison(result: Backtest) -> Exhibit:
    titles, dispatches = zip(*result.strategies().items(), strict=True)
    return Exhibit(
        name="strategies",
        title="Against foresight and simple rules",
        caption="Each has the same battery and the same prices. Foresight knows them all in advance. The rules named "
        '"A plan" end each day as empty as the terms allow, while the policy may hold its charge overnight.',
        table={
            "Strategy": titles,
            _in_money("Profit", result.dispatch): [amount(each.profit, result.foresight) for each in dispatches],
            "Of foresight (%)": [percent(result.capture(each)) for each in dispatches],
            "For each MW and year": [Rounded(per_mw_year(each), ".0f") for each in dispatches],
            "Cycles": [Rounded(each.cycles, ".1f") for each in dispatches],
            "From its ten best days (%)": [percent(best_days_share(each)) for each in dispatches],
        },
    )


def _colours(strategies: Mapping[str, Dispatch]) -> Sequence[str]:
    return (GREY, BLUE, *(_RULE_COLOURS[title] for title in list(strategies)[2:])) if len(strategies) > 1 else (BLUE,)


def _cumulative(strategies: Mapping[str, Dispatch]) -> Exhibit:
    best = strategies["Foresight"]
    figure, axes = panel(_in_money("Profit so far", best), 3.9)
    edges = day_edges(best.series)
    shown = edges if len(edges) > 4 * _WEEK else np.arange(len(best.series) + 1)
    times = _edges_of(best)[shown]
    for (title, each), colour in zip(strategies.items(), _colours(strategies), strict=False):
        so_far = np.concatenate([[0], np.cumsum(each.cash)])
        so_far[-1] += each.left_over
        # The rules are dashed and lie over the policy, so that both show where they earn the same.
        style = "--" if title in _RULE_COLOURS else "-"
        axes.plot(times, so_far[shown], color=colour, lw=2.2 if colour == BLUE else 1.2, ls=style, label=title)
    dated(axes)
    if len(strategies) > 1:
        legend_above(figure)
    caption = "After losses, fees and wear. A step is a day of extreme prices, which another period may not have."
    return Exhibit(name="cumulative_profit", title="Cumulative profit", caption=caption, figure=figure)


def _week(dispatch: Dispatch) -> Exhibit:
    series, edges = dispatch.series, day_edges(dispatch.series)
    days = min(_WEEK, len(edges) - 1)
    weeks = np.convolve(dispatch.daily_profit, np.ones(days), "valid")
    first = int(np.argsort(weeks, kind="stable")[len(weeks) // 2])
    part = slice(edges[first], edges[first + days])
    times = _edges_of(dispatch)[part.start : part.stop + 1]

    figure = Figure(figsize=(7.5, 5.2), layout="constrained")
    prices, power, store = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    styled(prices, _in_money("Price", dispatch, "/MWh"))
    prices.step(times, held(series.prices[part]), where="post", color=GREY, lw=0.8)
    styled(power, "Power (MW)")
    for label, amounts, colour in (("Sold", dispatch.sold, ORANGE), ("Bought", -dispatch.bought, BLUE)):
        power.fill_between(times, held((amounts / series.hours)[part]), step="post", color=colour, lw=0.2, label=label)
    styled(store, "Store (MWh)")
    levels = np.append(dispatch.contract.initial_energy, dispatch.energy)[part.start : part.stop + 1]
    store.fill_between(times, levels, color=BLUE, alpha=0.35, lw=0)
    store.set_ylim(0, 1.05 * dispatch.contract.energy)
    dated(store)
    legend_above(figure)
    figure.align_ylabels()
    is_all = len(weeks) == 1
    which = "Every period" if is_all else "Of all runs of seven days, the one with the median profit"
    is_as_written = series.shifts is not None or not series.is_utc
    clock = " Times are on the file's own clock." if is_as_written else f" Times are in {series.zone or 'UTC'}."
    return Exhibit(
        name="week",
        title="The dispatch" if is_all else "A week of dispatch",
        caption=f"{which}, from {series.days[part.start]}. Power is at the meter.{clock}",
        figure=figure,
    )


def _months(strategies: Mapping[str, Dispatch]) -> Exhibit:
    best = strategies["Foresight"]
    days = best.series.days[day_edges(best.series)[:-1]]
    months, month_of = np.unique(days.astype("datetime64[M]"), return_inverse=True)
    names, width = [str(month) for month in months], 0.8 / len(strategies)
    profits = {title: np.bincount(month_of, each.daily_profit) for title, each in strategies.items()}
    figure, axes = panel(_in_money("Profit", best))
    for place, ((title, amounts), colour) in enumerate(zip(profits.items(), _colours(strategies), strict=False)):
        axes.bar(np.arange(len(names)) - 0.4 + (place + 0.5) * width, amounts, width, color=colour, label=title)
    by_months(axes, names)
    if len(strategies) > 1:
        legend_above(figure)
    table = {"Month": names, "Days": np.bincount(month_of).tolist()}
    return Exhibit(
        name="months",
        title="Profit by month",
        caption="Energy counts in the month in which it is bought or sold.",
        figure=figure if len(names) > 1 else None,
        table=table | {title: [amount(each, best) for each in amounts.round(2)] for title, amounts in profits.items()},
    )


def _edges_of(dispatch: Dispatch) -> np.ndarray:
    """When each period starts on the market's clock, and when the last ends. Autumn's repeated hour has no width."""
    series = dispatch.series
    return np.maximum.accumulate(
        np.append(series.local, series.local[-1] + np.timedelta64(int(series.minutes[-1]), "m"))
    )


def _in_money(label: str, dispatch: Dispatch, per: str = "") -> str:
    return f"{label} ({dispatch.series.currency}{per})" if dispatch.series.currency else label
