"""What the reports' figures share."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

BLUE, ORANGE, GREY = "#1f6fb2", "#d9822b", "#555555"
COLOURS = (BLUE, ORANGE, "#2e8b57", "#8e5aa8", "#b3261e")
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
