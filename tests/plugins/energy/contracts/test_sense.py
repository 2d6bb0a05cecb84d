"""Contracts and curves that are valid, but not what their author meant."""

import json
import math
import warnings
from pathlib import Path

import pytest

from plfeedback import InputError, PLFeedbackWarning
from plfeedback.cli.main import main
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.storage import Storage
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.intrinsic import best_schedule
from tests.plugins.energy.support import BASE, written

INPUTS = Path(__file__).parents[1] / "contract_inputs"


def test_a_curve_much_older_than_the_valuation_date_gives_the_line_to_add():
    contract, curve = INPUTS / "traded_early.yaml", INPUTS / "traded_early.csv"
    with pytest.warns(PLFeedbackWarning, match="182 days before.*`valuation_date: 2026-10-01`"):
        as_released = Storage(contract, curve)
    with warnings.catch_warnings(record=True) as caught:
        dated = Storage(written(contract.read_text() + "valuation_date: 2026-10-01\n"), curve)
    assert not [each for each in caught if "valuation_date" in str(each.message)]
    assert [ValueGrid(each.deal, 20).value for each in (as_released, dated)] == pytest.approx([1388, 2014], rel=0.005)


def test_fractions_of_a_large_store_are_refused_and_percentages_are_read():
    with pytest.raises(InputError, match=r"(?s)limits\[0\].*write 90%.*injection.*write 60%.*write 20% and 60%"):
        Storage(INPUTS / "fractions.yaml")
    text = (INPUTS / "fractions.yaml").read_text().replace("0.6", "60%").replace("0.2", "20%").replace("0.9", "90%")
    contract = read_contract(written(text)).contract
    assert (contract.withdrawal, contract.limits[0].min) == ([(0, 3400), (2e5, 6500), (6e5, 13500)], 9e5)
    assert best_schedule(Storage(written(text)).deal).value == pytest.approx(4_714_667, abs=1)


def test_a_stored_contract_with_fractions_still_opens():
    terms = {"start": "2024-04-01", "end": "2024-04-09", "capacity": 1e6, "injection": 9e3, "withdrawal": 9e3}
    with pytest.warns(PLFeedbackWarning, match="write 90%"):
        assert Storage(terms | {"initial_inventory": 0.9}).asset.opening_volumes(exact=False) == [0.9]


def test_units_are_converted_and_the_conversion_is_stated(capsys):
    assert main(["value", str(INPUTS / "units.yaml"), str(INPUTS / "units.csv"), "--json"]) == 0
    output, errors = capsys.readouterr()
    assert json.loads(output)["value"] == pytest.approx(50_000)
    assert "EUR/GWh" in errors
    with pytest.raises(InputError, match="USD"):
        Storage(written((INPUTS / "units.yaml").read_text().replace("EUR", "USD")), INPUTS / "units.csv")


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_a_last_price_of_zero_is_not_free_gas():
    assert best_schedule(Storage(INPUTS / "untraded.yaml", INPUTS / "untraded.csv").deal).value == pytest.approx(0)


