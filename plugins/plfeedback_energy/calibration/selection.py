"""Chooses the factors that one kind of price shows, and judges which of their parameters it identifies."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from math import hypot, isfinite, sqrt

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.calibration.curve_likelihood import curve_terms
from plfeedback_energy.calibration.estimation import (
    Curvature,
    Maximum,
    Range,
    Terms,
    Values,
    curvature_at,
    maximise,
    standard_errors,
)
from plfeedback_energy.calibration.history import CurveHistory, History, SpotHistory, Steps
from plfeedback_energy.calibration.seasonality import failed_placebo, lacking_data, lacking_evidence
from plfeedback_energy.calibration.spot_likelihood import filter_spot
from plfeedback_energy.delivery import DAYS_A_YEAR
from plfeedback_energy.prices.factors import Factors
from plfeedback_energy.prices.spikes import Spikes

RANGES = {
    "mean_reversion": Range(0.1, 365),
    "short_vol": Range(1e-4, 10),
    "long_vol": Range(1e-4, 10),
    "correlation": Range(-0.999, 0.999),
    "weekend_weight": Range(1e-3, 10),
    "noise": Range(1e-4, 10),
}
SPIKE_RANGES = {"spike_rate": Range(0.02, 50), "spike_size": Range(0.01, 0.8), "spike_decay": Range(12, 730)}
PARAMETERS = (*Factors._fields, *SPIKE_RANGES)
WAVE_RANGE = Range(1e-4, 10)
STARTING_REVERSIONS = (1.0, 6.0, 40.0)
_STARTING_WAVE_VOLS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_SPIKE_EVIDENCE = 6.0  # The gain in log-likelihood that shows spikes: the 1% point for three parameters, rounded up.
_PLACEBO_SHARE = 2 / 3  # Of that gain. Real spikes also fall fast, so a placebo that points down gains up to half.
_EVIDENCE = 3.0  # The gain in log-likelihood that shows a factor is there: the 5% point for two parameters.
_WIDEST_SHARE = 0.5  # With a larger relative error, zero is within two standard errors.
_WIDEST_CORRELATION = 0.25
NORMAL_95 = 1.96
_OPPOSED = -0.5
_SLOW_REVERSION = 1.0
NOT_ASKED = "it was not asked for"
NOT_SEASONAL = 0.1  # The share of seasonal_vol that is worth a remark.


@dataclass(frozen=True)
class Estimate:
    """A maximum with its errors, and all that is needed to explore around it.

    Attributes:
        free: The parameters that were sought, and those that are held for want of evidence.
        left_out: Why the model has no `seasonal_vol`, or no `spikes`.
        rivals: By name, other fits that the history gives reason to take seriously.
        misfit: Why no one model fits the whole history, if none does.
    """

    terms: Terms
    free: dict[str, Range]
    best: Maximum
    curvature: Curvature
    errors: Values
    unidentified: dict[str, str]
    left_out: dict[str, str] = field(default_factory=dict)
    rivals: dict[str, Values] = field(default_factory=dict)
    purely_seasonal_vol: float = 0.0
    misfit: str | None = None


@dataclass(frozen=True)
class Trial:
    """The best fit with one more factor, if it is better than the best without, and any reason to leave that out."""

    best: Maximum | None
    reason: str | None = None


def spot_estimate(history: SpotHistory, spikes: bool) -> Estimate:
    terms, free, starts = partial(terms_of, history), _free_parameters(history), _starts(history)
    best = maximise(terms, free, starts)
    trial = try_spikes(terms, free, [best.values, starts[1]], best, history.steps) if spikes else Trial(None, NOT_ASKED)
    left_out = {"seasonal_vol": lacking_data(history) or ""}
    if trial.best and not trial.reason:
        starts = [trial.best.values | {"mean_reversion": speed} for speed in STARTING_REVERSIONS[::2]]
        return replace(judged(terms, free | SPIKE_RANGES, starts, trial.best), left_out=left_out)
    rivals = {"with spikes": trial.best.values} if trial.best else {}
    return replace(judged(terms, free, starts, best), left_out=left_out | {"spikes": trial.reason or ""}, rivals=rivals)


def try_spikes(terms: Terms, free: dict[str, Range], starts: list[Values], without: Maximum, steps: Steps) -> Trial:
    """Fat tails and wild spells also fit better with spikes, but they suit a placebo that points down as well."""
    if np.median(steps.years) * DAYS_A_YEAR > 2:
        return Trial(None, "it takes daily prices to see one rise and fade")

    def fitted(terms: Terms) -> Maximum:
        tried = product((0.05, 0.15, 0.4), (50.0, 250.0), (1.0, 0.6))
        guesses = [
            {"spike_rate": 3.0, "spike_size": size, "spike_decay": decay, "short_vol": share * starts[0]["short_vol"]}
            for size, decay, share in tried
        ]
        guess = max(guesses, key=lambda guess: terms(starts[0] | guess).sum())
        return maximise(
            terms, free | SPIKE_RANGES, [guess | start | {"short_vol": guess["short_vol"]} for start in starts]
        )

    up = fitted(terms)
    if (gain := up.log_likelihood - without.log_likelihood) < _SPIKE_EVIDENCE:
        most = 3 / steps.years.sum()  # The rule of three: the highest rate at which seeing none has a chance of 5%.
        return Trial(None, f"the prices fit about as well without. Up to {most:.2g} a year could have gone unseen")
    starts = starts[:1]
    down = fitted(lambda values: terms(values | {"spike_size": -values["spike_size"]}))
    if down.log_likelihood - without.log_likelihood > _PLACEBO_SHARE * gain:
        return Trial(up, "large moves go down as well as up, as in wild spells, so the history cannot identify them")
    return Trial(up)


def curve_estimate(history: CurveHistory, seasonal: bool) -> Estimate:
    """From the curves alone."""
    terms, free, starts = partial(terms_of, history), _free_parameters(history), _starts(history)
    best, left_out = maximise(terms, free, starts), {"spikes": "only day-ahead prices show them"}
    reason = lacking_data(history) if seasonal else NOT_ASKED
    trial = Trial(None, reason) if reason else _try_seasons(history, free | {"seasonal_vol": WAVE_RANGE}, starts, best)
    if trial.best and not (reason := trial.reason):
        found = judged(terms, free | {"seasonal_vol": WAVE_RANGE}, _beside(trial.best.values, starts), trial.best)
        if "seasonal_vol" not in found.unidentified:
            return _with_pure_seasons(replace(found, left_out=left_out), trial.best.values)
        reason = f"{found.unidentified['seasonal_vol']}. More trade dates or more months of delivery would narrow it"
    left_out["seasonal_vol"] = trial.reason or reason or ""
    rivals = {"with a seasonal factor": trial.best.values} if trial.best else {}
    return replace(judged(terms, free, starts, best), left_out=left_out, rivals=rivals)


def _try_seasons(history: CurveHistory, free: dict[str, Range], starts: list[Values], without: Maximum) -> Trial:
    terms = partial(terms_of, history)
    best = maximise(terms, free, [with_wave(terms, without.values, "seasonal_vol")])
    if reason := lacking_evidence(terms, best.values, without.values):
        return Trial(None, reason)
    # Two factors bend to mimic a third, which can leave them near the wrong maximum.
    best = maximise(terms, free, [best.values, *_beside(best.values, starts)])
    return Trial(best, failed_placebo(history, terms, best.values))


def _beside(values: Values, starts: list[Values]) -> list[Values]:
    return [start | {name: values[name] for name in ("seasonal_vol", "noise")} for start in starts]


def _with_pure_seasons(found: Estimate, values: Values) -> Estimate:
    """Moves that ignore the calendar add as much variance to the placebo as to the factor."""
    free = found.free | {"placebo_vol": WAVE_RANGE}
    both = maximise(found.terms, free, [with_wave(found.terms, values, "placebo_vol")]).values
    pure = sqrt(max(both["seasonal_vol"] ** 2 - both["placebo_vol"] ** 2, 0))
    is_apart = pure < (1 - NOT_SEASONAL) * found.best.values["seasonal_vol"]
    rivals = {"purely seasonal moves": found.best.values | {"seasonal_vol": pure}} if is_apart else {}
    return replace(found, purely_seasonal_vol=pure, rivals=rivals)


def with_wave(terms: Terms, values: Values, name: str) -> Values:
    """A start near the maximum: the likelihood is flat in the log of a small volatility, and a search stalls there."""
    return max((values | {name: vol} for vol in _STARTING_WAVE_VOLS), key=lambda start: terms(start).sum())


def judged(terms: Terms, free: dict[str, Range], starts: list[Values], best: Maximum) -> Estimate:
    """The fit with its errors and doubts, made again with a parameter held where the data leave it open."""
    sought = free | {"correlation": RANGES["correlation"]}
    doubts, curvature = _missing_factors(terms, free, best), curvature_at(terms, free, best.values)
    errors = standard_errors(curvature, free, best.values)

    held: Values = {}
    if "correlation" not in free:
        doubts["correlation"] = "held at 0, since spot prices cannot tell it from short_vol"
        if "long_vol" in doubts:
            errors = _allow_for_a_long_factor(terms, free, best, errors)
    elif doubts:
        held["correlation"] = 0.0
        doubts["correlation"] = "held at 0, since the data do not show two factors"
    elif _factors_cancel(free, best.values, errors):
        held["mean_reversion"] = _SLOW_REVERSION
        doubts["mean_reversion"] = f"held at {_SLOW_REVERSION:g}, since a free fit drifts to large factors that cancel"
    if held:
        free = {name: bounds for name, bounds in free.items() if name not in held}
        best = maximise(terms, free, [start | held for start in (best.values, *starts)])
        curvature = curvature_at(terms, free, best.values)
        errors = standard_errors(curvature, free, best.values)

    names = [name for name in PARAMETERS if name in sought]
    reasons = {name: doubts.get(name) or _imprecision(name, free, best.values, errors) for name in names}
    return Estimate(terms, sought, best, curvature, errors, {name: why for name, why in reasons.items() if why})


def _free_parameters(history: History) -> dict[str, Range]:
    free = dict(RANGES)
    if not history.steps.shows_weekends:
        del free["weekend_weight"]
    if isinstance(history, SpotHistory):
        # Spot moves show the speed of reversion, the long variance and the total variance: three numbers, not four.
        del free["correlation"], free["noise"]
    # A factor that dies out between two observations could have any volatility.
    slowest, fastest = free["mean_reversion"]
    free["mean_reversion"] = Range(slowest, max(fastest / float(np.median(history.steps.years) * DAYS_A_YEAR), 1))
    return free


def factors_of(values: Values) -> Factors:
    return Factors(*(values[name] for name in Factors._fields))


def spikes_of(values: Values) -> Spikes | None:
    return Spikes(*(values[name] for name in SPIKE_RANGES)) if "spike_rate" in values else None


def terms_of(history: History, values: Values) -> Array:
    if isinstance(history, CurveHistory):
        return curve_terms(
            history, factors_of(values), values["weekend_weight"], values["noise"], values["placebo_vol"]
        )
    return filter_spot(history, factors_of(values), values["weekend_weight"], spikes_of(values)).terms


def _starts(history: History) -> list[Values]:
    years = history.steps.years[history.step] if isinstance(history, CurveHistory) else history.steps.years
    volatility = max(sqrt((history.returns**2).sum() / years.sum()), 1e-3)
    shared = {"short_vol": volatility, "long_vol": volatility / 2, "correlation": 0.0, "weekend_weight": 1.0}
    shared |= {"seasonal_vol": 0.0, "placebo_vol": 0.0}
    noise = volatility * sqrt(years.mean()) / 5 if isinstance(history, CurveHistory) else 0.0
    return [shared | {"mean_reversion": speed, "noise": noise} for speed in STARTING_REVERSIONS]


def _missing_factors(terms: Terms, free: dict[str, Range], best: Maximum) -> dict[str, str]:
    """The parameters of a factor that the data fit as well without."""
    total = max(best.values["short_vol"], best.values["long_vol"])

    def fits_without(volatility: str, *idle: str) -> bool:
        rest = {name: bounds for name, bounds in free.items() if name not in (volatility, "correlation", *idle)}
        start = best.values | {"short_vol": total, "long_vol": total, "correlation": 0.0, volatility: 0.0}
        return best.log_likelihood - maximise(terms, rest, [start]).log_likelihood < _EVIDENCE

    doubts = {}
    if fits_without("short_vol", "mean_reversion"):
        doubts = dict.fromkeys(["mean_reversion", "short_vol"], "the data fit as well with no short factor")
    if fits_without("long_vol"):
        doubts["long_vol"] = "the data fit as well with no long factor"
    return doubts


def _allow_for_a_long_factor(terms: Terms, free: dict[str, Range], best: Maximum, errors: Values) -> Values:
    """Widen the errors to reach fits with a larger `long_vol` and faster reversion, which curvature alone misses."""
    rest = {name: bounds for name, bounds in free.items() if name != "long_vol"}
    total = hypot(best.values["short_vol"], best.values["long_vol"])
    rival = best
    for share in np.arange(0.1, 1, 0.1):
        if share * total > best.values["long_vol"]:
            rival = maximise(terms, rest, [rival.values | {"long_vol": share * total}])
            if 2 * (best.log_likelihood - rival.log_likelihood) > NORMAL_95**2:
                break
            errors = {n: max(error, abs(rival.values[n] - best.values[n]) / NORMAL_95) for n, error in errors.items()}
    return errors


def _factors_cancel(free: dict[str, Range], values: Values, errors: Values) -> bool:
    """Where volatility falls in a line along the curve, ever larger, slower and more opposed factors fit alike."""
    slow_and_opposed = values["mean_reversion"] < _SLOW_REVERSION and values["correlation"] < _OPPOSED
    names = ("mean_reversion", "short_vol", "long_vol", "correlation")
    return slow_and_opposed and any(_imprecision(name, free, values, errors) for name in names)


def _imprecision(name: str, free: dict[str, Range], values: Values, errors: Values) -> str | None:
    if free[name].at_edge(values[name]):
        return "the best fit lies at the edge of the range searched"
    if not isfinite(errors[name]):
        return "other values fit as well"
    if name == "correlation":
        return f"its standard error is above {_WIDEST_CORRELATION}" if errors[name] > _WIDEST_CORRELATION else None
    return "it is within two standard errors of zero" if errors[name] > _WIDEST_SHARE * values[name] else None
