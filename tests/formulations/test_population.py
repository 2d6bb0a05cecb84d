"""Populations, against closed forms and a grid, and with the features that take the rows of a batch as independent."""

import copy
import json
import math
import pickle
import signal

import numpy as np
import onnxruntime
import pytest
import torch
from lightning.pytorch import Callback

from plfeedback import (
    Box,
    Choice,
    Expectation,
    Fixed,
    Gap,
    InputError,
    Normal,
    PolicyModule,
    PopulationProblem,
    Scenarios,
    Unbounded,
    error_budget,
    load,
    report,
    solve,
)
from plfeedback.analysis.evaluation import evaluate
from plfeedback.analysis.examination import examine
from plfeedback.analysis.gap import MAY_BE_LOOSE, MORE_STARTS
from plfeedback.analysis.optimality.measuring import checked, notes_on
from plfeedback.analysis.solution import simulator_of
from plfeedback.cli.main import main
from plfeedback.schemes.exact import Exact
from plfeedback.simulation.simulator import Simulator
from plfeedback_benchmarks.traders import Traders
from scripts.references.population_references import (
    Beach,
    Chase,
    SystemicRisk,
    beach,
    chase,
    systemic_risk,
    trading,
)
from tests.efforts import HASTY
from tests.support import variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")

STEPS, QUICK = 4, {"iterations": 150, "batch_size": 256}
PLANNED, NASH = trading(False, steps=STEPS), trading(True, steps=STEPS)


class Few(Traders):
    time_steps = STEPS


def rule_of(truth):
    rates, gains, holdings = (torch.tensor(each).float() for each in (truth.rates, truth.gains, truth.holdings))

    def rule(t, x):
        n = round(float(t) * STEPS)
        return rates[n] + gains[n] * (x - holdings[n])

    return rule


def solved(problem, folder):
    with HASTY.by_default():
        return solve(problem, run_dir=folder.mktemp("run"), **QUICK)


@pytest.fixture(scope="module")
def planner(tmp_path_factory):
    return solved(Few(), tmp_path_factory)


@pytest.fixture(scope="module")
def nash(tmp_path_factory):
    return solved(Few(competitive=True), tmp_path_factory)


def test_the_references_give_the_published_figures():
    planned, selfish = trading(False), trading(True)
    found = planned.cost, planned.holdings[-1], planned.deviation, selfish.cost, selfish.holdings[-1], systemic_risk()
    assert found == pytest.approx((4.186046, 1.67894, 0.672969, 4.772598, 0.60147, 0.166390), abs=5e-6)


def test_a_planner_and_an_equilibrium_each_reach_their_own_solution(planner, nash):
    for solution, truth in ((planner, PLANNED), (nash, NASH)):
        assert solution.estimate.value == pytest.approx(truth.cost, rel=2e-3)
        assert solution.simulate(20_000).states[-1].mean().item() == pytest.approx(truth.holdings[-1], abs=0.02)
        assert simulator_of(solution).engine == "fast"
        assert not solution.notes


@pytest.mark.parametrize("engine", ["fast", "eager"])
def test_a_planner_steers_a_crowd_whose_step_reads_it(engine):
    solution = solve(SystemicRisk(), time_steps=3, engine=engine, **QUICK)
    assert solution.estimate.value == pytest.approx(systemic_risk(3), rel=2e-3)


@pytest.mark.parametrize("competitive", [False, True])
def test_crowd_aversion_agrees_with_a_grid(competitive):
    solution = solve(Beach(competitive, steps=3), iterations=250, batch_size=256)
    assert solution.estimate.value == pytest.approx(beach(competitive, steps=3, points=351), rel=3e-3)


def test_replies_that_go_round_in_circles_still_settle():
    solution = solve(Chase(10.0, steps=2), iterations=400, batch_size=256)
    assert solution.estimate.value == pytest.approx(chase(10.0, 2), rel=3e-3)
    assert not solution.notes


def test_a_crowd_that_has_not_settled_is_noted(careful_gaps):
    solution = solve(Chase(40.0, steps=2), optimizer_options={"betas": [0.95, 0.99]}, iterations=40, batch_size=64)
    assert "not_an_equilibrium" in [note.code for note in solution.notes]


def test_the_gap_is_what_one_member_gains_by_deviating(planner, nash, careful_gaps):
    assert nash.gap().value < 2e-3 * NASH.cost
    assert "deviating" in nash.gap().reason
    tempted = copy.deepcopy(planner)
    tempted.problem.competitive = True
    assert tempted.gap().value == pytest.approx(PLANNED.deviation, rel=0.04)


