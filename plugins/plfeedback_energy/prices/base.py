"""What a valuation needs from a model of prices."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.delivery import Decisions


class Basis(Protocol):
    """Functions of the factors, given by their values on some points, whose conditional means are known.

    The upper bound holds only if `expected` is the exact mean of the very function that it interpolates.
    """

    def grid(self, date: int) -> Array:
        """The `(points, factors)` points of a date. Every date has equally many."""

    def likelihoods(self, date: int) -> Array:
        """Weights of the points, roughly as paths visit them."""

    def expected(self, date: int, factors: Array, years: float) -> Array:
        """`(points, paths)` weights that give a date's mean value from the factors `years` earlier. 0 interpolates."""

    def stepped_back(self, date: int, values: Array) -> Array:
        """The mean of a date's `(states, points)` values, seen from each point of the date before."""


class Scales(NamedTuple):
    """Rough sizes, which tune hedges and rules of thumb. An error in one biases no estimate."""

    mean_reversion: float
    step_variance: float
    """What the log price gains in variance over a step."""
    total_variance: float
    """The same, from the valuation date to the end."""


class Indexation(NamedTuple):
    """Each step's strike is its factor times the index of its month, plus its premium."""

    factors: Array
    premiums: Array
    fixings: Mapping[str, float]
    """The indices that have fixed, by month as `YYYY-MM`."""


class PriceModel(ABC):
    """The spot price of each decision, as a function of factors that are Markov and zero on the valuation date.

    The mean spot price equals the forward. Every price that a method returns is discounted from its payment. A model
    holds arrays and no tensors, so that runs in any precision can share it: tensor methods read `tables` through `row`.

    Args:
        forwards: The forward price of each delivery period.
        discounts: The discount factor of each decision's payment.

    Attributes:
        noise_dim: The standard normals that a step draws. With none, prices are certain.
        forwards, forward_values: The forward price of each decision, and the same discounted.
        quoted_rises: For each parameter of `sensitivities`, the rise that a report quotes, and its label.
        lead: The days from the fixing of the first index, or from today if that is later, to the first decision.
    """

    factor_names: tuple[str, ...]
    noise_dim: int
    scales: Scales
    has_spikes = False
    quoted_rises: dict[str, tuple[float, str]] = {}
    lead = 0

    def __init__(self, decisions: Decisions, forwards: Sequence[float], discounts: Array) -> None:
        self.decisions, self.discounts = decisions, discounts
        self.forwards = np.array(forwards, float)[decisions.periods]
        self.forward_values = self.forwards * discounts

    # Under an indexed strike, prices are margins over the index. These give the gas itself.

    @property
    def gas(self) -> "PriceModel":
        """Its factors are the last of this model's."""
        return self

    def gas_factors(self, factors: Array) -> Array:
        return factors[..., -len(self.gas.factor_names) :]

    def gas_price(self, step: int, factors: Array, *, steps_before: int = 0) -> Array:
        return self.gas.price(step, self.gas_factors(factors), steps_before=steps_before)

    def opening(self, gas_paths: Array) -> Array:
        """The factors of the first decision, from those of `gas` on that day and on at least `lead` days before it."""
        return gas_paths[-1]

    def fixes_on(self, step: int) -> bool:
        """Whether the next step has a new index."""
        return False

    # Simulation. Factors are a sequence of `(batch,)` columns.

    @abstractmethod
    def tables(self) -> Tables: ...

    @abstractmethod
    def start(self, z: Tensor) -> Tensor:
        """`(batch, factors)` at a first decision that is later than the valuation date, from a step's normals."""

    @abstractmethod
    def step(self, row: Row, factors: Sequence[Tensor], z: Tensor) -> list[Tensor]:
        """The factors of the next date."""

    @abstractmethod
    def spot(self, row: Row, factors: Sequence[Tensor]) -> Tensor: ...

    def shocks(self, row: Row, z: Tensor) -> tuple[Tensor, Tensor]:
        """A step's moves of the log price that fade and that last, for hedges. Both must have mean zero."""
        return z.new_zeros(len(z)), z.new_zeros(len(z))

    def spike_hedge(self, row: Row, factors: Sequence[Tensor], z: Tensor, held: Tensor, rate: float) -> Tensor | float:
        """About what a step's jump adds to the worth of gas that can be sold at `rate` a step. Its mean is zero."""
        return 0.0

    def relevant_factors(self, *, has_fees: bool) -> list[int]:
        """Those that a policy must read. Without fees, a factor that scales all prices alike changes no decision."""
        return list(range(len(self.factor_names)))

    # Dynamic programming, the bound and the report. Factors are `(paths, factors)` arrays.

    @abstractmethod
    def price(self, step: int, factors: Array, *, steps_before: int = 0) -> Array:
        """The mean spot price of a step, given the factors so many steps before it. With none, it equals `spot`."""

    @abstractmethod
    def basis(self, fixed_amount: float, *, coarse: bool) -> Basis:
        """For an asset whose largest fee, strike or final value is this much a unit. `coarse` asks for fewer points."""

    def with_spikes(self, others: Basis, *, coarse: bool) -> Basis:
        """Extends a basis of all the factors before the spike to the spike, if the model has one."""
        return others

    @abstractmethod
    def likeliest_at_forward(self) -> Array:
        """The likeliest `(factors,)` at which the first spot price equals its forward."""

    @abstractmethod
    def scan(self, count: int) -> Array:
        """`(count, factors)` points along which the spot price sweeps its plausible range."""

    def spike_scan(self, count: int) -> Array | None:
        """The same for a spike, if there is one that `scan` holds at zero."""
        return None

    # Risk. Paths are `(steps + 1, paths, any)` arrays, whose first normals are those of `start`.

    @abstractmethod
    def curve_slopes(self, factors: Array) -> Array:
        """`(steps, paths)` derivatives of each spot price by its own forward."""

    def sensitivities(self, normals: Array, factors: Array, sold: Array, hedges: Array) -> dict[str, Array]:
        """By parameter, each path's derivative of the revenue from `(steps, paths)` volumes sold at spot.

        `hedges` are `(2, steps, paths)` volumes that are sold against each of the `shocks`. They only remove noise.
        """
        return {}
