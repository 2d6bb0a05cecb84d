import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from plfeedback import InputError, PLFeedbackWarning
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation.intrinsic import best_schedule
from tests.plugins.energy.support import day

DAYS = 6
PRICES = [20, 24, 19, 22, 25, 18]
CURVE = [[day(n), day(n), price] for n, price in enumerate(PRICES)]
TERMS = {"kind": "swing", "start": day(0), "end": day(DAYS), "strike": 21, "daily_max": 3}
INDEX = {"index": "month_ahead"}

_days, _volumes, _strikes = st.integers(0, DAYS - 1), st.integers(0, 4), st.integers(17, 26)
_changes = st.dictionaries(st.sampled_from(["daily_min", "daily_max"]), _volumes, min_size=1)
_periods = st.tuples(_days, _days, _changes | st.fixed_dictionaries({"strike": _strikes}))
_limits = st.tuples(st.integers(0, DAYS), st.sampled_from(["min", "max"]), st.integers(0, 12))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.dictionaries(_days, _strikes, max_size=3),
    st.lists(_periods, max_size=3),
    st.lists(_limits, max_size=2),
    st.integers(0, 10),
    st.none() | st.integers(1, 15),
)
def test_dated_terms_agree_with_a_linear_programme(strikes, periods, limits, total_min, total_max):
    strikes = {0: 21} | strikes
    daily = [
        {"daily_min": 0, "daily_max": 3, "strike": strikes[max(k for k in strikes if k <= n)]} for n in range(DAYS)
    ]
    for *ends, change in periods:
        for n in range(min(ends), max(ends) + 1):
            daily[n] |= change
    totals = [*limits, (DAYS, "min", total_min), (DAYS, "max", total_max or 99)]
    rows = [(1 if side == "max" else -1) * np.append(np.arange(DAYS) < n, level) for n, side, level in totals]
    costs = [each["strike"] - price for each, price in zip(daily, PRICES, strict=True)]
    bounds = [(each["daily_min"], each["daily_max"]) for each in daily]
    best = linprog(costs, np.array(rows)[:, :-1], np.array(rows)[:, -1], bounds=bounds)

    terms = TERMS | {"strike": [[day(n), strike] for n, strike in strikes.items()]}
    terms |= {"periods": [{"from": day(min(ends)), "to": day(max(ends))} | change for *ends, change in periods]}
    terms |= {"limits": [{"date": day(n), side: level} for n, side, level in limits]}
    terms |= {"total_min": total_min, "total_max": total_max}
    if not best.success:
        with pytest.raises(InputError, match=r"^(?!.*(inventory|inject)).*(total_m|limits\[|periods\[)"):
            Swing(contract=terms, curve=CURVE)
        return
    problem = Swing(contract=terms, curve=CURVE)
    assert best_schedule(problem.deal).value == pytest.approx(-best.fun, abs=1e-6)
    assert read_contract(json.loads(json.dumps(problem.arguments()))["contract"]).contract == problem.contract


_junk = st.recursive(
    st.sampled_from([None, True, -1, 0, 21, "98%", "1,5", "nan", "", "month_ahead", "2027-04", day(0), day(2)]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from("index factor premium fixings 2027-04 date strike min x".split()), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from(["strike", "periods", "limits"]), _junk, st.booleans())
def test_any_new_term_is_read_or_refused(name, value, is_indexed):
    value = INDEX | value if is_indexed and isinstance(value, dict) else value
    try:
        reading = read_contract(TERMS | {name: value})
    except InputError as error:
        assert name in str(error)  # noqa: PT017
    else:
        assert read_contract(reading.stored).contract == reading.contract


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strike": [[day(1), 20]]}, f"no price before {day(1)}. Add a row for {day(0)}"),
        ({"strike": [[day(0), 20], [day(6), 21]]}, f"a row for {day(6)}, after the last gas day"),
        ({"strike": [[day(0), 20], [day(0), 21]]}, "has two strikes"),
        ({"strike": {"2027-04": 20}}, "strike: give a number, rows like"),
        ({"strike": "TTF M+1"}, "or {index: month_ahead}"),
        ({"strike": INDEX | {"premum": 1}}, "strike.premum is not a known term. Did you mean premium"),
        ({"strike": INDEX | {"factor": 98}}, "needs its % sign"),
        ({"strike": INDEX | {"fixings": {"April": 20}}}, "April is not a month"),
        ({"strike": INDEX | {"fixings": {"2027-05": 20}}}, f"2027-05, whose index has not fixed by {day(0)}"),
        ({"strike": INDEX | {"fixings": {"2027-03": 20}}, "valuation_date": day(2)}, "fixings: {2027-04: "),
        ({"periods": [{"date": day(1), "premium": 1}]}, "no index to add it to"),
        ({"periods": [{"date": day(6), "daily_max": 1}]}, r"periods\[0\] falls outside"),
        ({"limits": [{"date": day(3), "min": "50%"}]}, "50%, which is not a number"),
        ({"limits": [{"date": day(3), "max": 5}], "valuation_date": day(1)}, "as taken_so_far"),
        (
            {"daily_min": 1, "periods": [{"date": day(2), "daily_max": 0}]},
            rf"on {day(2)}, daily_min \(1\) is above periods\[0\].daily_max \(0\)",
        ),
        (
            {"total_min": 16, "periods": [{"date": day(2), "daily_max": 0}]},
            rf"6 days at each day's daily_max give only 15 by {day(6)}. .* daily_max or periods\[0\].daily_max",
        ),
        (
            {"total_min": 12, "limits": [{"date": day(3), "max": 2}]},
            rf"total_min asks for 12, but limits\[0\] and 3 days at a daily_max of 3 give only 11 by {day(6)}",
        ),
    ],
)
def test_wrong_terms_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Swing(contract=TERMS | change, curve=CURVE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strike": INDEX}, f"2027-04 fixed before {day(0)}, and is taken to be the curve's price"),
        ({"strike": INDEX | {"fixings": {"2027-04": 2100}}}, "fixings.2027-04 is 2,100, but the curve's"),
        ({"strike": [[day(0), 21], [day(3), 2100]]}, f"The strike from {day(3)} is 2,100"),
        ({"daily_max": 500, "limits": [{"date": day(3), "min": 0.4}]}, "is a volume of 0.4, not a share"),
    ],
)
def test_doubtful_terms_are_noted(change, message):
    with pytest.warns(PLFeedbackWarning, match=message):
        Swing(contract=TERMS | change, curve=CURVE)
