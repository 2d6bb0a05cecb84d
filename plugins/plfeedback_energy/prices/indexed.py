"""The margin of gas over a month-ahead index, under any model whose log prices are affine in its factors."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.delivery import Decisions, DeliveryGrid
from plfeedback_energy.prices.base import Basis, Indexation, PriceModel
from plfeedback_energy.prices.factors import Factors
from plfeedback_energy.prices.index_basis import IndexBasis

Build = Callable[[Mapping[str, Any], Decisions, Sequence[float], Array], PriceModel]

_DAY, _LONGEST_MONTH = timedelta(1), 31
_TYPICAL_PATHS, _FIXING_POINTS, _CHUNK = 256, 2**14, 512
_BUMP = 1e-6


class _Month(NamedTuple):
    first: int
    """The step of its first day. It is negative if that is before the first decision."""
    level: float
    """Its index if that has fixed, and otherwise today's forward."""
    shares: Array | None
    """Each day's part in that forward. An index that has fixed has none."""


class IndexedModel(PriceModel):
    """Its price is the spot price of `gas`, less the part of the strike that follows the index.

    The first factor is the log of this month's index over its `level`, and those of `gas` follow. The step from a
    month's last day resets it, to the mean forward price of the next month as that day's factors give it.

    Args:
        build: Gives the model of the gas from its `terms`, decisions, forwards and discounts.

    Attributes:
        levels: For each step, its month's index if that has fixed, and otherwise the month's forward.
        floats: Whether each step's index has still to fix.
    """

    def __init__(
        self,
        build: Build,
        terms: Mapping[str, Any],
        decisions: Decisions,
        forwards: Sequence[float],
        discounts: Array,
        indexation: Indexation,
    ) -> None:
        super().__init__(decisions, forwards, discounts)
        self._build, self._terms, self.indexation = build, terms, indexation
        gas = self._gas = build(terms, decisions, forwards, discounts)
        first_day, end, today = decisions.delivery.first_day, decisions.delivery.end, decisions.delivery.today
        months = {name: self._month(name) for name in dict.fromkeys(decisions.months)}
        self._months = [months[name] for name in decisions.months]
        self.levels = np.array([month.level for month in self._months])
        self.floats = np.array([month.shares is not None for month in self._months])
        self._indexed = indexation.factors * self.levels * discounts
        self.forward_values = gas.forward_values - self._indexed

        # An index reads whole months, and may fix before the first decision.
        first_fixing = max(first_day.replace(day=1) - _DAY, today)
        self._calendar = self._unit_model(DeliveryGrid(first_fixing, _next_month(end - _DAY), today=today))
        self.lead, self._outlooks = (first_day - first_fixing).days, dict[tuple[int, int], tuple[Array, Array]]()
        self._fixes_early = bool(gas.noise_dim and self.floats[0] and first_fixing > today)
        self._after_fixing = self._unit_model(DeliveryGrid(first_day, first_day + _DAY, today=first_fixing))

        self.factor_names, self.quoted_rises = ("index", *gas.factor_names), gas.quoted_rises
        self.has_spikes = gas.has_spikes
        self.noise_dim = gas.noise_dim * (2 if self._fixes_early else 1)  # The start then takes two steps' normals.
        monthly = min(gas.scales.total_variance, _LONGEST_MONTH * gas.scales.step_variance)
        self.scales = gas.scales._replace(total_variance=monthly)

    @property
    def gas(self) -> PriceModel:
        return self._gas

    def _month(self, name: str) -> _Month:
        first, delivery = date.fromisoformat(f"{name}-01"), self.decisions.delivery
        steps = np.arange((first - delivery.first_day).days, (_next_month(first) - delivery.first_day).days)
        forwards = self.forwards.take(steps, mode="clip")  # A day outside the contract takes the nearest one's.
        level = self.indexation.fixings.get(name, float(forwards.mean()))
        if name in self.indexation.fixings or first <= delivery.today:
            return _Month(int(steps[0]), level, None)
        weights = forwards if self.gas.noise_dim else np.ones(len(steps))  # Certain prices may add up to zero.
        return _Month(int(steps[0]), level, weights / weights.sum())

    def _unit_model(self, days: DeliveryGrid) -> PriceModel:
        return self._build(self._terms, Decisions(days), [1.0] * len(days), np.ones(len(days)))

    def _outlook(self, month: _Month, seen: int) -> tuple[Array, Array]:
        """The month's mean index over its level is `exp(factors @ loadings) @ weights`, at the step `seen`."""
        if (month.first, seen) not in self._outlooks:
            count = len(self.gas.factor_names)
            probes, prices = np.eye(1 + count, count, -1), np.ones((1 + count, _LONGEST_MONTH))
            weights = np.eye(_LONGEST_MONTH)[0]
            for k, share in enumerate(() if month.shares is None else month.shares):
                step = month.first + k
                prices[:, k] = self._calendar.price(step + self.lead, probes, steps_before=step - seen)
                weights[k] = share * prices[0, k]
            self._outlooks[month.first, seen] = np.log(prices[1:] / prices[0]), weights
        return self._outlooks[month.first, seen]

    def index_ratio(self, step: int, factors: Array, *, steps_before: int = 0) -> Array:
        """The mean of a step's index over its level, given the factors so many steps before it."""
        if step - steps_before >= self._months[step].first:
            return np.exp(factors[:, 0])
        loadings, weights = self._outlook(self._months[step], step - steps_before)
        return np.exp(factors[:, 1:] @ loadings) @ weights

    def fixes_on(self, step: int) -> bool:
        return step + 1 < self.decisions.steps and self._months[step + 1].first == step + 1

    def fixed(self, step: int, factors: Array, steps_before: int = 1) -> Array:
        """The factors of the day on which a step's index fixes, with that index in place of the last."""
        return np.column_stack([np.log(self.index_ratio(step, factors, steps_before=steps_before)), factors[:, 1:]])

    def opening(self, gas_paths: Array) -> Array:
        at_fixing = np.pad(gas_paths[-1 - self.lead], ((0, 0), (1, 0)))
        return np.column_stack([self.fixed(0, at_fixing, self.lead)[:, 0], gas_paths[-1]])

    def tables(self) -> Tables:
        fixes, nothing = [self.fixes_on(n) for n in range(self.decisions.steps)], _Month(0, 1.0, None)
        outlooks = [
            self._outlook(self._months[n + 1], n) if fix else self._outlook(nothing, 0) for n, fix in enumerate(fixes)
        ]
        loadings, weights = map(np.array, zip(*outlooks, strict=True))
        own = {"indexed": self._indexed, "index_kept": 1.0 - np.array(fixes)}
        return self.gas.tables() | own | {"index_loadings": loadings, "index_weights": weights}

    def start(self, z: Tensor) -> Tensor:
        if not self._fixes_early:
            return torch.cat([z.new_zeros(len(z), 1), self.gas.start(z)], dim=1)
        before, after = z.chunk(2, dim=1)
        at_fixing, later = self._calendar.start(before), self._after_fixing
        loadings, weights = map(z.new_tensor, self._outlook(self._months[0], -self.lead))
        index = ((at_fixing @ loadings).exp() @ weights).log()
        faded, row = list(at_fixing.T), _rows(later, z)(0)
        for _ in range(self.lead):
            faded = later.step(row, faded, 0 * after)
        return torch.cat([index[:, None], torch.stack(faded, dim=1) + later.start(after)], dim=1)

    def step(self, row: Row, factors: Sequence[Tensor], z: Tensor) -> list[Tensor]:
        ratio = (torch.stack(list(factors[1:]), dim=1) @ row("index_loadings")).exp() @ row("index_weights")
        moved = self.gas.step(row, factors[1:], z[:, : self.gas.noise_dim])
        return [row("index_kept") * factors[0] + ratio.log(), *moved]

    def spot(self, row: Row, factors: Sequence[Tensor]) -> Tensor:
        return self.gas.spot(row, factors[1:]) - row("indexed") * factors[0].exp()

    def shocks(self, row: Row, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.gas.shocks(row, z[:, : self.gas.noise_dim])

    def spike_hedge(self, row: Row, factors: Sequence[Tensor], z: Tensor, held: Tensor, rate: float) -> Tensor | float:
        return self.gas.spike_hedge(row, factors[1:], z[:, : self.gas.noise_dim], held, rate)

    def relevant_factors(self, *, has_fees: bool) -> list[int]:
        return [0, *(1 + k for k in self.gas.relevant_factors(has_fees=True))]

    def price(self, step: int, factors: Array, *, steps_before: int = 0) -> Array:
        ratio = self.index_ratio(step, factors, steps_before=steps_before)
        return self.gas_price(step, factors, steps_before=steps_before) - self._indexed[step] * ratio

    def basis(self, fixed_amount: float, *, coarse: bool) -> Basis:
        indexed = self.indexation.factors * self.levels
        shares = indexed / np.maximum(indexed + self.indexation.premiums, indexed / 2).clip(min=1e-300)
        is_small = fixed_amount < 0.25 * self.gas.forward_values.mean()
        powers = np.linspace(1, -1, 1 if not fixed_amount else 3 if is_small else 5)
        normals = np.random.default_rng(0).standard_normal((self.decisions.steps + 1, _TYPICAL_PATHS, self.noise_dim))
        gaussian = IndexBasis(Factors.of(self._terms), self.decisions, shares, self._paths(normals), powers)
        return _Resetting(self, self.gas.with_spikes(gaussian, coarse=coarse))

    def first_fixings(self) -> tuple[Array, float] | None:
        """If the first index fixes before the first decision: equally likely factors then, and the years between."""
        if not self._fixes_early:
            return None
        sobol = torch.quasirandom.SobolEngine(self.gas.noise_dim, scramble=True, seed=0)
        shares = sobol.draw(_FIXING_POINTS, dtype=torch.float64) + 2.0**-31
        factors = self._calendar.start(torch.special.ndtri(shares)).numpy()
        return self.fixed(0, np.pad(factors, ((0, 0), (1, 0))), self.lead), self._after_fixing.decisions.times[0]

    def likeliest_at_forward(self) -> Array:
        return np.append(0.0, self.gas.likeliest_at_forward())

    def scan(self, count: int) -> Array:
        """Prices stray from an index for a month at most."""
        whole = self.gas.scales.total_variance  # It is zero with spikes alone.
        narrowed = self.gas.scan(count) * (self.scales.total_variance / whole if whole else 1.0) ** 0.5
        return np.pad(narrowed, ((0, 0), (1, 0)))

    def spike_scan(self, count: int) -> Array | None:
        return None if (spikes := self.gas.spike_scan(count)) is None else np.pad(spikes, ((0, 0), (1, 0)))

    def curve_slopes(self, factors: Array) -> Array:
        """An index that has still to fix rises with its month. That is set against the days that pay it."""
        follows = self.indexation.factors * self.discounts * self.floats
        return self.gas.curve_slopes(factors[..., 1:]) - follows[:, None] * np.exp(factors[:-1, :, 0])

    def sensitivities(self, normals: Array, factors: Array, sold: Array, hedges: Array) -> dict[str, Array]:
        """By a small difference under the same normals. The index is itself a hedge, so no other is needed."""

        def revenue(terms: Mapping[str, Any]) -> Array:
            model = IndexedModel(
                self._build, terms, self.decisions, list(self.forwards), self.discounts, self.indexation
            )
            return np.sum([sold[n] * model.price(n, each) for n, each in enumerate(model._paths(normals)[:-1])], axis=0)

        terms, base = self._terms, revenue(self._terms)
        names = [name for name in self.quoted_rises if terms.get("short_vol" if name == "mean_reversion" else name)]
        return {name: (revenue({**terms, name: terms[name] + _BUMP}) - base) / _BUMP for name in names}

    def _paths(self, normals: Array) -> Array:
        """As `start` and `step` give them, but an index is worked out only on the day that it fixes."""
        draws, paths = torch.from_numpy(normals), np.zeros((*normals.shape[:2], len(self.factor_names)))
        if self.decisions.times[0] and self.noise_dim:
            paths[0] = self.start(draws[0])
        rows = _rows(self.gas, draws)
        for n, z in enumerate(draws[1:, :, : self.gas.noise_dim]):
            paths[n + 1, :, 0] = (self.fixed(n + 1, paths[n]) if self.fixes_on(n) else paths[n])[:, 0]
            paths[n + 1, :, 1:] = torch.stack(self.gas.step(rows(n), list(torch.from_numpy(paths[n, :, 1:]).T), z), 1)
        return paths


class _Resetting:
    """Lets the index of a basis reset, for means taken over one step or from the valuation date."""

    def __init__(self, model: IndexedModel, inner: Basis) -> None:
        self._model, self._inner = model, inner

    def grid(self, date: int) -> Array:
        return self._inner.grid(date)

    def likelihoods(self, date: int) -> Array:
        return self._inner.likelihoods(date)

    def expected(self, date: int, factors: Array, years: float) -> Array:
        if years and not date and self._from_today is not None:
            return np.outer(self._from_today, np.ones(len(factors)))
        resets = years and date and self._model.fixes_on(date - 1)
        return self._inner.expected(date, self._model.fixed(date, factors) if resets else factors, years)

    def stepped_back(self, date: int, values: Array) -> Array:
        if not self._model.fixes_on(date - 1):
            return self._inner.stepped_back(date, values)
        years = self._model.decisions.dt
        return np.hstack([values @ self.expected(date, part, years) for part in _chunks(self.grid(date - 1))])

    @cached_property
    def _from_today(self) -> Array | None:
        """The one mean with no formula. Scrambled Sobol points integrate it without bias, and almost without error."""
        if not (fixings := self._model.first_fixings()):
            return None
        points, years = fixings
        return np.sum([self._inner.expected(0, part, years).sum(1) for part in _chunks(points)], axis=0) / len(points)


def _chunks(points: Array) -> list[Array]:
    return [points[first : first + _CHUNK] for first in range(0, len(points), _CHUNK)]


def _rows(model: PriceModel, like: Tensor) -> Callable[[int], Row]:
    tables = {name: like.new_tensor(table) for name, table in model.tables().items()}
    return lambda step: lambda name: tables[name][min(step, len(tables[name]) - 1)]


def _next_month(day: date) -> date:
    return (day.replace(day=1) + _LONGEST_MONTH * _DAY).replace(day=1)
