"""The figure that shows how well the model fits."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import PercentFormatter, ScalarFormatter

from plfeedback import InputError
from plfeedback_energy.calibration.diagnostics import Waves, annual_waves, comparison, innovations, term_structure
from plfeedback_energy.calibration.fitting import Fit
from plfeedback_energy.calibration.history import CurveHistory, History


def save_plot(history: History, fit: Fit, path: Path) -> None:
    waves = annual_waves(history, fit)
    rows = comparison(history, fit) if isinstance(history, CurveHistory) else {}
    layout: Any = [["along", "waves"], ["moves", "moves"]] if waves else [["along", "moves"]]
    layout = [*[["spreads", "spreads"]] * bool(rows), *layout]
    figure = Figure(figsize=(10, 0.6 + 3.1 * len(layout)), layout=ConstrainedLayoutEngine(h_pad=0.12))
    figure.suptitle("Fitted: " + ", ".join(f"{name} {value:.3g}" for name, value in fit.parameters.items()), wrap=True)
    panels = figure.subplot_mosaic(layout)
    left, right = panels["along"], panels["moves"]
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    if rows:
        _draw_comparison(panels["spreads"], rows)
    if waves:
        _draw_waves(panels["waves"], waves, fit)

    curve = term_structure(history, fit)
    left.plot(curve.horizon, curve.observed, "o", color="tab:blue", label="history")
    left.plot(curve.horizon, curve.model, ".-", color="tab:orange", label="model")
    if isinstance(history, CurveHistory):
        left.set(title="Volatility along the curve", xlabel="months to delivery")
        left.locator_params(axis="x", integer=True)
    else:
        left.set(title="Volatility by holding period", xlabel="days held", xscale="log")
        left.xaxis.set_major_formatter(ScalarFormatter())
    left.set(ylabel="annualised volatility", ylim=(0, 1.1 * max([*curve.observed, *curve.model], default=1)))
    left.yaxis.set_major_formatter(PercentFormatter(1))
    left.legend(loc="lower left")

    right.plot(history.steps.end, innovations(history, fit), ".", markersize=3, color="tab:blue")
    right.axhspan(-1.96, 1.96, color="tab:orange", alpha=0.25, linewidth=0, label="95% under the model")
    moved = "nearest contract" if isinstance(history, CurveHistory) else "spot price"
    right.set(title=f"Moves of the {moved}", ylabel="standard deviations")
    right.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    right.margins(y=0.15)
    right.legend(loc="upper right", frameon=False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Pass --plot with another path.") from None


def _draw_comparison(axes: Axes, rows: dict[str, dict[str, float]]) -> None:
    names, places = list(next(iter(rows.values()))), np.arange(len(rows))
    for k, (name, colour) in enumerate(zip(names, ["tab:blue", "tab:orange", "0.35", "0.6", "0.8"], strict=False)):
        shift, heights = 0.8 * ((k + 0.5) / len(names) - 0.5), [row[name] for row in rows.values()]
        bars = axes.bar(places + shift, heights, 0.8 / len(names), color=colour, label=name)
        axes.bar_label(bars, fmt=lambda height: f"{100 * height:.0f}", fontsize=8)
    axes.set_xticks(places, [label.replace(" against", "\nagainst") for label in rows])
    axes.set(title="Volatility of prices and of spreads", ylabel="annualised volatility")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.margins(y=0.2)
    axes.legend(loc="upper center", ncols=len(names))


def _draw_waves(axes: Axes, waves: Waves, fit: Fit) -> None:
    axes.plot(waves.peak, waves.observed, "o", color="tab:blue", label="history")
    if not fit.seasonal_left_out:
        axes.plot(waves.peak, waves.model, ".-", color="tab:orange", label="seasonal factor and noise")
    axes.plot(waves.peak, waves.noise, "--", color="tab:gray", label="noise alone")
    axes.set(
        title="Volatility of an annual wave along the curve",
        xlabel="month in which the wave peaks",
        ylabel="annualised volatility",
    )
    axes.set_xticks(range(1, 13), "JFMAMJJASOND")
    axes.set_ylim(0, 1.1 * max([*waves.observed, *waves.model], default=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="best")
