"""The constrained problems of the gallery, after a short training, against optima that other methods find."""

import numpy as np
import pytest
import torch

from plfeedback import InputError, PolicyModule, solve
from plfeedback.checks.probe import validated
from plfeedback.testing import assert_sound
from plfeedback_benchmarks.epidemic import Epidemic
from plfeedback_benchmarks.reservoir import Reservoir
from scripts.references import constraint_references as references
from tests.efforts import with_paths
from tests.support import QUIET, simulator


@pytest.fixture(autouse=True)
def _fewer_paths(_effort):
    with with_paths(1 << 16):
        yield


@pytest.mark.parametrize("problem", [Reservoir(), Epidemic(0.12, budget=8.0)])
def test_it_is_sound(problem):
    assert_sound(problem)


def test_the_reservoir_earns_what_dynamic_programming_does():
    """Under other limits than its own. To ignore them would gain over 1%."""
    optimum, price = references.reservoir(55.0, 0.8, cell=0.25)
    solution = solve(Reservoir(55.0, 0.8), iterations=1000, trainer=QUIET)
    summer = solution.constraints["summer"]
    assert summer.level.value == pytest.approx(0.8, abs=0.01)
    assert solution.estimate.value == pytest.approx(optimum, rel=0.003)
    assert price / 2 < summer.price < 2 * price  # Even a full training leaves this price up to 35% off.
    assert solution.problem.exhibits(solution)[0].figure.axes[0].lines


@pytest.mark.parametrize("limits", [{"max_infected": 0.12}, {"budget": 8.0}])
def test_the_epidemic_costs_what_slsqp_finds(limits):
    solution = solve(Epidemic(**limits), iterations=400, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(references.epidemic(**limits)[0], rel=0.02)
    plan = solution.simulate(1).controls.flatten().double().numpy()
    assert references.sir(plan)[1].max() < 1.001 * limits.get("max_infected", 1)
    assert plan.sum() < 1.001 * limits.get("budget", 50)
    assert solution.problem.exhibits(solution)[0].figure.axes[0].lines


def test_the_epidemic_takes_the_steps_of_the_reference():
    rule = simulator(Epidemic(), "exact", lambda t, x: t / 200 + torch.zeros(len(x), 1), 100, "eager")
    states = rule.paths(rule.path_source().batch(1, (0,)), record=True).states[1:, 0].T
    assert states.numpy() == pytest.approx(references.sir(np.arange(100) / 200), rel=1e-4)


@pytest.mark.parametrize(
    ("cls", "arguments"),
    [
        (Reservoir, {"summer_level": 90.0}),
        (Reservoir, {"chance": 90.0}),
        (Epidemic, {"max_infected": 0.0}),
        (Epidemic, {"budget": -1.0}),
    ],
)
def test_a_wrong_limit_is_refused_by_name(cls, arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        validated(cls(**arguments))


def test_the_reservoir_has_no_other_grid():
    with pytest.raises(InputError, match="12 months"):
        PolicyModule(Reservoir(), time_steps=24).solution()
