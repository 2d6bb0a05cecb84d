import pytest

from plfeedback import Always, PLFeedbackWarning, solve
from plfeedback.checks.names import misnamed
from plfeedback_benchmarks.epidemic import Epidemic
from plfeedback_benchmarks.tracking import Tracking
from plfeedback_benchmarks.traders import Traders
from plfeedback_finance.merton import Merton


def having(base, **names):
    return type("Typo", (base,), names)()


@pytest.mark.parametrize(
    ("problem", "consequence"),
    [
        (having(Merton, observed_states=lambda self, t, x: x), "sees the whole state"),
        (having(Merton, side_constraint=lambda self: {"up": Always(lambda t, x: x)}), "no constraint is kept"),
        (having(Traders, competative=True), "not an equilibrium"),
    ],
)
def test_a_misspelt_name_is_noted_with_what_follows(problem, consequence):
    assert [consequence in note for note in misnamed(problem)] == [True]


def test_other_names_are_left_alone():
    assert not misnamed(having(Merton, constraints=1, observe=2, memory=3, competative=4))
    assert not misnamed(having(Tracking, observed_states=1)) + misnamed(having(Epidemic, side_constraint=1))


def test_training_gives_the_note():
    with pytest.warns(PLFeedbackWarning) as caught:
        solve(having(Merton, observed_states=lambda self, t, x: x), time_steps=2, iterations=1)
    assert any("meant as observed_state" in str(each.message) for each in caught)
