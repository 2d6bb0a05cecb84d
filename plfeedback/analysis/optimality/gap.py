"""How far a policy is from the best one."""

import math
from dataclasses import dataclass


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

    def __str__(self) -> str:
        low, high = self.optimum_between
        resolution = max(high - low, 1e-4 * max(abs(low), abs(high))) or 1.0
        place = math.floor(math.log10(resolution)) - 2  # Three digits of the width, rounded outwards.
        low, high = (end(round(x / 10.0**place, 6)) * 10.0**place for end, x in ((math.floor, low), (math.ceil, high)))
        digits = max(math.floor(math.log10(max(abs(low), abs(high), resolution))) - place, 0)
        spec = f",.{max(-place, 0)}f" if -9 <= place <= 12 else f".{digits}e"
        return f"The optimum lies between {low:{spec}} and {high:{spec}} ({'proven' if self.proven else 'estimated'})."
