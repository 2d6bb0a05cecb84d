"""The price of each kind of constraint, and how it follows the constraint's level.

A constraint's `error` is its excess over the limit, in a `unit` that is measured from the paths. Its weight in the
gradient is `size * (1 + error)`, and never negative. The logarithm of `size` adds up the errors. So this is a
proportional-integral controller, which does not oscillate as plain ascent does (Stooke, Achiam and Abbeel, 2020).
Its penalty is an augmented Lagrangian's whose stiffness grows with the multiplier, so it needs no weight and no units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from plfeedback.base.devices import Number, larger, or_else, sent, smaller, unread
from plfeedback.model.constraints import UNLIMITED, Always, Chance, Expectation
from plfeedback.simulation.constrained import Limit

Mean = Callable[[Tensor], Tensor]
"""Averages over all processes."""

_RATE, _SLOWEST = 0.04, 0.05
"""What an error of 1 adds to the logarithm of a size. It fades as the learning rate does, down to this share."""
_STEEPEST = 4.0
"""A larger error pushes no harder."""
_RANGE = 1e7
"""The factor by which a size may leave its first one. A limit that cannot be met would take it to infinity."""
_PRICED_FROM = 0.8
"""The price is the mean weight from this share of the training on."""
_FORGETTING = 0.05
_STANDARD_ERRORS = 5.0
"""A unit is at least so many of a batch's level."""
_WIDEST, _NARROWEST, _NARROWED_BY = 0.3, 0.02, 0.6
"""The width of a smoothed failure, as a share of the margins' spread, and the share of a training in which it falls."""
_CROWDED = 5.0
"""Paths that a policy parks just inside a limit stay a few widths clear of it, at a cost. So the spread is at most this
multiple of the range that holds the paths nearest to failing."""
_BAND = 0.03
"""The share of a margin's size within which `Always` starts to push."""
_CAUTION = 0.3
"""The share of a batch's tail that training keeps clear. Landing, on many more paths, adds what else is needed."""
_SHARED = 0.3
"""A broken margin of `Always` is as stiff, and gains size as fast, as if it had this share of the peak size."""


def push(error: Tensor) -> Tensor:
    return (1 + error).clamp(0, 1 + _STEEPEST)


def _work(error: Tensor) -> Tensor:
    """The integral of `push`, from where that is zero."""
    return push(error).square() / 2 + (1 + _STEEPEST) * (error - _STEEPEST).relu()


class Multiplier(ABC):
    """Prices one constraint. All its attributes are tensors or numbers, which checkpoints keep."""

    def __init__(self) -> None:
        self.size = self.first_size = self.unit = torch.ones((), dtype=torch.float64)
        self.weight: Number = 0.0
        """In the last iteration: what the loss gained for a unit of slack."""
        self.price, self.priced = 0.0, 0
        """The mean of so many weights."""

    def move_to(self, device: torch.device, dtype: torch.dtype) -> None:
        if self.unit.device != device:
            for name, held in vars(self).items():
                if isinstance(held, Tensor):
                    held = held.cpu().to(dtype) if held.is_floating_point() else held
                    vars(self)[name] = held.item() if name in ("weight", "price") else sent(held, device)

    def start(self, limit: Limit, outcome: Tensor) -> None:
        """Take the first units from these paths."""
        self.measure(limit, outcome, lambda values: values, 0.0, rate=1.0)

    def begin_at(self, price: float) -> None:
        self.size = self.first_size = torch.full_like(self.size, price)
        self.weight = price

    def find_reach(self, outcome: Tensor, other: Tensor) -> None:  # noqa: B027
        """Learn what the controls can move, from the outcomes of two policies on the same paths."""

    def relevant(self, outcome: Tensor) -> Tensor:
        """Without what training should ignore."""
        return outcome

    @abstractmethod
    def measure(self, limit: Limit, outcome: Tensor, mean: Mean, progress: float, rate: float = _FORGETTING) -> None:
        """Move the units this share of the way to those of a batch."""

    def excess(self, limit: Limit, outcome: Tensor) -> Tensor:
        """The exact one, in the units that the price is for."""
        return limit.excess(outcome)

    def smooth_excess(self, limit: Limit, outcome: Tensor) -> Tensor:
        """What stands in for `excess` in a gradient."""
        return self.excess(limit, outcome)

    def penalty(self, limit: Limit, outcome: Tensor) -> Tensor:
        """What the loss adds to the cost. Its value is exact, and only its gradient is smoothed."""
        error, smooth = self.excess(limit, outcome.detach()) / self.unit, self.smooth_excess(limit, outcome)
        return self.size * (self.unit * (_work(error) - 0.5) + push(self._felt(error)) * (smooth - smooth.detach()))

    def update(self, limit: Limit, outcome: Tensor, mean: Mean, progress: float, pace: float) -> None:
        """After an iteration. `pace` is the share of the usual rate that the policy can follow."""
        error, self.weight = self._steering(limit, outcome, mean)
        self.priced = self.priced + 1 if progress >= _PRICED_FROM else 1
        self.price = self.price + (self.weight - self.price) / self.priced
        # A limit that does not push keeps its size, so that it is ready if the policy comes back to it.
        grown = self._grown(pace * _RATE * max(1 - progress, _SLOWEST) * error)
        self.size = grown.clamp(self.first_size / _RANGE, self.first_size * _RANGE)
        self.measure(limit, outcome, mean, progress)

    def _grown(self, change: Tensor) -> Tensor:
        return self.size * change.exp()

    def _felt(self, error: Tensor) -> Tensor:
        """The error that sets the weight, given this batch's own."""
        return error

    def _steering(self, limit: Limit, outcome: Tensor, mean: Mean) -> tuple[Tensor, Number]:
        """What to add up in the logarithm of the size, and the weight."""
        error = mean(self.excess(limit, outcome)) / self.unit
        felt = self._felt(error)
        return (felt > -1) * (error - felt + felt.clamp(max=_STEEPEST)), unread(self.size * push(felt))


