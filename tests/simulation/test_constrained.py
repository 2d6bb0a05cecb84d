"""The outcomes of constraints and their gradients, against a loop that is written out by hand."""

import pytest
import torch

from plfeedback import Always, Chance, DiscreteProblem, Expectation, Fixed, PolicyModule, Unbounded
from plfeedback.simulation.constrained import channel, limits_of, outcomes_of


class Cart(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 2, 1, 1.0, 4
    controls, initial = Unbounded(1), Fixed([1.0, 0.0])

    def step(self, t, dt, x, u, z):
        return x + torch.cat([x[:, 1:] * dt, u * dt + z], 1)

    def stage_cost(self, t, dt, x, u):
        return dt * u[:, 0] ** 2

    def side_constraints(self):
        return {
            "fuel": Expectation(stage=lambda t, dt, x, u: t * u[:, 0], terminal=lambda x: x[:, 1] ** 2, at_least=1),
            "band": Always(lambda t, x: torch.stack([x[:, 0] - t, 2 - x[:, 1]], 1), when=[0.5, 1.0]),
            "once": Chance(lambda t, x: x[:, 1], at_least=0.8, when=[0.75]),
        }


def by_hand(policy, batch):
    x, cost, fuel, states = batch.initial, 0, 0, []
    for n, z in enumerate(batch.noise):
        u = policy(torch.tensor(n / 4), x)[:, 0]
        cost, fuel = cost + u**2 / 4, fuel + n / 4 * u
        states.append(x := x + torch.stack([x[:, 1] / 4, u / 4 + z[:, 0]], 1))
    band = torch.stack([torch.stack([states[n][:, 0] - (n + 1) / 4, 2 - states[n][:, 1]], 1) for n in (1, 3)], 1)
    return [cost, fuel + x[:, 1] ** 2, band, states[2][:, None, 1:]]


def mixed(cost, fuel, band, once):
    return cost.mean() * fuel.mean() + band.flatten(1).amin(1).square().mean() + once.sigmoid().mean()


@pytest.mark.parametrize("engine", ["eager", "fast"])
def test_outcomes_and_their_gradients_are_those_of_a_plain_loop(engine):
    simulator = PolicyModule(Cart(), engine=engine).training_state.simulator
    weights, generator = [*simulator.policy.parameters()], torch.Generator().manual_seed(0)
    for each in weights:
        each.data.add_(torch.randn(each.shape, generator=generator), alpha=0.2)
    outcomes, batch = outcomes_of(simulator), simulator.on_device(simulator.path_source().batch(64, (0, 0)))
    assert outcomes.simulator.backend.is_compiled == (engine == "fast")

    def ordered(found):
        return [next(iter(found.values())), *(found[channel(name)] for name in ("fuel", "band", "once"))]

    found, truth = outcomes(batch), by_hand(simulator.policy, batch)
    torch.testing.assert_close([each.float() for each in ordered(found)], truth, atol=1e-4, rtol=1e-4)
    value = outcomes.differentiable(lambda each: mixed(*ordered(each)), found, batch)
    slopes = [torch.autograd.grad(each, weights) for each in (value, mixed(*truth))]
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-3)


def test_a_path_keeps_a_limit_only_if_it_keeps_every_margin_on_every_date():
    margins = torch.tensor([[[0.0, 1], [2, 3]], [[1, 1], [1, -1e-9]], [[-1, -1], [-1, 1]], [[5, 5], [5, 5]]])
    limits = limits_of(Cart())
    assert limits["once"].levels(margins).tolist() == [1, 0, 0, 1]
    assert limits["once"].excess(margins).item() == pytest.approx(0.3)
    assert limits["fuel"].excess(torch.tensor([1.0, 4.0])).item() == -1.5
