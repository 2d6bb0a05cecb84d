"""The best joint schedule if prices follow the forward curve."""

from collections.abc import Callable

import numpy as np
import torch

from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.portfolio.pool import Pool
from plfeedback_energy.portfolio.program import PoolProgram
from plfeedback_energy.prices.base import PriceModel
from plfeedback_energy.valuation.intrinsic import Intrinsic, best_schedule

_GAP = 1e-6


def best_joint_schedule(pool: Pool, safe: Pool, model: PriceModel) -> Intrinsic:
    """Its levels are `(parts, steps + 1)`. `safe` is the pool in its corridors.

    With concave rates the programme is exact. Otherwise it gives a ceiling. Its schedule and the parts' own are then
    followed as far as the real rates allow, and the better is improved within its bands.
    """
    prices = model.forward_values
    found = PoolProgram(pool).best(prices)
    assert found is not None
    ceiling, levels = found

    def value(levels: Array) -> float:
        return float(pool.profits(prices, levels).sum())

    if not all(part.has_concave_rates for part in pool.parts):
        own = [best_schedule(Deal(part, model)) for part in pool.parts]
        alone = np.array([each.levels for each in own])
        if not pool.half_spreads.any():
            ceiling = min(ceiling, value(alone) + sum(each.gap for each in own))
        followed = [_followed(safe, each) for each in (levels, alone)]
        improved = [PoolProgram(pool, each).best(prices) for each in followed]
        levels = max([*followed, *(each[1] for each in improved if each)], key=value)
    gap, dust = ceiling - value(levels), 1e-8 * pool.spans.sum() * np.abs(prices).max()
    return Intrinsic(value(levels), levels, "LP", gap if gap > _GAP * abs(ceiling) + dust else 0.0)


def _followed(pool: Pool, targets: Array) -> Array:
    tables, count = {name: torch.tensor(table) for name, table in pool.tables().items()}, len(pool.parts)
    opening = [*pool.opening_volumes(exact=True), *[0.0] * len(pool.counters)]
    states = [list(torch.tensor(opening, dtype=torch.float64)[:, None])]

    def row_of(n: int) -> Callable[[str], torch.Tensor]:
        return lambda name: tables[name][n]

    for n in range(pool.steps):
        moves = pool.moves(row_of(n), states[n]).towards(torch.from_numpy(targets[None, :, n + 1]))
        states.append(pool.step(row_of(n), states[n], moves))
    return np.array([torch.cat(state[:count]).numpy() for state in states]).T
