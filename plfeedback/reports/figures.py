"""The figures and tables that any run or study gets."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.evaluation import sign
from plfeedback.analysis.formulation import HowToAnalyse
from plfeedback.analysis.section import Profile, exact_along_section
from plfeedback.analysis.solution import Solution, assessment_of, simulator_of
from plfeedback.base import registry
from plfeedback.base.tables import Rounded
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
        axes.locator_params(nbins=6)  # Ticks are most of the time that a figure takes.
        axes.yaxis.set_major_formatter(PLAIN_NUMBERS)
    return figure, every


def label(axes: Axes, x: str, y: str = "", title: str = "") -> None:
    """Users' names are never read as mathematics."""
    axes.set_xlabel(x[:60], parse_math=False)
    axes.set_ylabel(y[:40], parse_math=False)
    axes.set_title(title[:60], parse_math=False, fontsize="medium")


def legend(figure: Figure) -> None:
    """One key for all panels, above them, where it hides nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, texts = axes.get_legend_handles_labels()
        entries |= dict(zip(texts, handles, strict=True))
    if entries:
        key = figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=6, frameon=False, fontsize="small"
        )
        for text in key.get_texts():
            text.set_parse_math(False)


def steps_axis(axes: Axes, grids: Sequence[int]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(sorted(set(grids)), map(str, sorted(set(grids))))
    axes.xaxis.set_minor_locator(NullLocator())


_SHOWN_STATES, _SHOWN_CONTROLS, _MAP_POINTS = 4, 2, 48
_STATES_A_CALL, _UNCROWDED_STEPS = 64, 64
_SLIGHT = 0.2
"""A map's colours part at zero only if its smaller side is more than this share of its larger."""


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
    band = (sign(problem) * held_out + k * stderr for k in (-2, 2))
    left.fill_between(steps, *band, color=BLUE, alpha=0.15, lw=0, label="two standard errors")
    label(left, "iteration", value_label(problem))
    if not is_ranked:
        legend(figure)
        caption = "Training does not seek the best of these values, so they need only settle."
        return Exhibit(name="training", title="Training", caption=caption, figure=figure)
    (right,), behind = others, held_out > held_out.min()
    right.plot(steps[behind], held_out[behind] - held_out.min(), ".-", color=BLUE)
    right.axvline(kept_at, color=ORANGE, linewidth=1, label="the policy kept")
    if behind.any():
        _plain_log_scale(right)
    label(right, "iteration", "held out: distance from the best")
    legend(figure)
    caption = (
        "The held-out paths are the same at every check, so their differences are far more precise than the band of "
        "two standard errors. The policy kept is the latest that is not clearly behind on them. They play no part in "
        "the reported value. On the right, the best check itself has no point, since it is behind by zero."
    )
    return Exhibit(name="training", title="Training", caption=caption, figure=figure)


def _plain_log_scale(axes: Axes) -> None:
    """Matplotlib's own labels need its parser of mathematics, which is slow to start."""
    axes.set_yscale("log")
    decades = np.ptp(np.log10(axes.get_ylim()))
    ticks = LogLocator(subs=(1,) if decades > 2 else (1, 2, 5), numticks=9) if decades > 0.8 else MaxNLocator(5)
    axes.yaxis.set(major_locator=ticks, minor_locator=NullLocator(), major_formatter=PLAIN_NUMBERS)


