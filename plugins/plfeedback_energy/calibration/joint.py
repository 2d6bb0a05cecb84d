"""Fits curves and day-ahead prices together, and tests whether one model can explain both."""

from dataclasses import replace
from functools import partial
from math import log

from plfeedback_energy.arrays import Array
from plfeedback_energy.calibration.comparison import Measure, closeness, measures
from plfeedback_energy.calibration.estimation import Maximum, Terms, Values, maximise
from plfeedback_energy.calibration.history import CurveHistory
from plfeedback_energy.calibration.selection import (
    NOT_ASKED,
    PARAMETERS,
    SPIKE_RANGES,
    STARTING_REVERSIONS,
    WAVE_RANGE,
    Estimate,
    Trial,
    curve_estimate,
    factors_of,
    judged,
    spikes_of,
    terms_of,
    try_spikes,
)
from plfeedback_energy.calibration.spike_likelihood import Filtered
from plfeedback_energy.calibration.spread_likelihood import filter_spread, without_spikes
from plfeedback_energy.prices.factors import Factors

_SPIKES_SHARE, _RESTRAINT = 0.9, 10.0
_REJECTION = 6.9  # The loss of log-likelihood that rejects one model: the 0.1% point for two parameters.


def joint_estimate(history: CurveHistory, seasonal: bool, spikes: bool) -> Estimate:
    """The curves decide on the seasonal factor, and the day-ahead spread on spikes."""

    def spread(values: Values) -> Array:
        return _filtered(history, values).terms

    curves = curve_estimate(history, seasonal)
    alone, free, apart = curves.best.values, curves.free, curves.best
    short = {name: free[name] for name in ("mean_reversion", "short_vol")}
    own = maximise(spread, short, [alone, alone | {"mean_reversion": 40.0, "short_vol": 0.5}])
    trial = try_spikes(spread, short, [own.values], own, history.steps) if spikes else Trial(None, NOT_ASKED)
    left_out = {name: why for name, why in (curves.left_out | {"spikes": trial.reason}).items() if why}
    calm, found = history, {}
    if trial.best and not trial.reason:
        own, free, found = trial.best, free | SPIKE_RANGES, {name: trial.best.values[name] for name in SPIKE_RANGES}
        calm = without_spikes(history, _filtered(history, own.values).spikes, found["spike_decay"])
        apart = maximise(partial(terms_of, calm), curves.free, [alone])

    def terms(values: Values) -> Array:
        return terms_of(calm, values) + spread(values)

    starts = [apart.values | found, own.values]
    best = maximise(terms, free, starts)
    if (loss := apart.log_likelihood + own.log_likelihood - best.log_likelihood) < _REJECTION:
        rivals = {name: values | found for name, values in curves.rivals.items()}
        rivals |= {"with spikes": trial.best.values} if trial.best and trial.reason else {}
        together = judged(terms, free, starts, best)
        return replace(together, left_out=left_out, rivals=rivals, purely_seasonal_vol=curves.purely_seasonal_vol)

    measured = measures(history)
    restrained = partial(_restrained, history, [each for label, each in measured.items() if "day-ahead" in label])
    if found:
        own = maximise(restrained, short | SPIKE_RANGES, [own.values])
    nearest = _nearest(measured, curves, own, restrained, seasonal)
    if "seasonal_vol" in nearest.free:
        left_out.pop("seasonal_vol", None)
    misfit = f"together they lose {loss:,.0f} in log-likelihood, where chance would explain {_REJECTION:.0f}"
    level = {"long_vol": nearest.best.values["long_vol"], "correlation": 0.0}  # Neither shows in the spread.
    rivals = {"curves alone": alone, "day-ahead spread alone": own.values | level}
    return replace(nearest, left_out=left_out, rivals=rivals, misfit=misfit)


def _restrained(history: CurveHistory, measured: list[Measure], values: Values) -> Array:
    """The spread's likelihood, with a penalty on spikes that alone would move prices more than they did.

    Where the model is wrong, the filter gains from huge spikes that never come, since they excuse any surprise.
    """
    spiky = [each.modelled(Factors(1.0, 0, 0, 0), 1.0, spikes_of(values)) / each.observed for each in measured]
    return _filtered(history, values).terms - _RESTRAINT * log(max([*spiky, _SPIKES_SHARE]) / _SPIKES_SHARE) ** 2


def _nearest(measured: dict[str, Measure], curves: Estimate, own: Maximum, spread: Terms, seasonal: bool) -> Estimate:
    """The model that comes nearest to all the observed volatilities and spreads.

    The likelihood makes a poor compromise. It punishes too little variance far more than too much, so it would match
    the day-ahead spread with volatilities several times those of the curves.
    """
    spikes = spikes_of(own.values)
    free = {name: bounds for name, bounds in curves.free.items() if name in PARAMETERS}
    start = own.values | {"short_vol": 0.5, "long_vol": 0.3, "correlation": 0.0}
    if seasonal and "summer against winter" in measured:  # With a faster short factor, nothing else moves that spread.
        free["seasonal_vol"], start["seasonal_vol"] = WAVE_RANGE, 0.1

    def terms(values: Values) -> Array:
        near = closeness([*measured.values()], factors_of(values), values["weekend_weight"], spikes)
        if not spikes:
            return near
        # Spikes keep to their own evidence. Otherwise they would grow to fill whatever the other factors miss.
        return near + spread(own.values | {name: values[name] for name in SPIKE_RANGES})

    starts = [start | {"mean_reversion": speed} for speed in STARTING_REVERSIONS]
    return judged(terms, free | (SPIKE_RANGES if spikes else {}), starts, maximise(terms, free, starts))


def _filtered(history: CurveHistory, values: Values) -> Filtered:
    return filter_spread(history, factors_of(values), values["weekend_weight"], values["noise"], spikes_of(values))
