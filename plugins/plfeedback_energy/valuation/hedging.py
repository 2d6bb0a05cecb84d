"""Hedges in the quoted products, and what they do to the distribution of profit.

A hedge is a swap. On each of its days it pays the price at which it was sold, less that day's spot price.
"""

import math
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch

from plfeedback.toolkit import SampleMean, sample_mean
from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts.base import Contract
from plfeedback_energy.curves import ForwardCurve
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.deal import Deal
from plfeedback_energy.delivery import Decisions, DeliveryGrid
from plfeedback_energy.prices.base import PriceModel
from plfeedback_energy.valuation import risk
from plfeedback_energy.valuation.products import covered, deliveries, hedge_volumes, in_use, tradable
from plfeedback_energy.valuation.sample import Decide, Sample, follow, generator

_DAY = timedelta(1)
_WEEK, _MOST_WEEKS = 7, 53
_PATHS = 2048
_STREAM = 3
_PATHS_A_FEATURE = 20
_SMALLEST_PRICE = 1e-9


class Hedger:
    """Trades the products that a curve quotes, against a contract.

    Args:
        price_model: `prices.building.price_model`, which this layer may not import.

    Attributes:
        days: Those of the contract and of the products, which can start before it and end after it.
        market: The prices of gas on those days.
        period: The days between rebalancings.
    """

    def __init__(self, contract: Contract, curve: ForwardCurve, price_model: Callable[..., PriceModel]) -> None:
        self.contract, self._curve, exposed = contract, curve, Period(contract.first_day, contract.end - _DAY)
        self.products = in_use(tradable(curve.quoted, contract.valued_on, exposed), exposed)
        self.days, self.period = (
            covered([exposed, *self.products]),
            _WEEK * math.ceil(exposed.days / _WEEK / _MOST_WEEKS),
        )
        self._early = (exposed.start - self.days.start).days
        decisions = Decisions(DeliveryGrid(self.days.start, self.days.end + _DAY, today=contract.valued_on))
        # Only the contract's own days are known to have positive prices.
        forwards = np.maximum(curve.prices(self.days.start, self.days.end + _DAY), _SMALLEST_PRICE).tolist()
        terms, discounts = dict(contract.model or {}), contract.payment_discounts(decisions)
        self._model_of = partial(price_model, terms, source=curve.source)
        self.market = self._model_of(decisions, forwards, discounts)

    def reported(self, hedges: dict[str, SampleMean]) -> dict[str, Any]:
        """The fields of a `Valuation` that state these means of `volumes`."""
        prices = deliveries(self.products, self.days) @ self._curve.prices(self.days.start, self.days.end + _DAY)
        return {
            "hedges": {name: mean.value for name, mean in hedges.items()},
            "hedges_stderr": {name: mean.stderr for name, mean in hedges.items()},
            "hedge_products": {
                each.name: {"first_day": str(each.start), "last_day": str(each.end), "price": float(f"{price:.12g}")}
                for each, price in zip(self.products, prices, strict=True)
            },
            "rebalancing_period": self.period,
        }

    def measure(self, deal: Deal, sample: Sample) -> dict[str, Array]:
        """Each path's `volumes`, for `risk.means`."""
        return self.volumes(risk.daily_deltas(deal, sample))

    def volumes(self, deltas: Array) -> dict[str, Array]:
        """By product, what to sell against `(days, paths)` deltas to each of the contract's days."""
        found = self._against(self.products, self._early, deltas)
        return {product.name: volume for product, volume in zip(self.products, found, strict=True)}

    def _against(self, products: list, first: int, deltas: Array) -> Array:
        """The deltas start with this one of `days`."""
        ours = deliveries([covered(products)], self.days)[0] > 0 if products else []
        return hedge_volumes(products, self.days.start + first * _DAY, deltas, self.market.discounts[ours])

    def profits(
        self, deal: Deal, hedges: dict[str, SampleMean], sample: Sample, decide: Decide, seed: int
    ) -> dict[str, dict[str, Any]]:
        """The distribution of profit with no hedge, with today's `hedges` held, and with them rebalanced.

        `sample` has fresh paths of the policy `decide`. With certain prices, there is no distribution.
        """
        if not deal.model.noise_dim:
            return {}
        sample = sample.first(_PATHS)
        early = self._before_start(max(self._early, deal.model.lead), sample.paths, seed)
        if self._early:  # The sample's prices do not lead on from those.
            sample = follow(deal, sample.normals, decide, opening=deal.model.opening(early))
        factors = np.concatenate([early[-1 - self._early : -1], deal.model.gas_factors(sample.factors[:-1])])
        # What is left to deliver after the contract's last day is closed on that day, at its forward prices.
        spots = [self.market.price(n, each) for n, each in enumerate(factors)]
        settled = np.vstack([spots, self._forwards(len(factors) - 1, factors[-1])])
        deltas, states, unhedged = risk.daily_deltas(deal, sample), _states(deal, sample), sample.profits(deal)

        volumes, last = np.reshape([mean.value for mean in hedges.values()], (-1, 1)), deal.steps - 1
        first = self.period if self.contract.valued_on == self.contract.first_day else 0
        outcomes, fixings = {"unhedged": described(unhedged)}, list(filter(deal.model.fixes_on, range(last)))
        # Once a month's index has fixed, it no longer offsets the price of that month's gas.
        months, outright = np.array(deal.decisions.months)[:, None], risk.daily_deltas(deal, sample, outright=True)
        for name, steps in (
            ("hedged", [last]),
            ("rebalanced", sorted({*range(first, last, self.period), *fixings, last})),
        ):
            book = _Book(self, settled)
            book.sell(self.products, volumes, 0, self.market.forward_values[:, None])
            for step in steps:
                ahead = slice(step + 1, None)
                later = np.where(months[ahead] == months[min(step + 1, last)], outright[ahead], deltas[ahead])
                self._rebalance(book, step, factors[self._early + step], states[step], later)
            outcomes[name] = described(unhedged + book.gains - book.spreads, book.spreads)
        return outcomes

    def _rebalance(self, book: "_Book", step: int, factors: Array, states: Array, later: Array) -> None:
        """Trades the days after a step, once its price is known. `later` has each path's deltas to the first curve."""
        if (first := self._early + step + 1) == self.days.days:
            return
        forwards, unhedged = (
            self._forwards(first - 1, factors),
            -book.sold[first:] * self.market.discounts[first:, None],
        )
        moved = forwards[: len(later)] / self.market.forward_values[first:][: len(later), None]
        unhedged[: len(later)] += expected(later / moved, states)
        left = Period(self.days.start + first * _DAY, self.days.end)
        products = tradable(self.products, left.start, left)
        book.sell(products, self._against(products, first, unhedged), first, forwards)

    def _forwards(self, day: int, factors: Array) -> Array:
        """`(later days, paths)` discounted forward prices, seen from one of `days`."""
        later = [self.market.price(n, factors, steps_before=n - day) for n in range(day + 1, self.days.days)]
        return np.reshape(later, (-1, len(factors)))

    def _before_start(self, days: int, paths: int, seed: int) -> Array:
        """`(dates, paths, factors)` from so many days before the contract's first day, up to that day."""
        first, ones = self.contract.first_day, np.ones(days + 1)
        grid = DeliveryGrid(first - days * _DAY, first + _DAY, today=self.contract.valued_on)
        market = self._model_of(Decisions(grid), ones, ones)
        tables = {name: torch.tensor(table) for name, table in market.tables().items()}
        normals = torch.from_numpy(generator(seed, 0, _STREAM).standard_normal((days + 1, paths, market.noise_dim)))
        factors = [market.start(normals[0])]
        for n, z in enumerate(normals[1:]):
            row = {name: table[n % len(table)] for name, table in tables.items()}
            factors.append(torch.stack(market.step(row.__getitem__, factors[-1].unbind(1), z), dim=1))
        return torch.stack(factors).numpy()


