import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from plfeedback import Always, Chance, Expectation, InputError
from plfeedback.model.constraints import UNLIMITED, dates_of, margins_at, times_off
from plfeedback.model.grid import TimeGrid


def first(t, x):
    return x[:, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Expectation(at_most=1), "nothing to add up"),
        (lambda: Expectation(terminal=3.0, at_most=1), "takes functions"),
        (lambda: Expectation(terminal=abs), "either at_most or at_least"),
        (lambda: Expectation(terminal=abs, at_most=1, at_least=0), "state two constraints"),
        (lambda: Expectation(terminal=abs, at_most=math.inf), "finite number"),
        (lambda: Expectation(terminal=abs, at_least="1"), "finite number"),
        (lambda: Chance(first, at_least=95), "such as 0.95"),
        (lambda: Chance(first, at_least=1), "use Always"),
        (lambda: Chance(0.5, at_least=0.9), "function of"),
        (lambda: Always(first, when=[]), "limits nothing"),
        (lambda: Always(first, when="July"), "finite number"),
    ],
)
def test_a_constraint_that_means_nothing_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("when", [[2, 1, 2], {1, 2}, range(1, 3), np.array([1, 2]), torch.tensor([2.0, 1.0])])
def test_times_may_come_in_any_container(when):
    assert Always(first, when=when).when == (1.0, 2.0)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(-50, 2000), st.floats(0.5, 400), st.integers(1, 60), st.data())
def test_a_margin_counts_on_its_own_dates_and_sees_no_others(start, length, steps, data):
    grid, seen = TimeGrid(start, start + length, steps), set()
    dates = sorted(data.draw(st.sets(st.integers(0, steps), min_size=1)))

    def margin(t, x):
        seen.add(round((t.item() - start) / grid.dt))
        return x[:, 0]

    constraint, x = Always(margin, when=[start + n * grid.dt for n in dates]), torch.full((2, 1), -3.0)
    found = [margins_at(constraint, grid, t, x)[0, 0].item() for t in grid.times(x)]
    assert (dates_of(constraint, grid), times_off(constraint, grid)) == (dates, [])
    assert found == [-3 if n in dates else pytest.approx(UNLIMITED) for n in range(steps + 1)]
    assert seen == set(dates)


def test_times_between_or_beyond_the_dates_are_found():
    assert times_off(Always(first, when=[-0.25, 0.25, 0.3, 1.25]), TimeGrid(0.0, 1.0, 4)) == [-0.25, 0.3, 1.25]
