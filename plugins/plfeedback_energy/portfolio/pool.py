"""Several inventories as one asset, whose moves share limits and whose gas is netted before it is traded."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from plfeedback import Box, ControlSet
from plfeedback_energy.arrays import Array, Row, Tables
from plfeedback_energy.assets.base import Asset
from plfeedback_energy.assets.inventory import Inventory

REACH = 48.0
"""The largest shadow price. At it, every part must want to move flat out."""
_HALVINGS = 9


class Limits(NamedTuple):
    """The most that a day's net move may inject and withdraw. One that is absent is infinite."""

    injection: float
    withdrawal: float


def is_plain(part: Inventory) -> bool:
    """Whether it has neither ratchets nor `max_cycles`."""
    return not part.budget and all(step.injection.is_constant and step.withdrawal.is_constant for step in part.at)


def _row_of_part(row: Row, part: int, name: str) -> Tensor:
    return row(f"{part}/{name}")


class Pool(Asset):
    """The state is each part's volume, then the counters of those that have one. The control is each part's move.

    Args:
        parts: By name, at mid prices.
        half_spreads: What each unit of a step's net trade loses.

    Attributes:
        signs: 1 for a part whose rise takes gas from the hub, and -1 for a swing, whose take delivers gas to it.
        counters: By part, the place of its counter in the state.
    """

    def __init__(self, parts: dict[str, Inventory], limits: Limits, half_spreads: Array) -> None:
        self.names, self.parts, self.limits, self.half_spreads = list(parts), list(parts.values()), limits, half_spreads
        self.decisions, self.steps = self.parts[0].decisions, self.parts[0].steps
        self.signs = np.sign([part.gas_in[0] for part in self.parts])
        self.spans = np.array([np.ptp(part.level_range) or part.capacity for part in self.parts])
        self.capacities = np.array([part.capacity for part in self.parts])
        self._intricate = [k for k, part in enumerate(self.parts) if not is_plain(part)]
        self.volume_names = tuple(f"{name}: {part.volume_names[0]}" for name, part in parts.items())
        self.counter_names = tuple(f"{name}: {each}" for name, part in parts.items() for each in part.counter_names)
        counted = [k for k, part in enumerate(self.parts) if part.counter_names]
        self.counters = {k: len(parts) + place for place, k in enumerate(counted)}

    def control_set(self) -> Box:
        low, high = np.array([part.move_range for part in self.parts]).T
        return Box(low.tolist(), high.tolist())

    def tables(self) -> Tables:
        """Stacked over the parts, since a look-up for each would be slow. Those that are not plain add their own."""
        own = [part.tables() for part in self.parts]
        tables = {f"{k}/{name}": table for k in self._intricate for name, table in own[k].items()}
        for twin in ("", "32"):
            rates = [[each[name + twin][:, 0] for each in own] for name in ("withdrawal", "injection")]
            ends = [[each["targets" + twin][:, side, side] for each in own] for side in (0, -1)]
            tables["room" + twin] = np.array([[each["kept"] for each in own], *rates, *ends]).transpose(2, 0, 1).copy()
        return tables | {"cash": np.stack([each["cash"] for each in own], axis=2), "half_spread": self.half_spreads}

    def opening_volumes(self, *, exact: bool) -> list[float]:
        return [part.opening_volumes(exact=exact)[0] for part in self.parts]

    def _room(self, row: Row, state: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The inventories after the step's loss, both flat rates, and the least and the most that may be left."""
        levels = torch.stack(list(state[: len(self.parts)]), dim=1)
        kept, *others = row("room" if levels.dtype == torch.float64 else "room32")
        return levels * kept, *others

    def moves(self, row: Row, state: Sequence[Tensor]) -> "PoolMoves":
        held, withdrawal, injection, *ends = self._room(row, state)
        low, high = ((end - held).clamp(-withdrawal, injection) for end in ends)
        if self._intricate:
            columns = list(zip(low.split(1, dim=1), high.split(1, dim=1), strict=True))
            for k in self._intricate:
                own = [state[k], state[self.counters.get(k, k)]]
                columns[k] = self.parts[k].moves(partial(_row_of_part, row, k), own).extremes()
            low, high = (torch.cat(each, dim=1) for each in zip(*columns, strict=True))
        return PoolMoves(self, held, low, high)

    def step(self, row: Row, state: Sequence[Tensor], u: Tensor) -> list[Tensor]:
        """As for one part, a move to a limit lands on it, although the sum is rounded."""
        held, _, _, least, most = self._room(row, state)
        slip = ((levels := held + u).clamp(least, most) - levels).detach()
        levels = levels + torch.where(slip.abs() <= 2**-20 * constant(self.capacities, u), slip, 0.0)
        return [*levels.unbind(1), *(state[counter] + u[:, k].relu() for k, counter in self.counters.items())]

    def cost(self, row: Row, state: Sequence[Tensor], u: Tensor, price: Tensor) -> Tensor:
        gas_in, money_in, gas_out, money_out, holding = row("cash")
        bought, levels = u * torch.where(u > 0, gas_in, gas_out), torch.stack(list(state[: len(self.parts)]), dim=1)
        net, money = bought.sum(1), u * torch.where(u > 0, money_in, money_out) + holding * levels
        return price * net + row("half_spread") * net.abs() + money.sum(1)

    def end_value(self, state: Sequence[Tensor]) -> Tensor:
        return torch.stack([part.end_value([state[k]]) for k, part in enumerate(self.parts)]).sum(0)

    # Arrays in float64, with the parts on the first axis and the dates on the last.

    def moves_of(self, levels: Array) -> Array:
        return np.array([part.moves_of(own) for part, own in zip(self.parts, levels, strict=True)])

    def bought(self, moves: Array) -> Array:
        """The gas that each part takes from the hub, with fuel. What it delivers is negative."""
        pairs = zip(self.parts, moves, strict=True)
        return np.array([own * np.where(own > 0, part.gas_in, part.gas_out) for part, own in pairs])

    def profits(self, prices: Array, levels: Array) -> Array:
        """Each part's. The spread on a day's net trade is shared by those that trade its way, by volume."""
        profits = np.array([part.profit(prices, own) for part, own in zip(self.parts, levels, strict=True)])
        if not self.half_spreads.any():
            return profits
        bought = self.bought(self.moves_of(levels))
        along = (bought * np.sign(net := bought.sum(0))).clip(min=0)
        return profits - (along * (self.half_spreads * np.abs(net) / along.sum(0).clip(min=1e-300))).sum(-1)


class PoolMoves(ControlSet):
    """Moves between each part's `(batch, parts)` ends, whose net is within the shared limits."""

    output_maps = ("sigmoid",)

    def __init__(self, pool: Pool, inventory: Tensor, low: Tensor, high: Tensor) -> None:
        self.dim, self.inventory, self.low, self.high, self._pool = len(pool.parts), inventory, low, high, pool
        self._signs, self.spans = constant(pool.signs, low), constant(pool.spans, low)

    def cleared(self, wish: Callable[[Tensor], Tensor], band: Tensor | None = None) -> Tensor:
        """The parts' wishes, at the shadow price that brings their net move within its limits.

        Args:
            wish: Each part's move at `(batch, parts)` prices on its rise. It must fall as the price rises.
            band: `(batch, 1)` prices within which the moves are also netted to nothing, to save the bid-offer spread.
        """

        def moves(price: Tensor) -> Tensor:
            return wish(price * self._signs).clamp(self.low, self.high)

        near, limits = torch.zeros_like(self.low[:, :1]) if band is None else band, self._pool.limits
        net = self._net(moves(near))
        if band is not None:
            net = torch.minimum(net.relu(), self._net(moves(-band)))
            near = torch.where(net < 0, -band, band)
        aim = net.clamp(-min(limits.withdrawal, 1e30), min(limits.injection, 1e30))

        # Bisection brackets the price. Mixing the moves at its two ends then meets the aim exactly, with a gradient.
        side = torch.where(self._net(moves(near)) > aim, 1.0, -1.0).to(near)
        stride = side * REACH
        for _ in range(_HALVINGS):
            stride = stride / 2
            near = torch.where(side * (self._net(moves(near + stride)) - aim) > 0, near + stride, near)
        first, second = moves(near), moves(near + stride)
        excess, fall = side * (self._net(first) - aim), side * self._net(first - second)
        return first + (second - first) * (excess / fall.clamp(min=1e-7 * self._pool.spans.min())).clamp(0, 1)

    def _net(self, moves: Tensor) -> Tensor:
        return (moves * self._signs).sum(1, keepdim=True)

    def nearest(self, u: Tensor) -> Tensor:
        """Distances are weighted by each part's span."""
        return self.cleared(lambda price: u - price * self.spans * (4 / REACH))

    def towards(self, levels: Tensor) -> Tensor:
        """Allowed moves that end near these levels, and on them if that is allowed."""
        return self.nearest(levels - self.inventory)

    def constrain(self, raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        return self.nearest(torch.lerp(self.low, self.high, raw.sigmoid()))

    def distance(self, u: Tensor) -> Tensor:
        limits, net = self._pool.limits, self._net(u)[:, 0]
        shared = torch.maximum(net - limits.injection, -net - limits.withdrawal)
        own = torch.maximum(self.low - u, u - self.high).amax(1)
        return (torch.maximum(shared, own) - 2**-20 * self._pool.capacities.sum()).relu()

    def saturated(self, u: Tensor) -> Tensor:
        return torch.minimum(u - self.low, self.high - u) <= 1e-3 * (self.high - self.low)


def constant(values: Sequence[object] | np.ndarray, like: Tensor) -> Tensor:
    """What `like.new_tensor(values)` gives, without waiting for a GPU."""
    if like.is_cpu:
        return like.new_tensor(values)
    return torch.tensor(values, dtype=like.dtype).to(like.device, non_blocking=True)
