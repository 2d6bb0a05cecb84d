"""From the terms of a contract's `model` to its `PriceModel`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from plfeedback import InputError
from plfeedback_energy.arrays import Array
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import Indexation, PriceModel
from plfeedback_energy.prices.factor_model import FactorModel
from plfeedback_energy.prices.factors import Factors
from plfeedback_energy.prices.indexed import IndexedModel
from plfeedback_energy.prices.spike_model import SpikeModel
from plfeedback_energy.prices.spikes import Spikes


def price_model(
    terms: Mapping[str, Any],
    decisions: Decisions,
    forwards: Sequence[float],
    discounts: Array,
    source: str,
    indexation: Indexation | None = None,
) -> PriceModel:
    """Takes the parameters by name from `dict(contract.model or {})`. With none, prices are certain.

    The model of a `Deal` needs its asset's `indexation`.
    """
    if indexation:
        return IndexedModel(partial(price_model, source=source), terms, decisions, forwards, discounts, indexation)
    model: PriceModel = FactorModel(Factors.of(terms), decisions, forwards, discounts)
    if terms.get("spike_rate"):
        model = SpikeModel(model, Spikes(*(terms[f"spike_{name}"] for name in Spikes._fields)), forwards, source)
    if model.noise_dim and min(forwards) <= 0:
        n = next(n for n, price in enumerate(forwards) if price <= 0)
        raise InputError(
            f"The forward for {decisions.delivery.day(n)} is {forwards[n]:g}, but a lognormal model needs positive "
            f"prices. Correct the curve, or remove `model` from {source} to take prices as certain."
        )
    return model
