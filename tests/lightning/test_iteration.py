"""The short iteration against Lightning's own, which is its definition."""

import lightning
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import GradientAccumulationScheduler, LearningRateMonitor
from lightning.pytorch.loggers import Logger
from torch.utils._pytree import tree_map_only

from plfeedback import PolicyModule, TrajectoryDataModule
from plfeedback.lightning import iteration
from tests.support import own_trainer, small_module

pytestmark = [
    pytest.mark.skipif(not lightning.__version__.startswith(iteration._FOLLOWS), reason="Lightning's own runs"),
    pytest.mark.filterwarnings("ignore::plfeedback.base.errors.PLFeedbackWarning"),
]
STEPS, EPOCH = 14, 6
HOOKS = (
    "on_train_batch_start on_before_zero_grad on_before_backward on_after_backward on_before_optimizer_step "
    "on_train_batch_end on_validation_start on_validation_end on_train_epoch_end"
).split()


@pytest.fixture(autouse=True)
def _unjudged(monkeypatch):
    """The checks before and after a fit would take most of the time."""
    monkeypatch.setattr("plfeedback.lightning.callbacks.final_diagnostics", lambda *_: None)
    monkeypatch.setattr("plfeedback.learning.state.Simulators.verify", lambda *_: None)


def plain(found):
    return tree_map_only(torch.Tensor, lambda each: (each.dtype, each.tolist()), found)


def untimed(metrics):
    return plain({name: value for name, value in metrics.items() if "per_second" not in name})


class Witness(Callback):
    """Notes all that it can see, in every hook, and logs there."""

    def __init__(self):
        self.seen = []
        for hook in HOOKS:
            setattr(self, hook, lambda trainer, module, *args, hook=hook: self.note(hook, trainer, module, args))

    def note(self, hook, trainer, module, args):
        metrics = trainer.callback_metrics, trainer.logged_metrics, trainer.progress_bar_metrics
        tensors = [(each, each.grad) for each in module.parameters()]
        given = [each for each in args if not isinstance(each, torch.optim.Optimizer)]
        counts = trainer.global_step, trainer.is_last_batch, trainer.fit_loop.state_dict()
        rate = trainer.optimizers[0].param_groups[0]["lr"]
        self.seen.append(plain((hook, given, tensors, counts, rate, torch.is_grad_enabled(), [*map(untimed, metrics)])))
        if "validation" not in hook:
            module.log(hook, float(len(self.seen)), on_epoch=True, batch_size=1)


class Records(Logger):
    name, version = "records", 0

    def __init__(self):
        self.rows = []

    def log_hyperparams(self, *_):
        pass

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, untimed(metrics)))


class At(Callback):
    def __init__(self, action):
        self.action = action

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 3:
            self.action(trainer, module)


class Penalised(Callback):
    def on_before_backward(self, trainer, module, loss):
        loss += next(module.parameters()).square().sum()


class OwnHook(PolicyModule):
    def on_after_backward(self):
        next(self.parameters()).grad.neg_()


def halve(weights):
    weights.data.mul_(0.5)


def first(module):
    return next(module.parameters())


def at(action):
    return {"callbacks": [At(action)]}


# The module's settings, the trainer's arguments, and how many iterations are short.
CASES = {
    "defaults": lambda: ({}, {}, 11),
    "adam": lambda: ({"optimizer": "adam", "optimizer_options": {"weight_decay": 0.1}}, {"gradient_clip_val": 0.1}, 11),
    "amsgrad": lambda: ({"optimizer": "adam", "optimizer_options": {"amsgrad": True}}, {}, 11),
    "line search": lambda: ({"optimizer": "LBFGS", "optimizer_options": {"max_iter": 2}}, {}, 11),
    "by epoch": lambda: (
        {"optimizer": "SGD", "scheduler": "StepLR", "scheduler_options": {"step_size": 1}},
        {"val_check_interval": 2, "callbacks": [LearningRateMonitor()]},
        11,
    ),
    "every third": lambda: (
        {"scheduler": "ExponentialLR", "scheduler_options": {"gamma": 0.5, "interval": "step", "frequency": 3}},
        {},
        11,
    ),
    "changed loss": lambda: ({}, {"callbacks": [Penalised()]}, 11),
    "stopped": lambda: ({}, at(lambda trainer, _: setattr(trainer, "should_stop", True)), 3),
    "frozen": lambda: ({}, at(lambda _, module: first(module).requires_grad_(False)), 11),
    "gradient hook": lambda: ({}, at(lambda _, module: first(module).register_hook(torch.neg)), 11),
    "late gradient hook": lambda: ({}, at(lambda _, m: first(m).register_post_accumulate_grad_hook(halve)), 11),
    "step hook": lambda: ({}, at(lambda t, m: t.optimizers[0].register_step_post_hook(lambda *_: halve(first(m)))), 11),
    "accumulated": lambda: ({}, {"callbacks": [GradientAccumulationScheduler({1: 2})]}, 5),
    "own hook": lambda: ({"cls": OwnHook}, {}, 0),
    "profiled": lambda: ({}, {"profiler": "simple"}, 0),
}


def course_of(case):
    settings, options, _ = CASES[case]()
    options["callbacks"] = [witness := Witness(), *options.get("callbacks", [])]
    trainer = own_trainer(
        STEPS, limit_train_batches=EPOCH, limit_val_batches=2, log_every_n_steps=4, logger=Records(), **options
    )
    # Only the fast path knows its gradients beforehand, and the rules would take most of the time.
    engine = "fast" if case in ("defaults", "changed loss", "frozen") or "gradient" in case else "eager"
    module = small_module(time_steps=2, engine=engine, adaptive=case == "defaults", **settings)
    trainer.fit(module, TrajectoryDataModule())
    assert "advance" not in vars(trainer.fit_loop.epoch_loop)
    states = [each.state_dict() for each in (module, *trainer.optimizers)]
    return [*witness.seen, *trainer.logger.rows, *plain(states)]


@pytest.mark.parametrize("case", CASES)
def test_nothing_can_tell_it_from_lightnings_own(case, monkeypatch):
    calls, usual = [], iteration._Iteration._advance
    monkeypatch.setattr(iteration._Iteration, "_advance", lambda *args: calls.append(usual(*args)))
    ours = course_of(case)
    monkeypatch.setattr(iteration, "_FOLLOWS", "none")
    for found, expected in zip(ours, course_of(case), strict=True):
        assert found == expected
    assert len(calls) == CASES[case]()[2]


def test_known_gradients_do_not_go_through_autograd(monkeypatch):
    calls, usual = [], torch.Tensor.backward
    monkeypatch.setattr(torch.Tensor, "backward", lambda *args: calls.append(usual(*args)))
    own_trainer(5).fit(small_module(engine="fast"))
    assert len(calls) == 1
