"""The grid's values on one day's curve, with their slopes by each month's prices.

The slopes are the hedges, in every state. They also correct the values for any move of the curve that the factors miss.
"""

import math
from collections.abc import Callable

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.rolling import light_lattice

_BUMP = 1e-8
_CELLS = 50  # On a smooth year, the policy loses 0.02% of what it earns on 400.
# Certain prices tie often, and a bump of either month would then win the gas. A slight fall settles each tie.
_TILT = 3e-8
_NUMBERS_KEPT = 40e6
_WEEK, _NUMBERS_A_WEEK = 7, 4e7


class Lattice:
    """What all the plans of a contract share.

    Attributes:
        months: For each step, its month, counted back from the last.
        period: The fewest days between two plans. It is more than a week only where a plan is slow to make.
    """

    def __init__(self, deal: Deal) -> None:
        self.deal, self.basis = deal, deal.model.basis(deal.asset.fixed_amount, coarse=True)
        is_smooth = deal.model.noise_dim and deal.asset.has_concave_rates and not deal.asset.budget_binds
        self.states, self.stages = light_lattice(deal, _CELLS if is_smooth else None)
        numbers = np.unique(deal.decisions.months, return_inverse=True)[1]
        self.months = numbers[-1] - numbers
        widths = (np.append(self.months, 0) + 2) * len(self.basis.grid(0))
        self.sizes = widths * [len(states.levels) for states in self.states]
        self.period = _WEEK * math.ceil(self.sizes.sum() / _NUMBERS_A_WEEK)


class Plan:
    """Backward induction down to the date `first`, beside one copy for each month in which its prices are bumped.

    Args:
        prices: A step's spot prices at some points of the factors, before discounting.

    Attributes:
        tables: By date, `(states, 1 + months, points)`: the value, and its slope by the log of each month's prices,
            from the last month back. Only as many dates are kept as fit in memory.
    """

    def __init__(self, lattice: Lattice, first: int, prices: Callable[[int, Array], Array]) -> None:
        deal, basis, self.tables = lattice.deal, lattice.basis, dict[int, np.ndarray]()
        last_kept = first + np.searchsorted(lattice.sizes[first:].cumsum(), _NUMBERS_KEPT)
        points = len(basis.grid(0))
        values: Array = lattice.states[-1].final_values(points)[:, None]
        for date in reversed(range(first, deal.steps + 1)):
            if date < deal.steps:
                means: Array = basis.stepped_back(date + 1, values.reshape(-1, points)).reshape(values.shape)
                if means.shape[1] < lattice.months[date] + 2:
                    means = np.concatenate([means, means[:, :1]], axis=1)
                scale = deal.model.discounts[date] * (1 if deal.model.noise_dim else 1 - _TILT * date)
                spots = np.tile(scale * prices(date, basis.grid(date)), (means.shape[1], 1))
                spots[-1] *= 1 + _BUMP
                values = lattice.stages[date].best(means.reshape(len(means), -1), spots.ravel())
                values = values.reshape(len(values), -1, points)
            if date <= last_kept:
                slopes = (values[:, 1:] - values[:, :1]) / _BUMP
                self.tables[date] = np.concatenate([values[:, :1], slopes], axis=1, dtype=np.float32)
