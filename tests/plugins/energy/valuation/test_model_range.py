"""The range for a model's doubts, against values whose extremes are known."""

import json
from math import exp, log, sqrt

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from plfeedback import InputError
from plfeedback_energy.commands.value import value
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.storage import Storage
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.model_range import model_range

STORE = {"start": "2027-01-01", "end": "2027-01-21", "capacity": 100, "injection": 20, "withdrawal": 20}
CURVE = [["2027-01-01", "2027-01-31", 30.0]]
MODEL = {"mean_reversion": 10.0, "short_vol": 1.0}
FITTED = {
    "mean_reversion": [10 * exp(-0.4), 10 * exp(0.4)],
    "short_vol": [exp(-0.2), exp(0.2)],
    "error_correlations": {"short_vol": [-0.8, 1], "mean_reversion": [1]},
    "fitted": MODEL,
}


def model(doubts, **edits):
    return read_contract(STORE | {"model": MODEL | edits | {"doubts": doubts}}).contract.model


def in_logs(terms):
    return log(terms.mean_reversion / 10) + 3 * log(terms.short_vol)


def test_correlated_errors_give_the_range_of_the_delta_method():
    half = sqrt(0.4**2 + 0.6**2 - 2 * 0.8 * 0.4 * 0.6)
    assert model_range(model(FITTED), in_logs).ends == pytest.approx([-half, half])


def test_ranges_by_hand_cover_every_combination():
    doubts = {"mean_reversion": [5, 40], "short_vol": ["50%", 2], "long_vol": [0, 0.25]}
    found = model_range(model(doubts), lambda terms: terms.short_vol / terms.mean_reversion + terms.long_vol)
    assert found.ends == pytest.approx([0.5 / 40 - 0.1, 2 / 5 + 0.25 - 0.1])


def test_a_rival_has_the_estimates_error_and_an_extreme_has_not():
    doubts = {"short_vol": [0.9, 1.1], "fitted": MODEL, "rejected": True, "extremes": [MODEL | {"short_vol": 0.5}]}
    found = model_range(model(doubts | {"rivals": {"other": MODEL | {"short_vol": 2}}}), lambda terms: terms.short_vol)
    assert (found.ends, found.rivals) == (pytest.approx([-0.5, 1.1]), {"other": 1})
    assert "reject one common model" in found.note
    assert found.about(10, intrinsic=9.8)["model_range"] == pytest.approx([9.8, 11.1])


@pytest.mark.parametrize("edit", [{"short_vol": 2.0}, {"seasonal_vol": 1.0}])
def test_an_edited_model_is_named_and_its_range_covers_both(edit):
    doubts = {"short_vol": [0.9, 1.1], "fitted": MODEL}
    found = model_range(model(doubts, **edit), lambda terms: terms.short_vol + terms.seasonal_vol)
    assert found.ends == pytest.approx([-1.1, 0.1])
    assert next(iter(edit)) in found.note
    assert "about another model" in read_contract(STORE | {"model": MODEL | edit | {"doubts": doubts}}).doubts[0]


@pytest.mark.parametrize(
    ("doubts", "message"),
    [
        ({"short_vol": 0.2}, "lowest and the highest"),
        ({"short_vol": [1.2, 1.5]}, "does not hold its short_vol of 1"),
        ({"correlation": [-2, 0.5]}, "correlation cannot be"),
        ({"spike_rate": [0, 3]}, "no spikes"),
        ({"shortvol": [0.5, 1.5]}, "Did you mean short_vol"),
        ({"rivals": {"mine": MODEL | {"longvol": 1}}}, "Did you mean long_vol"),
        ({}, "no doubt is stated"),
        (FITTED | {"fitted": None}, "`fitted` is missing"),
        (FITTED | {"mean_reversion": None}, "out of place"),
        (FITTED | {"error_correlations": {"mean_reversion": [1], "short_vol": [1.5, 1]}}, "contradict"),
    ],
)
def test_doubts_that_make_no_sense_are_refused(doubts, message):
    with pytest.raises(InputError, match=message):
        model(doubts)


KEYS = st.sampled_from([*FITTED, "rivals", "extremes", "rejected", "fitted_to", "correlation"])
DATA = st.recursive(
    st.none() | st.floats(-2, 12) | st.sampled_from(["1", "x", MODEL]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=5,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(KEYS, DATA)
def test_damaged_doubts_are_refused_or_give_a_range_about_the_value(key, data):
    try:
        terms = model(FITTED | {key: data})
    except InputError:
        return
    low, high = model_range(terms, lambda each: each.short_vol * each.mean_reversion).ends
    assert low <= 0 <= high


def test_the_command_gives_the_values_at_the_ends_or_says_that_it_cannot(tmp_path, capsys):
    (tmp_path / "curve.csv").write_text("month,price\nJan-27,30\nFeb-27,31\n")

    def run(terms, *flags):
        (tmp_path / "store.yaml").write_text(yaml.safe_dump(STORE | {"model": terms}))
        value([str(tmp_path / "store.yaml"), str(tmp_path / "curve.csv"), "--quick", *flags])
        return capsys.readouterr().out

    ends = [ValueGrid(Storage(STORE | {"model": MODEL | {"short_vol": vol}}, CURVE).deal).value for vol in (0.5, 1.5)]
    result = json.loads(run(MODEL | {"doubts": {"short_vol": [0.5, 1.5]}}, "--json"))
    assert result["model_range"] == pytest.approx(ends, rel=0.02)
    assert "The range for the model's doubts is unknown" in run(MODEL)
