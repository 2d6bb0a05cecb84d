"""The grid's policy in torch operations, so that it can be exported.

A date's continuation value is kept as a few terms, each a table over the states times a function of the factors. Those
functions are sums of sigmoids, fitted to `Basis.expected` at simulated factors. So any basis and any model will do.
"""

import math
import warnings
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from plfeedback import PLFeedbackWarning, Policy
from plfeedback.toolkit import Finding, sample_mean
from plfeedback_energy.arrays import Array
from plfeedback_energy.assets.moves import Moves
from plfeedback_energy.deal import AssetProblem
from plfeedback_energy.valuation.budget_lattice import BudgetNodes
from plfeedback_energy.valuation.grid import ValueGrid, grid_of
from plfeedback_energy.valuation.policies import deal_of
from plfeedback_energy.valuation.result import Valuation
from plfeedback_energy.valuation.sample import draw_normals, follow, generator
from plfeedback_energy.valuation.wording import amount

if TYPE_CHECKING:
    from plfeedback import Solution

_SIGMOIDS, _POINTS, _CHECKED_PATHS = 128, 1024, 128
_FEWEST_TERMS, _MOST_TERMS, _NUMBERS = 6, 12, 6e6
_WIDEST = 1.6
"""The shocks of the simulated factors are up to this many times their size, to cover the tails."""
_SETTLED = 14
"""Earlier steps are fitted at the factors of this one, since their own have hardly moved."""
_DAMPING = 1e-5
"""Keeps the fitted weights small enough for float32."""
_HAIR = 2**-21
"""A share of the capacity that float32 cannot round across."""
_TOLERANCE = 0.001
_STREAM = 4
_BY_STEP = "firsts", "box", "slopes", "mixes"


def reported_policy(solution: "Solution") -> Policy | None:
    """The grid's policy, if the run's valuation is of that. It warns if tabulating it has cost much of its value."""
    if (valuation := Valuation.stored(solution)) is None or valuation.policy != "grid":
        return None
    if valuation.rebalancing_period is None:  # Such a stored value is of another grid, so export the network.
        return None
    grid = grid_of(deal := deal_of(solution))
    policy, normals = (
        TabulatedPolicy(cast(AssetProblem, solution.problem), grid),
        draw_normals(deal, _CHECKED_PATHS, 0, 2, _STREAM),
    )
    exact, tabulated = grid.variance_reduced([follow(deal, normals, rule.decide) for rule in (grid, policy)])
    if (loss := sample_mean(exact - tabulated)).value - 2 * loss.stderr > _TOLERANCE * abs(valuation.value):
        lost, reported = (amount(each, valuation.value) for each in (loss.value, valuation.value))
        behind = f"The exported file earns about {lost} less than the reported {reported}."
        warnings.warn(Finding("export_is_behind", behind), PLFeedbackWarning, stacklevel=2)
    return policy


