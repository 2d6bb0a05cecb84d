"""A storage contract as a control problem."""

import calendar
import copy
import math
from datetime import date
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from plfeedback import Box, DiscreteProblem, InitialLaw, InputError, Recipe, TimeGrid
from plfeedback_energy.contract import Contract
from plfeedback_energy.curves import ForwardCurve, read_curve
from plfeedback_energy.feasibility import Intervals, Reach
from plfeedback_energy.moves import Moves, nearest_level
from plfeedback_energy.prices import CERTAIN_PRICES, DAYS_A_YEAR
from plfeedback_energy.rates import float32_at_least, float32_at_most
from plfeedback_energy.terms import parse_terms, read_terms

_EXAMPLES = Path(__file__).parent / "data"


class Storage(DiscreteProblem):
    """Buy, store and sell gas under a contract, on a forward curve.

    The state is (inventory, short factor, long factor), time is in years from the valuation date, and the control is
    the volume injected in a step.

    Args:
        contract: A YAML file of terms, or the terms themselves. By default, a year that starts in April 2024.
        curve: A file of forward prices, or rows of [first day, last day, price]. By default, TTF on 27 March 2024.
    """

    state_dim = 3
    maximize = True
    state_names = ("inventory", "short factor", "long factor")
    control_names = ("injection",)

    def __init__(
        self, contract: str | Path | dict[str, Any] | None = None, curve: str | Path | list[list[Any]] | None = None
    ) -> None:
        if isinstance(contract, dict):
            self._source, terms = "contract", parse_terms(Contract, contract, "contract")
        else:
            path = _EXAMPLES / "contract.yaml" if contract is None else Path(contract)
            self._source, terms = str(path), read_terms(Contract, path)
        if isinstance(curve, list):
            self.curve = ForwardCurve.from_rows(curve)
        else:
            self.curve = read_curve(_EXAMPLES / "ttf_2024-03-27.csv" if curve is None else Path(curve))
        self.contract, self.model = terms, terms.model or CERTAIN_PRICES
        self.noise_dim, self.value_unit = self.model.noise_dim, terms.units.currency
        self.start_time, self.horizon = self._years(terms.start), self._years(terms.end)
        self.initial = _Start(
            terms.initial_inventory, self.model.loadings(self.start_time) if self.start_time else None
        )
        self.daily_forwards = self.curve.prices(terms.start, terms.end)
        self._rounding = 2**-21 * terms.capacity
        self._place(terms.days)
        if self.noise_dim and min(self.daily_forwards) <= 0:
            n = next(n for n, price in enumerate(self.daily_forwards) if price <= 0)
            raise InputError(
                f"The forward for {self.reach.day(n)} is {self.daily_forwards[n]:g}, but a lognormal model needs "
                f"positive prices. Correct the curve, or remove `model` from {self._source} to take prices as certain."
            )

    def _years(self, day: date) -> float:
        return (day - self.contract.valued_on).days / DAYS_A_YEAR

    def _place(self, steps: int) -> None:
        """Tabulate what each of `steps` decisions needs."""
        terms = self.contract
        self.time_steps, self.grid = steps, TimeGrid(self.start_time, self.horizon, steps)
        self.reach = Reach(terms, steps)
        self.reachable, self.viable = self.reach.reachable(self._source), self.reach.viable()
        self.controls = Box(-max(self.reach.withdrawal.volumes), max(self.reach.injection.volumes))
        self._targets = _padded(self.viable[1:])
        self._decay = math.exp(-self.model.mean_reversion * self.grid.dt)
        self._loadings = torch.tensor(self.model.loadings(self.grid.dt))
        rows = []
        for n in range(steps):
            t, day = self.start_time + n * self.grid.dt, self.reach.day(n)
            forward = self.daily_forwards[(day - terms.start).days]
            paid = t if terms.settlement_day is None else self._years(_settlement(day, terms.settlement_day))
            median_spot = forward * math.exp(-self.model.covariance(t).sum() / 2)
            rows.append(
                [forward, median_spot * math.exp(-terms.interest_rate * paid), math.exp(-terms.interest_rate * t)]
            )
        self.forwards, self._gas_values, self._discounts = torch.tensor(rows, dtype=torch.float64).T.contiguous()

    def on_grid(self, time_steps: int) -> Self:
        if time_steps == self.grid.steps:
            return self
        placed = copy.copy(self)
        placed._place(time_steps)
        return placed

    def arguments(self) -> dict[str, Any]:
        terms = self.contract.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        return {"contract": terms, "curve": self.curve.rows()}

    def admissible(self, t: Tensor, x: Tensor) -> Moves:
        level, targets = x[:, :1], self.grid.lookup(self._targets, t).to(x)
        return Moves(level, self.reach.withdrawal(level), self.reach.injection(level), targets, self._rounding)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        level = x[:, 0] + u[:, 0]
        # A move to a limit must land on it, although the sum is rounded. A move that really breaks one still shows.
        slip = (nearest_level(level, self.grid.lookup(self._targets, t).to(x)) - level).detach()
        level = level + torch.where(slip.abs() <= 2 * self._rounding, slip, 0.0)
        shocks = z @ self._loadings.to(z).T
        return torch.stack([level, self._decay * x[:, 1] + shocks[:, 0], x[:, 2] + shocks[:, 1]], dim=1)

    def stage_cost(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor) -> Tensor:
        terms, net = self.contract, u[:, 0]
        injected, withdrawn = net.relu(), (-net).relu()
        fees = terms.injection_cost * injected + terms.withdrawal_cost * withdrawn
        bought = net + terms.injection_fuel * injected + terms.withdrawal_fuel * withdrawn
        return self._gas_value(t, x) * bought + self.grid.lookup(self._discounts, t).to(x) * fees

    def control_variate(self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        """The profit of a rough hedge of the gas in store."""
        held, shocks = x[:, 0] + u[:, 0], z @ self._loadings.to(z).T
        # Gas takes time to sell, and a short-term shock fades meanwhile.
        fading = max(self.model.mean_reversion * self.grid.dt, 1e-9) / (max(self.reach.withdrawal.volumes) or 1.0)
        exposed = -torch.expm1(-fading * held) / fading
        return self._gas_value(t, x) * (exposed * shocks[:, 0] + held * shocks[:, 1])

    def _gas_value(self, t: Tensor, x: Tensor) -> Tensor:
        """The spot price, discounted from its payment to the valuation date."""
        return self.grid.lookup(self._gas_values, t).to(x) * torch.exp(x[:, 1] + x[:, 2])

    def recipe(self) -> Recipe:
        return Recipe(policy="target_levels", iterations=2000, batch_size=256, learning_rate=2e-2)

    def presets(self) -> dict[str, Recipe]:
        paper = Recipe(
            time_steps=320,
            policy="per_step",
            policy_options={"width": 10, "depth": 2, "activation": "tanh", "output_map": "sigmoid", "skip": False},
            optimizer="adam",
            learning_rate=1e-3,
            scheduler="constant",
            iterations=160_000 if self.grid.steps >= 320 else 80_000,
            batch_size=100_000,
            noise="independent",
            adaptive=False,
        )
        return {"paper": paper}

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[:, :1] / self.contract.capacity, x[:, 1:]], dim=1)