def fans(problem: Problem, paths: Paths) -> Exhibit:
    steps = len(paths.controls)
    examples = 3 if steps <= _UNCROWDED_STEPS else 1
    steps = HowToAnalyse.of(problem).steps_to_draw(steps, _UNCROWDED_STEPS)
    times = paths.times[: steps + 1].numpy()
    states, controls = paths.states[: steps + 1, :, :_SHOWN_STATES], paths.controls[:steps, :, :_SHOWN_CONTROLS]
    # A control holds through its step, so the last is drawn on to the horizon.
    series: list[tuple[Tensor, Any]] = [(values, None) for values in states.unbind(2)]
    held: list[tuple[Tensor, Any]] = [(torch.cat([values, values[-1:]]), "post") for values in controls.unbind(2)]
    state_names, control_names = names_of(problem)
    figure, every = panels(len(series) + len(held), height=2.3)
    names = state_names[: len(series)] + control_names[: len(held)]
    counts = zip(option_counts(problem.controls), held, strict=False)
    options = [0] * len(series) + [count or 2 * _is_a_switch(values) for count, (values, _) in counts]
    for axes, name, (values, step), count in zip(every, names, [*series, *held], options, strict=True):
        if count:
            _shares(axes, times, values, count, name)
            continue
        style = "steps-post" if step else "default"
        if len(paths.costs) == 1:
            axes.plot(times, values.numpy(), color=BLUE, drawstyle=style)
        else:
            low, lower, median, upper, high = _quantiles(values, [0.05, 0.25, 0.5, 0.75, 0.95])
            for bottom, top, shade, text in ((low, high, 0.15, "90% of paths"), (lower, upper, 0.3, "50% of paths")):
                axes.fill_between(times, bottom, top, step=step, color=BLUE, alpha=shade, lw=0, label=text)
            axes.plot(times, median, color=BLUE, drawstyle=style, zorder=3, label="median")
            lines = axes.plot(times, values[:, :examples].numpy(), color=GREY, lw=0.5, drawstyle=style)
            lines[0].set_label("single paths" if examples > 1 else "one path")
        label(axes, "time", name)
    legend(figure)
    sample = unseen_paths(problem, len(paths.costs))
    caption = (
        f"The median, the middle 50% and the middle 90% of {sample}, with {'three' if examples > 1 else 'one'} of them."
    )
    if len(paths.costs) == 1:
        caption = "Nothing is random, so there is one path."
    if steps < len(paths.controls):
        caption += f" These are the first {steps} steps."
    if any(options):
        caption += " A choice is shown as the share of paths that take each option."
    if len(names) < len(state_names) + len(control_names):
        caption += " Only the first few coordinates are shown."
    return Exhibit(name="fans", title="States and controls", caption=caption, figure=figure)


def _is_a_switch(values: Tensor) -> bool:
    """Like the decision to stop, whose median says nothing."""
    return bool(values.shape[1] > 1 and ((values == 0) | (values == 1)).all() and values.min() < values.max())


def _quantiles(values: Tensor, levels: Sequence[float]) -> np.ndarray:
    """`(levels, dates, ...)`, of `(dates, paths, ...)` values. One sort is several times faster than `np.quantile`."""
    ranks = np.rint(np.multiply(levels, values.shape[1] - 1)).astype(int)
    return np.moveaxis(np.sort(np.moveaxis(values.numpy(), 1, -1).copy())[..., ranks], -1, 0)


def _shares(axes: Axes, times: np.ndarray, chosen: Tensor, options: int, name: str) -> None:
    shares, colours = [100 * (chosen == k).float().mean(1).numpy() for k in range(options)], _colours(options)
    axes.stackplot(times, shares, step="post", colors=colours(range(options)))
    axes.set_ylim(0, 100)
    _colour_bar([axes], ScalarMappable(Normalize(-0.5, options - 0.5), colours), name, options)
    label(axes, "time", "share of paths, %")


def _colours(options: int) -> Colormap:
    return ListedColormap([f"C{k}" for k in range(options)]) if options <= 10 else colormaps["turbo"].resampled(options)


def _colour_bar(row: Sequence[Axes], colours: ScalarMappable, name: str, options: int) -> Axes:
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10], integer=bool(options), min_n_ticks=1 if options else 2)
    bar = row[0].figure.colorbar(colours, ax=row, format=PLAIN_NUMBERS, ticks=ticks, pad=0.02)
    bar.set_label(name[:40], parse_math=False)
    bar.ax.tick_params(labelsize="small")
    return bar.ax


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
    totals = None
    if HowToAnalyse.of(solution.problem).value_is_a_total:
        totals = sign(solution.problem) * paths.costs
        caption += " The scale stops at zero where no path's total passes it, though the fit may do so by a little."
    figure = _maps(solution.value, [(name, 0)], solution.problem, paths, totals)
    return Exhibit(name="learned_value", title="Learned value", caption=caption, figure=figure)


