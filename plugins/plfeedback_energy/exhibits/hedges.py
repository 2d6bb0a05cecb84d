"""The hedges, and the distribution of profit with and without them. Both are drawn from a valuation's plain data."""

from typing import Any

import numpy as np
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from plfeedback import Exhibit
from plfeedback.toolkit import Rounded
from plfeedback_energy.contracts.base import Units
from plfeedback_energy.exhibits.drawing import BLUE, GREY, GROUPED, ORANGE, dated, legend_above, panel, styled
from plfeedback_energy.valuation.result import Valuation
from plfeedback_energy.valuation.wording import labelled, rounded, strategy_name

_BINS = 80
_COLUMNS = {"mean": "Mean", "mean_stderr": "Standard error", "deviation": "Deviation", "quantile_5": "5% quantile"}


def hedges(valuation: Valuation, units: Units, capacity: float) -> Exhibit:
    """Each product is a bar over its days, so that its area is its volume."""
    volumes, errors, products = valuation.hedges, valuation.hedges_stderr, valuation.hedge_products
    firsts, lasts, prices = ([products[name][key] for name in volumes] for key in ("first_day", "last_day", "price"))
    starts, stops = date2num(np.array(firsts, "datetime64[D]")), date2num(np.array(lasts, "datetime64[D]")) + 1
    figure, axes = panel(labelled("Sold a day", units.volume))
    daily = np.array(list(volumes.values())) / (stops - starts)
    for label, colour, side in (("Sell", ORANGE, daily > 0), ("Buy", BLUE, daily < 0)):
        if side.any():
            style: dict[str, Any] = {"align": "edge", "color": colour, "alpha": 0.7, "edgecolor": "white"}
            axes.bar(starts[side], daily[side], (stops - starts)[side], label=label, **style)
    if daily.any():
        legend_above(figure)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_xlim(starts.min(), stops.max())
    dated(axes)
    table = {"Product": list(volumes), "First day": firsts, "Last day": lasts, "Price": [*map(Rounded, prices)]}
    table |= {labelled("Volume to sell", units.volume): rounded(volumes.values(), capacity)}
    return Exhibit(
        name="hedges",
        title="Hedges in the quoted products",
        caption=(
            "Sell a positive volume and buy a negative one. Each delivers evenly over its days, and is not discounted. "
            "With these hedges, a small move in any quote leaves the value as it is. "
            "Days that no product covers have no hedge."
        ),
        figure=figure,
        table=table | ({"Standard error": rounded(errors.values(), capacity)} if any(errors.values()) else {}),
    )


def profits(outcomes: dict[str, dict], period: int | None, intrinsic: float, units: Units, size: float) -> Exhibit:
    """A histogram for each way of hedging, on one scale of money."""
    figure = Figure(figsize=(7.5, 2 + 1.1 * len(outcomes)), layout="constrained")
    rows = figure.subplots(len(outcomes), sharex=True, squeeze=False)[:, 0]
    percentiles = np.array([each["percentiles"] for each in outcomes.values()])
    low, high = percentiles[:, 1].min(), percentiles[:, 99].max()
    margin = 0.01 * (high - low) or 1.0  # Many paths can share the least profit.
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    names = [strategy_name(name, period) for name in outcomes]
    for axes, name, outcome, points in zip(rows, names, outcomes.values(), percentiles, strict=True):
        shares = np.diff(np.interp(edges, points, range(101)))
        styled(axes, "Paths (%)").stairs(shares, edges, fill=True, color=BLUE, alpha=0.7)
        axes.set_title(name, loc="left", fontsize="medium")
        marks = {"Mean": (outcome["mean"], "black"), "5% quantile": (outcome["quantile_5"], GREY)}
        for label, (place, colour) in (marks | {"Intrinsic": (intrinsic, ORANGE)}).items():
            style = "--" if colour == GREY else "-"
            axes.axvline(place, color=colour, ls=style, linewidth=1.2, label=label if axes is rows[0] else "_")
    rows[-1].set_xlabel(labelled("Discounted profit", units.currency), parse_math=False)
    rows[-1].xaxis.set_major_formatter(GROUPED)
    rows[-1].locator_params(axis="x", nbins=6)
    legend_above(figure)
    columns = _COLUMNS | (
        {"spread_paid": "Spread on hedges"} if any(x["spread_paid"] for x in outcomes.values()) else {}
    )
    table = {
        labelled(label, units.currency): rounded((x[key] for x in outcomes.values()), size)
        for key, label in columns.items()
    }
    losing = [Rounded(100 * each["share_losing"], ".1f") for each in outcomes.values()]
    settles = " On each of its days, a hedge pays its price less that day's spot price." * (len(outcomes) > 1)
    return Exhibit(
        name="distribution",
        title="Profit with and without hedges" if len(outcomes) > 1 else "Profit without a hedge",
        caption=f"From {outcomes['unhedged']['paths']:,} fresh paths, on which the gas trades at spot.{settles}",
        figure=figure,
        table={"Hedges": names} | table | {"Paths that lose (%)": losing},
    )
