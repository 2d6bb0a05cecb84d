"""Hidden state and memory, against optima by other methods, and crossed with the rest of the product."""

import signal

import pytest
import torch
from torch import nn

from plfeedback import (
    Box,
    Chance,
    Choice,
    Expectation,
    InputError,
    Integers,
    Normal,
    PLFeedbackWarning,
    PolicyModule,
    Product,
    StationaryProblem,
    Unbounded,
    error_budget,
    load,
    report,
    solve,
)
from plfeedback.analysis.examination import examine
from plfeedback.testing import assert_sound
from plfeedback_benchmarks.tiger import Tiger
from plfeedback_benchmarks.tracking import Tracking
from scripts.references import memory_references as references
from tests.efforts import HASTY, LEAST
from tests.solving.test_resume import assert_same, with_callback
from tests.support import QUIET, Regulator, quick, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


def short(base=Tracking, **members):
    return variant(base, time_steps=6, **members)


def follows_its_paths(solution, paths=16):
    """Whether a controller that is given only the observations repeats the simulation's controls."""
    (times, states, controls, _), act = solution.simulate(paths), solution.controller()
    again = [act(t, solution.problem.observed_state(t, x)) for t, x in zip(times[:-1], states, strict=False)]
    return torch.allclose(torch.stack(again), controls, atol=1e-3)


@pytest.fixture(scope="module")
def tracking(tmp_path_factory):
    with HASTY.by_default():
        return solve(Tracking(), time_steps=10, iterations=250, run_dir=tmp_path_factory.mktemp("run"), trainer=QUIET)


def test_the_references_give_the_published_optima():
    found = references.tracking_optimum(), references.hidden_drift_optimum(), references.tiger_optimum()
    assert found == pytest.approx((10.436240, 1.708836, 1.933439), abs=1e-6)


def test_tracking_reaches_kalman_and_riccati_and_no_further(tracking):
    optimum = references.tracking_optimum(steps=10)
    assert optimum < tracking.estimate.interval(0.999)[1]
    assert tracking.estimate.value < 1.01 * optimum
    assert tracking._simulator.engine == "fast"


def test_the_controller_takes_observations_and_the_policy_refuses(tracking):
    assert follows_its_paths(tracking)
    with pytest.raises(InputError, match="controller"):
        tracking.policy(0.0, torch.zeros(1, 3))
    with pytest.raises(InputError, match=r"\(batch, 1\) observations"):
        tracking.controller()(0.0, torch.zeros(1, 3))


def test_the_exported_file_earns_the_value(tracking):
    tracking.export("policy.onnx")
    costs = references.earned_by_the_file(Tracking().on_grid(10), "policy.onnx", 10, 1 << 15)
    assert costs.mean().item() == pytest.approx(tracking.estimate.value, abs=4 * costs.std().item() / len(costs) ** 0.5)


@pytest.mark.usefixtures("careful_gaps")
def test_the_gap_is_to_a_controller_who_sees_everything_and_blames_no_training(tracking):
    gap, seen = tracking.gap(), references.tracking_optimum(sensor_noise=None, steps=10)
    assert gap.optimum_between[0] == pytest.approx(seen, rel=0.03)
    assert gap.value == pytest.approx(tracking.estimate.value - seen, rel=0.03)
    assert gap.sees_everything
    assert "sees everything" in str(gap)
    assert "sees everything" in gap.reason
    assert not any("gap" in note.code for note in tracking.notes)
    assert "cannot see" in error_budget(tracking, paths=1024).advice
    assert "Filtering" in report(tracking.run_dir).read_text()
    with pytest.raises(InputError, match="sees everything"):
        solve(Tracking(), tolerance=0.01)


def test_a_stored_run_opens_and_compares(tracking):
    stored = load(tracking.run_dir)
    assert stored.settings.memory == 9
    assert tracking.compare(stored, paths=1024).advantage.value == 0
    assert tracking.compare(lambda t, x: 0 * x[:, :1], paths=1024).advantage.value > 10


