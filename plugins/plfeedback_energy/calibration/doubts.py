"""An estimate's doubts, as the plain data of a contract's `model`."""

from collections.abc import Callable
from math import log
from typing import Any

import numpy as np

from plfeedback_energy.calibration.estimation import Range, Values, farthest
from plfeedback_energy.calibration.selection import NORMAL_95, PARAMETERS, Estimate, factors_of, spikes_of

_MOST_CORRELATION = 0.9
_WEEK, _QUARTER = 1 / 52, 1 / 4


def terms_in(values: Values) -> Values:
    """The parameters of a contract's `model`, to the digits that `calibrate` prints."""
    names = [name for name in PARAMETERS if name in values and (values[name] or name != "seasonal_vol")]
    return {name: round(values[name], 4) + 0.0 for name in names}


def doubts_of(estimate: Estimate, fitted_to: str) -> dict[str, Any]:
    """Identified parameters get ranges and correlations. If any is not, models at the edge of what the data allow."""
    values, free, curvature = estimate.best.values, estimate.free, estimate.curvature
    names = [name for name in PARAMETERS if name in free and name not in estimate.unidentified]
    doubts: dict[str, Any] = {}
    excess = 1.0
    if names:
        # The size of the quotes' noise, and the weight of a weekend, are uncertain too.
        others = [name for name in curvature.names if name not in PARAMETERS and estimate.errors[name] < values[name]]
        covariance, excess = curvature.cautious(names + others)
        errors = np.sqrt(covariance.diagonal())
        for name, error in zip(names, errors, strict=False):
            ends = free[name].to_search(values[name]) + NORMAL_95 * error * np.array([-1, 1])
            doubts[name] = [round(free[name].to_value(end), 4) + 0.0 for end in ends]
        links = (covariance / np.outer(errors, errors)).round(3) + 0.0
        doubts["error_correlations"] = {name: links[k, : k + 1].tolist() for k, name in enumerate(names)}
    doubts |= {"fitted": terms_in(values), "fitted_to": fitted_to}
    if estimate.unidentified:
        # Nearer to -1, ever larger factors cancel in every price that was seen, and the value has no limit.
        most = max(_MOST_CORRELATION, abs(values["correlation"]))
        drop, free = excess * NORMAL_95**2 / 2, free | {"correlation": Range(-most, most)}
        ends = [farthest(aim, estimate.terms, free, values, estimate.errors, drop) for aim in _aims()]
        doubts["extremes"] = [terms_in(end) for end in ends if end != values]
    if estimate.misfit:
        doubts["rejected"] = True
    if estimate.rivals:
        doubts["rivals"] = {name: terms_in(rival) for name, rival in estimate.rivals.items()}
    return doubts


def _aims() -> list[Callable[[Values], float]]:
    """The most and the least of what a fast store, a slow store and an option earn from.

    The ends of each parameter would not do: where a factor is in doubt, its fastest reversion comes with no volatility.
    """

    def variance(values: Values, years: float | None) -> float:
        """Of the spread that a curve will show over so many years. With none, of the price."""
        factors, spikes = factors_of(values), spikes_of(values)
        covariance, spiky = factors.covariance(0.5), spikes.variance if spikes else 0.0
        if years is None:
            return covariance[:2, :2].sum() + spiky
        seasonal = (factors.seasonal_vol * np.sin(np.pi * years)) ** 2 / 4
        spiky *= np.expm1(-spikes.decay * years) ** 2 if spikes else 0.0
        return covariance[0, 0] * np.expm1(-factors.mean_reversion * years) ** 2 + seasonal + spiky

    def aim(years: float | None, side: int) -> Callable[[Values], float]:
        return lambda values: side * log(variance(values, years) + 1e-8)

    return [aim(years, side) for years in (_WEEK, _QUARTER, None) for side in (-1, 1)]