class TabulatedPolicy(Policy):
    """The grid's policy: the allowed move with the best sum of its cash flow and the continuation value."""

    learns = False
    problem: AssetProblem

    def __init__(self, problem: AssetProblem, values: ValueGrid) -> None:
        super().__init__(problem, problem.grid)
        deal, asset, last = values.deal, values.deal.asset, values.states[-1]
        normals = draw_normals(deal, _POINTS, 0, 0, _STREAM) * np.linspace(1, _WIDEST, _POINTS)[:, None]
        factors = follow(deal, normals, lambda step, levels, *_: 0 * levels).factors
        factors *= np.isin(range(factors.shape[2]), deal.model.relevant_factors(has_fees=bool(asset.fixed_amount)))
        nodes = [np.unique(states.levels) for states in values.states[1:]]
        supplies: np.ndarray = np.zeros(1)
        self._spacing, self._budget = 0.0, asset.budget.total if asset.budget else 0.0
        if isinstance(last, BudgetNodes):
            self._spacing = last.spacing
            supplies = last.spacing * np.arange(math.floor((self._budget + asset.opening) / last.spacing) + 2)
        self._nodes, self._layers = 1 + max(map(len, nodes)), len(supplies)
        terms = int(np.clip(_NUMBERS / (deal.steps * self._nodes * self._layers), _FEWEST_TERMS, _MOST_TERMS))

        rows = []
        for n, levels in enumerate(nodes):
            levels = levels.take(range(self._nodes), mode="clip")
            least = levels + (asset.budget.need(n + 1, levels) if asset.budget else 0)
            injected = levels[:, None] + self._budget - np.maximum(supplies, least[:, None])
            fitted = _fitted(values, n, factors[max(n, min(_SETTLED, deal.steps))], levels, injected, terms)
            rows.append(fitted | {"levels": levels, "least": least})
        for name in rows[0]:
            self.register_buffer(name, torch.tensor(np.array([row[name] for row in rows], np.float32)))
        self.register_buffer("firsts", self._nodes * torch.arange(deal.steps))
        self._hair, reach = _HAIR * asset.capacity, np.ptp(asset.move_range)
        self._tie = 4 * self._hair * float(np.abs(deal.model.gas.forward_values).mean())
        self._tries = 1 + max(int((each.searchsorted(each + reach) - range(len(each))).max()) for each in nodes)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        first, box, slopes, mixes = (self.grid.lookup(self.get_buffer(name), t) for name in _BY_STEP)
        allowed, stop = cast(Moves, self.admissible(t, x)), 1 + box.shape[1]
        lowest, highest = allowed.extremes()
        # The value can jump at a node, so both of its sides are tried.
        tried = self._locate(first, allowed.inventory + lowest) + torch.arange(self._tries + 1)
        nodes = self._at("levels", tried.minimum(first + self._nodes - 1)) - allowed.inventory
        moves = allowed.nearest(torch.cat([0 * lowest, lowest, highest, nodes - self._hair, nodes + self._hair], 1))

        # Beyond the factors that were fitted, it decides as at the nearest of them.
        factors = x[:, 1:stop].maximum(box[0]).minimum(box[1])
        inputs = torch.cat([torch.ones_like(lowest), factors], dim=1) @ slopes
        weights = inputs[:, :1].exp() * (inputs[:, 1:].tanh() @ mixes)
        terms = self._read(first, allowed.inventory + moves, x[:, -1:] + moves.relu())
        states = torch.cat([x[:, :1], factors, x[:, stop:]], dim=1)[:, None].expand(-1, moves.shape[1], -1)
        costs = self.problem.stage_cost(t, t.new_tensor(self.grid.dt), states.flatten(0, 1), moves.reshape(-1, 1))
        # Waiting and the flat-out moves win a tie, or rounding would trade dust.
        bonus = self._tie * (torch.arange(moves.shape[1]) < 3)
        return moves.gather(1, ((terms * weights[:, None]).sum(2) - costs.view_as(moves) + bonus).argmax(1, True))

    def decide(self, step: int, levels: Array, factors: Array, injected: Array) -> Array:
        x = torch.tensor(np.column_stack([levels, factors, injected])[:, : self.problem.state_dim], dtype=torch.float32)
        return self(self.grid.times(x)[step], x)[:, 0].double().numpy()

    def _at(self, table: str, nodes: Tensor) -> Tensor:
        """Nodes are counted through all the steps."""
        return self.get_buffer(table).flatten()[nodes]

    def _locate(self, first: Tensor, levels: Tensor) -> Tensor:
        """The cell of each level, by bisection among the nodes from `first`."""
        found, last = torch.zeros_like(levels, dtype=torch.long) + first, first + self._nodes - 2
        for power in reversed(range(self._nodes.bit_length())):
            further = (found + 2**power).minimum(last)
            found = torch.where(self._at("levels", further) <= levels, further, found)
        return found

    def _read(self, first: Tensor, levels: Tensor, injected: Tensor) -> Tensor:
        """`(batch, moves, terms)`: the tables in these states, interpolated as by the grid's `stencil`."""
        cell, terms = self._locate(first, levels), self.get_buffer("terms").flatten(0, 2)
        low, high = self._at("levels", cell), self._at("levels", cell + 1)
        across = ((levels - low) / (high - low).clamp(min=self._hair)).clamp(0, 1)
        if self._layers == 1:
            return torch.lerp(terms[cell], terms[cell + 1], across[..., None])
        least, shares, found = (self._at("least", cell), self._at("least", cell + 1)), (1 - across, across), []
        supply = (levels + self._budget - injected).maximum(torch.lerp(*least, across))
        for k in range(2):
            read = supply - (least[1 - k] - supply).relu() * shares[1 - k] / shares[k].clamp(min=1e-6)
            layer = (read.maximum(least[k]) / self._spacing).floor().clamp(0, self._layers - 2)
            below, place = (layer * self._spacing).maximum(least[k]), (cell + k) * self._layers + layer.long()
            along = ((read - below) / ((layer + 1) * self._spacing - below).clamp(min=self._hair)).clamp(0, 1)
            found.append(torch.lerp(terms[place], terms[place + 1], along[..., None]))
        return torch.lerp(found[0], found[1], across[..., None])