class _Sweeps:
    """A function of time and state over the ranges that paths fill, with the other states at their medians."""

    def __init__(self, function: Feedback, paths: Paths) -> None:
        self._function, self.dates = function, spread_over(len(paths.controls), _MAP_POINTS)
        self.times, self.middle = paths.times[[*self.dates, -1]], len(self.dates) // 2
        self.bands = torch.from_numpy(_quantiles(paths.states[self.dates], [0.05, 0.5, 0.95]))
        seen = paths.states[self.dates].flatten(0, 1)[None]
        least, low, high, most = torch.from_numpy(_quantiles(seen, [0, 0.005, 0.995, 1]))[:, 0].double()
        low, high = low.minimum(self.bands[0].amin(0)), high.maximum(self.bands[2].amax(0))
        low, high = torch.where(high > low, torch.stack([low, high]), torch.stack([least, most]))  # As for a rare flag.
        self.moving = (high > low).nonzero()[:, 0].tolist() or [0]
        pad = torch.where(high > low, 0.0, 0.1 * high.abs().clamp(min=1e-6))
        self.ranges = torch.lerp(low - pad, high + pad, torch.linspace(0, 1, _MAP_POINTS).to(low)[:, None]).to(seen)

    def lines(self, date: int, states: Sequence[int]) -> Tensor:
        """`(states, points, outputs)`, with one of these states moving at a time."""
        x = self.bands[1, date].repeat(len(states), _MAP_POINTS, 1)
        x[range(len(states)), :, states] = self.ranges.T[states]
        return torch.cat([self._at(date, part) for part in x.split(_STATES_A_CALL)])

    def plane(self, across: int, up: int) -> Tensor:
        x = self.bands[1, self.middle].repeat(_MAP_POINTS, _MAP_POINTS, 1)
        x[..., across], x[..., up] = self.ranges[:, across], self.ranges[:, up, None]
        return self._at(self.middle, x)

    def over_time(self, state: int) -> Tensor:
        return torch.stack([self.lines(date, [state])[0] for date in range(len(self.dates))], dim=1)

    def edges(self, state: int) -> np.ndarray:
        centres = self.ranges[:, state].numpy()
        half = (centres[1] - centres[0]) / 2
        return np.append(centres - half, centres[-1] + half)

    def _at(self, date: int, x: Tensor) -> Tensor:
        return self._function(self.times[date], x.flatten(0, 1)).cpu().reshape(*x.shape[:2], -1)


