"""The figures and tables that any run or study gets."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.section import Profile, exact_along_section
from plfeedback.analysis.solution import Solution, assessment_of, simulator_of
from plfeedback.base import registry
from plfeedback.learning.formulation import HowToLearn
from plfeedback.model.discrete_controls import option_counts
from plfeedback.model.exhibit import Exhibit
from plfeedback.model.grid import spread_over
from plfeedback.model.policy import has_recall, memory_width
from plfeedback.model.problem import Problem, names_of
from plfeedback.model.scheme import Feedback
from plfeedback.reports.wording import unseen_paths
from plfeedback.simulation.paths import REPLICATES
from plfeedback.simulation.rollout import Paths
from plfeedback.solving.study import Study, StudyRow

BLUE, ORANGE, RED, GREY = "#1f6fb2", "#d9822b", "#b3261e", "#555555"
COLOURS = (BLUE, ORANGE, "#2e8b57", "#8e5aa8", RED)
PLAIN_NUMBERS = FuncFormatter(lambda number, _: f"{number + 0.0:,.7g}" if abs(number) < 1e7 else f"{number:.4g}")


def panels(count: int, columns: int = 2, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a page's text, with `count` axes."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(7.5, height * rows), layout="constrained")
    every = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
    return figure, every


def label(axes: Axes, x: str, y: str = "", title: str = "") -> None:
    """Users' names are never read as mathematics."""
    axes.set_xlabel(x[:60], parse_math=False)
    axes.set_ylabel(y[:40], parse_math=False)
    axes.set_title(title[:60], parse_math=False, fontsize="medium")


