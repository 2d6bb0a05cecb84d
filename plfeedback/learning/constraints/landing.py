"""Moves a trained policy onto its limits, on many more held-out paths than a batch has.

Training leaves each level a little to one side. At an optimum, any small move changes the cost by the price times the
change in the level. So the shortest move that lands on the limits is as good as any, and Newton's method finds it.
"""

import copy
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from plfeedback.base.errors import TrainingError
from plfeedback.base.means import ROUNDING, mean_and_stderr
from plfeedback.base.precision import precise
from plfeedback.learning.constraints.criterion import Constrained, gradient_of, objective_of, trained_weights
from plfeedback.learning.constraints.multipliers import Multiplier, OnChance, tail_of
from plfeedback.model.constraints import Always
from plfeedback.model.policy import Policy
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.constrained import channel, limits_of, outcomes_of
from plfeedback.simulation.modes import Weights, restoring, weights_of
from plfeedback.simulation.paths import Batch, Stream, derive_seed
from plfeedback.simulation.rollout import along
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs

_AIM, _LEEWAY = 2.0, 0.5
"""In standard errors: how far inside its limit a level is put, and how far from there it may end."""
_NEAR = 0.25
"""In a multiplier's units. A limit with more slack than this does not bind."""
_ROUNDS, _NEWTON_STEPS = 8, 60
_WORST_PATHS, _FEWEST_FOR_SLOPES, _PATHS_FOR_SLOPES = 64, 2000, 1 << 15
_TAILS, _CLEARANCE = 1.5, 3e-4
"""The worst margin must clear zero by this multiple of the sample's tail, and by this share of its unit."""
_LONGEST_MOVE, _DIFFERENCE = 0.1, 0.05
"""Of the weights; and of an output, as a share of its size, where a difference stands in for a gradient."""


class Standing(NamedTuple):
    """Where a policy stands. Of two, the lesser is the better."""

    shortfall: float
    """Over all limits, in their units. Zero if each is met, with room for the sample's error."""
    cost: float
    misses: dict[str, float]
    """For each level that binds or is broken: by how much it must fall, or if negative, by how much it may rise."""
    floors: dict[str, Tensor]
    """For each `Always`: the `(dates, k)` margins that the worst paths must have."""
    worst: Batch | None
    is_settled: bool
    slack: dict[str, float]
    """The levels that are too far inside their limits to have a price, and how far."""


