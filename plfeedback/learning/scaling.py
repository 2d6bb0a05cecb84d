"""Finds the units of a problem from pilot paths, so that one learning rate suits all problems."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from plfeedback.base.precision import like, precise
from plfeedback.learning.criterion import Criterion, ProblemObjective
from plfeedback.model.controls import gradient_obstacle
from plfeedback.model.discrete_controls import trial_outputs
from plfeedback.model.policy import memory_width, offsets
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.family.joint import Joint
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.rollout import Paths, along
from plfeedback.simulation.simulator import Simulator

_MISMATCH = 3.0
"""A scale is changed during training only when it is wrong by more than this factor."""
_MANY, _NOTICEABLE = 0.05, 0.5
"""Shares: of the states that must leave a feature's limits to move them, and of a typical cost that a unit changes."""
_ECHO_PATHS, _ECHO_STEPS = 32, 8
_SEARCH_FACTOR, _SEARCH_MOVES = 3.0, 30


def mean_and_spread(
    values: Tensor, weights: Tensor | None = None, *, so_far: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """What standardises the columns of a network's `(..., inputs)` inputs, in float64. Every spread is positive.

    Rows that are not finite are left out. A column that does not vary is measured by its size.

    Args:
        weights: Of the rows, in a shape that broadcasts to `(...)`.
        so_far: The mean and the spread to keep where the values say nothing. By default, 0 and 1.
    """
    values, weights = precise(values), torch.ones(()) if weights is None else weights
    mean, spread = map(precise, so_far or (torch.zeros(values.shape[-1]), torch.ones(values.shape[-1])))
    if not (kept := values.isfinite().all(-1)).any():
        return mean, spread
    values, weights = values[kept], precise(weights).expand(kept.shape)[kept]
    mean = weights @ values / weights.sum()
    deviation = (weights @ (values - mean).square() / weights.sum()).sqrt()
    varies = deviation > 1e-6 * mean.abs() + 1e-30
    return mean, torch.where(varies, deviation, torch.where(mean != 0, mean.abs(), spread))


def scaler_of(simulator: Simulator, pilot: Batch, criterion: Criterion | None = None) -> "Scaler | None":
    """`None` for a policy that reads the state in the problem's own units."""
    return Scaler(simulator, policy, pilot, criterion) if isinstance(policy := simulator.policy, ScaledPolicy) else None


class Scaler:
    """Sets the input and output scales of a simulator's network, using one pilot batch."""

    def __init__(
        self, simulator: Simulator, policy: ScaledPolicy, pilot: Batch, criterion: Criterion | None = None
    ) -> None:
        self._simulator, self._policy, self._pilot, self._last = simulator, policy, pilot, policy.output_layer
        self._criterion = criterion or ProblemObjective()

    @property
    def has_bounds(self) -> bool:
        return bool((self._policy.open_sides < 2).any())

    def centre(self) -> None:
        """Put the controls at the centre of their set, and standardise the features along the paths that follow."""
        self._last.data.zero_()
        self._policy.set_input_scale(*self._feature_scale(), keep_function=False)

    def calibrate(self, is_unstable: Callable[[Simulator, Batch], object]) -> None:
        """Scale an untrained network, and move its last layer a first step downhill.

        Args:
            is_unstable: Says whether the scheme blows up along a batch's paths.
        """
        policy, drawn = self._policy, self._last.detach().clone()
        self._last.data.zero_()
        for index in (policy.open_sides == 1).nonzero().flatten().tolist():
            self._find_level(index, is_unstable)
        self.centre()
        self._descend(drawn)
        # The controls now move states that were still, so their spread can be measured.
        policy.set_input_scale(*self._feature_scale(), keep_function=True)
        # A little of the random start keeps the outputs off zero, where a norm or a square root has no gradient.
        self._last.data.add_(drawn, alpha=0.01)

    def calibrate_without_gradients(self, visited: Callable[[], Paths | None]) -> None:
        """Scale an untrained network from costs alone. It starts at the centre of the control set.

        Args:
            visited: Gives the paths that training will learn from.
        """
        policy, drawn = self._policy, self._last.detach().clone()
        self._last.data.zero_()
        for index in policy.open_sides.nonzero().flatten().tolist():
            # An amount may matter under only one option of a choice, as the size of an order does. So try each.
            for outputs in trial_outputs(policy.problem.controls):
                self._last.data[..., outputs.nonzero()[:, 0], -1] = 1.0
                is_found = self._find_reach(index) if policy.open_sides[index] == 2 else self._find_level(index, None)
                self._last.data.zero_()
                if is_found:
                    break
        policy.set_input_scale(*self._feature_scale(visited()), keep_function=False)
        self._last.data.add_(drawn, alpha=0.01)

    def refresh(self, paths: Paths | None = None) -> bool:
        """Correct scales that training has left far behind, without changing the policy. Says whether any was."""
        policy = self._policy
        if policy.feature_limits is not None:  # They follow the states that training reaches.
            self.stop_extrapolating(policy.feature_limits)
        paths = paths or self._simulator.paths(self._pilot, record=True)
        mean, spread = self._feature_scale(paths)
        inputs_off = _far_from_one(spread * policy.input_gain) | (
            (mean - policy.input_shift).abs() > _MISMATCH * spread
        )
        size = _rms(along(paths, policy.raw, policy))
        unit = self._unit_for(size).clamp(policy.output_unit / 30, policy.output_unit * 30)
        outputs_off = _far_from_one(unit / policy.output_unit) & (policy.open_sides.to(unit.device) != 1)
        if not (inputs_off.any() or outputs_off.any()):
            return False
        policy.set_input_scale(mean, spread, keep_function=True)
        policy.set_output_unit(torch.where(outputs_off, unit, policy.output_unit))
        return True

    def feature_range(self) -> Tensor:
        """The least and the greatest of each feature on the pilot's paths."""
        features = self._features()
        return torch.stack(features.nan_to_num(0.0).aminmax(dim=0))

    def stop_extrapolating(self, limits: Tensor) -> None:
        """Clamp the features to these limits, so that a path which runs away cannot drive the network's output with it.

        Where many of the pilot's states lie beyond a feature's limits, training has moved on, and those limits follow.
        """
        policy = self._policy
        features = self._features()
        beyond = ((features < limits[0]) | (features > limits[1])).float().mean(0)
        limits = torch.where(beyond > _MANY, self.feature_range(), limits)
        policy.feature_limits = limits if policy.feature_limits is None else policy.feature_limits.copy_(limits)

    def _unit_for(self, size: Tensor) -> Tensor:
        """An output into a bounded set keeps the unit 1, unless the useful controls fill under a tenth of that."""
        bounded = self._policy.open_sides.to(size.device) == 0
        return torch.where(bounded, (10 * size).clamp(max=1.0), size)

    def _cost(self) -> float:
        costs = self._criterion.costs(self._simulator, self._pilot)
        is_finite = all(each.isfinite().all() for each in costs.values())
        cost = self._criterion.merit(self._simulator.problem, costs).item() if is_finite else math.inf
        return cost if math.isfinite(cost) else math.inf

    def _features(self, paths: Paths | None = None) -> Tensor:
        return along(paths or self._simulator.paths(self._pilot, record=True), self._policy._unscaled, self._policy)

    def _feature_scale(self, paths: Paths | None = None) -> tuple[Tensor, Tensor]:
        so_far = (self._policy.input_shift, 1 / self._policy.input_gain)
        mean, spread = mean_and_spread(self._features(paths), so_far=so_far)
        mean, spread = like(mean, self._last), like(spread, self._last)
        return mean, spread.maximum(self._echo(paths)) if isinstance(self._simulator.problem, Joint) else spread

    @torch.no_grad()
    def _echo(self, paths: Paths | None) -> Tensor:
        """How far each feature moves in the next few steps, when one date's outputs move by their unit.

        A feature that the control sets, such as an order on its way, hardly varies under a steady policy. Scaled by
        that spread, a small weight would feed the control back into itself with a gain above one. Only a family is
        scaled so. It must train all its members to the end, and one that oscillates spoils the gradient for the rest.
        """
        simulator, policy = self._simulator, self._policy
        if memory_width(policy) or gradient_obstacle(simulator.problem.controls):
            return self._last.new_zeros(())
        pilot, paths = simulator.on_device(self._pilot), paths or simulator.paths(self._pilot, record=True)
        first, rows = len(paths.controls) // 2, min(_ECHO_PATHS, len(pilot.initial), paths.states.shape[1])
        batch = Batch(paths.states[first, :rows], pilot.noise[first : first + _ECHO_STEPS, :rows])
        move, date = offsets(1.0, batch.initial, policy.output_dim) * policy.output_unit, paths.times[first]

        def disturbed(t: Tensor, x: Tensor) -> Tensor:
            return policy.control(t, x, policy.raw(t, x) + (t == date) * move)

        own, other = (simulator.eager_paths(batch, each, record=True, first=first) for each in (None, disturbed))
        moves = [policy.features(t, x) - policy.features(t, y) for t, x, y in zip(*own[:2], other.states, strict=True)]
        return torch.stack(moves).abs().mean(1).amax(0).nan_to_num(0.0, 0.0, 0.0)

    def _find_level(self, index: int, is_unstable: Callable[[Simulator, Batch], object] | None) -> bool:
        """Search for the unit of an output with one bound, and say whether there is a best one.

        A zero output gives a control log 2 units from that bound. So take the largest unit that costs about the least.
        """
        units = [4.0**power for power in range(-15, 21)]
        costs = []
        for unit in units:
            self._policy.output_unit[index] = unit
            costs.append(self._cost())
        chosen = _largest_good(costs)
        # A cost that rises with the unit and then falls again may fall only because the scheme has gone unstable.
        hump = next((n for n in range(1, chosen) if costs[n] > _tolerance(costs[:n])), None)
        if hump is not None and is_unstable:
            self._policy.output_unit[index] = units[chosen]
            if is_unstable(self._simulator, self._pilot):
                chosen = _largest_good(costs[:hump])
        self._policy.output_unit[index] = units[chosen] if chosen < len(units) - 1 else 1.0
        return chosen < len(units) - 1

    def _find_reach(self, index: int) -> bool:
        """On a whole line, the unit is the least constant control that changes a typical path's cost noticeably."""
        base = self._simulator.paths(self._pilot).costs
        enough = _NOTICEABLE * (base.abs().nanmedian() + (base - base.nanmedian()).abs().nanmedian())
        if not self._criterion.is_the_objective:  # Doing nothing may cost nothing but the price of a limit.
            enough += _NOTICEABLE * abs(self._cost() - self._simulator.problem.objective(base).item())
        self._last.data[..., index, -1] = 1.0
        for power in range(-30, 41):
            self._policy.output_unit[index] = 2.0**power
            if not (self._simulator.paths(self._pilot).costs - base).abs().mean() <= enough:
                return True
        self._policy.output_unit[index] = 1.0
        return False

    def _descend(self, drawn: Tensor) -> None:
        """For each output, search along its gradient for the best size. That size is the output's unit."""
        policy, last = self._policy, self._last
        paths = self._simulator.paths(self._pilot, record=True)
        loss = self._criterion.differentiable(self._simulator, self._pilot)
        gradient = torch.autograd.grad(loss, last, allow_unused=True)[0] if loss.requires_grad else None
        gradient = torch.zeros_like(last) if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)
        steepest = _by_output(gradient.abs()).amax(1, keepdim=True)
        last.data.copy_(torch.where(steepest > 0, -gradient / steepest, drawn))
        direction = last.detach() / _rms(along(paths, policy.raw, policy)).clamp(min=1e-30).unsqueeze(1)
        slopes = _by_output(precise(gradient) * direction.cpu()).sum(1).abs().tolist()
        last.data.zero_()

        cost_scale = (paths.costs.mean().abs() + paths.costs.std(correction=0)).item()
        best, sizes = self._cost(), policy.output_unit.clone()
        for index, (slope, sides) in enumerate(zip(slopes, policy.open_sides.tolist(), strict=True)):

            def cost_at(size: float, index: int = index) -> float:
                last.data[..., index, :] = size * direction[..., index, :]
                return self._cost()

            limit = (1.0, policy.output_unit[index].item(), math.inf)[sides]
            # Many unbounded outputs share the cost, and a nearer guess saves half of their searches.
            share = cost_scale / len(slopes) if sides == 2 and len(slopes) > 8 else cost_scale
            guess = min(share / slope if slope > 0 and 0 < cost_scale < math.inf else 1.0, limit)
            size, cost = _line_search(cost_at, best, guess, limit)
            cost_at(size)
            best = cost
            if size > 0 and sides != 1:
                sizes[index] = size
        policy.set_output_unit(torch.where(policy.open_sides.to(sizes.device) == 1, sizes, self._unit_for(sizes)))


