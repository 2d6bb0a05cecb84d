"""A run that may be far from optimal says so, and names the cause."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from plfeedback import (
    DiffusionProblem,
    DiscreteProblem,
    ExpectedShortfall,
    Fixed,
    PLFeedbackWarning,
    TrainingError,
    Unbounded,
    error_budget,
    load,
    solve,
)
from plfeedback.base import registry
from plfeedback.base.errors import InputError
from plfeedback.checks.probe import validated
from plfeedback.learning.diagnostics import ConvergenceDiagnostics
from plfeedback_benchmarks.pendulum import Pendulum
from tests.problems import Payout, Pinned, Quoting, Savings
from tests.support import QUIET, Regulator, fitted, quick, small_module, variant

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
    said = said_about(problem(), iterations, gradient="pathwise")
    assert f"{problem.__name__}.step jumps as a function of" in said
    assert not any(advice in said.lower() for advice in ("learning_rate", "train longer", "more iterations"))


def test_a_jump_that_only_the_trained_policy_reaches_is_named():
    problem = variant(
        running_cost=lambda self, t, x, u: 1e-3 * u[:, 0] ** 2,
        terminal_cost=lambda self, x: (x[:, 0] - 50).abs() ** 1.1 + 20 * (x[:, 0] > 49),
    )
    said = said_about(problem, 200, time_steps=4, adaptive=False, learning_rate=0.3, gradient="pathwise")
    assert "Variant.terminal_cost jumps" in said
    assert "--gradient lookahead" in said


def test_exploding_gradients_are_noted_and_the_advice_ranks_nothing_unmeasured():
    solution = solve(Pendulum(), iterations=500, batch_size=64, gradient="pathwise", trainer=QUIET)
    assert solution.estimate.value > 2 * 138.2
    assert any(note.startswith("Gradients exploded") for note in solution.notes)
    assert error_budget(solution, gap=False).advice.startswith("The optimisation error is unmeasured")


def test_spikes_on_stable_paths_are_no_alarm_for_a_policy_that_began_trained():
    module, course, found = small_module(), ConvergenceDiagnostics(), []
    for step in range(1, 501):
        course.record_gradient(100.0 if step % 100 == 50 else 1.0, step)
    for _ in range(2):
        state = fitted(30, module).training_state
        found.append(course.exploding_gradients(state))
        state.untrained = None  # The next fit begins from trained weights.
    assert "swung from 1 to 1e+02" in found[0]
    assert found[1] is None


class Unstable(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 1, 1, 60.0, 60
    controls, initial = Unbounded(1), Fixed([1.0])

    def step(self, t, dt, x, u, z):
        return 1.5 * x + u + 0.1 * z

    def stage_cost(self, t, dt, x, u):
        return (x**2 + u**2)[:, 0]


def test_a_state_that_the_policy_fails_to_hold_is_noted():
    assert "x[0] grows exponentially" in said_about(Unstable(), 30)


def test_a_jump_that_few_paths_meet_is_named():
    problem = variant(terminal_cost=lambda self, x: 50.0 * (x[:, 0].abs() > 2.6))
    assert "Variant.terminal_cost" in said_about(problem, 200, time_steps=8, gradient="pathwise")


def test_randomness_that_only_later_dates_draw_is_not_called_a_jump():
    problem = variant(running_cost=lambda self, t, x, u: (u**2 + x**2 + (torch.rand_like(x) if t > 0.9 else 0))[:, 0])
    assert "Variant.running_cost draws random numbers" in said_about(problem, 5, time_steps=16, scheme="euler")


def test_a_constant_in_the_cost_hides_no_error_of_the_scheme():
    problem = variant(Pinned, terminal_cost=lambda self, x: 1000 * x[:, 0] ** 2 + 1e4)
    assert "The scheme's error flatters" in said_about(problem, 400, time_steps=16)


def test_a_value_near_zero_raises_no_alarm():
    problem = variant(
        noise_dim=0,
        diffusion=DiffusionProblem.diffusion,
        initial=Fixed([1.0]),
        terminal_cost=lambda self, x: 0 * x[:, 0] - 0.7616,
    )
    assert "scheme" not in said_about(problem, 300, time_steps=16)


def test_a_table_for_the_problems_own_grid_and_numpy_sizes_train():
    def step(self, t, dt, x, u, z):
        return x + u + z + [0.0, 1.0, 2.0][round(float(t / dt))]

    problem = variant(Unstable, state_dim=np.int64(1), horizon=3.0, time_steps=3, step=step)
    assert solve(problem, iterations=2, batch_size=16, trainer=QUIET).iterations == 2


def test_an_objective_that_changes_in_training_is_noted_and_kept():
    class Averse(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if trainer.global_step == 5:
                module.problem.objective = ExpectedShortfall(0.9)

    solution = quick(Regulator(), 10, run_dir="run", trainer=QUIET | {"callbacks": [Averse()]})
    assert "was changed after it was built (objective)" in " ".join(solution.notes)
    assert load("run").evaluate() == solution.estimate


def test_a_cost_that_is_still_falling_is_noted():
    problem = registry.load("problem", "linear_quadratic")()
    with pytest.warns(PLFeedbackWarning, match="still falling.*from iteration 5 to 10"):
        solution = solve(problem, iterations=10, trainer=QUIET)
    assert error_budget(solution, paths=1024, gap=False).advice.startswith("The optimisation error is unmeasured")


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow
def test_savings_trains_untuned_although_its_paths_run_away(seed):
    solution = solve(Savings(), iterations=600, batch_size=256, seed=seed, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(0.10683, rel=1e-3)


def test_a_mean_over_paths_is_told_how_to_state_a_population():
    with pytest.raises(InputError, match=r"paths cannot interact.*PopulationProblem"):
        validated(variant(drift=lambda self, t, x, u: u + x.mean(dim=0) - x))
