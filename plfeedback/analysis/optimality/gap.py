"""How far a policy is from the best one."""

import math
from collections.abc import Callable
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
        doubt: Why the range may be too narrow, as with rare events. It is empty if no check failed.
        proven_bound: Where a proof is far wider than the estimate, and so is not the figure given, its end of the
            range. No policy has a better value.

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

    def __str__(self) -> str:
        low, high = self.optimum_between
        resolution = max(high - low, 1e-4 * max(abs(low), abs(high))) or 1.0
        ends = f"{_rounded(low, resolution, math.floor)} and {_rounded(high, resolution, math.ceil)}"
        text = f"The optimum lies between {ends} ({'proven' if self.proven else 'estimated'})."
        if (bound := self.proven_bound) is None:
            return text
        side, outwards = ("at least", math.floor) if bound < (low + high) / 2 else ("at most", math.ceil)
        return f"{text} It is proven to be {side} {_rounded(bound, abs(bound - (low + high) / 2), outwards)}."


def _rounded(end: float, resolution: float, outwards: Callable[[float], int]) -> str:
    """To three digits of the range's width, or of the end itself if that is smaller."""
    place = math.floor(math.log10(min(resolution, abs(end)) or resolution or 1.0)) - 2
    end = outwards(round(end / 10.0**place, 6)) * 10.0**place
    digits = max(math.floor(math.log10(abs(end) or 10.0**place)) - place, 0)
    return f"{end:,.{max(-place, 0)}f}" if -9 <= place <= 12 else f"{end:.{digits}e}"
