"""Where on the calendar each return of a history of curves delivers."""

from datetime import date

import numpy as np

from plfeedback_energy.calibration.history import CurveHistory
from plfeedback_energy.calibration.steps import Array
from plfeedback_energy.models.factors import DAYS_A_YEAR, seasonal_shape

QUARTER = 365.25 / 4  # A delay that puts the shape's peaks where its zeros were.
_EPOCH = date(1970, 1, 1).toordinal()


def periods(history: CurveHistory) -> tuple[Array, Array]:
    """The first day of delivery, as an ordinal, and the number of days."""
    traded = history.steps.end.astype(int)[history.step] + _EPOCH
    return traded + np.rint(history.years_ahead * DAYS_A_YEAR + 0.5), np.rint(history.years_long * DAYS_A_YEAR)


def shapes(history: CurveHistory, delay: float = 0) -> Array:
    """Each return's seasonal shape, with the seasons `delay` days late."""
    first, days = periods(history)
    return seasonal_shape(first - delay, days)


def totals(history: CurveHistory, values: Array) -> Array:
    """The sum over each step's returns."""
    return np.bincount(history.step, values).astype(float)
