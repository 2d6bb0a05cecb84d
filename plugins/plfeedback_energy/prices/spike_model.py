"""A model of prices with spikes: spot = the other model's spot * exp(J) / E exp(J), for an independent factor J."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from plfeedback import InputError
from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.prices.base import Basis, PriceModel
from plfeedback_energy.prices.spike_basis import AtZero, SpikeBasis
from plfeedback_energy.prices.spikes import Gain, Spikes, gain_over

# The fast path pays for each piece of a step's gain. The gain before the first decision is drawn once, outside it.
# At a rate of 4, a size of 0.4 and a decay of 200, a step's pieces move log E[exp(gain)] by 0.003% of itself.
_STEP_PIECES, _START_PIECES = 64, 2048
_MOST_JUMPS, _MOST_LOG_MEAN = 300, 10.0
# The grid's points times its dates, which the spike's elements aim at.
_GRID_WORK, _FEWEST_ELEMENTS, _MOST_ELEMENTS = 400_000, 4, 16
_BUMP = 1e-4


class SpikeModel(PriceModel):
    """Adds the spike as the last factor, which draws the last normal. A high normal is a jump.

    Args:
        gaussian: The model without spikes. It may have no noise.
        source: Names the contract in messages.
    """

    has_spikes = True

    def __init__(self, gaussian: PriceModel, spikes: Spikes, forwards: Sequence[float], source: str) -> None:
        super().__init__(gaussian.decisions, forwards, gaussian.discounts)
        self.gaussian, self.spikes, self.scales = gaussian, spikes, gaussian.scales
        self.factor_names, self.noise_dim = (*gaussian.factor_names, "spike factor"), gaussian.noise_dim + 1
        self.quoted_rises = gaussian.quoted_rises | {
            "spike_rate": (1.0, "Spike rate up by 1"),
            "spike_size": (0.01, "Spike size up by 0.01"),
            "spike_decay": (1.0, "Spike decay up by 1"),
        }
        times, dt = self.decisions.times, self.decisions.dt
        if spikes.remembered(times[-1]) > _MOST_JUMPS or spikes.log_mean(times[-1]) > _MOST_LOG_MEAN:
            raise InputError(
                f"{source}: with a spike_rate of {spikes.rate:g} and a spike_decay of {spikes.decay:g}, spikes pile up "
                "faster than they fade. Both are for a year: a spike that halves in a day has a decay of 253."
            )
        self._factor = _SpikeFactor(spikes, times, dt)

    def tables(self) -> Tables:
        pieces = {
            f"spike_{name}": column[None] for name, column in self._factor.gain(self.decisions.dt)._asdict().items()
        }
        return self.gaussian.tables() | pieces | {"spike_log_means": self._factor.log_means}

    def start(self, z: Tensor) -> Tensor:
        spike = _drawn(z[:, -1], *map(z.new_tensor, self._factor.gain(self.decisions.times[0])))
        return torch.column_stack([self.gaussian.start(z[:, :-1]), spike])

    def step(self, row: Row, factors: Sequence[Tensor], z: Tensor) -> list[Tensor]:
        others = self.gaussian.step(row, factors[:-1], z[:, :-1]) if self.gaussian.noise_dim else factors[:-1]
        return [*others, self._factor.kept * factors[-1] + self._gain(row, z)]

    def _gain(self, row: Row, z: Tensor) -> Tensor:
        return _drawn(z[:, -1], *(row(f"spike_{name}") for name in Gain._fields))

    def spot(self, row: Row, factors: Sequence[Tensor]) -> Tensor:
        return self.gaussian.spot(row, factors[:-1]) * torch.exp(factors[-1] - row("spike_log_means"))

    def shocks(self, row: Row, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.gaussian.shocks(row, z[:, :-1]) if self.gaussian.noise_dim else super().shocks(row, z)

    def spike_hedge(self, row: Row, factors: Sequence[Tensor], z: Tensor, held: Tensor, rate: float) -> Tensor | float:
        factor, fading = self._factor, min(self.spikes.decay * self.decisions.dt, 1.0) / rate
        rise = torch.expm1(self._gain(row, z)) - math.expm1(factor.log_growths[1])
        return self.spot(row, [*factors[:-1], factor.kept * factors[-1]]) * rise * -torch.expm1(-fading * held) / fading

    def relevant_factors(self, *, has_fees: bool) -> list[int]:
        others = self.gaussian.relevant_factors(has_fees=has_fees) if self.gaussian.noise_dim else []
        return [*others, len(self.factor_names) - 1]

    def price(self, step: int, factors: Array, *, steps_before: int = 0) -> Array:
        factor, others = self._factor, self.gaussian.price(step, factors[..., :-1], steps_before=steps_before)
        left = factors[..., -1] * factor.kept**steps_before
        return others * np.exp(left + factor.log_growths[steps_before] - factor.log_means[step])

    def basis(self, fixed_amount: float, *, coarse: bool) -> Basis:
        if not self.gaussian.noise_dim:
            return self.with_spikes(AtZero(len(self.gaussian.factor_names)), coarse=coarse)
        others = self.gaussian.basis(fixed_amount, coarse=coarse)
        if self._elements(others, coarse) < 2 * _FEWEST_ELEMENTS:
            others = self.gaussian.basis(fixed_amount, coarse=True)
        return self.with_spikes(others, coarse=coarse)

    def with_spikes(self, others: Basis, *, coarse: bool) -> Basis:
        """The product of a basis of all the factors before the spike with one of the spike."""
        elements = min(max(self._elements(others, coarse), _FEWEST_ELEMENTS), _MOST_ELEMENTS)
        return SpikeBasis(others, self._factor.gain, self.spikes.decay, self.decisions, elements)

    def _elements(self, others: Basis, coarse: bool) -> int:
        """As many as can be afforded. Each adds two levels of the spike."""
        return _GRID_WORK // (2 * len(others.grid(0)) * max(self.decisions.steps, 100) * (2 if coarse else 1))

    def likeliest_at_forward(self) -> Array:
        """Without a spike the price is under its forward. The other factors make that up, if they plausibly can."""
        others, lack = self.gaussian.likeliest_at_forward(), self._factor.log_means[0]
        half_variance = -math.log(self.gaussian.price(0, 0 * others[None]).item() / self.forward_values[0])
        if lack < 3 * math.sqrt(2 * max(half_variance, 0)):
            return np.append(others * (1 + lack / half_variance), 0.0)
        return np.append(others, lack)

    def scan(self, count: int) -> Array:
        if self.gaussian.noise_dim:
            return np.column_stack([self.gaussian.scan(count), np.zeros(count)])
        return self._along_the_spike(count)

    def spike_scan(self, count: int) -> Array | None:
        return self._along_the_spike(count) if self.gaussian.noise_dim else None

    def _along_the_spike(self, count: int) -> Array:
        """Up to a spike as rare as three standard deviations, or to three mean jumps if that is more."""
        rare = float(self._factor.gain(self.decisions.times[-1]).at(-log_ndtr(-3.0)))
        spikes = np.linspace(0, max(rare, 3 * self.spikes.size), count)
        return np.column_stack([np.zeros((count, len(self.gaussian.factor_names))), spikes])

    def curve_slopes(self, factors: Array) -> Array:
        return self.gaussian.curve_slopes(factors[..., :-1]) * self._multiples(factors)

    def sensitivities(self, normals: Array, factors: Array, sold: Array, hedges: Array) -> dict[str, Array]:
        """A draw's gain is continuous in all three parameters, even in the rate: a new jump starts from nothing."""
        multiples, draws, found = self._multiples(factors), -log_ndtr(-normals[:-1, :, -1]), {}
        if self.gaussian.noise_dim:
            others = normals[..., :-1], factors[..., :-1]
            found = self.gaussian.sensitivities(*others, sold * multiples, hedges * multiples)
        revenues, logs = sold * self.curve_slopes(factors) * self.forwards[:, None], self._factor.log_multiples(draws)
        for name, value in self.spikes._asdict().items():
            lower = _SpikeFactor(
                self.spikes._replace(**{name: value * (1 - _BUMP)}), self.decisions.times, self.decisions.dt
            )
            found[f"spike_{name}"] = (revenues * (logs - lower.log_multiples(draws))).sum(0) / (value * _BUMP)
        return found

    def _multiples(self, factors: Array) -> Array:
        """`(steps, paths)`: each spot price over what it would be in the model without spikes."""
        return np.exp(factors[:-1, :, -1] - self._factor.log_means[:, None])