def test_the_tiger_is_solved_by_rollouts():
    solution = solve(Tiger(), iterations=300, trainer=QUIET)
    act = solution.controller()
    heard = [act(0.0, torch.tensor([[-side], [side]])).flatten().tolist() for side in (0.0, 1.0, 1.0, 0.0)]
    assert heard == [[0, 0], [0, 0], [2, 1], [0, 0]]
    assert solution.estimate.value == pytest.approx(references.tiger_optimum(), abs=4 * solution.estimate.stderr)


def test_a_stopping_rule_detects_a_change_as_shiryaevs_does():
    solution = solve(variant(references.Detection, horizon=8.0, time_steps=8), iterations=100, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(references.detection_optimum(8), rel=0.03)
    assert follows_its_paths(solution)
    assert solution.gap().optimum_between[0] < 0.9 * solution.estimate.value


def test_memory_finds_the_precommitted_mean_variance_optimum():
    """The state is only the last return, and the best policy with no memory gains a third less."""
    solution = solve(references.Bets(), memory=9, iterations=300, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(references.bets_optimum(), rel=0.04)


def test_one_number_is_the_cost_so_far_under_expected_shortfall():
    solution = solve(references.Shares(), memory=1, iterations=300, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(references.shares_optimum(), rel=0.04)
    assert follows_its_paths(solution)


def test_nothing_gains_a_memory_unasked():
    for problem in (references.Shares(), variant(Regulator, memory=5, observe=lambda self, x: x[:, :0])):
        assert PolicyModule(problem).solution().policy(0.0, torch.zeros(2, 1)).shape == (2, 1)


def test_no_route_lets_hidden_state_reach_the_controls():
    """Features and a flag both read it here. Paths that look alike must still be treated alike."""
    problem = short(
        features=lambda self, t, x: x.square(),
        side_constraints=lambda self: {"slow": Chance(lambda t, x: 2 - x[:, 1].abs(), at_least=0.3)},
    )
    with pytest.warns(PLFeedbackWarning, match="features depends on position, velocity"), LEAST.by_default():
        solution = quick(problem, 10, time_steps=6, engine="eager")
    starts = torch.tensor([[1.0, 0.0, 0.0], [0.5, 5.0, 0.5]])
    controls = solution.replay(starts, torch.zeros(6, 2, 2)).controls
    assert controls[0, 0].item() == pytest.approx(controls[0, 1].item(), rel=1e-5) != 0
    assert follows_its_paths(solution)
    with pytest.raises(InputError, match="side constraints under hidden state"):
        solution.gap()


def limited(seen):
    return short(
        controls=Box(-9, 9),
        admissible=lambda self, t, x: Box(-1 - x[:, 1:2].abs(), 1 + x[:, 1:2].abs()),
        observed_state=lambda self, t, x: seen(x),
    )


def test_a_control_set_that_reads_hidden_state_is_refused():
    problem = limited(lambda x: x[:, :1])
    assert "admissible depends on velocity" in examine(problem).mistakes[0]
    with pytest.raises(InputError, match="would leak hidden state"):
        quick(problem)


def test_a_control_set_may_read_what_is_observed():
    solution = quick(limited(lambda x: torch.stack([x[:, 0] + x[:, 2], x[:, 1]], 1)), 10, time_steps=6, engine="eager")
    assert follows_its_paths(solution)
    assert "leaves_control_set" not in [note.code for note in solution.notes]


def test_with_no_memory_the_policy_is_one_of_the_observation():
    solution = quick(short(), 5, time_steps=6, memory=0, engine="eager")
    alike = solution.policy(0.0, torch.tensor([[1.0, 0.0, 0.0], [0.5, 5.0, 0.5]]))
    assert torch.allclose(alike, solution.controller()(0.0, torch.ones(2, 1)))
    assert alike.all()


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (short(), {"policy": "lipschitz"}, "reads the whole state"),
        (Regulator(), {"policy": "lipschitz", "memory": 4}, "cannot remember"),
        (short(), {"memory": -1}, "memory"),
        (short(), {"memory": 2.5}, "memory"),
        (short(observed_state=lambda self, t, x: x[:, 0]), {}, r"observed_state returned shape \(7,\)"),
        (short(observed_state=lambda self, t, x: x + torch.randn_like(x)), {}, "observed_state draws random"),
        (
            variant(Tiger, side_constraints=lambda self: {"n": Expectation(stage=lambda x, u: u[:, 0], at_most=1.0)}),
            {},
            "side constraints under hidden state",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_training(problem, settings, message):
    with pytest.raises(InputError, match=message):
        PolicyModule(problem, **settings)


@pytest.mark.parametrize("problem", [short(), Tiger(discount=0.3)])
def test_the_shipped_problems_are_sound(problem):
    assert_sound(problem)


class Plain(nn.Linear):
    pass


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (short(), {"policy": "per_step"}),
        (short(), {"policy": Plain}),
        (short(controls=Integers(-5, 5)), {}),
        (short(controls=Product(Box(-5, 5), Choice(2)), control_names=None), {"objective": "expected_shortfall:0.5"}),
    ],
)
def test_other_policies_and_controls_remember_too(problem, settings):
    with LEAST.by_default():
        solution = quick(problem, 30, time_steps=6, engine="eager", **settings)
    idle = solution.compare(lambda t, x: x.new_zeros(len(x), problem.controls.dim), paths=1024)
    assert idle.advantage.interval()[0] > 0
    assert follows_its_paths(solution)


class Filtered(Regulator):
    """The regulator, seen only through the running total of a noisy signal."""

    state_dim, noise_dim, initial = 2, 2, Normal([0.0, 0.0], [1.0, 0.0])

    def drift(self, t, x, u):
        return torch.cat([u, x[:, :1]], dim=1)

    def diffusion(self, t, x, u):
        return torch.diag_embed(torch.full_like(x, 0.3))

    def running_cost(self, t, x, u):
        return u[:, 0] ** 2 + 4 * x[:, 0] ** 2

    def observed_state(self, t, x):
        return x[:, 1:]


def test_a_diffusions_memory_keeps_its_pace_on_a_finer_grid():
    solution = quick(Filtered(), 100, time_steps=16, scheme="platen")
    assert solution.evaluate(time_steps=64, paths=1 << 13).value == pytest.approx(solution.estimate.value, rel=0.04)
    assert solution.estimate.value < 0.8 * 4


class Endless(StationaryProblem):
    state_dim, noise_dim, discount, time_steps = 2, 2, 1.0, 32
    controls, initial = Unbounded(1), Normal([0.0, 0.0], [1.0, 1.0])

    def step(self, x, u, z):
        return torch.stack([x[:, 0] + u[:, 0] + z[:, 0], z[:, 1]], dim=1)

    def stage_cost(self, x, u):
        return x[:, 0] ** 2

    def observed_state(self, t, x):
        return x.sum(1, keepdim=True) + t  # A stationary problem's time is always 0.


def test_a_stationary_filter_holds_on_runs_far_longer_than_its_training():
    """The least cost is the variance of Kalman's prediction, which here is the golden ratio."""
    with LEAST.by_default():
        solution = solve(Endless(), iterations=150, batch_size=128, trainer=QUIET)
    assert solution.evaluate(time_steps=1024, paths=256).value == pytest.approx((1 + 5**0.5) / 2, rel=0.01)


@pytest.mark.parametrize("problem", [short(), Tiger(discount=0.3)])
@LEAST.by_default()
def test_a_resumed_run_ends_as_an_unbroken_one(problem):
    settings = {"time_steps": 6, "engine": "eager", "resume": True}
    quick(problem, 8, run_dir="alone", **settings)
    with pytest.raises(SystemExit):
        quick(problem, 8, run_dir="broken", trainer=with_callback(4, lambda: signal.raise_signal(15)), **settings)
    quick(problem, 8, run_dir="broken", **settings)
    assert_same("alone", "broken")
