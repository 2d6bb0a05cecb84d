"""What a battery's policy would bid, by hour and by charge."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from plfeedback import Exhibit
from plfeedback_energy.exhibits.drawing import GREY, held, legend_above, styled
from plfeedback_energy.trading.walk import CHARGES, Walk

_TITLES_AND_MEANINGS = {
    "real_time": (
        "What the policy would bid",
        "The bids move with recent prices, and are shown with none of the day's cycles used.",
    ),
    "day_ahead": (
        "Where the policy's plan would change",
        "The day's volumes are fixed, so these are not limit orders, but the expected prices that would change a plan.",
    ),
}


def bids_exhibit(walked: Walk) -> Exhibit:
    series, contract = walked.dispatch.series, walked.dispatch.contract
    hours, hour_of = np.unique((series.local - series.days).astype("timedelta64[h]").astype(int), return_inverse=True)
    prices = np.array([np.median(series.prices[hour_of == n]) for n in range(len(hours))])
    bids = np.stack([np.median(walked.bids[:, hour_of == n], axis=1) for n in range(len(hours))], axis=2)
    energies = contract.min_energy + CHARGES * (contract.energy - contract.min_energy)
    table = {"Hour": hours.tolist(), "Median price": prices.round(2).tolist()}

    figure, edges = Figure(figsize=(7.5, 3.9), layout="constrained"), np.append(hours, hours[-1] + 1)
    panels, colours = figure.subplots(1, 2, sharey=True), colormaps["viridis"](np.linspace(0.85, 0, len(CHARGES)))
    for axes, side, by_charge in zip(panels, ("Buys under", "Sells over"), bids, strict=True):
        hidden = "_" * (axes is panels[1])  # One legend serves both.
        styled(axes, "" if hidden else f"Price ({series.currency}/MWh)" if series.currency else "Price")
        axes.set(title=side, xlabel="Hour, on the market's clock", xticks=range(0, 25, 6))
        axes.step(edges, held(prices), where="post", color=GREY, ls=":", lw=1, label=f"{hidden}Median price")
        for energy, by_hour, colour in zip(energies, by_charge, colours, strict=True):
            axes.step(
                edges, held(by_hour), where="post", color=colour, lw=1.3, label=f"{hidden}{energy:,.4g} MWh in store"
            )
            table[f"{side}, with {energy:,.4g} MWh in store"] = by_hour.round(2).tolist()
    legend_above(figure)
    title, meaning = _TITLES_AND_MEANINGS[contract.market]
    return Exhibit(
        name="bids",
        title=title,
        caption=f"{meaning} They are medians over the traded days. Between the two prices the battery rests.",
        figure=figure,
        table={
            name: cells for n, (name, cells) in enumerate(table.items()) if n < 2 or (n - 2) % len(CHARGES) % 2 == 0
        },
    )
