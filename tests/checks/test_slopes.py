import pytest

from plfeedback import Box
from plfeedback.checks.slopes import _gain_on_the_fast_path, saturated_share
from tests.support import network, simulator, variant

STEPS = 100


class Interval(Box):
    def saturated(self, u):
        """A `Box` reads the whole batch here, which no trace can follow."""
        return u.abs() > 2.99


def test_a_kept_trace_follows_the_weights_onto_a_bound():
    problem = variant(controls=Interval(-3, 3))
    policy = network(problem, STEPS)
    first = simulator(problem, "euler", policy, STEPS, "fast")
    batch = first.on_device(first.path_source().batch(64, (0,)))
    assert _gain_on_the_fast_path(first, batch) == saturated_share(first, first.paths(batch, record=True)) == 0
    traces = dict(first.traces)
    policy.output_layer.data[..., -1] += 200
    fresh = simulator(problem, "euler", policy, STEPS, "fast")
    assert 0 < _gain_on_the_fast_path(first, batch) == pytest.approx(_gain_on_the_fast_path(fresh, batch))
    assert first.traces == traces
    assert saturated_share(first, first.paths(batch, record=True)) == 1
