"""The lognormal factor model: spot = forward * exp(L - Var(L) / 2), where L = X + Y + shape(day) Z."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import Basis, PriceModel, Scales
from plfeedback_energy.prices.basis import BumpBasis, FactorBasis
from plfeedback_energy.prices.factors import Factors, seasonal_shape

_SCANNED_DEVIATIONS = 3.0
_NUMBERS_IN_CACHE, _FEWEST_PATHS = 100_000, 128
# Fixed amounts under this share of the price bend the value little along the long factor.
_SMALL_FEES = 0.25
# If this share of the time passes before the first decision, the long factor is spread far wider than such a bend.
_LATE_START = 0.25


class FactorModel(PriceModel):
    """Its steps are exact, however long they are. With no vol, it gives the forward curve for certain."""

    quoted_rises = {
        "mean_reversion": (1.0, "Mean reversion up by 1"),
        "short_vol": (0.01, "Short vol up by 0.01"),
        "long_vol": (0.01, "Long vol up by 0.01"),
        "seasonal_vol": (0.01, "Seasonal vol up by 0.01"),
    }

    def __init__(self, parameters: Factors, decisions: Decisions, forwards: Sequence[float], discounts: Array) -> None:
        super().__init__(decisions, forwards, discounts)
        self.parameters, self.noise_dim = parameters, len(parameters.normals_used)
        self.factor_names = ("short factor", "long factor", "seasonal factor")[: parameters.dim]
        shape = seasonal_shape(np.array([day.toordinal() for day in decisions.days]))
        self._weights = np.column_stack(np.broadcast_arrays(1.0, 1.0, shape))[:, : parameters.dim]
        self._variances = np.array([self._variance(n, t) for n, t in enumerate(decisions.times[:-1])])
        self._medians = self.forward_values * np.exp(-self._variances / 2)
        self._decay = parameters.decays(decisions.dt)[0].item()
        total_variance = parameters.covariance(decisions.times[-1]).sum()
        self.scales = Scales(parameters.mean_reversion, self._variance(0, decisions.dt), float(total_variance))

    def _variance(self, step: int, years: float) -> float:
        """What the log price of a step gains in variance over the last `years` before it."""
        return float(self._weights[step] @ self.parameters.covariance(years) @ self._weights[step])

    def tables(self) -> Tables:
        loadings = self.parameters.noise_loadings(self.decisions.dt)[None]
        return {"medians": self._medians, "weights": self._weights, "loadings": loadings}

    def start(self, z: Tensor) -> Tensor:
        return z @ z.new_tensor(self.parameters.noise_loadings(self.decisions.times[0])).T

    def step(self, row: Row, factors: Sequence[Tensor], z: Tensor) -> list[Tensor]:
        shocks = z @ row("loadings").T
        lasting = [factors[k] + shocks[:, k] for k in range(1, len(factors))]
        return [self._decay * factors[0] + shocks[:, 0], *lasting]

    def spot(self, row: Row, factors: Sequence[Tensor]) -> Tensor:
        log = factors[0] + factors[1]
        if self.parameters.seasonal_vol:
            log = log + row("weights")[2] * factors[2]
        return row("medians") * torch.exp(log)

    def shocks(self, row: Row, z: Tensor) -> tuple[Tensor, Tensor]:
        shocks = z @ row("loadings").T
        return shocks[:, 0], shocks[:, 1]

    def relevant_factors(self, *, has_fees: bool) -> list[int]:
        return [k for k in range(self.parameters.dim) if k != 1 or (has_fees and self.parameters.long_vol)]

    def price(self, step: int, factors: Array, *, steps_before: int = 0) -> Array:
        if not steps_before:
            return self._medians[step] * np.exp(factors @ self._weights[step])
        (decays, covariance), weights = _over(self.parameters, steps_before * self.decisions.dt), self._weights[step]
        return self._medians[step] * np.exp(factors @ (decays * weights) + weights @ covariance @ weights / 2)

    def basis(self, fixed_amount: float, *, coarse: bool) -> Basis:
        # The value is in proportion to the price level, exp(long factor), but for fixed amounts.
        powers = np.array([1.0])
        if fixed_amount and self.parameters.long_vol:
            is_small = fixed_amount < _SMALL_FEES * self.forward_values.mean()
            first, last = self.decisions.times[[0, -1]]
            if not is_small and first > _LATE_START * last:
                return BumpBasis(self.parameters, self.decisions, coarse=coarse)
            powers = np.linspace(0, 1, 3) if is_small else np.linspace(-1, 2, 7)
        return FactorBasis(self.parameters, self.decisions, powers, coarse=coarse)

    def likeliest_at_forward(self) -> Array:
        return self.parameters.covariance(self.decisions.times[0]) @ self._weights[0] / 2

    def scan(self, count: int) -> Array:
        """It moves the first factor that has a vol, and holds the others at zero."""
        variances = self.parameters.covariance(self.decisions.times[-1]).diagonal()
        factors, axis = np.zeros((count, len(variances))), np.flatnonzero(variances)[0]
        factors[:, axis] = np.linspace(-1, 1, count) * _SCANNED_DEVIATIONS * variances[axis] ** 0.5
        return factors

    def curve_slopes(self, factors: Array) -> Array:
        logs = np.einsum("npf,nf->np", factors[:-1], self._weights)
        return np.exp(logs - self._variances[:, None] / 2) * self.discounts[:, None]

    def sensitivities(self, normals: Array, factors: Array, sold: Array, hedges: Array) -> dict[str, Array]:
        """By the adjoint method (Giles and Glasserman, 2006): back in time to the coefficients, then the chain rule."""
        coefficients, size = self._coefficients(), max(_NUMBERS_IN_CACHE // self.decisions.steps, _FEWEST_PATHS)
        parts = (slice(first, first + size) for first in range(0, sold.shape[1], size))
        found = [self._adjoint(normals[:, p], factors[:, p], sold[:, p], hedges[..., p], *coefficients) for p in parts]
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]}

    def _adjoint(
        self, draws: Array, factors: Array, sold: Array, hedged: Array, values: list[Array], slopes: list[Array]
    ) -> dict[str, Array]:
        model, (first, later, decay, variances) = self.parameters, values
        normals = np.zeros((3, *draws.shape[:2]))
        normals[model.normals_used] = np.moveaxis(draws, 2, 0)
        shocks = np.einsum("fk,knp->fnp", later, normals[:2])
        shocks[:, 0] = first @ normals[:2, 0]
        short, long = _faded(shocks[0, :-1], decay), shocks[1, :-1].cumsum(0)
        # The seasonal factor of each date at a vol of one, times its weight, and the variance of that.
        shapes = self._weights[:, 2] if model.seasonal_vol else np.zeros(self.decisions.steps)
        motions = factors[:-1, :, -1] * (shapes / (model.seasonal_vol or 1.0))[:, None]
        spreads = (shapes**2 * self.decisions.times[:-1])[:, None]
        drifts = (variances[:, None] + model.seasonal_vol**2 * spreads) / 2
        prices = self.forward_values[:, None] * np.exp(short + long + model.seasonal_vol * motions - drifts)
        hedges = hedged * prices
        earned = sold * prices - (hedges * shocks[:, 1:]).sum(0)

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
        terms = [slope.reshape(-1, 3).T @ each.reshape(-1, sold.shape[1]) for slope, each in pairs]
        reversion, short_vol, long_vol = np.sum(terms, axis=0)
        found = {"mean_reversion": reversion, "short_vol": short_vol} if model.short_vol else {}
        found |= {"long_vol": long_vol} if model.long_vol else {}
        if model.seasonal_vol:
            found["seasonal_vol"] = (earned * (motions - model.seasonal_vol * spreads)).sum(0)
        return found

    def _coefficients(self) -> tuple[list[Array], list[Array]]:
        """The loadings up to the start and of a step, a step's decay, and each date's variance.

        Then their slopes, with a last axis for the mean reversion, the short vol and the long vol.
        """
        model, times, dt = self.parameters, self.decisions.times, self.decisions.dt

        def of(parameters: Tensor) -> tuple[Tensor, ...]:
            reversion, short_vol, long_vol = parameters
            factors = Factors(reversion, short_vol, long_vol, model.correlation if model.short_vol else 0.0)
            short, cross, long = factors.step_covariance(torch.from_numpy(times[:-1]))
            decay = torch.exp(-factors.mean_reversion * dt)
            return _loadings(factors, times[0]), _loadings(factors, dt), decay, short + 2 * cross + long

        at = torch.tensor([max(model.mean_reversion, 1e-6), model.short_vol, model.long_vol], dtype=torch.float64)
        with torch.enable_grad():  # Torch's own `jvp` works so too, but imports SymPy, which takes half a second.
            outputs = of(leaf := at.clone().requires_grad_())
            probes = [torch.zeros_like(each, requires_grad=True) for each in outputs]
            total = torch.stack([(each * probe).sum() for each, probe in zip(outputs, probes, strict=True)]).sum()
            (pulled,) = torch.autograd.grad(total, leaf, create_graph=True)
            by_parameter = [torch.autograd.grad(each, probes, retain_graph=True) for each in pulled]
        slopes = [torch.stack(each, dim=-1).numpy() for each in zip(*by_parameter, strict=True)]
        return [each.numpy() for each in of(at)], slopes


@lru_cache(maxsize=1 << 14)
def _over(factors: Factors, years: float) -> tuple[Array, Array]:
    """What remains of the factors, and their covariance. Kept on the model, it would count as a change of problem."""
    return factors.decays(years), factors.covariance(years)


def _faded(amounts: Array, decay: Array) -> Array:
    """Running sums along the first axis, in which each earlier amount has decayed once a step."""
    sums = amounts.copy()
    for n in range(1, len(sums)):
        sums[n] += decay * sums[n - 1]
    return sums


def _loadings(factors: Factors, years: float) -> Tensor:
    """`(factor, noise)`. They are linear in the vols, and so have a derivative where one is zero."""
    variance, cross, _ = factors._replace(short_vol=1.0, long_vol=1.0).step_covariance(float(years))
    short = variance.clamp(min=1e-30).sqrt()
    own = (years - (cross / short) ** 2).clamp(min=1e-30).sqrt()
    rows = [factors.short_vol * torch.stack([short, 0 * short]), factors.long_vol * torch.stack([cross / short, own])]
    return torch.stack(rows)
