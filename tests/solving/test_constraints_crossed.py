"""Side constraints, and policies that remember, with the features that know nothing of either."""

import copy
import math
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

from plfeedback import (
    Always,
    Box,
    Chance,
    DiffusionProblem,
    DiscreteProblem,
    Expectation,
    Fixed,
    InputError,
    PolicyModule,
    StationaryProblem,
    Unbounded,
    load,
    solve,
)
from plfeedback.analysis.region import steepest_slope
from plfeedback.analysis.solution import assessment_of, simulator_of
from plfeedback.runs.folder import RunFolder
from plfeedback.simulation.rollout import Paths
from plfeedback.solving.starts import best_of_starts
from plfeedback_finance.merton import Merton
from tests.efforts import HASTY, LEAST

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


@pytest.fixture(scope="module")
def pushed(tmp_path_factory):
    """The best control is the constant `limit + floor - x0`. The value is its square, and the price twice it."""
    with HASTY.by_default():
        return solve(
            Walk("mean", 1.5, 0.5), iterations=300, batch_size=256, run_dir=tmp_path_factory.mktemp("r") / "run"
        )


def test_derivatives_are_those_of_the_constrained_optimum(pushed):
    found = pushed.sensitivities(paths=8192)
    for slope, exact in zip([*found.state, *found.parameters.values()], [-2, 2, 2], strict=True):
        assert slope.value == pytest.approx(exact, rel=0.04)
        assert slope.interval()[0] < exact < slope.interval()[1]
    assert found.parameters["limit"].value == pytest.approx(pushed.constraints["end"].price, rel=1e-6)
    with pytest.raises(InputError, match="only for the problem's own start"):
        pushed.sensitivities(at=[0.0])


def test_a_changed_limit_is_measured_again_and_has_no_derivatives(pushed):
    for solution in (copy.deepcopy(pushed), pickle.loads(pickle.dumps(pushed))):
        assert solution.constraints == pushed.constraints
        solution.problem.limit = 3.0
        assert (solution.constraints["end"].limit, solution.constraints["end"].met) == (3.0, False)
        assert "limit_not_met" in codes(solution)
        with pytest.raises(InputError, match="has changed since training"):
            solution.sensitivities([])


class Climb(Walk):
    """With no noise, the last margin alone binds. The value is `weight * (limit - 1) ** 2`."""

    noise_dim = 0

    def __init__(self, limit=2.0, weight=1.0, power=2.0):
        self.limit, self.weight, self.power = limit, weight, power

    def step(self, t, dt, x, u, z):
        return x + u * dt

    def stage_cost(self, t, dt, x, u):
        return self.weight * dt * u[:, 0] ** 2

    def side_constraints(self):
        return {"high": Always(lambda t, x: x[:, 0] - self.limit + 4 * (1 - t) ** (1 / self.power))}


def test_an_always_has_derivatives_only_where_its_price_gives_them():
    solution = solve(Climb(), iterations=300)
    found = solution.sensitivities(["limit", "weight"], state=False).parameters
    assert (found["limit"].value, found["weight"].value) == pytest.approx((2, 1), rel=0.05)
    with pytest.raises(InputError, match="by power is not known"):
        solution.sensitivities(["power"], state=False)


def test_stored_levels_are_not_those_of_another_margin(pushed, monkeypatch):
    assert load(pushed.run_dir).constraints == pushed.constraints
    other = load(pushed.run_dir, problem=Walk("mean", 1.5, 1.0))
    assert other.constraints["end"].level.value == pytest.approx(1.0, abs=0.02)
    assert {"problem_differs", "limit_not_met"} <= set(codes(other))
    edited = {"end": Expectation(terminal=lambda x: x[:, 0] - 0.6, at_least=1.5)}
    monkeypatch.setattr(Walk, "side_constraints", lambda self: edited)
    with pytest.raises(InputError, match="trained with other side constraints"):
        solve(Walk("mean", 1.5, 0.5), iterations=300, batch_size=256, run_dir=pushed.run_dir, resume=True)