def test_a_planners_gap_charges_each_member_for_the_others(planner, nash, careful_gaps):
    assert planner.gap().value < 2e-3 * PLANNED.cost
    wasteful = copy.deepcopy(nash)
    wasteful.problem.competitive = False
    gap = wasteful.gap()
    assert gap.value == pytest.approx(NASH.cost - PLANNED.cost, rel=0.03)
    assert not gap.proven
    with pytest.raises(InputError, match="whole crowd"):
        planner.gap(at=[1.0])


def test_no_result_depends_on_which_paths_share_a_batch(nash):
    starts, normals = torch.tensor([[2.0], [-5.0], [9.0]]), torch.ones(STEPS, 3, 1)
    alone = nash.replay(starts[:1], normals[:, :1])
    assert alone.costs.item() == pytest.approx(nash.replay(starts, normals).costs[0].item(), rel=1e-6)
    few, many = (nash.evaluate(paths=512, chunk_size=size, control_variate=False).value for size in (4, 512))
    assert few == pytest.approx(many)


def test_a_start_is_one_members_and_leaves_the_crowd_where_it_is(nash):
    rule, x, cost = rule_of(NASH), torch.full((1, 1), 2.3), 0.0
    spread = 0.0
    for n in range(STEPS):
        u, gain = rule(n / STEPS, x), NASH.gains[n]
        cost += (u**2 / 2 + x**2 - x * NASH.rates[n] + (gain**2 / 2 + 1) * spread).item() / STEPS
        x, spread = x + u / STEPS, (1 + gain / STEPS) ** 2 * spread + 0.25 / STEPS
    assert nash.evaluate([2.3]).value == pytest.approx(cost + 0.15 * (x.item() ** 2 + spread), rel=3e-3)


def test_in_a_comparison_the_whole_crowd_follows_the_rule(planner, nash):
    assert nash.compare(rule_of(PLANNED)).other.value == pytest.approx(PLANNED.cost, rel=2e-4)
    assert planner.compare(nash).advantage.value == pytest.approx(NASH.cost - PLANNED.cost, rel=0.02)


class Rare(PopulationProblem):
    """Everybody pays the square of the share who land above 1.5, so all of the error is the crowd's."""

    state_dim, noise_dim, horizon, time_steps, crowd_size = 40, 40, 1.0, 1, 512
    controls, initial = Unbounded(1), Fixed([0.0] * 40)

    def __init__(self, seed=0):
        self.weights = torch.nn.functional.normalize(
            torch.randn(40, generator=torch.Generator().manual_seed(seed)), dim=0
        )

    def step(self, t, dt, x, u, z, crowd):
        return z

    def terminal_cost(self, x, crowd):
        return crowd.mean(x @ self.weights > 1.5) ** 2


def test_the_interval_allows_for_the_luck_that_all_members_share():
    truth, covered = (math.erfc(1.5 / math.sqrt(2)) / 2) ** 2, 0
    for seed in range(10):
        simulator = Simulator(Rare(seed), Exact(), lambda t, x: x[:, :1], 1, "eager").detached([])
        estimate = evaluate(simulator, paths=64)
        covered += estimate.interval()[0] < truth < estimate.interval()[1]
        assert estimate.stderr < 4 * truth
    assert covered >= 9


def test_the_bias_of_a_finite_crowd_is_measured():
    class Spread(Rare):
        crowd_size = 64

        def terminal_cost(self, x, crowd):  # Zero in an infinite crowd, and about 20 / 64 in this one.
            return 100 + crowd.mean(x * x.roll(1, 1) * x.roll(2, 1))[:, :20].square().sum(1)

    solution = PolicyModule(Spread(), engine="eager").solution()
    budget = error_budget(solution, paths=64, gap=False)
    assert budget._biases[-1].estimate.value == pytest.approx(20 / 64, rel=0.4)
    assert budget.value.interval()[0] < 100 < budget.value.interval()[1]


def test_a_crowd_that_tips_by_chance_is_noted():
    class Tipping(Few):
        initial = Normal([0.0], [1.0])

        def terminal_cost(self, x, crowd):
            return 5 + crowd.mean(x[:, 0] ** 3).sign()

    simulator = Simulator(Tipping(), Exact(), lambda t, x: 0 * x, 1, "eager").detached([])
    assert evaluate(simulator, paths=4096).stderr > 0.5
    assert "crowds_differ" in [note.code for note in simulator.notes]