def _fitted(grid: ValueGrid, step: int, factors: Array, levels: Array, injected: Array, terms: int) -> dict[str, Array]:
    """A step's continuation value, at `(nodes,)` levels and `(nodes, layers)` injections so far."""
    deal, values = grid.deal, grid.values(step + 1).astype(float)
    values -= values.mean(0)  # Only differences between states decide a move.
    weights, prices = grid.basis.expected(step + 1, factors, deal.decisions.dt), deal.model.price(step, factors)
    inputs, slopes = np.column_stack([np.ones(len(factors)), factors]), _sigmoids(factors, prices)
    # An exponential takes out the value's growth with prices. Far points count for little: the basis is poor there.
    ranges = np.ptp(values[[0, len(values) // 2, -1]] @ weights, axis=0)
    sizes = ranges + deal.asset.capacity * np.abs(prices).mean() / 10
    growth, leverage = np.linalg.lstsq(inputs, np.log(sizes))[0], (inputs * np.linalg.pinv(inputs).T).sum(1)
    trust = (1 + leverage / leverage.mean()) ** -2
    left, singular, right = np.linalg.svd(np.tanh(inputs @ slopes) * trust[:, None], full_matrices=False)
    inverse = singular / (singular**2 + (_DAMPING * singular[0]) ** 2)
    by_state = values @ (weights * (trust / np.exp(inputs @ growth)) @ left)
    stencil = grid.states[step + 1].stencil(np.broadcast_to(levels[:, None], injected.shape), injected)
    table = np.sum([by_state[states] * shares[..., None] for states, shares in stencil], axis=0)
    # The terms are the principal components of the changes from each state to the next.
    changes = np.vstack([np.diff(table, axis=axis).reshape(-1, _SIGMOIDS) for axis in (0, 1)]) * singular * inverse
    main = np.linalg.eigh(changes.T @ changes)[1][:, -terms:]
    box, mixes = np.array([factors.min(0), factors.max(0)]), right.T * inverse @ main
    return {"box": box, "slopes": np.column_stack([growth, slopes]), "mixes": mixes, "terms": table @ main}


def _sigmoids(factors: Array, prices: Array) -> Array:
    """`(1 + factors, sigmoids)` offsets and slopes. A third follow the price, along which the value bends most."""
    random, centred = generator(0, 1, _STREAM), factors - factors.mean(0)
    targets = random.standard_normal((len(factors), _SIGMOIDS))
    targets[:, ::3] = prices.argsort().argsort()[:, None]
    ways = np.linalg.lstsq(centred, targets, rcond=1e-6)[0]
    ways *= random.uniform(0.1, 1, _SIGMOIDS) / (centred @ ways).std(0).clip(min=1e-30)
    places = np.linspace(0, len(factors) - 1, _SIGMOIDS).astype(int)
    return np.vstack([-np.sort(factors @ ways, axis=0)[places, range(_SIGMOIDS)], ways])
