"""The figures and tables of side constraints: a run's paths against the limits, and the frontier of a sweep."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from plfeedback.analysis.constraints import ConstraintResult
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.solution import Solution, simulator_of
from plfeedback.base.tables import Rounded
from plfeedback.model.constraints import Always, Chance, Constraint, Expectation, dates_of
from plfeedback.model.exhibit import Exhibit
from plfeedback.model.problem import Problem
from plfeedback.reports.figures import BLUE, GREY, ORANGE, PLAIN_NUMBERS, RED, label, legend, panels, value_label
from plfeedback.reports.wording import unseen_paths
from plfeedback.simulation.constrained import HowToConstrain, Limit, channel, limits_of, outcomes_of
from plfeedback.simulation.paths import Stream
from plfeedback.simulation.rollout import Paths
from plfeedback.solving.study import Study

_MOST_PANELS, _PATHS_OF_A_KIND = 8, 5
_HUGE = 1e29
"""A margin beyond this stands for an infinite one."""


def limits_table(problem: Problem, results: Mapping[str, ConstraintResult]) -> Exhibit | None:
    if not results:
        return None
    limits = limits_of(problem)
    table: dict[str, list[Any]] = {
        "constraint": list(results),
        "level": [str(each.level) if each.worst_margin is None else each.found for each in results.values()],
        "limit": [_asked(limits[name]) for name in results],
        "met": ["yes" if each.met else "NO" for each in results.values()],
        "price": [Rounded(each.price, ".3g") if each.met else None for each in results.values()],
    }
    caption = (
        "Levels are from fresh paths, and a limit on a mean or a chance is met if the level's interval reaches it. A "
        "price is what the value would gain for a unit of slack in the limit, or in the margin of one that must always "
        "hold. It comes from training, and has no error bar. The value has no penalty in it."
    )
    return Exhibit(name="constraints", title="Constraints", caption=caption, table=table, leads=True)


def _asked(limit: Limit) -> str:
    if limit.kind is Always:
        return "on every path"
    side = f"at {'most' if limit.sign > 0 else 'least'} {limit.bound:,.7g}"
    return f"mean {side}" if limit.kind is Expectation else f"{side} of {'paths' if limit.shares is None else 'steps'}"


def paths_against_limits(solution: Solution, size: int) -> Exhibit | None:
    simulator = simulator_of(solution)
    if not (limits := limits_of(simulator.problem)):
        return None
    batch = simulator.path_source(sobol=False).samples(size, (solution.settings.seed, Stream.SAMPLES))
    outcomes, paths = outcomes_of(simulator)(batch), simulator.paths(batch, record=True)
    shown = dict(list(HowToConstrain.of(simulator.problem).constraints().items())[:_MOST_PANELS])
    figure, every = panels(len(shown), height=3.0)
    for axes, (name, each) in zip(every, shown.items(), strict=True):
        outcome, result = outcomes[channel(name)], solution.constraints[name]
        title = name[:45] + " (NOT MET)" * (not result.met)
        if isinstance(each, Expectation):
            _amounts(axes, outcome.numpy(), result)
            label(axes, "amount on a path", "share of paths, %", title)
        else:
            dates = dates_of(each, simulator.grid)
            margins = _least_margins(each, paths, dates, outcome)
            _margins(axes, paths.times.cpu().numpy(), margins, dates, is_joint=limits[name].shares is None)
            label(axes, "time", "margin" if outcome.shape[2] == 1 else f"least of {outcome.shape[2]} margins", title)
    legend(figure)
    caption = _caption(simulator.problem, size, [*shown.values()])
    caption += f" Only the first {_MOST_PANELS} constraints are shown." * (len(shown) < len(limits))
    return Exhibit(name="limits", title="Paths against the limits", caption=caption, figure=figure, leads=True)


def _caption(problem: Problem, size: int, shown: Sequence[Constraint]) -> str:
    means = [isinstance(each, Expectation) for each in shown]
    parts = [f"From {unseen_paths(problem, size)}." if size > 1 else "Nothing is random, so there is one path."]
    if not all(means):
        parts.append("A limit is broken where its margin is under zero on a date that counts.")
    if not all(means) and size > 1:
        parts.append(
            "The bands hold the middle 90% and all of the paths. The few that are drawn are examples, and are not in "
            "proportion."
        )
    if any(means) and size > 1:
        parts.append("A limit on a mean allows single paths on either side of it. The histogram leaves out extremes.")
    return " ".join(parts)


def _amounts(axes: Axes, amounts: np.ndarray, result: ConstraintResult) -> None:
    marks = [*np.quantile(amounts, [0.005, 0.995]), result.limit, result.level.value]
    pad = 0.03 * max(max(marks) - min(marks), 0.1 * abs(result.limit)) or 1.0
    counts, edges = np.histogram(amounts, bins=50, range=(min(marks) - pad, max(marks) + pad))
    axes.stairs(100 * counts / len(amounts), edges, fill=True, color=BLUE, alpha=0.5)
    axes.axvline(result.level.value, color=ORANGE, linewidth=2.5, label="mean")
    axes.axvline(result.limit, color="black", linewidth=1, linestyle="--", label="limit")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)


@torch.no_grad()
def _least_margins(constraint: Chance | Always, paths: Paths, dates: list[int], outcome: Tensor) -> np.ndarray:
    """`(dates of the grid, paths)`. A margin need not be defined on a date that does not count, and is then NaN."""
    margins = np.full(paths.states.shape[:2], np.nan)
    for date in set(range(len(margins))) - set(dates):
        with suppress(Exception):
            found = constraint.margin(paths.times[date], paths.states[date].clone())
            margins[date] = found.reshape(len(found), -1).amin(1).cpu().numpy()
    margins[dates] = outcome.amin(2).T.numpy()
    return np.where(np.abs(margins) < _HUGE, margins, np.nan)


def _margins(axes: Axes, times: np.ndarray, margins: np.ndarray, dates: list[int], *, is_joint: bool) -> None:
    """Unless the dates count together, it is steps that fail, and not paths."""
    broken = np.zeros(margins.shape, dtype=bool)
    broken[dates] = margins[dates] < 0
    fails = broken.any(0) & is_joint
    known = np.isfinite(margins).any(1)
    bands = np.full((4, len(times)), np.nan)
    bands[:, known] = np.nanquantile(margins[known], [0, 0.05, 0.95, 1], axis=1)
    for low, high, shade, text in ((bands[0], bands[3], 0.1, "all paths"), (bands[1], bands[2], 0.2, "90% of paths")):
        axes.fill_between(times, low, high, color=BLUE, alpha=shade, lw=0, label=text * (margins.shape[1] > 1))
    width = 0.8 if margins.shape[1] > 1 else 1.5
    for chosen, colour, text in ((~fails, BLUE, "kept" if is_joint else "paths"), (fails, RED, "failed")):
        for path in np.flatnonzero(chosen)[: _PATHS_OF_A_KIND if is_joint else 2]:
            axes.plot(times, margins[:, path], ".-", ms=2 * (not known.all()), lw=width, color=colour, label=text)
            if (at := broken[:, path]).any():
                axes.plot(times[at], margins[at, path], "x", ms=4, color=RED, label="under the limit")
    axes.axhline(0, color="black", linewidth=1, linestyle="--", label="limit")
    if dates != list(range(1, len(times))):
        style: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "alpha": 0.6, "zorder": 0}
        axes.vlines(times[dates], 0, 1, transform=axes.get_xaxis_transform(), label="dates that count", **style)


def training_with_limits(problem: Problem, checks: Sequence[Mapping[str, Any]]) -> Exhibit | None:
    """From `History`. The loss holds prices that move, so it says little, and the value and the levels are shown."""
    if len(checks) < 2:
        return None
    steps, limits = [each["iteration"] for each in checks], list(limits_of(problem).items())[: _MOST_PANELS - 1]
    figure, (first, *rest) = panels(1 + len(limits))
    first.plot(steps, [each["value"] for each in checks], ".-", color=BLUE, label="held out")
    label(first, "iteration", value_label(problem))
    for axes, (name, limit) in zip(rest, limits, strict=True):
        axes.plot(steps, [each["levels"].get(name, np.nan) for each in checks], ".-", color=BLUE)
        axes.axhline(limit.bound, color="black", linewidth=1, linestyle="--", label="limit")
        label(axes, "iteration", "mean" if limit.kind is Expectation else "share that keeps it", name)
    legend(figure)
    caption = (
        "The value and each level on the held-out paths, which are few, and play no part in the reported results. A "
        "better value early on may come from breaking a limit. After the last check, the policy is moved onto its "
        "limits on many more paths."
    )
    return Exhibit(name="training", title="Training", caption=caption, figure=figure)


# A study.


def study_table(study: Study) -> Exhibit | None:
    """Each run's value and levels."""
    rows = study.rows
    if not (rows[0].swept or any(row.constraints for row in rows)):
        return None
    table: dict[str, list[Any]] = {f"{name} ": [f"{row.swept[name]:,.7g}" for row in rows] for name in rows[0].swept}
    table = table or {"run": [row.run for row in rows]}
    table |= {"value": [row.value for row in rows], "standard error": [f"{row.stderr:.2g}" for row in rows]}
    for name in dict.fromkeys(name for row in rows for name in row.constraints):
        found = [row.constraints.get(name) for row in rows]
        table[f"{name}: level"] = [each and each["level"] for each in found]
        table[f"{name}: limit"] = [each and each["limit"] for each in found]
        table[f"{name}: met"] = [each and ("yes" if each["met"] else "NO") for each in found]
        table[f"{name}: price"] = [Rounded(each["price"], ".3g") if each and each["met"] else None for each in found]
    caption = "Each row is a training of its own, measured on fresh paths."
    caption += " A run that misses a limit is not a solution, whatever its value." * (not all(row.met for row in rows))
    title = "Values" if not any(row.constraints for row in rows) else "Values and levels"
    return Exhibit(name="levels", title=title, caption=caption, table=table, leads=True)