class _Book:
    """Each path's hedges: the volume sold for each day, what those sales gain, and the spreads paid on them."""

    def __init__(self, hedger: Hedger, settled: Array) -> None:
        self._days, self._settled, self.sold = hedger.days, settled, np.zeros_like(settled)
        self._half_spreads = hedger.contract.bid_offer / 2 * hedger.market.discounts
        self.gains, self.spreads = np.zeros((2, settled.shape[1]))

    def sell(self, products: list, volumes: Array, first: int, forwards: Array) -> None:
        """At the forward prices of the days from `first`."""
        shares = deliveries(products, self._days)[:, first:]
        self.sold[first:] += shares.T @ volumes
        self.gains += (volumes * (shares @ (forwards - self._settled[first:]))).sum(0)
        self.spreads += shares @ self._half_spreads[first:] @ np.abs(volumes)


def expected(outcomes: Array, states: Array) -> Array:
    """The means of `(any, paths)` outcomes, given each path's `(paths, any)` state, by regression on polynomials.

    Each half of the paths is judged by a fit to the other half, so no path's own future leaks into its mean.
    """
    varies = states[:, states.std(0) > 1e-9 * np.abs(states).max(0)]
    columns = [np.ones(len(states)), *np.tanh((varies - varies.mean(0)) / (2 * varies.std(0))).T]
    most = len(states) / 2 / _PATHS_A_FEATURE
    degree = max(n for n in range(4) if math.comb(len(columns) - 1 + n, n) <= max(most, 1))
    products = combinations_with_replacement(columns, degree)
    features = np.array([math.prod(each, start=columns[0]) for each in products])
    halves = np.array_split(features, 2, axis=1)
    ridge = 1e-2 * np.diag(np.arange(len(features)) > 0)
    fits = [
        known @ (np.linalg.solve(half @ half.T + ridge, half)).T
        for half, known in zip(halves, np.array_split(outcomes, 2, axis=1), strict=True)
    ]
    return np.hstack([fits[1] @ halves[0], fits[0] @ halves[1]])


def _states(deal: Deal, sample: Sample) -> Array:
    """`(steps, paths, any)`: all that later decisions depend on, once a step's move is made."""
    factors = sample.factors[:-1, :, deal.model.relevant_factors(has_fees=bool(deal.asset.fixed_amount))]
    return np.dstack([sample.levels[1:], factors, *([sample.injected()[1:]] if deal.asset.budget_binds else [])])


def described(profits: Array, spreads: Array | float = 0.0) -> dict[str, Any]:
    """A distribution of profit, as plain data."""
    mean, percentiles = sample_mean(profits), np.percentile(profits, range(101)).tolist()
    return {
        "mean": mean.value,
        "mean_stderr": mean.stderr,
        "deviation": float(profits.std(ddof=1)),
        "quantile_5": percentiles[5],
        "share_losing": float(np.mean(profits < 0)),
        "spread_paid": float(np.mean(spreads)),
        "paths": len(profits),
        "percentiles": percentiles,
    }
