"""Splits the change in value since an earlier run, by changing its inputs to today's one group at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from plfeedback import InputError
from plfeedback.toolkit import run_in_background
from plfeedback_energy.curves import ForwardCurve
from plfeedback_energy.problem import ContractProblem
from plfeedback_energy.revaluation.earlier import Earlier
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from plfeedback_energy.valuation.result import Valuation

_DATES = ("valuation_date", "start")
_PROGRESS = ("initial_inventory", "injected_so_far", "taken_so_far")
"""The terms that gas days change as they pass."""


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

    def between() -> tuple[list[float], str]:
        """The earlier value, then that on today's curve, and on today's date too unless that is today's own value."""
        values = [earlier.valuation["grid_value"] if earlier.valuation else _worth(then)]
        try:
            values.append(values[0] if curve == then.curve else _worth(earlier.built(terms, curve.rows())))
            if changed or aged == terms:
                values.append(values[1] if aged == terms else _worth(earlier.built(aged, curve.rows())))
        except InputError as error:
            return values, str(error)
        return values, ""

    def change(valuation: Valuation) -> dict[str, Any]:
        (values, refusal), (moved, cash) = worked_out(), _gas_moved(then, today.asset.opening, days)
        if refusal:
            unsplit = "Its terms cannot be valued on today's curve or inventory, so `terms` holds what is left"
            earlier.note("change_unsplit", f"{unsplit} of the change. {refusal}")
            values = [values[0], values[-1], values[-1] - cash]
        first, second, third = [*values, valuation.grid_value][:3]
        before = earlier.valuation.get("value", first)
        total, by_curve, by_time = valuation.value - before, second - first, third - second + cash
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


def _gas_moved(then: ContractProblem, level: float, days: int) -> tuple[float, float]:
    """The net volume and the discounted cash of moving evenly to a level, at the forward prices."""
    asset, levels = then.asset, np.linspace(then.asset.opening, level, days + 1)
    moves = levels[1:] - asset.kept[:days] * levels[:-1]
    trades = asset.gain(slice(days), then.model.forward_values[:days], moves)
    return float(moves.sum()), float(trades.sum() - levels[:-1] @ asset.holding_costs[:days])


def _worth(problem: ContractProblem) -> float:
    return (ValueGrid(problem.deal) if problem.noise_dim else best_schedule(problem.deal)).value
