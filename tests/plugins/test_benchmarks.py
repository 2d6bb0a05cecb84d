import pytest
import torch

from plfeedback.analysis.evaluation import evaluate
from plfeedback_benchmarks.hjb import HJB
from plfeedback_benchmarks.radial import Radial
from tests.support import simulator

ZERO = torch.tensor(0.0, dtype=torch.float64)


@pytest.mark.parametrize(("dim", "published"), [(6, 1.5680497), (100, 4.5901617)])
def test_hjb_value_at_the_origin(dim, published):
    assert HJB(dim).exact_value(ZERO, torch.zeros(1, dim).double()).item() == pytest.approx(published, abs=1e-7)


def test_hjb_exact_control_attains_the_exact_value():
    problem, start = HJB(3), [1.0, -0.5, 2.0]
    estimate = evaluate(simulator(problem, "platen", problem.exact_control, 8, "eager"), at=start, paths=8192)
    exact = problem.exact_value(ZERO, torch.tensor([start])).item()
    assert estimate.value == pytest.approx(exact, abs=4 * estimate.stderr + 2e-3)


@pytest.mark.parametrize(("radius", "direction"), [(0.1, 1), (1.9, -1)])
def test_radial_value_is_that_of_steering_flat_out(radius, direction):
    problem = Radial()
    sim = simulator(problem, "platen", lambda t, x: direction * x / x.norm(dim=-1, keepdim=True), 128)
    exact = problem.exact_value(ZERO, torch.tensor([[radius, 0.0]])).item()
    assert evaluate(sim, at=[radius, 0], paths=2048).value == pytest.approx(exact, rel=2e-3)