class _Start(InitialLaw):
    """A known inventory, and the factors as they have moved since the valuation date."""

    dim = 3

    def __init__(self, inventory: float, loadings: np.ndarray | None) -> None:
        self._inventory = inventory
        self._loadings = torch.tensor(np.zeros((2, 0)) if loadings is None else loadings)
        self.noise_dim = self._loadings.shape[1]

    def transform(self, z: Tensor) -> Tensor:
        return torch.cat([z.new_full((len(z), 1), self._inventory), z @ self._loadings.to(z).T], dim=1)


def _settlement(day: date, settlement_day: int) -> date:
    year, month = (day.year + 1, 1) if day.month == 12 else (day.year, day.month + 1)
    return date(year, month, min(settlement_day, calendar.monthrange(year, month)[1]))


def _padded(unions: list[Intervals]) -> Tensor:
    """`(steps, count, 2)` intervals, rounded inwards to float32 if they have room. Short unions repeat their last."""

    def inwards(low: float, high: float) -> tuple[float, float]:
        inner = float32_at_least(low), float32_at_most(high)
        return inner if inner[0] <= inner[1] else (low, high)

    count = max(map(len, unions))
    rows = [[inwards(*union[min(k, len(union) - 1)]) for k in range(count)] for union in unions]
    return torch.tensor(rows, dtype=torch.float64)
