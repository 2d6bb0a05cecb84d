"""What training minimises, given the channels of cost that a transition pays into."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from plfeedback.base.errors import TrainingError
from plfeedback.base.precision import precise
from plfeedback.checks.diagnosis import finite_costs
from plfeedback.model.problem import Problem
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs


class Criterion(ABC):
    """Turns a batch's named costs into a loss. It may hold state, such as Lagrange multipliers, which checkpoints keep.

    Return one from `HowToLearn.criterion`. It runs on either engine, since an engine only has to differentiate a
    weighted sum of the costs. A solution's value stays the problem's own objective, whatever the criterion.
    """

    is_the_objective = False
    """Only then may other estimators than the pathwise one train it, or a slope of the objective count as a fault."""
    moves = False
    """Whether `merit` follows the state, so that earlier policies must be measured again before they are compared."""
    is_one_landscape = True
    """Whether a merit that is lower than it was earlier in the training is a sign of progress."""

    def prepare(self, simulator: Simulator, pilot: Batch) -> None:  # noqa: B027
        """Set the state, before the untrained policy is scaled."""

    def blind_spot(self, simulator: Simulator, pilot: Batch) -> str | None:
        """What the pathwise gradient cannot see in the channels after the first, as a reason to do without it."""
        return None

    def costs(self, simulator: Simulator, batch: Batch) -> Costs:
        """What `loss` reads, with the paths on the first axis. The first entry is the problem's own cost."""
        return named(simulator, simulator.run(batch).costs)

    def finite_costs(self, simulator: Simulator, batch: Batch) -> Costs:
        """The same, on the CPU and in float64. One that is not finite raises an error that names it."""
        return costs_of(simulator, batch)

    @abstractmethod
    def loss(self, problem: Problem, costs: Costs) -> Tensor:
        """What to descend: a number, differentiable by the `(paths,)` costs of each channel."""

    def merit(self, problem: Problem, costs: Costs) -> Tensor:
        """What ranks policies on held-out paths, the lowest first. If it depends on the state, set `moves`."""
        return self.loss(problem, costs)

    def before_step(self, simulator: Simulator) -> None:  # noqa: B027
        """Before the loss of each training batch is taken on this simulator."""

    def update(  # noqa: B027
        self, simulator: Simulator, batch: Batch, mean: Callable[[Tensor], Tensor], progress: float
    ) -> None:
        """Move the state, after each step of the optimiser. `costs_of` gives the batch's costs under the new weights.

        Args:
            mean: Averages over all processes, whose states must stay the same.
            progress: The share of the training that is done.
        """

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data, by the names of the attributes that hold them."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.state_dict().keys() & state.keys()})

    def differentiable(self, simulator: Simulator, batch: Batch) -> Tensor:
        """The batch's `loss`, differentiable by the policy's parameters."""
        costs = simulator.run(batch).costs
        return simulator.chain_rule(lambda each: self.loss(simulator.problem, named(simulator, each)), costs, batch)


class ProblemObjective(Criterion):
    """The mean of the problem's own cost, or the risk measure that its `objective` names."""

    is_the_objective = True

    def loss(self, problem: Problem, costs: Costs) -> Tensor:
        return problem.objective(next(iter(costs.values())))

    def differentiable(self, simulator: Simulator, batch: Batch) -> Tensor:
        return simulator.loss(batch)  # A mean's weights are known, so it needs no first simulation to find them.


def costs_of(simulator: Simulator, batch: Batch) -> Costs:
    """Each channel's, on the CPU and in float64. One that is not finite raises an error that names it."""
    costs = simulator.run(batch).costs
    if not costs.isfinite().all():
        finite_costs(simulator, batch)  # It explains the problem's own cost, or else gives up a fast path at fault.
        costs = simulator.run(batch).costs
        for name, cost in named(simulator, costs).items():
            if not cost.isfinite().all():
                raise TrainingError(f"The cost {name!r} is not finite on some paths. Check what pays into it.")
    return named(simulator, precise(costs))


def named(simulator: Simulator, costs: Tensor) -> Costs:
    """`(paths, channels)` costs, by the names of the simulator's channels."""
    return dict(zip(simulator.transition.channels, costs.unbind(1), strict=True))
