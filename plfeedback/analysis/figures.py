"""Pictures of simulated paths."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from plfeedback.core.problem import Problem
from plfeedback.simulation.rollout import Paths

_PANELS_OF_A_KIND = 4
_PATHS = 16


def sample_paths(problem: Problem, paths: Paths) -> Figure:
    """The first few states and controls against time, one colour for each path."""
    times = paths.times.cpu().numpy()
    states, controls = (values[:, :_PATHS, :_PANELS_OF_A_KIND].cpu().numpy() for values in paths[1:3])
    panels = [(name, times, states[..., i]) for i, name in enumerate(_names(problem.state_names, "x", states.shape[2]))]
    for i, name in enumerate(_names(problem.control_names, "u", controls.shape[2])):
        panels.append((name, times[:-1], controls[..., i]))
    rows = -(-len(panels) // 2)
    figure = Figure(figsize=(9, 2.4 * rows), dpi=80)
    figure.subplots_adjust(left=0.1, right=0.98, top=1 - 0.1 / rows, bottom=0.22 / rows, hspace=0.4, wspace=0.28)
    for index, (name, dates, values) in enumerate(panels):
        axes = figure.add_subplot(rows, 2, index + 1)
        axes.plot(dates, values, linewidth=0.8)
        axes.set_ylabel(name, parse_math=False)
        axes.set_xlabel("time")
    return figure


def _names(given: Sequence[str] | None, letter: str, count: int) -> Sequence[str]:
    return given[:count] if given else [f"{letter}[{i}]" for i in range(count)]
