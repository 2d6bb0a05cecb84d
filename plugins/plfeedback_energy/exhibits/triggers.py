"""The spot prices at which a policy starts to inject and to withdraw, or to take more than a swing's least."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

from plfeedback import Exhibit, PLFeedbackWarning
from plfeedback.toolkit import run_in_background
from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.assets.inventory import Action
from plfeedback_energy.deal import Deal
from plfeedback_energy.exhibits.drawing import (
    BLUE,
    GROUPED,
    ORANGE,
    dated,
    dates,
    held,
    legend_above,
    panel,
    price_unit,
    styled,
)
from plfeedback_energy.valuation.sample import Decide, Sample
from plfeedback_energy.valuation.wording import labelled

_FLOW = 0.05
"""The share of the day's range of moves that counts as a flow."""
_CHART_DATES, _CHART_LEVELS, _TABLE_LEVELS = 61, 21, 5
_PRICES, _CHART_PRICES = 601, 121
_DATES, _MOST_CHANGES = 122, 400
_NEVER, _ALWAYS = "#d5d5d5", "#c2456b"
_SCANNED = (
    "Always and never refer to prices within three standard deviations. These are the policy's own triggers, from a "
    "scan of prices. Where little money is at stake, they can be well away from the optimal ones."
)


def trigger_prices(deal: Deal, decide: Decide, step: int, levels: Array, surplus: float, factors: Array) -> Array:
    """`(actions, levels)` prices. Zero and infinity mean that the choice is the same at every price scanned.

    The injections so far, which `max_cycles` counts, are each level plus `surplus`. `factors` are the model's scan.
    """
    prices, spots = len(factors), deal.model.gas_price(step, factors) / deal.model.discounts[step]
    starts, used = np.repeat(levels, prices), (levels + surplus).clip(min=0)
    if deal.asset.budget:
        used = used.clip(max=deal.asset.budget.total - deal.asset.budget.need(step, levels))
    with warnings.catch_warnings(action="ignore", category=PLFeedbackWarning):  # The scan leaves the paths on purpose.
        moves = decide(step, starts, np.tile(factors, (len(levels), 1)), np.repeat(used, prices))
    lowest, here, highest = deal.asset.at[step].ends(starts)
    beyond, dust, found = deal.asset.kept[step] * starts + moves - here, 1e-6 * deal.asset.capacity, []
    for action in deal.asset.actions:
        acts = beyond > _FLOW * (highest - here) + dust if action.rises else beyond < _FLOW * (lowest - here) - dust
        acts = acts.reshape(len(levels), prices)
        some = np.where(acts, spots, 0.0).max(1) if action.below else np.where(acts, spots, np.inf).min(1)
        found.append(np.where(acts.all(1), np.inf if action.below else 0.0, some))
    return np.array(found)


def _medians(sample: Sample) -> tuple[Array, Array]:
    """Each date's median inventory, and median surplus of injections over it. Some path holds each."""
    both = sample.levels, sample.injected() - sample.levels
    levels, surplus = (np.quantile(each, 0.5, axis=1, method="nearest") for each in both)
    return levels, surplus