class OnExpectation(Multiplier):
    def __init__(self) -> None:
        super().__init__()
        self.slope = 0.0
        """The norm of the level's gradient by the policy's weights, or 0 if it is not known. The criterion sets it."""

    def measure(self, limit: Limit, outcome: Tensor, mean: Mean, progress: float, rate: float = _FORGETTING) -> None:
        spread = unread(mean(outcome.std(correction=0)))
        # The slope is blind to a constant in the level. It also keeps one step of the optimiser well within a unit.
        reach = smaller(larger(abs(limit.bound) + spread, 0.25 * self.slope), self.slope or float("inf"))
        if isinstance(reach, Tensor) or not reach:
            reach = or_else(reach, or_else(abs(unread(mean(outcome.mean()))), unread(self.unit) / 0.2))
        unit = larger(0.2 * reach, _STANDARD_ERRORS * spread / len(outcome) ** 0.5)
        self.unit = self.unit ** (1 - rate) * unit**rate


class OnChance(Multiplier):
    """The gradient is that of a sigmoid of the least margin. The share that steers is counted exactly."""

    def __init__(self) -> None:
        super().__init__()
        self.spreads = self.width = torch.ones((), dtype=torch.float64)
        """Of each of the margins; and of the sigmoid, in those spreads."""
        self.error = torch.zeros((), dtype=torch.float64)
        """A moving mean, since one batch has few failures."""

    @property
    def widths(self) -> Tensor:
        return self.spreads * self.width

    def measure(self, limit: Limit, outcome: Tensor, mean: Mean, progress: float, rate: float = _FORGETTING) -> None:
        self.unit = self.unit.new_full((), variance := limit.bound * (1 - limit.bound))
        self.spreads = self.spreads ** (1 - rate) * _positive(mean(_sizes(outcome, centred=True)), self.spreads) ** rate
        least = limit.events(outcome / self.spreads)[0].flatten().clamp(max=1e3)
        failures = int((1 - limit.bound) * len(least))
        ranks = 1 + failures, min(failures + max(int(limit.bound * failures), 20), len(least))
        critical, safer = (least.kthvalue(rank).values for rank in ranks)
        spread, critical, safer = mean(torch.stack([least.std(correction=0).clamp(min=0.1), critical, safer]))
        spread = (_CROWDED * (safer - critical)).clamp(0.1 * spread, spread)
        share = _WIDEST * (_NARROWEST / _WIDEST) ** min(progress / _NARROWED_BY, 1)
        # While the path that decides the level is far from the limit, a narrow sigmoid would not reach it.
        width = torch.maximum(share * spread, critical.abs() * (1 - progress))
        self.width = self.width ** (1 - rate) * width**rate
        rate = max(rate, min(len(outcome) * variance / 200, 0.5))
        self.error = self.error.lerp(mean(limit.excess(outcome)) / self.unit, rate)

    def smooth_excess(self, limit: Limit, outcome: Tensor) -> Tensor:
        least, shares = limit.events(outcome / self.widths)
        return ((-least).sigmoid() @ shares).mean() - (1 - limit.bound)

    def _felt(self, error: Tensor) -> Tensor:
        return self.error


