import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from plfeedback import (
    Box,
    ControlSet,
    Entropic,
    ExpectedShortfall,
    Fixed,
    Gap,
    InputError,
    PLFeedbackWarning,
    PolicyModule,
    Unbounded,
)
from plfeedback.analysis.optimality.inner_problem import Chooser, InnerProblem, lower_bound, replaying
from plfeedback.analysis.optimality.measuring import checked
from plfeedback.analysis.optimality.relaxation import InformationRelaxation, InnerSolver
from plfeedback.analysis.solution import assessment_of, simulator_of
from plfeedback.base import registry
from plfeedback.checks.convexity import convexity_flaw
from plfeedback.learning.values.bellman import Bellman
from scripts.references.known_optima import CautiousRegulator, ShakyHand
from tests.efforts import HASTY
from tests.known import Tethered, Walk, Wells, with_gain
from tests.problems import Payout
from tests.support import QUIET, Regulator, quick, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")


def inner_problem(solution, paths):
    simulator = simulator_of(solution)
    batch = simulator.path_source(sobol=False).batch(paths, (5, 5))
    return InnerProblem(Bellman(simulator, assessment_of(solution).value_network()), batch, 2.0)


def standard_errors_from_zero(amounts):
    return (amounts.mean() / amounts.std()).item() * math.sqrt(len(amounts))


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [(Walk(), "exact"), (variant(Walk, objective=Entropic(0.1)), "exact"), (ShakyHand(), "euler")],
    ids=["mean", "entropic", "controlled noise"],
)
def test_the_penalties_are_free_without_foresight_and_charge_for_it(problem, scheme):
    """The value is hastily learned, and of another policy. Neither may matter."""
    found, generator = inner_problem(with_gain(problem, 0.5, scheme, 4), 1 << 13), torch.Generator().manual_seed(0)
    linear = found.linear_penalty(2, generator)
    adapted = found.simulate(Chooser(lambda t, x: 1 - 2 * x.tanh()))
    peeking = found.simulate(Chooser(lambda t, x, z: -0.5 * x - z, found.batch.noise[:, None, :, :1]))
    for penalty in (linear, found.in_the_controls(linear), partial(found.martingale, 2, generator)):
        assert abs(standard_errors_from_zero(penalty(adapted))) < 3
        assert abs(standard_errors_from_zero(penalty(peeking))) > 10


@pytest.mark.parametrize("shrinks", [False, True], ids=["fixed set", "set that follows the state"])
def test_the_floor_holds_from_any_controls_and_is_exact_at_the_best(shrinks):
    members = {"admissible": lambda self, t, x: Box(-0.6 * torch.ones_like(x), 3 - 0.2 * x)} if shrinks else {}
    found = inner_problem(with_gain(variant(Tethered, **members), 0.3), 8)
    sums, best, least = np.tril(np.ones((4, 4))), [], []
    weights = np.sqrt([0.25, 0.25, 0.25, 1.0])
    for z in found.batch.noise[:, :, 0].T.numpy():
        # Least squares in the controls. The upper bound that follows the state is too high to be reached.
        matrix = np.vstack([weights[:, None] * sums / 4, np.eye(4) / 2])
        target = np.append(-weights * (1 + sums @ z / 2), np.zeros(4))
        solved = lsq_linear(matrix, target, (-0.6, np.inf if shrinks else 0.6), tol=1e-12)
        best.append(solved.x), least.append(0.25 + 2 * solved.cost)
    best, least = torch.tensor(np.array(best)).float().T[:, None, :, None], torch.tensor(least).float()

    def floor(controls):
        return lower_bound(found, lambda paths: 0.0, controls)

    torch.testing.assert_close(found.simulate(replaying(best)).outcomes, least)
    torch.testing.assert_close(floor(best), least, rtol=1e-4, atol=1e-4)
    for seed in range(5):
        controls = 1.2 * torch.rand(best.shape, generator=torch.Generator().manual_seed(seed)) - 0.6
        assert (floor(controls) <= least + 1e-5).all()


@pytest.mark.usefixtures("careful_gaps")
class TestAgainstKnownOptima:
    def test_a_bounded_convex_problem_has_a_proven_and_narrow_range(self):
        solution, optimum = quick(Tethered(), 100, time_steps=4), Tethered().optimum()
        gap = solution.gap()
        assert gap.proven
        assert gap.optimum_between[0] < optimum < gap.optimum_between[1]
        assert gap.value < 0.015 * optimum

    def test_the_gap_of_a_poor_policy_is_at_least_the_true_one(self):
        gap, true = with_gain(Walk(), 0.3).gap(), Walk().value(0.3) - Walk().value()
        assert true - 3 * gap.stderr < gap.value < 2 * true
        assert not gap.proven
        assert "bounds on all the controls" in gap.reason

    def test_a_barely_trained_policy_gets_a_note_with_the_remedy(self):
        solution = quick(variant(Walk, maximize=True), 2, time_steps=4)
        with pytest.warns(PLFeedbackWarning, match="from optimal.*Raise iterations"):
            gap = solution.gap()
        true = -solution.estimate.value - Walk().value()
        assert 0.97 * true < gap.value < 1.2 * true
        assert gap.optimum_between[0] < -Walk().value() < gap.optimum_between[1]

    def test_an_entropic_objective(self):
        problem = variant(CautiousRegulator, time_steps=4)
        solution = with_gain(problem, 1.0)
        gap, true = solution.gap(), solution.evaluate().value - problem.optimum()
        assert true - 3 * gap.stderr < gap.value < 2 * true

    def test_the_wrong_well_shows(self):
        solution = quick(Wells(), 60, time_steps=4)
        gap, optimum = solution.gap(), Wells().optimum()
        assert gap.optimum_between[0] < optimum < 0.7 * solution.estimate.value
        assert "starts=4" in gap.remedy
        assert not gap.proven

    def test_without_noise_the_range_ends_at_the_optimum(self):
        members = {"noise_dim": 0, "initial": Fixed([1.0]), "step": lambda self, t, dt, x, u, z: x + u * dt}
        gap = with_gain(variant(Walk, controls=Box(-5, 5), **members), 0.2).gap()
        assert (gap.proven, gap.stderr) == (True, 0)
        assert gap.optimum_between == pytest.approx((Walk().quadratic()[0], Walk().quadratic(0.2)[0]), rel=1e-3)

    def test_from_one_start(self):
        gap = with_gain(Walk(), 0.3).gap(at=[0.0], paths=300, seed=3)
        low, high = gap.optimum_between
        assert low < Walk().quadratic()[1] < Walk().quadratic(0.3)[1] < high < Walk().value()


