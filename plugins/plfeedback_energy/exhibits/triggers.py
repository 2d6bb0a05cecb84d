"""The spot prices at which a policy starts to inject and to withdraw."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from plfeedback import Exhibit
from plfeedback_energy.exhibits.drawing import BLUE, ORANGE, dated, dates, held, legend_above, panel, price_unit
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.appraisal import deal_of
from plfeedback_energy.valuation.sample import Sample, learned
from plfeedback_energy.valuation.wording import labelled

if TYPE_CHECKING:
    from plfeedback import Solution

_PRICES = 601
_DEVIATIONS = 3.0
_FLOW = 0.05
"""The share of the largest rate that counts as a flow."""


class Triggers(NamedTuple):
    """One of each for every step. Zero and infinity mean that the choice is the same at every price scanned."""

    levels: Array
    inject_below: Array
    withdraw_above: Array


def trigger_prices(solution: "Solution", sample: Sample) -> Triggers:
    """Scan the spot price at each step's median inventory, by moving the short factor if there is one."""
    deal, decide = deal_of(solution), learned(solution)
    axis = 0 if deal.model.short_vol else 1
    factors = np.zeros((_PRICES, 2))
    factors[:, axis] = (
        np.linspace(-1, 1, _PRICES) * _DEVIATIONS * deal.model.covariance(deal.times[-1])[axis, axis] ** 0.5
    )
    # An inventory that some path holds, since one between two paths may be infeasible.
    levels = np.quantile(sample.levels[:-1], 0.5, axis=1, method="nearest")
    least_in, least_out = (_FLOW * max(rate.volumes) for rate in (deal.reach.injection, deal.reach.withdrawal))
    found = []
    for n, level in enumerate(levels):
        moves = decide(n, np.full(_PRICES, level), factors)
        spots = deal.forwards[n] * np.exp(factors[:, axis] - deal.variances[n] / 2)
        injects, withdraws = moves > least_in, moves < -least_out
        below = np.inf if injects.all() else spots[injects].max(initial=0.0)
        found.append((below, 0.0 if withdraws.all() else spots[withdraws].min(initial=np.inf)))
    return Triggers(levels, *np.array(found).T)


def triggers(solution: "Solution", sample: Sample) -> Exhibit:
    deal, found = deal_of(solution), trigger_prices(solution, sample)
    unit, days = price_unit(deal.contract), dates(deal)
    figure, axes = panel(labelled("Spot price", unit))
    shown = np.concatenate([deal.forwards, found.inject_below, found.withdraw_above])
    shown = shown[(shown > 0) & (shown < np.inf)]
    low, high = 0.9 * shown.min(), 1.1 * shown.max()
    for prices, side, colour, label in (
        (found.inject_below, low, BLUE, "Inject"),
        (found.withdraw_above, high, ORANGE, "Withdraw"),
    ):
        edge = held(prices.clip(low, high))
        axes.fill_between(days, edge, side, step="post", color=colour, alpha=0.35, linewidth=0, label=label)
    axes.plot(days, held(deal.forwards), drawstyle="steps-post", color="black", linewidth=1, label="Forward")
    axes.set_ylim(low, high)
    dated(axes)
    legend_above(figure)

    def cell(price: float, always: float) -> float | str:
        return round(price, 4) if 0 < price < np.inf else "always" if price == always else "never"

    firsts = np.unique(deal.months, return_index=True)[1]
    return Exhibit(
        name="policy_map",
        title="Trigger prices",
        caption=(
            "What the policy does at each spot price, on the day's median inventory and with the long factor at zero. "
            "In the white band it waits. Always and never refer to prices within three standard deviations."
        ),
        figure=figure,
        table={
            "Date": [str(deal.days[n]) for n in firsts],
            labelled("Inventory", deal.contract.units.volume): found.levels[firsts].tolist(),
            labelled("Forward", unit): deal.forwards[firsts].tolist(),
            labelled("Inject below", unit): [cell(price, np.inf) for price in found.inject_below[firsts].tolist()],
            labelled("Withdraw above", unit): [cell(price, 0.0) for price in found.withdraw_above[firsts].tolist()],
        },
    )