def frontier(study: Study) -> Exhibit:
    """The value against the swept argument."""
    problem, rows = study.solutions[0].problem, study.rows
    (argument,) = rows[0].swept
    at, values, stderrs = np.array([(row.swept[argument], row.value, row.stderr) for row in rows]).T
    met, slopes = np.array([row.met for row in rows]), slopes_by_prices(study)
    figure, (axes,) = panels(1, height=3.6)
    if met.any():
        axes.errorbar(at[met], values[met], 2 * stderrs[met], fmt="o-", ms=5, capsize=3, color=BLUE, label="solved")
    if not met.all():
        axes.plot(at[~met], values[~met], "x", ms=7, color=RED, label="misses a limit")
    caption = "Bars are two standard errors."
    if slopes is not None and met.any():
        reach = 0.35 * np.minimum(np.diff(at, prepend=-np.inf), np.diff(at, append=np.inf)) * np.array([[-1], [1]])
        lines = axes.plot((at + reach)[:, met], (values + slopes * reach)[:, met], color=ORANGE, linewidth=1.5)
        lines[0].set_label("slope given by the price")
        caption += (
            f" Prices are the frontier's slopes, so each short line is a tangent if {argument} moves only limits."
        )
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    label(axes, argument, value_label(problem))
    legend(figure)
    caption += " A run that misses a limit is not on the frontier." * (not met.all())
    return Exhibit(name="frontier", title=f"Value against {argument}", caption=caption, figure=figure, leads=True)


def slopes_by_prices(study: Study) -> np.ndarray | None:
    """The value's derivative by the swept argument, through the limits that it moves. `None` if it moves none."""
    rows, limits = study.rows, [limits_of(simulator_of(each).problem) for each in study.solutions]
    at, slopes = [next(iter(row.swept.values())) for row in rows], []
    for name in (name for name in limits[0] if all(name in each for each in limits)):
        if len(set(bounds := [each[name].bound for each in limits])) > 1:
            gains = [each[name].sign * row.constraints[name]["price"] for each, row in zip(limits, rows, strict=True)]
            slopes.append(-sign(study.solutions[0].problem) * np.array(gains) * np.gradient(bounds, at))
    return np.sum(slopes, axis=0) if slopes else None
