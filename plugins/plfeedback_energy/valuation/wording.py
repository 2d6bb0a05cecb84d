"""A valuation in words, for the terminal and the report."""

import math
from collections.abc import Iterable
from datetime import date, timedelta

from plfeedback.toolkit import Finding, Rounded, findings_in
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.curves.balance import in_runs
from plfeedback_energy.deal import Deal
from plfeedback_energy.notes import ABOUT_INPUTS
from plfeedback_energy.valuation.result import Valuation

_ALONE = "That is for sampling alone."
_OWN_REMEDY = "More --iterations, or another --seed, may help."
_FOR_VALUE = {
    "stalled": f"Training stalled short of an optimum. {_OWN_REMEDY}",
    "stuck_on_bound": f"Some controls sit on a bound. {_OWN_REMEDY}",
    "gradients_exploded": f"Gradients exploded, so the policy may be far from optimal. {_OWN_REMEDY}",
    "training_discarded": f"Training was discarded, since an earlier policy did better. {_OWN_REMEDY}",
    "unseen_jump": f"The policy may be far from optimal, since training cannot see a jump in the profit. {_OWN_REMEDY}",
    "heavy_tails": "The value rests on rare events, so its interval may be too narrow.",
    "engines_disagree": "The fast path disagrees with eager PyTorch, which took over. Training may have been misled.",
}
"""By code, the words for those of the framework's notes whose remedy is a setting that only `fit` has."""


def for_value(note: Finding) -> Finding:
    """A note on training, with the remedies that `value` offers. The run's own notes keep the full diagnosis."""
    return Finding(note.code, _FOR_VALUE.get(note.code, note), **note.data)


def all_notes(valuation: Valuation, inputs: Iterable[Finding], training: Iterable[str]) -> list[Finding]:
    """Those on the files, then those on training that the valuation lacks, then its own."""
    own = [note for note in valuation.findings if note.code not in ABOUT_INPUTS]
    new = [for_value(note) for note in findings_in(training) if note.code not in ABOUT_INPUTS and note not in own]
    about = "" if valuation.policy == "network" else "About the network: "
    return list(dict.fromkeys([*inputs, *(note.prefixed(about) for note in new), *own]))


def decimals(size: float) -> int:
    """How many show six digits of amounts of this size."""
    return max(0, 5 - math.floor(math.log10(abs(size)))) if size else 2


def rounded(numbers: Iterable[float | None], size: float) -> list[Rounded | None]:
    """A column of amounts, as the terminal and the report both show them."""
    return [None if number is None else Rounded(number, f".{decimals(size)}f") for number in numbers]


def amount(number: float, size: float, unit: str = "") -> str:
    return f"{rounded([number], size)[0]} {unit}".rstrip()


def money_size(valuation: Valuation, deal: Deal) -> float:
    return max(abs(valuation.value), abs(valuation.upper_bound), 1e-3 * deal.asset.capacity)