def legend(axes: Axes) -> None:
    for text in axes.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def steps_axis(axes: Axes, grids: Sequence[int]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(sorted(set(grids)), map(str, sorted(set(grids))))
    axes.xaxis.set_minor_locator(NullLocator())


_SHOWN_STATES, _SHOWN_CONTROLS, _MAP_POINTS = 4, 2, 48


# A run.


def value_label(problem: Problem) -> str:
    return ("gain" if problem.maximize else "cost") + (f", {problem.value_unit}" if problem.value_unit else "")


def training(problem: Problem, history: Sequence[Sequence[float]], kept_at: int) -> Exhibit | None:
    if len(history) < 2:
        return None
    steps, batches, held_out, stderr = np.array(history).T
    is_ranked = not HowToLearn.of(problem).criterion().moves
    figure, (left, *others) = panels(1 + is_ranked)
    left.plot(steps, sign(problem) * batches, color=GREY, linewidth=1, label="training batches")
    left.plot(steps, sign(problem) * held_out, color=BLUE, label="held out")
    left.fill_between(steps, *(sign(problem) * held_out + k * stderr for k in (-2, 2)), color=BLUE, alpha=0.15, lw=0)
    label(left, "iteration", value_label(problem))
    legend(left)
    if not is_ranked:
        caption = "Training does not seek the best of these values, so they need only settle."
        return Exhibit(name="training", title="Training", caption=caption, figure=figure)
    (right,), behind = others, held_out > held_out.min()
    right.plot(steps[behind], held_out[behind] - held_out.min(), ".-", color=BLUE)
    right.axvline(kept_at, color=ORANGE, linewidth=1, label="kept")
    if behind.any():
        right.set_yscale("log")
    label(right, "iteration", "held out, behind the best")
    legend(right)
    caption = (
        "The held-out paths are the same at every check, so their differences are far more precise than the band of "
        "two standard errors. The policy kept is the latest that is not clearly behind on them. They play no part in "
        "the reported value. On the right, the best check itself has no point, since it is behind by zero."
    )
    return Exhibit(name="training", title="Training", caption=caption, figure=figure)


def fans(problem: Problem, paths: Paths) -> Exhibit:
    times = paths.times.numpy()
    states, controls = paths.states[..., :_SHOWN_STATES], paths.controls[..., :_SHOWN_CONTROLS]
    # A control holds through its step, so the last is drawn on to the horizon.
    series = [(values, None) for values in states.unbind(2)]
    held = [(torch.cat([values, values[-1:]]), "post") for values in controls.unbind(2)]
    state_names, control_names = names_of(problem)
    figure, every = panels(len(series) + len(held), height=2.3)
    names = state_names[: len(series)] + control_names[: len(held)]
    options = [0] * len(series) + option_counts(problem.controls)[:_SHOWN_CONTROLS]
    for axes, name, (values, step), count in zip(every, names, [*series, *held], options, strict=True):
        if count:
            _shares(axes, times, values, count, name)
            continue
        low, lower, median, upper, high = np.quantile(values.numpy(), [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
        style = "steps-post" if step else "default"
        for bottom, top in ((low, high), (lower, upper)):
            axes.fill_between(times, bottom, top, step="post" if step else None, color=BLUE, alpha=0.2, lw=0)
        axes.plot(times, values[:, :3].numpy(), color=GREY, linewidth=0.5, drawstyle=style)
        axes.plot(times, median, color=BLUE, drawstyle=style)
        label(axes, "time", name)
    sample = unseen_paths(problem, len(paths.costs))
    caption = f"The median, the middle 50% and the middle 90% of {sample}, with three of them."
    if len(paths.costs) == 1:
        caption = "Nothing is random, so there is one path."
    if any(options):
        caption += " A choice is shown as the share of paths that take each option."
    if len(names) < len(state_names) + len(control_names):
        caption += " Only the first few coordinates are shown."
    return Exhibit(name="fans", title="States and controls", caption=caption, figure=figure)


def _shares(axes: Axes, times: np.ndarray, chosen: Tensor, options: int, name: str) -> None:
    shares, colours = [100 * (chosen == k).float().mean(1).numpy() for k in range(options)], _colours(options)
    axes.stackplot(times, shares, step="post", colors=colours(range(options)))
    axes.set_ylim(0, 100)
    _colour_bar(axes, ScalarMappable(Normalize(-0.5, options - 0.5), colours), name, options)
    label(axes, "time", "share of paths, %")


def _colours(options: int) -> Colormap:
    return ListedColormap([f"C{k}" for k in range(options)]) if options <= 10 else colormaps["turbo"].resampled(options)


def _colour_bar(axes: Axes, colours: ScalarMappable, name: str, options: int) -> None:
    ticks = MaxNLocator(integer=True, min_n_ticks=1) if options else None
    bar = axes.figure.colorbar(colours, ax=axes, format=PLAIN_NUMBERS, ticks=ticks)
    bar.set_label(name[:40], parse_math=False)
    bar.ax.tick_params(labelsize="small")


def policy_map(solution: Solution, paths: Paths) -> Exhibit | None:
    shown = [
        *zip(names_of(solution.problem)[1], option_counts(solution.problem.controls)[:_SHOWN_CONTROLS], strict=False)
    ]
    policy: Any = simulator_of(solution).policy
    if has_recall(policy):  # No map of the state shows what it does.
        return None

    def with_no_past(t: Tensor, x: Tensor) -> Tensor:
        return policy(t, x, x.new_zeros(len(x), memory_width(policy)))

    afresh = partial(assessment_of(solution).box.at_times, with_no_past, (solution.problem.controls.dim,), "policy")
    with torch.no_grad():
        figure = _maps(afresh if memory_width(policy) else solution.policy, shown, solution.problem, paths)
    caption = (
        "Each control against the states that move it most, with the other states at their medians. Where paths never "
        "go, the policy was not trained."
    )
    if memory_width(policy):
        caption += " It remembers whether a path has failed a chance constraint, and is shown with no earlier failure."
    return Exhibit(name="policy_map", title="Policy", caption=caption, figure=figure)


def learned_value(solution: Solution, paths: Paths) -> Exhibit:
    name = f"{'gain' if solution.problem.maximize else 'cost'} {HowToAnalyse.of(solution.problem).value_span}"
    caption = (
        "The learned value of following this policy, against the states that move it most, with the other states "
        "at their medians. It is a fit to simulated paths, and is unreliable where they never go."
    )
    figure = _maps(solution.value, [(name, 0)], solution.problem, paths)
    return Exhibit(name="learned_value", title="Learned value", caption=caption, figure=figure)


def _maps(function: Feedback, shown: Sequence[tuple[str, int]], problem: Problem, paths: Paths) -> Figure:
    """Maps of the first outputs of a function of time and state, which have these names and numbers of options."""
    state_names, _ = names_of(problem)
    dates, middle = spread_over(len(paths.controls), _MAP_POINTS), len(paths.controls) // 2
    medians = paths.states.median(1).values
    seen = paths.states[dates].flatten(0, 1).numpy()
    least, low, high, most = torch.from_numpy(np.quantile(seen, [0, 0.005, 0.995, 1], axis=0))
    low, high = torch.where(high > low, torch.stack([low, high]), torch.stack([least, most]))  # As for a rare flag.
    moving = (high > low).nonzero()[:, 0].tolist() or [0]
    pad = torch.where(high > low, 0.0, 0.1 * high.abs().clamp(min=1e-6))
    ranges = torch.lerp(low - pad, high + pad, torch.linspace(0, 1, _MAP_POINTS, dtype=low.dtype)[:, None]).to(medians)

    def sweep(date: int, *coordinates: int) -> Tensor:
        """Outputs over the ranges of these coordinates, with the others at their medians."""
        grids = torch.meshgrid(*(ranges[:, i] for i in coordinates), indexing="ij")
        x = medians[date].repeat(grids[0].numel(), 1)
        x[:, list(coordinates)] = torch.stack([grid.flatten() for grid in grids], dim=1)
        return function(paths.times[date], x).cpu().reshape(*grids[0].shape, -1)

    influence = torch.stack([sweep(middle, i).std(0) for i in range(len(state_names))]).nan_to_num(0.0)
    columns, is_timeless = min(len(moving), 2), not HowToAnalyse.of(problem).depends_on_time
    figure, every = panels(len(shown) * columns, columns, height=2.9)
    for k, (name, options) in enumerate(shown):
        first, *rest = (i for i in influence[:, k].argsort(descending=True, stable=True).tolist() if i in moving)
        if is_timeless:
            every[k * columns].plot(ranges[:, first].numpy(), sweep(middle, first)[:, k].numpy(), color=BLUE)
            label(every[k * columns], state_names[first], name)
            when = ""
        else:
            over_time = torch.stack([sweep(date, first)[:, k] for date in dates], dim=1)
            _heat(every[k * columns], paths.times[[*dates, -1]], _edges(ranges[:, first]), over_time, name, options)
            label(every[k * columns], "time", state_names[first])
            when = f"at time {paths.times[middle]:.3g}"
        if rest:
            axes = every[k * columns + 1]
            plane = sweep(middle, first, rest[0])[..., k]
            _heat(axes, _edges(ranges[:, rest[0]]), _edges(ranges[:, first]), plane, name, options)
            label(axes, state_names[rest[0]], state_names[first], when)
    return figure


def _edges(centres: Tensor) -> Tensor:
    half = (centres[1] - centres[0]) / 2
    return torch.cat([centres - half, centres[-1:] + half])


def _heat(axes: Axes, x: Tensor, y: Tensor, values: Tensor, name: str, options: int) -> None:
    finite = values.nan_to_num(0.0, 0.0, 0.0)
    scale: dict[str, Any] = {"cmap": "viridis"}
    if options:
        scale = {"cmap": _colours(options), "clim": (-0.5, options - 0.5)}
    elif finite.min() < 0 < finite.max():
        scale = {"cmap": "RdBu_r", "clim": (-(size := finite.abs().max().item()), size)}
    _colour_bar(axes, axes.pcolormesh(x.numpy(), y.numpy(), values.numpy(), rasterized=True, **scale), name, options)
    axes.locator_params(axis="x", nbins=4)


def distribution(problem: Problem, paths: Paths) -> Exhibit | None:
    values = sign(problem) * paths.costs.numpy()
    low, high = np.quantile(values, [0.002, 0.998])
    if not high - low > 1e-6 * abs(high):
        return None
    figure, (axes,) = panels(1)
    axes.hist(
        values, bins=60, range=(low, high), weights=np.full(len(values), 100 / len(values)), color=BLUE, alpha=0.8
    )
    axes.axvline(values.mean(), color=ORANGE, label="mean of these paths")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    label(axes, value_label(problem), "share of paths, %")
    legend(axes)
    levels, decimals = (1, 5, 25, 50, 75, 95, 99), 2 - int(np.floor(np.log10(high - low)))
    return Exhibit(
        name="distribution",
        title=f"Distribution of the {'gain' if problem.maximize else 'cost'}",
        caption=f"From {unseen_paths(problem, len(values))}. The table gives percentiles; the picture leaves out the "
        "extremes.",
        figure=figure,
        table={f"{level}%": [round(float(np.percentile(values, level)), decimals)] for level in levels},
    )


# A study.

_HALF_WIDTH = Estimate(0.0, 1.0, REPLICATES, 1, REPLICATES).interval()[1]
"""Of a 95% interval, in standard errors."""


def by_scheme(study: Study) -> dict[str, list[StudyRow]]:
    return {row.scheme: [each for each in study.rows if each.scheme == row.scheme] for row in study.rows}


def error_table(study: Study) -> Exhibit:
    rows = study.rows
    table: dict[str, list[object]] = {
        "scheme": [row.scheme for row in rows],
        "steps": [row.time_steps for row in rows],
        "value": [row.value for row in rows],
        "± (95%)": [_digits(_HALF_WIDTH * row.stderr, 2) for row in rows],
    }
    if study._profiles:
        table |= {name: [_digits(getattr(row, name.lower()), 4) for row in rows] for name in ("L1", "L2", "Linf")}
        table["noise"] = [_digits(row.noise, 2) for row in rows]
        caption = (
            "Errors are norms of the learned value less the exact one, along the problem's section. Noise is the L2 "
            "norm of their standard errors."
        )
    else:
        table["relative error"] = [_digits(row.relative_error, 4) for row in rows]
        table["± (95%) "] = [_digits(row.relative_stderr and _HALF_WIDTH * row.relative_stderr, 2) for row in rows]
        caption = (
            "A relative error is the finest grid's value less this one, as a share of the former. All grids see the "
            "same Brownian paths, and the intervals come from the delta method."
        )
    table["rate"] = ["in the noise" if row.resolved is False else row.rate and f"{row.rate:.2f}" for row in rows]
    caption += " An error under three times its noise stays out of the rates."
    return Exhibit(name="errors", title="Errors and rates", caption=caption, table=table, leads=True)


def _digits(number: float | None, count: int) -> str | None:
    return None if number is None else f"{number:,.0f}" if 100 <= abs(number) < 1e9 else f"{number:.{count - 1}e}"


def convergence(study: Study) -> Exhibit:
    if not study._profiles:
        return _values_and_relative_errors(study)
    figure, every = panels(3, columns=3, height=3.0)
    for axes, norm, name in zip(every, ("l1", "l2", "linf"), ("L1", "L2", "L∞"), strict=True):
        for index, (scheme, rows) in enumerate(by_scheme(study).items()):
            order = registry.load("scheme", scheme).weak_order
            _log_log(axes, rows, [getattr(row, norm) for row in rows], None, index, order)
        label(axes, "time steps", title=f"{name} error")
    figure.legend(
        *every[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, fontsize="small"
    )
    caption = "Dashed lines have the slope of each scheme's weak order. A hollow marker is an error within the noise."
    return Exhibit(name="convergence", title="Convergence", caption=caption, figure=figure, leads=True)


def _values_and_relative_errors(study: Study) -> Exhibit:
    figure, (left, right) = panels(2, height=3.0)
    for index, (scheme, rows) in enumerate(by_scheme(study).items()):
        grids, values, halves = np.array([(row.time_steps, row.value, _HALF_WIDTH * row.stderr) for row in rows]).T
        left.errorbar(grids, values, halves, fmt="o-", ms=4, capsize=3, color=_colour(index), label=scheme)
        if compared := [row for row in rows if row.relative_error]:
            sizes = [abs(row.relative_error or 0) for row in compared]
            bars = [_HALF_WIDTH * (row.relative_stderr or 0) for row in compared]
            _log_log(right, compared, sizes, bars, index, None)
    steps_axis(left, [row.time_steps for row in study.rows])
    label(left, "time steps", value_label(study.solutions[0].problem))
    label(right, "time steps", "relative error")
    legend(right if right.lines else left)
    caption = "Bars are 95% intervals, and dashed lines are fits. A hollow marker is an error within the noise."
    return Exhibit(name="convergence", title="Convergence", caption=caption, figure=figure, leads=True)


def _log_log(
    axes: Axes, rows: Sequence[StudyRow], errors: list[float], bars: list[float] | None, index: int, order: float | None
) -> None:
    """One scheme's errors, beside a line of the slope `order`, or else of their own fitted rate."""
    grids, sizes, colour = np.array([row.time_steps for row in rows]), np.array(errors), _colour(index)
    clear = np.array([bool(row.resolved) for row in rows]) & (sizes > 0)
    axes.errorbar(grids, sizes, bars, fmt="o-", ms=4, capsize=3, color=colour, mfc="white")
    axes.plot(grids[clear], sizes[clear], "o", ms=4, color=colour, zorder=3, label=rows[0].scheme)
    slope = order if order is not None and np.isfinite(order) else rows[0].fitted_rate
    if slope is not None and clear.sum() > 1:
        level = np.exp(np.mean(np.log(sizes[clear]) + slope * np.log(grids[clear]))) * (2 if slope == order else 1)
        axes.plot(grids, level * grids ** -float(slope), "--", lw=1, color=colour, label=f"slope {-slope:.3g}")
    if (sizes > 0).any():
        axes.set_yscale("log")
    steps_axis(axes, grids.tolist())


def sections(problem: Problem, rows: Sequence[Sequence[tuple[str, Profile]]]) -> Exhibit:
    """One panel for each named profile, in these rows."""
    section, exact, named = problem.section(), exact_along_section(problem), [pair for row in rows for pair in row]
    assert section is not None
    assert exact is not None
    positions, alone = section.positions.cpu().numpy(), len(named) == 1
    figure, every = panels(len(named) + alone, columns=len(rows[0]) + alone, height=2.5)
    for index, (axes, (name, profile)) in enumerate(zip(every, named, strict=False)):
        axes.plot(positions, exact, "_-" if len(positions) == 1 else "-", color=GREY, label="exact")
        axes.plot(positions, profile.values, ".", ms=4, color=_colour(index // len(rows[0])), label="learned")
        label(axes, "position on the section", "value" if index % len(rows[0]) == 0 else "", name)
    legend(every[0])
    caption = "The learned policy's value on fresh paths from each starting point."
    if alone:
        profile, errors = named[0][1], named[0][1].errors(problem)
        misses = np.array(profile.values) - exact.numpy()
        every[1].errorbar(positions, misses, np.array(profile.stderrs), fmt=".", ms=4, lw=0.7, color=_colour(0))
        every[1].axhline(0, color=GREY, linewidth=0.7)
        label(every[1], "position on the section", "learned less exact")
        caption += (
            f" Bars are standard errors, from {profile.paths:,} paths a point. The L2 error is {errors.l2:.2g}, which "
            f"includes a noise of {errors.noise:.2g}."
        )
    return Exhibit(name="sections", title="Against the exact value", caption=caption, figure=figure)


def study_sections(study: Study) -> Exhibit | None:
    if not study._profiles:
        return None
    profiles = dict(zip((row.run for row in study.rows), study._profiles, strict=True))
    chosen = [[rows[n] for n in spread_over(len(rows), 3)] for rows in by_scheme(study).values()]
    named = [[(f"{row.scheme}, {row.time_steps} steps", profiles[row.run]) for row in rows] for rows in chosen]
    return sections(study.solutions[0].problem, named)


def _colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]
