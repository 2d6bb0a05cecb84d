"""What training minimises under side constraints: the problem's objective, and each constraint at its price."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from plfeedback.base.devices import is_seen_to_fail
from plfeedback.base.errors import TrainingError
from plfeedback.base.precision import cost_dtype
from plfeedback.checks.diagnosis import finite_costs
from plfeedback.learning.constraints.multipliers import MULTIPLIERS, Mean, Multiplier, OnChance, OnExpectation
from plfeedback.learning.criterion import Criterion
from plfeedback.learning.gradients import norm_of
from plfeedback.learning.scaling import scaler_of
from plfeedback.model.policy import Policy, memory_width
from plfeedback.model.problem import Problem
from plfeedback.policies.flags import flagged
from plfeedback.simulation.constrained import Limit, channel, limits_of, outcomes_of, total_of
from plfeedback.simulation.modes import is_rounded, restoring
from plfeedback.simulation.paths import Batch, wave
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs

_SLOPES_EVERY, _NUDGE = 50, 0.1
_OTHER_UNITS = 100.0
"""An earlier multiplier that is further than this factor from the guess is of a problem in other units."""
_PACE_OF_LOOKAHEAD = 0.25
"""Its policy answers a new price only once its critic has learned it."""
_SCAN = [4.0**power for power in range(-15, 21)]


class Constrained(Criterion):
    """The augmented Lagrangian. Its merit is its loss, under the prices of the moment."""

    moves = True

    def __init__(self) -> None:
        self._multipliers: dict[str, Multiplier] = {}
        self._updates = 0
        self._latest: tuple[Batch, Costs] | None = None

    @property
    def multipliers(self) -> dict[str, Multiplier]:
        """On the CPU and in float64."""
        return self.multipliers_on(torch.device("cpu"), torch.float64)

    def multipliers_on(self, device: torch.device, dtype: torch.dtype) -> dict[str, Multiplier]:
        """From one iteration to the next they stay on its device, since fetching them would wait for it."""
        for each in self._multipliers.values():
            each.move_to(device, cost_dtype(dtype, device))
        return self._multipliers

    def costs(self, simulator: Simulator, batch: Batch) -> Costs:
        return self._relevant(outcomes_of(simulator)(batch))

    def _relevant(self, found: Costs) -> Costs:
        multipliers = self._beside(found)
        return found | {channel(name): each.relevant(found[channel(name)]) for name, each in multipliers.items()}

    def _beside(self, costs: Costs) -> dict[str, Multiplier]:
        own = next(iter(costs.values()))
        return self.multipliers_on(own.device, own.dtype)

    def finite_costs(self, simulator: Simulator, batch: Batch) -> Costs:
        if total_of(costs := self.costs(simulator, batch)).isfinite():
            return costs
        finite_costs(simulator, batch)
        return outcomes_of(simulator).finite(batch)

    def loss(self, problem: Problem, costs: Costs) -> Tensor:
        penalties = (multiplier.penalty(limit, outcome) for _, multiplier, limit, outcome in self._each(problem, costs))
        return sum(penalties, objective_of(problem, costs))

    def differentiable(self, simulator: Simulator, batch: Batch) -> Tensor:
        if self._latest is None and self._multipliers:  # A checkpoint holds the widths only in the multipliers.
            self._soften_flags(simulator)
        self._latest = batch, (costs := self._relevant(outcomes_of(simulator).unread(batch)))
        return outcomes_of(simulator).differentiable(lambda each: self.loss(simulator.problem, each), costs, batch)

    def _each(self, problem: Problem, costs: Costs) -> Iterator[tuple[str, Multiplier, Limit, Tensor]]:
        multipliers = self._beside(costs)
        for name, limit in limits_of(problem).items():
            outcome = costs[channel(name)]
            if name not in multipliers:  # Nothing has prepared it, as in a validation before any fit.
                multipliers[name] = MULTIPLIERS[limit.kind]()
                multipliers[name].move_to(outcome.device, outcome.dtype)
                multipliers[name].start(limit, outcome.detach())
            yield channel(name), multipliers[name], limit, outcome

    def prepare(self, simulator: Simulator, pilot: Batch) -> None:
        """Guess each price, from a policy that starts at the centre of its controls, unless a training found it."""
        earlier, self._updates = self.multipliers if self._updates else {}, 0
        policy, self._multipliers = cast(Policy, simulator.policy), {}
        with restoring([*policy.parameters(), *policy.buffers()]):
            if scaler := scaler_of(simulator, pilot):
                scaler.centre()
            costs = self.finite_costs(simulator, pilot)
            with _nudged(simulator):
                others = outcomes_of(simulator)(pilot)
            for key, multiplier, limit, outcome in self._each(simulator.problem, costs):
                multiplier.find_reach(outcome, others[key])
                costs[key] = multiplier.relevant(outcome)
                multiplier.begin_at(_first_price(simulator, pilot, costs, key, multiplier, limit))
        for name, new in self.multipliers.items():
            is_alike = type(old := earlier.get(name)) is type(new) and old and old.size.shape == new.size.shape
            if old and is_alike and 1 / _OTHER_UNITS < old.size.max() / new.size.max() < _OTHER_UNITS:
                vars(new).update({key: vars(old)[key] for key in ("size", "error", "tail") if key in vars(old)})
        self._soften_flags(simulator)

    def update(self, simulator: Simulator, batch: Batch, mean: Mean, progress: float) -> None:
        latest, self._latest = self._latest, None
        # Training's own paths will do, unless it smoothed their flags or relaxed their controls.
        is_exact = not (memory_width(simulator.policy) or is_rounded(simulator.problem))
        is_known = latest and latest[0] is batch and is_exact
        costs = latest[1] if latest and is_known else self._relevant(outcomes_of(simulator).unread(batch))
        if is_seen_to_fail(total := mean(total_of(costs))):
            return
        is_due = latest and (self._updates % _SLOPES_EVERY == 0 or self._updates.bit_count() == 1)
        for key, multiplier, limit, outcome in self._each(simulator.problem, costs):
            if is_due and isinstance(multiplier, OnExpectation):
                slope = norm_of(gradient_of(simulator, batch, costs, partial(_mean_of, key)))
                multiplier.slope = mean(torch.tensor(slope, device=total.device)).nan_to_num(0.0, 0.0).item()
            before = {} if total.is_cpu else dict(vars(multiplier))
            multiplier.update(limit, outcome, mean, progress, 1.0 if latest else _PACE_OF_LOOKAHEAD)
            for name, old in before.items():  # A device itself takes back what failed paths did.
                if isinstance(new := getattr(multiplier, name), Tensor) and new is not old:
                    setattr(multiplier, name, new.where(total.isfinite(), old))
        self._updates += 1
        self._soften_flags(simulator)

    def blind_spot(self, simulator: Simulator, pilot: Batch) -> str | None:
        before = self.costs(simulator, pilot)
        with _nudged(simulator):
            if not total_of(after := self.costs(simulator, pilot)).isfinite():
                return None
            for key in map(channel, limits_of(simulator.problem)):
                slope = norm_of(gradient_of(simulator, pilot, after, partial(uneven_sum, key)))
                if not slope and not torch.equal(before[key], after[key]):
                    return f"the {key} depends on the controls, but has no gradient"
        return None

    def _soften_flags(self, simulator: Simulator) -> None:
        policy: Any = simulator.policy
        if memory_width(policy) and (names := flagged(simulator.problem, policy.grid)):
            policy.flag_widths.copy_(torch.cat([cast(OnChance, self._multipliers[name]).widths for name in names]))

    def state_dict(self) -> dict[str, Any]:
        states = {name: vars(each) | {"kind": type(each).__name__} for name, each in self.multipliers.items()}
        return {"multipliers": states, "updates": self._updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        kinds = {each.__name__: each for each in MULTIPLIERS.values()}
        self._updates, self._multipliers = state.get("updates", 0), {}
        for name, saved in state.get("multipliers", {}).items():
            self.multipliers[name] = kinds[saved["kind"]]()
            vars(self.multipliers[name]).update({key: value for key, value in saved.items() if key != "kind"})


@contextmanager
def _nudged(simulator: Simulator) -> Iterator[None]:
    weights, generator = trained_weights(simulator), torch.Generator().manual_seed(0)
    with restoring(weights):
        for each in weights:
            each.data.add_(torch.randn(each.shape, generator=generator).to(each), alpha=_NUDGE)
        yield


def objective_of(problem: Problem, costs: Costs) -> Tensor:
    return problem.objective(next(iter(costs.values())))


def _mean_of(key: str, costs: Costs) -> Tensor:
    return costs[key].mean()


def uneven_sum(key: str, costs: Costs) -> Tensor:
    """In a plain sum, the two margins of a band would cancel."""
    return (costs[key] * (2 + wave(*costs[key].shape)).to(costs[key])).sum()


def trained_weights(simulator: Simulator) -> list[Tensor]:
    return [each for each in cast(Policy, simulator.policy).parameters() if each.requires_grad]


@torch.inference_mode(False)
@torch.enable_grad()
def gradient_of(simulator: Simulator, batch: Batch, costs: Costs, function: Callable[..., Tensor]) -> list[Tensor]:
    """Of a function of the batch's outcomes, by the policy's weights. It is zero where there is none."""
    weights = trained_weights(simulator)
    with suppress(RuntimeError):  # As where a method calls NumPy.
        value = outcomes_of(simulator).differentiable(function, costs, batch)
        found = torch.autograd.grad(value, weights, materialize_grads=True)
        return [each.nan_to_num(0.0, 0.0, 0.0) for each in found]
    return [*map(torch.zeros_like, weights)]


def _first_price(
    simulator: Simulator, pilot: Batch, costs: Costs, key: str, multiplier: Multiplier, limit: Limit
) -> float:
    """What a unit of the level costs on a straight way to the limit: from outside it, or downhill from inside."""
    problem, weights = simulator.problem, trained_weights(simulator)
    cost, excess = objective_of(problem, costs).item(), multiplier.excess(limit, costs[key]).item()

    def descended(each: Costs) -> Tensor:
        return multiplier.smooth_excess(limit, each[key]) if excess > 0 else objective_of(problem, each)

    slopes, points = gradient_of(simulator, pilot, costs, descended), []
    for step in _SCAN if (norm := norm_of(slopes)) else ():
        with restoring(weights), torch.no_grad(), suppress(TrainingError):
            torch._foreach_add_(weights, slopes, alpha=-step / norm)
            found = outcomes_of(simulator).finite(pilot)
            found[key] = multiplier.relevant(found[key])
            points.append((objective_of(problem, found).item() - cost, multiplier.excess(limit, found[key]).item()))
        if points and ((points[-1][1] > 0) != (excess > 0) or (excess <= 0 < points[-1][0] - 1e-5 * abs(cost))):
            break
    if excess > 0 and points:  # The first point that makes most of the progress that any does.
        reached = max(min(level for _, level in points), 0.0)
        change, level = next(each for each in points if each[1] <= reached + 0.2 * abs(excess - reached))
        price = abs(change) / (excess - level) if level < excess else 0.0
    else:
        change, level = min(points, default=(0.0, excess))
        price = abs(change) / max(level - excess, -excess, multiplier.unit.min().item())
    size = next(iter(costs.values())).std(correction=0).item() or abs(cost) or 1.0
    return price if 0 < price < math.inf else size / max(abs(excess), multiplier.unit.min().item())
