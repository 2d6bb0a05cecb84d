"""Sets what the history shows beside what the fitted model says."""

from typing import NamedTuple

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.calibration.comparison import measures
from plfeedback_energy.calibration.curve_likelihood import Regression, factor_variance
from plfeedback_energy.calibration.fitting import Fit
from plfeedback_energy.calibration.history import QUARTER, CurveHistory, History, SpotHistory
from plfeedback_energy.calibration.seasonality import lacking_contracts
from plfeedback_energy.calibration.selection import NOT_SEASONAL, factors_of, spikes_of
from plfeedback_energy.calibration.spot_likelihood import filter_spot
from plfeedback_energy.delivery import DAYS_A_YEAR
from plfeedback_energy.prices.factors import mean_decay

_MIN_RETURNS = 10
_MISFIT = 0.15
_SPIKE = 6.0  # Standard deviations.


class TermStructure(NamedTuple):
    """Volatility a year, by months to delivery for curves and by holding period in days for spot prices."""

    horizon: Array
    observed: Array
    model: Array


class Waves(NamedTuple):
    """Volatility a year of an annual wave in the returns, by the month in which it peaks: 1 is 1 January."""

    peak: Array
    observed: Array
    model: Array
    noise: Array


def term_structure(history: History, fit: Fit) -> TermStructure:
    return _by_maturity(history, fit) if isinstance(history, CurveHistory) else _by_holding_period(history, fit)


def comparison(history: History, fit: Fit) -> dict[str, dict[str, float]]:
    """Volatilities a year, of prices and of spreads: those of the `history`, of the `model`, and of any rival fits."""
    if isinstance(history, SpotHistory):
        curve = term_structure(history, fit)
        places = sorted({int(np.abs(np.log(curve.horizon / days)).argmin()) for days in (1, 7, 30, 90)})
        rows = [(max(int(curve.horizon[k]), 1), float(curve.observed[k]), float(curve.model[k])) for k in places]
        return {f"over {days} day{'s' * (days > 1)}": {"history": seen, "model": own} for days, seen, own in rows}
    models = {"model": (fit.factors, fit.spikes)}
    for name, terms in fit.doubts.get("rivals", {}).items() if fit.misfit else ():
        models[name] = factors_of({"seasonal_vol": 0.0} | terms), spikes_of(terms)
    return {
        label: {"history": each.observed}
        | {name: each.modelled(factors, fit.weekend_weight, spikes) for name, (factors, spikes) in models.items()}
        for label, each in measures(history).items()
    }


def annual_waves(history: History, fit: Fit) -> Waves | None:
    """The waves in what the short and long factors leave. None where the contracts could not show one."""
    if not isinstance(history, CurveHistory) or lacking_contracts(history):
        return None
    regress, years = Regression(history, fit.factors), history.steps.active_years(fit.weekend_weight)
    seasonal = fit.factors.seasonal_vol * history.shapes()
    points = []
    for month in range(1, 13):
        wave = regress(history.shapes(delay=(month - 2) * QUARTER / 3)).residual
        size = history.totals(wave**2)
        noise = fit.noise**2 * size.sum()
        observed = (history.totals(wave * history.returns) ** 2).sum()
        model = history.totals(wave * seasonal) ** 2 @ years + noise
        points.append((month, *np.sqrt([observed, model, noise] / (size**2 @ years))))
    return Waves(*np.array(points).T)


def innovations(history: History, fit: Fit) -> Array:
    """Each step's move, of the spot price or the nearest contract, in standard deviations without any spikes."""
    if isinstance(history, SpotHistory):
        return filter_spot(history, fit.factors, fit.weekend_weight).innovations
    _, nearest = np.unique(history.step, return_index=True)
    variance = factor_variance(history, fit.factors, fit.weekend_weight) + fit.noise**2
    return (history.returns / np.sqrt(variance))[nearest]


def remarks(history: History, fit: Fit) -> list[str]:
    """Where the history departs from the model's assumptions."""
    found = []
    moves = np.abs(innovations(history, fit))
    if spikes := int((moves > _SPIKE).sum()):
        fate = "Those that point up count as spikes" if fit.spikes else "They were kept and raise the volatility"
        found.append(
            f"Moves beyond {_SPIKE:g} standard deviations: {spikes}, the largest {moves.max():.0f} on "
            f"{history.steps.end[moves.argmax()]}. {fate}."
        )
    if len(moves) >= 200:
        calm = np.minimum(moves, 3) if fit.spikes else moves
        quarters = [float(np.sqrt(np.mean(part**2))) for part in np.array_split(calm, 4)]
        if max(quarters) > 1.5 * min(quarters):
            found.append(
                f"Volatility ranged from {min(quarters):.1f} to {max(quarters):.1f} times the fit across the four "
                "quarters of the history. --since and --as_of choose a period like the one you expect."
            )
    curve = term_structure(history, fit)
    if len(curve.horizon) and abs(curve.model[0] - curve.observed[0]) > _MISFIT * curve.observed[0]:
        found.append(
            f"At the shortest horizon the model's volatility is {curve.model[0]:.0%} and the history's "
            f"{curve.observed[0]:.0%}. Look at the plot before using the fit."
        )
    if fit.purely_seasonal_vol < (1 - NOT_SEASONAL) * fit.factors.seasonal_vol and not fit.misfit:
        found.append(
            "seasonal_vol also takes up moves that may not be seasonal, such as bends of the curve. Without them it "
            f"would be about {fit.purely_seasonal_vol:.2g}, not {fit.factors.seasonal_vol:.2g}. The doubts hold "
            "both."
        )
    if isinstance(history, SpotHistory):
        found.append(
            "One price a date was fitted as a spot price. A front-month future or a monthly average moves less, "
            "and a future jumps when it rolls. A history of curves identifies the model far better."
        )
    return found


def _by_maturity(history: CurveHistory, fit: Fit) -> TermStructure:
    month = (12 * history.years_ahead).astype(int)
    shown = np.flatnonzero(np.bincount(month) >= _MIN_RETURNS)
    years = np.bincount(month, history.steps.years[history.step])[shown]
    observed = np.bincount(month, history.returns**2)[shown]
    model = np.bincount(month, factor_variance(history, fit.factors, fit.weekend_weight))[shown]
    return TermStructure((shown + 1).astype(np.float64), np.sqrt(observed / years), np.sqrt(model / years))


def _by_holding_period(history: SpotHistory, fit: Fit) -> TermStructure:
    level = np.cumsum([0, *filter_spot(history, fit.factors, fit.weekend_weight).moves])
    time = np.cumsum([0, *history.steps.years])
    speed, short, long, *_ = fit.factors
    points = []
    for lag in np.unique(np.geomspace(1, len(time) / _MIN_RETURNS, 16).astype(int)):
        moves, years = level[lag:] - level[:-lag], time[lag:] - time[:-lag]
        model = (short**2 * mean_decay(speed * years) + long**2) * years  # With X in its stationary law.
        if fit.spikes:
            model -= 2 * fit.spikes.variance * np.expm1(-fit.spikes.decay * years)
        points.append((years.mean() * DAYS_A_YEAR, *np.sqrt([(moves**2).sum(), model.sum()] / years.sum())))
    return TermStructure(*np.array(points).T)
