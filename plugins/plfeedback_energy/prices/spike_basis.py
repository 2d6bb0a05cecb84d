"""Functions of the spike factor whose expectation over a step is known exactly, times those of the other factors."""

from collections.abc import Callable

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import Basis
from plfeedback_energy.prices.spikes import Gain

# In a large spike the value is in proportion to the price, exp(J). Two powers would blur it as the spike fades.
_POWERS = np.array([0.0, 0.5, 1.0])
# Of the paths that have had a jump, exp(-8) end above the last level.
_LAST_DRAW = 8.0


class SpikeBasis:
    """The product of a `Basis` of the other factors with finite elements in the spike J, the last factor.

    An element is a quadratic in exp(J / 2) through three levels. The last one has no end.

    Args:
        gain: That of the spike over so many years.
    """

    def __init__(
        self, others: Basis, gain: Callable[[float], Gain], decay: float, decisions: Decisions, elements: int
    ) -> None:
        self._others, self._gain, self._decay = others, gain, decay
        self._times, order = decisions.times, len(_POWERS) - 1
        whole = gain(decisions.times[-1])
        top = whole.at(np.array(whole.draws[1] + _LAST_DRAW))
        # Most spikes have nearly faded, and small ones decide the close choices.
        edges = top * np.linspace(0, 1, elements + 1) ** 2
        self._levels = np.interp(np.arange(order * elements + 1) / order, np.arange(elements + 1), edges)
        self._starts, self._to_levels = edges[:-1], np.zeros((len(self._levels), len(_POWERS), elements))
        for k in range(elements):
            own = slice(order * k, order * (k + 1) + 1)
            self._to_levels[own, :, k] = np.linalg.inv(np.exp(np.outer(_POWERS, self._levels[own])))
        self._step = self._by_level(self._levels, decisions.dt)

    def grid(self, date: int) -> Array:
        others = self._others.grid(date)
        return np.column_stack([np.tile(others, (len(self._levels), 1)), self._levels.repeat(len(others))])

    def likelihoods(self, date: int) -> Array:
        by_level = self._by_level(np.zeros(1), self._times[-1])[:, 0].clip(min=0)
        return np.kron(by_level / by_level.sum(), self._others.likelihoods(date))

    def expected(self, date: int, factors: Array, years: float) -> Array:
        parts = self._by_level(factors[:, -1], years), self._others.expected(date, factors[:, :-1], years)
        # The grid reads them path by path, and turning so large an array would double its time.
        spike, others = (np.ascontiguousarray(each.T) for each in parts)
        return (spike[..., None] * others[:, None]).reshape(len(factors), -1).T

    def stepped_back(self, date: int, values: Array) -> Array:
        means = self._step.T @ values.reshape(len(values), len(self._levels), -1)
        return self._others.stepped_back(date, means.reshape(-1, means.shape[-1])).reshape(values.shape)

    def _by_level(self, spikes: Array, years: float) -> Array:
        """`(levels, paths)` weights, from the mean of each power over each element."""
        gain, left = self._gain(years), spikes * np.exp(-self._decay * years)
        needed = self._starts[:, None] - left
        needed[0] = 0  # The first element also holds any spike under zero, which only a caller's estimate can be.
        above = np.array([gain.means_above(power, needed) * np.exp(power * left) for power in _POWERS])
        return np.tensordot(self._to_levels, -np.diff(above, axis=1, append=0))


class AtZero:
    """The `Basis` of factors that never move."""

    def __init__(self, factors: int) -> None:
        self._factors = factors

    def grid(self, date: int) -> Array:
        return np.zeros((1, self._factors))

    def likelihoods(self, date: int) -> Array:
        return np.ones(1)

    def expected(self, date: int, factors: Array, years: float) -> Array:
        return np.ones((1, len(factors)))

    def stepped_back(self, date: int, values: Array) -> Array:
        return values
