"""The range of values that a model's doubts allow, from rough valuations under a few other models."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from plfeedback.toolkit import run_in_background
from plfeedback_energy.arrays import Array
from plfeedback_energy.contracts.model import Doubts, ModelTerms, Values
from plfeedback_energy.deal import Deal
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.result import Valuation

_CELLS = 20
_UNKNOWN = "The model states none. Paste the block that `calibrate` prints, or add `doubts: {short_vol: [low, high]}`."
_BLIND_SPOTS = {
    "curves": "no day-ahead prices, so the range leaves out moves that fade within weeks, which can multiply the value",
    "spot prices": "no curves, so the range leaves out moves of summer against winter, and any conflict with forwards",
}


def rough_value(deal: Deal) -> float:
    """Good enough for the difference that a model makes, since most of the grid's error cancels in that."""
    return ValueGrid(deal, _CELLS, coarse=True).value


class ModelRange(NamedTuple):
    """What the doubts can add to the value under the model itself: the least and the most, and each rival fit."""

    ends: list[float]
    rivals: dict[str, float]
    note: str

    def about(self, value: float, intrinsic: float) -> dict[str, Any]:
        """The fields of a valuation. No model gives less than the intrinsic value."""
        floor = min(intrinsic, value)
        return {
            "model_range": [max(value + end, floor) for end in self.ends] or None,
            "rival_values": {name: max(value + change, floor) for name, change in self.rivals.items()},
            "model_range_note": self.note,
        }


@contextmanager
def doubting(
    model: ModelTerms | None, deal_under: Callable[[ModelTerms], Deal]
) -> Iterator[Callable[[Valuation], Valuation]]:
    """Starts on the range in the background, and gives a function that adds it to a valuation."""
    work = partial(model_range, model, lambda other: rough_value(deal_under(other)))
    with run_in_background(work) if model and model.doubts else nullcontext(work) as found:
        yield lambda valuation: replace(valuation, **found().about(valuation.value, valuation.intrinsic))


def model_range(model: ModelTerms | None, value_of: Callable[[ModelTerms], float]) -> ModelRange:
    """Only the differences of `value_of` count, so it may be rough."""
    if model is None or model.doubts is None:
        return ModelRange([], {}, _UNKNOWN if model else "")
    doubts = model.doubts

    @cache
    def rough(*terms: tuple[str, float]) -> float:
        return value_of(ModelTerms.model_validate(dict(terms)))

    def change(values: Values) -> float:
        return rough(*values.items()) - rough(*model.values().items())

    centre = (doubts.fitted or model).values()
    middle = change(centre)
    errors = [0.0, *(change(end) - middle for end in _ends(doubts, centre, change))]
    # A rival is an estimate too, and is given the same error. An extreme has its error in it already.
    rivals = {name: change(rival.values()) for name, rival in doubts.rivals.items()}
    found = [each + error for each in (middle, *rivals.values()) for error in errors]
    found += [change(extreme.values()) for extreme in doubts.extremes]
    found += [each - middle for each in found]  # The same again about the model, if it was edited.

    said = []
    if edited := model.edited():
        said.append(
            f"The model differs from the fit in {', '.join(edited)}, but has the fit's doubts. So the range spans them "
            "both about the fit and about this model."
        )
    if doubts.rejected:
        said.append("The day-ahead prices and the curves reject one common model, so the range reaches the rival fits.")
    if doubts.fitted_to in _BLIND_SPOTS:
        said.append(f"The fit saw {_BLIND_SPOTS[doubts.fitted_to]}. Give `calibrate` both kinds of price.")
    if doubts.fitted and not any(each.spike_rate for each in (model, *doubts.rivals.values())):
        said.append("The range allows for no spikes.")
    return ModelRange([min(found), max(found)], rivals, " ".join(said))


def _ends(doubts: Doubts, centre: Values, under: Callable[[Values], float]) -> list[Values]:
    """The models within the ranges at which the value should be least and most, and those tried on the way.

    Parameters whose errors are correlated fill an ellipsoid, on which the value's gradient points to both ends. Each
    other parameter goes to whichever end of its range moves the value the same way.
    """
    ranges, (names, links) = doubts.ranges(), doubts.correlation_matrix()

    def moved(shares: Array) -> Values:
        return centre | {
            name: _towards(centre[name], ranges[name][int(share > 0)], min(abs(share), 1), name != "correlation")
            for name, share in zip(names, shares.tolist(), strict=True)
        }

    tried, ends = [], [centre, centre]
    if names:
        # Along the ellipsoid's own axes, the errors of the slopes do not grow where parameters offset one another.
        variances, directions = np.linalg.eigh(links)
        axes = directions * np.sqrt(variances.clip(min=0))
        tried = [moved(axis) for axis in axes.T]
        slopes = np.array([under(each) - under(centre) for each in tried])
        ends = [moved(side * axes @ slopes / (np.linalg.norm(slopes) or 1)) for side in (-1, 1)]
    for name in [name for name in ranges if name not in names]:
        choices = sorted((centre | {name: each} for each in (*ranges[name], centre[name])), key=under)
        ends = [end | {name: choice[name]} for end, choice in zip(ends, choices[::2], strict=True)]
        tried += choices
    return [*ends, *tried]


def _towards(start: float, end: float, share: float, is_scale: bool) -> float:
    return start * (end / start) ** share if is_scale and start and end else start + share * (end - start)