def test_a_new_training_starts_from_the_multipliers_too(pushed):
    solution = solve(Walk("mean", 1.5, 0.5), iterations=1, start_from=pushed)
    sizes = [assessment_of(each).criterion["multipliers"]["end"]["size"].item() for each in (solution, pushed)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 30:
            signal.raise_signal(signal.SIGINT)


def test_an_interrupted_run_ends_as_the_whole_one_does(flagged):
    settings = {"iterations": 60, "batch_size": 256, "run_dir": "run", "resume": True}
    with LEAST.by_default():
        with pytest.raises(KeyboardInterrupt):
            solve(Walk(), trainer={"callbacks": [Interrupt()]}, **settings)
        resumed = solve(Walk(), **settings)
    assert (resumed.estimate, resumed.constraints) == (flagged.estimate, flagged.constraints)


def test_the_cheapest_start_loses_if_it_misses_a_limit(pushed, monkeypatch):
    def constant(push):
        solution = copy.deepcopy(pushed)
        policy = simulator_of(solution).policy
        policy.output_layer.data.zero_()[:, -1] = push / policy.output_unit
        return solution

    others, trainer = iter([constant(1.1), constant(1.3)]), Trainer(logger=False)
    monkeypatch.setattr("plfeedback.solving.starts._take_over", lambda *_: None)
    Path("starts").mkdir()
    best, (note,) = best_of_starts(constant(0.5), 3, RunFolder("."), trainer, lambda *_: next(others))
    assert best.policy(0.0, torch.ones(1, 1)).item() == pytest.approx(1.1)
    assert "0.25 (misses a limit), 1.21, 1.69" in note


def test_a_policy_with_no_flag_is_told_so(flagged):
    assert "cannot_remember" not in codes(flagged)
    assert "cannot_remember" in codes(solve(Walk(), iterations=2, policy="lipschitz"))


def test_a_slope_is_taken_with_what_each_path_remembers():
    class Switch(torch.nn.Module):
        _memory_width = 1

        def forward(self, t, x, memory):
            return 3 * memory * x

        def _remember(self, t, x, u, memory):
            return memory + 1

    paths = Paths(torch.arange(4.0), torch.arange(8.0).view(4, 2, 1), torch.zeros(3, 2, 1), torch.zeros(2))
    assert steepest_slope(Switch(), paths) == pytest.approx(6, rel=1e-3)


def test_an_exact_value_from_before_the_constraints_is_no_reference():
    class Capped(Merton):
        def side_constraints(self):
            return {"poor": Expectation(terminal=lambda x: x[:, 0], at_most=1.0)}

    with pytest.raises(InputError, match="without its side constraints"):
        PolicyModule(Capped(), time_steps=2).solution().errors()


class Brownian(DiffusionProblem):
    state_dim = noise_dim = 1
    horizon, controls, initial = 1.0, Box(0.0, 1e-6), Fixed([1.0])

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.ones_like(x)[..., None]

    def terminal_cost(self, x):
        return x[:, 0]

    def side_constraints(self):
        """By reflection, 68% of the paths never cross zero. Two dates see 82% keep above it, and the last 84%."""
        return {
            "ever": Chance(lambda t, x: x[:, 0], at_least=0.8),
            "loosely": Chance(lambda t, x: x[:, 0], at_least=0.6),
            "at last": Chance(lambda t, x: x[:, 0], at_least=0.84, when=1.0),
        }


def test_a_level_that_a_finer_grid_does_not_bear_out_gets_a_note():
    solution = PolicyModule(Brownian(), time_steps=2, scheme="euler").solution()
    solution.evaluate()
    assert solution.constraints["ever"].met
    assert [note.data["constraint"] for note in solution.notes if note.code == "grid_flatters_level"] == ["ever"]


class Fading(StationaryProblem):
    """The state's mean is 0 in the long run, but the runs are too short to forget their start."""

    state_dim = noise_dim = discount = 1
    time_steps, controls, initial = 16, Box(0.0, 1e-6), Fixed([5.0])

    def step(self, x, u, z):
        return 0.9 * x + u + 0.1 * z

    def stage_cost(self, x, u):
        return u[:, 0]

    def side_constraints(self):
        return {"mean": Expectation(stage=lambda x, u: x[:, 0], at_most=10.0)}


def test_a_long_run_level_allows_for_the_warm_up():
    level = PolicyModule(Fading()).solution().evaluate_constraints(time_steps=16)["mean"].level
    assert level.interval()[0] < 0 < 1 < level.value


def test_lightnings_own_last_checkpoint_holds_the_policy_that_was_moved_onto_its_limit():
    module = PolicyModule(Walk("mean", 2.0), batch_size=256)
    trainer = Trainer(max_steps=30, logger=False, enable_model_summary=False, enable_progress_bar=False)
    trainer.fit(module)
    opened = PolicyModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert opened.solution().fingerprint() == module.solution().fingerprint()


def test_what_cannot_be_trained_is_refused(flagged):
    class Late(Walk):
        def side_constraints(self):
            return super().side_constraints() if self.limit else {}

    class Add(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.problem.limit = 2.0

    with pytest.raises(InputError, match="'end' was added after"):
        solve(Late("mean", 0.0), iterations=3, trainer={"callbacks": [Add()]})
    with pytest.raises(InputError, match="a Chance counts failures"):
        solve(Walk(), iterations=3, optimizer="LBFGS")
    (solution := copy.deepcopy(flagged)).problem.kind = "mean"
    with pytest.raises(InputError, match="gained or lost a Chance"):
        solution.evaluate()
