"""The published pictures of radial and hjb."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.patches import Annulus, Circle

from plfeedback import Exhibit, Solution

_BLUE = "#1f6fb2"
_EDGE, _CELLS = 2.0, 32


def radial_paths_and_value(solution: Solution, reachable: tuple[float, float]) -> Exhibit:
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    inner, outer = reachable
    left.add_patch(Annulus((0, 0), outer, outer - inner, color="#f7d6e0", label="reachable set"))
    left.add_patch(Circle((0, 0), 1, fill=False, color=_BLUE, linewidth=1.5, label="target"))
    for n, radius in enumerate(np.linspace(0.1, 2.0, 10)):
        angle = n * math.pi * (3 - math.sqrt(5))  # The golden angle keeps the starts apart.
        path = solution.simulate(1, at=[radius * math.cos(angle), radius * math.sin(angle)], seed=n).states[:, 0].cpu()
        left.plot(*path.T, color=f"C{n}", linewidth=0.9)
        left.plot(*path[0], "o", *path[-1], "x", color=f"C{n}", markersize=5)
    for marker, text in (("o", "start"), ("x", "end")):
        left.plot([], [], marker, color="0.3", markersize=5, label=text)
    figure.legend(loc="outside upper left", ncols=4, frameon=False, fontsize="small")

    centres, values = _value_by_cell(solution)
    levels = [0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0, 1.5, 2.5]
    contours = right.contourf(centres, centres, values.T, levels, norm=BoundaryNorm(levels, 256), cmap="viridis")
    right.add_patch(Circle((0, 0), 1, fill=False, color="white", linewidth=0.8))
    figure.colorbar(contours, ax=right, label="value", ticks=levels, format="%g", shrink=0.85)
    for axes, edge in ((left, 2.2), (right, _EDGE)):
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal", xlabel="x₁", ylabel="x₂")
        axes.set(xticks=range(-2, 3), yticks=range(-2, 3))
    caption = (
        "Left: paths run from a dot to a cross. Only those that start in the reachable set can end on the target. "
        "Right: the policy's value at time 0, averaged over small cells. "
        f"Scheme {solution.settings.scheme}, {solution.settings.time_steps} steps."
    )
    return Exhibit(name="paths_and_value", title="Paths and value", caption=caption, figure=figure)


def _value_by_cell(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The mean cost of the paths that start in each cell, near enough to the origin."""
    edges, (totals, counts) = np.linspace(-_EDGE, _EDGE, _CELLS + 1), np.zeros((2, _CELLS, _CELLS))
    for seed in range(4):
        paths = solution.simulate(max(2**19 // max(solution.settings.time_steps, 32), 64), seed=seed)
        across, up = paths.states[0].cpu().numpy().T
        totals += np.histogram2d(across, up, bins=edges, weights=paths.costs.cpu().numpy())[0]
        counts += np.histogram2d(across, up, bins=edges)[0]
    centres = (edges[1:] + edges[:-1]) / 2
    unknown = (counts == 0) | (np.hypot(*np.meshgrid(centres, centres)) > 2.35)
    return centres, np.ma.masked_array(totals / np.maximum(counts, 1), unknown)


def hjb_control_norms(rows: Sequence[Sequence[Solution]]) -> Exhibit:
    """One panel for each solution, in these rows."""
    figure = Figure(figsize=(7.5, 0.4 + 2.6 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, sharex=True, sharey=True)
    for axes, solution in zip(grid.flat, (solution for row in rows for solution in row), strict=True):
        problem, times = solution.problem, torch.linspace(0, 1, 33)
        points = torch.tensor([0.75, 1.0, 1.25, 1.5]).outer(torch.ones(problem.state_dim))
        learned = torch.stack([solution.policy(t, points).cpu() for t in times]).norm(dim=2)
        exact = np.linalg.norm([np.asarray(problem.exact_control(t, points)) for t in times], axis=2)
        for n, point in enumerate(points):
            axes.plot(times, exact[:, n], color=f"C{n}", linewidth=1, label=f"ξ = {point[0]:g}")
            axes.plot(times, learned[:, n], ".", color=f"C{n}", markersize=4)
        axes.set_title(f"{solution.settings.scheme}, {solution.settings.time_steps} steps", fontsize="medium")
        axes.set(xlabel="time", ylabel="norm of the control")
        axes.spines[["top", "right"]].set_visible(False)
        axes.label_outer()
    for style, text in (("-", "exact"), (".", "learned")):
        grid.flat[0].plot([], [], style, color="0.3", linewidth=1, label=text)
    key = grid.flat[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside upper center", ncols=6, frameon=False, fontsize="small")
    caption = "At states whose coordinates all equal ξ. Lines are the exact control, and dots the learned one."
    return Exhibit(name="control_norm", title="Learned and exact control", caption=caption, figure=figure)
