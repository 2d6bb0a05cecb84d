"""A contract's `model`: the parameters of its prices, and the doubts about them."""

from math import isclose
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts.terms import Share, Terms

Values = dict[str, float]

_MOST_MODELS = 20
_DIGIT = 1e-4  # The last that `calibrate` prints.
_AS_PRINTED = "Paste the block again as `calibrate` printed it, or keep only the ranges"


def _two(ends: Any) -> Any:
    if not isinstance(ends, list | tuple) or len(ends) != 2 or None in ends:
        raise ValueError("a doubt is the lowest and the highest that the parameter may be. Write it like [0.5, 0.9]")
    return ends


_Range = Annotated[tuple[Share, Share], BeforeValidator(_two)]
# The bound catches percentages that lack their sign.
_Vol = Annotated[Share, Field(ge=0, le=10.0)]


class Parameters(Terms):
    """The yearly parameters of the factor model."""

    mean_reversion: float = Field(ge=0)
    short_vol: _Vol
    long_vol: _Vol = 0
    correlation: Annotated[Share, Field(ge=-1, le=1.0)] = 0
    seasonal_vol: _Vol = 0
    spike_rate: float | None = Field(None, ge=0, le=250)  # Most days then have none, so a normal of zero is no jump.
    spike_size: Annotated[Share, Field(gt=0)] | None = None
    spike_decay: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _spikes_are_whole(self) -> Self:
        missing = [name for name in ("spike_rate", "spike_size", "spike_decay") if getattr(self, name) is None]
        if 0 < len(missing) < 3:
            raise ValueError(f"spike_rate, spike_size and spike_decay go together. Add {' and '.join(missing)}")
        if (self.spike_size or 0) >= 1:
            raise ValueError(
                f"spike_size is {self.spike_size:g}, but from 1 up the price has no mean. It is the mean jump in the "
                "logarithm of the price: 0.4, or 40%, is large"
            )
        return self

    def values(self) -> Values:
        return {name: value for name in Parameters.model_fields if (value := getattr(self, name)) is not None}


class Doubts(Terms):
    """`docs/reference/contracts.md` explains each term."""

    mean_reversion: _Range | None = None
    short_vol: _Range | None = None
    long_vol: _Range | None = None
    correlation: _Range | None = None
    seasonal_vol: _Range | None = None
    spike_rate: _Range | None = None
    spike_size: _Range | None = None
    spike_decay: _Range | None = None
    error_correlations: dict[str, list[float]] = {}
    fitted: Parameters | None = None
    fitted_to: Literal["curves", "spot prices", "both"] | None = None
    rejected: bool = False
    extremes: list[Parameters] = Field([], max_length=_MOST_MODELS)
    rivals: dict[str, Parameters] = Field({}, max_length=_MOST_MODELS)

    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: ends for name in Parameters.model_fields if (ends := getattr(self, name))}

    def correlation_matrix(self) -> tuple[list[str], Array]:
        """With the names of its rows. Only its lower triangle is written, so a row's length gives its place."""
        rows = self.error_correlations
        names = sorted(rows, key=lambda name: len(rows[name]))
        lower = np.zeros((len(names), len(names)))
        for k, name in enumerate(names):
            if name not in self.ranges() or rows[name][k:] != [1]:
                raise ValueError(f"the row of {name} in error_correlations is out of place. {_AS_PRINTED}")
            lower[k, :k] = rows[name][:k]
        return names, lower + lower.T + np.eye(len(names))

    @model_validator(mode="after")
    def _hang_together(self) -> Self:
        if not (self.ranges() or self.extremes or self.rivals):
            raise ValueError("no doubt is stated. Give a range, like {short_vol: [0.5, 0.9]}, or leave it out")
        if (self.error_correlations or self.extremes) and not self.fitted:
            raise ValueError(f"`fitted` is missing, which says what these doubts are about. {_AS_PRINTED}")
        if self.error_correlations and np.linalg.eigvalsh(self.correlation_matrix()[1])[0] < -0.01:
            raise ValueError(f"error_correlations contradict one another. {_AS_PRINTED}")
        return self


class ModelTerms(Parameters):
    doubts: Doubts | None = None

    def edited(self) -> list[str]:
        """The parameters that are no longer those of the fit that the doubts are about."""
        own, fitted = self.values(), ((self.doubts and self.doubts.fitted) or self).values()
        return [name for name in own | fitted if not isclose(own.get(name, 0), fitted.get(name, 0), abs_tol=_DIGIT)]

    @model_validator(mode="after")
    def _lie_in_their_ranges(self) -> Self:
        if not self.doubts:
            return self
        centre, whose = (self.doubts.fitted or self).values(), "doubts.fitted's" if self.doubts.fitted else "its"
        for name, (low, high) in self.doubts.ranges().items():
            if name not in centre:
                raise ValueError(f"doubts has a range for {name}, but the model has no spikes. Add them, or remove it")
            if not low <= centre[name] <= high:
                raise ValueError(
                    f"doubts.{name} is [{low:g}, {high:g}], which does not hold {whose} {name} of {centre[name]:g}. "
                    "Give a lowest and a highest value on either side of it"
                )
            for end in (low, high):
                try:
                    Parameters.model_validate(centre | {name: end})
                except ValidationError:
                    raise ValueError(f"doubts.{name} reaches {end:g}, which {name} cannot be. Narrow it") from None
        return self
