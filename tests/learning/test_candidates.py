"""A family whose best amount jumps between neighbouring members."""

import numpy as np
import onnxruntime
import pytest
import torch

from plfeedback import Box, Choice, DiscreteProblem, InputError, Normal, PolicyModule, Product, load, solve
from plfeedback_inventory.backlog import Backlog
from tests.support import QUIET

VARY = {"tilt": (-1, 1)}
STATES = torch.tensor([[-1.0], [0.0], [1.0]])


class Wells(DiscreteProblem):
    """Idling costs 5. Acting costs least at an amount of 0.8 under a positive tilt, and else at 0."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 2.0, 2
    controls, initial = Product(Choice(2), Box(-2, 2)), Normal([0.0], [1.0])

    def __init__(self, tilt: float = 0.0):
        self.tilt = tilt

    def step(self, t, dt, x, u, z):
        return z

    def stage_cost(self, t, dt, x, u):
        acting = torch.minimum(4 * (u[:, 1] - 0.8) ** 2 - self.tilt / 4, 4 * u[:, 1] ** 2 + self.tilt / 4)
        return u[:, 0] * acting + 5 * (1 - u[:, 0])

    def terminal_cost(self, x):
        return 0 * x[:, 0]


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    return solve(Wells(), vary=VARY, iterations=400, learning_rate=0.03, run_dir=folder, trainer=QUIET)


@pytest.mark.parametrize("tilt", [-1, -0.5, 0.5, 1])
def test_each_member_is_in_its_own_best_well(family, tilt):
    acts, amounts = torch.cat([family.at(tilt=tilt).policy(t, STATES) for t in (0.0, 1.0)]).T
    assert acts.all()
    assert amounts.numpy() == pytest.approx(0.8 * (tilt > 0), abs=0.2)  # The ridge is 0.4 away.


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_a_member_keeps_its_candidates_when_it_is_loaded_exported_and_trained_on(family):
    member = family.at(tilt=0.7)
    expected = member.policy(0.0, STATES)
    member.export("member.onnx")
    served = onnxruntime.InferenceSession("member.onnx").run(None, {"t": np.zeros(3, "f"), "x": STATES.numpy()})[0]
    torch.testing.assert_close(torch.tensor(served), expected)
    further = solve(Wells(0.7), start_from=member, iterations=4, learning_rate=1e-9, trainer=QUIET)
    for each in (load(family.run_dir).at(tilt=0.7), further):
        torch.testing.assert_close(each.policy(0.0, STATES), expected)


def test_a_new_unit_leaves_each_candidate_as_it_was():
    policy, t = PolicyModule(Wells(), policy_options={"candidates": 3}).policy, torch.tensor(0.0)
    before = policy.raw_candidates(t, STATES)
    policy.set_output_unit(torch.tensor([2.0, 3.0, 0.1]))
    torch.testing.assert_close(policy.raw_candidates(t, STATES), before)


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (Wells(), {}),
        (Wells(), {"vary": VARY, "memory": 2}),
        (Wells(), {"vary": VARY, "policy_options": {"candidates": 1}}),
        (Backlog(), {"vary": {"penalty": (4, 9)}}),
    ],
)
def test_other_trainings_have_one_candidate(problem, settings):
    assert PolicyModule(problem, **settings).policy.candidates is None


def test_candidates_that_nothing_would_rank_are_refused():
    with pytest.raises(InputError, match="need amounts beside a Choice"):
        PolicyModule(Backlog(), policy_options={"candidates": 3})
