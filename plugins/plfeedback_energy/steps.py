"""A contract's daily terms on a grid of decisions."""

from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

from plfeedback_energy.contracts.base import DayTerms, FlowTerms, Rows
from plfeedback_energy.rates import Array, Band, Rate, bands


class Step(NamedTuple):
    """The terms of one decision. The next inventory is `kept` times this one, plus the move."""

    injection: Rate
    withdrawal: Rate
    bands: list[Band]
    kept: float
    inventory_cost: float
    injection_cost: float
    withdrawal_cost: float
    injection_fuel: float
    withdrawal_fuel: float

    def ends(self, levels: Array) -> tuple[Array, Array, Array]:
        """Where the least move, the move nearest to none, and the largest move would end."""
        held = self.kept * levels
        lowest = held - self.withdrawal.at_each(levels)
        return lowest, np.maximum(held, lowest), held + self.injection.at_each(levels)


def on_steps(terms: FlowTerms, steps: int) -> list[Step]:
    """A step that covers several days adds up their rates and losses, and averages their costs."""
    count = len(terms.days)

    @cache
    def blended(*parts: tuple[DayTerms, int]) -> Step:
        days, lengths = [day for day, _ in parts], np.array([ticks / steps for _, ticks in parts])
        injection = _summed([day.injection for day in days], lengths, terms.stepped[0])
        withdrawal = _summed([day.withdrawal for day in days], lengths, terms.stepped[1])
        losses, holding, *fees = np.array([(day.inventory_loss, day.inventory_cost, *day[2:6]) for day in days]).T
        return Step(
            injection,
            withdrawal,
            bands(terms.capacity, injection, withdrawal),
            float(np.prod((1 - losses) ** lengths)),
            float(holding @ lengths),
            *(float(each @ (lengths / lengths.sum())) for each in fees),
        )

    found = []
    # In whole ticks: a day has `steps` of them, and a step has `count`.
    for first in range(0, steps * count, count):
        ticks = Counter[DayTerms]()
        for n in range(first // steps, -(-(first + count) // steps)):
            ticks[terms.days[n]] += min(first + count, (n + 1) * steps) - max(first, n * steps)
        found.append(blended(*ticks.items()))
    return found


def _summed(tables: list[Rows], days: Array, stepped: bool) -> Rate:
    edges = np.unique([level for rows in tables for level, _ in rows])
    volumes = days @ np.array([Rate(rows, stepped).at_each(edges) for rows in tables])
    return Rate(list(zip(edges.tolist(), volumes.tolist(), strict=True)), stepped)