class _SpikeFactor:
    """The spike on the dates of the decisions, with the means of the very law that is simulated.

    Attributes:
        kept: The share that is left after a step.
        log_growths: For each number of steps, the log of the mean of exp(what they add to the spike).
        log_means: For each decision, the log of the mean of exp(spike).
    """

    def __init__(self, spikes: Spikes, times: Array, dt: float) -> None:
        self._spikes, self._start, self._dt, self.kept = spikes, times[0], dt, math.exp(-spikes.decay * dt)
        left, steps = self.kept ** np.arange(math.ceil(times[-1] / dt) + 1), len(times) - 1
        self.log_growths = np.append(0, np.log(self.gain(dt).means(left)).cumsum())
        self.log_means = self.log_growths[:steps] + np.log(self.gain(times[0]).means(left[:steps]))

    def gain(self, years: float) -> Gain:
        return gain_over(self._spikes, years, _STEP_PIECES if years == self._dt else _START_PIECES)

    def log_multiples(self, draws: Array) -> Array:
        """From `(steps, paths)` exponential draws, the first of which lead up to the first decision."""
        spikes, step = [self.gain(self._start).at(draws[0])], self.gain(self._dt)
        for drawn in draws[1:]:
            spikes.append(self.kept * spikes[-1] + step.at(drawn))
        return np.array(spikes) - self.log_means[:, None]


def _drawn(normals: Tensor, draws: Tensor, gains: Tensor, slopes: Tensor) -> Tensor:
    """`Gain.at` the exponential draws that are as rare as these normals. Unlike `ndtr`, `erfc` resolves the tail."""
    drawn = -(torch.erfc(normals * math.sqrt(0.5)) / 2).clamp(min=torch.finfo(normals.dtype).tiny).log()
    piece = torch.searchsorted(draws[1:], drawn)
    return gains[piece] + slopes[piece] * (drawn - draws[piece])