def labelled(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def range_of_optimum(valuation: Valuation, deal: Deal) -> str:
    (low, high), size, currency = (
        valuation.optimum_between,
        money_size(valuation, deal),
        deal.asset.contract.units.currency,
    )
    if low == high:
        return f"The optimum is {amount(low, size, currency)}."
    confidence = "" if valuation.is_certain else ", with 95% confidence"
    confidence = " (estimated)" if "doubtful_gap" in valuation.note_codes else confidence
    return f"The optimum lies between {amount(low, size)} and {amount(high, size, currency)}{confidence}."


def both_ranges(valuation: Valuation, size: float) -> list[str]:
    """That for sampling, and that for the model's doubts, with what it rests on. None if prices are certain."""
    if valuation.is_certain and not valuation.model_range:
        return []
    low, high = (amount(end, size) for end in valuation.interval)
    sampling = f"The value's 95% interval is {low} to {high}."
    if not valuation.model_range:
        unknown = f"{_ALONE} The range for the model's doubts is unknown."
        return [sampling, *filter(None, [unknown, valuation.model_range_note])]
    low, high = (amount(end, size) for end in valuation.model_range)
    rivals = "; ".join(f"{name}, {amount(value, size)}" for name, value in valuation.rival_values.items())
    lines = [f"{_ALONE} The model's doubts allow values from {low} to {high}.", valuation.model_range_note]
    return [sampling, *filter(None, [*lines, rivals and f"Under the rival fits: {rivals}."])]


def headline(valuation: Valuation, size: float) -> str:
    """The report's answer."""
    value, low, high = (amount(each, size) for each in (valuation.value, *valuation.interval))
    policy = ", by the grid's policy" * (valuation.policy == "grid")
    if not valuation.model_range:
        return value if valuation.is_certain else f"{value} (95% interval {low} to {high}){policy}"
    least, most = (amount(end, size) for end in valuation.model_range)
    return f"{value} ({low} to {high} for sampling; {least} to {most} for the model's doubts){policy}"


def first_action(valuation: Valuation, deal: Deal) -> str:
    volume = amount(abs(valuation.first_move), deal.asset.capacity, deal.asset.contract.units.volume)
    idle = round(valuation.first_move, decimals(deal.asset.capacity)) == 0
    action = "do nothing" if idle else f"{deal.asset.actions[valuation.first_move < 0].name.lower()} {volume}"
    if deal.asset.contract.valued_on == deal.asset.contract.first_day:
        return f"Today, {valuation.first_day}: {action}."
    condition = "" if valuation.is_certain else ", if its price is still the forward"
    return (
        f"Today, {deal.asset.contract.valued_on}: nothing can flow yet. On {valuation.first_day}{condition}: {action}."
    )


def changes(valuation: Valuation, deal: Deal) -> list[tuple[str, float, str]]:
    """The parts of the change since an earlier run, each with what it means."""
    change = valuation.change or {}
    moved = amount(change["gas_moved"], deal.asset.capacity, deal.asset.contract.units.volume)
    days, terms = f"{change['days']} day{'s' * (change['days'] != 1)}", ", ".join(change["changed_terms"])
    return [
        ("Earlier value", change["earlier_value"], f"of {change['run']}"),
        ("Time", change["time"], f"{days} passing at the earlier prices, net of their cash"),
        ("Curve", change["curve"], "then the move to today's prices"),
        ("Rest", change["rest"], "the next three"),
        ("  Gas moved", 0 - change["cash"], "their cash, which the value no longer counts"),
        ("  Terms", change["terms"], f"changes to {terms}" if terms else "none changed"),
        ("  Sampling", change["sampling"], "how far each value is from its grid's"),
        ("Change", change["total"], "time + curve + rest"),
        ("Cash", change["cash"], f"a net {deal.asset.move_name.lower()} of {moved}, at the earlier forward prices"),
        ("Change with cash", change["total"] + change["cash"], "the profit since then, before any hedge"),
    ]


def summary(valuation: Valuation, deal: Deal) -> str:
    """The whole valuation, in aligned columns."""
    size, units = money_size(valuation, deal), deal.asset.contract.units

    def error(stderr: float | None, size: float) -> str:
        return "" if stderr is None or valuation.is_certain else f"+/- {amount(stderr, size)}"

    money = [(a.label, amount(a.amount, size), error(a.stderr, size), a.source) for a in valuation.lines()]
    errors = "" if valuation.is_certain else ", with standard errors"
    parts = [columns(labelled("Valuation", units.currency) + errors, money)]
    verdict = [range_of_optimum(valuation, deal), first_action(valuation, deal)]
    if 0 < valuation.value - valuation.upper_bound < 3 * math.hypot(valuation.stderr, valuation.upper_bound_stderr):
        verdict.insert(1, "The upper bound's estimate is under the value, as its sampling error allows.")
    parts.append("\n".join([*both_ranges(valuation, size), *verdict]))
    if valuation.change:
        rows = [(label, amount(each, size), "", meaning) for label, each, meaning in changes(valuation, deal)]
        parts.append(columns(labelled(f"Change since {valuation.change['since']}", units.currency), rows))
    deltas = [
        (month, amount(delta, deal.asset.capacity), error(valuation.deltas_stderr[month], deal.asset.capacity), "")
        for month, delta in valuation.deltas.items()
    ]
    parts.append(columns(labelled("Deltas", units.volume) + ": the gain if a month's prices rise by 1", deltas))
    parts += on_hedges(valuation, deal.asset.contract, deal.asset.capacity, size)
    slopes = [
        (label, amount(rise * slope, size), error(rise * valuation.sensitivities_stderr[name], size), "")
        for name, (rise, label) in deal.model.quoted_rises.items()
        if (slope := valuation.sensitivities.get(name)) is not None
    ]
    if slopes:
        parts.append(columns(labelled("Sensitivities", units.currency), slopes))
    return "\n\n".join(parts)


def strategy_name(strategy: str, period: int | None) -> str:
    names = {"unhedged": "No hedge", "hedged": "Today's hedges, held", "rebalanced": f"Rebalanced every {period} days"}
    return names[strategy]


def on_hedges(valuation: Valuation, contract: Contract, capacity: float, size: float) -> list[str]:
    """The hedges, and what they do to the profit. `capacity` and `size` are typical of volumes and of money."""
    parts, units, trades = [], contract.units, []
    for name, volume in valuation.hedges.items():
        error = "" if valuation.is_certain else f"+/- {amount(valuation.hedges_stderr[name], capacity)}"
        trade = f"{'sell' if volume > 0 else 'buy'}, quoted at {Rounded(valuation.hedge_products[name]['price'])}"
        trades.append((name, amount(volume, capacity), error, trade if round(volume, decimals(capacity)) else ""))
    if trades:
        parts.append(columns(labelled("Hedges", units.volume) + ": volumes to sell in the quoted products", trades))
    # A stored valuation may have neither.
    if (trades or valuation.rebalancing_period) and (gaps := _unquoted(valuation, contract)):
        parts = ["\n".join([*parts, f"No product is quoted for {gaps}, so the delta of those days has no hedge."])]
    rows = [
        (strategy_name(name, valuation.rebalancing_period), amount(each["deviation"], size), "", _tail(each, size))
        for name, each in valuation.profits.items()
    ]
    return parts + ([columns(labelled("Deviation of profit", units.currency), rows)] if rows else [])


def _unquoted(valuation: Valuation, contract: Contract) -> str:
    """The contract's days that no hedge covers."""
    days = [contract.first_day + timedelta(n) for n in range((contract.end - contract.first_day).days)]
    for product in valuation.hedge_products.values():
        first, last = (date.fromisoformat(product[key]) for key in ("first_day", "last_day"))
        days = [day for day in days if not first <= day <= last]
    return in_runs(days)


def _tail(outcome: dict[str, float], size: float) -> str:
    spread = f", after spreads of {amount(outcome['spread_paid'], size)}" if outcome["spread_paid"] else ""
    return f"5% of paths earn under {amount(outcome['quantile_5'], size)}{spread}"


def columns(title: str, rows: list[tuple[str, str, str, str]]) -> str:
    first, second, third = (max(len(row[k]) for row in rows) for k in range(3))
    lines = [f"  {a:<{first}}  {b:>{second}} {c:<{third}}  {d}".rstrip() for a, b, c, d in rows]
    return "\n".join([title, *lines])
