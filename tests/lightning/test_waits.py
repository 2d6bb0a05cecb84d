"""No iteration waits for its device, and what replaces each wait gives what the CPU does."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from scipy import stats

from plfeedback import Box, Empirical, PolicyModule, TrainingError, TrajectoryDataModule
from plfeedback.base.devices import rows_where, sent
from plfeedback.learning.baseline import prepare
from plfeedback.learning.estimators import ImportanceSampled
from plfeedback.learning.gradients import GradientNormaliser
from plfeedback.model.laws import law_by_member, noise_from
from plfeedback.rules import Rule
from scripts.devices.kinds import KINDS
from tests.lightning.pretend_device import DEVICE, AnyDevice, Leaving, pretending, waits
from tests.support import QUIET, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
CPU = torch.device("cpu")


def fit(module, device, *callbacks, steps=100, **options):
    options |= {"enable_checkpointing": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    options |= {"accelerator": AnyDevice(), "strategy": Leaving(device), "inference_mode": False}
    Trainer(max_steps=steps, callbacks=[*callbacks], **options, **QUIET).fit(module, TrajectoryDataModule())


class Done(Exception):
    """Spares the checks that end a fit."""


class FourthIteration(Callback):
    """The first that follows no check of the training's course. It lasts until the next batch is on the device."""

    def __init__(self, found):
        self._found = found

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 3:
            self._found.clear()
        if trainer.global_step == 4:
            self.waits = [*self._found]
            self.loss, self.norm = float(module.training_state.last_loss), module.gradient_norm
            self.has_a_critic = bool(module.gradient_estimator.state_dict().get("critic"))
            raise Done


def fourth_iteration(problem, settings, device, *callbacks):
    # Scales are set before the first iteration, and recorded paths are validated after each of the first few.
    module = PolicyModule(problem, batch_size=64, engine="eager", skip_rules=["scaling", "best_policy"], **settings)
    prepare(module.training_state, lambda: None)  # On the CPU, which is much quicker than the stand-in.
    with nullcontext() if device == CPU else pretending(), waits() as found, pytest.raises(Done):
        fit(module, device, fourth := FourthIteration(found), *callbacks)
    return fourth


@pytest.mark.parametrize(
    "wait",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x[x > 0],
        lambda x: x[torch.tensor([0])],
        lambda x: x.nonzero(),
        lambda x: x.equal(x),
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.ones(2).to(x),
        lambda x: x.copy_(torch.ones(2)),
    ],
)
def test_the_pretend_device_sees_each_way_to_wait(wait):
    with pretending(), waits() as found:
        x = sent(torch.ones(2), DEVICE) * 2
        assert not found
        wait(x)
    assert "test_waits.py" in found[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_iteration_never_waits_and_follows_the_cpus(kind, monkeypatch):
    # A family would put all of torch's modes aside as it records its members, and the stand-in with them.
    monkeypatch.setattr("plfeedback.simulation.family.merged._unseen", torch.no_grad)

    def found(device):
        problem, settings = KINDS[kind]()
        # SOAP's first bases are of matrices of low rank, and so follow the rounding.
        return fourth_iteration(problem, settings | {"optimizer": "Adam"}, device)

    there, here = found(DEVICE), found(CPU)
    assert there.waits == []
    assert there.loss == pytest.approx(here.loss, rel=1e-2 if here.has_a_critic else 1e-4)
    if not here.has_a_critic:  # On a device, it draws its dates by older Q-values.
        assert there.norm == pytest.approx(here.norm, rel=1e-3)


def test_nor_do_soap_importance_sampling_and_the_pull_from_a_bound():
    class Sampling(Callback):
        def on_train_start(self, trainer, module):
            module.gradient_estimator = ImportanceSampled(module.training_state.criterion)
            module.policy.output_layer.data[:, -1] = 5.0

    def found(device):
        return fourth_iteration(variant(controls=Box(-1, 1)), {"time_steps": 2, "scheme": "euler"}, device, Sampling())

    there = found(DEVICE)
    assert there.waits == []
    assert there.loss == pytest.approx(found(CPU).loss, rel=0.01)


def test_a_rule_of_the_users_own_still_gets_a_float():
    class Own(Rule):
        def adjust_gradients(self, module, gradients, size):
            self.size = size

    fourth_iteration(variant(), {"time_steps": 1, "scheme": "euler"}, DEVICE, own := Own())
    assert type(own.size) is float


def test_a_cost_that_is_not_finite_spares_the_weights_and_is_named_later():
    class Spoil(Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            if batch_idx == 2:
                batch.initial[:1].fill_(100.0)

    problem = variant(terminal_cost=lambda self, x: (50 - x[:, 0]).log())
    module = PolicyModule(problem, time_steps=1, scheme="euler", batch_size=16, engine="eager", adaptive=False)
    with pretending():
        with pytest.raises(TrainingError, match="terminal_cost"):
            fit(module, DEVICE, Spoil(), steps=5)
        assert module.global_step == 5
        assert all(each.isfinite().all() for each in module.parameters())


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(3),
        stats.t(3),
        [stats.lognorm(1), stats.binom(5, 0.3)],
        Empirical(np.random.default_rng(0).normal(size=(50, 2))),
        law_by_member([variant(noise_dim=2, noise_law=stats.poisson(mean)) for mean in (1, 9)], 0),
    ],
)
def test_a_device_draws_the_same_noise_by_itself(law):
    problem, generator = variant(noise_dim=2, noise_law=law), torch.Generator().manual_seed(0)
    normals = (1.5 * torch.randn(3, 500, 3, generator=generator)).clamp(-6, 6)
    x = torch.arange(500.0)[:, None] % 2
    with pretending():
        with waits() as found:
            noise = noise_from(problem, sent(normals, DEVICE), x=sent(x, DEVICE))
        assert not found
        torch.testing.assert_close(noise.cpu(), noise_from(problem, normals, x=x), rtol=1e-5, atol=1e-6)


def test_gradients_are_normalised_alike_whether_or_not_their_norms_are_read():
    read, unread = GradientNormaliser(clip=5.0, rate=0.25), GradientNormaliser(clip=5.0, rate=0.25)
    for norm in (0.0, 2.0, 3.0, 0.0, 100.0, 1.0):
        assert float(unread.divisor(torch.tensor(norm))) == pytest.approx(read.divisor(norm))
        read.update(norm)
        unread.update(torch.tensor(norm))
    assert float(unread.typical) == pytest.approx(read.typical)


def test_finite_paths_take_the_places_of_the_others():
    with pretending():
        assert rows_where(sent(torch.tensor([False, True, False, True, True]), DEVICE)).tolist() == [1, 3, 4, 1, 3]
