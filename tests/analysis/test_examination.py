import importlib.util
import math
import random
from pathlib import Path

import numpy as np
import pytest
import torch

from plfeedback import Ball, Box, DiscreteProblem, Fixed, InputError, Normal, PLFeedbackWarning, Unbounded
from plfeedback.analysis.examination import examine
from plfeedback.base import registry
from plfeedback.cli.main import main
from plfeedback.testing import assert_sound
from tests.efforts import with_paths
from tests.support import Regulator, quick, variant

_spec = importlib.util.spec_from_file_location(
    "unfamiliar", Path(__file__).parents[2] / "scripts" / "references" / "unfamiliar.py"
)
unfamiliar = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(unfamiliar)


@pytest.fixture(autouse=True)
def _fewer_paths(_effort):
    with with_paths(1 << 15):
        yield


class Walk(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 8
    controls, initial = Unbounded(1), Normal([0.0], [1.0])

    def step(self, t, dt, x, u, z):
        return x + u * dt + z * dt.sqrt()

    def terminal_cost(self, x):
        return x[:, 0] ** 2


def drift(function, **members):
    return variant(drift=lambda self, t, x, u: function(t, x, u), **members)


def cost(function, **members):
    return variant(running_cost=lambda self, t, x, u: function(t, x, u)[:, 0], **members)


def ending(function, **members):
    return variant(terminal_cost=lambda self, x: function(x)[:, 0], **members)


FOUND_BEFORE_A_FIT = [
    (drift(lambda t, x, u: u / x.norm()), "drift lets paths leak"),
    (drift(lambda t, x, u: u - x.mean(0), initial=Fixed([0.0])), "drift lets paths leak"),
    (drift(lambda t, x, u: u + 1e-7 * x.sum()), "drift lets paths leak"),
    (drift(lambda t, x, u: u / len(x)), "drift lets paths leak"),
    (ending(lambda x: x - x.max().item()), "terminal_cost lets paths leak"),
    (variant(features=lambda self, t, x: x / x.std()), "features lets paths leak"),
    (variant(admissible=lambda self, t, x: Box(-1, x.abs().max().expand(len(x), 1))), "admissible lets paths leak"),
    (drift(lambda t, x, u: u + x * torch.randn_like(x), initial=Fixed([0.0])), "drift draws random"),
    (drift(lambda t, x, u: u + (random.random() < 1e-9)), "drift draws random"),
    (drift(lambda t, x, u: u + np.random.default_rng().normal()), "drift draws random"),
    (variant(Walk, step=lambda self, t, dt, x, u, z: x.add_(u)), "step changes its input x in place"),
    (cost(lambda t, x, u: u.clamp_(-99, 99)), "running_cost changes its input u in place"),
    (drift(lambda t, x, u: u * t.add_(1)), "drift changes its input t in place"),
    (drift(lambda t, x, u: u.to("meta")), "drift returned on meta values, but the state is on cpu"),
    (variant(Walk, running_cost=lambda self, t, x, u: u[:, 0]), "running_cost is never called.*stage_cost"),
    (variant(terminal_costs=lambda self, x: x[:, 0]), "terminal_costs is never called"),
    (variant(objective="cvar"), "objective is 'cvar'"),
]
FOUND_ALONG_PATHS = [
    (drift(lambda t, x, u: u + x.mean() if t > 0.5 else u), "drift lets paths leak"),
    (cost(lambda t, x, u: u**2 + x.log()), "running_cost gave a non-finite value at t = 0"),
    (ending(lambda x: torch.where(x > 0, x.sqrt(), 0)), "gradient of Variant.terminal_cost is not finite"),
    (cost(lambda t, x, u: x**2 + (u**2).sqrt()), "gradient of Variant.running_cost is not finite"),
    (drift(lambda t, x, u: u + torch.from_numpy(np.sin(x.numpy()))), "numpy"),
    (ending(lambda x: (x > 0).float()), "terminal_cost has no gradient"),
    (ending(lambda x: x.detach() ** 2), "terminal_cost has no gradient"),
    (ending(lambda x: x**2 + (x > 0.5)), "terminal_cost jumps"),
    (cost(lambda t, x, u: x**2 + u**2 + 0.1 * (u != 0)), "running_cost jumps as a function of the control"),
    (drift(lambda t, x, u: u.round()), "drift has no gradient to, but changes with, the control"),
    (variant(Walk, step=lambda self, t, dt, x, u, z: x + z), "no gradient to the policy"),
    (variant(admissible=lambda self, t, x: Box(0 * x + t, 0.5)), "admissible gives an empty control set at t = 0.625"),
    (variant(admissible=lambda self, t, x: Ball(1, 0.5 - t + 0 * x[:, 0])), "empty control set"),
    (drift(lambda t, x, u: u - 100 * x), "8 steps is too coarse for Variant.drift.*--time_steps 64"),
    (drift(lambda t, x, u: u - 1e6 * x), "too coarse"),
    (variant(Walk, step=lambda self, t, dt, x, u, z: x + (u - 50 * x) * dt), "too coarse for Variant.step"),
    (variant(Walk, control_variate=lambda self, t, dt, x, u, z: z[:, 0] + 0.01), "control_variate has a mean of 0.01"),
    (variant(exact_value=lambda self, t, x: x), r"exact_value returned shape \(7, 1\)"),
]
AWKWARD_BUT_SOUND = [
    drift(lambda t, x, u: u + 8 * x),  # It grows, but so does the truth.
    drift(lambda t, x, u: u - 12 * x),
    ending(lambda x: (1000 * x).sigmoid()),
    cost(lambda t, x, u: u.abs() + x.relu() + 1e6),
    cost(lambda t, x, u: u**2 + x**2 * (t > 0.5) * math.cos(t)),
    variant(Walk, step=lambda self, t, dt, x, u, z: -1.5 * x + u + (z > 0)),
    variant(Walk, control_variate=lambda self, t, dt, x, u, z: (x * (z**2 - 1))[:, 0]),
    variant(
        Walk, control_variate=lambda self, t, dt, x, u, z: 1e3 * ((z[:, 0] > 5).float() - 2.8665e-7)
    ),  # A rare jump.
    variant(  # A digital payoff, on a price that the control does not move.
        Walk,
        state_dim=2,
        initial=Fixed([0.0, 0.0]),
        step=lambda self, t, dt, x, u, z: x + torch.cat([z, u * z], dim=1),
        terminal_cost=lambda self, x: ((x[:, 0] > 0).float() - x[:, 1]) ** 2,
    ),
]


@pytest.mark.parametrize(("problem", "message"), FOUND_BEFORE_A_FIT)
def test_a_fit_refuses(problem, message):
    with pytest.raises(InputError, match=message):
        quick(problem)


@pytest.mark.parametrize(("problem", "message"), FOUND_ALONG_PATHS)
def test_a_mistake_along_paths_is_named(problem, message):
    with pytest.raises(AssertionError, match=message):
        assert_sound(problem, time_steps=8, engine="eager", gradient="pathwise")


@pytest.mark.parametrize("problem", AWKWARD_BUT_SOUND)
def test_no_false_alarm(problem):
    findings = examine(problem, time_steps=8, engine="eager")
    assert not findings.mistakes
    assert not any("lookahead" in note for note in findings.notes)


@pytest.mark.parametrize("name", [*registry.names("problem"), *unfamiliar.PROBLEMS])
def test_shipped_problems_are_sound_and_on_the_fast_path(name):
    problem = (unfamiliar.PROBLEMS.get(name) or registry.load("problem", name))()
    assert_sound(problem, fast=True, time_steps=20 if name == "storage" else None)


def test_the_suggested_grid_passes():
    assert_sound(drift(lambda t, x, u: u - 100 * x), time_steps=64)


@pytest.mark.parametrize(
    ("problem", "note"),
    [
        (drift(lambda t, x, u: u * torch.special.i0(x)), "eager PyTorch"),
        (drift(lambda t, x, u: u + torch.ones(1)), "Only the CPU can run Variant.drift"),
        (drift(lambda t, x, u: u - x.sign()), "drift has no gradient to, but changes with, a state"),
    ],
)
def test_what_is_allowed_but_costly_is_noted(problem, note):
    findings = examine(problem, time_steps=8)
    assert not findings.mistakes
    assert any(note in each for each in findings.notes)


def test_checking_leaves_the_users_generator_alone():
    before = torch.get_rng_state()
    assert_sound(Regulator(), time_steps=2)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_command_prints_every_failure_and_nothing_else(capsys):
    Path("mine.py").write_text(
        "from tests.support import Regulator\n"
        "class Mine(Regulator):\n"
        "    def drift(self, t, x, u): return u / x.norm()\n"
        "    def terminal_cost(self, x): return x\n"
    )
    assert main(["check", "--problem", "mine.py:Mine"]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert [line.removeprefix("error: ").split()[0] for line in err.splitlines()] == [
        "Mine.drift",
        "Mine.terminal_cost",
    ]
    assert main(["check", "--problem", "hjb", "--problem.dim", "2", "--time_steps", "3"]) == 0
    assert capsys.readouterr().out == "Found no mistake in HJB, on 3 steps (platen).\n"


def test_a_fit_refuses_a_set_that_becomes_empty_for_all_paths_and_notes_one_that_does_for_some():
    with pytest.raises(InputError, match=r"empty control set at t = 0\.625"):
        quick(variant(admissible=lambda self, t, x: Box(0 * x + t, 0.5)), 1)
    with pytest.warns(PLFeedbackWarning, match="empty control set"):
        quick(variant(admissible=lambda self, t, x: Box(-9, torch.where((t > 0) & (x > 1), -10.0, 9))), 1)


def test_a_fit_on_an_unstable_grid_says_so():
    with pytest.warns(PLFeedbackWarning, match="too coarse"):
        quick(drift(lambda t, x, u: u - 20 * x), 1)


def test_a_gain_that_only_an_unstable_scheme_offers_does_not_set_the_start():
    # Consume at the rate u. At a huge rate, Platen's step makes the wealth grow.
    problem = variant(
        horizon=10.0,
        controls=Box(0, math.inf),
        initial=Fixed([1.0]),
        drift=lambda self, t, x, u: -u * x,
        diffusion=lambda self, t, x, u: 0.2 * x[..., None],
        running_cost=lambda self, t, x, u: -(u * x).clamp(min=1e-12).log()[:, 0],
        terminal_cost=lambda self, x: -x[:, 0].clamp(min=1e-12).log(),
    )
    # The best rate is 1 / (11 - t), and the noise lowers log wealth by 0.02 a year.
    assert quick(problem, time_steps=32).estimate.value == pytest.approx(11 * math.log(11) + 0.02 * 60, rel=0.01)
