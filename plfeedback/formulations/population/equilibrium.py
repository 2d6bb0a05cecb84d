"""Training for a Nash equilibrium, by gradient play: each step lowers one member's cost against the present crowd.

The crowd stands still between two steps. So the rules and the diagnostics, which hold one policy against another,
ask which is the better reply to it. They never ask which crowd pays less, which would favour the planner's policy.

Where members react strongly to one another, plain gradient play circles the equilibrium, and momentum widens the
circle. So there is little momentum, and the crowd is put where the policy is heading: optimistic gradient descent
(Popov, 1980; Daskalakis and others, 2018).
"""

from collections.abc import Callable
from typing import Any, cast

from torch import Tensor

from plfeedback.analysis.evaluation import error_scale
from plfeedback.analysis.optimality.reference import gain_from_training
from plfeedback.base.errors import add_note
from plfeedback.base.findings import Finding
from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.criterion import Criterion, ProblemObjective
from plfeedback.model.policy import Policy
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.crowd import MeanField
from plfeedback.simulation.modes import restoring
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator

MOMENTUM, _STEPS_AHEAD = 0.5, 2.0
"""The crowd leads by as many steps as the momentum lags."""
_UNSETTLED = 0.005
"""The share of the value that a deviation may gain without a note."""


class _AgainstTheCrowd(Criterion):
    moves = True

    def __init__(self) -> None:
        super().__init__()
        self._ahead: list[Tensor] = []
        self._before: list[Tensor] = []

    def prepare(self, simulator: Simulator, pilot: Batch) -> None:
        """The first crowd is at the centre of the controls, since random weights are in no useful units."""
        outputs = [simulator.policy.output_layer] if isinstance(simulator.policy, ScaledPolicy) else []
        with restoring(outputs):
            for each in outputs:
                each.data.zero_()
            cast(MeanField, simulator.coupling).hold()
        super().prepare(simulator, pilot)

    def before_step(self, simulator: Simulator) -> None:
        self._before = _weights(simulator)
        fits = [each.shape for each in self._ahead] == [each.shape for each in self._before]
        cast(MeanField, simulator.coupling).hold(self._ahead if fits else ())

    def update(self, simulator: Simulator, batch: Batch, mean: Callable[[Tensor], Tensor], progress: float) -> None:
        super().update(simulator, batch, mean, progress)
        self._ahead = [_STEPS_AHEAD * (now - then) for now, then in zip(_weights(simulator), self._before, strict=True)]
        cast(MeanField, simulator.coupling).hold()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"ahead": self._ahead}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict({name: value for name, value in state.items() if name != "ahead"})
        self._ahead = state.get("ahead", [])


def _weights(simulator: Simulator) -> list[Tensor]:
    return [each.detach().clone() for each in cast(Policy, simulator.policy).parameters()]


class Equilibrium(_AgainstTheCrowd, ProblemObjective):
    """One member's objective."""

    is_one_landscape = False


class ConstrainedEquilibrium(_AgainstTheCrowd, Constrained):
    """The same where each member must meet the limits, and so all pay the same prices."""


def check_equilibrium(simulator: Simulator, seed: int) -> None:
    """A settled cost is no sign of an equilibrium, so look briefly for a deviation that pays."""
    if simulator.problem.side_constraints():  # Breaking them would pay. The gap charges their prices.
        return
    with simulator.coupling.frozen():
        cost, gain = gain_from_training(simulator, seed)
        size = error_scale(simulator, cost)
    if gain.value - 2 * gain.stderr > _UNSETTLED * size:
        message = (
            f"This is not an equilibrium: one member gains at least {gain.value:.2g} by deviating. Train for more "
            "iterations. If the crowd circles, as it may where members react strongly to one another, lower the "
            "learning_rate too."
        )
        add_note(simulator.notes, Finding("not_an_equilibrium", message))
