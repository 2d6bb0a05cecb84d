from datetime import date, timedelta

import numpy as np
import pytest

from plfeedback_energy.curves import read_curve
from plfeedback_energy.curves.labels import Period
from plfeedback_energy.valuation.products import Product, covered, hedge_volumes, tradable

STRIPS = {"Apr-25": 30, "May-25": 31, "Jun-25": 32, "Q2-25": 31, "Jul-25": 33, "Q3-25": 34, "Win-25": 40, "Cal-26": 38}


def period(first, last):
    return Period(date.fromisoformat(first), date.fromisoformat(last))


def curve_of(folder, quotes):
    (path := folder / "curve.csv").write_text("product,price\n" + "".join(f"{k},{v}\n" for k, v in quotes.items()))
    return read_curve(path)


def names(quoted, today, first, last):
    return [product.name for product in tradable(quoted, date.fromisoformat(today), period(first, last))]


@pytest.mark.parametrize(
    ("today", "first", "last", "expected"),
    [
        ("2025-03-20", "2025-04-01", "2025-10-05", "2025-04, 2025-05, 2025-06, 2025-07, 2025-Q3, Winter 2025/26"),
        ("2025-05-15", "2025-05-15", "2025-06-10", "2025-05-15 to 2025-05-31, 2025-06"),
        ("2025-03-20", "2025-08-01", "2025-09-30", "2025-07, 2025-Q3"),
        ("2025-03-20", "2026-03-01", "2026-04-30", "Winter 2025/26, Cal 2026"),
        ("2025-03-20", "2025-03-20", "2025-03-31", ""),
    ],
)
def test_only_quoted_products_are_traded_and_none_twice(tmp_path, today, first, last, expected):
    assert ", ".join(names(curve_of(tmp_path, STRIPS).quoted, today, first, last)) == expected


def test_a_daily_curve_is_traded_in_months_but_prompt_days_stay():
    days = [Period(day, day) for day in (date(2025, 3, 30) + timedelta(n) for n in range(63))]
    assert names(days, "2025-03-30", "2025-03-30", "2025-05-10") == ["2025-03-30 to 2025-03-31", "2025-04", "2025-05"]
    assert names(days[:2], "2025-03-30", "2025-03-30", "2025-05-10") == ["2025-03-30", "2025-03-31"]


def test_a_strip_with_no_usual_name_has_its_months():
    assert Product(*period("2027-11-01", "2028-03-31")).name == "2027-11 to 2028-03"


def test_a_month_cancels_the_part_of_a_quarter_that_is_not_wanted():
    products = [period("2025-07-01", "2025-07-31"), period("2025-07-01", "2025-09-30")]
    assert hedge_volumes(products, date(2025, 8, 1), np.full(61, 10.0)) == pytest.approx([-310, 920])


def test_no_move_of_a_quote_changes_the_hedged_value(tmp_path):
    """The reader builds each moved curve afresh, so it is a check by another method."""
    quotes = {name: price for name, price in STRIPS.items() if name not in ("Q2-25", "Cal-26")}
    curve, exposed = curve_of(tmp_path, quotes), period("2025-04-10", "2025-12-20")
    products = tradable(curve.quoted, date(2025, 3, 20), exposed)
    days = covered(products)
    discounts, deltas = 0.999 ** np.arange(days.days), np.random.default_rng(0).normal(1, 3, exposed.days)
    volumes = hedge_volumes(products, exposed.start, deltas, discounts)

    def worth(curve):
        prices = curve.prices(days.start, days.end + timedelta(1)) * discounts
        sold = [prices[(start - days.start).days : (end - days.start).days + 1].mean() for start, end in products]
        return deltas @ curve.prices(exposed.start, exposed.end + timedelta(1)) - volumes @ sold

    for name in quotes:
        assert worth(curve_of(tmp_path, quotes | {name: quotes[name] + 1})) == pytest.approx(worth(curve), abs=1e-6)
