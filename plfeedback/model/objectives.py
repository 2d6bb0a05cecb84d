"""What to minimise about the law of a path's total cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from plfeedback.base.errors import InputError, unknown_name
from plfeedback.base.numbers import positive
from plfeedback.base.precision import full_precision, like, widened


class Objective(ABC):
    """A risk measure of the form: the least, over thresholds v, of v + E[penalty(cost - v)].

    This is the optimised certainty equivalent of Ben-Tal and Teboulle (2007).

    With the threshold fixed this is a plain mean, which is what gives every objective a right interval. Evaluation
    finds it on separate paths. Its error has a second-order effect, and can only overstate the risk.

    For your own, define `threshold` and `penalty`, and set an instance as the problem's `objective`.

    Call it on `(paths,)` equally likely costs.

    Example:
        >>> import torch
        >>> from plfeedback import Objective
        >>> class Absolute(Objective):
        ...     def threshold(self, costs):
        ...         return costs.median()
        ...     def penalty(self, excess):
        ...         return excess + excess.abs()
        >>> Absolute()(torch.tensor([1.0, 2.0, 3.0, 6.0])).item()
        4.5
    """

    is_mean = False

    @abstractmethod
    def threshold(self, costs: Tensor) -> Tensor:
        """The best threshold for `(paths,)` equally likely costs."""

    @abstractmethod
    def penalty(self, excess: Tensor) -> Tensor:
        """The charge for each cost's excess over the threshold, which may be negative."""

    def __call__(self, costs: Tensor) -> Tensor:
        """The objective of `(paths,)` equally likely costs, with its gradient."""
        values = widened(costs)
        # Not detached: where costs tie with a quantile, the threshold carries their share of the gradient.
        with full_precision(values.device):
            threshold = self.threshold(values)
            return like(threshold + self.penalty(values - threshold).mean(), costs)

    def __str__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True)
class Mean(Objective):
    """E[cost].

    Call it on `(paths,)` equally likely costs.

    Example:
        >>> import torch
        >>> from plfeedback import Mean
        >>> round(Mean()(torch.tensor([1.0, 2.0, 3.0, 6.0])).item(), 3)
        3.0
    """

    is_mean = True

    def threshold(self, costs: Tensor) -> Tensor:
        return costs.new_zeros(())

    def penalty(self, excess: Tensor) -> Tensor:
        return excess

    def __str__(self) -> str:
        return "mean"


@dataclass(frozen=True)
class ExpectedShortfall(Objective):
    """The mean of the costs beyond their `level` quantile, also called CVaR. At 0.95 these are the worst 5%.

    Call it on `(paths,)` equally likely costs.

    Example:
        >>> import torch
        >>> from plfeedback import ExpectedShortfall
        >>> round(ExpectedShortfall(0.5)(torch.tensor([1.0, 2.0, 3.0, 6.0])).item(), 3)
        4.5
    """

    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise InputError(
                f"ExpectedShortfall: level must lie between 0 and 1, but it is {self.level!r}. "
                "For the worst 5% of costs, give 0.95."
            )

    def threshold(self, costs: Tensor) -> Tensor:
        return costs.kthvalue(math.ceil(self.level * len(costs))).values

    def penalty(self, excess: Tensor) -> Tensor:
        return excess.relu() / (1 - self.level)

    def __str__(self) -> str:
        return f"expected_shortfall:{float(self.level)}"


@dataclass(frozen=True)
class Entropic(Objective):
    """log E[exp(aversion * cost)] / aversion. The aversion is per unit of cost.

    Call it on `(paths,)` equally likely costs.

    Example:
        >>> import torch
        >>> from plfeedback import Entropic
        >>> round(Entropic(1.0)(torch.tensor([1.0, 2.0, 3.0, 6.0])).item(), 3)
        4.686
    """

    aversion: float

    def __post_init__(self) -> None:
        positive("Entropic: aversion", self.aversion)

    def threshold(self, costs: Tensor) -> Tensor:
        worst = costs.detach().max()
        return worst + torch.expm1(self.aversion * (costs - worst)).mean().log1p() / self.aversion

    def penalty(self, excess: Tensor) -> Tensor:
        return torch.expm1(self.aversion * excess) / self.aversion

    def __str__(self) -> str:
        return f"entropic:{float(self.aversion)}"


@dataclass(frozen=True)
class MeanVariance(Objective):
    """E[cost] + aversion * Var[cost], as judged at the start. The aversion is per unit of cost.

    Call it on `(paths,)` equally likely costs.

    Example:
        >>> import torch
        >>> from plfeedback import MeanVariance
        >>> round(MeanVariance(1.0)(torch.tensor([1.0, 2.0, 3.0, 6.0])).item(), 3)
        6.5
    """

    aversion: float

    def __post_init__(self) -> None:
        positive("MeanVariance: aversion", self.aversion)

    def threshold(self, costs: Tensor) -> Tensor:
        return costs.mean()

    def penalty(self, excess: Tensor) -> Tensor:
        return excess + self.aversion * excess.square()

    def __str__(self) -> str:
        return f"mean_variance:{float(self.aversion)}"


_WITH_A_NUMBER: dict[str, Callable[[float], Objective]] = {
    "expected_shortfall": ExpectedShortfall,
    "entropic": Entropic,
    "mean_variance": MeanVariance,
}


def parse_objective(given: Objective | str) -> Objective:
    """A stock objective, from itself or from its text, such as `expected_shortfall:0.95`."""
    if not isinstance(given, str) and type(given) not in (Mean, *_WITH_A_NUMBER.values()):
        raise InputError(
            f"A run cannot store the objective {given!r}. Pass a stock one, such as Entropic(1.0), or set your own "
            "as the problem's objective attribute."
        )
    name, colon, number = str(given).partition(":")
    if name == "mean" and not colon:
        return Mean()
    if name not in _WITH_A_NUMBER:
        raise unknown_name(
            "objective", given, ["mean", "expected_shortfall:LEVEL", "entropic:AVERSION", "mean_variance:AVERSION"]
        )
    try:
        parameter = float(number)
    except ValueError:
        raise InputError(f"The objective {given!r} needs a number after a colon, as in {name}:0.95.") from None
    return _WITH_A_NUMBER[name](parameter)