class Landing:
    """Judges and moves the policy of a simulator, on one sample.

    Args:
        batches: Independent of one another.
        is_smooth: Whether the pathwise gradient holds. If not, only the outputs' biases move, by central differences.
    """

    def __init__(
        self, simulator: Simulator, criterion: Constrained, batches: list[Batch], *, is_smooth: bool = True
    ) -> None:
        self._simulator, self._criterion, self._batches, self._is_smooth = simulator, criterion, batches, is_smooth
        self._policy, self._limits = cast(Policy, simulator.policy), limits_of(simulator.problem)

    @classmethod
    def on_many_paths(cls, simulator: Simulator, criterion: Constrained, seed: int, *, is_smooth: bool) -> "Landing":
        source, effort = simulator.path_source(), simulator.effort
        numbers = outcomes_of(simulator).simulator.backend.affordable(effort.numbers_fast // 32, slowdown=8)
        paths = source.paths_within(numbers, 256, max(effort.most_paths // 8, 256))
        draws = source.held_out(paths, derive_seed(seed, Stream.LANDING), is_mean=simulator.problem.objective.is_mean)
        batches = [simulator.on_device(draw()) for draw in draws[: None if source.is_random else 1]]
        return cls(simulator, criterion, batches, is_smooth=is_smooth)

    def standing(self, binding: Collection[str] = ()) -> Standing:
        """Limits that are named as `binding` are taken to bind, however much slack they have."""
        costs, levels, least, worst = [], [], [], []
        for batch in self._batches:
            found = self._criterion.finite_costs(self._simulator, batch)
            costs.append(objective_of(self._simulator.problem, found))
            levels.append({name: _moments(each.levels(found[channel(name)])) for name, each in self._limits.items()})
            margins = {name: found[channel(name)] for name, each in self._limits.items() if each.kind is Always}
            least.append({name: _least(each, 8).values for name, each in margins.items()})
            scaled = [(each / self._multiplier(name).unit).flatten(1).amin(1) for name, each in margins.items()]
            worst += [batch.rows(_least(each, _WORST_PATHS).indices) for each in scaled]
        shortfall, misses, floors, is_settled, slack = 0.0, {}, {}, True, {}
        for name, limit in self._limits.items():
            unit = self._multiplier(name).unit
            if limit.kind is Always:
                margins = torch.cat([each[name] for each in least])  # type: ignore[assignment]
                short, floors[name] = self._of_always(cast(Tensor, margins), unit)
                if (cast(Tensor, margins) > 2 * floors[name] + unit).all():
                    slack[name] = cast(Tensor, margins).min().item()
            else:
                miss, stderr = self._of_a_mean(name, torch.stack([each[name] for each in levels]))
                short = max(miss - _LEEWAY * stderr, 0.0) / unit.item()
                if miss < -_NEAR * unit.item() - 2 * stderr:
                    slack[name] = -miss
                if name in binding or name not in slack:
                    misses[name], is_settled = miss, is_settled and abs(miss) <= _LEEWAY * stderr
            shortfall += short
        cost, joined = torch.stack(costs).mean().item(), Batch.joined(worst) if worst else None
        return Standing(shortfall, cost, misses, floors, joined, is_settled and not shortfall, slack)

    def _of_a_mean(self, name: str, moments: Tensor) -> tuple[float, float]:
        """How far the level is from its aim, and its standard error, from each batch's mean, variance and size."""
        limit, (means, variances, sizes) = self._limits[name], moments.T
        level, plain = (means @ sizes / sizes.sum()).item(), (variances.mean() / sizes.sum()).sqrt().item()
        # A few batches may agree by luck.
        stderr = max(mean_and_stderr(means)[1].item(), 0.3 * plain) if len(means) > 1 else plain
        stderr = max(stderr, 3 * ROUNDING * (abs(level) + self._multiplier(name).unit.item()))
        if isinstance(self._multiplier(name), OnChance):  # On few paths, the aim must still allow some to fail.
            stderr = min(stderr, (1 - limit.bound) / (2 * _AIM))
        return limit.sign * (level - limit.bound) + _AIM * stderr, stderr

    def _of_always(self, least: Tensor, unit: Tensor) -> tuple[float, Tensor]:
        floor = _TAILS * tail_of(least.amin(1)) + _CLEARANCE * unit
        return ((floor / 2 - least.amin(0)) / unit).max().relu().item(), floor

    def _multiplier(self, name: str) -> Multiplier:
        return self._criterion.multipliers[name]

    def land(self, weights: Weights, binding: Collection[str] = ()) -> tuple[Standing, Weights]:
        """The best of a few moves from these weights, or of none. The policy is left with the last."""
        self._policy.load_state_dict(weights)
        best = (standing := self.standing(binding)), weights
        for _ in range(_ROUNDS):
            if standing.is_settled or not self._move(standing):
                break
            try:
                standing = self.standing(binding)
            except TrainingError:
                break
            if standing[:2] < best[0][:2]:
                best = standing, weights_of(self._policy)
        return best

    @torch.no_grad()
    def _move(self, standing: Standing) -> bool:
        """Newton's steps on a few of the paths, which stand for the rest. Says whether the weights moved."""
        simulator, weights = self._simulator, trained_weights(self._simulator)
        enough = self._batches[: 1 + _FEWEST_FOR_SLOPES // len(self._batches[0].initial)]
        some, outcomes = Batch.joined(enough).first(_PATHS_FOR_SLOPES), partial(self._criterion.costs, simulator)
        rows = [self._row(some, outcomes(some), self._smooth_level(name)) for name in standing.misses]
        residuals = torch.tensor([*standing.misses.values()], dtype=torch.float64)
        longest = _LONGEST_MOVE if self._is_smooth else 4 * self._differences().norm().item()
        for number in range(_NEWTON_STEPS if self._is_smooth else 2):
            worst = outcomes(standing.worst) if standing.worst else {}
            breaches = [each for name in standing.floors if (each := self._breach(name, standing, worst))]
            if not (breaches or residuals.any()):
                return number > 0
            slopes = torch.stack(rows + [row for row, _ in breaches])
            wanted = torch.cat([residuals, *(breach[None] for _, breach in breaches)])
            lengths = slopes.norm(dim=1).clamp(min=1e-300)
            move = torch.linalg.pinv(slopes / lengths[:, None], rtol=1e-2) @ (wanted / lengths)
            if not 0 < (length := move.norm().item()) < torch.inf:
                return number > 0
            parts = (move * min(longest / length, 1.0)).split([each.numel() for each in weights])
            torch._foreach_sub_(weights, [part.view_as(w).to(w) for part, w in zip(parts, weights, strict=True)])
            residuals = torch.zeros_like(residuals)
        return True

    def _smooth_level(self, name: str) -> Callable[[Costs], Tensor]:
        multiplier: Any = copy.copy(self._multiplier(name))
        if isinstance(multiplier, OnChance):  # More paths then share in the gradient.
            multiplier.width = 3 * multiplier.width
        return lambda costs: multiplier.smooth_excess(self._limits[name], costs[channel(name)])

    def _breach(self, name: str, standing: Standing, worst: Costs) -> tuple[Tensor, Tensor] | None:
        """The gradient and the size of what the worst paths lack, unless that is little."""

        def lacking(costs: Costs) -> Tensor:
            return ((standing.floors[name] - costs[channel(name)]) / self._multiplier(name).unit).relu().norm()

        if (worst[channel(name)] >= 0.7 * standing.floors[name]).all():
            return None
        return self._row(cast(Batch, standing.worst), worst, lacking), lacking(worst)

    def _row(self, batch: Batch, costs: Costs, function: Callable[[Costs], Tensor]) -> Tensor:
        """The gradient of a function of these paths' outcomes, as one vector."""
        if self._is_smooth:
            return precise(torch.cat([each.flatten() for each in gradient_of(self._simulator, batch, costs, function)]))
        last, outcomes = cast(ScaledPolicy, self._policy).output_layer, partial(self._criterion.costs, self._simulator)
        slopes, copies = torch.zeros_like(last), last[..., 0, 0].numel()
        for output, step in enumerate(self._differences().tolist()):
            for sign in (1, -1):
                with restoring([last]):
                    last.data[..., output, -1] += sign * step
                    slopes[..., output, -1] += sign * function(outcomes(batch)).item() / (2 * step * copies)
        rows = [slopes if each is last else torch.zeros_like(each) for each in trained_weights(self._simulator)]
        return precise(torch.cat([each.flatten() for each in rows]))

    def _differences(self) -> Tensor:
        policy, paths = (
            cast(ScaledPolicy, self._policy),
            self._simulator.paths(self._batches[0].first(256), record=True),
        )
        return _DIFFERENCE * (along(paths, policy.raw) / policy.output_unit).abs().median(0).values.clamp(min=1.0)


def _moments(values: Tensor) -> Tensor:
    return torch.stack([values.mean(), values.var(correction=0), values.new_tensor(len(values))])


def _least(values: Tensor, count: int) -> Any:
    return values.topk(min(count, len(values)), dim=0, largest=False)
