"""How far a policy is from the best one, and the interface of the methods that measure it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from plfeedback.analysis.estimate import Estimate
from plfeedback.base.means import SampleMean
from plfeedback.base.precision import precise
from plfeedback.checks.jumps import known_jumps
from plfeedback.learning.gradient_choice import known_failure
from plfeedback.learning.values.bellman import Bellman
from plfeedback.learning.values.fitting import fit_value
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.learning.values.samples import ValueSample
from plfeedback.model.controls import is_continuous
from plfeedback.model.initial import InitialLaw
from plfeedback.simulation.path_sources import SimulatedPaths
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator

SMALL = 0.001
"""The share of the value under which a gap is not worth narrowing."""
MORE_ITERATIONS = "A copy that trained for longer did better. Raise iterations, or set a tolerance."
MORE_STARTS = "Controls far from these do better, so the policy is in a local optimum. Train with starts=4, or more."
MAY_BE_LOOSE = (
    "A little more training gained nothing, so the bound may be loose. To find out, try more iterations, a wider "
    "policy or starts=4."
)


@dataclass(frozen=True)
class Gap:
    """The most by which any policy could do better, for the problem on the run's time grid.

    Attributes:
        value: That amount, in the problem's units. It is a Monte Carlo mean.
        stderr: Its standard error.
        proven: Whether its mean is proven to be at least the true gap. Otherwise it is an estimate.
        optimum_between: The range of the best value, signed as values are reported. Each end allows for Monte Carlo
            error, as an end of a 95% interval does.
        reason: One sentence on why it is proven, or why not.
        remedy: What would close it, where that is known.
        doubt: Why the range may be too narrow, as with rare events. It is empty if no check failed.
        proven_bound: Where a proof is far wider than the estimate, and so is not the figure given, its end of the
            range. No policy has a better value.
        sees_everything: Whether the bound is that of a controller who sees state which the policy cannot. The gap then
            includes the worth of seeing it.

    Example:
        >>> from plfeedback import Gap
        >>> print(Gap(value=0.012, stderr=0.001, proven=True, optimum_between=(2.484, 2.502)))
        The optimum lies between 2.4840 and 2.5020 (proven).
    """

    value: float
    stderr: float
    proven: bool
    optimum_between: tuple[float, float]
    reason: str = ""
    remedy: str = ""
    doubt: str = ""
    proven_bound: float | None = None
    sees_everything: bool = False

    def __str__(self) -> str:
        low, high = self.optimum_between
        resolution = max(high - low, 1e-4 * max(abs(low), abs(high))) or 1.0
        ends = f"{_rounded(low, resolution, math.floor)} and {_rounded(high, resolution, math.ceil)}"
        text = f"The optimum lies between {ends} ({'proven' if self.proven else 'estimated'})."
        unseen = " The bound is that of a controller who sees everything." * self.sees_everything
        if (bound := self.proven_bound) is None:
            return text + unseen
        side, outwards = ("at least", math.floor) if bound < (low + high) / 2 else ("at most", math.ceil)
        return f"{text} It is proven to be {side} {_rounded(bound, abs(bound - (low + high) / 2), outwards)}.{unseen}"


def _rounded(end: float, resolution: float, outwards: Callable[[float], int]) -> str:
    """To three digits of the range's width, or of the end itself if that is smaller."""
    place = math.floor(math.log10(min(resolution, abs(end)) or resolution or 1.0)) - 2
    end = outwards(round(end / 10.0**place, 6)) * 10.0**place
    digits = max(math.floor(math.log10(abs(end) or 10.0**place)) - place, 0)
    return f"{end:,.{max(-place, 0)}f}" if -9 <= place <= 12 else f"{end:.{digits}e}"


class Bound(ABC):
    """How one sort of problem learns a policy's value, and what it makes of that value's martingale.

    Taken out of the costs, the martingale is a control variate. Charged to a controller who sees the future, it bounds
    the optimum. Both must stay valid however poor the value is. A formulation returns its bound from `bound()`.

    Attributes:
        sample_class: The states and the targets that the value is fitted to, and its network.
    """

    sample_class: ClassVar[type[ValueSample]]

    def check(self, simulator: Simulator) -> None:  # noqa: B027
        """Raise `NotMeasured`, with the reason, if `gap` cannot work. It is called before a value is learned."""

    @abstractmethod
    def gap(self, bellman: Bellman, value: Estimate, initial: InitialLaw, paths: int | None, seed: int) -> Gap:
        """How far the policy of `bellman.simulator` may be from the best one. Its own value from `initial` is given."""

    @abstractmethod
    def residuals(
        self, bellman: Bellman, batch: Batch, draws: int, generator: torch.Generator, threshold: float
    ) -> Tensor:
        """`(paths,)` costs, less `start_value` and the martingale increments of the learned value.

        Args:
            draws: How many draws of a step's noise estimate each conditional mean.
            threshold: That of a risk objective. Costs then count by its penalty on their excess over this.
        """

    def start_value(self, network: ValueNetwork, x: Tensor) -> Tensor:
        """The `(paths,)` part of the cost that is known from these starts."""
        return network.at(0, x)

    def learn_value(self, simulator: Simulator, seed: int, start: ValueNetwork | None = None) -> ValueNetwork:
        """The value of the simulator's policy. That of a related policy may be given as a `start`."""
        is_smooth = is_continuous(simulator.problem.controls) and not obstacle_to_gradients(simulator)
        return fit_value(self.sample_class, simulator, seed, is_smooth=is_smooth, start=start)

    @torch.no_grad()
    def start_values(self, bellman: Bellman, initial: InitialLaw, key: tuple[int, ...]) -> Tensor:
        """`start_value` on one scramble of the initial law. It needs no paths, so many points are cheap."""
        starts = SimulatedPaths(initial, 1, 0, 0, True)
        size = bellman.simulator.effort.start_points if starts.is_random else 1
        (batch,) = starts.scramble(size, size, key)
        return precise(self.start_value(bellman.network, bellman.simulator.on_device(batch).initial))


def obstacle_to_gradients(simulator: Simulator) -> str | None:
    """Why the pathwise gradients of its costs cannot be trusted, as the end of a sentence."""
    return known_failure(simulator) or next(iter(known_jumps(simulator)), None)


def without_small_doubt(mean: SampleMean, small: float) -> SampleMean:
    """A standard error that is in doubt, but too small to matter, is doubled and then trusted."""
    return SampleMean(mean.value, 2 * mean.stderr) if mean.doubt and mean.stderr <= small else mean