def _maps(
    function: Feedback, shown: Sequence[tuple[str, int]], problem: Problem, paths: Paths, totals: Tensor | None = None
) -> Figure:
    """A row of maps for each of a function's first outputs, which have these names and numbers of options.

    Every row has the same plane of two states, in the problem's order, and its panels share one scale of colours.
    `totals` are those of the paths, if the function is a fit to them.
    """
    sweeps, (names, _) = _Sweeps(function, paths), names_of(problem)
    is_timeless = not HowToAnalyse.of(problem).depends_on_time
    moving, times = sweeps.moving, sweeps.times.numpy()
    lines = sweeps.lines(sweeps.middle, moving)[..., : len(shown)]
    influence = lines.std(1).nan_to_num(0.0)
    # Ranks are coarse, so that of states that play the same part, the first is shown.
    influence = (3 * (influence / influence.amax(0).clamp(min=1e-30)).log()).round()
    pair = sorted(moving[n] for n in influence.amax(1).argsort(descending=True, stable=True)[:2])
    plane, over_time = sweeps.plane(*pair) if len(pair) == 2 else None, cache(sweeps.over_time)
    figure, every = panels(len(shown) * len(pair), len(pair), height=2.9)
    for k, (name, options) in enumerate(shown):
        row, state = every[k * len(pair) : (k + 1) * len(pair)], moving[strongest := influence[:, k].argmax()]
        maps: dict[Axes, tuple[np.ndarray, ...]] = {}
        if is_timeless:
            row[0].plot(sweeps.ranges[:, state].numpy(), lines[strongest, :, k].numpy(), color=BLUE)
            label(row[0], names[state], name)
        else:
            maps[row[0]] = times, sweeps.edges(state), over_time(state)[..., k].numpy()
            band = sweeps.bands[::2, [*range(len(times) - 1), -1], state].T.numpy()
            row[0].plot(times, band, color="white", lw=2, alpha=0.6)  # So that it shows on dark colours too.
            row[0].plot(times, band, "k--", lw=0.9, label=["90% of paths" if len(paths.costs) > 1 else "the path", "_"])
            label(row[0], "time", names[state])
        if plane is not None:
            maps[row[1]] = sweeps.edges(pair[0]), sweeps.edges(pair[1]), plane[..., k].numpy()
            label(row[1], names[pair[0]], names[pair[1]], "" if is_timeless else f"at time {times[sweeps.middle]:.3g}")
        if maps:
            _heat(maps, name, options, totals)
    legend(figure)
    return figure


def _heat(maps: dict[Axes, tuple[np.ndarray, ...]], name: str, options: int, totals: Tensor | None) -> None:
    low, high = (-0.5, options - 0.5) if options else _span([values for *_, values in maps.values()], totals)
    size = max(-low, high)
    if not options and min(-low, high) > _SLIGHT * size:
        colours = ScalarMappable(Normalize(-size, size), "RdBu_r")
    else:
        colours = ScalarMappable(Normalize(low, high), _colours(options) if options else "viridis")
    for axes, (x, y, values) in maps.items():
        axes.pcolormesh(x, y, values, clim=colours.get_clim(), cmap=colours.cmap, rasterized=True)
        axes.locator_params(axis="x", nbins=4)
        axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    _colour_bar(list(maps), colours, name, options).set_ylim(low, high)


def _span(maps: Sequence[np.ndarray], totals: Tensor | None) -> tuple[float, float]:
    """The least and the most to show. A fit strays a little past zero where no path's total does."""
    values = np.concatenate([each[np.isfinite(each)] for each in maps])
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if totals is not None and totals.min() >= 0 > low > -_SLIGHT * high:
        low = 0.0
    if totals is not None and totals.max() <= 0 < high < -_SLIGHT * low:
        high = 0.0
    pad = 0.0 if high - low > 1e-6 * max(-low, high) else 0.1 * abs(high) or 1.0
    return low - pad, high + pad


def distribution(problem: Problem, paths: Paths) -> Exhibit | None:
    values = sign(problem) * paths.costs.numpy()
    low, high = np.quantile(values, [0.002, 0.998])
    if not high - low > 1e-6 * abs(high):
        return None
    figure, (axes,) = panels(1)
    counts, edges = np.histogram(values, bins=60, range=(low, high))
    axes.stairs(100 * counts / len(values), edges, fill=True, color=BLUE, alpha=0.8)
    axes.axvline(values.mean(), color=ORANGE, label="mean of these paths")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    label(axes, value_label(problem), "share of paths, %")
    legend(figure)
    levels, decimals = (1, 5, 25, 50, 75, 95, 99), max(2 - int(np.floor(np.log10(high - low))), 0)
    return Exhibit(
        name="distribution",
        title=f"Distribution of the {'gain' if problem.maximize else 'cost'}",
        caption=f"From {unseen_paths(problem, len(values))}. The table gives percentiles; the picture leaves out the "
        "extremes.",
        figure=figure,
        table={f"{level}%": [Rounded(np.percentile(values, level), f".{decimals}f")] for level in levels},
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
    legend(figure)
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
    legend(figure)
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
    legend(figure)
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
