"""The picture of an ordering policy."""

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from plfeedback import Exhibit, Solution

_PATHS, _NUMBERS, _SHOWN, _RARE = 2048, 1 << 22, 40, 1e-3


def orders(solution: Solution) -> Exhibit:
    steps = solution.settings.time_steps
    paths = solution.simulate(min(_PATHS, max(_NUMBERS // (steps * solution.problem.state_dim), 8)))
    states, placed = paths.states[steps // 2 : -1].cpu(), paths.controls[steps // 2 :, :, 0].cpu()
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)

    pairs, counts = torch.stack([states.sum(2), placed], dim=2).flatten(0, 1).unique(dim=0, return_counts=True)
    common = counts > _RARE * counts.max()
    left.scatter(*pairs[common].T, s=4 + 160 * counts[common] / counts.max(), color="tab:blue", linewidths=0)
    left.set(xlabel="stock plus orders on their way", ylabel="order", title="Orders placed")

    shown = min(_SHOWN, len(placed))
    right.bar(range(shown), states[:shown, 0, 0].numpy(), color="lightgray", label="stock")
    right.plot(range(shown), placed[:shown, 0], ".-", color="tab:blue", label="order")
    right.set(xlabel="period", ylabel="units", title="One run")
    right.margins(y=0.2)
    right.legend(frameon=False, ncols=2, loc="upper right")
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    caption = (
        "A larger dot is a more frequent decision. A base-stock rule would put every dot on one line of slope -1. "
        "Where dots stand above one another, the order also depends on when the stock is due."
    )
    return Exhibit(name="orders", title="Orders", caption=caption, figure=figure, leads=True)
