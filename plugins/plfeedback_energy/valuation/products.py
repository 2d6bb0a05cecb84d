"""The products that a curve file quotes, and the volumes of them that hedge an exposure to daily prices."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from itertools import groupby

import numpy as np

from plfeedback_energy.arrays import Array
from plfeedback_energy.curves.labels import Period, months_from
from plfeedback_energy.curves.overlaps import independent

_DAY = timedelta(1)
_PROMPT_DAYS = 7
_STRIPS = {(4, 6): "Summer {}", (10, 6): "Winter {}/{:02}", (1, 12): "Cal {}", (10, 12): "Gas year {}/{:02}"}
_STRIPS |= {(3 * k + 1, 3): f"{{}}-Q{k + 1}" for k in range(4)}
"""Names, by the first month and the number of months."""


class Product(Period):
    """A forward that delivers the same volume on each day from `start` to `end`, both included."""

    @property
    def name(self) -> str:
        start, end = self
        months = 12 * (end.year - start.year) + end.month - start.month + 1
        if self != months_from(start, length=months):
            return str(self)
        if strip := _STRIPS.get((start.month, months)):
            return strip.format(start.year, end.year % 100)
        return f"{start:%Y-%m}" + f" to {end:%Y-%m}" * (months > 1)


def tradable(quoted: Iterable[Period], today: date, exposed: Period) -> list[Product]:
    """The quoted products that serve to hedge the `exposed` days, in order of delivery.

    One that is under way stands for its balance from `today`. One that shorter ones add up to is left out, as it is
    in building the curve. One outside those days is kept if it can cancel part of a longer one.
    """
    left = {Product(max(start, today), end) for start, end in _in_months(quoted) if end >= today}
    by_length = sorted(left, key=lambda product: (product.days, product.start))
    needed = independent({each: slice(each.start.toordinal(), each.end.toordinal() + 1) for each in by_length})
    if not (direct := [each for each in needed if each.start <= exposed.end and exposed.start <= each.end]):
        return []
    first, last = covered(direct)
    return sorted(Product(*each) for each in needed if first <= each.start and each.end <= last)


def in_use(products: Sequence[Product], exposed: Period) -> list[Product]:
    """Leaves out those that no exposure on these days calls for, as a quarter whose one exposed month is quoted."""
    if not products:
        return []
    shares = deliveries(products, covered(products))
    volumes = np.linalg.solve(shares @ shares.T, deliveries(products, exposed))
    return [each for each, by_day in zip(products, volumes, strict=True) if np.abs(by_day).max() > 1e-9]


def covered(periods: Sequence[Period]) -> Period:
    """From the first day of any of them to the last."""
    return Period(min(each.start for each in periods), max(each.end for each in periods))


def deliveries(products: Sequence[Period], days: Period) -> Array:
    """`(products, days)`: what one unit of each product delivers on each of these days."""
    shares = np.zeros((len(products), days.days))
    for row, product in zip(shares, products, strict=True):
        row[max((product.start - days.start).days, 0) : max((product.end - days.start).days + 1, 0)] = 1 / product.days
    return shares


def hedge_volumes(products: Sequence[Period], first_day: date, deltas: Array, discounts: Array | None = None) -> Array:
    """The whole volume of each product to sell, or to buy where negative, so that no move of a quote changes the value.

    The hedges then have the same delta as the exposure over the days of each product. That needs no model of prices.

    Args:
        products: None may be a sum of others, as `tradable` ensures.
        deltas: `(days,)` or `(days, any)` gains from a rise of one in the price of each day from `first_day`.
        discounts: Those in the deltas, for each day that the products have `covered`. The volumes are undiscounted.
    """
    if not products:
        return np.zeros((0, *deltas.shape[1:]))
    shares = deliveries(products, covered(products))
    overlaps = shares * (1.0 if discounts is None else discounts) @ shares.T
    exposed = deliveries(products, Period(first_day, first_day + (len(deltas) - 1) * _DAY))
    return np.linalg.solve(overlaps, exposed) @ deltas


def _in_months(quoted: Iterable[Period]) -> list[Period]:
    """No market quotes single days for weeks on end. Such a curve is shaped from months, so those are traded."""
    periods = set(quoted)
    found, days = [each for each in periods if each.days > 1], sorted(each.start for each in periods if each.days == 1)
    for _, numbered in groupby(enumerate(days), key=lambda pair: pair[1].toordinal() - pair[0]):
        run = [day for _, day in numbered]
        parts = groupby(run, key=lambda day: day.month if len(run) > _PROMPT_DAYS else day)
        found += [Period(part[0], part[-1]) for part in (list(part) for _, part in parts)]
    return found
