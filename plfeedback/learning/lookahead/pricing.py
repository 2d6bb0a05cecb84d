"""Lookahead learns the value of a plain problem. Under side constraints that is the Lagrangian, as it is priced now."""

from torch import nn
from torch.nn.functional import pad

from plfeedback.learning.constraints.criterion import Constrained
from plfeedback.learning.constraints.lagrangian import Barrier, Price, priced
from plfeedback.learning.constraints.multipliers import OnAlways
from plfeedback.learning.formulation import HowToLearn
from plfeedback.model.constraints import Always, Chance, dates_of
from plfeedback.simulation.constrained import HowToConstrain, limits_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator


class Pricing:
    """The Lagrangian of one simulator's problem, as a simulator that follows the criterion's multipliers."""

    def __init__(self, simulator: Simulator, criterion: Constrained) -> None:
        problem, grid = simulator.problem, simulator.grid
        self.backend, self._criterion, self._limits = simulator.backend, criterion, limits_of(problem)
        how = HowToConstrain.of(problem)
        # With no end date, all steps are alike, and share the price.
        self._lifetime = None if how.shares() is None else HowToLearn.of(problem).horizon(grid).lifetime
        self._charges: dict[str, nn.Module] = {
            name: Barrier(grid, dates_of(each, grid), len(criterion.multipliers[name].unit))
            if isinstance(each, Always)
            else Price()
            for name, each in how.constraints().items()
        }
        self._simulator = priced(simulator, self._charges)

    def simulator(self) -> Simulator:
        multipliers = self._criterion.multipliers_on(self._simulator.device, self._simulator.dtype)
        for name, limit in self._limits.items():
            multiplier, charge = multipliers[name], self._charges[name]
            if isinstance(charge, Barrier) and isinstance(multiplier, OnAlways):
                charge.follow(multiplier, self._lifetime)
            elif isinstance(charge, Price):
                charge.price.fill_(
                    multiplier.weight * (1 / (self._lifetime or 1) if limit.kind is Chance else limit.sign)
                )
        return self._simulator


def with_flags(batch: Batch, simulator: Simulator) -> Batch:
    """The batch, with any flags that this simulator's state has, all down."""
    flags = simulator.problem.state_dim - batch.initial.shape[1]
    return Batch(pad(batch.initial, (0, flags)), batch.noise) if flags else batch
