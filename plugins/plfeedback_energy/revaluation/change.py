"""Splits the change in value since an earlier run, by changing its inputs to today's one group at a time.

The date moves before the curve. In the other order, the days in between would trade at the earlier prices in
knowledge of today's. That would credit `curve` with a gain that nobody could have had, and charge it to `time`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise
from statistics import fmean
from typing import Any

import numpy as np

from plfeedback import InputError
from plfeedback.toolkit import run_in_background
from plfeedback_energy.curves import ForwardCurve
from plfeedback_energy.curves.labels import months_from
from plfeedback_energy.problem import ContractProblem
from plfeedback_energy.revaluation.earlier import Earlier
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.result import Valuation

_DATES = ("valuation_date", "start")
_PROGRESS = ("initial_inventory", "injected_so_far", "taken_so_far")
"""The terms that gas days change as they pass."""
_METERING = 1e-3
"""The share of the capacity by which a ledger may differ from the terms without a note."""


@contextmanager
def splitting(earlier: Earlier | None, today: ContractProblem) -> Iterator[Callable[[Valuation], Valuation]]:
    """Starts on the values in between, and gives a function that adds the `change` to today's valuation."""
    if earlier is None:
        yield lambda valuation: valuation
        return
    with _changes(earlier, earlier.problem, today) if earlier.problem else nullcontext(lambda _: None) as change:

        def with_change(valuation: Valuation) -> Valuation:
            valuation = replace(valuation, change=change(valuation))
            return valuation.with_notes([*valuation.findings, *earlier.notes])

        yield with_change


@contextmanager
def _changes(earlier: Earlier, then: ContractProblem, today: ContractProblem) -> Iterator[Callable[[Valuation], Any]]:
    days, terms, now = then.grid.steps - today.grid.steps, then.contract.plain(), today.contract.plain()
    aged = _aged(terms, now, _DATES + _PROGRESS * (days > 0))
    changed = sorted(key for key in aged | now if aged.get(key) != now.get(key))
    prices = {day: price for day, price in today.curve.daily.items() if day >= today.contract.first_day}
    curve = ForwardCurve({day: prices.get(day, price) for day, price in then.curve.daily.items()})

    stages = [(terms, then.curve), (_fixed_on(then.curve, terms, aged), then.curve), (aged, curve)]

    def between() -> tuple[list[float], str]:
        """The value at each of the stages, up to the first whose value is today's own."""
        values = [earlier.valuation["grid_value"] if earlier.valuation else _worth(then)]
        try:
            for previous, stage in pairwise(stages):
                if stage == previous:
                    values.append(values[-1])
                elif stage == stages[-1] and not changed:
                    break
                else:
                    values.append(_worth(earlier.built(stage[0], stage[1].rows())))
        except InputError as error:
            return values, str(error)
        return values, ""

    def change(valuation: Valuation) -> dict[str, Any]:
        (values, refusal), (moved, cash) = worked_out(), _gas_moved(then, today.asset.opening, days)
        if doubt := _out_of_reach(then, today.asset.opening, days):
            earlier.note("out_of_reach", doubt)
        if refusal:
            unsplit = "Its terms cannot be valued on today's curve or inventory, so `terms` holds what is left"
            earlier.note("change_unsplit", f"{unsplit} of the change. {refusal}")
            values = [values[0], *[values[1] if values[1:] else values[0] - cash] * 2]
        first, second, third = [*values, valuation.grid_value, valuation.grid_value][:3]
        before = earlier.valuation.get("value", first)
        total, by_time, by_curve = valuation.value - before, second - first + cash, third - second
        return {
            "run": str(earlier.folder),
            "since": str(then.contract.valued_on),
            "days": (today.contract.valued_on - then.contract.valued_on).days,
            "earlier_value": before,
            "total": total,
            "curve": by_curve,
            "time": by_time,
            "rest": total - by_curve - by_time,
            "gas_moved": moved,
            "cash": cash,
            "terms": valuation.grid_value - third,
            "changed_terms": changed,
            "sampling": (valuation.value - valuation.grid_value) - (before - first),
        }

    with run_in_background(between) as worked_out:
        yield change


def _aged(terms: dict[str, Any], today: dict[str, Any], moving: tuple[str, ...]) -> dict[str, Any]:
    """The earlier terms, with those of today's that change as days pass."""
    aged = {key: each for key, each in terms.items() if key not in moving} | {k: today[k] for k in moving if k in today}
    if all(isinstance(each.get("strike"), dict) for each in (terms, today)):
        aged["strike"] = _aged(terms["strike"], today["strike"], ("fixings",))
    return aged


def _fixed_on(curve: ForwardCurve, terms: dict[str, Any], aged: dict[str, Any]) -> dict[str, Any]:
    """The aged terms, had each new index fixed at the earlier curve's price. The real fixing is a move of prices."""
    if not all(isinstance(each.get("strike"), dict) for each in (terms, aged)) or "fixings" not in aged["strike"]:
        return aged
    first, last, known = min(curve.daily), max(curve.daily), terms["strike"].get("fixings", {})

    def index(name: str) -> float:
        month = months_from(date.fromisoformat(f"{name}-01"))
        return fmean(curve.daily[min(max(month.start + timedelta(n), first), last)] for n in range(month.days))

    fixings = {month: known.get(month) or index(month) for month in aged["strike"]["fixings"]}
    return aged | {"strike": aged["strike"] | {"fixings": fixings}}


def _out_of_reach(then: ContractProblem, level: float, days: int) -> str | None:
    """A volume that the earlier terms could not have led to is usually mistyped, or not brought up to date."""
    asset, slack = then.asset, _METERING * then.asset.capacity
    low, high = asset.reachable[days][0][0], asset.reachable[days][-1][1]
    if not days or low - slack <= level <= high + slack:
        return None
    term = "taken_so_far" if then.contract_kind == "swing" else "initial_inventory"
    return (
        f"From its {asset.opening:,.7g}, the contract's terms lead to between {low:,.7g} and {high:,.7g} today, "
        f"but {term} is {level:,.7g}. Check that figure, since the value and the change rest on it."
    )


def _gas_moved(then: ContractProblem, level: float, days: int) -> tuple[float, float]:
    """The net volume and the discounted cash of moving evenly to a level, at the forward prices."""
    asset, levels = then.asset, np.linspace(then.asset.opening, level, days + 1)
    moves = levels[1:] - asset.kept[:days] * levels[:-1]
    trades = asset.gain(slice(days), then.model.forward_values[:days], moves)
    return float(moves.sum()), float(trades.sum() - levels[:-1] @ asset.holding_costs[:days])


def _worth(problem: ContractProblem) -> float:
    return (ValueGrid(problem.deal) if problem.noise_dim else best_schedule(problem.deal)).value