def test_a_year_on_a_curve_without_shape_has_a_note():
    with pytest.warns(PLFeedbackWarning, match="no shape inside the year"):
        Storage(written(BASE.replace("2025", "2028").replace("2024", "2027")), INPUTS / "flat.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((INPUTS / "thousands.yaml").read_text(), r"withdrawal: the row \[0, 8, 000\].*no thousands separator"),
        (BASE.replace("6667", "[[0, 9], [500,000]]"), r"injection: the row \[500, 000\].*no thousands separator"),
        (BASE + "limits: [{date: 2024-11-01, min: 900,000}]", r"limits\[0\] has a stray 000.*no thousands separator"),
        (BASE.replace("6667", ""), "injection is missing or blank"),
        (BASE.replace("1e6", ""), "capacity is missing or blank"),
        (BASE + "injection_fuel: 1.5", "injection_fuel is 1.5, but it should be less than 1. A percentage needs"),
        (BASE + "initial_inventory: 120%", r"initial_inventory \(1,200,000\) is above capacity"),
        (BASE + "interest_rate: [[2024-04-01, 3]]", r"interest_rate\[0\]\[1\] is 3"),
        (BASE + "periods: [{date: 2024-06-01}]", r"periods\[0\]: give what changes"),
        (BASE + "periods: [{date: 2025-04-01, injection: 0}]", r"periods\[0\] falls outside"),
        (BASE + "periods: [{date: 2024-06-01, injecton: 0}]", "Did you mean injection"),
        (BASE + "valuation_date: 2024-06-01", "under way. Give the inventory at the start of 2024-06-01"),
        (BASE + "valuation_date: 2025-04-01\ninitial_inventory: 0", "no gas day is left"),
        (BASE + "injected_so_far: 5", "injected_so_far counts against max_cycles"),
        (BASE + "strike: 5", "add `kind: swing`"),
        (BASE + "kind: cavern", "Write storage, swing, portfolio or battery"),
        (
            BASE
            + "limits: [{date: 2024-11-01, min: 90%}]\nperiods: [{from: 2024-05-01, to: 2024-08-31, injection: 0}]",
            r"limits\[0\] asks for at least 900,000 on 2024-11-01.*periods\[0\] sets the injection from 2024-05-01",
        ),
        (
            BASE + "limits: [{date: 2024-11-01, min: 90%}]\nmax_cycles: 0.8",
            r"max_cycles allows injections of 800,000.*limits\[0\] is met on 2024-11-01.*Raise max_cycles by 0.1,",
        ),
    ],
)
def test_a_mistake_is_named_in_the_words_of_the_contract(text, message):
    with pytest.raises(InputError, match=message):
        Storage(written(text))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (BASE + "injection_fuel: 0.5", "injection_fuel is 0.5, which is 50%. If 0.5% is meant"),
        (BASE + "periods: [{date: 2024-06-01, inventory_loss: 0.01}]", r"periods\[0\].inventory_loss is 0.01"),
        (BASE + "interest_rate: 0.5", "which is 50% a year"),
        (BASE + "limits: [{date: 2024-11-01, min: 90}]", "write 90%"),
        (BASE.replace("1e6", "100.000"), "capacity is 100.000, which is read as 100"),
        (BASE + "injection_cost: 150", "injection_cost is 150, but the curve's prices"),
        (BASE.replace("6667", "0.01"), "injection is at most 0.01 a day"),
        (BASE + "final_value: 31500000", "final_value is 31,500,000, but the curve's prices are about 30"),
        (BASE + "valuation_date: 2024-06-01\ninitial_inventory: 0\nmax_cycles: 1", "Add injected_so_far"),
    ],
)
def test_an_unlikely_term_is_questioned(text, doubt):
    with pytest.warns(PLFeedbackWarning, match=doubt):
        Storage(written(text))


@pytest.mark.filterwarnings("error::plfeedback.PLFeedbackWarning")
def test_a_percent_sign_settles_every_doubt_and_the_stored_terms_give_the_same_contract():
    text = BASE.replace("6667", "[[0, 1%], [0.00006%, 0.5%]]") + "injection_fuel: 1.5%\ninterest_rate: 30%\n"
    problem = Storage(written(text + "valuation_date: 2024-06-01\ninitial_inventory: 0%"))
    assert (problem.contract.injection, problem.contract.injection_fuel) == (
        [(0, 1e4), (pytest.approx(0.6), 5e3)],
        0.015,
    )
    assert problem.deal.model.discounts[73] == pytest.approx(math.exp(-0.06))
    assert Storage(**json.loads(json.dumps(problem.arguments()))).contract == problem.contract


def test_pence_per_therm_are_converted():
    Path("curve.csv").write_text("product,NBP ppt\nApr-27,100\nMay-27,110\n")
    contract = written((INPUTS / "units.yaml").read_text().replace("GWh", "MWh").replace("EUR", "GBP"))
    with pytest.warns(PLFeedbackWarning, match="GBP/MWh"):
        assert Storage(contract, "curve.csv").daily_forwards[0] == pytest.approx(1000 / 29.3071, rel=1e-5)


def test_a_date_that_can_mean_only_one_day_is_read_and_a_kind_in_any_case():
    text = BASE.replace("2024-04-01", "2024/04/01").replace("2025-04-01", "1 Apr 2025") + "kind: Storage"
    contract = read_contract(written(text)).contract
    assert (str(contract.start), str(contract.end), contract.kind) == ("2024-04-01", "2025-04-01", "storage")
    with pytest.raises(InputError, match="01/04/2025 is not a date"):
        read_contract(written(BASE.replace("2025-04-01", "01/04/2025")))