def _listed(deal: Deal) -> Indices:
    """The steps that tables show: the first of each month, or a dozen of a short contract."""
    firsts = np.unique(deal.decisions.months, return_index=True)[1]
    return firsts if len(firsts) > 6 else np.arange(0, deal.steps, -(-deal.steps // 12))


def _scanned(deal: Deal, evenly: int, most_changes: int) -> Indices:
    """The steps to scan: about so many, those that tables show, and those at which the terms or the forward change."""
    forwards, terms = deal.model.forwards, deal.asset.at
    new_terms = [n for n in range(1, deal.steps) if terms[n] is not terms[n - 1]]
    new_prices = np.flatnonzero(np.abs(np.diff(forwards)) > 0.01 * np.abs(forwards[1:])) + 1
    changes = [*new_terms[:most_changes], *(new_prices if len(new_prices) <= most_changes else ())]
    return np.unique([*range(0, deal.steps, -(-deal.steps // evenly)), *_listed(deal), *changes])


def _conditions(deal: Deal) -> str:
    parts = ["the other factors at zero"] * (deal.model.noise_dim > 1)
    parts += ["the index at its forward or its fixing"] * bool(deal.asset.indexation)
    parts += ["as much of max_cycles used as is usual for that inventory"] * deal.asset.budget_binds
    return f", with {' and '.join(parts)}" if parts else ""


@contextmanager
def scanning_triggers(deal: Deal, decide: Decide, sample: Sample) -> Iterator[Callable[[], list[Exhibit]]]:
    """Starts to find trigger prices by date, and gives a function that draws them.

    A spike fades sooner than other moves of the price, so it has triggers of its own.
    """
    (levels, surplus), scans = _medians(sample), {("policy_map", ""): deal.model.scan(_PRICES)}
    if (spikes := deal.model.spike_scan(_PRICES)) is not None:
        scans["spike_triggers", " in a spike"] = spikes

    def by_date(scan: Array) -> Array:
        """Each step shows the latest scan."""
        steps = _scanned(deal, _DATES, _MOST_CHANGES)
        found = np.hstack([trigger_prices(deal, decide, n, levels[n : n + 1], surplus[n], scan) for n in steps])
        return np.repeat(found, np.diff(steps, append=deal.steps), axis=1)

    with run_in_background(lambda: {names: by_date(scan) for names, scan in scans.items()}) as scanned:
        yield lambda: [_triggers(deal, levels, found, *names) for names, found in scanned().items()]


def _triggers(deal: Deal, levels: Array, found: Array, name: str, when: str) -> Exhibit:
    unit, days = price_unit(deal.asset.contract), dates(deal)
    figure, axes = panel(labelled("Spot price", unit))
    shown = np.concatenate([deal.model.forwards, *found])
    shown = shown[(shown > 0) & (shown < np.inf)]
    low, high = 0.9 * shown.min(), 1.1 * shown.max()
    for action, prices, colour in zip(deal.asset.actions, found, (BLUE, ORANGE), strict=False):
        edge, side = held(prices.clip(low, high)), low if action.below else high
        axes.fill_between(days, edge, side, step="post", color=colour, alpha=0.35, linewidth=0, label=action.name)
    axes.plot(days, held(deal.model.forwards), drawstyle="steps-post", color="black", linewidth=1, label="Forward")
    axes.set_ylim(low, high)
    dated(axes)
    legend_above(figure)
    firsts, level = _listed(deal), deal.asset.level_name
    return Exhibit(
        name=name,
        title=f"Trigger prices{when}",
        caption=(
            f"What the policy does at each spot price{when}, on the day's median {level.lower()}{_conditions(deal)}. "
            "In the white band it moves the least that it may, as it does all day in a white stripe. " + _SCANNED
        ),
        figure=figure,
        table=_table(deal, firsts, levels[firsts], found[:, firsts]),
    )


def trigger_chart(deal: Deal, decide: Decide, sample: Sample) -> Exhibit:
    """Trigger prices by date and inventory."""
    firsts, surplus, scan = _listed(deal), _medians(sample)[1], deal.model.scan(_CHART_PRICES)
    steps = _scanned(deal, _CHART_DATES, _CHART_DATES)
    levels = np.linspace(0, deal.asset.capacity, _CHART_LEVELS)
    found = np.full((len(deal.asset.actions), len(levels), len(steps)), np.nan)
    for column, n in enumerate(steps):
        (low, high), slack = np.array(deal.asset.feasible[n]).T[..., None], deal.asset.feasibility.slack
        if (feasible := ((levels >= low - slack) & (levels <= high + slack)).any(0)).any():
            found[:, feasible, column] = trigger_prices(deal, decide, n, levels[feasible], surplus[n], scan)

    listed = np.isin(steps, firsts)[:, None] & (np.arange(len(levels)) % (len(levels) // (_TABLE_LEVELS - 1)) == 0)
    columns, rows = np.nonzero(listed & ~np.isnan(found[0].T))
    level = deal.asset.level_name.lower()
    return Exhibit(
        name="trigger_chart",
        title=f"Trigger prices by date and {level}",
        caption=(
            f"The spot price at which the policy acts{_conditions(deal)}. Blank areas cannot be reached, or break a "
            f"later term. Far from the paths, a network has had little training. {_SCANNED}"
        ),
        figure=_chart(deal, sample, steps, levels, found),
        table=_table(deal, steps[columns], levels[rows], found[:, rows, columns]),
    )


def _chart(deal: Deal, sample: Sample, steps: Indices, levels: Array, found: Array) -> Figure:
    contract, days = deal.asset.contract, dates(deal)
    figure = Figure(figsize=(7.5, 1 + 2.6 * len(found)), layout="constrained")
    panels = figure.subplots(len(found), sharex=True, squeeze=False)[:, 0]
    shown = np.concatenate([deal.model.forwards, found[(found > 0) & (found < np.inf)]])
    low, high = np.percentile(shown, [1, 99]) * (0.99, 1.01)
    mesh = np.append(days[steps], days[-1]), np.array([levels[0], *(levels[:-1] + levels[1:]) / 2, levels[-1]])
    for axes, action, prices in zip(panels, deal.asset.actions, found, strict=True):
        is_price = (prices > 0) & (prices < np.inf)
        always = np.ma.masked_where(is_price | np.isnan(prices), (prices > 0) == action.below)
        axes.pcolormesh(
            *mesh, always.astype(float), cmap=ListedColormap([_NEVER, _ALWAYS]), vmin=0, vmax=1, rasterized=True
        )
        image = axes.pcolormesh(*mesh, np.ma.masked_where(~is_price, prices), norm=LogNorm(low, high), rasterized=True)
        paths = axes.plot(days, np.percentile(sample.levels, [5, 95], axis=1).T, "k--", linewidth=0.9)
        styled(axes, labelled(deal.asset.level_name, contract.units.volume)).grid(visible=False)
        axes.set_title(_title(action), fontsize="medium", loc="left")
    dated(panels[-1])
    bar = figure.colorbar(image, ax=panels, ticks=MaxNLocator(7), format=GROUPED, extend="both")
    bar.ax.yaxis.set_minor_locator(NullLocator())
    bar.set_label(labelled("Spot price", price_unit(contract)), parse_math=False)
    handles, labels = [Patch(color=_ALWAYS), Patch(color=_NEVER), paths[0]], ["Always", "Never", "5% and 95% of paths"]
    figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure


def _table(deal: Deal, steps: Indices, levels: Array, found: Array) -> dict[str, list]:
    contract, unit = deal.asset.contract, price_unit(deal.asset.contract)
    return {
        "Date": [str(deal.decisions.days[n]) for n in steps],
        labelled(deal.asset.level_name, contract.units.volume): levels.tolist(),
        labelled("Forward", unit): [float(deal.model.forwards[n]) for n in steps],
    } | {
        labelled(_title(action), unit): [_cell(action, price) for price in prices.tolist()]
        for action, prices in zip(deal.asset.actions, found, strict=True)
    }


def _title(action: Action) -> str:
    return f"{action.name} {'below' if action.below else 'above'}"


def _cell(action: Action, price: float) -> float | str:
    return float(f"{price:.3g}") if 0 < price < np.inf else "always" if (price > 0) == action.below else "never"
