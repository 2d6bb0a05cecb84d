"""A battery's terms come to plain numbers, or are refused by name."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plfeedback import InputError
from plfeedback_energy.contracts.battery import BatteryContract, BatteryTerms
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.storage import Storage
from tests.plugins.energy.support import written


def read(**terms):
    terms = {"kind": "battery", "power": 5, "energy": 20} | terms
    return read_contract(written("".join(f"{key}: {value}\n" for key, value in terms.items() if value is not None)))


def test_pairs_and_percentages_are_resolved():
    reading = read(efficiency="81%", initial_energy="50%", min_energy=2, final_energy="100%", market="Day-ahead")
    assert reading.contract == BatteryContract(
        charge_power=5,
        discharge_power=5,
        energy=20,
        charge_efficiency=0.9,
        discharge_efficiency=0.9,
        initial_energy=10,
        min_energy=2,
        final_energy=20,
        market="day_ahead",
    )
    assert reading.doubts == []
    for plain in (reading.stored, reading.contract.plain()):
        assert read_contract(plain).contract == reading.contract


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"kind": None}, "add `kind: battery`"),
        ({"eficiency": 0.9}, "eficiency is not a known term. Did you mean efficiency"),
        ({"power": None}, "power is missing"),
        ({"power": None, "charge_power": 1}, "discharge_power is missing"),
        ({"charge_power": 1}, "power and charge_power are both given"),
        ({"efficiency": 0.8, "discharge_efficiency": 0.9}, "efficiency and discharge_efficiency are both given"),
        ({"efficiency": 90}, "efficiency is 90.* needs its % sign"),
        ({"efficiency": 0}, "efficiency is 0"),
        ({"energy": "20 MWh"}, "energy is 20 MWh, which is not a number"),
        ({"wear_cost": -1}, "wear_cost is -1"),
        ({"initial_energy": 50}, r"initial_energy \(50\) is above energy"),
        ({"min_energy": "10%"}, r"initial_energy \(0 by default\) is below min_energy"),
        ({"min_energy": 3, "initial_energy": 3, "final_energy": 2}, r"final_energy \(2\) is below min_energy"),
        ({"min_energy": "100%"}, "min_energy .* is not below energy"),
        ({"final_energy": 15, "max_cycles": 0.5}, "final_energy .* max_cycles"),
        ({"market": "intraday"}, "market is intraday.*real_time"),
    ],
)
def test_a_wrong_or_impossible_term_is_named(terms, message):
    with pytest.raises(InputError, match=f"contract.yaml.*{message}"):
        read(**terms)


@pytest.mark.parametrize(
    ("terms", "doubt"),
    [
        ({"initial_energy": 0.5}, "write 50%"),
        ({"power": 5000}, "kW or kWh"),
        ({"efficiency": "10%"}, "kept, and not lost"),
        ({"energy": "2.000"}, "groups thousands"),
        ({"final_energy": 5, "final_value": 40}, "only adds a constant"),
    ],
)
def test_a_likely_slip_is_doubted(terms, doubt):
    (note,) = read(**terms).doubts
    assert (note.code, doubt in note) == ("doubtful_term", True)


@given(
    st.dictionaries(
        st.sampled_from(list(BatteryTerms.model_fields)),
        st.sampled_from(["0", "0.5", "7", "-1", "1e400", "nan", "50%", "x%", "~", "''", "[1]", "{a: 1}", "day_ahead"]),
        max_size=2,
    )
)
def test_any_terms_give_a_battery_or_name_the_file(terms):
    try:
        outcome = read(**terms).contract
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert outcome.startswith("contract.yaml")
    else:
        assert 0 <= outcome.min_energy <= outcome.initial_energy <= outcome.energy


def test_a_gas_problem_points_to_the_commands():
    with pytest.raises(InputError, match=r"is a battery\. Use `plfeedback value`"):
        Storage({"kind": "battery", "power": 1, "energy": 1})
