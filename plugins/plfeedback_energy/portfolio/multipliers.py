"""Searches for the multipliers that make the relaxation least. A poor search loosens the bound, and cannot break it.

The relaxation is convex in them, and its slope is the expected imbalance between the hub's moves and the parts'.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from plfeedback_energy.arrays import Array
from plfeedback_energy.portfolio.relaxation import Multipliers, Relaxation
from plfeedback_energy.prices.base import PriceModel
from plfeedback_energy.valuation.states import sparse_rows

_NODES = 41
_ROUNDS, _FEWEST_ROUNDS, _WORK = 150, 40, 8e8
_RATE = 0.03
_DAYS_BETWEEN_KNOTS = {10_000: 1.0, 48: 0.3, 12: 0.1, 3: 0.03}
"""The price is a sum of broken lines in time. Each has a share of the learning rate."""
_BUMPS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])


class PriceOfLimits:
    """Multipliers for every step. The price is the spot price times a smooth function of the factors."""

    def __init__(self, relaxation: Relaxation, model: PriceModel) -> None:
        self._model, steps = model, model.decisions.steps
        self._names = [model.factor_names[k] for k in model.relevant_factors(has_fees=False)]
        self._deviation = max(np.abs(model.scan(2)).max() / 3, 1e-3)
        lines, dates = [], np.arange(steps)[:, None]
        for days, share in _DAYS_BETWEEN_KNOTS.items():
            lines.append(share * (1 - np.abs(dates - np.arange(0, steps - 1 + days, days)) / days).clip(min=0))
        self._lines = torch.from_numpy(np.hstack(lines))
        count = self.features(0, np.zeros((1, len(model.factor_names))), model.factor_names).shape[1]
        shapes = (self._lines.shape[1], count), (2,), (len(relaxation.contracts),)
        self.weights = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]

    def features(self, step: int, factors: Array, names: tuple[str, ...]) -> Array:
        """`(points, any)`. The first few can cancel the shape of the curve and the swings of the price."""
        read, values = factors[:, [names.index(name) for name in self._names]], self._model.forward_values
        calm = np.column_stack([np.ones(len(read)), np.exp(-read.sum(1)), np.exp(-read[:, 1:].sum(1))])
        bumps = np.exp(-((read[:, :1] / self._deviation - _BUMPS) ** 2) / 2)
        calm = calm[:, : 1 + len(self._names)]
        return np.hstack([calm[:, :1], calm[:, 1:] - 1, calm * (values.mean() / values[step] - 1), 0.3 * bumps])

    def __call__(self, steps: slice, prices: Tensor, features: Tensor) -> Multipliers:
        """At `(steps, points)` spot prices, which have `(steps, points, any)` features."""
        (by_knot, spread, cycles), typical = self.weights, float(self._model.forward_values.mean())
        price = prices * (features @ (self._lines[steps] @ by_knot)[..., None])[..., 0]
        fixed = typical * torch.from_numpy(self._model.discounts[steps, None])
        return Multipliers(price, 0.05 * (spread[0] * fixed + spread[1] * prices), 0.3 * typical * cycles)


def searched(relaxation: Relaxation, model: PriceModel) -> PriceOfLimits:
    """The best that Adam meets on a rough grid. It starts from none, where the hub is idle and each part is alone."""
    found, grid = PriceOfLimits(relaxation, model), _RoughGrid(relaxation, model)
    prices = torch.tensor(np.array([model.price(n, points) for n, points in enumerate(grid.points)]))
    features = torch.tensor(np.array([found.features(n, at, model.factor_names) for n, at in enumerate(grid.points)]))
    rounds = int(np.clip(_WORK / (prices.numel() * len(relaxation.contracts) * _NODES), _FEWEST_ROUNDS, _ROUNDS))
    optimizer, least, best = torch.optim.Adam(found.weights, betas=(0.7, 0.95)), np.inf, []
    for done in range(rounds):
        multipliers = found(slice(None), prices, features)
        costs, revenues = relaxation.unit_prices(slice(None), prices, multipliers)
        value, rises, falls = grid.solved(*(each.detach().float().numpy() for each in (costs, revenues)))
        if (value := value + (refund := relaxation.refund(multipliers)).item()) < least:
            least, best = value, [each.detach().clone() for each in found.weights]
        optimizer.zero_grad()
        ((revenues * torch.from_numpy(falls) - costs * torch.from_numpy(rises)).sum() + refund).backward()
        optimizer.param_groups[0]["lr"] = _RATE * (1 - done / rounds) ** 2
        optimizer.step()
        for signed in found.weights[1:]:
            signed.detach().clamp_(min=0)
    found.weights = best
    return found


class _RoughGrid:
    """Dynamic programming for all the contracts at once, on few nodes, where each waits or moves flat out."""

    def __init__(self, relaxation: Relaxation, model: PriceModel) -> None:
        basis, decisions, contracts = model.basis(0.0, coarse=True), model.decisions, relaxation.contracts
        self.points, self._copies = [basis.grid(n) for n in range(decisions.steps)], relaxation.copies
        identity = np.eye(len(self.points[0]))
        self._means = [basis.stepped_back(n + 1, identity).astype(np.float32) for n in range(decisions.steps)]
        for means in self._means:
            means[np.abs(means) < 1e-10] = 0  # Denormal numbers are slow.
        self._today = basis.expected(0, np.zeros((1, len(model.factor_names))), decisions.times[0])[:, 0]
        ends = np.array([[(union[0][0], union[-1][1]) for union in each.feasible] for each in contracts])
        low, high = ends.T[..., None]
        levels, firsts = low + (high - low) * np.linspace(0, 1, _NODES), _NODES * np.arange(len(contracts))[:, None]
        self._final = (levels[-1] * [[each.final_value] for each in contracts]).astype(np.float32)[..., None]
        self._steps = list[csr_array]()
        for n in range(decisions.steps):
            pairs = list(zip(contracts, levels[n], strict=True))
            landings = np.stack([each.at[n].ends(own) for each, own in pairs], axis=1).clip(low[n + 1], high[n + 1])
            moves = landings - [each.kept[n] * own for each, own in pairs]
            holding = np.broadcast_to([each.holding_costs[n] * own for each, own in pairs], moves.shape)
            place = (landings - low[n + 1]) / (high - low)[n + 1].clip(min=1e-300) * (_NODES - 1)
            below = place.astype(int).clip(0, _NODES - 2)
            nodes, share, count = (firsts + below).ravel(), (place - below).ravel(), firsts.size * _NODES
            # Rows give each move's Q-value from the continuation values, the costs, the revenues and a row of ones.
            paid = (count + firsts // _NODES + len(contracts) * (moves < 0)).ravel()
            columns, entries = [nodes, nodes + 1, paid, count + 2 * len(contracts)], [1 - share, share]
            matrix = sparse_rows(columns, [*entries, -moves.ravel(), -holding.ravel()], count + 2 * len(contracts) + 1)
            self._steps.append(matrix.astype(np.float32))

    def solved(self, costs: Array, revenues: Array) -> tuple[float, Array, Array]:
        """The sum of the values. Then each contract's expected rises and falls, on each step at each point."""
        (_, count, points), choices = costs.shape, []
        values, ones = np.repeat(self._final, points, axis=2).reshape(-1, points), np.ones((1, points), np.float32)
        for n in reversed(range(len(costs))):
            extended = np.vstack([values @ self._means[n], costs[n], revenues[n], ones])
            down, idle, up = (self._steps[n] @ extended).reshape(3, -1, points)
            values = np.maximum(np.maximum(down, idle), up)
            is_idle, is_up = idle == values, up == values
            choices.append(np.packbits([~(is_idle | is_up), is_idle, is_up & ~is_idle], axis=-1))
        mass, flows = np.zeros_like(values), []
        mass[::_NODES] = np.outer(self._copies, self._today)
        value = float(np.sum(mass * values, dtype=float))
        for matrix, means, chosen in zip(self._steps, self._means, reversed(choices), strict=True):
            reached = matrix.T @ (np.unpackbits(chosen, axis=-1, count=points) * mass).reshape(-1, points)
            flows.append(reached[len(mass) : -1].copy())
            mass = reached[: len(mass)] @ means.T
            mass[np.abs(mass) < 1e-15] = 0
        return value, -np.array(flows)[:, :count], np.array(flows)[:, count:]
