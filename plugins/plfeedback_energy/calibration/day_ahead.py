"""Whether day-ahead prices belong with a history of curves, and whether their dates are trades or deliveries.

Read a day late, they lag the curve, and a backtest trades on the lag. Read a day early, they foretell it.
"""

from datetime import date, timedelta
from itertools import pairwise
from math import exp, log, sqrt
from statistics import median

import numpy as np

from plfeedback import InputError
from plfeedback_energy.curves.labels import Period

Curves = dict[date, dict[Period, float]]
_DAY = timedelta(1)
_MONTH = 28
_MOST_RATIO = 2
_LEAST_DAYS = 20  # Over fewer, a spike could set the usual ratio.


def by_trade_date(delivered: dict[date, float], curves: Curves) -> dict[date, float]:
    """A gas day trades on the working day before. Of several, the last is the day ahead, and the rest a weekend."""
    prices = {}
    for day, price in delivered.items():
        traded = day - _DAY
        while traded.weekday() > 4 and traded not in curves:
            traded -= _DAY
        if traded in curves or price != delivered.get(day - _DAY):  # Else a holiday repeats the price before.
            prices[traded] = price
    return prices


def moves_as_deliveries(prices: dict[date, float], curves: Curves) -> bool | None:
    """Whether the prices move with the curve of the trade date before their own. None if that is not evident."""
    earlier, leads = by_trade_date(prices, curves), []
    for before, after in pairwise(curves):
        if front := _front({each: price for each, price in curves[after].items() if each in curves[before]}, after):
            early, own = (np.sign(each.get(after, np.nan) - each.get(before, np.nan)) for each in (earlier, prices))
            leads.append((early - own) * np.sign(curves[after][front] - curves[before][front]))
    lead = np.nansum(leads)
    return bool(lead > 0) if abs(lead) > 3 * sqrt(np.nansum(np.square(leads))) else None


def check_same_market(prices: dict[date, float], curves: Curves, source: str) -> None:
    fronts = {day: curve[front] for day, curve in curves.items() if (front := _front(curve, day))}
    gaps = [abs(log(price / fronts[day])) for day, price in prices.items() if min(price, fronts.get(day, 0)) > 0]
    if len(gaps) >= _LEAST_DAYS and (ratio := exp(median(gaps))) > _MOST_RATIO:
        raise InputError(
            f"{source}: the day-ahead and front prices usually differ by a factor of {ratio:.3g}. Give prices of one "
            "market, in one unit."
        )


def _front(curve: dict[Period, float], day: date) -> Period | None:
    return min((each for each in curve if each.start > day), key=lambda each: (each.days < _MONTH, each), default=None)
