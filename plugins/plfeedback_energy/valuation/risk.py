"""How the value moves with the curve and the model, by pathwise derivatives (Broadie and Glasserman, 1996).

Each path keeps its noise and its decisions. Those decisions stay feasible under any prices, and at an optimum a change
in them has no effect to first order.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch

from plfeedback.toolkit import SampleMean, sample_mean
from plfeedback_energy.arrays import Array
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.sample import Sample

Measure = Callable[[Deal, Sample], dict[str, Array]]
"""Gives some named amounts for each path."""


def by_month(deal: Deal, amounts: Array) -> dict[str, Array]:
    """`(steps, paths)` amounts, summed over each month."""
    months, starts = np.unique(deal.decisions.months, return_index=True)
    return dict(zip(months.tolist(), np.add.reduceat(amounts, starts), strict=True))


def daily_deltas(deal: Deal, sample: Sample, *, outright: bool = False) -> Array:
    """`(steps, paths)` gains from a rise of one in the forward price of each step. `outright` holds any index still."""
    (bought, sold), model = deal.asset.traded(sample.moves), deal.model.gas if outright else deal.model
    return (sold - bought) * model.curve_slopes(sample.factors[..., -len(model.factor_names) :])


def deltas(deal: Deal, sample: Sample) -> dict[str, Array]:
    """Each path's gain from a rise of one in every forward price of a month."""
    return by_month(deal, daily_deltas(deal, sample))


def sensitivities(deal: Deal, sample: Sample, *, hedged: bool = True) -> dict[str, Array]:
    """Each path's gain from a rise of one in each parameter that plays a part.

    A hedge of the gas in store earns nothing on average, whatever the parameters. It only removes noise.
    """
    if not deal.model.noise_dim:
        return {}
    bought, sold = deal.asset.traded(sample.moves)
    hedges = deal.asset.hedges(torch.from_numpy(sample.levels[1:] * hedged), deal.model.scales.mean_reversion)
    return deal.model.sensitivities(sample.normals, sample.factors, sold - bought, np.stack(hedges))


def means(deal: Deal, samples: Iterable[Sample], *others: Measure) -> list[dict[str, SampleMean]]:
    """The deltas, the sensitivities and any other measures, over the paths of all these samples."""
    measured = [[measure(deal, sample) for measure in (deltas, sensitivities, *others)] for sample in samples]
    return [
        {name: sample_mean(np.concatenate([part[name] for part in parts])) for name in parts[0]}
        for parts in zip(*measured, strict=True)
    ]
