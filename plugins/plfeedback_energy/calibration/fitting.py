"""Fits the model to a history, and says how far to trust the result."""

from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

from plfeedback.toolkit import Finding
from plfeedback_energy.calibration.doubts import doubts_of
from plfeedback_energy.calibration.estimation import Values
from plfeedback_energy.calibration.history import History, SpotHistory
from plfeedback_energy.calibration.joint import joint_estimate
from plfeedback_energy.calibration.selection import (
    NOT_ASKED,
    PARAMETERS,
    SPIKE_RANGES,
    curve_estimate,
    factors_of,
    spikes_of,
    spot_estimate,
)
from plfeedback_energy.notes import about
from plfeedback_energy.prices.factors import Factors
from plfeedback_energy.prices.spikes import Spikes


@dataclass(frozen=True)
class Fit:
    """A fitted model, and how far to trust it.

    `plfeedback calibrate --json` prints each parameter, its `NAME_stderr`, the whole `model` block, the table of
    `volatilities`, `unidentified`, `seasonal_left_out`, `spikes_left_out`, `misfit`, `notes` and `note_codes`. A factor
    that is left out has a `seasonal_vol` or `spike_rate` of 0.

    Attributes:
        stderr: By parameter, None where no error can be stated.
        unidentified: The reason for each doubtful value.
        seasonal_left_out: Why the model has no seasonal factor. None if it has.
        spikes_left_out: The same for spikes.
        purely_seasonal_vol: What remains of `seasonal_vol` without the moves that a wave of any peak would soak up.
        notes: What the reader decided or doubts, and what the fit leaves open.
        misfit: Why the day-ahead prices and the curves reject one common model, if they do.
        doubts: The `doubts` of a contract's `model`.
    """

    factors: Factors
    stderr: dict[str, float | None]
    unidentified: dict[str, str]
    weekend_weight: float
    noise: float
    log_likelihood: float
    seasonal_left_out: str | None = None
    purely_seasonal_vol: float = 0.0
    notes: tuple[Finding, ...] = field(default=(), compare=False)
    spikes: Spikes | None = None
    spikes_left_out: str | None = None
    misfit: str | None = None
    doubts: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def parameters(self) -> Values:
        """The terms of a contract's `model`, but for its `doubts`."""
        values = self.factors._asdict() | dict(zip(SPIKE_RANGES, self.spikes or (), strict=False))
        if self.seasonal_left_out:
            del values["seasonal_vol"]
        return values


def fit_history(history: History, *, seasonal: bool = True, spikes: bool = True, doubts: bool = True) -> Fit:
    """Two factors, with a seasonal one and spikes where the history shows them and they are asked for.

    Without `doubts` it gives the same parameters sooner.
    """
    if isinstance(history, SpotHistory):
        found, fitted_to = spot_estimate(history, spikes), "spot prices"
    elif not history.day_ahead:
        found, fitted_to = curve_estimate(history, seasonal), "curves"
    else:
        found, fitted_to = joint_estimate(history, seasonal, spikes), "both"
        if found.misfit and doubts:
            alone = spot_estimate(history.day_ahead.alone, spikes).best.values
            found = replace(found, rivals=found.rivals | {"day-ahead prices alone": alone})

    values, left_out = found.best.values, found.left_out | ({} if seasonal else {"seasonal_vol": NOT_ASKED})
    open_ends = []
    if seasonal and "seasonal_vol" in left_out:
        open_ends.append(("two_factors", f"seasonal_vol is left out: {left_out['seasonal_vol']}."))
    if spikes and "spikes" in left_out and fitted_to != "curves":
        open_ends.append(("no_spikes", f"The model has no spikes: {left_out['spikes']}."))
    if found.misfit:
        rejected = f"The day-ahead prices and the curves reject one common model: {found.misfit}."
        open_ends.append(("model_rejected", f"{rejected} The fit is a compromise between them."))
    open_ends += [("not_identified", f"The data cannot identify {k}: {why}.") for k, why in found.unidentified.items()]
    return Fit(
        factors_of(values),
        {name: found.errors[name] if isfinite(found.errors.get(name, float("inf"))) else None for name in PARAMETERS},
        found.unidentified,
        values["weekend_weight"],
        values["noise"],
        found.best.log_likelihood,
        left_out.get("seasonal_vol"),
        found.purely_seasonal_vol,
        (*history.notes, *(about(history.source, *each) for each in open_ends)),
        spikes_of(values),
        left_out.get("spikes"),
        found.misfit,
        doubts_of(found, fitted_to) if doubts else {},
    )