def test_a_proof_holds_when_the_value_is_poor_and_the_inner_solve_is_cut_short():
    solution = with_gain(Tethered(), -0.2)
    simulator, value = simulator_of(solution), solution.evaluate()
    bellman = Bellman(simulator, assessment_of(solution).value_network())
    gap = checked(
        InformationRelaxation(loose=math.inf).gap(bellman, value, Tethered.initial, None, 0), value, simulator
    )
    assert gap.proven
    assert gap.value > value.value - Tethered().optimum() > 0.5


@pytest.mark.usefixtures("careful_gaps")
def test_platen_has_a_gap():
    solution = with_gain(Regulator(), 0.0, "platen", 4)
    gap = solution.gap()
    true = solution.evaluate().value - Regulator().optimum()  # At second order, four steps are nearly enough.
    assert 0.97 * true - 3 * gap.stderr < gap.value < 2 * true


def test_a_false_claim_of_convexity_proves_nothing():
    problem = variant(Tethered, terminal_cost=lambda self, x: torch.cos(9 * x[:, 0]))
    with pytest.warns(PLFeedbackWarning, match="declares pathwise_convex, but its cost is not convex"):
        assert not with_gain(problem, 0.0).gap().proven


class Positive(ControlSet):
    dim, output_maps = 1, ("exp",)

    def constrain(self, raw, output_map, unit):
        return raw.exp()

    def saturated(self, u):
        return torch.zeros_like(u, dtype=torch.bool)


@replace(HASTY, search_iterations=24).by_default()
def test_a_set_of_ones_own_needs_no_more_methods():
    problem = variant(Walk, controls=Positive(), initial=Fixed([-9.0]))
    free = variant(Walk, controls=Unbounded(1))  # So far from zero, its best controls are all positive.
    curvature, constant = free.quadratic()
    solution = quick(problem, 10, time_steps=4, trainer=QUIET | {"precision": "64-true"})
    assert solution.gap().value > 0.9 * (solution.estimate.value - 81 * curvature - constant) > 1


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (variant(Walk, objective=ExpectedShortfall(0.5)), "not measured under expected_shortfall:0.5"),
        (Payout(), "not measured, since .*step jumps"),
        (variant(Walk, controls=Positive()), "Positive has no method nearest"),
    ],
)
def test_where_there_is_no_gap_one_line_says_why(problem, reason):
    solution = quick(problem, 1, time_steps=20) if isinstance(problem, Payout) else with_gain(problem, 0.0)
    with pytest.raises(InputError, match=reason) as raised:
        solution.gap()
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("arguments", [{"paths": 3}, {"seed": -1}, {"at": [1.0, 2.0]}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        with_gain(Walk(), 0.0).gap(**arguments)


@pytest.mark.parametrize(
    ("ends", "text"),
    [((8790201.4, 8801109.2), "8,790,200 and 8,801,200"), ((-0.506662, -0.506011), "-0.506662 and -0.506011")],
)
def test_the_range_is_rounded_outwards(ends, text):
    assert str(Gap(0.0, 0.0, False, ends)) == f"The optimum lies between {text} (estimated)."


@pytest.mark.parametrize(
    "name", [name for name in registry.names("problem") if registry.load("problem", name).pathwise_convex]
)
def test_the_shipped_claims_of_convexity_pass_their_check(name):
    assert (
        convexity_flaw(PolicyModule(registry.load("problem", name)(), time_steps=3, engine="eager").simulator) is None
    )


def test_a_start_that_allows_no_control_is_refused():
    solution = with_gain(variant(Walk, controls=Box(0, 9), admissible=lambda self, t, x: Box(0, x.exp() - 0.001)), 0.0)
    with pytest.raises(InputError, match="allows no control at the state"):
        solution.gap(at=[-50.0])


@pytest.mark.usefixtures("careful_gaps")
def test_a_figure_that_is_called_proven_includes_what_training_gained(monkeypatch):
    monkeypatch.setattr(InnerSolver, "proven", lambda self: self.local.gains + 5.0)
    solution = quick(Tethered(), 1, time_steps=4)
    first, second = (solution.gap(seed=seed) for seed in (0, 1))
    provable = float(first.reason.removesuffix(".").split()[-1])
    assert provable - 5.0 == pytest.approx(first.value, abs=0.02)
    (note,) = (each for each in solution.notes if "from optimal" in each)
    assert f"{second.value:.3g}" in note
