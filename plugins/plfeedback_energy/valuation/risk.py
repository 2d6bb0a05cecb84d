"""How the value moves with the curve and the model, by differentiating simulated profits.

Each path keeps its noise and its decisions. Those decisions stay feasible under any prices, and at an optimum a change
in them has no effect to first order.
"""

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.deal import Deal
from plfeedback_energy.models.factors import Factors
from plfeedback_energy.rates import Array
from plfeedback_energy.valuation.sample import Sample

_NUMBERS_IN_CACHE, _FEWEST_PATHS = 100_000, 128


def by_month(deal: Deal, amounts: Array) -> dict[str, Array]:
    """`(steps, paths)` amounts, summed over each month."""
    months, starts = np.unique(deal.months, return_index=True)
    return dict(zip(months.tolist(), np.add.reduceat(amounts, starts), strict=True))


def deltas(deal: Deal, sample: Sample) -> dict[str, Array]:
    """Each path's gain from a rise of one in every forward price of a month."""
    bought, sold = deal.traded(sample.moves)
    per_forward = np.exp(sample.log_prices(deal) - deal.variances[:, None] / 2) * deal.settlement_discounts[:, None]
    return by_month(deal, (sold - bought) * per_forward)


def sensitivities(deal: Deal, sample: Sample, *, hedged: bool = True) -> dict[str, Array]:
    """Each path's gain from a rise of one in each parameter that plays a part.

    A hedge of the gas in store earns nothing on average, whatever the parameters. It only removes noise.
    """
    if not deal.model.noise_dim:
        return {}
    coefficients, size = _coefficients(deal), max(_NUMBERS_IN_CACHE // deal.steps, _FEWEST_PATHS)
    parts = [Sample(*(each[:, first : first + size] for each in sample)) for first in range(0, sample.paths, size)]
    found = [_slopes(deal, part, *coefficients, hedged=hedged) for part in parts]
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def _slopes(deal: Deal, sample: Sample, values: list[Array], slopes: list[Array], *, hedged: bool) -> dict[str, Array]:
    """Differentiates each path's profit by the coefficients, backwards in time, and so by the parameters."""
    model, (bought, sold), (first, later, decay, variances) = deal.model, deal.traded(sample.moves), values
    normals = np.zeros((3, *sample.normals.shape[:2]))
    normals[model.normals_used] = np.moveaxis(sample.normals, 2, 0)
    shocks = np.einsum("fk,knp->fnp", later, normals[:2])
    shocks[:, 0] = first @ normals[:2, 0]
    short, long = _faded(shocks[0, :-1], decay), shocks[1, :-1].cumsum(0)
    # The seasonal factor of each date at a vol of one, times its weight, and the variance of that.
    shapes = deal.exposures[:, 2] if model.seasonal_vol else np.zeros(deal.steps)
    motions = sample.factors[:-1, :, -1] * (shapes / (model.seasonal_vol or 1.0))[:, None]
    spreads = (shapes**2 * deal.times[:-1])[:, None]
    drifts = (variances[:, None] + model.seasonal_vol**2 * spreads) / 2
    prices = deal.forward_values[:, None] * np.exp(short + long + model.seasonal_vol * motions - drifts)
    held = sample.levels[1:] * (hedged and deal.terms.strike is None)
    hedges = np.stack([deal.exposed(torch.from_numpy(held)).numpy() * prices, held * prices])
    earned = (sold - bought) * prices - (hedges * shocks[:, 1:]).sum(0)

    # A shock moves the price of its own date and of all later ones, and the hedge of the date before.
    by_shock = np.stack([_faded(earned[::-1], decay), earned[::-1].cumsum(0)])[:, ::-1]
    by_coefficient = (
        np.einsum("fp,kp->fkp", by_shock[:, 0], normals[:2, 0]),
        np.einsum("fnp,knp->fkp", by_shock[:, 1:], normals[:2, 1:-1])
        - np.einsum("fnp,knp->fkp", hedges, normals[:2, 1:]),
        np.einsum("np,np->p", by_shock[0, 1:], short[:-1]),
        -earned / 2,
    )
    pairs = zip(slopes, by_coefficient, strict=True)
    terms = [slope.reshape(-1, 3).T @ each.reshape(-1, sample.paths) for slope, each in pairs]
    reversion, short_vol, long_vol = np.sum(terms, axis=0)
    found = {"mean_reversion": reversion, "short_vol": short_vol} if model.short_vol else {}
    found |= {"long_vol": long_vol} if model.long_vol else {}
    if model.seasonal_vol:
        found["seasonal_vol"] = (earned * (motions - model.seasonal_vol * spreads)).sum(0)
    return found


def _faded(amounts: Array, decay: Array) -> Array:
    """Running sums along the first axis, in which each earlier amount has decayed once a step."""
    sums = amounts.copy()
    for n in range(1, len(sums)):
        sums[n] += decay * sums[n - 1]
    return sums


def _coefficients(deal: Deal) -> tuple[list[Array], list[Array]]:
    """The loadings up to the start and of a step, a step's decay, and each date's variance.

    Then their slopes, with a last axis for the mean reversion, the short vol and the long vol.
    """
    model = deal.model

    def of(parameters: Tensor) -> tuple[Tensor, ...]:
        reversion, short_vol, long_vol = parameters
        factors = Factors(reversion, short_vol, long_vol, model.correlation if model.short_vol else 0.0)
        short, cross, long = factors.step_covariance(torch.from_numpy(deal.times[:-1]))
        decay = torch.exp(-factors.mean_reversion * deal.dt)
        return _loadings(factors, deal.times[0]), _loadings(factors, deal.dt), decay, short + 2 * cross + long

    at = torch.tensor([max(model.mean_reversion, 1e-6), model.short_vol, model.long_vol], dtype=torch.float64)
    by_parameter = [torch.autograd.functional.jvp(of, at, way)[1] for way in torch.eye(3, dtype=torch.float64)]
    slopes = [torch.stack(each, dim=-1).numpy() for each in zip(*by_parameter, strict=True)]
    return [each.numpy() for each in of(at)], slopes


def _loadings(factors: Factors, years: float) -> Tensor:
    """`(factor, noise)`. They are linear in the vols, and so have a derivative where one is zero."""
    variance, cross, _ = factors._replace(short_vol=1.0, long_vol=1.0).step_covariance(float(years))
    short = variance.clamp(min=1e-30).sqrt()
    own = (years - (cross / short) ** 2).clamp(min=1e-30).sqrt()
    rows = [factors.short_vol * torch.stack([short, 0 * short]), factors.long_vol * torch.stack([cross / short, own])]
    return torch.stack(rows)
