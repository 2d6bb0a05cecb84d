"""Training under side constraints, against closed forms and dynamic programming."""

import math
from statistics import NormalDist

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from scipy import optimize

from plfeedback import (
    Always,
    Box,
    Chance,
    Choice,
    DiscreteProblem,
    Expectation,
    ExpectedShortfall,
    Fixed,
    InputError,
    Scenarios,
    StationaryProblem,
    Unbounded,
    solve,
)
from plfeedback.learning.constraints.multipliers import OnAlways, OnExpectation
from plfeedback.simulation.constrained import Limit
from scripts.references.constraint_references import walk_in_expectation

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


class Walk(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 20
    controls, initial = Unbounded(1), Fixed([1.0])

    def step(self, t, dt, x, u, z):
        return x + u * dt + dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return dt * u[:, 0] ** 2


def limited(limits, base=Walk, **changes):
    return type("Limited", (base,), {"side_constraints": lambda self: limits} | changes)()


def spread(limit, unit=1.0):
    return Expectation(terminal=lambda x: unit * x[:, 0] ** 2, at_most=unit * limit)


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_short_training_lands_on_the_limit_that_binds_and_prices_no_other(unit):
    fuel = Expectation(stage=lambda t, dt, x, u: dt * u[:, 0].abs(), at_most=5)
    solution = solve(limited({"spread": spread(0.15, unit), "fuel": fuel}), iterations=200)
    (optimum, price), (binding, slack) = walk_in_expectation(0.15), solution.constraints.values()
    assert solution.estimate.value == pytest.approx(optimum, rel=0.02)
    assert binding.level.value == pytest.approx(0.15 * unit, rel=0.01)
    assert binding.price == pytest.approx(price / unit, rel=0.3)
    assert (binding.met, slack.met, slack.price) == (True, True, 0)
    assert "price_unsettled" not in [note.code for note in solution.notes]


def test_a_limit_out_of_reach_is_not_reported_as_solved():
    solution = solve(limited({"spread": spread(0.04)}), iterations=200)
    assert not solution.constraints["spread"].met
    assert solution.constraints["spread"].level.value == pytest.approx(0.05, rel=0.15)  # The last step's variance.
    assert "limit_not_met" in [note.code for note in solution.notes]


def test_a_multiplier_that_still_pushes_a_slack_limit_gets_a_note():
    class Overpriced(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            module.training_state.criterion.multipliers["positive"].begin_at(1e3)

    limits = {"positive": Chance(lambda t, x: x[:, 0], at_least=0.5, when=[1.0])}
    pushed = limited(limits, controls=Box(-0.1, 0.1), initial=Fixed([0.4]), terminal_cost=lambda self, x: -x[:, 0])
    solution = solve(pushed, iterations=50, trainer={"callbacks": [Overpriced()]})
    assert "price_unsettled" in [note.code for note in solution.notes]


def test_a_wide_interval_does_not_make_a_limit_met():
    shocks = torch.randn(100, 20, 1, generator=torch.Generator().manual_seed(0))
    above = {"above": Chance(lambda t, x: x[:, 0], at_least=0.85)}
    solution = solve(limited(above, controls=Box(0, 1e-6), noise_law=Scenarios(shocks)), iterations=5)
    found = solution.constraints["above"]
    assert found.level.value < 0.8 < 0.85 < found.level.interval()[1]
    assert not found.met
    assert "too wide" in " ".join(solution.notes)


def test_a_wall_that_the_start_touches_has_no_price_if_the_cost_pulls_away_from_it():
    class Car(Walk):
        state_dim, noise_dim, time_steps, initial = 2, 0, 8, Fixed([0.0, 0.0])

        def step(self, t, dt, x, u, z):
            return x + dt * torch.cat([x[:, 1:], u], 1)

        def terminal_cost(self, x):
            return 10 * (x[:, 0] - 1) ** 2

    found = solve(limited({"wall": Always(lambda t, x: x[:, 0] + 1e-3)}, Car), iterations=300).constraints["wall"]
    assert (found.met, found.price) == (True, 0)


def test_a_limit_that_changed_after_training_has_no_price():
    class Movable(Walk):
        limit = 0.2

        def side_constraints(self):
            return {"spread": spread(self.limit)}

    solution = solve(Movable(), iterations=5)
    assert solution.constraints["spread"].price > 0
    solution.problem.limit = 5.0
    assert math.isnan(solution.constraints["spread"].price)


def test_a_chance_after_one_step_takes_the_normal_quantile():
    end = Chance(lambda t, x: x[:, 0] - 1, at_least=0.9)
    solution = solve(limited({"end": end}, time_steps=1), iterations=300)
    push, found = NormalDist().inv_cdf(0.9), solution.constraints["end"]
    assert found.level.value == pytest.approx(0.9, abs=0.004)
    assert solution.estimate.value == pytest.approx(push**2, rel=0.04)
    assert found.price == pytest.approx(2 * push / NormalDist().pdf(push), rel=0.15)


def test_always_takes_the_shortest_way_over_a_hill():
    def hill(t):
        return 1.5 - 4 * (t - 0.5) ** 2

    calm = {"noise_dim": 0, "time_steps": 8, "step": lambda self, t, dt, x, u, z: x + u * dt}
    solution = solve(limited({"hill": Always(lambda t, x: x[:, 0] - hill(t))}, **calm), iterations=500)
    above = {"type": "ineq", "fun": lambda u: 1 + u.cumsum() / 8 - hill(np.arange(1, 9) / 8)}
    best = optimize.minimize(lambda u: u @ u / 8, np.zeros(8), constraints=above, tol=1e-10)
    assert 0 <= solution.constraints["hill"].worst_margin < 1e-3
    assert solution.estimate.value == pytest.approx(best.fun, rel=0.01)


def test_a_band_with_no_end_date_keeps_the_pathwise_gradient():
    class Tank(StationaryProblem):
        state_dim, noise_dim, discount, controls, initial = 1, 1, 1.0, Unbounded(1), Fixed([0.0])

        def step(self, x, u, z):
            return 0.9 * x + u + z

        def stage_cost(self, x, u):
            return u[:, 0] ** 2

    solution = solve(limited({"band": Chance(lambda x: torch.cat([2 - x, 2 + x], 1), 0.9)}, Tank), iterations=150)
    variance = (2 / NormalDist().inv_cdf(0.95)) ** 2
    best_linear = (0.9 - math.sqrt(1 - 1 / variance)) ** 2 * variance
    assert solution.constraints["band"].level.value == pytest.approx(0.9, abs=0.005)
    assert solution.estimate.value == pytest.approx(best_linear, rel=0.15)
    assert "lookahead" not in [note.code for note in solution.notes]


class Switch(Walk):
    """Pushes by one, or rests."""

    time_steps, controls, initial = 4, Choice(2), Fixed([0.0])


def switch_by_dynamic_programming(limit):
    grid, (nodes, weights) = np.linspace(-6, 6, 1201), np.polynomial.hermite_e.hermegauss(41)

    def dual(price):
        values = price * (1 - grid).clip(0) ** 2
        for _ in range(4):
            after = [np.interp(grid[:, None] + u / 4 + nodes / 2, grid, values) for u in (0, 1)]
            values = np.minimum(*(u / 4 + each @ weights / weights.sum() for u, each in enumerate(after)))
        return np.interp(0, grid, values) - price * limit

    return -optimize.minimize_scalar(lambda price: -dual(price), bounds=(0, 10)).fun


def test_a_choice_meets_its_limit_by_lookahead():
    short = Expectation(terminal=lambda x: (1 - x[:, 0]).relu() ** 2, at_most=0.8)
    solution = solve(limited({"short": short}, Switch), iterations=300)
    assert solution.constraints["short"].met
    assert solution.estimate.value == pytest.approx(switch_by_dynamic_programming(0.8), rel=0.04)


def test_an_amount_with_no_gradient_is_trained_by_lookahead_or_refused():
    share = {"share": Expectation(terminal=lambda x: (x[:, 0] < 1).float(), at_most=0.2)}
    assert "has no gradient" in " ".join(solve(limited(share, time_steps=2), iterations=2).notes)
    with pytest.raises(InputError, match="state a Chance"):
        solve(limited(share), iterations=2, gradient="pathwise")


def test_a_chance_of_failing_is_told_to_state_the_share_that_passes():
    problem = limited({}, side_constraints=lambda self: {"low": Chance(lambda t, x: x[:, 0], at_most=0.05)})
    with pytest.raises(InputError, match=r"at_least=0\.95"):
        solve(problem)


def test_lookahead_refuses_a_risk_objective_beside_constraints():
    with pytest.raises(InputError, match="Use the mean"):
        solve(limited({"spread": spread(1.0)}, Switch, objective=ExpectedShortfall(0.9)), iterations=2)


def test_a_multiplier_finds_the_price_of_a_plant_that_answers_slowly():
    limit, multiplier, level = Limit(Expectation, 0.5, 1.0), OnExpectation(), 2.0
    multiplier.start(limit, torch.tensor([level], dtype=torch.float64))
    multiplier.begin_at(100.0)
    for step in range(1500):
        multiplier.update(limit, torch.tensor([level], dtype=torch.float64), lambda each: each, step / 1500, 1.0)
        level += 0.05 * (2 / (1 + multiplier.weight) - level)
    assert (multiplier.price, level) == pytest.approx((3, 0.5), rel=1e-3)


def test_a_date_that_has_long_had_slack_still_resists_a_breach():
    limit, multiplier = Limit(Always, 1.0, -1.0), OnAlways()
    multiplier.start(limit, torch.ones(1, 2, 1, dtype=torch.float64))
    multiplier.size = torch.tensor([[1.0], [1e-7]], dtype=torch.float64)
    margins = -multiplier.unit * torch.ones(1, 2, 1)
    multiplier.update(limit, margins, lambda each: each, 1.0, 1.0)
    margins.requires_grad_()
    busy, idle = torch.autograd.grad(multiplier.penalty(limit, margins), margins)[0].flatten()
    assert idle < 0.1 * busy < 0


def test_prices_of_zero_are_doubted_while_the_cost_still_falls():
    """The optimum of 0 is within the limit, but so low a rate is still on its way there at the end."""
    limits = {"bounded": Chance(lambda t, x: 100 - x[:, 0], at_least=0.9, when=[1.0])}
    far = limited(limits, initial=Fixed([3.0]), terminal_cost=lambda self, x: x[:, 0] ** 2)
    slow = solve(far, iterations=200, learning_rate=3e-4, scheduler="constant", batch_size=64)
    assert slow.constraints["bounded"].price == 0
    assert any(note.code == "still_falling" and "prices of 0" in note for note in slow.notes)
