"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts.base import Contract

if TYPE_CHECKING:  # A battery's report needs no torch.
    from plfeedback_energy.deal import Deal

BLUE, ORANGE, GREY, RED = "#1f6fb2", "#d9822b", "#555555", "#b3261e"
_LETTERS_A_ROW, _LETTERS_A_SWATCH = 110, 9
GROUPED = FuncFormatter(lambda number, _: f"{number + 0.0:,.10g}")


def panel(label: str, height: float = 3.4) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.5, height), layout="constrained")
    return figure, styled(figure.add_subplot(), label)


def styled(axes: Axes, label: str) -> Axes:
    axes.set_ylabel(label, parse_math=False)
    axes.yaxis.set_major_formatter(GROUPED)
    axes.locator_params(axis="y", nbins=6, steps=[1, 2, 5, 10])
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
    axes.set_axisbelow(True)
    return axes


def fan(axes: Axes, times: Array, values: Array, colour: str, label: str = "_", **style: Any) -> None:
    """Shades the middle 90% and 50% of `(times, paths)` values. `label` is formatted with each band's percentiles."""
    for low, high, shade in ((5, 95, 0.15), (25, 75, 0.3)):
        under, over = np.percentile(values, [low, high], axis=1)
        axes.fill_between(times, under, over, color=colour, alpha=shade, lw=0, label=label.format(low, high), **style)


def legend_above(figure: Figure) -> None:
    """In one row, if that fits."""
    labels = [label for axes in figure.axes for label in axes.get_legend_handles_labels()[1]]
    fits = sum(len(label) + _LETTERS_A_SWATCH for label in labels) <= _LETTERS_A_ROW
    figure.legend(loc="outside upper center", ncols=max(len(labels), 1) if fits else 3, frameon=False, fontsize="small")


def dates(deal: "Deal") -> Array:
    """The `steps + 1` dates of a deal, on matplotlib's scale."""
    delivery = deal.decisions.delivery
    return date2num(delivery.first_day) + np.linspace(0, delivery.days, deal.steps + 1)


def dated(axes: Axes, ticks: int = 13) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=ticks)
    axes.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, show_offset=False)
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"  # A day's number alone does not say which month.
    axes.xaxis.set_major_formatter(formatter)
    axes.margins(x=0.01)


def by_months(axes: Axes, months: list[str]) -> None:
    stride = -(-len(months) // 18)
    axes.set_xticks(range(0, len(months), stride), months[::stride], rotation=45, ha="right", rotation_mode="anchor")


def price_unit(contract: Contract) -> str:
    units = contract.units
    return f"{units.currency}/{units.volume}" if units.currency and units.volume else units.currency


def held(values: Array) -> Array:
    """One value a step, with the last repeated, for drawing each through its step."""
    return np.concatenate([values, values[-1:]])