def test_a_member_who_remembers_its_cost_is_charged_by_the_present_crowd():
    solution = solve(Few(), objective="expected_shortfall:0.8", memory=1, iterations=20, batch_size=64)
    paths, act = solution.simulate(8), solution.controller()
    controls = [act(t, x) for t, x in zip(paths.times[:-1], paths.states, strict=False)]
    torch.testing.assert_close(torch.stack(controls), paths.controls, atol=1e-4, rtol=1e-4)
    means = simulator_of(solution).coupling.means["stage_cost"][:, 0].detach()
    torch.testing.assert_close(means, solution.simulate(50_000).controls.mean((1, 2)), atol=0.03, rtol=0)


def test_means_may_be_several_nested_and_of_any_shape():
    class Nested(Few):
        initial = Normal([2.0], [0.5])

        def stage_cost(self, t, dt, x, u, crowd):
            return dt * crowd.mean(x[:, 0] > 2) if t < 0.1 else 0 * x[:, 0]

        def terminal_cost(self, x, crowd):
            powers = torch.stack([x, (x - crowd.mean(x)) ** 2], dim=2)
            return crowd.mean(powers)[:, 0] @ x.new_tensor([1.0, 10.0])

    estimate = evaluate(Simulator(Nested(), Exact(), lambda t, x: 0 * x, STEPS).detached([]), paths=64)
    assert estimate.value == pytest.approx(0.5 / STEPS + 2 + 10 * 0.5, rel=1e-3)


@pytest.mark.parametrize("competitive", [False, True])
def test_a_limit_on_the_crowds_mean_is_met(competitive):
    class Limited(Few):
        def side_constraints(self):
            return {"left": Expectation(terminal=lambda x: x[:, 0], at_most=0.3)}

    solution = solve(Limited(competitive), iterations=300, batch_size=256)
    assert solution.constraints["left"].met
    assert solution.estimate.value == pytest.approx(trading(competitive, steps=STEPS, final_mean=0.3).cost, rel=4e-3)


