"""Side constraints, and policies that remember, with the features that know nothing of either."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch

from plfeedback import Chance, DiscreteProblem, Expectation, Fixed, Unbounded, solve
from tests.efforts import LEAST

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


class Walk(DiscreteProblem):
    """A random walk, pushed at a quadratic cost."""

    state_dim = noise_dim = 1
    horizon, time_steps, controls, initial = 1.0, 4, Unbounded(1), Fixed([1.0])

    def __init__(self, kind="chance", limit=0.9, floor=0.0):
        self.kind, self.limit, self.floor = kind, limit, floor

    def step(self, t, dt, x, u, z):
        return x + u * dt + dt.sqrt() * z

    def stage_cost(self, t, dt, x, u):
        return dt * u[:, 0] ** 2

    def side_constraints(self):
        if self.kind == "mean":
            return {"end": Expectation(terminal=lambda x: x[:, 0] - self.floor, at_least=self.limit)}
        return {"above": Chance(lambda t, x: x[:, 0] - self.floor, at_least=self.limit)}


def codes(solution):
    return [note.code for note in solution.notes]


@pytest.fixture(scope="module")
def flagged(tmp_path_factory):
    with LEAST.by_default():
        return solve(Walk(), iterations=60, batch_size=256, run_dir=tmp_path_factory.mktemp("flagged") / "run")


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_an_exported_policy_carries_its_memory(flagged, suffix):
    flagged.export(file := f"policy{suffix}")
    if suffix == ".onnx":
        session = pytest.importorskip("onnxruntime").InferenceSession(file)
        assert [(each.name, each.shape) for each in session.get_inputs()][2] == ("memory", ["batch", 1])

    def served(t, x, memory):
        if suffix == ".onnx":
            return session.run(["u", "next_memory"], {"t": t, "x": x, "memory": memory})
        return [each.numpy() for each in torch.export.load(file).module()(*map(torch.from_numpy, (t, x, memory)))]

    normals = torch.randn(4, 200, 1, generator=torch.Generator().manual_seed(0))
    paths, act = flagged.replay(torch.full((200, 1), 0.3), normals), flagged.controller()
    x, memory = np.full((200, 1), 0.3, np.float32), np.zeros((200, 1), np.float32)
    for n, z in enumerate(normals.numpy()):
        u, memory = served(t := np.full(200, n / 4, np.float32), x, memory)
        np.testing.assert_allclose(u, paths.controls[n], atol=1e-4)
        np.testing.assert_allclose(u, act(n / 4, torch.from_numpy(x)), atol=1e-4)
        np.testing.assert_array_equal(memory[:, 0], (paths.states[: n + 1, :, 0] < 0).any(0))
        before, x = x, x + u / 4 + z / 2
    assert np.abs(served(t, before, 0 * memory)[0] - u).max() > 0.01  # The past did matter.


def test_a_rule_that_wins_by_breaking_a_limit_is_said_to(flagged):
    solution = copy.deepcopy(flagged)
    result = pickle.loads(pickle.dumps(solution.compare(lambda t, x: 0 * x, paths=8192)))
    _, other, advantage = result
    assert other.value == 0 > advantage.value
    kept = (1 + np.random.default_rng(0).normal(0, 0.5, (4, 400_000)).cumsum(0) >= 0).all(0).mean()
    idle = result.other_constraints["above"]
    assert idle.level.value == pytest.approx(kept, abs=0.015)
    assert (result.learned_constraints["above"].met, idle.met, result.is_fair) == (True, False, False)
    assert math.isnan(idle.price)
    assert "unfair_comparison" in codes(solution)
    same = flagged.compare(solution, paths=4096)
    assert same.is_fair
    assert same.advantage.value == 0
    assert same.other_constraints["above"].level == same.learned_constraints["above"].level
    assert "unfair_comparison" not in codes(flagged)
