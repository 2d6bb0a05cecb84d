"""A loop in the kernel against the same loop in eager PyTorch, and the gap that is built on it."""

import math

import pytest
import torch

from plfeedback import Box, Entropic
from plfeedback.analysis.optimality.descent import Descent
from plfeedback.analysis.optimality.inner_problem import InnerProblem, lower_bound
from plfeedback.analysis.solution import assessment_of, simulator_of
from plfeedback.learning.values.bellman import Bellman
from plfeedback.learning.values.samples import FittingPaths
from plfeedback.simulation import scan
from plfeedback.simulation.scan import Scan
from scripts.references.long_horizons import Reservoir, Room
from tests.known import Walk, with_gain
from tests.support import quick, variant

pytestmark = pytest.mark.filterwarnings("ignore::plfeedback.PLFeedbackWarning")
OFTEN = 10**6


@pytest.fixture(scope="module")
def simulator():
    return simulator_of(with_gain(Walk(), 0.5, "exact", 6))


def results(loop, first=0, carried=2):
    """The last carry, the outputs, and the gradients of a random sum of those."""
    generator = torch.Generator().manual_seed(0)
    carry, rows = torch.rand(70, carried, generator=generator), torch.rand(6 - first, 70, 3, generator=generator)
    found = loop(carry.requires_grad_(), rows.requires_grad_(), first=first)
    total = sum((each * torch.randn(each.shape, generator=generator)).sum() for each in found)
    return *found, *torch.autograd.grad(total, [carry, rows], materialize_grads=True)


def coupled(step, t, carry, row):
    after = (carry.flip(1) * t + row[:, :2]).tanh()
    return after, torch.stack([after.prod(1), row[:, 2] * carry[:, 0] + step], dim=1)


def one_number(step, t, carry, row):
    return carry, (row * t).exp().sum(1, keepdim=True)


@pytest.mark.parametrize(("function", "carried"), [(coupled, 2), (one_number, 0)])
@pytest.mark.parametrize(("first", "ends_apart"), [(0, False), (2, True)])
def test_the_kernel_gives_the_values_and_gradients_of_autograd(simulator, function, carried, first, ends_apart):
    fast, eager = (Scan(simulator, function, steps, ends_apart=ends_apart) for steps in (OFTEN, 0))
    torch.testing.assert_close(results(fast, first, carried), results(eager, first, carried))
    assert fast._fast
    assert not eager._fast


def test_python_that_reads_the_time_runs_eagerly(simulator):
    def doubling_late(step, t, carry, row):
        return carry * (2 if step >= 4 else 1), row

    after, _ = Scan(simulator, doubling_late, OFTEN)(torch.ones(3, 1), torch.ones(6, 3, 1))
    assert after.tolist() == [[4.0]] * 3


def test_a_trace_follows_its_weights(simulator):
    weight, ones = torch.ones(1), torch.ones(6, 2, 1)
    loop = Scan(simulator, lambda step, t, carry, row: (carry, row * weight.exp()), OFTEN, weights=[weight])
    assert loop.apart(ones)[0, 0].item() == pytest.approx(math.e)
    weight.zero_()
    assert loop.apart(ones).eq(1).all()


@pytest.mark.parametrize("steps", [OFTEN, 0], ids=["kernel", "eager"])
def test_an_infinite_slope_does_not_reach_earlier_steps_if_it_is_dropped(simulator, steps):
    rows = torch.tensor([1.0, -1, 0, 0, 0, 0]).view(6, 1, 1).requires_grad_()
    loop = Scan(simulator, lambda step, t, carry, row: (carry + row, (carry + row).sqrt()), steps, drops_nan=True)
    (gradients,) = torch.autograd.grad(loop(torch.zeros(1, 1), rows)[1].sum(), rows)
    assert gradients.flatten().tolist() == [0.5, *[math.inf] * 5]


def parts_of_a_gap(solution):
    simulator, generator = simulator_of(solution), torch.Generator().manual_seed(0)
    bellman = Bellman(simulator, assessment_of(solution).value_network())
    inner = InnerProblem(bellman, simulator.path_source(sobol=False).batch(8, (5, 5)), 1.0)
    penalty, descent = inner.linear_penalty(4, generator), Descent(inner)
    sample = FittingPaths(simulator, (0, 0), generator)
    found = [
        *sample.targets(bellman, FittingPaths.rounds[1], True),
        inner.martingale(4, generator, inner.own),
        descent.gradients(lambda choose: inner.cost(penalty, choose)),
        descent.gradients(inner.stagewise_cost(bellman.draws_along(5, 4, 8, generator))),
    ]
    if isinstance(simulator.problem.controls, Box):
        found.append(lower_bound(inner, inner.in_the_controls(penalty), inner.own.controls))
    return found, [bool(each._fast) for each in bellman._scans.values()]


@pytest.mark.parametrize(
    "problem",
    [Reservoir(5), Room(5), variant(Walk, objective=Entropic(0.1))],
    ids=["discrete", "platen", "entropic"],
)
def test_every_part_of_a_gap_is_the_same_in_the_kernel_and_in_short_spans(problem, monkeypatch):
    solution = quick(problem, 3, time_steps=5)
    monkeypatch.setattr(scan, "_WORTH_A_TRACE", math.inf)
    eager, _ = parts_of_a_gap(solution)
    monkeypatch.setattr(scan, "_WORTH_A_TRACE", 1)
    fast, are_traced = parts_of_a_gap(solution)
    assert all(are_traced)
    torch.testing.assert_close(fast, eager, rtol=1e-3, atol=1e-4)
    # The first round draws nothing, so its targets cannot depend on how the steps are split.
    sample, bellman = FittingPaths(simulator := simulator_of(solution), (0, 0), None), Bellman(simulator, None)
    whole = sample.targets(bellman, FittingPaths.rounds[0], True)
    monkeypatch.setattr(scan, "_POINTS_IN_A_SPAN", 1)
    torch.testing.assert_close(sample.targets(bellman, FittingPaths.rounds[0], True), whole)
