"""Lookahead and stopping hand their inner loops to the kernel. Here those are held to plain loops and autograd."""

import pytest
import torch
from torch.nn.functional import softplus

from plfeedback import PolicyModule
from plfeedback.formulations.stopping import Classification
from plfeedback.learning.lookahead.critic import Critic
from plfeedback.learning.lookahead.exploration import Explorer
from plfeedback.learning.lookahead.improvement import QValues
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.simulation.engine import EagerEngine
from plfeedback_benchmarks.pendulum import Pendulum
from plfeedback_finance.market_making import MarketMaking
from plfeedback_finance.max_call import MaxCall

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


def gradient_of(loss, policy):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, [*policy.parameters()])])


@pytest.mark.parametrize(("steps", "survival"), [(1, 0.75), (2, 1.0)])
@torch.no_grad()
def test_q_values_follow_a_critic_that_changes(steps, survival):
    torch.manual_seed(0)
    explorer = Explorer(PolicyModule(MarketMaking(), engine="fast").simulator)
    critic, problem, policy, first = Critic(explorer, None, is_smooth=True), explorer.problem, explorer.policy, 3
    q_values, plain = QValues(critic), ValueNetwork(problem, explorer.grid, explorer.extras, explorer.inputs)
    x, offsets = torch.randn(70, problem.state_dim).round(), torch.randn(2, 70, policy.output_dim)
    noise, raw = torch.rand(steps, 4, 70, problem.noise_dim) / 20, policy.raw(explorer.times[first], x)

    def cost(x, offset, draws):
        total = 0.0
        for t, z in zip(explorer.times[first:], draws, strict=False):
            x, paid = explorer.step(t, explorer.dt, x, policy.raw(t, x), offset, z)
            total, offset = total + paid, 0.0
        return total + survival * plain.at(first + steps, x) + (1 - survival) * problem.terminal_cost(x)

    for _ in range(2):
        for each in (*critic.network.parameters(), critic.network.gain, critic.network.unit):
            each.normal_(std=0.3)
        plain.load_state_dict(critic.network.state_dict())
        wanted = torch.stack([sum(cost(x, offset, z) for z in noise.unbind(1)) / 4 for offset in offsets])
        found = q_values.at(first, survival, x, raw, noise, torch.zeros(70))(offsets)
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)
    assert all(each._fast for each in q_values._scans.values())


def test_later_steps_pass_a_gradient_on_and_add_none_of_their_own():
    simulator = PolicyModule(Pendulum(), time_steps=100, engine="fast").simulator
    batch = simulator.on_device(simulator.path_source().batch(70, (0,)))
    weights = torch.ones(70, dtype=torch.float64)
    batch, engines = (
        batch._replace(noise=batch.noise[:6]),
        (simulator.backend, EagerEngine(simulator.transition, simulator.grid)),
    )
    fast, eager = (
        gradient_of(each.through_first_steps(2, batch, weights, 5, torch.empty(70, 0)), simulator.policy)
        for each in engines
    )
    whole = gradient_of(simulator.backend.weighted_cost(batch, weights, 5), simulator.policy)
    assert (fast - eager).norm() < 1e-4 * eager.norm() < 1e-3 * (whole - eager).norm()


@pytest.mark.parametrize(("dates", "trained"), [(4, range(4)), (40, range(1, 40, 2))])
def test_a_stopping_rule_follows_its_logistic_loss(dates, trained):
    simulator = PolicyModule(MaxCall(assets=2, dates=dates), engine="fast").simulator
    problem, policy, batch = simulator.problem, simulator.policy, simulator.path_source().batch(70, (0,))
    times, states, stops, _ = simulator.paths(batch, record=True)
    loss, later = 0.0, problem.terminal_cost(states[-1])
    for n in reversed(range(dates)):
        now, scores = problem.stopping_cost(times[n], states[n]), policy.raw(times[n], states[n])[:, 0]
        regret = (later - now).relu() * softplus(-scores) + (now - later).relu() * softplus(scores)
        loss, later = loss + (n in trained) * trained.step * regret.mean(), now.where(stops[n, :, 0] > 0.5, later)
    estimator = Classification(lambda: 1)
    found, wanted = gradient_of(estimator.loss(simulator, batch), policy), gradient_of(loss, policy)
    assert (found - wanted).norm() < 1e-4 * wanted.norm()
    assert estimator._traced._regrets.is_compiled
