"""The gap under side constraints, against closed forms and a dynamic programme."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from plfeedback import (
    Always,
    Box,
    Chance,
    DiscreteProblem,
    Entropic,
    Expectation,
    Fixed,
    InputError,
    StationaryProblem,
    Unbounded,
    load,
    solve,
)
from tests.support import QUIET, variant

pytestmark = [
    pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning"),
    pytest.mark.usefixtures("careful_gaps"),
]


def trained(problem, iterations=300, **settings):
    return solve(problem, iterations=iterations, trainer=QUIET, **settings)


def assert_holds(gap, optimum, width=math.inf):
    low, high = gap.optimum_between
    assert low <= optimum <= high
    assert high - low < width * abs(optimum)


def dual_optimum(value_at_price, most):
    found = optimize.minimize_scalar(lambda price: -value_at_price(price), bounds=(0, most), method="bounded")
    return -found.fun


class Aim(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 3
    controls, initial, pathwise_convex = Box(-8, 8), Fixed([1.0]), True
    limit = 0.6

    def step(self, t, dt, x, u, z):
        return x + u * dt + dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return dt * u[:, 0] ** 2

    def side_constraints(self):
        return {"spread": Expectation(terminal=lambda x: x[:, 0] ** 2, at_most=self.limit)}

    def optimum(self, start=1.0):
        """By Riccati's recursion. The bounds on the controls are over five deviations away."""

        def dual(price):
            curvature, constant = price, -price * self.limit
            for _ in range(3):
                curvature, constant = curvature / (1 + curvature / 3), constant + curvature / 3
            return curvature * start**2 + constant

        return dual_optimum(dual, 100)


def test_a_convex_limit_has_a_proof_that_follows_the_start_and_the_limit(tmp_path):
    solution = trained(Aim(), run_dir=tmp_path / "run", gap=True)
    gap = solution.gap()
    assert gap.proven
    assert_holds(gap, Aim().optimum(), 0.02)
    assert_holds(solution.gap(at=[0.5], paths=64), Aim().optimum(0.5))
    with pytest.raises(InputError, match="does not meet the constraint 'spread'"):
        solution.gap(at=[3.0])

    # The learned value is that of the cost alone, and the Lagrangian's is over twice as large.
    loaded, cost = load(tmp_path / "run"), solution.estimate.value
    assert loaded.gap() == gap
    assert loaded.value(0.0, torch.ones(1, 1)).item() == pytest.approx(cost, rel=0.03)
    assert loaded.evaluate(control_variate=True).value == pytest.approx(cost, rel=0.01)

    loaded.problem.limit = 0.7
    assert_holds(loaded.gap(), loaded.problem.optimum())


def test_a_stored_gap_is_not_that_of_another_limit(tmp_path, monkeypatch):
    solution = trained(Aim(), 200, run_dir=tmp_path / "run", tolerance=0.05)
    assert solution.gap().value < 0.05 * Aim().optimum()
    monkeypatch.setattr(Aim, "limit", 0.7)
    assert_holds(load(tmp_path / "run").gap(), Aim().optimum())


@pytest.mark.parametrize(("iterations", "limit", "width"), [(30, 0.55, math.inf), (300, 0.6, 0.02)])
def test_a_lower_limit_on_a_gain(iterations, limit, width):
    """A short training aims at a tighter limit, since it may fall short."""

    def side_constraints(self):
        slack = Expectation(stage=lambda t, dt, x, u: u[:, 0], at_most=50)
        return {"spread": Expectation(terminal=lambda x: -(x[:, 0] ** 2), at_least=-self.limit), "slack": slack}

    problem = variant(Aim, maximize=True, pathwise_convex=False, limit=limit, side_constraints=side_constraints)
    solution = trained(problem, iterations)
    solution.problem.limit = Aim.limit
    gap = solution.gap()
    assert not gap.proven
    assert_holds(gap, -Aim().optimum(), width)


def test_a_limit_that_is_not_convex_refutes_the_proof():
    def side_constraints(self):
        return {"away": Expectation(terminal=lambda x: x[:, 0].abs(), at_least=2.0)}

    solution = trained(variant(Aim, side_constraints=side_constraints), 100)
    assert not solution.gap().proven
    assert any(note.code == "not_convex" and "side constraints" in note for note in solution.notes)


