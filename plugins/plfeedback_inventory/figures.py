"""The picture of an ordering policy."""

import numpy as np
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

    # Complex numbers sort as pairs, and many times faster than rows do.
    pairs, counts = np.unique(torch.complex(states.sum(2), placed).numpy(), return_counts=True)
    common = counts > _RARE * counts.max()
    shares = 100 * counts[common] / counts.sum()
    area = 160 / shares.max()
    dots = left.scatter(pairs.real[common], pairs.imag[common], s=4 + area * shares, color="tab:blue", linewidths=0)
    key = dots.legend_elements("sizes", num=3, func=lambda size: (size - 4) / area, fmt="{x:.2g}%", color="0.5")
    left.legend(*key, title="of periods", loc="upper right")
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


def reorder_rule(solution: Solution) -> Exhibit:
    steps = solution.settings.time_steps
    paths = solution.simulate(min(_PATHS, max(_NUMBERS // steps, 8)))
    stocks, controls = paths.states[steps // 2 : -1, :, 0].cpu(), paths.controls[steps // 2 :].cpu()
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)

    seen = torch.arange(stocks.min().item(), stocks.max().item() + 1)
    left.plot(seen, seen + solution.policy(0.0, seen[:, None]).cpu().prod(1), ".", color="tab:blue", markersize=4)
    left.set(xlabel="stock before the order", ylabel="stock after it", title="The rule")

    shown = min(_SHOWN, len(stocks))
    stock, ordered = stocks[:shown, 0], controls[:shown, 0].prod(1)
    right.bar(range(shown), stock, color="lightgray", label="stock")
    right.bar(range(shown), ordered, bottom=stock, width=0.4, color="tab:blue", label="order")
    right.set(xlabel="period", ylabel="units", title="One run")
    right.use_sticky_edges = False
    right.margins(y=0.2)
    right.legend(frameon=False, ncols=2, loc="upper right")
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    caption = (
        "Dots on the diagonal are stocks at which nothing is ordered. The optimal rule orders at or below one level, "
        "and always up to another, which shows as a flat line. Training is not told of that form."
    )
    return Exhibit(name="rule", title="The ordering rule", caption=caption, figure=figure, leads=True)
