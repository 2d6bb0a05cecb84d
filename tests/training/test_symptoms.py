"""A run that may be far from optimal says so, and names the cause."""

import pytest

from plfeedback import PLFeedbackWarning, TrainingError, error_budget, registry, solve
from plfeedback.checks.probe import validated
from plfeedback.errors import InputError
from tests.problems import Payout, Pendulum, Quoting, Savings
from tests.support import QUIET, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


def said_about(problem, iterations, **settings):
    """All that a fit tells its user, whether it ends in notes or in an error."""
    try:
        return " ".join(solve(problem, iterations=iterations, batch_size=128, trainer=QUIET, **settings).notes)
    except TrainingError as error:
        return str(error)


@pytest.mark.parametrize("iterations", [100, 600])
@pytest.mark.parametrize("problem", [Quoting, Payout])
def test_a_jump_is_named_and_not_blamed_on_the_settings(problem, iterations):
    said = said_about(problem(), iterations)
    assert f"{problem.__name__}.step jumps as a function of" in said
    assert not any(advice in said.lower() for advice in ("learning_rate", "train longer", "more iterations"))


def test_a_jump_that_only_the_trained_policy_reaches_is_named():
    problem = variant(
        running_cost=lambda self, t, x, u: 1e-3 * u[:, 0] ** 2,
        terminal_cost=lambda self, x: (x[:, 0] - 50).abs() ** 1.1 + 20 * (x[:, 0] > 49),
    )
    assert "Variant.terminal_cost jumps" in said_about(problem, 200, time_steps=4, adaptive=False, learning_rate=0.3)


def test_exploding_gradients_are_noted_and_the_advice_ranks_nothing_unmeasured():
    solution = solve(Pendulum(), iterations=300, batch_size=128, trainer=QUIET)
    assert solution.estimate.value > 2 * 138.2
    assert any(note.startswith("Gradients exploded") for note in solution.notes)
    assert error_budget(solution).advice.startswith("The optimisation error is unmeasured")


def test_a_cost_that_is_still_falling_is_noted():
    problem = registry.load("problem", "linear_quadratic")()
    with pytest.warns(PLFeedbackWarning, match="still falling.*from iteration 5 to 10"):
        solution = solve(problem, iterations=10, trainer=QUIET)
    assert error_budget(solution, paths=1024).advice.startswith("The optimisation error is unmeasured")


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_savings_trains_untuned_although_its_paths_run_away(seed):
    solution = solve(Savings(), iterations=600, batch_size=256, seed=seed, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(0.10683, rel=1e-3)


def test_a_mean_over_paths_is_told_how_to_state_a_population():
    with pytest.raises(InputError, match=r"paths cannot interact.*whole population in one state"):
        validated(variant(drift=lambda self, t, x, u: u + x.mean(dim=0) - x))
