"""The volatilities and spreads on which a contract's value rests: as a history of curves shows them, and by a model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plfeedback_energy.arrays import Array, Indices
from plfeedback_energy.calibration.history import CurveHistory
from plfeedback_energy.prices.factors import Factors, mean_decay
from plfeedback_energy.prices.spikes import Spikes

_MIN_MOVES = 10


class Leg(NamedTuple):
    """A price at each step of a history. Its move is NaN where it has none."""

    moves: Array
    years_ahead: Array
    years_long: Array
    shapes: Array


class Measure:
    """The moves of one price, or of the spread between two."""

    def __init__(self, history: CurveHistory, *legs: Leg) -> None:
        self._steps, self._legs, self._signs = history.steps, legs, np.array([1.0, -1.0])[: len(legs)]
        moves = self._signs @ [leg.moves for leg in legs]
        self.squares, self.years = np.nan_to_num(moves) ** 2, history.steps.years * np.isfinite(moves)

    @property
    def observed(self) -> float:
        """Volatility a year."""
        return float(np.sqrt(self.squares.sum() / self.years.sum()))

    def modelled(self, factors: Factors, weekend_weight: float, spikes: Spikes | None) -> float:
        steps, level = self._steps, self._signs.sum()
        short, both, long = steps.covariance(factors, weekend_weight)
        loading, fading = self._exposures(factors.mean_reversion)
        variance = loading**2 * short + 2 * loading * level * both + level**2 * long
        variance += fading**2 * factors.step_covariance(1.0)[0]
        seasonal = factors.seasonal_vol * self._signs @ [leg.shapes for leg in self._legs]
        variance += seasonal**2 * steps.active_years(weekend_weight)
        if spikes:
            (loading, fading), kept = self._exposures(spikes.decay), np.exp(-spikes.decay * steps.years)
            variance += (loading**2 * (1 - kept**2) + fading**2) * spikes.variance
        return float(np.sqrt(variance[self.years > 0].sum() / self.years.sum()))

    def _exposures(self, speed: float) -> tuple[Array, Array]:
        """To a step's gain in a factor that fades at this speed, and to its level, which only a spot price loses."""
        loadings = [np.exp(-speed * leg.years_ahead) * mean_decay(speed * leg.years_long) for leg in self._legs]
        return self._signs @ loadings, np.expm1(-speed * self._steps.years) * (self._legs[0].years_long == 0)


def measures(history: CurveHistory) -> dict[str, Measure]:
    """By label, those that the history shows often enough."""
    middle, shapes, front = history.years_ahead + history.years_long / 2, history.shapes(), history.fronts()

    def leg(places: Indices, is_fit: NDArray[np.bool_] | bool = True) -> Leg:
        moves = np.where(is_fit, history.returns[places], np.nan)
        return Leg(moves, history.years_ahead[places], history.years_long[places], shapes[places])

    def around(years: float) -> Leg:
        places = history.least(np.abs(middle - years))
        return leg(places, np.abs(middle[places] - years) < 0.13)

    is_later = history.years_ahead > middle[front][history.step]
    second = history.least(np.where(is_later, middle, np.inf))
    summer, winter = (history.least(np.where(middle < 1.1, side * shapes, np.inf)) for side in (1, -1))
    name = "front month" if np.median(history.years_long[front]) < 0.1 else "front contract"
    outright = {name: [leg(front)], "6 months ahead": [around(0.5)], "12 months ahead": [around(1.0)]}
    spreads = {
        f"{name} against the next": [leg(front), leg(second, is_later[second])],
        "summer against winter": [leg(summer), leg(winter, shapes[winter] - shapes[summer] > 0.5)],
    }
    if day := history.day_ahead:
        moves = day.after - day.before + history.returns[front]
        spot = Leg(moves, 0 * history.steps.years, 0 * history.steps.years, day.shapes + shapes[front])
        outright, spreads = (
            {"day-ahead": [spot]} | outright,
            {f"day-ahead against {name}": [spot, leg(front)]} | spreads,
        )
    found = {label: Measure(history, *legs) for label, legs in (outright | spreads).items()}
    return {label: each for label, each in found.items() if np.count_nonzero(each.squares) >= _MIN_MOVES}


def closeness(measured: list[Measure], factors: Factors, weekend_weight: float, spikes: Spikes | None) -> Array:
    """Minus the sum of the squared logs of modelled over observed, in terms by step like those of a likelihood.

    Each step's influence on an observed figure sums to zero. It is there to give the estimates their standard errors.
    """
    terms = np.zeros(len(measured[0].years))
    for each in measured:
        miss = np.log(max(each.modelled(factors, weekend_weight, spikes), 1e-8) / each.observed)
        influence = (each.squares / each.squares.sum() - each.years / each.years.sum()) / 2
        terms += 2 * len(terms) * miss * influence - miss**2
    return terms
