"""An easy problem stops when its answer is there. A count that someone chose is obeyed."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback

from plfeedback import AtMost, InputError, PolicyModule, Recipe, load, solve
from plfeedback.cli.parsing import parse
from plfeedback.learning import rules
from plfeedback.learning.spec import settings_from
from tests.support import QUIET, Regulator, fitted, own_trainer, small_module, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")

SMALL = {"time_steps": 2, "scheme": "euler", "batch_size": 256, "policy_options": {"width": 8}, "trainer": QUIET}


def riccati(steps=2, noise=0.5):
    """The optimum of `Regulator` on Euler steps."""
    dt, curvature, constant = 1 / steps, 0.0, 0.0
    for _ in range(steps):
        curvature, constant = dt + curvature / (1 + dt * curvature), constant + curvature * noise**2 * dt
    return curvature + constant


class Stop(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop |= trainer.global_step == 432


def test_an_easy_problem_stops_at_its_optimum_and_resumes_exactly():
    whole = solve(Regulator(), run_dir="whole", **SMALL)
    assert 500 <= whole.iterations == load("whole").iterations < 1000
    assert [note.code for note in whole.notes] == ["grid_flatters"]
    assert whole.evaluate(paths=1 << 16).value == pytest.approx(riccati(), rel=3e-4)

    with pytest.warns(match="stopped training at iteration 432"):
        solve(Regulator(), run_dir="parts", **SMALL | {"trainer": QUIET | {"callbacks": [Stop()]}})
    config = Path("parts/config.yaml").read_text()
    resumed = solve(Regulator(), run_dir="parts", resume=True, **SMALL)
    assert "stop_early: true" in config
    assert resumed.iterations == whole.iterations
    assert resumed.estimate == whole.estimate

    checkpoint = Path("whole/checkpoints/last.ckpt")
    written = checkpoint.stat().st_mtime_ns
    assert solve(Regulator(), run_dir="whole", resume=True, **SMALL).estimate == whole.estimate
    assert checkpoint.stat().st_mtime_ns == written
    with pytest.raises(InputError, match="Ask for more --iterations"):
        solve(Regulator(), ckpt_path=checkpoint, **SMALL)
    Path("whole/result.json").unlink()  # As if it had been killed in its evaluation.
    assert solve(Regulator(), run_dir="whole", resume=True, **SMALL).estimate == whole.estimate
    assert json.loads(Path("whole/result.json").read_text())["iterations"] == whole.iterations
    more = whole.iterations + 10
    assert solve(Regulator(), run_dir="whole", resume=True, iterations=more, **SMALL).iterations == more


def test_only_a_count_that_nobody_chose_or_that_is_a_most_may_be_cut():
    def stops_early(recipe, **given):
        return settings_from(variant(recipe=lambda self: recipe), given).stop_early

    most = Recipe(iterations=AtMost(900))
    assert stops_early(Recipe())
    assert stops_early(most)
    assert stops_early(Recipe(), iterations=900, stop_early=True)
    assert not stops_early(Recipe(), iterations=2000)
    assert not stops_early(Recipe(iterations=900))
    assert not stops_early(Recipe(iterations=900, stop_early=True), iterations=900)
    assert not stops_early(replace(most, iterations=1000))
    assert not stops_early(most, stop_early=False)


def test_a_count_on_the_command_line_is_exact_beside_a_runs_config():
    Path("config.yaml").write_text("{problem: merton, iterations: 2000, stop_early: true}")

    def stops_early(*flags):
        request = parse("fit", "", ["--config", "config.yaml", *flags])
        return settings_from(request.problem, request.settings).stop_early

    assert stops_early()
    assert not stops_early("--iterations", "2000")
    assert stops_early("--stop_early", "true", "--iterations", "3000")


@pytest.mark.parametrize(
    ("steps", "options", "expected"), [(None, {}, 500), (510, {}, 510), (None, {"min_steps": 505}, 510)]
)
def test_a_trainers_own_limits_are_obeyed(steps, options, expected, monkeypatch):
    monkeypatch.setattr(rules, "has_settled", lambda state, costs: len(costs) > 1)
    problem = variant(recipe=lambda self: Recipe(iterations=AtMost(510)))
    module = small_module(problem=problem, time_steps=1, optimizer="adam", policy_options={"width": 2})
    own_trainer(steps, **options).fit(module)
    assert module.solution().iterations == expected


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, True),
        ({"scheduler": "constant"}, False),
        ({"objective": "entropic:0.1"}, False),
        ({"gradient": "lookahead"}, False),
        ({"vary": "noise=0.2:0.6"}, False),
        ({"memory": 2}, False),
    ],
)
def test_a_training_whose_held_out_cost_could_mislead_keeps_its_count(settings, expected):
    assert rules.can_settle(fitted(1, small_module(time_steps=2, **settings)).training_state) == expected


def test_the_test_of_a_level_cost_follows_its_unit_and_is_not_fooled_by_an_offset():
    state = fitted(1, PolicyModule(Regulator(), time_steps=1, batch_size=8)).training_state
    noise = torch.tensor([1.0, -1.0] * 4, dtype=torch.float64)

    def has_settled(fall, *, untrained=2.0, lowest=1.0, error=0.0, unit=1.0, offset=0.0):
        state.baseline.cost, state.baseline.lowest = unit * untrained + offset, unit * lowest + offset
        looks = 1 + 0.1 * noise + fall + error * noise, 1 + 0.1 * noise
        return rules.has_settled(state, [(unit * each + offset).tolist() for each in looks])

    for change in ({}, {"unit": 1e-6}, {"unit": 1e6}, {"offset": 1e3}, {"offset": -1e3}):
        assert has_settled(1e-5, **change)
        assert not has_settled(1e-3, **change)
    assert not has_settled(1e-3, untrained=1e9)
    assert not has_settled(0.0, untrained=1.0)  # A plateau on which nothing has been gained yet.
    assert not has_settled(0.0, error=1e-2)
    assert not has_settled(0.0, lowest=0.9)
