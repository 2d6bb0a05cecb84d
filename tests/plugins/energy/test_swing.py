import math

import pytest
import torch
from scipy.stats import norm

from plfeedback import InputError, solve
from plfeedback.analysis.evaluation import evaluate
from plfeedback_energy.swing import Swing
from tests.support import QUIET, simulator


def test_the_published_optimum_within_the_limits():
    solution = solve(Swing(), iterations=300, batch_size=256, trainer=QUIET)
    assert solution.estimate.value == pytest.approx(65.324, rel=0.005)
    assert solution._simulator.engine == "fast"
    paths = solution.simulate(2000)
    assert 0 <= paths.controls.min() < paths.controls.max() <= 6
    assert 140 <= paths.states[-1, :, 0].min() < paths.states[-1, :, 0].max() <= 200


def test_without_total_limits_it_is_a_strip_of_calls():
    problem = Swing(days=3, first_day=100, forward=[18, 20, 23], total_min=0, long_vol=0.3, interest_rate=0.1)

    def variance(t):
        return 0.49 * (1 - math.exp(-8 * t)) / 8 + 0.09 * t

    def call(forward, t):
        spread = math.sqrt(variance(t))
        d = math.log(forward / 20) / spread + spread / 2
        return math.exp(-0.1 * t) * (forward * norm.cdf(d) - 20 * norm.cdf(d - spread))

    def in_the_money(t, x):
        spot = problem.grid.lookup(problem.forwards, t) * torch.exp(x[:, 1:].sum(1, True) - variance(t.item()) / 2)
        return 6.0 * (spot > 20)

    estimate = evaluate(simulator(problem, "exact", in_the_money, 3, "eager"), paths=2**15)
    by_black = 6 * sum(call(forward, (100 + n) / 365) for n, forward in enumerate([18, 20, 23]))
    assert estimate.value == pytest.approx(by_black, rel=2e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"total_min": 190}, "31 days at a daily_max of 6 give only 186"),
        ({"total_max": 100}, r"total_min \(140\) is above total_max"),
        ({"forward": [20, 21]}, "forward has 2 prices"),
        ({"forward": 0}, "positive prices"),
        ({"days": 0}, "days is 0"),
        ({"strike": math.nan}, "strike is nan"),
        ({"correlation": 1.2}, "correlation"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(InputError, match=message):
        Swing(**terms)
