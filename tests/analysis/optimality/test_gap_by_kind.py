"""The gap, the learned value and the control variate of each kind of problem, against closed forms."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from plfeedback import (
    Allocation,
    DiscreteProblem,
    Empirical,
    Entropic,
    Fixed,
    InputError,
    Integers,
    Scenarios,
    StationaryProblem,
    StoppingProblem,
    Unbounded,
    solve,
)
from plfeedback.analysis.assessment import SolutionCache
from plfeedback.analysis.estimate import Case, held_out_objectives
from plfeedback.analysis.optimality.inner_problem import Chooser, InnerProblem
from plfeedback.analysis.solution import assessment_of, simulator_of
from plfeedback.formulations.stationary.value import StationaryValue
from plfeedback.learning.values.bellman import Bellman
from tests.known import following
from tests.support import variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
DEMAND = stats.poisson(3)


def newsvendor(level):
    """A day's mean cost, if it starts with this stock."""
    return DEMAND.expect(lambda demand: np.maximum(level - demand, 4 * (demand - level)))


def shortage_or_surplus(x, u, z):
    return torch.maximum(x + u - z, 4 * (z - x - u))[:, 0]


class Stock(DiscreteProblem):
    """The best policy orders up to 4 each day."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 3.0, 3
    controls, initial, noise_law, pathwise_convex = Integers(0, 20), Fixed([0.0]), DEMAND, True

    def step(self, t, dt, x, u, z):
        return x + u - z

    def realised_cost(self, t, dt, x, u, z):
        return shortage_or_surplus(x, u, z)


class Split(DiscreteProblem):
    """The mean needs are 3 and 5, with variances 3 and 12. The best shares of 6 fall short of each by 1."""

    state_dim, noise_dim, horizon, time_steps = 1, 2, 2.0, 2
    controls, initial, pathwise_convex = Allocation([0, 0], 6, total=(0, 6)), Fixed([0.0]), True
    noise_law = Empirical([[2, 3], [6, 11]], weights=[3, 1])

    def step(self, t, dt, x, u, z):
        return x

    def realised_cost(self, t, dt, x, u, z):
        return (u - z).square().sum(1)


def test_under_a_skewed_law_the_penalties_are_free_without_foresight_and_charge_for_it():
    solution = following(variant(Stock, noise_law=stats.expon(scale=3)), lambda x: 3 - x)
    simulator, generator = simulator_of(solution).with_fractions(), torch.Generator().manual_seed(0)
    batch = simulator.path_source(sobol=False).batch(1 << 13, (5, 5))
    found = InnerProblem(Bellman(simulator, assessment_of(solution).value_network()), batch, 0.0)
    adapted, peeking = (
        found.simulate(Chooser(lambda t, x: 6 - x)),
        found.simulate(Chooser(lambda t, x, z: 6 - x + z, batch.noise[:, None])),
    )
    for penalty in (found.linear_penalty(2, generator), partial(found.martingale, 2, generator)):
        free, charged = (
            abs(each.mean() / each.std()) * math.sqrt(len(each)) for each in map(penalty, (adapted, peeking))
        )
        assert free < 3 < 10 < charged


@pytest.mark.parametrize(
    ("problem", "rule", "cost", "optimum"),
    [
        (Stock(), lambda x: 6.3 - x, 3 * newsvendor(6), 3 * newsvendor(4)),
        (Split(), lambda x: x + x.new_tensor([3.0, 3.0]), 2 * (15 + 4), 2 * (15 + 2)),
    ],
    ids=["whole numbers", "shared limit"],
)
@pytest.mark.usefixtures("careful_gaps")
def test_the_range_holds_the_optimum(problem, rule, cost, optimum):
    solution = following(problem, rule)
    gap, reduced = solution.gap(), solution.evaluate(control_variate=True)
    assert gap.optimum_between[0] < optimum < gap.optimum_between[1]
    assert cost - optimum - 3 * gap.stderr < gap.value < 3 * (cost - optimum)
    assert reduced.value == pytest.approx(cost, abs=4 * reduced.stderr + 1e-4)
    assert not [note for note in solution.notes if "convex" in note]


class Offers(StoppingProblem):
    """Keep 1/2, or see up to two exponential offers. The best rule takes the first if it is over 1."""

    state_dim, noise_dim, horizon, time_steps, maximize = 1, 1, 2.0, 2, True
    initial, noise_law = Fixed([0.5]), stats.expon()

    def step(self, t, dt, x, z):
        return z

    def stopping_cost(self, t, x):
        return -x[:, 0]


def test_a_stopping_problem_draws_its_martingale_from_its_law():
    gap = following(Offers(), lambda x: (x > 2).to(x)).gap(paths=1024)
    assert gap.optimum_between == pytest.approx((1 + 2 * math.exp(-2), 1 + math.exp(-1)), abs=0.06)


class Steady(StationaryProblem):
    """Under u = -k x, the value is p x² plus a constant."""

    state_dim, noise_dim, controls, initial = 1, 1, Unbounded(1), Fixed([1.0])

    def __init__(self, discount: float = 1.0):
        self.discount = discount

    def step(self, x, u, z):
        return x + u + z

    def stage_cost(self, x, u):
        return (x**2 + u**2)[:, 0]

    def curvature(self, k):
        return (1 + k**2) / (1 - self.discount * (1 - k) ** 2)

    def cost(self, k):
        return self.curvature(k) / (1 - self.discount or 1)


@pytest.mark.parametrize("discount", [0.7, 1.0])
@pytest.mark.usefixtures("careful_gaps")
def test_a_stationary_value_ignores_time_and_its_gap_is_near_the_true_one(discount, tmp_path):
    problem, k, x = Steady(discount), 0.75, torch.tensor([[-1.5], [0.0], [1.0]])
    solution = following(problem, lambda x: -k * x, time_steps=24)
    constant = discount / (1 - discount) if discount < 1 else -1 / (1 - (1 - k) ** 2)
    values = solution.value(torch.tensor([0.0, 7.0, 1e6]), x)
    assert values.tolist() == pytest.approx((problem.curvature(k) * (x[:, 0] ** 2 + constant)).tolist(), abs=0.2)
    gap, true_gap = solution.gap(), problem.cost(k) - problem.cost(np.linspace(0.1, 1, 901)).min()
    assert not gap.proven
    assert gap.value == pytest.approx(true_gap, rel=0.3)
    reduced, plain = (solution.evaluate(paths=256, control_variate=each) for each in (True, False))
    assert reduced.value == pytest.approx(problem.cost(k), abs=4 * reduced.stderr)
    assert reduced.stderr < 0.7 * plain.stderr  # On runs this short, the values at their two ends still count.

    assessment_of(solution).cache().keep_in(tmp_path)
    (stored := SolutionCache(simulator_of(solution), assessment_of(solution).cache()._marks)).keep_in(tmp_path)
    assert torch.equal(stored.network.at(0, x), values)


class Restock(StationaryProblem):
    state_dim, noise_dim, discount, time_steps = 1, 1, 1.0, 16
    controls, initial, noise_law = Integers(-20, 20), Fixed([0.0]), DEMAND

    def step(self, x, u, z):
        return x + u - z

    def realised_cost(self, x, u, z):
        return shortage_or_surplus(x, u, z)


@pytest.mark.parametrize("level", [4, 6])
@pytest.mark.usefixtures("careful_gaps")
def test_a_stationary_gap_searches_whole_numbers(level):
    gap = following(Restock(), lambda x: level - x).gap()
    assert gap.value == pytest.approx(newsvendor(level) - newsvendor(4), abs=0.06)
    assert "says little" not in gap.remedy


def test_a_gap_that_comes_from_a_wrong_value_is_not_laid_on_the_policy(monkeypatch):
    monkeypatch.setattr(StationaryValue, "relative", lambda self, x: 3 * x[:, 0])
    gap = following(Restock(), lambda x: 4 - x).gap()
    assert gap.value > 1
    assert "says little about the policy" in gap.remedy


def test_a_stationary_problem_has_no_gap_under_a_risk_objective():
    with pytest.raises(InputError, match="stationary problem has a learned value and a gap under the mean"):
        solve(variant(Steady, __init__=lambda _: None, discount=0.5, objective=Entropic(0.1)), tolerance=0.1)


@pytest.mark.parametrize(("base", "rule"), [(Stock, lambda x: 4 - x), (Offers, torch.zeros_like), (Restock, torch.neg)])
def test_recorded_paths_have_no_gap_and_their_value_is_learned_from_the_training_part_alone(base, rule):
    paths = np.random.default_rng(0).poisson(3, (40, base.time_steps))
    changed = paths + 5 * (np.arange(40) >= 24)[:, None]
    one, other = (following(variant(base, noise_law=Scenarios(each)), rule) for each in (paths, changed))
    assert torch.equal(one.value(0.0, x := torch.ones(1, 1)), other.value(0.0, x))
    assert one.evaluate().paths == 8
    for ask in (one.gap, partial(solve, one.problem, tolerance=0.1), partial(one.evaluate, control_variate=True)):
        with pytest.raises(InputError, match=r"ecorded paths.* other draws"):
            ask()


def test_starts_are_judged_on_the_validation_part_of_recorded_paths():
    demands = np.repeat([1, 2, 3], [12, 4, 4])[:, None] + np.zeros(3)
    solution = following(variant(Stock, noise_law=Scenarios(demands)), lambda x: 4 - x)
    assert held_out_objectives([Case(simulator_of(solution), Stock.initial)], paths=64, seed=0) == [3 * (4 - 2)]
