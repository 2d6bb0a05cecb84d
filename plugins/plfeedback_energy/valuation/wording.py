"""A valuation in words, for the terminal and the report."""

import math

from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.result import Valuation

PER_POINT = {
    "mean_reversion": (1.0, "Mean reversion up by 1"),
    "short_vol": (0.01, "Short vol up by 0.01"),
    "long_vol": (0.01, "Long vol up by 0.01"),
    "seasonal_vol": (0.01, "Seasonal vol up by 0.01"),
}
"""The rise in each parameter that its sensitivity is quoted for."""


def decimals(size: float) -> int:
    """How many show six digits of amounts of this size."""
    return max(0, 5 - math.floor(math.log10(abs(size)))) if size else 2


def amount(number: float, size: float, unit: str = "") -> str:
    return f"{round(number, decimals(size)) + 0.0:,.{decimals(size)}f} {unit}".rstrip()


def money_size(valuation: Valuation, deal: Deal) -> float:
    return max(abs(valuation.value), abs(valuation.upper_bound), 1e-3 * deal.capacity)


def labelled(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def range_of_optimum(valuation: Valuation, deal: Deal) -> str:
    (low, high), size, currency = valuation.optimum_between, money_size(valuation, deal), deal.contract.units.currency
    if low == high:
        return f"The optimum is {amount(low, size, currency)}."
    confidence = "" if valuation.is_certain else ", with 95% confidence"
    confidence = " (estimated)" if "doubtful_gap" in valuation.note_codes else confidence
    return f"The optimum lies between {amount(low, size)} and {amount(high, size, currency)}{confidence}."


def of_the_grid(valuation: Valuation, deal: Deal) -> str:
    size = money_size(valuation, deal)
    value, low, high = (amount(each, size) for each in (valuation.value, *valuation.interval))
    return f"{value} (95% interval {low} to {high}), by the grid's policy"


def first_action(valuation: Valuation, deal: Deal) -> str:
    volume = amount(abs(valuation.first_move), deal.capacity, deal.contract.units.volume)
    idle = round(valuation.first_move, decimals(deal.capacity)) == 0
    action = (
        "do nothing" if idle else f"{deal.contract.words.rise if valuation.first_move > 0 else 'withdraw'} {volume}"
    )
    if deal.contract.valued_on == deal.contract.first_day:
        return f"Today, {valuation.first_day}: {action}."
    condition = "" if valuation.is_certain else ", if its price is still the forward"
    return f"Today, {deal.contract.valued_on}: nothing can flow yet. On {valuation.first_day}{condition}: {action}."


def summary(valuation: Valuation, deal: Deal) -> str:
    """The whole valuation, in aligned columns."""
    size, units = money_size(valuation, deal), deal.contract.units

    def error(stderr: float | None, size: float) -> str:
        return "" if stderr is None or valuation.is_certain else f"+/- {amount(stderr, size)}"

    money = [(a.label, amount(a.amount, size), error(a.stderr, size), a.source) for a in valuation.lines()]
    errors = "" if valuation.is_certain else ", with standard errors"
    parts = [_columns(labelled("Valuation", units.currency) + errors, money)]
    verdict = [range_of_optimum(valuation, deal), first_action(valuation, deal)]
    if not valuation.is_certain:
        low, high = (amount(end, size) for end in valuation.interval)
        verdict.insert(0, f"The value's 95% interval is {low} to {high}.")
        if 0 < valuation.value - valuation.upper_bound < 3 * math.hypot(valuation.stderr, valuation.upper_bound_stderr):
            verdict.insert(2, "The upper bound's estimate is under the value, as its sampling error allows.")
    parts.append("\n".join(verdict))
    deltas = [
        (month, amount(delta, deal.capacity), error(valuation.deltas_stderr[month], deal.capacity), "")
        for month, delta in valuation.deltas.items()
    ]
    parts.append(
        _columns(labelled("Deltas", units.volume) + ": to hedge, sell these forward, or buy where negative", deltas)
    )
    slopes = [
        (label, amount(rise * slope, size), error(rise * valuation.sensitivities_stderr[name], size), "")
        for name, (rise, label) in PER_POINT.items()
        if (slope := valuation.sensitivities.get(name)) is not None
    ]
    if slopes:
        parts.append(_columns(labelled("Sensitivities", units.currency), slopes))
    return "\n\n".join(parts)


def _columns(title: str, rows: list[tuple[str, str, str, str]]) -> str:
    first, second, third = (max(len(row[k]) for row in rows) for k in range(3))
    lines = [f"  {a:<{first}}  {b:>{second}} {c:<{third}}  {d}".rstrip() for a, b, c, d in rows]
    return "\n".join([title, *lines])
