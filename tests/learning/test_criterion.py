"""A limit in expectation, as a criterion with a multiplier, against its Karush-Kuhn-Tucker point."""

import signal
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
import torch

from plfeedback import (
    Choice,
    Fixed,
    Formulation,
    InputError,
    PolicyModule,
    Problem,
    TrainingError,
    Transition,
    Unbounded,
)
from plfeedback.base import registry
from plfeedback.learning.criterion import Criterion, costs_of
from plfeedback.learning.formulation import HowToLearn
from plfeedback.runs.folder import read_checkpoint
from tests.solving.test_resume import assert_same, with_callback
from tests.support import fitted, quick, variant


class Landing(Problem, formulation="fuelled"):
    """The least E[(2 + u + z / 2)²] with E[u²] ≤ 1 is 1.25, at u = -1, where the multiplier is 1."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 1
    controls, initial = Unbounded(1), Fixed([2.0])

    def terminal_cost(self, x):
        return x[:, 0] ** 2

    def fuel(self, u):
        return u[:, 0] ** 2


class Burning(Transition):
    channels = ("cost", "fuel")

    def step(self, t, dt, x, memory, z):
        u = self.control(t, x, memory)
        return x + u + z / 2, memory, {"fuel": self.problem.fuel(u)}


class Lagrangian(Criterion):
    """Augmented by a square, without which the policy and the multiplier would circle their solution."""

    multiplier = 0.0

    def loss(self, problem, costs):
        excess = costs["fuel"].mean() - 1
        return problem.objective(costs["cost"]) + self.multiplier * excess + 2 * excess**2

    def merit(self, problem, costs):
        return problem.objective(costs["cost"]) + 3 * (costs["fuel"].mean() - 1).relu()

    def update(self, simulator, batch, mean, progress):
        excess = mean(costs_of(simulator, batch)["fuel"].mean()).item() - 1
        self.multiplier = max(self.multiplier + 0.1 * excess, 0.0)

    def state_dict(self):
        return {"multiplier": self.multiplier}


class Fuelled(Formulation, HowToLearn):
    def transition(self, scheme, policy):
        return Burning(self.problem, scheme, policy)

    def criterion(self):
        return Lagrangian()


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    entries, ours = registry._entries, EntryPoint("fuelled", f"{__name__}:Fuelled", "plfeedback.formulations")
    monkeypatch.setattr(registry, "_entries", lambda kind: (*entries(kind), *[ours] * (kind == "formulation")))


@pytest.mark.parametrize("engine", ["fast", "eager"])
def test_the_gradient_is_that_of_the_lagrangian(engine):
    state = PolicyModule(Landing(), engine=engine).training_state
    state.criterion.multiplier, batch, weights = 0.7, state.pilot, list(state.policy.parameters())
    u = state.policy(torch.tensor(0.0), batch.initial)
    excess = u.square().mean() - 1
    by_hand = (2 + u + batch.noise[0] / 2).square().mean() + 0.7 * excess + 2 * excess**2
    loss = state.loss(batch)
    assert loss.item() == pytest.approx(by_hand.item(), rel=1e-5)
    torch.testing.assert_close(*(torch.autograd.grad(each, weights) for each in (loss, by_hand)), rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_it_meets_the_limit_at_its_price_and_resumes_exactly():
    settings = {"time_steps": None, "policy_options": {"width": 8}}
    solution = quick(Landing(), 300, run_dir="alone", **settings)
    saved = read_checkpoint(Path("alone/checkpoints/last.ckpt"))["plfeedback"]["criterion"]
    assert solution.policy(0.0, torch.tensor([[2.0]])).item() == pytest.approx(-1, abs=0.01)
    assert (solution.estimate.value, saved["multiplier"]) == pytest.approx((1.25, 1), abs=0.03)
    assert {note.code for note in solution.notes} <= {"still_falling"}  # The objective's own slope is no stall.

    stopping = with_callback(40, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit):
        quick(Landing(), 300, run_dir="broken", trainer=stopping, **settings)
    quick(Landing(), 300, run_dir="broken", resume=True, **settings)
    assert_same("alone", "broken")
    opened = PolicyModule.load_from_checkpoint("broken/checkpoints/last.ckpt", problem=Landing())
    assert opened.training_state.criterion.state_dict() == saved


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_the_state_moves_once_for_each_step_of_the_optimiser():
    module, steps = PolicyModule(Landing(), batch_size=16), []
    module.training_state.criterion.update = lambda *_: steps.append(module.global_step)
    fitted(3, module, accumulate_grad_batches=2)
    assert steps == [1, 2, 3]


def test_an_estimator_that_would_ignore_it_is_refused():
    for problem, gradient in ((Landing(), "lookahead"), (variant(Landing, controls=Choice(2)), "auto")):
        with pytest.raises(InputError, match="Only the pathwise gradient can train for Lagrangian"):
            PolicyModule(problem, gradient=gradient)


def test_a_channel_that_is_not_finite_is_named():
    module = PolicyModule(variant(Landing, fuel=lambda self, u: (-1 - u[:, 0] ** 2).log()), engine="eager")
    with pytest.raises(TrainingError, match="The cost 'fuel' is not finite"):
        module.objective_on(module.pilot())
