"""The spike factor: J jumps `rate` times a year by an exponential amount of mean `size`, and fades at the rate `decay`.

Over t years it keeps a = exp(-decay t) of its level. What it gains meanwhile is independent of that level, and has the
moment generating function ((1 - u size a) / (1 - u size)) ^ (rate / decay). So the gain is zero if there is no jump,
and otherwise has a density in closed form, with Kummer's function.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.special import exprel, hyp1f1

from plfeedback_energy.arrays import Array

# A jump this many decay times old has faded to two billionths.
_MEMORY = 20.0
_FINE_POINTS = 6001


class Spikes(NamedTuple):
    """Per year. A contract's `model` has these names after `spike_`."""

    rate: float
    size: float
    decay: float

    @property
    def variance(self) -> float:
        """Of the spike, in the long run."""
        return self.rate * self.size**2 / self.decay

    def remembered(self, years: float) -> float:
        """How many of the jumps of so many years are expected to leave a trace."""
        return self.rate * min(years, _MEMORY / self.decay)

    def log_mean(self, years: float, power: float = 1.0) -> float:
        """The log of the mean of exp(power * gain)."""
        size = power * self.size
        return self.rate / self.decay * math.log1p(-size * math.expm1(-self.decay * years) / (1 - size))


class Gain(NamedTuple):
    """The gain over some time, as a rising function of a standard exponential draw, in straight pieces.

    The first piece is zero, and the last has no end. Both the simulation and every mean read this one function, so they
    agree to rounding, however few the pieces are.
    """

    draws: Array
    """Where each piece starts."""
    gains: Array
    slopes: Array

    def at(self, draws: Array) -> Array:
        piece = self.draws[1:].searchsorted(draws)
        return self.gains[piece] + self.slopes[piece] * (draws - self.draws[piece])

    def means(self, powers: Array) -> Array:
        """The mean of exp(power * gain), for each power up to one."""
        return self._by_piece(powers).sum(-1)

    def means_above(self, power: float, levels: Array) -> Array:
        """The mean of exp(power * gain), counted only where the gain is at least each level."""
        beyond = self._by_piece(np.array(power))[::-1].cumsum()[::-1]
        if not self.slopes.any():
            return np.where(levels <= 0, 1.0, 0.0)
        piece = (self.gains.searchsorted(levels) - 1).clip(min=1)
        into = (levels.clip(min=0) - self.gains[piece]) / self.slopes[piece]
        first = np.exp(power * self.gains - self.draws)[piece]
        passed = first * into * exprel((power * self.slopes[piece] - 1) * into)
        return np.where(levels <= 0, beyond[0], beyond[piece] - passed)

    def _by_piece(self, powers: Array) -> Array:
        falls, widths = 1 - powers[..., None] * self.slopes, np.diff(self.draws)
        spans = np.concatenate([widths * exprel(-falls[..., :-1] * widths), 1 / falls[..., -1:]], axis=-1)
        return np.exp(powers[..., None] * self.gains - self.draws) * spans


@lru_cache(maxsize=32)
def gain_over(spikes: Spikes, years: float, pieces: int) -> Gain:
    """Inverts the gain's law. The pieces are shortest where a straight line would cost the mean price most."""
    if not years:
        return Gain(*np.zeros((3, 1)))
    draws, gains, slopes = _quantiles(spikes, years)
    weights = np.exp(-draws) + np.exp(gains - draws - spikes.log_mean(years))
    errors = np.diff(gains) * np.diff(draws) * (np.abs(np.diff(np.log(slopes))) + 1e-9) * weights[1:]
    progress = np.append(0, np.cbrt(errors).cumsum())
    knots = np.linspace(0, progress[-1], pieces - 1, endpoint=False)
    draws, gains = (np.append(each[0], np.interp(knots[1:], progress, each)) for each in (draws, gains))
    slopes = np.array([0, *np.diff(gains) / np.diff(draws), spikes.size])
    return Gain(np.append(0, draws), np.append(0, gains), slopes)


def _quantiles(spikes: Spikes, years: float) -> tuple[Array, Array, Array]:
    """Exponential draws, the gains that are exceeded as seldom, and the slopes between the two, on a fine grid."""
    jumps, shape = spikes.remembered(years), spikes.rate / spikes.decay
    growth = math.expm1(jumps / shape)
    mean = shape * growth / (1 + growth)
    # Sizes are in units of the mean jump: evenly spaced in their log while small, and evenly spaced from there on.
    places, step = np.linspace(-35, min((2 * mean + 30) / (1 - spikes.size), 500), _FINE_POINTS, retstep=True)
    sizes = np.logaddexp(0, places)
    densities = shape * growth * np.exp(np.log(hyp1f1(1 - shape, 2, -growth * sizes)) - sizes - jumps)
    masses = densities * -np.expm1(-sizes)
    tails = cumulative_simpson(masses[::-1], dx=step, initial=0)[::-1] + densities[-1]
    draws = np.maximum.accumulate(-np.log(tails * -math.expm1(-jumps) / tails.max()))
    return draws, spikes.size * (sizes - sizes[0]), spikes.size * tails / densities