def _tolerance(costs: list[float]) -> float:
    return min(costs) + 0.1 * max(costs[0] - min(costs), 0.1 * abs(min(costs)))


def _largest_good(costs: list[float]) -> int:
    tolerance = _tolerance(costs)
    return max((n for n, cost in enumerate(costs) if cost <= tolerance), default=len(costs) - 1)


def _line_search(cost_at: Callable[[float], float], base: float, guess: float, limit: float) -> tuple[float, float]:
    """A step up to `limit` that lowers the cost from `base`, within a factor of the best, and its cost; or 0."""
    size, cost = guess, cost_at(guess)
    for factor in (1 / _SEARCH_FACTOR, _SEARCH_FACTOR):
        for _ in range(_SEARCH_MOVES):
            if size * factor > limit:
                break
            trial = cost_at(size * factor)
            if trial >= cost and (cost <= base or factor > 1):
                break
            size, cost = size * factor, trial
    # A gain that float32 cannot resolve says nothing about the scale.
    return (size, cost) if cost < base - 1e-6 * abs(base) else (0.0, base)


def _by_output(layer: Tensor) -> Tensor:
    return layer.movedim(-2, 0).flatten(1)


def _rms(values: Tensor) -> Tensor:
    return like(precise(values).nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt(), values)


def _far_from_one(ratio: Tensor) -> Tensor:
    return (ratio > _MISMATCH) | (ratio < 1 / _MISMATCH)