class OnAlways(Multiplier):
    """Each margin has a size on each date, which its worst path steers. The price is for a unit of every margin."""

    def __init__(self) -> None:
        super().__init__()
        self.largest = self.tail = torch.zeros((), dtype=torch.float64)
        """Of each margin: the largest unit so far; and on each date, what its worst path should keep clear."""
        self.peak = torch.zeros((), dtype=torch.float64)
        """Of each margin: the largest size on a date that pushes."""
        self.too_early = torch.zeros((), dtype=torch.bool)
        """Each margin's first dates, if the controls only reach it later."""

    def start(self, limit: Limit, outcome: Tensor) -> None:
        self.size = outcome.new_ones(outcome.shape[1:])
        super().start(limit, outcome)

    def begin_at(self, price: float) -> None:
        """In each margin's own units, and shared among the dates."""
        self.size = self.first_size = (price / len(self.size) ** 0.5 * self.unit.min() / self.unit).expand_as(self.size)

    def measure(self, limit: Limit, outcome: Tensor, mean: Mean, progress: float, rate: float = _FORGETTING) -> None:
        found = _BAND * mean(_sizes(outcome, centred=False))
        # A margin that binds on every date goes to zero, and then says nothing of its units.
        self.largest = torch.maximum(self.largest * (1 - 0.1 * rate * (progress < 0.2)), found)
        self.unit = self.unit ** (1 - rate) * _positive(found.maximum(0.1 * self.largest), self.unit) ** rate
        self.tail = self.tail + rate * (_CAUTION * mean(tail_of(outcome)) - self.tail)

    def find_reach(self, outcome: Tensor, other: Tensor) -> None:
        moved = (outcome != other).any(0).cumsum(0)
        self.too_early = (moved == 0) & (moved[-1] > 0)

    def relevant(self, outcome: Tensor) -> Tensor:
        """A margin that starts close to zero, out of the controls' reach, would seem to bind and so have a price."""
        is_on_this_grid = self.too_early.shape == outcome.shape[1:]
        return outcome.masked_fill(self.too_early & (outcome >= 0), UNLIMITED) if is_on_this_grid else outcome

    def excess(self, limit: Limit, outcome: Tensor) -> Tensor:
        return -(outcome * (self.unit.min() / self.unit)).min()

    def smooth_excess(self, limit: Limit, outcome: Tensor) -> Tensor:
        return (-outcome / self.unit).relu().square().mean()

    def penalty(self, limit: Limit, outcome: Tensor) -> Tensor:
        error = (self.tail - outcome) / (self.unit + self.tail)
        stiffening = (self.unit + self.tail) * _work(error - 1).mean(0)
        return (self.size * barrier(outcome, self.unit, self.tail).mean(0) + self._lent() * stiffening).sum()

    def _lent(self) -> Tensor:
        """A date that has long had slack has almost no size, so the policy could break it for free."""
        return (_SHARED * self.peak - self.size).relu()

    def _grown(self, change: Tensor) -> Tensor:
        return super()._grown(change) + change.relu() * self._lent()

    def _steering(self, limit: Limit, outcome: Tensor, mean: Mean) -> tuple[Tensor, Number]:
        errors = (self.tail - outcome) / (self.unit + self.tail)
        worst = mean(errors.amax(0).clamp(-1, _STEEPEST))
        self.peak = ((worst > -1) * self.size).amax(0)
        weights = self.size * push(errors).mean(0) + self._lent() * push(errors - 1).mean(0)
        return (worst > -1) * worst, unread(mean(weights.sum()))


def barrier(margins: Tensor, unit: Tensor, tail: Tensor) -> Tensor:
    """The penalty of `Always`, for a size of 1. Its slope is -1 where a margin equals the tail."""
    return (unit + tail) * _work((tail - margins) / (unit + tail))


def tail_of(margins: Tensor) -> Tensor:
    """For `(paths, ...)` margins: by how much the least falls short of the eighth least. Rarer ones go about as far."""
    least = margins.topk(min(8, len(margins)), dim=0, largest=False).values
    return torch.where(least[-1] < UNLIMITED / 2, least[-1] - least[0], 0.0)


def _sizes(margins: Tensor, *, centred: bool) -> Tensor:
    """The root mean square of each margin, over the paths and dates on which it limits anything."""
    counts = margins.abs() < UNLIMITED / 2
    margins, total = margins * counts, counts.sum((0, 1)).clamp(min=1)
    size = (margins.square().sum((0, 1)) / total).sqrt()
    if not centred:
        return size
    spread = (size.square() - (margins.sum((0, 1)) / total).square()).relu().sqrt()
    return torch.where(spread > 1e-5 * size, spread, size)


def _positive(values: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(values > 0, values, otherwise)


MULTIPLIERS: dict[type, Any] = {Expectation: OnExpectation, Chance: OnChance, Always: OnAlways}