class Clear(Aim):
    """Above zero on all three dates, so the policy has a flag."""

    controls, limit = Unbounded(1), 0.95

    def side_constraints(self):
        return {"clear": Chance(lambda t, x: x[:, 0], at_least=self.limit)}

    def optimum(self):
        """A path that has failed does nothing more. For the others, a control sets the mean of the next state."""
        edges, means = np.linspace(0, 6, 601), np.linspace(0, 6, 1201)
        below = stats.norm.cdf(edges, means[:, None], 3**-0.5)
        states, chances = (edges[1:] + edges[:-1]) / 2, np.diff(below)

        def dual(price):
            values = np.zeros_like(states)
            for x in (states, states, np.ones(1)):
                values = (3 * (means - x[:, None]) ** 2 + price * below[:, 0] + chances @ values).min(1)
            return values[0] - 0.05 * price

        return dual_optimum(dual, 100)


def test_a_joint_chance_has_a_narrow_range(full_effort):
    assert_holds(trained(Clear(), 600).gap(), Clear().optimum(), 0.05)


def test_a_joint_chance_has_an_estimate_after_a_short_training():
    solution = trained(variant(Clear, limit=0.955), 30)
    solution.problem.limit = Clear.limit
    gap = solution.gap()
    assert not gap.proven
    assert "Chance" in gap.reason
    assert_holds(gap, Clear().optimum())
    with pytest.raises(InputError, match="remembers the past"):
        solution.value(0.0, torch.ones(1, 1))


class Floor(DiscreteProblem):
    """The second control must be at least 1 - x, so the cost is u^2 + (1 - u)^3 / 6 in the first."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 2.0, 2
    controls, initial, noise_law = Box(-2, 2), Fixed([1.0]), stats.uniform(-1, 2)

    def step(self, t, dt, x, u, z):
        return x + u + z

    def stage_cost(self, t, dt, x, u):
        return u[:, 0] ** 2

    def side_constraints(self):
        return {"floor": Always(lambda t, x: x[:, 0])}


def test_a_floor_under_bounded_noise():
    best = 3 - 2 * math.sqrt(2)
    assert_holds(trained(Floor()).gap(), best**2 + (1 - best) ** 3 / 6)


def test_a_floor_without_noise():
    """The state falls by 1 a step from 2, and it is cheapest to make up the missing 2 evenly."""
    falling = {"noise_dim": 0, "noise_law": None, "step": lambda self, t, dt, x, u, z: x + u - 1}
    problem = variant(Floor, horizon=4.0, time_steps=4, initial=Fixed([2.0]), pathwise_convex=True, **falling)
    gap = trained(problem).gap()
    assert gap.proven
    assert_holds(gap, 1.0, 0.02)


class Level(StationaryProblem):
    """Each step is a problem of its own, and the best control is the constant that just meets the limit."""

    state_dim, noise_dim, discount = 1, 1, 0.8
    controls, initial = Unbounded(1), Fixed([0.0])

    def step(self, x, u, z):
        return u + z

    def stage_cost(self, x, u):
        return u[:, 0] ** 2


@pytest.mark.parametrize(
    ("discount", "constraint", "optimum"),
    [
        (0.8, Chance(lambda x: x[:, 0], at_least=0.9), 5 * stats.norm.ppf(0.9) ** 2),
        (0.8, Expectation(stage=lambda x, u: u[:, 0], at_least=10), 5 * 2**2),
        (1, Expectation(stage=lambda x, u: u[:, 0], at_least=2), 2**2),
    ],
    ids=["chance", "discounted", "average"],
)
def test_a_stationary_price_has_the_units_of_the_value(discount, constraint, optimum):
    problem = variant(Level, discount=discount, side_constraints=lambda self: {"level": constraint})
    assert_holds(trained(problem).gap(), optimum, 0.03)


def test_a_limit_that_is_not_met_has_no_gap_by_any_method():
    problem = variant(Aim, limit=0.2, own_gap=lambda self, solution, **_: pytest.fail("It was asked."))
    with pytest.raises(InputError, match="does not meet the constraint 'spread'"):
        trained(problem, 20).gap()


def test_the_entropic_objective_says_why_not_before_training():
    with pytest.raises(InputError, match="prices add to that objective"):
        trained(variant(Aim, objective=Entropic(0.1)), tolerance=0.01)
