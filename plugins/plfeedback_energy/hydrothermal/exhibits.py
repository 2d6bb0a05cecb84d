"""The picture of a run: each region's reservoirs, and what is burnt or left unmet."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from plfeedback import Exhibit, Solution
from plfeedback_energy.exhibits.drawing import BLUE, GREY, ORANGE, fan, legend_above, styled
from plfeedback_energy.hydrothermal.system import REGIONS, System

_PATHS = 1024


def operation(solution: Solution, system: System, shortfall: Callable[[Tensor, Tensor], Tensor]) -> Exhibit:
    times, states, controls, _ = solution.simulate(_PATHS, seed=solution.settings.seed)
    stored = (100 * states[1:, :, :4] / system.storage_limit).cpu().numpy()
    left = torch.stack([shortfall(t, u) for t, u in zip(times, controls, strict=False)]).cpu().numpy() / 1000
    years, figure = times[1:].cpu().numpy() / 12, Figure(figsize=(9, 7.5), layout="constrained")
    rows = figure.subplots(len(REGIONS), 2, sharex=True)
    for n, (region, row) in enumerate(zip(REGIONS, rows, strict=True)):
        for axes, values, colour in zip(row, (stored, left), (BLUE, ORANGE), strict=True):
            hidden = "_" * (axes is not rows[0][0])  # One key serves all.
            fan(axes, years, values[..., n], colour, hidden + "{}% to {}% of paths")
            median = np.median(values[..., n], axis=1)
            styled(axes, region * (colour == BLUE)).plot(
                years, median, color=colour, linewidth=1.2, label=f"{hidden}Median"
            )
        capacity = float(system.most_thermal[n]) / 1000
        row[1].axhline(capacity, color=GREY, linewidth=0.8, linestyle="--", label=None if n else "Thermal capacity")
    rows[0][0].set_title("Stored energy, % of the limit", fontsize="medium")
    rows[0][1].set_title("Thermal output and deficit, thousands", fontsize="medium")
    for axes in rows[-1]:
        axes.set_xlabel("years")
    legend_above(figure)
    caption = (
        f"The median, the middle 50% and the middle 90% of {_PATHS:,} fresh paths. Above the thermal capacity, demand "
        "goes unmet. Reservoirs are drawn down towards the end, where water is worth nothing."
    )
    return Exhibit(name="fans", title="Reservoirs and thermal plants", caption=caption, figure=figure)
