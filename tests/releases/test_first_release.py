"""What the first release's `PolicyModule` saved and gave, with each problem's default network. Never regenerate it."""

import copy
import gc
import pickle
from pathlib import Path

import pytest
import torch

from plfeedback import InputError, PolicyModule, RunWriter, load
from tests.support import fitted, same_weights

SAVED = torch.load(Path(__file__).parent / "8db1269_modules.pt", weights_only=True)

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


def of_the_policy(state):
    return {name.removeprefix("policy."): weights for name, weights in state.items()}


def assert_same_controls(policy, saved):
    wanted = saved["controls"]
    torch.testing.assert_close(policy(saved["t"], saved["x"]), wanted, rtol=1e-4, atol=1e-5 * wanted.abs().max().item())


@pytest.mark.parametrize("problem", SAVED)
def test_a_raw_state_dict_loads_into_the_module_and_into_its_policy(problem):
    saved, module = SAVED[problem], PolicyModule(problem)
    module.load_state_dict(saved["state_dict"])
    assert_same_controls(module, saved)
    assert_same_controls(module.solution().policy, saved)
    policy = PolicyModule(problem).policy
    policy.load_state_dict(of_the_policy(saved["state_dict"]))
    assert_same_controls(policy, saved)


def test_a_module_that_was_in_use_trains_on_from_it_and_its_run_opens():
    saved, module = SAVED["radial"], PolicyModule("radial", batch_size=64, learning_rate=1e-7)
    fitted(1, module)
    held = set(module.parameters())
    module.load_state_dict(saved["state_dict"])
    assert set(module.parameters()) <= held  # An optimiser of the user's own still has them.
    fitted(2, module, callbacks=[RunWriter("run")])
    for opened in (load("run").policy, PolicyModule.load_from_checkpoint("run/checkpoints/last.ckpt")):
        torch.testing.assert_close(opened(saved["t"], saved["x"]), saved["controls"], rtol=0, atol=1e-3)
    assert same_weights(pickle.loads(pickle.dumps(module)), module)


def test_a_copy_of_the_policy_loads_weights_once_its_module_is_gone():
    module = PolicyModule("merton")
    twins = [copy.copy(module.policy), copy.deepcopy(copy.copy(module.policy)), module.solution()._simulator.policy]
    del module
    gc.collect()
    for twin in twins:
        twin.load_state_dict(of_the_policy(SAVED["merton"]["state_dict"]))
        assert_same_controls(twin, SAVED["merton"])


def test_weights_that_do_not_fit_a_chosen_size_or_the_problem_are_refused():
    state = SAVED["radial"]["state_dict"]
    with pytest.raises(RuntimeError, match="size mismatch"):
        PolicyModule("radial", policy_options={"width": 16}).load_state_dict(state)
    module = PolicyModule("radial")
    before = module.settings
    with pytest.raises(RuntimeError, match="size mismatch"):
        module.load_state_dict(SAVED["storage"]["state_dict"])
    with pytest.raises(RuntimeError, match="size mismatch"):
        copy.deepcopy(module.policy).load_state_dict(of_the_policy(state))
    assert module.settings == before


@pytest.mark.parametrize("problem", ["radial", "merton"])
def test_a_pilot_has_the_same_paths(problem):
    module, (starts, shape, first) = PolicyModule(problem), SAVED[problem]["pilot"]
    pilot = module.pilot(1)
    assert (list(pilot.initial.shape), list(pilot.noise.shape)) == (starts, shape)
    torch.testing.assert_close(pilot.noise[0, :2], first, rtol=0, atol=1e-4)
    assert not torch.equal(module.pilot().noise, pilot.noise)
    assert module.objective_on(pilot).isfinite()
    with pytest.raises(InputError, match="index"):
        module.pilot(-1)