class Commons(PopulationProblem):
    """Each member uses u, and suffers from the mean use and from a loss of its own that is as large as its use."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 1.0, 1
    controls, initial = Box(0, 5), Fixed([0.0])

    def step(self, t, dt, x, u, z, crowd):
        return x

    def realised_cost(self, t, dt, x, u, z, crowd):
        return (u * (crowd.mean(u) - 3 + z))[:, 0]


@pytest.mark.parametrize(("competitive", "use"), [(False, 1.0), (True, 1.5)])
def test_a_risk_is_that_of_one_member(competitive, use):
    problem = variant(Commons, competitive=competitive)
    solution = solve(problem, objective="entropic:1", iterations=150)
    assert solution.policy(0.0, torch.zeros(1, 1)).item() == pytest.approx(use, rel=0.04)


def test_an_exported_policy_earns_the_value_in_a_crowd_of_its_own(nash):
    nash.export("policy.onnx")
    session, random = onnxruntime.InferenceSession("policy.onnx"), np.random.default_rng(0)
    x, costs, dt = 2 + 0.3 * random.standard_normal((100_000, 1), dtype=np.float32), 0.0, 1 / STEPS
    for n in range(STEPS):
        (u,) = session.run(None, {"t": np.full(len(x), n * dt, np.float32), "x": x})
        costs += dt * (u**2 / 2 + x**2 - x * u.mean())
        x = x + u * dt + 0.5 * dt**0.5 * random.standard_normal(x.shape, dtype=np.float32)
    assert (costs + 0.15 * x**2).mean() == pytest.approx(nash.estimate.value, rel=6e-3)
    assert nash.controller()(0.0, torch.ones(1, 1)).item() == nash.policy(0.0, torch.ones(1, 1)).item()


def test_a_run_opens_copies_and_reports(nash):
    for twin in (load(nash.run_dir), pickle.loads(pickle.dumps(nash))):
        assert twin.fingerprint() == nash.fingerprint()
        assert "problem_differs" not in [n.code for n in twin.notes]
    assert "Finite crowd" in report(nash, budget=error_budget(nash, gap=False)).read_text()


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 30:
            signal.raise_signal(signal.SIGINT)


def test_an_equilibrium_resumes_exactly(nash):
    with pytest.raises(KeyboardInterrupt):
        solve(Few(True), run_dir="run", trainer={"callbacks": [Interrupt()]}, **QUICK)
    assert solve(Few(True), run_dir="run", resume=True, **QUICK).estimate == nash.estimate


def test_a_planners_derivative_lets_the_crowd_respond(planner):
    costs = [trading(False, impact, STEPS).cost for impact in (0.99, 1.01)]
    found = planner.sensitivities(["impact"], state=False).parameters["impact"]
    assert found.value == pytest.approx((costs[1] - costs[0]) / 0.02, abs=0.03)


def test_a_planners_derivative_by_the_state_shifts_the_whole_crowd(planner, nash):
    """A member pays for its holding alone, and the planner also for what the crowd sells because of it."""
    (whole,), (alone,) = (each.sensitivities([], paths=4096).state for each in (planner, nash))
    # By the envelope theorem: the derivative of the cost by the first holding, with the best rates held fixed.
    for found, truth in ((whole, PLANNED), (alone, NASH)):
        slope = (2 * truth.holdings[:-1] - truth.rates).mean() + 0.3 * truth.holdings[-1]
        assert found.value == pytest.approx(slope, rel=0.01)


def test_an_equilibrium_is_never_advised_what_it_refuses(planner, nash):
    for solution in (planner, nash):
        value, texts = solution.estimate, [error_budget(solution, paths=64, gap=False).advice]
        for remedy in (MORE_STARTS, MAY_BE_LOOSE):
            gap = Gap(0.01 * value.value, 0.0, False, (0.99 * value.value, value.value), remedy=remedy)
            texts.append((gap := checked(gap, value, simulator_of(solution))).remedy)
        assert [note.code for note in notes_on(gap, simulator_of(solution), "here")] == ["loose_gap"]
        assert ["starts=" in text or "--further" in text for text in texts] == [solution is planner] * 3


def test_what_takes_the_least_cost_for_the_best_refuses_an_equilibrium(nash):
    for ask in (nash.sensitivities, lambda: error_budget(nash, other_seeds=1), lambda: solve(Few(True), starts=2)):
        with pytest.raises(InputError, match="not the policy of least cost"):
            ask()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"competitive": "yes"}, "competitive is 'yes'"),
        ({"crowd_size": 3}, "crowd_size"),
        ({"crowd_size": 10**12}, "crowd_size"),
        ({"controls": Choice(2)}, "how the crowd responds"),
        ({"noise_law": Scenarios(np.random.default_rng(0).normal(size=(200, 1, 1)))}, "fresh noise of its own"),
        ({"features": lambda self, t, x, crowd: x}, "features takes crowd"),
        ({"step": lambda self, t, dt, x, u, z, crowd: x + u.mean(0)}, r"step lets paths leak.*crowd\.mean"),
        ({"terminal_cost": lambda self, x, crowd: (x - crowd.mean(x))[:, 0] * x.std()}, "terminal_cost lets paths"),
        ({"terminal_cost": lambda self, x, crowd: crowd.mean(x.sum())}, "one row for each member"),
    ],
)
def test_what_cannot_be_solved_is_refused_before_training(members, message):
    with pytest.raises(InputError, match=message):
        PolicyModule(variant(Commons, **members))


def test_a_family_is_refused_since_its_members_would_share_one_crowd():
    with pytest.raises(InputError, match="population"):
        PolicyModule(Few(), vary={"impact": (0.5, 1.5)})


@pytest.mark.parametrize("competitive", [False, True])
def test_a_share_that_jumps_misleads_only_a_planner(competitive):
    class Queue(Few):
        def terminal_cost(self, x, crowd):
            return x[:, 0] * crowd.mean(x[:, 0] > 1.5)

    mistakes = examine(Queue(competitive)).mistakes
    assert ["terminal_cost jumps" in each for each in mistakes] == [True] * (not competitive)


def test_the_commands_start_check_and_fit_a_population(capsys):
    assert main(["new", "rush", "--kind", "population"]) == 0
    problem = ["--problem", "rush/src/plfeedback_rush/problem.py:Rush", "--problem.competitive", "true"]
    assert main(["check", *problem]) == 0
    capsys.readouterr()
    assert main(["fit", *problem, "--time_steps", "2", "--iterations", "30", "--json"]) == 0
    assert "deviating" in json.loads(capsys.readouterr().out)["gap_reason"]
