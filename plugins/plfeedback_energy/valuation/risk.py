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


def by_month(deal: Deal, amounts: Array) -> dict[str, Array]:
    """`(steps, paths)` amounts, summed over each month."""
    months, starts = np.unique(deal.months, return_index=True)
    return dict(zip(months.tolist(), np.add.reduceat(amounts, starts), strict=True))


def deltas(deal: Deal, sample: Sample) -> dict[str, Array]:
    """Each path's gain from a rise of one in every forward price of a month."""
    bought, sold = deal.traded(sample.moves)
    per_forward = np.exp(sample.log_prices(deal) - deal.variances[:, None] / 2) * deal.settlement_discounts[:, None]
    return by_month(deal, (sold - bought) * per_forward)


@torch.enable_grad()
def sensitivities(deal: Deal, sample: Sample, *, hedged: bool = True) -> dict[str, Array]:
    """Each path's gain from a rise of one in each parameter that plays a part.

    A hedge of the gas in store earns nothing on average, whatever the parameters. It only removes noise.
    """
    model, (bought, sold) = deal.model, deal.traded(sample.moves)
    if not model.noise_dim:
        return {}
    given = {
        "mean_reversion": max(model.mean_reversion, 1e-6),
        "short_vol": model.short_vol,
        "long_vol": model.long_vol,
        "seasonal_vol": model.seasonal_vol,
    }
    # A copy of the parameters for each path gives the paths' own derivatives in one backward pass.
    parameters = torch.tensor(list(given.values()), dtype=torch.float64).repeat(bought.shape[1], 1).requires_grad_()
    reversion, short_vol, long_vol, seasonal_vol = parameters.T
    factors = Factors(reversion, short_vol, long_vol, model.correlation if model.short_vol else 0.0)
    normals = torch.zeros(*sample.normals.shape[:2], 3, dtype=torch.float64)
    normals[..., model.normals_used] = torch.from_numpy(sample.normals)
    # The seasonal factor of each date at a vol of one, times its weight, and the variance of that.
    shapes = deal.exposures[:, 2] if model.seasonal_vol else np.zeros(deal.steps)
    motions = torch.from_numpy(sample.factors[:-1, :, -1] * shapes[:, None] / (model.seasonal_vol or 1.0))
    seasonal = seasonal_vol * motions - seasonal_vol**2 * torch.from_numpy(shapes**2 * deal.times[:-1])[:, None] / 2
    forwards = torch.from_numpy(deal.forward_values[:, None])
    receipts, held = (
        torch.from_numpy(sold - bought) * forwards,
        torch.from_numpy(sample.levels[1:] * (hedged and deal.terms.strike is None)),
    )
    hedges = torch.stack([deal.exposed(held) * forwards, held * forwards], dim=1)

    decay, loadings = torch.exp(-reversion * deal.dt), _loadings(factors, deal.dt)
    short, long = (_loadings(factors, deal.times[0]) * normals[0, :, :2]).sum(2)
    profit = torch.zeros(())
    for time, receipt, hedge, season, noise in zip(
        deal.times[:-1], receipts, hedges, seasonal, normals[1:], strict=True
    ):
        shocks = loadings[..., 0] * noise[:, 0] + loadings[..., 1] * noise[:, 1]
        relative_prices = torch.exp(short + long + season - _variance(factors, time) / 2)
        profit = profit + (receipt - (hedge * shocks).sum(0)) @ relative_prices
        short, long = decay * short + shocks[0], long + shocks[1]
    in_play = [model.short_vol, model.short_vol, model.long_vol, model.seasonal_vol]
    slopes = torch.autograd.grad(profit, parameters)[0].T.numpy()
    return {name: slope for name, slope, used in zip(given, slopes, in_play, strict=True) if used}


def _variance(factors: Factors, years: float) -> Tensor:
    short, cross, long = factors.step_covariance(years)
    return torch.as_tensor(short + 2 * cross + long)


def _loadings(factors: Factors, years: float) -> Tensor:
    """`(factor, paths, noise)`. They are linear in the vols, and so have a derivative where one is zero."""
    variance, cross, _ = factors._replace(short_vol=1.0, long_vol=1.0).step_covariance(years)
    short = variance.clamp(min=1e-30).sqrt()
    own = (years - (cross / short) ** 2).clamp(min=1e-30).sqrt()
    rows = [factors.short_vol * torch.stack([short, 0 * short]), factors.long_vol * torch.stack([cross / short, own])]
    return torch.stack(rows).transpose(1, 2)
