"""From the terms of a contract's `model` to its `PriceModel`."""

from collections.abc import Mapping, Sequence
from typing import Any

from plfeedback import InputError
from plfeedback_energy.arrays import Array
from plfeedback_energy.delivery import Decisions
from plfeedback_energy.prices.base import PriceModel
from plfeedback_energy.prices.factor_model import FactorModel
from plfeedback_energy.prices.factors import Factors


def price_model(
    terms: Mapping[str, Any], decisions: Decisions, forwards: Sequence[float], discounts: Array, source: str
) -> PriceModel:
    """Takes the parameters by name from `dict(contract.model or {})`. With none, prices are certain."""
    if terms.get("spike_rate"):
        raise InputError(f"{source}: spikes cannot be valued yet. Remove spike_rate, spike_size and spike_decay.")
    factors = Factors(*(terms.get(name, 0) for name in Factors._fields))
    return FactorModel(factors, decisions, forwards, discounts, source)
