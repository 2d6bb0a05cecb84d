"""One training for ranges of a problem's numbers, as a user sees it."""

import json
import math
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from scipy import stats

from plfeedback import (
    Box,
    DiffusionProblem,
    DiscreteProblem,
    Expectation,
    Family,
    Fixed,
    InputError,
    Normal,
    PolicyModule,
    Recipe,
    Scenarios,
    Solution,
    StationaryProblem,
    Unbounded,
    error_budget,
    load,
    solve,
    study,
)
from plfeedback.analysis.solution import simulator_of
from plfeedback.checks.leaks import check_leaks
from plfeedback_inventory.backlog import Backlog
from tests.cli.test_commands import run as run
from tests.efforts import HASTY
from tests.support import QUIET

VARY = {"fee": (0.25, 4), "shock": (0.5, 1.5)}


class Aim(DiscreteProblem):
    """One push of `fee` u², and then a shock of that mean. The best push is -(x + shock) / (1 + fee)."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 1
    controls, initial = Unbounded(1), Normal([0.0], [1.0])

    def __init__(self, fee: float = 1.0, shock: float = 1.0, unused: float = 0.0, copies: int = 1):
        if fee <= 0:
            raise ValueError("fee must be positive")
        self.root, self.noise_law, self.unused, self.copies = math.sqrt(fee), stats.norm(shock, 0.5), unused, copies

    def step(self, t, dt, x, u, z):
        return x + u + z

    def stage_cost(self, t, dt, x, u):
        return sum((self.root * u[:, 0]) ** 2 for _ in range(self.copies))

    def terminal_cost(self, x):
        return x[:, 0] ** 2


def optimum(fee, shock):
    return (1 + shock**2) * fee / (1 + fee) + 0.25


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    with HASTY.by_default(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(folder / "state"))
        return solve(Aim(), vary=VARY, iterations=300, run_dir=folder / "run", trainer=QUIET)


@pytest.mark.parametrize(("fee", "shock"), [(0.25, 0.5), (4, 1.5), (1.234, 0.77)])
def test_each_member_is_its_own_problem_and_is_near_its_optimum(family, fee, shock):
    member = family.at(fee=fee, shock=shock)
    assert isinstance(member, Solution)
    assert type(member.problem) is Aim
    assert member.problem.root == math.sqrt(fee)
    assert -3 * member.estimate.stderr < member.estimate.value - optimum(fee, shock) < 0.005 * optimum(fee, shock)
    assert member.policy(0.0, torch.ones(1, 1)).item() == pytest.approx(-(1 + shock) / (1 + fee), abs=0.04)


@pytest.mark.usefixtures("careful_gaps")
def test_a_member_has_its_own_gap_and_is_trained_on_from_its_own_policy(family):
    member = family.at(fee=2, shock=1)
    low, high = member.gap().optimum_between
    assert low - 0.01 < optimum(2, 1) < high + 0.01
    for start in (member, family.run_dir):
        further = solve(Aim(fee=2), start_from=start, iterations=1, learning_rate=1e-9, trainer=QUIET)
        torch.testing.assert_close(further.policy(0.0, torch.ones(1, 1)), member.policy(0.0, torch.ones(1, 1)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"fee": 4.1, "shock": 1}, "fee=4.1 is outside the range that was trained, 0.25 to 4"),
        ({"fee": 1}, "needs a value for shock"),
        ({"fee": 1, "shock": 1, "unused": 0}, "unused"),
        ({"fee": math.nan, "shock": 1}, "finite number"),
    ],
)
def test_what_is_no_member_is_refused(family, values, message):
    with pytest.raises(InputError, match=message):
        family.at(**values)


def test_a_whole_family_points_to_its_members(family):
    asked = [family.gap, family.compare, lambda: family.export("a.onnx"), lambda: error_budget(family)]
    for ask in [*asked, lambda: family.policy(0.0, torch.ones(1, 1)), lambda: family.evaluate([0.0])]:
        with pytest.raises(InputError, match=r"family\.at"):
            ask()


def test_a_stored_family_opens_and_resumes_only_over_its_own_ranges(family):
    stored, x = load(family.run_dir), torch.ones(1, 1)
    assert isinstance(stored, Family)
    assert (stored.ranges, stored.estimate, stored.notes) == (VARY, family.estimate, family.notes)
    assert stored.at(fee=1, shock=1).policy(0.0, x) == family.at(fee=1, shock=1).policy(0.0, x)
    again = {"iterations": 300, "run_dir": family.run_dir, "resume": True, "trainer": QUIET}
    assert solve(Aim(), vary=VARY, **again).estimate == family.estimate
    with pytest.raises(InputError, match="was started with vary"):
        solve(Aim(), vary=VARY | {"fee": (1, 2)}, **again)


class Limited(Aim):
    def side_constraints(self):
        return {"spread": Expectation(terminal=lambda x: x[:, 0] ** 2, at_most=1)}


class Plain(Aim):
    def __init__(self, steps=1, size=1.0, high=1.0, label="a", pushes=1):
        super().__init__()
        self.time_steps, self.controls = steps, Box(-1, high if high < 5 else math.inf)
        self.noise_law, self.initial = Scenarios(size * np.linspace(0, 1, 40)[:, None]), Fixed([pushes / 2])


class Peeking(Aim):
    def observed_state(self, t, x):
        return x.sign().repeat(1, self.copies)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (Backlog(), {"vary": {"lead_time": (2, 5)}}, "lead_time cannot vary, since it changes the state_dim"),
        (Plain(), {"vary": "size=1:2"}, "size cannot vary, since it changes the recorded paths"),
        (Plain(), {"vary": "high=1:9"}, "high cannot vary, since it changes the number of infinite bounds"),
        (Peeking(), {"vary": "copies=1:2"}, "copies cannot vary, since it changes the number of observations"),
        (Plain(), {"vary": "label=1:2"}, "label is a str"),
        (Aim(), {"vary": "fee=1:2,unused=0:1"}, "unused has no effect"),
        (Aim(), {"vary": "fees=1:2"}, "Did you mean 'fee'"),
        (Aim(), {"vary": "fee=-1:2"}, r"Aim\(fee=-1\) raised ValueError"),
        (Aim(), {"vary": {"fee": (2, 1)}}, "lower end first"),
        (Aim(), {"vary": {"fee": [1, 2, 3]}}, "two finite numbers"),
        (Aim(), {"vary": "copies=1:2.5"}, "takes copies as an int"),
        (Aim(), {"vary": VARY, "objective": "expected_shortfall:0.9"}, "all members' paths together"),
        (Aim(), {"vary": VARY, "policy": "lipschitz"}, "cannot serve a family"),
        (Aim(), {"vary": VARY, "tolerance": 0.01}, "one for each member"),
        (Limited(), {"vary": VARY}, "side constraints, which a family cannot keep"),
    ],
)
def test_what_cannot_be_a_family_is_refused_before_training(problem, settings, message):
    with pytest.raises(InputError, match=message):
        solve(problem, **settings)
    assert not Path("lightning_logs").exists()


def test_a_changed_problem_and_a_study_are_refused():
    changed = Aim()
    changed.root = 3.0
    with pytest.raises(InputError, match="changed after it was built"):
        solve(changed, vary=VARY)
    with pytest.raises(InputError, match="takes no vary"):
        study(Aim(), grids=[1, 2], vary=VARY)


def test_a_whole_number_takes_whole_values_alone_unless_it_only_looks_whole():
    module = PolicyModule(Aim(), vary={"copies": (1, 3)})
    assert module.problem.members.values == [{"copies": n} for n in (1, 2, 3)]
    family = module.solution()
    assert simulator_of(family).engine == "fast"
    assert family.at(copies=2.0).problem.copies == 2
    with pytest.raises(InputError, match="whole number"):
        family.at(copies=2.5)
    assert PolicyModule(Plain(), vary={"pushes": (1, 3)}).solution().at(pushes=1.5).problem.initial.point == 0.75


def test_a_family_with_hidden_state_is_blamed_only_for_features_that_its_members_have():
    class Reading(Peeking):
        def features(self, t, x):
            return x**2

    found = [check_leaks(simulator_of(PolicyModule(cls(), vary="fee=1:2").solution())) for cls in (Peeking, Reading)]
    assert [[note.code for note in notes] for notes in found] == [[], ["features_hidden"]]


class Rent(StationaryProblem):
    """It pays 1 for ever."""

    state_dim, noise_dim, time_steps = 1, 1, 16
    controls, initial = Box(-1, 1), Normal([0.0], [1.0])

    def __init__(self, discount: float = 0.9):
        self.discount = discount

    def step(self, x, u, z):
        return z

    def stage_cost(self, x, u):
        return 1 + 0 * u[:, 0]


def test_each_members_own_discount_weighs_the_steps_beyond_a_run():
    joint = simulator_of(PolicyModule(Rent(), vary={"discount": (0.5, 0.99)}).solution())
    batch, members = joint.path_source().batch(64, (0,)), joint.problem.members
    worth = [1 / (1 - members.values[n]["discount"]) for n in members.position(batch.initial)]
    assert joint.paths(batch).costs.tolist() == pytest.approx(worth, rel=1e-4)
    assert joint.engine == "fast"


class Skewed(DiffusionProblem):
    """It cannot be steered, and E x² at the end is (exp(skew²) - 1) / skew²."""

    state_dim, noise_dim, horizon = 1, 1, 1.0
    controls, initial = Unbounded(1), Fixed([0.0])

    def __init__(self, skew: float = 0.0):
        self.skew = skew

    def drift(self, t, x, u):
        return 0 * u

    def diffusion(self, t, x, u):
        return (1 + self.skew * x if self.skew else torch.ones_like(x))[:, :, None]

    def terminal_cost(self, x):
        return x[:, 0] ** 2


def test_the_scheme_allows_for_noise_that_reads_the_state_in_any_member():
    family = PolicyModule(Skewed(), vary={"skew": (-0.5, 0.5)}, time_steps=4).solution()
    skews = np.array([each["skew"] for each in family.problem.members.ranges.design()])
    assert family.evaluate(paths=1 << 14).value == pytest.approx(np.mean(np.expm1(skews**2) / skews**2), rel=0.015)


class Ranged(Aim):
    def recipe(self):
        return Recipe(vary={"fee": (1, 2)}, iterations=2)


@pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
def test_a_member_is_trained_on_its_own_although_the_recipe_has_ranges():
    member = PolicyModule(Ranged()).solution().at(fee=1)
    assert len(error_budget(member, other_seeds=1, gap=False).seed_gains) == 1
    further = solve(Ranged(), vary="", start_from=member, learning_rate=1e-9, run_dir="one", trainer=QUIET)
    for each in (further, load("one")):
        torch.testing.assert_close(each.policy(0.0, torch.ones(1, 1)), member.policy(0.0, torch.ones(1, 1)))


class Small(torch.nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(torch.nn.Linear(inputs, 4), torch.nn.Tanh(), torch.nn.Linear(4, outputs))


@pytest.mark.parametrize("policy", ["per_step", Small])
def test_other_policies_give_their_members_controls(policy):
    family = PolicyModule(Aim(), vary={"fee": (1, 2)}, policy=policy).solution()
    ours = simulator_of(family).policy(torch.tensor(0.0), torch.tensor([[0.3, 0.0]]))
    torch.testing.assert_close(family.at(fee=1).policy(0.0, torch.tensor([[0.3]])), ours)


def test_the_commands_take_a_family_and_its_members(run):
    flags = ["--problem", f"{__name__}:Aim", "--vary", "fee=0.25:4", "--vary", "shock=0.5:1.5"]
    assert "Found no mistake in Aim" in run("check", *flags)
    fitted = json.loads(run("fit", *flags, "--iterations", 150, "--run_dir", "all", "--json"))
    assert fitted["vary"] == {"fee": [0.25, 4], "shock": [0.5, 1.5]}
    assert "for each member" in fitted["gap_reason"]
    rows = np.loadtxt("all/tables/family.csv", delimiter=",", skiprows=1)
    assert len(rows) == 14
    assert rows[:, 2] == pytest.approx(optimum(rows[:, 0], rows[:, 1]), rel=0.02)
    assert "vary: fee=0.25:4,shock=0.5:1.5" in run("fit", "--config", "all/config.yaml", "--print_config")

    member = ["--member", "fee=2", "--member", "shock=1"]
    value = json.loads(run("evaluate", "all", *member, "--json"))["value"]
    assert value == pytest.approx(optimum(2, 1), rel=0.02)
    assert json.loads(run("gap", "all", "--member", "fee=2,shock=1", "--json"))["value"] == pytest.approx(value, 1e-2)
    assert "do not tell the two apart" in run("compare", "all", *member, "--against", "all")
    run("report", "all", *member, "--gap", "false")
    assert Path("all/members/fee_2.0_shock_1.0/report.html").is_file()
    run("export", "all", "member.onnx", *member)
    x, z = np.random.default_rng(0).normal(size=(2, 200_000, 1)).astype(np.float32)
    (u,) = onnxruntime.InferenceSession("member.onnx").run(None, {"t": 0 * x[:, 0], "x": x})
    assert (2 * u**2 + (x + u + 1 + 0.5 * z) ** 2).mean() == pytest.approx(value, rel=0.015)
    assert "--member fee=0.25,shock=0.5" in run("evaluate", "all", code=2)
