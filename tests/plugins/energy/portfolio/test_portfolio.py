"""Portfolios, against a grid over all their inventories that shares no code with the product."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from plfeedback import InputError, PLFeedbackWarning, load
from plfeedback.toolkit import SampleMean
from plfeedback_energy.contracts.reading import read_contract
from plfeedback_energy.portfolio.appraisal import benchmarks, bound_of
from plfeedback_energy.portfolio.problem import Portfolio
from plfeedback_energy.storage import Storage
from plfeedback_energy.swing import Swing
from plfeedback_energy.valuation.appraisal import proven_gap
from plfeedback_energy.valuation.intrinsic import best_schedule
from scripts.references import storage_reference
from scripts.references.portfolio_reference import optimum
from tests.plugins.energy.support import day, files, integer_contracts, printed, storage
from tests.reports.rounding import assert_rounded_alike

PRICES = [20, 19, 18, 21, 24, 22, 19, 20, 25, 27, 26, 23]
CURVE = [[day(n), day(n), price] for n, price in enumerate(PRICES)]
DATES, MODEL = {"start": day(0), "end": day(len(PRICES))}, {"mean_reversion": 40, "short_vol": 2}
CAVERN = {"name": "cavern", "capacity": 6, "injection": 3, "withdrawal": 3, "injection_cost": 0.5}
FIELD = {"name": "field", "capacity": 8, "injection": 1, "withdrawal": 2, "initial_inventory": 3, "final_inventory": 2}
SWING = {"name": "supply", "kind": "swing", "strike": 22, "daily_max": 2, "total_min": 8, "total_max": 12}
MIXED = {"model": MODEL, "injection": 2, "withdrawal": 3, "bid_offer": 0.4}


def terms(*parts, **shared):
    return {"kind": "portfolio", **DATES, "contracts": list(parts), **shared}


@pytest.mark.filterwarnings("ignore:The gap is large")
def test_the_command_brackets_the_optimum_and_its_run_stands_alone(tmp_path):
    whole, run = terms(CAVERN, FIELD, SWING, **MIXED), tmp_path / "run"
    (tmp_path / "parts").mkdir()
    for part in whole["contracts"]:
        (tmp_path / "parts" / f"{part['name']}.yaml").write_text(json.dumps(dict(list(part.items())[1:])))
    listed = whole | {"contracts": [f"parts/{part['name']}.yaml" for part in whole["contracts"]]}
    command = ["value", *files(tmp_path, listed, CURVE), "--iterations", 250, "--run_dir", run]
    found, best = json.loads(printed(*command, "--json")), optimum(whole, CURVE)
    (low, high), parts = found["optimum_between"], found["parts"]
    assert 0.98 * best < low < best < high < 1.06 * best
    assert sum(part["share"] for part in parts.values()) == pytest.approx(found["value"], rel=1e-9)
    for part in whole["contracts"]:
        alone = optimum(terms(part, model=MODEL, bid_offer=0.4), CURVE)
        assert parts[part["name"]]["alone"] == pytest.approx(alone, rel=0.01)
    moves = [part["first_move"] for part in parts.values()]
    assert found["first_move"] == pytest.approx(moves[0] + moves[1] - moves[2])
    higher, lower = (optimum(whole, [[a, b, price + shift] for a, b, price in CURVE]) for shift in (0.2, -0.2))
    assert found["deltas"]["2027-04"] == pytest.approx((higher - lower) / 0.4, rel=0.05)
    assert sum(found["hedges"].values()) == pytest.approx(found["deltas"]["2027-04"], rel=1e-6)
    summary = printed(*command, "--resume")
    assert "supply" in summary
    assert_rounded_alike(summary, found["report"])

    for path in (tmp_path / "parts").iterdir():
        path.unlink()
    solution = load(run)
    assert solution.gap().optimum_between == pytest.approx((low, high))
    paths = solution.simulate(500)
    net, last = paths.controls @ torch.tensor([1.0, 1.0, -1.0]), paths.states[-1]
    assert (net.min().item(), net.max().item()) == pytest.approx((-3, 2), abs=1e-4)
    assert (last[:, 1] == 2).all()
    assert (last[:, 2] >= 8).all()
    with pytest.warns(PLFeedbackWarning, match="times from"):
        assert not solution.policy(-1 / 365, paths.states[0, :1]).any()


def test_certain_prices_give_the_best_joint_schedule(tmp_path):
    whole = terms(CAVERN, FIELD, SWING | {"daily_min": 1}, injection=1, withdrawal=2, bid_offer=0.4)
    found = json.loads(printed("value", *files(tmp_path, whole, CURVE), "--json", "--run_dir", tmp_path / "run"))
    best = optimum(whole | {"model": {"mean_reversion": 40, "short_vol": 1e-7}}, CURVE)
    assert [found["value"], found["intrinsic"], *found["optimum_between"]] == pytest.approx([best] * 4, rel=1e-6)


def test_the_bound_on_equal_stores_is_that_of_one_store():
    store = {"capacity": 6, "injection": 2, "withdrawal": 3, "injection_cost": 0.3}
    bound = bound_of(Portfolio(terms(store, store, store, model=MODEL, injection=3, withdrawal=4), CURVE), 0)
    best = storage_reference.optimum(
        DATES | store | {"capacity": 18, "injection": 3, "withdrawal": 4, "model": MODEL}, CURVE
    )
    assert best - 3 * bound.stderr < bound.value < 1.01 * best


def test_with_no_shared_limit_the_parts_add_up():
    parts = [FIELD | {"inventory_loss": "1%", "injection_fuel": "2%"}, CAVERN | {"max_cycles": 1}]
    parts += [CAVERN | {"ratchets": "step", "injection": [[0, 1], [2, 3], [5, 1]]}]
    alone = [storage(PRICES, **dict(list(part.items())[1:])) for part in parts]
    total = sum(best_schedule(each.deal).value for each in alone)
    assert Portfolio(terms(*parts), CURVE).intrinsic.value == pytest.approx(total, rel=1e-6)


def test_parts_may_have_days_of_their_own():
    own = CAVERN | {"end": day(9)}, FIELD | {"start": day(2)}, SWING | {"start": day(3), "end": day(11), "daily_min": 1}
    whole = terms(*own, **MIXED)
    problem, best = Portfolio(whole, CURVE), optimum(whole, CURVE)
    certain = optimum(whole | {"model": MODEL | {"short_vol": 1e-7}}, CURVE)
    assert problem.intrinsic.value == pytest.approx(certain, rel=1e-6)
    assert best < bound_of(problem, 0).value < 1.06 * best
    assert Portfolio(**problem.arguments()).contract == problem.contract


def test_a_part_costs_nothing_outside_its_days_and_is_paid_at_its_own_end():
    costly = {"inventory_cost": 0.1, "inventory_loss": "1%", "final_value": 30, "initial_inventory": 2}
    early, late = CAVERN | costly | {"end": day(6)}, CAVERN | costly | {"start": day(5)}
    supply = SWING | {"start": day(4), "strike": [[day(4), 20], [day(8), 24]]}
    money = {"valuation_date": day(2), "interest_rate": "60%"}  # One is under way, and the others have yet to start.
    parts = [DATES | money | dict(list(part.items())[1:]) for part in (early, late, supply)]
    alone = [(Swing if "strike" in part else Storage)(contract=part, curve=CURVE) for part in parts]
    total = sum(best_schedule(each.deal).value for each in alone)
    problem = Portfolio(terms(early, late, supply, **money), CURVE)
    assert [problem.intrinsic.value, sum(benchmarks(problem, 0)[1])] == pytest.approx([total] * 2, rel=1e-6)


def test_a_daily_min_rules_out_no_feasible_schedule():
    supply = SWING | {"daily_min": 1, "total_min": 16, "total_max": 20}
    problem = Portfolio(terms(CAVERN, supply, model=MODEL, withdrawal=3), CURVE)
    x = torch.tensor([[4.0, 14.0, 0.0, 0.0]])  # The swing needs only its minimum, so the cavern has 2 a day.
    allowed = problem.admissible(problem.grid.times(x)[9], x)
    assert (allowed.low.tolist(), allowed.high.tolist()) == ([[-3, 1]], [[0, 2]])


def test_the_bound_knows_when_max_cycles_is_used_up():
    spent = CAVERN | {"initial_inventory": 2, "max_cycles": 1, "injected_so_far": 6}
    today = {"start": day(-5), "valuation_date": day(0), "model": MODEL}
    best = optimum(terms(CAVERN | {"initial_inventory": 2, "injection": 0}, model=MODEL), CURVE)
    assert bound_of(Portfolio(terms(spent, **today), CURVE), 0).value == pytest.approx(best, rel=0.05)


def test_only_a_small_gap_is_said_to_need_nothing():
    small, large = (proven_gap(SampleMean(100, 0.1), SampleMean(each, 0.1), (99, 105), "", "") for each in (101, 104))
    assert not small.remedy
    assert "bound may be loose" in large.remedy


def test_a_doubt_about_a_shared_term_is_given_once():
    with pytest.warns(PLFeedbackWarning) as caught:
        Portfolio(terms(FIELD, CAVERN | {"capacity": 600}, bid_offer=15, injection=0.5), CURVE)
    assert [str(each.message).split(" is ")[0] for each in caught] == ["contract: injection", "contract: bid_offer"]


@settings(max_examples=60)
@given(st.data())
def test_any_allowed_moves_meet_every_term(data):
    days, stepped = data.draw(integer_contracts())
    levels, rates = st.integers(0, 12), st.integers(1, 5)
    flat = st.fixed_dictionaries(
        {"capacity": st.just(12), "injection": rates, "withdrawal": rates, "initial_inventory": levels},
        optional={"final_inventory": levels},
    )
    swing = {"kind": "swing", "strike": 20, "daily_max": 3, "total_min": data.draw(st.integers(0, 2 * days))}
    extra = st.sampled_from([stepped, swing, swing | {"daily_min": 1}, data.draw(flat) | {"max_cycles": 0.5}])
    extra |= st.sampled_from(
        [swing | {"daily_min": 1, "total_max": 2 * days}, data.draw(flat) | {"start": day(days // 2)}]
    )
    parts = [data.draw(flat), data.draw(flat), *data.draw(st.lists(extra, max_size=2))]
    injection, withdrawal = data.draw(st.tuples(st.integers(0, 6), st.integers(0, 6)))
    whole = terms(*parts, model=MODEL, injection=injection, withdrawal=withdrawal) | {"end": day(days)}
    try:
        problem = Portfolio(whole, CURVE)
    except InputError:
        assume(False)
    generator, count = torch.Generator().manual_seed(0), len(parts)
    x = problem.initial.transform(torch.zeros(64, 0, dtype=torch.float64))
    states, dt = [x], x.new_tensor(problem.grid.dt)
    for t in problem.grid.times(x)[:-1]:
        raw = 20 * torch.randn(64, count, generator=generator, dtype=x.dtype)
        u = problem.admissible(t, states[-1]).constrain(raw, "sigmoid", raw)
        states.append(problem.step(t, dt, states[-1], u, x.new_zeros(64, 1)))
    held = torch.stack(states)[..., :count].numpy().T
    net = np.tensordot(problem.pool.signs, np.diff(held), 1)
    assert -withdrawal - 1e-6 <= net.min() <= net.max() <= injection + 1e-6
    for part, own in zip(problem.pool.parts, held, strict=True):
        for n, step in enumerate(part.at):
            lowest, _, highest = step.ends(own[:, n])
            assert (own[:, n + 1] >= np.maximum(lowest, part.feasibility.floors[n + 1].level) - 1e-6).all()
            assert (own[:, n + 1] <= np.minimum(highest, part.feasibility.ceilings[n + 1].level) + 1e-6).all()
        assert not part.budget or np.diff(own).clip(min=0).sum(1).max() <= part.budget.total + 1e-6


FULL = CAVERN | {"initial_inventory": 6, "final_inventory": 0}
REFUSED = {
    "final_inventory of cavern.*total_min of supply.*Raise withdrawal to 1.25,": terms(
        FULL, FIELD, SWING, withdrawal=1
    ),
    "daily_min of supply.*withdrawal of 0": terms(CAVERN, SWING | {"daily_min": 1}, withdrawal=0),
    "end is 2027-04-13 in the portfolio, but 2027-04-14 in field": terms(CAVERN, FIELD | {"end": day(13)}),
    "start is 2027-04-01 in the portfolio, but 2027-03-31 in field": terms(CAVERN, FIELD | {"start": day(-1)}),
    "valuation_date is left out in cavern, but 2027-04-02": terms(CAVERN, FIELD | {"valuation_date": day(1)}),
    "^contract: interest_rate is 5": terms(CAVERN, interest_rate=5),
    "^contract: end: soon is not a date": terms(CAVERN, end="soon"),
    "interest_rate is 0.05 in cavern, but left out in field": terms(CAVERN | {"interest_rate": 0.05}, FIELD),
    "21 parts": terms(*[CAVERN] * 21),
    "must list the parts": terms(),
    r"contracts\[1\] is a portfolio": terms(CAVERN, terms(FIELD)),
    "Did you mean withdrawal": terms(CAVERN, withdrawl=2),
    "supply has an indexed strike": terms(CAVERN, SWING | {"strike": {"index": "month_ahead"}}),
}


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_valued_is_refused_by_name(message):
    with pytest.raises(InputError, match=message):
        Portfolio(REFUSED[message], CURVE)


def test_parts_that_agree_need_not_repeat_their_terms():
    Path("cavern.yaml").write_text(json.dumps(dict(list(CAVERN.items())[1:]) | DATES | {"interest_rate": "5%"}))
    Path("all.yaml").write_text("kind: portfolio\ncontracts: [cavern.yaml, cavern.yaml]\ninjection: 4\n")
    read = read_contract("all.yaml")
    assert (list(read.contract.parts), read.contract.interest_rate) == (["cavern", "cavern (2)"], 0.05)
    assert read_contract(read.stored).contract == read.contract
