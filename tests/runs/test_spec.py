"""`RunSpec` and the rules of resuming, which need no training."""

from collections import OrderedDict
from dataclasses import FrozenInstanceError, replace
from pathlib import Path
from unittest.mock import Mock

import pytest

from plfeedback import InputError, PolicyModule, Recipe
from plfeedback.runs import resuming
from plfeedback.runs.folder import RunFolder
from plfeedback.runs.spec import RunSpec
from tests.support import Regulator, quick, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


def tuned(**recipe):
    return variant(recipe=lambda self: Recipe(**recipe))


def stored(spec):
    folder = RunFolder("run")
    folder.write_config(spec.config(folder.path))
    return folder


def test_the_user_stands_over_the_recipe_and_that_over_the_defaults():
    spec = RunSpec.resolve(tuned(iterations=7, batch_size=32), {"batch_size": 16, "learning_rate": None})
    assert (spec.settings.batch_size, spec.settings.iterations, spec.settings.learning_rate) == (16, 7, 0.01)
    assert PolicyModule(spec.problem, **spec.given).settings == spec.settings
    with pytest.raises(FrozenInstanceError):
        spec.starts = 2


def test_another_grid_takes_the_recipe_for_that_grid():
    problem = variant(on_grid=lambda self, steps: tuned(iterations=10 * steps))
    spec = RunSpec.resolve(problem, {"time_steps": 2})
    assert (spec.with_settings(time_steps=5).settings.iterations, spec.settings.iterations) == (50, 20)


def test_a_spec_comes_back_from_its_config():
    asked = {"tolerance": 0.01, "starts": 3, "start_from": Path("other"), "trainer": {"precision": "64-true"}}
    spec = RunSpec.resolve(Regulator(), {"policy_options": {"width": 5}, "seed": 4}, **asked)
    folder = stored(spec)
    again = RunSpec.from_config(spec.problem, folder.config(), folder.path)
    assert folder.config()["start_from"] == "../other"
    assert again == replace(spec, given=again.given, safer_grids=())


def test_options_may_come_in_any_kind_of_dictionary():
    def config(kind):
        options = {"optimizer_options": kind(weight_decay=0.1), "policy_options": kind(width=4)}
        return RunSpec.resolve(Regulator(), {"optimizer": "AdamW", **options}).config()

    assert config(OrderedDict) == config(dict)


def test_a_config_that_lacks_a_setting_is_named():
    config = RunSpec.resolve(Regulator(), {}).config()
    del config["batch_size"]
    with pytest.raises(InputError, match=r"config of run is damaged.*batch_size"):
        RunSpec.from_config(Regulator(), config, Path("run"))


def test_only_a_grid_that_nobody_chose_may_be_refined():
    assert RunSpec.resolve(Regulator(), {"time_steps": 4}).safer_grids == ()
    assert RunSpec.resolve(tuned(time_steps=4), {}).safer_grids == ()
    first = RunSpec.resolve(Regulator(), {})
    retry = first.on_safer_grid(0)
    assert retry.settings.time_steps > first.settings.time_steps
    assert (retry.grid_note.code, retry.safer_grids) == ("retrained_on_finer_grid", first.safer_grids[1:])


def test_a_resumed_run_keeps_its_seed_its_tuning_and_its_retry():
    began = RunSpec.resolve(tuned(learning_rate=0.5, policy_options={"width": 3}), {"seed": 9}).on_safer_grid(0)
    now = RunSpec.resolve(tuned(learning_rate=0.1, policy_options={"width": 7}), {})
    resumed = resuming.with_stored_settings(now, stored(began), None)
    assert (resumed.settings, resumed.grid_note) == (began.settings, began.grid_note)
    assert resuming.with_stored_settings(now, RunFolder("nothing yet"), None) is now


def test_a_resumed_run_goes_without_an_option_that_its_recipe_has_gained():
    began = RunSpec.resolve(tuned(iterations=9), {})
    now = RunSpec.resolve(tuned(iterations=5, optimizer_options={"betas": [0.8, 0.99]}), {})
    assert resuming.with_stored_settings(now, stored(began), None).settings == began.settings


def test_solve_builds_one_module_for_a_training_and_none_for_a_finished_run(monkeypatch):
    first = quick(Regulator(), 1, policy_options={"width": 3})
    monkeypatch.setattr("plfeedback.solving.solve.PolicyModule", build := Mock(wraps=PolicyModule))
    for iterations, modules in ((1, 1), (2, 2), (2, 2)):
        quick(Regulator(), iterations, start_from=first, run_dir="run", resume=True)
        assert build.call_count == modules
