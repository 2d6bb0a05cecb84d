"""Objectives beyond the mean, in training and in evaluation."""

import json

import pytest
import torch
from scipy.stats import norm

from plfeedback import (
    DiscreteProblem,
    Entropic,
    ExpectedShortfall,
    Fixed,
    InputError,
    MeanVariance,
    PLFeedbackWarning,
    Unbounded,
    load,
)
from plfeedback.analysis.evaluation import evaluate
from plfeedback.analysis.sensitivity import sensitivities
from plfeedback.cli.main import main
from tests.support import idle, network, quick, simulator, variant


class Bet(DiscreteProblem):
    """A stake u wins u (1 + z), on top of a loss of 2 z: the cost is normal, with mean -u and deviation |2 - u|."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 1
    controls, initial = Unbounded(1), Fixed([0.0])

    def step(self, t, dt, x, u, z):
        return x + (2 * z - u * (1 + z)) * dt.sqrt()

    def control_variate(self, t, dt, x, u, z):
        return -((2 - u) * z)[:, 0] * dt.sqrt()  # It would remove all risk, if it were wrongly left in.

    def terminal_cost(self, x):
        return x[:, 0]


@pytest.mark.filterwarnings("ignore:.*handful")
@pytest.mark.parametrize(
    ("members", "truth"),
    [
        ({"objective": ExpectedShortfall(0.99)}, 2 * norm.pdf(norm.ppf(0.99)) / 0.01),
        ({"objective": Entropic(0.5), "terminal_cost": lambda self, x: x[:, 0] + 1000}, 1001.0),
        ({"objective": MeanVariance(3.0)}, 12.0),
    ],
)
def test_intervals_cover_with_small_replicates_and_have_no_bias(members, truth):
    # Each replicate has 64 paths, fewer than one of them in a 1% tail. The sign flips undo Sobol's advantage.
    def scrambled(self, t, dt, x, u, z):
        return x + 2 * z[:, :1] * (50 * z[:, 1:]).sin().sign()

    sim = simulator(variant(Bet, noise_dim=2, step=scrambled, **members), "exact", idle, 1)
    estimates = [evaluate(sim, paths=2048, seed=seed) for seed in range(60)]
    covered = sum(low <= truth <= high for low, high in (each.interval() for each in estimates))
    errors, stderrs = torch.tensor([(each.value - truth, each.stderr) for each in estimates]).T
    assert covered >= 52
    assert errors.mean().abs() < 0.4 * stderrs.mean()
    assert 0.7 < errors.std() / stderrs.mean() < 1.3


def test_a_value_that_rests_on_a_few_paths_says_so():
    with pytest.warns(PLFeedbackWarning, match=r"4,096 paths.*interval may be too narrow.*milder objective"):
        evaluate(simulator(variant(Bet, objective=Entropic(3.0)), "exact", idle, 1), paths=4096)


@pytest.mark.parametrize("objective", [ExpectedShortfall(0.8), Entropic(0.7), MeanVariance(0.3)])
def test_the_gradient_is_autograds_on_every_engine(objective):
    problem = variant(objective=objective)
    policy = network(problem, 3)
    fast, eager = (simulator(problem, "euler", policy, 3, engine) for engine in ("fast", "eager"))
    eager.backend.bytes_in_a_graph = 1
    batch = eager.on_device(eager.path_source().batch(150, (0,)))
    truth = objective(eager.eager_paths(batch).costs)
    expected = torch.autograd.grad(truth, list(policy.parameters()))
    for loss in (fast.loss(batch), eager.loss(batch)):
        assert loss.item() == pytest.approx(truth.item(), rel=1e-5)
        torch.testing.assert_close(torch.autograd.grad(loss, list(policy.parameters())), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("objective", "stake", "value"),
    [(Entropic(1.0), 3.0, -2.5), (MeanVariance(1.0), 2.5, -2.25), ("expected_shortfall:0.9", 2.0, -2.0)],
)
def test_training_finds_the_stake_that_suits_each_objective(objective, stake, value):
    solution = quick(Bet(), 150, time_steps=1, batch_size=512, objective=objective)
    assert solution.policy(0.0, torch.zeros(1, 1)).item() == pytest.approx(stake, abs=0.03)
    assert solution.estimate.value == pytest.approx(value, abs=0.01)


def test_an_override_is_kept_with_the_run(capsys):
    fit = ["fit", "--problem", "merton", "--iterations", "2", "--time_steps", "1", "--run_dir", "run", "--json"]
    fit += ["--report", "false"]
    assert main([*fit, "--objective", "mean_variance:2"]) == 0
    fitted, solution = json.loads(capsys.readouterr().out), load("run")
    assert (fitted["objective"], solution.problem.objective) == ("mean_variance:2.0", MeanVariance(2))
    costs = solution.simulate(200_000).costs
    assert fitted["value"] == pytest.approx(-(costs.mean() + 2 * costs.var()).item(), rel=0.02)
    assert solution.problem.exact_value(torch.tensor(0.0), torch.ones(1, 1)) is None
    assert main([*fit, "--resume"]) == 2
    assert "objective" in capsys.readouterr().err


def test_a_batch_with_no_tail_is_warned_of_and_a_wrong_objective_refused():
    with pytest.warns(PLFeedbackWarning, match="Raise batch_size to 500"):
        quick(Bet(), 1, objective=ExpectedShortfall(0.99))
    with pytest.raises(InputError, match="Unknown objective"):
        quick(Bet(), objective="median")


def test_the_interval_of_a_shortfalls_derivative_is_right():
    # The cost z0 + x z1 is normal. Paths near its quantile differ widely in their slope by x.
    def step(self, t, dt, x, u, z):
        return z[:, :1] * (50 * z[:, 2:3]).sin().sign() + x * z[:, 1:2] * (50 * z[:, 3:]).sin().sign()

    sim = simulator(variant(Bet, noise_dim=4, step=step, objective=ExpectedShortfall(0.95)), "exact", idle, 1)
    truth = 0.5 / 1.25**0.5 * norm.pdf(norm.ppf(0.95)) / 0.05
    slopes = [sensitivities(sim, {}, {}, at=[0.5], paths=1 << 16, seed=seed).state[0] for seed in range(16)]
    assert 0.6 < torch.tensor([(each.value - truth) / each.stderr for each in slopes]).square().mean().sqrt() < 1.35
