"""The figures and tables of one run of a storage or a swing."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from plfeedback import Exhibit
from plfeedback.toolkit import SampleMean, sample_mean
from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts.base import Units
from plfeedback_energy.deal import Deal
from plfeedback_energy.exhibits.drawing import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    by_months,
    dated,
    dates,
    fan,
    held,
    legend_above,
    panel,
    price_unit,
)
from plfeedback_energy.exhibits.hedges import hedges, profits
from plfeedback_energy.exhibits.triggers import scanning_triggers, trigger_chart
from plfeedback_energy.notes import ABOUT_INPUTS
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.hedging import described
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.policies import deal_of, fresh_sample, rule_of
from plfeedback_energy.valuation.result import Valuation
from plfeedback_energy.valuation.sample import Sample
from plfeedback_energy.valuation.wording import (
    all_notes,
    both_ranges,
    changes,
    first_action,
    headline,
    labelled,
    money_size,
    range_of_optimum,
    rounded,
)

if TYPE_CHECKING:
    from plfeedback import Solution


def run_exhibits(solution: "Solution") -> list[Exhibit]:
    """A run without a stored valuation has no bounds, and takes its risks from fewer paths."""
    deal, valuation = deal_of(solution), Valuation.stored(solution)
    policy = valuation.policy if valuation else "network"
    sample, units, capacity = fresh_sample(solution, policy), deal.asset.contract.units, deal.asset.capacity
    if valuation:
        deltas = sample_means(valuation.deltas, valuation.deltas_stderr)
        slopes = sample_means(valuation.sensitivities, valuation.sensitivities_stderr)
        intrinsic = valuation.intrinsic
        levels = deal.asset.levels_of(list(valuation.intrinsic_schedule.values()))
    else:
        deltas, slopes = risk.means(deal, [sample])
        intrinsic, levels, *_ = best_schedule(deal)
    size = money_size(valuation, deal) if valuation else max(abs(sample.profits(deal).mean()), 1e-3 * capacity)
    if not deal.model.noise_dim:
        overview, choices = _overview(deal, sample, levels), [_schedule(deal, sample)]
    else:
        decide = rule_of(solution, policy)
        outcomes = (valuation and valuation.profits) or {"unhedged": described(sample.profits(deal))}
        with scanning_triggers(deal, decide, sample) as triggers:
            overview, chart = _overview(deal, sample, levels), trigger_chart(deal, decide, sample)
            spread = profits(outcomes, valuation.rebalancing_period if valuation else None, intrinsic, units, size)
            choices = [*triggers(), chart, spread]
    if valuation and valuation.hedges:
        choices.append(hedges(valuation, units, capacity))
    return [
        *([valuation_table(valuation, deal, solution)] if valuation else []),
        *([_change(valuation, deal)] if valuation and valuation.change else []),
        *overview,
        *choices,
        delta_bars(deltas, units, capacity),
        *([sensitivity_table(slopes, deal, size)] if slopes else []),
    ]


def _overview(deal: Deal, sample: Sample, intrinsic_levels: Array) -> list[Exhibit]:
    return [_curve(deal, sample), _inventory(deal, sample, intrinsic_levels), volumes(deal, sample)]


def sample_means(values: dict[str, float], errors: dict[str, float]) -> dict[str, SampleMean]:
    return {name: SampleMean(value, errors[name]) for name, value in values.items()}


def valuation_table(valuation: Valuation, deal: Deal, solution: "Solution") -> Exhibit:
    size = money_size(valuation, deal)
    labels, amounts, errors, sources = zip(*valuation.lines(), strict=True)
    table = {"Measure": labels, labelled("Amount", deal.asset.contract.units.currency): rounded(amounts, size)}
    table |= {} if valuation.is_certain else {"Standard error": rounded(errors, size)}
    return Exhibit(
        name="valuation",
        title="Valuation",
        caption=" ".join(both_ranges(valuation, size)),
        details=[range_of_optimum(valuation, deal), first_action(valuation, deal)],
        notes=all_notes(valuation, (each for each in valuation.findings if each.code in ABOUT_INPUTS), solution.notes),
        table=table | {"From": sources},
        leads=True,
        answer=headline(valuation, size),
    )


def _change(valuation: Valuation, deal: Deal) -> Exhibit:
    labels, amounts, meanings = zip(*changes(valuation, deal), strict=True)
    parts, money = [label.replace("  ", "Rest: ") for label in labels], rounded(amounts, money_size(valuation, deal))
    return Exhibit(
        name="change",
        title=f"Change since {(valuation.change or {})['since']}",
        caption="The parts are differences of values on the grid, so they carry no sampling error.",
        table={"Part": parts, labelled("Amount", deal.asset.contract.units.currency): money, "Is": meanings},
        leads=True,
    )


def _curve(deal: Deal, sample: Sample) -> Exhibit:
    unit, days = price_unit(deal.asset.contract), dates(deal)
    figure, axes = panel(labelled("Price", unit))
    if deal.model.noise_dim:
        fan(axes, days, held(sample.spots(deal)), BLUE, "Spot, {}% to {}%", step="post")
    axes.plot(days, held(deal.model.forwards), drawstyle="steps-post", color="black", linewidth=1.3, label="Forward")
    dated(axes)
    legend_above(figure)
    totals, counts = (risk.by_month(deal, each) for each in (deal.model.forwards, np.ones(deal.steps)))
    return Exhibit(
        name="curve",
        title="Forward curve",
        caption="The forward price of each decision. The table averages it over each month.",
        figure=figure,
        table={"Month": list(totals), labelled("Forward", unit): [float(totals[m] / counts[m]) for m in totals]},
    )


def _inventory(deal: Deal, sample: Sample, intrinsic_levels: Array) -> Exhibit:
    contract, days = deal.asset.contract, dates(deal)
    figure, axes = panel(labelled(deal.asset.level_name, contract.units.volume), height=3.9)
    if deal.model.noise_dim:
        fan(axes, days, sample.levels, BLUE, "{}% to {}% of paths")
        axes.plot(days, np.median(sample.levels, axis=1), color=BLUE, label="Median")
    axes.plot(days, intrinsic_levels, color=ORANGE, label="Intrinsic schedule")
    ends = np.array([(union[0][0], union[-1][1]) for union in deal.asset.feasible])
    axes.plot(days, ends, color=GREY, linestyle="--", linewidth=0.9, label=["Feasible range", "_"])
    label = "Dated limits"
    for limit in deal.asset.terms.windows[1:]:
        during = date2num([limit.first, limit.last]).clip(days[0], days[-1])
        for level, marker in ((limit.min, "^"), (limit.max, "v")):
            if level is not None and level <= deal.asset.capacity:
                axes.plot(during, [level, level], color=RED, marker=marker, label=label)
                label = "_"
    _shade_closures(axes, deal)
    dated(axes)
    legend_above(figure)
    return Exhibit(
        name="fans",
        title=deal.asset.level_name,
        caption="No schedule that meets every term leaves the feasible range. A limit points to the side it allows.",
        figure=figure,
    )


def _shade_closures(axes: Axes, deal: Deal) -> None:
    """A strip along the bottom for the days without injection, and one for those without withdrawal."""
    sides = ((deal.asset.move_name.lower(), BLUE), ("withdrawal", ORANGE))[: len(deal.asset.actions)]
    for side, (name, colour) in enumerate(sides):
        closed = np.array([not any((step.injection, step.withdrawal)[side].volumes) for step in deal.asset.at])
        if closed.any() and not closed.all():
            low = 0.02 * side
            strip: dict[str, Any] = {"step": "post", "transform": axes.get_xaxis_transform(), "linewidth": 0}
            axes.fill_between(dates(deal), low, low + 0.02 * held(closed), color=colour, label=f"No {name}", **strip)


def volumes(deal: Deal, sample: Sample) -> Exhibit:
    unit = deal.asset.contract.units.volume
    figure, axes = panel(labelled("Volume", unit))
    table: dict[str, list] = {}
    sides = zip(("Bought", "Sold"), deal.asset.traded(sample.moves), (-0.2, 0.2), (BLUE, ORANGE), strict=True)
    for name, traded, shift, colour in sides:
        monthly = risk.by_month(deal, traded)
        means, errors, _ = zip(*map(sample_mean, monthly.values()), strict=True)
        axes.bar(np.arange(len(means)) + shift, means, width=0.4, color=colour, label=name)
        table |= {"Month": list(monthly), labelled(name, unit): rounded(means, deal.asset.capacity)}
        table |= {f"{name}, standard error": rounded(errors, deal.asset.capacity)} if deal.model.noise_dim else {}
    by_months(axes, table["Month"])
    legend_above(figure)
    return Exhibit(
        name="volumes",
        title="Expected volumes bought and sold",
        caption="Means over paths, with fuel. Purchases and sales are never netted: one month can expect both.",
        figure=figure,
        table=table,
    )


def _schedule(deal: Deal, sample: Sample) -> Exhibit:
    figure, axes = panel(labelled(f"{deal.asset.move_name} a day", deal.asset.contract.units.volume))
    daily = held(sample.moves[:, 0]) * deal.steps / deal.decisions.delivery.days
    sides = [(daily.clip(min=0), BLUE)] + [(daily.clip(max=0), ORANGE)] * (deal.asset.move_range[0] < 0)
    for action, (moves, colour) in zip(deal.asset.actions, sides, strict=False):
        axes.fill_between(dates(deal), moves, step="post", color=colour, linewidth=0, label=action.name)
    dated(axes)
    legend_above(figure)
    caption = "Prices are certain, so the policy is a schedule."
    return Exhibit(name="policy_map", title="Schedule", caption=caption, figure=figure)


def delta_bars(deltas: dict[str, SampleMean], units: Units, capacity: float) -> Exhibit:
    label = labelled("Delta", units.volume)
    means, errors = np.array([each[:2] for each in deltas.values()]).T
    figure, axes = panel(label)
    colours = [ORANGE if mean > 0 else BLUE for mean in means]
    axes.bar(range(len(means)), means, yerr=1.96 * errors if errors.any() else None, color=colours, width=0.7)
    axes.axhline(0, color="black", linewidth=0.8)
    by_months(axes, list(deltas))
    table: dict[str, list] = {"Month": list(deltas), label: rounded(means, capacity)}
    return Exhibit(
        name="deltas",
        title="Monthly deltas",
        caption="The gain in expected profit if every forward price of a month rises by one. Deltas are discounted.",
        figure=figure,
        table=table | ({"Standard error": rounded(errors, capacity)} if errors.any() else {}),
    )


def sensitivity_table(slopes: dict[str, SampleMean], deal: Deal, size: float) -> Exhibit:
    currency = deal.asset.contract.units.currency
    rises, labels = zip(*(deal.model.quoted_rises[name] for name in slopes), strict=True)
    means, errors = (rounded(row, size) for row in np.array([each[:2] for each in slopes.values()]).T * rises)
    return Exhibit(
        name="sensitivities",
        title="Sensitivities to the model",
        caption="Derivatives of the expected profit, with the forward curve held still.",
        table={"Change": labels, labelled("Gain", currency): means, "Standard error": errors},
    )
